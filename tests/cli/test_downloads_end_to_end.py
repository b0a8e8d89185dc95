"""Made-up downloads, from the file to a release and its next period."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.io import read_survey
from tests.io.forms import save

CASES = Path(__file__).parents[1] / "io" / "cases"


def fit_then_update(cli, path, last, folder, *options):
    """The smoothed table after a fit without the lines that have `last`, and an update with only those."""
    header, *lines = path.read_text("utf-8").splitlines()
    past = save(folder, "\n".join([header, *(line for line in lines if last not in line)]), "past.csv")
    new = save(folder, "\n".join([header, *(line for line in lines if last in line)]), "new.csv")
    for command in (["fit", past, "--out", folder / "out", *options], ["update", folder / "out", new]):
        done = cli(*command, "--no-report")
        assert done.code == 0, done.err
    return pd.read_csv(folder / "out" / "smoothed.csv", dtype={"period": str})


@pytest.mark.parametrize(
    ("name", "last"), [("national_row_ine.csv", "2021T4"), ("national_column_canada.csv", "2021Q4")]
)
def test_the_total_is_the_files_national_figure(name, last, cli, tmp_path):
    path = CASES / "geography" / name
    total = fit_then_update(cli, path, last, tmp_path).query("region == 'Total'")
    np.testing.assert_allclose(total["estimate"], read_survey(path).aggregate.estimate)
    assert round(total["estimate"].iloc[-1], 1) == 7.3


@pytest.mark.parametrize(
    ("name", "kind", "expected"), [("merged_counts.csv", "total", 19_982), ("merged_rates.csv", "rate", 7.26)]
)
def test_a_merged_region_counts_once_in_the_total(name, kind, expected, cli, tmp_path):
    smoothed = fit_then_update(
        cli, CASES / "geography" / name, "2024Q4", tmp_path, "--kind", kind, "--rotation", "4"
    )
    assert smoothed.query("region == 'Total'")["estimate"].iloc[-1] == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(
    ("name", "last", "period"),
    [("moving_quarters_se.csv", "Oct-Dec 2020", "2020-12"), ("nomis_api.csv", "Jan 2021-Dec 2021", "2021Q4")],
)
def test_the_last_span_of_overlapping_averages_is_one_more_period(name, last, period, cli, tmp_path):
    smoothed = fit_then_update(cli, CASES / "downloads" / name, last, tmp_path)
    assert smoothed["period"].max() == period
    assert cli("forecast", tmp_path / "out", "--steps", "1").code == 0


def test_an_annual_survey_with_a_missing_year(cli, tmp_path):
    table = read_survey(CASES / "downloads" / "annual.tsv").table.assign(se=0.5)
    path = save(tmp_path, table[table["period"] != pd.Period("2015", "Y")].to_csv(index=False))
    smoothed = fit_then_update(cli, path, "2021,", tmp_path)
    assert smoothed.query("region == 'AT'")["period"].tolist() == [str(year) for year in range(2005, 2022)]
    assert smoothed["estimate"].notna().all() and cli("forecast", tmp_path / "out", "--steps", "2").code == 0
    assert set(pd.read_csv(tmp_path / "out" / "forecast.csv")["period"]) == {2022, 2023}
    assert "2021" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_refusal_prints_the_command_that_works(cli, tmp_path):
    refused = cli(
        "fit", CASES / "downloads" / "abs_se_series.xlsx", "--out", tmp_path / "my results", "--no-report"
    )
    _, *arguments = shlex.split(refused.err.partition("Run: ")[2])
    assert (refused.code, cli(*arguments).code) == (2, 0)
    assert pd.read_csv(tmp_path / "my results" / "smoothed.csv")["direct_se"].iloc[0] == 3.5
