"""Bad or ambiguous files get a message with the place and the remedy, and the remedy works."""

import gzip
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.io import ReadOptions, check_file, read_survey, read_table, read_text, read_toml
from lfs_ssm.messages import InputError
from lfs_ssm.survey import limits
from tests.io.forms import FORMS, csv_text, made_up_survey, rows_of, save, workbook

FRAME = made_up_survey(regions=["Norte", "Sul"])


def with_line(row, line):
    lines = csv_text(FRAME).splitlines()
    lines[row - 1] = line
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("row", [2, 30, len(FRAME) + 1])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2024-11,Norte,4,7.1,0.5,100", "panel 4 is outside the rotation 3"),
        ("2024-11,Norte,0,7.1,0.5,100", "panel 0 is outside"),
        ("2024-11,Norte,1.5,7.1,0.5,100", "panel 1.5 is outside"),
        ("2024-11,Norte,B,7.1,0.5,100", "panel 'B' is not an interview number"),
        ("2024-11,Norte,,7.1,0.5,100", "the panel is blank"),
        ("2024-11,Norte,1,7.1,-0.5,100", "se is -0.5"),
        ("2024-11,Norte,1,7.1,0.5,-100", "labour_force is -100"),
        ("2024-11,Norte,1,7.1,0.5,", "the estimate 7.1 has no labour_force"),
        ("2024-11,Norte,1,seven,0.5,100", "'seven' in column 'estimate' is not a number"),
        ("2024-11,Norte,1,see the note below: revised,0.5,100", "'see the note below: revised' in column"),
        ("2024-11,Norte,1,inf,0.5,100", "'inf' in column 'estimate' is not a number"),
        ("2024-11,Norte,1,1e200,0.5,100", "estimate is 1e\\+200"),
        ('2024-11,Norte,1,"7,1",0.5,100', "'7,1' in column 'estimate' does not fit the decimal point"),
        ('2024-11,Norte,1,"7,125",0.5,100', "'7,125' in column 'estimate' could have a decimal mark"),
        ("2024-11,Norte,1,7,1,0.5,100", "there are 7 fields, but the header has 6"),
        ('2024-11,"Norte,1,7.1,0.5,100', "a quotation mark"),
        ("2024Q4,Norte,1,7.1,0.5,100", "'2024Q4' is a quarter, but the periods are monthly"),
        ("2024-13,Norte,1,7.1,0.5,100", "'2024-13' in column 'period' is not a period"),
        ("20240-01,Norte,1,7.1,0.5,100", "'20240-01' in column 'period' is not a period"),
        ("20240,Norte,1,7.1,0.5,100", "'20240' in column 'period' is not a period"),
        ("2042-11,Norte,1,7.1,0.5,100", "2042-11 is 18 years from every other period"),
        (",Norte,1,7.1,0.5,100", "the period is blank"),
        ("2024-11,,1,7.1,0.5,100", "the region is blank"),
        ("2024-11,NORTE,1,7.1,0.5,100", "is 'NORTE' the same region as 'Norte'"),
        ("2024-11,Nor te,1,7.1,0.5,100", "is 'Nor te' the same region as 'Norte'"),
        ("2024-11,Total,1,7.1,0.5,100", "a region is named 'Total'"),
    ],
)
def test_a_bad_row_is_named_wherever_it_stands(row, line, message, tmp_path):
    with pytest.raises(InputError, match=f"^data.csv, row {row}: {message}") as caught:
        read_survey(save(tmp_path, with_line(row, line)), rotation=3)
    assert "\n" not in str(caught.value)


def test_row_numbers_count_titles_and_blank_rows(tmp_path):
    text = "A title\n\n" + with_line(9, "\n2023-09,Norte,3,7.1,0.5,100")
    with pytest.raises(
        InputError, match=r"row 12: Norte has panel 3 twice in 2023-09 \(also row 6\). Remove one."
    ):
        read_survey(save(tmp_path, text))


def test_all_problems_are_listed_at_once(tmp_path):
    text = (
        csv_text(FRAME)
        + "soon,Sul,1,7,1,9\n2024-11,Sul,9,7,1,9\n2024-11,Sul,1,abc,1,9\n2024-11,Sul,2,7,-1,9\n"
    )
    result = check_file(save(tmp_path, text + "2024-10,Sul,1,7,1,9\n"), rotation=3)
    assert sorted(problem.split(":")[0][-2:] for problem in result.problems) == ["86", "87", "88", "89", "90"]
    assert result.table is None


ONE = "period,estimate\n2024-01,1.5\n2024-02,2.5\n"
TWO = "period,estimate\n2024-01,3.5\n2024-02,4.5\n"


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ('period,estimate\n2024-01,"1,234"\n', "decimal=comma", {"decimal": "comma"}, 1.234),
        ('period,estimate\n2024-01,"1,234"\n', "decimal=point", {"decimal": "."}, 1234),
        ("period;estimate\n2024-01;1.234\n", "decimal=comma", {"decimal": ","}, 1234),
        ("period,estimate\n05/06/2024,1\n", "day_first=true", {"day_first": True}, 1),
        (
            "period,estimate\n202303,1\n202304,2\n202401,3\n",
            "frequency=quarterly",
            {"frequency": "quarterly"},
            1,
        ),
        (ONE + "\nWomen\n" + TWO, "2 tables.*row 1.*row 6.*table=1", {"table": 2}, 3.5),
        (ONE + "\n" + TWO, "table=1", {"table": 1}, 1.5),
        (ONE + "\nregion,people\nNorth,500\n", "table=1", {"header_row": 1}, 1.5),
        ("period,estimate,,period,estimate\n2024-01,1.5,,2023-01,3.5\n", "table=1", {"table": 2}, 3.5),
        (
            "period,value,rate\n2024-01,1,2\n",
            "could each be the estimate",
            {"columns": {"estimate": "rate"}},
            2,
        ),
        (
            "period,employed,unemployed\n2024-01,9,2\n",
            "estimate=employed",
            {"columns": {"estimate": "employed"}},
            9,
        ),
        (
            "period,sex,value\n2024-01,F,1\n2024-01,M,2\n2024-02,F,3\n2024-02,M,4\n",
            "sex=F",
            {"select": "sex=M"},
            2,
        ),
        (
            "A title above\nperiod estimate\n2024-01   1.5\n2024-02\n",
            "no column 'period'",
            {"separator": "space"},
            1.5,
        ),
        ("period,region,value\n2024-01,ザセギ,1\n".encode("cp932"), "encoding=", {"encoding": "cp932"}, 1),
        ("period,region,value\n2024-01,Москва,1\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, 1),
    ],
)
def test_the_option_that_a_message_names_settles_it(text, message, options, first, tmp_path):
    path = save(tmp_path, text)
    with pytest.raises(InputError, match=message):
        read_survey(path)
    assert read_survey(path, options=options).estimate[0, 0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("period,estimate\n", "no rows of data"),
        ("2024-01,1.5\n2024-02,2.5\n", "no row of column names"),
        ("period,estimate\n2019-2023,1\n2020-2024,2\n2024,2\n", "does not span 60 months"),
        ("period,estimate\n2024-01,\n", "every estimate is blank"),
        ("period,region,se\n2024-01,A,1\n", "no column 'estimate'"),
        ("period,estimate,estimate\n2024-01,1,2\n", "2 columns are named 'estimate'"),
        ("region,2024-01,2024-02,2024-13\nA,1,2,3\n", "'2024-13' stands among periods"),
        ("period,p1,p2,se\n2024-01,1,2,3\n", "'se' has only one"),
        ("period,estimate\n2024-01,7%\n2024-02,0.07\n", "no percent sign"),
        ("period,estimate,unit\n2024-01,7,thousands\n2024-02,7000,persons\n", "different units"),
        ("Year,Q1,Q2,Q3,Q4\n2024\n", "every estimate is blank"),
        ("Year,Q1,Q2,Q3,Q4\n2)24,1,2,3,\n", "row 2: '2.24 Q1' in column 'period'"),
        (ONE + "2024-0", "row 4: '2024-0' in column 'period'"),
        ("period,population,labour_force\n2024-01,9,5\n", "no column 'estimate'"),
        ("<!DOCTYPE html><p>Sign in", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01", "not text"),
        (gzip.compress(ONE.encode(), mtime=0)[:-9], "cannot be unpacked"),
        (b"PK\x03\x04 cut off", "cannot be unpacked"),
        (b"PAR1 cut off", "Parquet"),
        (
            "period,region,value\n2024-01,Goiás,1\n".encode() + b"2024-02,Goi\xe1s,1\n",
            "row 3: the text is not UTF-8",
        ),
    ],
)
def test_files_that_cannot_be_read(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_survey(save(tmp_path, content))


def test_a_wide_table_with_no_columns_of_estimates(tmp_path):
    with pytest.raises(InputError, match="no column 'estimate'"):
        read_survey(save(tmp_path, "period,cv\n2024-01,3\n"), options={"wide": "panel"})


def test_paths_that_are_no_file(tmp_path):
    for source, message in (
        (tmp_path, "is a folder"),
        (tmp_path / "no.csv", "does not exist"),
        ([1], "DataFrame"),
    ):
        with pytest.raises(InputError, match=message):
            read_survey(source)


def test_two_sheets_or_two_members_must_be_chosen_between(tmp_path):
    path = workbook(tmp_path, {"Men": rows_of(FRAME), "2024": rows_of(FRAME.assign(estimate=1.0))})
    with pytest.raises(InputError, match="'Men', '2024' each hold a table.*--sheet"):
        read_survey(path)
    with pytest.raises(InputError, match="no sheet 'Women'"):
        read_survey(path, options={"sheet": "Women"})
    for sheet in ("2024", "2", 2):
        assert (read_survey(path, options={"sheet": sheet}).estimate == 1).all()
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        archive.writestr("one.csv", ONE)
        archive.writestr("two.csv", TWO)
    with pytest.raises(InputError, match="one.csv, two.csv.*member=one.csv"):
        read_survey(tmp_path / "both.zip")
    assert read_survey(tmp_path / "both.zip", options={"member": "two.csv"}).direct[0, 0] == 3.5


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("excel", "python_calamine", "excel"),
        ("parquet", "pyarrow.parquet", "parquet"),
        ("spss", "pyreadstat", "stats-files"),
    ],
)
def test_a_missing_reader_names_its_extra(name, module, extra, tmp_path, monkeypatch):
    path = FORMS[name](FRAME, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"lfs-ssm\[{extra}\]"):
        read_survey(path)


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        ("MAX_FILE_BYTES", "clean"),
        ("MAX_UNPACKED_BYTES", "gz"),
        ("MAX_UNPACKED_BYTES", "zip_archive"),
        ("MAX_UNPACKED_BYTES", "excel"),
        ("MAX_ROWS", "clean"),
        ("MAX_COLUMNS", "clean"),
        ("MAX_TABLE_CELLS", "parquet"),
        ("MAX_TABLE_CELLS", "stata"),
        ("MAX_REGIONS", "clean"),
        ("MAX_PERIODS", "clean"),
        ("MAX_GRID_CELLS", "clean"),
    ],
)
def test_each_limit_refuses(limit, name, tmp_path, monkeypatch):
    path = FORMS[name](FRAME, tmp_path)
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="the limit of"):
        read_survey(path)


def test_a_stray_cell_in_the_far_corner_of_a_sheet_is_refused_before_it_is_allocated(tmp_path):
    xlsxwriter = pytest.importorskip("xlsxwriter")
    for stray in ("oops", None):
        with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row("A1", ["period", "estimate"])
            sheet.write_row("A2", ["2024-01", 1.5])
            sheet.write("XFD5000", stray, book.add_format({"bold": True}))
        assert bool(check_file(tmp_path / "far.xlsx").problems) == bool(stray)


def test_options_survive_json_and_explain_their_faults():
    options = ReadOptions(
        separator="tab", sheet="2", columns={"estimate": "rate"}, select=["sex=F"], missing=-9
    )
    assert ReadOptions.model_validate_json(options.model_dump_json()) == options
    for values, message in (
        ({"decimals": ","}, "Did you mean 'decimal'"),
        ({"encoding": "hex"}, "encoding cannot be"),
    ):
        with pytest.raises(InputError, match=message):
            ReadOptions.build(values)


def test_an_option_that_does_not_apply_is_not_passed_over_in_silence(tmp_path):
    options = {"sheet": "Data", "cv_unit": "percent", "wide": "panel", "member": "a.csv", "panels": "label"}
    notices = " ".join(read_survey(save(tmp_path, ONE), options=options).notices)
    assert all(f"the option {name} is not used" in notices for name in options)


def test_a_short_row_and_a_nation_among_its_regions_get_notices(tmp_path):
    assert (
        "row 3 has fewer fields"
        in read_survey(save(tmp_path, "period,value,se\n2024-01,1,2\n2024-02,1")).notices[0]
    )
    parts = made_up_survey()
    whole = parts.groupby(["period", "panel"], as_index=False).agg(
        {"estimate": "mean", "labour_force": "sum"}
    )
    survey = read_survey(pd.concat([parts, whole.assign(region="Nation")]), rotation=3)
    assert "Nation" not in survey.regions and ["'Nation'" in text for text in survey.notices] == [True]
    with pytest.raises(InputError, match="a region is named 'Total'"):
        read_survey(pd.concat([parts, whole.assign(region="Total")]), options={"aggregate": "none"})


def test_other_columns_keep_their_codes_and_get_their_types(tmp_path):
    text = "Region,SE,N,code,sex,size,id,gap,ok,big\n"
    text += '1,0.5,7,01,F,"1,234",12345678901234567890,NA,TRUE,1A\n'
    text += "NA,,8,10,M,5,2,3.5,FALSE,2\nlast,,9,7,F,6,3,1,TRUE,3\n"
    table = read_table(save(tmp_path, text))
    assert list(table.index) == [2, 3, 4]
    assert list(table.columns[:3]) == ["region", "se", "N"]
    assert table.loc[2].drop("gap").tolist() == [
        "1",
        0.5,
        7,
        "01",
        "F",
        1234,
        "12345678901234567890",
        True,
        "1A",
    ]
    assert table.loc[3, "region"] == "NA"
    assert (table["N"].dtype, np.isnan(table.loc[2, "gap"])) == (np.int64, True)


def test_a_column_that_nobody_named_may_have_flags(tmp_path):
    assert read_table(save(tmp_path, "region,people\nA,1200 E\nB,900\n"))["people"].tolist() == [1200, 900]


def test_required_and_optional_columns_of_a_plain_table(tmp_path):
    path = save(tmp_path, "area,year,direct,variance\nA,2020,5,4\nB,2021,6,9\nNo sample,2021,,\n")
    table = read_table(
        path, text=["region"], periods=["period"], numbers=["estimate", "se", "n"], optional=["n"]
    )
    assert (table["se"].tolist()[:2], str(table["period"].iloc[0]), len(table)) == ([2, 3], "2020", 3)
    with pytest.raises(InputError, match="no column 'varience'.*Is it 'variance'"):
        read_table(path, numbers=["varience"])
    assert (
        read_table(save(tmp_path, "region,estimate\nA,1\nB,2\nNo sample,\n"))["region"].iloc[-1]
        == "No sample"
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_model_files_as_windows_saves_them(encoding, tmp_path):
    path = save(tmp_path, 'name = "Goiás"\r\n[read]\r\nsheet = 2\r\n', "model.toml", encoding)
    assert read_toml(path) == {"name": "Goiás", "read": {"sheet": 2}}
    assert "\r" not in read_text(path)


def test_a_faulty_model_file_names_its_line(tmp_path):
    with pytest.raises(InputError, match="model.toml is not valid TOML.*line 2.*Windows path"):
        read_toml(save(tmp_path, 'a = 1\ndata = "C:\\data\\panels.csv"\n', "model.toml"))
