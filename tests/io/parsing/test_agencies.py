"""Agencies' layouts: made-up files in each, and the real downloads where they are at hand."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.io import list_series, read_survey
from lfs_ssm.messages import InputError
from tests.io.forms import save, workbook

STATCAN_ACROSS = """"Labour force, monthly, seasonally adjusted and unadjusted (x 1,000) 1"
"Frequency: Monthly"
"Table: 14-10-0000-01"
""

,"Geography 2","Alberta",,"Quebec",
"Data type","Statistics","January 2024","February 2024","January 2024","February 2024"
,,"Persons",,,
"Seasonally adjusted","Estimate","2,501.5","2,502.5E","4,401.5","x"
,"Standard error of estimate 1","11.5","12.5","21.5",".."
"Unadjusted","Estimate","2,401.5","2,402.5","4,301.5","4,302.5"
,"Standard error of estimate 1","13.5","14.5","23.5","24.5"

Symbol legend:
x,"suppressed"

Footnotes:
1,"A note."
2,"Another."
"""
STATCAN_DOWN = """"Unemployment rate, unadjusted for seasonality"
"Table: 14-10-0000-01"

"Geography","Alberta","Quebec"
"Reference period","Unemployment rate",
,"Percent",
"January 2024","6.5","4.5"
"February 2024","6.1","4.7"
"""
SDMX_1 = """DATAFLOW,LAST UPDATE,freq,s_adj,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG
X:Y(1.0),01/04/24 11:00:00,M,SA,T,AT,2024-01,4.9,
X:Y(1.0),01/04/24 11:00:00,M,SA,T,AT,2024-02,5.1,p
X:Y(1.0),01/04/24 11:00:00,M,SA,T,BE,2024-01,5.5,
X:Y(1.0),01/04/24 11:00:00,M,SA,T,BE,2024-02,,c
X:Y(1.0),01/04/24 11:00:00,M,NSA,T,AT,2024-01,5.9,
"""
SDMX_LABELS = """DATAFLOW,REF_AREA: Area,TSEST: Adjustment type,TIME_PERIOD: Time,OBS_VALUE,UNIT_MEASURE: Unit
X:Y(1.0),1: North,20: Seasonally Adjusted,2024-Q1,4.5,PCT: Percent
X:Y(1.0),2: South,20: Seasonally Adjusted,2024-Q1,5.5,PCT: Percent
"""
SDMX_2 = """STRUCTURE,STRUCTURE_ID,ACTION,REF_AREA,Area,FREQ,Frequency,TIME_PERIOD,Time period,OBS_VALUE,Value
DATAFLOW,X,I,CHL,Chile,M,Monthly,2024-01,,8.5,
DATAFLOW,X,I,CHL,Chile,Q,Quarterly,2024-Q1,,8.7,
DATAFLOW,X,I,PER,Peru,M,Monthly,2024-01,,7.5,
"""
EUROSTAT = "freq,s_adj,geo\\TIME_PERIOD\t2024-01 \t2024-02 \nM,SA,AT\t4.9 \t5.1 bp\nM,SA,BE\t5.5 \t: c\n"
ONS = """"Title","Rate (seasonally adjusted): %","Level (not seasonally adjusted)"
"CDID","AAAA","BBBB"
"Unit","%","000"
"Important notes",,
"2023","4.0","900"
"2023 Q4","4.1",""
"2023 NOV","4.2",""
"2023 DEC","4.3","910"
"""


def read(tmp_path, text, *select, **options):
    return read_survey(save(tmp_path, text), options={"select": select, **options})


def test_statistics_canada_with_periods_across(tmp_path):
    survey = read(tmp_path, STATCAN_ACROSS, "Data type=seasonally adjusted")
    assert (survey.regions, survey.seasonally_adjusted, survey.unit) == (
        ("Alberta", "Quebec"),
        True,
        "Persons (x 1,000)",
    )
    np.testing.assert_array_equal(survey.direct, [[2501.5, 2502.5], [4401.5, np.nan]])
    np.testing.assert_array_equal(survey.se[:, :, 0], [[11.5, 12.5], [21.5, np.nan]])
    assert any("set kind to total" in text for text in survey.notices)
    assert not read(tmp_path, STATCAN_ACROSS, "Unadjusted").seasonally_adjusted
    with pytest.raises(InputError, match='--select "Data type=Unadjusted" --kind total'):
        read(tmp_path, STATCAN_ACROSS)
    with pytest.raises(InputError, match="some of the series are seasonally adjusted"):
        read(tmp_path, STATCAN_ACROSS, "Data type=*")


def test_statistics_canada_with_periods_down(tmp_path):
    survey = read(tmp_path, STATCAN_DOWN)
    assert (survey.direct.tolist(), survey.seasonally_adjusted) == ([[6.5, 6.1], [4.5, 4.7]], False)


def test_statistics_canada_in_french(tmp_path):
    text = "PÉRIODE DE RÉFÉRENCE;GÉO;Type de données;VECTEUR;VALEUR\n2024-01;Québec;Désaisonnalisées;v1;4.5\n"
    survey = read(tmp_path, text, "v1")
    assert (survey.regions, survey.direct.tolist(), survey.seasonally_adjusted) == (
        ("Québec",),
        [[4.5]],
        True,
    )


@pytest.mark.parametrize("text", [SDMX_1, EUROSTAT])
def test_eurostat_in_both_its_layouts(text, tmp_path):
    survey = read(tmp_path, text, "s_adj=SA")
    assert (survey.regions, survey.seasonally_adjusted) == (("AT", "BE"), True)
    np.testing.assert_array_equal(survey.direct, [[4.9, 5.1], [5.5, np.nan]])


def test_sdmx_with_labels(tmp_path):
    survey = read(tmp_path, SDMX_LABELS, "region=south")
    assert (survey.direct.tolist(), survey.periods_per_year, survey.seasonally_adjusted) == ([[5.5]], 4, True)
    assert read(tmp_path, SDMX_2).direct.tolist() == [[8.5], [7.5]]
    assert read(tmp_path, SDMX_2, "Chile", frequency="quarterly").direct.tolist() == [[8.7]]


def test_fred(tmp_path):
    one = read(tmp_path, "DATE,UNRATE\n2024-01-01,3.7\n2024-02-01,.\n2024-03-01,3.9\n")
    np.testing.assert_array_equal(one.direct, [[3.7, np.nan, 3.9]])
    several = "observation_date,CAUR,TXUR,PAYEMS\n2024-01-01,5.1,4.0,157000\n2024-04-01,5.2,4.1,158000\n"
    with pytest.raises(InputError, match="3 series"):
        read(tmp_path, several)
    survey = read(tmp_path, several, "CAUR", "TXUR")
    assert (survey.regions, survey.periods_per_year) == (("CAUR", "TXUR"), 4)


def test_ons(tmp_path):
    assert read(tmp_path, ONS, "AAAA").direct.tolist() == [[4.2, 4.3]]
    assert read(tmp_path, ONS, "AAAA", frequency="quarterly").direct.tolist() == [[4.1]]
    assert [read(tmp_path, ONS, name).seasonally_adjusted for name in ("AAAA", "BBBB")] == [True, False]
    assert list_series(save(tmp_path, ONS))["series"].tolist() == ["AAAA", "BBBB"]


def test_abs_over_two_sheets(tmp_path):
    def sheet(kind, identifier, value):
        details = [
            [None, "Rate ;  > Males ;"],
            ["Unit", "Percent"],
            ["Series Type", kind],
            ["Series ID", identifier],
        ]
        return details + [[dt.date(2024, month, 1), value] for month in (1, 2)]

    path = workbook(
        tmp_path,
        {"Index": [["Contents"]], "Data1": sheet("Trend", "A1", 4), "Data2": sheet("Original", "A2", 5)},
    )
    assert read_survey(path, options={"select": "A1"}).seasonally_adjusted
    survey = read_survey(path, options={"select": "Series Type=Original"})
    assert (survey.regions, survey.direct.tolist(), survey.seasonally_adjusted) == (
        ("Rate; Males",),
        [[5, 5]],
        False,
    )


@pytest.mark.parametrize(
    ("title", "adjusted"),
    [
        ("Rate, seasonally adjusted", True),
        ("Taux désaisonnalisé", True),
        ("Rate, not seasonally adjusted", False),
        ("Rate, non-seasonally adjusted", False),
        ("Données non désaisonnalisées", False),
        ("Seasonally unadjusted", False),
    ],
)
def test_a_title_tells_of_adjustment_and_can_be_overruled(title, adjusted, tmp_path):
    text = f'"{title}"\nperiod,estimate\n2024-01,4\n'
    assert read(tmp_path, text).seasonally_adjusted == adjusted
    assert read(tmp_path, text, seasonally_adjusted=not adjusted).seasonally_adjusted != adjusted


@pytest.mark.parametrize(
    ("name", "select", "count", "first", "value", "periods", "adjusted"),
    [
        ("statcan_1410001701-eng.csv", ["Males", "15 to 24 years"], 66, "1976-01", 1215.8, 540, False),
        ("statcan_1410001701_databaseLoadingData.csv", ["v2091073"], 66, "2021-06", 2686.3, 5, False),
        ("statcan_18100204-eng.zip", ["v107792870"], 26, "1981-01", 31.1, 454, False),
        ("ons_mgsx.csv", [], 1, "1971-02", 3.8, 623, True),
        ("abs_6202021.xlsx", ["A84426294A"], 7, "1984Q4", 2359941.3795, 148, True),
    ],
)
def test_real_downloads(shared, name, select, count, first, value, periods, adjusted):
    path = shared / "data" / "agency_files" / name
    survey = read_survey(path, options={"select": select})
    assert (survey.periods[0], survey.direct[0, 0], survey.direct.shape) == (
        pd.Period(first),
        value,
        (1, periods),
    )
    assert (survey.seasonally_adjusted, len(list_series(path))) == (adjusted, count)


def test_real_panels_give_the_published_direct_estimates(shared):
    folder = shared / "data" / "minas_gerais"
    published = pd.read_csv(folder / "direct.csv").pivot(index="region", columns="period")
    survey = read_survey(folder / "panels.csv", rotation="brazil")
    np.testing.assert_allclose(survey.direct, published["estimate"], rtol=1e-7)
    assert survey.notices == ()
    counts = read_survey(
        folder / "panel_counts.csv", kind="total", options={"columns": {"estimate": "unemployed"}}
    )
    np.testing.assert_allclose(counts.direct, published["unemployed"], rtol=1e-7)
    argentina = read_survey(shared / "data" / "argentina" / "panels.csv", rotation="argentina")
    assert argentina.notices == ("panels.csv: there are no estimates for 2007Q3.",)
