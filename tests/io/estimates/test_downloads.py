"""Published tables as they are downloaded. The files in `cases` are made up."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.io import check_file, list_series, read_survey
from lfs_ssm.messages import InputError
from tests.io.forms import save

CASES = Path(__file__).parents[1] / "cases" / "downloads"
Z95 = 1.959964


@pytest.mark.parametrize(
    ("name", "regions", "first", "periods", "window", "estimate", "se"),
    [
        ("sidra_cv_rows.csv", 1, "2016Q1", 24, 1, 212, 212 * 0.081),
        ("confidence_limits.csv", 1, "2016Q1", 24, 1, 6.6, 0.8 / Z95),
        ("margin_of_error.csv", 1, "2016Q1", 24, 1, 6.6, 0.8 / Z95),
        ("nomis_api.csv", 2, "2016Q1", 24, 4, 71.1, 0.6 / Z95),
        ("nomis_12_month_periods.csv", 2, "2016Q1", 24, 4, 71.1, 0.6 / Z95),
        ("moving_quarters_se.csv", 1, "2018-01", 36, 3, 5.1, 0.17),
        ("chile_moving_quarter.csv", 1, "2018-03", 36, 3, 7.04, np.nan),
        ("sdmx_p3m.csv", 1, "2018-03", 36, 3, 6.79, np.nan),
        ("eurostat_break_flag.tsv", 1, "2016Q1", 24, 1, 4.1, np.nan),
        ("eurostat_flags.tsv", 1, "2021-01", 4, 1, 4.9, np.nan),
        ("oecd_flag_codes.csv", 5, "2016Q1", 24, 1, 6.41, np.nan),
        ("michigan_yyyy.csv", 1, "2018-01", 36, 1, 94.1, np.nan),
        ("ecb_blank_header.csv", 1, "2018-01", 36, 1, 6.992, np.nan),
        ("percent.ods", 1, "2021-01", 4, 1, 7.3, 0.4),
        ("percent_prefixed.xlsx", 1, "2021-01", 4, 1, 7.3, 0.4),
        ("stata_td.dta", 1, "2020-01", 12, 1, 7.0, 0.3),
        ("level6.csv.bz2", 1, "2020-01", 12, 1, 7.0, 0.3),
        ("annual.tsv", 2, "2005", 17, 1, 9.8, np.nan),
    ],
)
def test_a_case_is_read_whole(name, regions, first, periods, window, estimate, se):
    survey = read_survey(CASES / name)
    assert (survey.direct.shape, str(survey.periods[0]), survey.window) == ((regions, periods), first, window)
    assert not np.isnan(survey.direct).any() and np.isnan(survey.se).any() == np.isnan(se)
    np.testing.assert_allclose([survey.direct[0, 0], survey.se[0, 0, 0]], [estimate, se], rtol=1e-6)


def test_series_of_standard_errors_in_a_workbook():
    path = CASES / "abs_se_series.xlsx"
    survey = read_survey(path, kind="total", options={"select": "series=*"})
    assert (survey.direct[:, 0].tolist(), survey.se[:, 0, 0].tolist()) == ([5.0, 58.4], [0.5, 3.5])
    assert read_survey(path, options={"select": "A0000001A"}).se[0, 0, 0] == 3.5
    assert read_survey(path, options={"select": "A0000003C"}).direct[0, 0] == 3.5
    assert len(list_series(path)) == 2


def test_a_dimension_after_the_value():
    assert read_survey(CASES / "sdmx_order.csv").regions == ("AT", "ES")


def test_breaks_are_named_and_missing_or_deleted_values_left_out():
    survey = read_survey(CASES / "sdmx_status.csv")
    assert (survey.direct.tolist(), survey.breaks) == ([[4.9, 8.1]], (("AT", pd.Period("2021-02")),))
    survey = read_survey(CASES / "eurostat_break_flag.tsv")
    assert survey.breaks == (("DE", pd.Period("2020Q1")),)
    assert any("2020Q1" in text and "discontinuity" in text for text in survey.notices)
    assert read_survey(CASES / "ecb_blank_header.csv").seasonally_adjusted


@pytest.mark.parametrize(
    ("column", "flag", "meaning"),
    [
        ("OBS_STATUS", "B", "break"),
        ("OBS_STATUS", "B: Time series break", "break"),
        ("obs. status", "Break (B)", "break"),
        ("Flags", "bp", "break"),
        ("Flag Codes", "B", "break"),
        ("note", "Break in series", "break"),
        ("", "b", "break"),
        (None, "[b]", "break"),
        (None, "bu", "break"),
        ("STATUS", "B", None),
        ("OBS_FLAG", "p", None),
        ("reliability_flag", "L", None),
        ("note", "Some missing answers were imputed", None),
        (None, "B", None),
        ("OBS_STATUS", "L", "missing"),
        ("OBS_STATUS", "Q", "missing"),
        ("Observation status", "Missing value; data cannot exist", "missing"),
        ("OBS_FLAG", "z", "missing"),
    ],
)
def test_what_a_flag_means(column, flag, meaning, tmp_path):
    text = f"period,value,{column}\n2024-01,1.5,\n2024-02,2.5,{flag}\n2024-03,3.5,\n"
    if column is None:
        text = f"period,value\n2024-01,1.5\n2024-02,2.5 {flag}\n2024-03,3.5\n"
    survey = read_survey(save(tmp_path, text))
    assert [str(period) for _, period in survey.breaks] == ["2024-02"] * (meaning == "break")
    np.testing.assert_array_equal(survey.direct, [[1.5, np.nan if meaning == "missing" else 2.5, 3.5]])


@pytest.mark.parametrize("flags", [("A", "B", "C"), ("h", "m", "l"), ("Break in 1994",) * 3])
def test_grades_and_notes_on_a_whole_series_mark_nothing(flags):
    survey = read_survey(pd.DataFrame({"period": ["2021", "2022", "2023"], "value": 1.0, "flag": flags}))
    assert (survey.breaks, survey.direct.sum()) == ((), 3)


def test_flags_beside_the_columns_of_a_wide_table(tmp_path):
    text = "GEO,2019,,2020,,2021,\nAustria,4.5,,5.5,b,6.5,\nSpain,14.5,p,15.5,,16.5,d\n"
    survey = read_survey(save(tmp_path, text))
    assert (survey.direct.shape, survey.breaks) == ((2, 3), (("Austria", pd.Period("2020", "Y")),))


def test_a_deletion_reaches_the_rows_before_it(tmp_path):
    rows = [
        "A,AT,2021-01,1",
        "A,AT,2021-02,2",
        "A,AT,2021-03,3",
        "D,AT,2021-02,",
        "D,AT,2021-03,",
        "A,AT,2021-03,4",
    ]
    survey = read_survey(save(tmp_path, "\n".join(["ACTION,REF_AREA,TIME_PERIOD,OBS_VALUE", *rows])))
    np.testing.assert_array_equal(survey.direct, [[1, np.nan, 4]])


@pytest.mark.parametrize(
    ("column", "value", "adjusted"),
    [
        ("s_adj", "TC", True),
        ("s_adj", "Trend cycle data", True),
        ("Data type", "Trend-cycle", True),
        ("Series", "Unemployed; Trend", True),
        ("Seasonal adjustment", "Seasonally adjusted data, not calendar adjusted data", True),
        ("s_adj", "Calendar adjusted data, not seasonally adjusted data", False),
        ("Tipo", "Com ajuste sazonal", True),
        ("Tipo", "Sem ajuste sazonal", False),
        ("Indicator", "Trend in wages", False),
    ],
)
def test_adjustment_by_code_or_label(column, value, adjusted, tmp_path):
    path = save(tmp_path, f'{column},period,value\n"{value}",2024-01,1\n"{value}",2024-02,2\n')
    assert read_survey(path).seasonally_adjusted == adjusted


@pytest.mark.parametrize(
    ("text", "window"),
    [
        ('"Rate, three-month moving average"\nperiod,value\n2024-01,1\n2024-02,2\n', 3),
        ("Trimestre Móvel (Código),Valor\n202401,1\n202402,2\n", 3),
        ("period,12-month rolling average\n2024Q1,1\n2024Q2,2\n", 4),
        ("year,source,value\n2019,ACS 5-Year Estimates,1\n2020,ACS 5-Year Estimates,2\n", 5),
        ('"Three-month average"\nperiod,value\n2024Q1,1\n2024Q2,2\n', 1),
        ('"Unemployed for 12 months or more"\nperiod,value\n2024-01,1\n2024-02,2\n', 1),
    ],
)
def test_a_window_that_is_stated_in_words(text, window, tmp_path):
    assert read_survey(save(tmp_path, text)).window == window
    assert read_survey(save(tmp_path, text), options={"window": 2}).window == 2


@pytest.mark.parametrize(
    "text",
    [
        "year,area,rate|2019,A,1|2020,A,2|2022,A,3|2019,B,4|2020,B,5|2022,B,6",
        "period,region,estimate|2019,A,1|2020,A,2|2022,A,3|2019,B,4|2020,B,5|2022,B,6",
        "Año;A;B|2019;1;4|2020;2;5|2022;3;6",
        ",A,B|2019,1,4|2020,2,5|2022,3,6",
        "Area,2019,2020,2022|A,1,2,3|B,4,5,6",
        "Title of the table||Name,2019,2020,2022|A,1,2,3|B,4,5,6||Source: made up",
        "Country Name,Series Name,2019 [YR2019],2020 [YR2020],2022 [YR2022]|A,Rate,1,2,3|B,Rate,4,5,6",
        "state,X2019,X2020,X2022|A,1,2,3|B,4,5,6",
        "date,A,B|2019-01-01,1,4|2020-01-01,2,5|2022-01-01,3,6",
        "Area,2018/19,2019/20,2021/22|A,1,2,3|B,4,5,6",
        "REF_AREA,TIME_PERIOD,OBS_VALUE|A,2019,1|A,2020,2|A,2022,3|B,2019,4|B,2020,5|B,2022,6",
    ],
)
def test_annual_layouts_with_a_missing_year(text, tmp_path):
    survey = read_survey(save(tmp_path, text.replace("|", "\n")))
    assert (survey.regions, survey.periods_per_year, str(survey.periods[0])) == (("A", "B"), 1, "2019")
    np.testing.assert_array_equal(survey.direct, [[1, 2, np.nan, 3], [4, 5, np.nan, 6]])


def hints(text):
    """Each run of options in a message."""
    return [
        shlex.split(run)
        for run in re.findall(r"""(?:--(?:select|read|kind) (?:"[^"]*"|'[^']*'|[\w=]+) ?)+""", text)
    ]


ROWS = "".join(f"2024-0{month},{{0}},{month}\n2024-0{month},other,9\n" for month in (1, 2, 3))


@pytest.mark.parametrize(
    "source",
    [
        CASES / "rate_suffix.csv",
        CASES / "abs_se_series.xlsx",
        "period,kind,value\n" + ROWS.format("Under $20"),
        "period,Age>=15,value\n" + ROWS.format("a b"),
        "period,kind,value\n" + ROWS.format('"the ""real"" rate"'),
        "period,value\n2024-01,1\n2024-02,2\n\nperiod,value\n2023-01,1\n2023-02,2\n",
        "period,the rate,Valor,Value\n2024-01,1,2,3\n2024-02,1,2,3\n2024-03,1,2,3\n",
    ],
)
def test_a_refusal_prints_hints_that_work_and_keep_every_period(source, cli, tmp_path):
    path = save(tmp_path, source) if isinstance(source, str) else source
    refused = cli("check", path)
    assert refused.code == 2 and hints(refused.err)
    for hint in hints(refused.err):
        done = cli("check", path, *hint)
        assert done.code == 0, hint
        assert re.search(r"Estimates (\d+) of \1 possible", done.out), hint


def test_totals_of_other_classifications_are_read_and_named(tmp_path):
    rows = [
        f"2024-0{m},{area},{sex},{m + k}"
        for m in (1, 2)
        for area in "AB"
        for k, sex in enumerate(["Men", "Total"])
    ]
    survey = read_survey(save(tmp_path, "\n".join(["period,region,sex,value", *rows])))
    assert survey.direct.tolist() == [[2, 3], [2, 3]] and "only 'Total' of 'sex'" in survey.notices[0]


def test_regions_that_lack_the_frequency_that_is_read_are_named(tmp_path):
    text = "REF_AREA,TIME_PERIOD,OBS_VALUE\nA,2024-01,1\nA,2024-02,1\nA,2024-Q1,1\nB,2024-Q1,2\n"
    assert any("B has no monthly" in text for text in read_survey(save(tmp_path, text)).notices)


def test_every_real_download_is_read_at_once_or_with_the_arguments_that_it_asks_for(shared, cli):
    for path in sorted((shared / "data" / "agency_files").iterdir()):
        first = check_file(path)
        assert first.survey is not None or cli("check", path, *first.arguments).code == 0, path.name


@pytest.mark.parametrize(
    ("text", "regions", "last", "window", "se"),
    [
        (
            "Area,Apr 2015-Mar 2016,,Jul 2015-Jun 2016,|,percent,conf,percent,conf|A,7,.6,7,.6|B,8,.7,9,.7",
            2,
            "2016Q2",
            4,
            0.6 / Z95,
        ),
        (
            "Date,A,,,B,,|,denominator,percent,conf,denominator,percent,conf|"
            "Apr 2015-Mar 2016,900,7,.6,800,8,.7|Jul 2015-Jun 2016,900,7,.6,800,9,.7",
            2,
            "2016Q2",
            4,
            0.6 / Z95,
        ),
        (
            "YearStart,YearEnd,LocationDesc,Data_Value,l95,u95|2019,2019,A,7,6,8|2019,2019,B,8,7,9",
            2,
            "2019",
            1,
            1 / Z95,
        ),
        ("start,end,rate,sem|2018-01-01,2018-03-31,7,.2|2018-02-01,2018-04-30,7,.2", 1, "2018-04", 3, 0.2),
        (
            "Año,Trimestre móvil,Tasa,CV|2018,Oct - Dic,7,0.9|2018,Nov - Ene,7,0.9|2019,Dic - Feb,7,0.9",
            1,
            "2019-02",
            3,
            0.063,
        ),
        (
            "period,value,Relative margin of error (%)|YE Mar 2018,7,10|Year to Jun 2018,7,10",
            1,
            "2018Q2",
            4,
            0.7 / Z95,
        ),
        ("period,A,A se,B,Standard error of change|2024Q1,7,.2,8,.1", 2, "2024Q1", 1, 0.2),
    ],
)
def test_other_layouts_of_spans_and_errors(text, regions, last, window, se, tmp_path):
    survey = read_survey(save(tmp_path, text.replace("|", "\n")))
    assert (len(survey.regions), str(survey.periods[-1]), survey.window) == (regions, last, window)
    assert (survey.direct[0, 0], survey.se[0, 0, 0]) == pytest.approx((7, se))


def test_a_lone_cv_takes_the_unit_that_fits_the_stored_survey():
    new = pd.DataFrame({"period": ["2024Q2"], "estimate": 1000.0, "cv": 0.3})
    for se in (3, 300):
        stored = read_survey(pd.DataFrame({"period": ["2024Q1"], "estimate": 1000.0, "se": se}))
        assert read_survey(new, like=stored).se.item() == pytest.approx(se)


def test_limits_that_miss_their_estimate(tmp_path):
    text = "period,estimate,lower,upper\n2024-01,5,4,6\n2024-02,5,4,6\n2024-03,50,4,6\n"
    with pytest.raises(InputError, match="row 4: the estimate 50 is outside"):
        read_survey(save(tmp_path, text))
