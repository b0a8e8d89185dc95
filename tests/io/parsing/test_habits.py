"""Files as statistical programs, spreadsheets and agencies' sites write them. The figures are made up."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.io import read_survey, read_table
from lfs_ssm.messages import InputError
from tests.io.forms import save, workbook
from tests.io.sas7bdat import write_sas7bdat

ONE = "2023-12 1.5; 2024-01 2.5"
WITH_SE = "2023-12 1.5 0.1; 2024-01 2.5 0.2"
TWO = "2023-12 A 1.5; 2023-12 B 3.5; 2024-01 A 2.5; 2024-01 B 4.5"
PANELS = "2024-01 1 1.5 0.1; 2024-01 2 2.5 0.2"


def shown(source, **options):
    table = read_survey(source, options=options).table
    table = table.round({"se": 6})
    return "; ".join(" ".join(map(str, row)) for row in table.itertuples(index=False))


def lines(tmp_path, text):
    return save(tmp_path, text.replace("|", "\n") + "\n")


HABITS = {
    "srvyr": ("period,u,u_se,u_low,u_upp|2023-12,1.5,.1,1,2|2024-01,2.5,.2,2,3", WITH_SE),
    "svyby": ("period,unemployed,se|2023-12,1.5,.1|2024-01,2.5,.2", WITH_SE),
    "se named after the rate": ("period,rate,se_rate|2023-12,1.5,.1|2024-01,2.5,.2", WITH_SE),
    "se in brackets": ("period,estimate,Estimate (SE)|2023-12,1.5,.1|2024-01,2.5,.2", WITH_SE),
    "footnotes in the header": ("Period¹,Rate 1),Std. error²|2023-12,1.5,.1|2024-01,2.5,.2", WITH_SE),
    "printed": ("period   value   se|2023-12    1.5  0.1|2024-01    2.5  0.2", WITH_SE),
    "limits": (
        "period,jobless,lower,Upper limit|2023-12,1.5,1.3040036,1.6959964|2024-01,2.5,2.1080072,2.8919928",
        WITH_SE,
    ),
    "row numbers twice": ('"","X","period","u"|"1",4,"2023-12",1.5|"2",7,"2024-01",2.5', ONE),
    "some of R's rows": ('"period" "u"|"2001" "2023-12" 1.5|"2007" "2024-01" 2.5', ONE),
    "proc print": ("Obs,period,A,B|1,DEC2023,1.5,3.5|2,JAN2024,2.5,4.5", TWO),
    "names from R": ("region,X2023.12,X2024.01|A,1.5,2.5|B,3.5,4.5", TWO),
    "a stem before periods": ("region,Jobless (%) 2023M12,Jobless (%) 2024M01|A,1.5,2.5|B,3.5,4.5", TWO),
    "years above months": (",2023,2024|Region,Dec,Jan|A,1.5,2.5|B,3.5,4.5", TWO),
    "a mean of the regions": ("period,A,B,Mean|2023-12,1.5,3.5,2.5|2024-01,2.5,4.5,3.5", TWO),
    "one country": (
        "period,country,state,value|2024-01,X,A,1.5|2024-01,X,B,2",
        "2024-01 A 1.5; 2024-01 B 2.0",
    ),
    "codes and names": ("Code,Name,2024Q1|E1,Ain,1.5|E2,Var,2", "2024Q1 Ain 1.5; 2024Q1 Var 2.0"),
    "Est": ("period,Nord,Est,Sud|2024Q1,1,2,3", "2024Q1 Est 2.0; 2024Q1 Nord 1.0; 2024Q1 Sud 3.0"),
    "Sweden": ("period,DK,FI,SE|2024Q1,1,2,3", "2024Q1 DK 1.0; 2024Q1 FI 2.0; 2024Q1 SE 3.0"),
    "limits under regions": (
        "Period,A,,B,|,Rate,Lower,Rate,Lower|2023-12,1.5,1,3.5,3|2024-01,2.5,2,4.5,4",
        "; ".join(f"{row} 0.255107" for row in TWO.split("; ")),
    ),
    "limits under one name": (
        "Period,Rate,95% interval,|,,Lower,Upper|2023-12,1.5,1,2|2024-01,2.5,2,3",
        "2023-12 1.5 0.255107; 2024-01 2.5 0.255107",
    ),
    "one se of two": ("period,A,A se,B|2024Q1,1,.1,2", "2024Q1 A 1.0 0.1; 2024Q1 B 2.0 nan"),
    "numbered zones": ("period,Z (1),Z (2)|2024Q1,1,2", "2024Q1 Z (1) 1.0; 2024Q1 Z (2) 2.0"),
    "zones like quarters": (
        "year,month,T1,T2,T3,T4|2024,1,0,0,0,0",
        "; ".join(f"2024-01 T{k} 0.0" for k in "1234"),
    ),
    "y1 and se1": ("period,y1,y2,se1,se2|2024-01,1.5,2.5,.1,.2", PANELS),
    "a stem before waves": ("period,u_w1,u_w2,se_w1,se_w2|2024-01,1.5,2.5,.1,.2", PANELS),
    "measures above waves": ("Period,Rate,,SE,|,Wave 1,Wave 2,Wave 1,Wave 2|2024-01,1.5,2.5,.1,.2", PANELS),
    "waves in words": ("period,wave,value,se|2024-01,First,1.5,.1|2024-01,2ª visita,2.5,.2", PANELS),
    "year given once": ("Year,Month,Rate|2023,Nov,1|,Dec,1.5", "2023-11 1.0; 2023-12 1.5"),
    "year on its own row": ("Period,Rate|2023,|December,1.5|2024,|January,2.5", ONE),
    "months down the side": ("Month,2023,2024|Jan,,2.5|Dec,1.5,", ONE),
    "R's matrix": ('"","Jan","Feb","Nov","Dec"|"2023",NA,NA,NA,1.5|"2024",2.5,NA,NA,NA', ONE),
    "year and month as decimals": ("year,month,value|2023.0,12.0,1.5|2024.0,1.0,2.5", ONE),
    "BLS": (
        "series_id \tyear\tperiod\t value|L1 \t2023\tM12\t 1.5|L1 \t2023\tM13\t 9|L1 \t2024\tM01\t 2.5",
        ONE,
    ),
    "CBS": ("Perioden;Werkloos|2023 december;1,5|2023 4e kwartaal;9|2023;9|2024 januari*;2,5|Bron: CBS", ONE),
    "Destatis": ("Tabelle: 1|;;Quote|;;Prozent|2023;Dezember;1,5|2024;Januar;2,5|__________|© Amt", ONE),
    "INSEE": (
        "Libellé;A;Codes|idBank;001;|Période;;|2024-01;2.5;P|2023-12;1.5;A",
        "2023-12 A 1.5; 2024-01 A 2.5",
    ),
    "Eurostat's sheet": (
        "Jobless||TIME,2023-12,,2024-01,|GEO (Labels),,,,|A,1.5,p,2.5,|B,3.5,,4.5,||Special value|"
        ":,not available",
        TWO,
    ),
    "a code kept as text": ('period,region,value|2024-01,="01",1.5', "2024-01 01 1.5"),
    "a relative error": ("period,estimate,SE (%)|2024-01,2000,2.5", "2024-01 2000.0 50.0"),
}


@pytest.mark.parametrize("name", HABITS)
def test_layouts(name, tmp_path):
    text, expected = HABITS[name]
    assert shown(lines(tmp_path, text)) == expected


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        ("2023.09|2023.1|2023.11", "2023-09"),
        ("2023.4|2024.1", "2023Q4"),
        ("2023:12|2024:01", "2023-12"),
        ("122023|012024", "2023-12"),
        ("23-Dec|24-Jan", "2023-12"),
        ("23Q4|24Q1", "2023Q4"),
        ("Nov-Jan 2024|Dec-Feb 2024|Jan-Mar 2024|fev-mar-abr 2024", "2024-01"),
        ("Dec Qtr 2023|jan-fev-mar 2024|2. Vj. 2024|Tercer trimestre 2024", "2023Q4"),
        ("01JAN2024:00:00:00|2024-02¹|2024-03 [note 2]|2024年4月|maj 2024|Saturday, June 1, 2024", "2024-01"),
    ],
)
def test_periods(cells, first):
    survey = read_survey(pd.DataFrame({"period": cells.split("|"), "estimate": range(cells.count("|") + 1)}))
    assert (str(survey.periods[0]), survey.direct[0].tolist()) == (first, list(range(cells.count("|") + 1)))


def test_marks_round_numbers_and_in_their_place():
    numbers = ["*7.5", "7.5 1)", "7.5 #", "$7.5", "7.5 €", "\u200e7.5", "'7.5"]
    marks = [".a", ".B", "#NULL!", "#DIV/0!", "\\N", "n.s.", "c", "·"]
    frame = pd.DataFrame(
        {"period": pd.period_range("2020-01", periods=15, freq="M"), "value": numbers + marks}
    )
    np.testing.assert_array_equal(read_survey(frame).direct[0], [7.5] * 7 + [np.nan] * 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period,estimate|2024-01,7100 (310)", "holds two numbers"),
        ("period,estimate,se|2024-01,0.071,0.5%", "not marked with the same unit"),
        ("period,estimate,se|2024-01,7.1%,0.002", "not marked with the same unit"),
        ("period,Value (thousands),SE (persons)|2024-01,71,2500", "not marked with the same unit"),
        ("period\testimate|2024-01\t987|2024-02\t1.013", "decimal mark or a thousands separator"),
        ("period,estimate,|2024-01,7,1|2024-02,7,2", "a decimal comma had split"),
        ("period,estimate,variance|2024-01,7.1%,0.000004", "not marked with the same unit"),
        ("period,value|2023 Nov,1|Dec,2|Jan,3", "no new year"),
        ("year,month,value|2024,2,1|,1,2|,12,3", "no new year"),
        ("Year,Q3,Q4,Q1,Q2|2023,1,2,3,4", "no new year"),
        (",2023,,|Region,Nov,Dec,Jan|A,1.5,2,3", "no new year"),
        ("period,value|31-Jan,1|28-Feb,2", "but no year"),
        ("date,year,month,value|2024-02-09,2024,1,7", "give different months"),
        (",Rate,Rate,Level,Level|period,A,B,A,B|2024-01,1.5,2,100,200", "Choose among"),
        ("period,region,x1,x2|2024-01,A,1,2", "wide=panel"),
        ("period,SA,NSA|2024-01,7.1,7.5", "Choose among 'SA', 'NSA'"),
        ("period,estimate|23376,1|23407,2", "as SAS and Stata do"),
        ("period,estimate|23-12-01,1|24-01-01,2", "the year or the day first"),
        ("period,estimate|2024-01-01,1|2024-01-02,2", "swapped days and months"),
        ("period,region,value|2024-01,Québec,1|2024-02,Quebec,2", "the same region"),
        ("period,region,value|2024-01,North,1|2024-02,North (1),2", "the same region"),
        ("period,region,value|2024-01,Rhône-Alpes,1|2024-02,Rhône–Alpes,2", "the same region"),
    ],
)
def test_what_would_be_misread_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_survey(lines(tmp_path, text))


def test_a_first_row_of_data_is_not_taken_into_the_header(tmp_path):
    for text in (
        ",period,,status|0,2024-01,p,a|1,2024-02,q,b|2,2024-03,r,c",
        "a,b,,c|,1,2,3|B,4,5,6|C,7,8,9",
    ):
        assert len(read_table(lines(tmp_path, text))) == 3


def test_numbered_names_are_not_taken_for_footnotes(tmp_path):
    survey = read_survey(lines(tmp_path, "period,region,value|2024-01,Zone (1),1|2024-01,Zone (2),2"))
    assert survey.regions == ("Zone (1)", "Zone (2)")


def test_other_frequencies_are_left_out_when_one_is_named(tmp_path):
    path = lines(tmp_path, "period,value|2023-12,1.5|2023,9|2024-01,2.5")
    with pytest.raises(InputError, match="frequency=monthly"):
        read_survey(path)
    assert shown(path, frequency="monthly") == ONE


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("period,value|2024-01,7.1|2024-02,-99", "missing=-99"),
        ("period,NO,SE|2024-01,3.5,8.1", "Check the column and its unit"),
        ("period,value,se|2024-01,7.1,0.002", "Check the column and its unit"),
        ("period,rate_sa|2024-01,7.1", "seasonally adjusted"),
    ],
)
def test_what_is_doubtful_gets_a_notice(text, notice, tmp_path):
    assert notice in " ".join(read_survey(lines(tmp_path, text)).notices)


def test_formulas_give_their_saved_results_and_are_refused_without(tmp_path):
    xlsxwriter = pytest.importorskip("xlsxwriter")

    def with_results(*results):
        with xlsxwriter.Workbook(tmp_path / "saved.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_column("A1", ["period", "2023-12", "2024-01"])
            sheet.write("B1", "estimate")
            for row, result in enumerate(results, start=1):
                sheet.write_formula(row, 1, "=C1/C2", None, result)
        return tmp_path / "saved.xlsx"

    bare = workbook(tmp_path, {"Data": [["period", "estimate"], ["2023-12", 1.5], ["2024-01", "=B2+1"]]})
    for path in (bare, with_results(0, 0)):
        with pytest.raises(InputError, match="row 3: '=.*' in column 'estimate' is a formula with no saved"):
            read_survey(path)
    assert shown(with_results(0, 2.5)) == "2023-12 0.0; 2024-01 2.5"
    assert (
        "'#DIV/0!' in column 'estimate' is taken as missing"
        in read_survey(with_results(1, "#DIV/0!")).notices[0]
    )


def test_labels_codes_and_types_of_statistical_packages(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / "data.sav"
    frame = pd.DataFrame({"period": [1.0, 1.0], "wave": [0.0, 1.0], "estimate": [1.5, -9.0]})
    labels = {"period": {1: "2024Q1"}, "wave": {0: "Wave 1", 1: "Wave 2"}, "estimate": {-9: "Suppressed"}}
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
    with pytest.raises(InputError, match="row 2: -9 in column 'estimate' has the label 'Suppressed'"):
        read_survey(path)
    assert shown(path, missing=[-9]) == "2024Q1 1 1.5; 2024Q1 2 nan"
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, missing_ranges={"estimate": [-9]})
    assert shown(path) == "2024Q1 1 1.5; 2024Q1 2 nan"

    singles = pd.DataFrame({"period": [dt.datetime(2024, 1, 1)], "estimate": np.float32([7.1])})
    singles.to_stata(tmp_path / "data.dta", convert_dates={"period": "tm"})
    assert shown(tmp_path / "data.dta") == "2024-01 7.1"
    days = pd.DataFrame({"period": [23345, 23376], "estimate": [1.5, 2.5]})
    assert shown(write_sas7bdat(days, tmp_path / "data.sas7bdat", {"period": "NLDATE"})) == ONE
