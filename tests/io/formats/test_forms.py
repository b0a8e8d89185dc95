"""Every form of a file gives what the clean table gives."""

import pandas as pd
import pytest

from lfs_ssm.io import read_survey, read_table
from lfs_ssm.survey import Survey
from tests.io.forms import (
    FORMS,
    PERIOD_FORMS,
    SURVEY_FORMS,
    csv_text,
    made_up_survey,
    rows_of,
    save,
    workbook,
)

MONTHLY = made_up_survey()
QUARTERLY = made_up_survey(pd.period_range("2022Q3", periods=6, freq="Q"))


def assert_reads_as(source, frame, **options):
    expected = Survey.from_table(frame, rotation=3).table
    pd.testing.assert_frame_equal(
        read_survey(source, rotation=3, options=options).table, expected, rtol=1e-12
    )


@pytest.mark.parametrize(
    ("name", "frequency"), [*((name, "M") for name in FORMS), *((name, "Q") for name in PERIOD_FORMS)]
)
def test_each_form_gives_the_same_survey_and_table(name, frequency, tmp_path):
    frame = MONTHLY if frequency == "M" else QUARTERLY
    path = FORMS[name](frame, tmp_path)
    assert_reads_as(path, frame)
    table = read_table(path, periods=["period"], text=["region"], numbers=list(frame.columns[2:]))
    assert table[frame.columns].astype({"period": str}).to_numpy().tolist() == frame.to_numpy().tolist()


@pytest.mark.parametrize("name", SURVEY_FORMS)
def test_each_layout_of_estimates_gives_the_same_survey(name, tmp_path):
    assert_reads_as(SURVEY_FORMS[name](MONTHLY, tmp_path), MONTHLY)


def test_another_reader_agrees_that_the_tests_write_a_sas_data_set(tmp_path):
    read = pd.read_sas(FORMS["sas_data_set"](MONTHLY, tmp_path), encoding="utf-8")
    assert (
        read.assign(period=read["period"].dt.strftime("%Y-%m")).to_numpy().tolist()
        == MONTHLY.to_numpy().tolist()
    )


def test_a_clean_file_gives_no_notice_and_another_gives_one_line(tmp_path):
    assert read_survey(FORMS["clean"](MONTHLY, tmp_path), rotation=3).notices == ()
    (line,) = read_survey(FORMS["unicode_text"](MONTHLY, tmp_path), rotation=3).notices
    assert line == "data.csv: detected UTF-16 text; tabs between fields; decimal commas."


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f,
        lambda f: f.set_index(["period", "region", "panel"]),
        lambda f: f.drop(columns="period").set_index(pd.PeriodIndex(f["period"], freq="M").rename(None)),
        lambda f: f.assign(period=pd.to_datetime(f["period"]).dt.tz_localize("Australia/Sydney")),
        lambda f: f.convert_dtypes(),
        lambda f: f.astype("category"),
        lambda f: f.astype(str),
        lambda f: pd.concat([f[:9], f[9:].reset_index(drop=True)]).sample(frac=1, random_state=0),
        lambda f: f.pivot(index=["period", "region"], columns="panel"),
    ],
)
def test_data_frames_are_read_and_left_alone(change):
    given = change(MONTHLY)
    before = given.copy()
    assert_reads_as(given, MONTHLY)
    pd.testing.assert_frame_equal(given, before)


def test_a_series_indexed_by_period():
    survey = read_survey(pd.Series([4.0, 5.0], index=pd.period_range("2024Q1", periods=2, freq="Q")))
    assert survey.direct.tolist() == [[4.0, 5.0]]


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.assign(variance=f["se"] ** 2).drop(columns="se"),
        lambda f: f.assign(cv=f["se"] / f["estimate"]).drop(columns="se"),
        lambda f: f.assign(cv=100 * f["se"] / f["estimate"]).drop(columns="se"),
        lambda f: f.assign(**{"RSE (%)": 100 * f["se"] / f["estimate"]}).drop(columns="se"),
        lambda f: f.assign(variance=99.0),
        lambda f: f.assign(estimate=f["estimate"].map("{}%".format), se=f["se"].map("{} %".format)),
        lambda f: f.assign(panel=f["panel"].map("Wave {}".format)),
        lambda f: f.assign(panel=f["panel"].astype(float), comment="checked"),
        lambda f: f.rename(columns={"estimate": "Estimate (%)", "period": "when"}),
        lambda f: f.melt(["period", "region", "panel"], var_name="statistic"),
    ],
)
def test_other_columns_for_the_same_facts(change, tmp_path):
    assert_reads_as(save(tmp_path, csv_text(change(MONTHLY))), MONTHLY)


def test_a_small_cv_in_percent_is_not_taken_for_a_fraction():
    frame = MONTHLY.assign(estimate=MONTHLY["estimate"] + 300)
    given = frame.assign(cv=100 * frame["se"] / frame["estimate"]).drop(columns="se")
    assert given["cv"].max() < 0.5
    assert_reads_as(given, frame)
    assert_reads_as(given, frame.assign(se=100 * frame["se"]), cv_unit="fraction")


@pytest.mark.parametrize("key", ["panel", "region", "period"])
@pytest.mark.parametrize("name", ["{0}_{1}", "{1} {0}"])
def test_wide_tables_with_every_measure(key, name, tmp_path):
    wide = MONTHLY.pivot(index=[other for other in MONTHLY.columns[:3] if other != key], columns=key)
    wide.columns = [name.format(*pair) for pair in wide.columns]
    assert_reads_as(save(tmp_path, csv_text(wide.reset_index())), MONTHLY)


@pytest.mark.parametrize(
    ("key", "label"),
    [("panel", "{}"), ("panel", "panel_{}"), ("panel", "W{}"), ("region", "{}"), ("period", "{}")],
)
def test_wide_tables_of_estimates(key, label, tmp_path):
    frame = MONTHLY.iloc[:, :4]
    wide = frame.pivot(
        index=[other for other in frame.columns[:3] if other != key], columns=key, values="estimate"
    )
    wide = wide.rename(columns=label.format).reset_index()
    assert_reads_as(save(tmp_path, "A title\n" + csv_text(wide)), frame)
    assert_reads_as(workbook(tmp_path, {"Wide": rows_of(wide)}), frame)


def test_wide_by_period_with_a_row_for_each_measure_and_labels_given_once(tmp_path):
    long = MONTHLY.melt(["period", "region", "panel"], var_name="measure")
    wide = long.pivot(index=["region", "panel", "measure"], columns="period", values="value").reset_index()
    assert_reads_as(save(tmp_path, csv_text(wide)), MONTHLY)
    wide["region"] = wide["region"].mask(wide["region"].duplicated())
    assert_reads_as(save(tmp_path, csv_text(wide)), MONTHLY, fill_down=True)


def test_regions_above_measures_in_a_header_of_two_rows(tmp_path):
    text = (
        ",North,,London SE,\nperiod,estimate,se,estimate,se\n2024Q1,5.5,0.4,6.5,0.3\n2024Q2,5.1,0.2,6.0,0.1\n"
    )
    survey = read_survey(save(tmp_path, text))
    assert survey.regions == ("London SE", "North")
    assert survey.se[:, :, 0].tolist() == [[0.3, 0.1], [0.4, 0.2]]


def test_a_row_for_each_year_and_a_column_for_each_month(tmp_path):
    months = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    text = f"Series Id:,X1\n\nYear,{months}\n2023,1,2,3,4,5,6,7,8,9,10,11,12\n2024,13,14,,,,,,,,,,\n"
    survey = read_survey(save(tmp_path, text))
    assert (str(survey.periods[-1]), survey.direct[0].tolist()) == ("2024-02", list(range(1, 15)))


def test_a_row_of_units_and_a_row_of_totals(tmp_path):
    header, rest = csv_text(MONTHLY).split("\n", 1)
    path = save(tmp_path, f"{header}\n,,,%,points,persons\n{rest}Total,,,7.0,,5000\n")
    assert_reads_as(path, MONTHLY)
    assert read_survey(path).unit == "%"


def test_merged_cells_stand_for_each_of_their_rows(tmp_path):
    pytest.importorskip("python_calamine")
    MONTHLY.set_index(["period", "region", "panel"]).to_excel(tmp_path / "merged.xlsx", engine="openpyxl")
    assert_reads_as(tmp_path / "merged.xlsx", MONTHLY)


@pytest.mark.parametrize(
    "mark", ["..", "...", "…", "x", "F", ":", ": c", "-", "–", ".", "NA", "n/a", "#N/A", "[x]", ""]
)
def test_marks_for_missing_values(mark, tmp_path):
    given = MONTHLY.astype({"estimate": object})
    given.loc[[4, len(given) - 1], "estimate"] = mark
    path = save(tmp_path, csv_text(given))
    assert_reads_as(path, MONTHLY.assign(estimate=MONTHLY["estimate"].mask(given["estimate"] == mark)))
    assert any("taken as missing (row 6, 127)" in text for text in read_survey(path).notices) == bool(mark)


def test_a_code_for_missing_values_in_text_and_in_typed_columns(tmp_path):
    coded = MONTHLY.assign(se=MONTHLY["se"].where(MONTHLY.index != 3, -99))
    for source in (coded, save(tmp_path, csv_text(coded))):
        assert_reads_as(source, MONTHLY.assign(se=MONTHLY["se"].where(MONTHLY.index != 3)), missing=[-99])


@pytest.mark.parametrize(
    "text",
    [
        "date,UNRATE\n{rows}",
        "date,rate\n{rows}\nSource,An agency\nReleased,2025-05-01\n",
        "Date,2025-01-15\nSource,The office\n\nmonth,jobless\n{rows}",
        "Title,Rate\nUnit,Percent\nwhen,jobless\n{rows}",
        ",jobless\n{rows}\nSource: the office\n",
        "```csv\nperiod,estimate\n{rows}```\n",
    ],
)
def test_a_series_in_two_columns(text, tmp_path):
    survey = read_survey(save(tmp_path, text.format(rows="2024-01,4.5\n2024-02,4.125\n2024-03,5\n")))
    assert (survey.regions, survey.direct.tolist()) == (("All",), [[4.5, 4.125, 5.0]])


def test_another_column_as_the_estimate_brings_its_own_standard_error():
    frame = MONTHLY.assign(unemployed=500.0, unemployed_se=40.0, employed=9000.0)
    assert (read_survey(frame, options={"columns": {"estimate": "Unemployed"}}).se == 40).all()
    survey = read_survey(frame, options={"columns": {"estimate": "employed"}})
    assert "se" not in survey.columns
    assert any("taken to belong to 'estimate'" in text for text in survey.notices)


def test_rows_are_selected_by_value_and_by_period():
    assert_reads_as(MONTHLY, MONTHLY[MONTHLY["region"] != "NA"], select=["region!=NA"])
    assert_reads_as(MONTHLY, MONTHLY[MONTHLY["region"] < "T"], select=["Region = 01", "NA"])
    inside = MONTHLY[MONTHLY["period"].between("2024-01", "2024-06")]
    assert_reads_as(MONTHLY, inside, select=["period>=2024", "period<=2024Q2"])
    assert_reads_as(MONTHLY, MONTHLY[MONTHLY["period"] == "2024-03"], select=["period=Mar 2024"])


@pytest.mark.parametrize("writer", ["openpyxl", "xlsxwriter"])
def test_excel_cells_are_read_as_their_author_sees_them(writer, tmp_path):
    pytest.importorskip("python_calamine")
    library, path = pytest.importorskip(writer), tmp_path / "shown.xlsx"
    rows = [["period", "region", "estimate", "se"], ["2024-01", 1, 0.07125, 0.4]]
    formats = ["General", "00", "0.0%", '0.0"%"']
    if writer == "xlsxwriter":
        with library.Workbook(path) as book:
            book.add_worksheet("Empty")
            sheet = book.add_worksheet("Data")
            for column, code in enumerate(formats):
                sheet.write_column(
                    0, column, [row[column] for row in rows], book.add_format({"num_format": code})
                )
    else:
        book = library.load_workbook(workbook(tmp_path, {"Empty": [], "Data": rows}))
        for cell, code in zip(book["Data"][2], formats, strict=True):
            cell.number_format = code
        book.save(path)
    survey = read_survey(path)
    assert (survey.regions, survey.estimate.item(), survey.se.item(), survey.unit) == (
        ("01",),
        7.125,
        0.4,
        "%",
    )


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("EST,FIN,LVA", {}),
        ("Ireland,N Ireland,Wales", {}),
        ("DE,N,SE", {"wide": "region"}),
        ("1,2,3", {"wide": "region"}),
    ],
)
def test_regions_whose_names_resemble_measures(names, options, tmp_path):
    survey = read_survey(save(tmp_path, f"period,{names}\n2024-01,1.5,2.5,3.5\n"), options=options)
    assert (survey.regions, survey.direct.ravel().tolist()) == (tuple(names.split(",")), [1.5, 2.5, 3.5])
