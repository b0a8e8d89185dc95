import numpy as np
import pandas as pd
import pytest

from lfs_ssm.analysis import averages, changes
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.simulate import atlantic_example
from lfs_ssm.structural import Model


@pytest.mark.parametrize(
    ("component", "column"),
    [("adjusted", "change"), ("trend", "trend_change"), ("trend_cycle", "trend_cycle_change")],
)
def test_a_span_of_one_is_the_fits_own_change(quarterly_fit, component, column):
    table = changes(quarterly_fit, span=1, component=component).table
    both = table.merge(quarterly_fit.smoothed, on=["period", "region"], suffixes=("_span", ""))
    assert len(both) == 3 * 59
    assert both["change_span"].to_numpy() == pytest.approx(both[column].to_numpy(), abs=1e-9)
    assert both["se_span"].to_numpy() == pytest.approx(both[f"{column}_se"].to_numpy(), rel=1e-5)


def test_standard_errors_are_the_spread_of_draws(quarterly_fit):
    draws = quarterly_fit.draws("estimate", "North", count=20_000)
    years = draws.groupby(draws.index.year).mean().loc[2009:2022]
    with collect_notices(quiet=True) as notices:
        table = averages(quarterly_fit, regions="North").table
    assert "2008, 2023" in notices[0]
    assert table["estimate"].to_numpy() == pytest.approx(years.mean(axis=1).to_numpy(), abs=0.01)
    assert table["se"].to_numpy() == pytest.approx(years.std(axis=1).to_numpy(), rel=0.03)
    assert table["change_se"].to_numpy() == pytest.approx(
        years.diff().std(axis=1).to_numpy(), rel=0.03, nan_ok=True
    )
    since = changes(quarterly_fit, since="2015Q1", component="estimate", regions="North").table
    gaps = (draws - draws.loc["2015Q1"]).loc["2015Q2":]
    assert since["se"].to_numpy() == pytest.approx(gaps.std(axis=1).to_numpy(), rel=0.03)


def test_changes_over_a_year_cover_the_truth(quarterly, quarterly_fit):
    truth = quarterly.truth.assign(true=quarterly.truth.groupby("region")["adjusted"].diff(4))
    rows = changes(quarterly_fit).table.merge(truth[["period", "region", "true"]])
    assert 0.75 < np.std((rows["change"] - rows["true"]) / rows["se"]) < 1.25
    assert (np.sign(rows["change"]) == np.sign(rows["true"]))[rows["significant"]].mean() > 0.95


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (changes, {"span": 0}, "1 or more"),
        (changes, {"span": 1.5}, "whole number"),
        (changes, {"span": 60}, "shorter span"),
        (changes, {"span": 1, "since": "2010Q1"}, "not both"),
        (changes, {"since": "2023Q1"}, "from 2008Q2 to 2022Q4"),
        (changes, {"since": "2010-01"}, "quarterly"),
        (changes, {"component": "level"}, "Choose from estimate"),
        (changes, {"regions": ["Nord"]}, "no region 'Nord'"),
        (averages, {"over": "quarter"}, "nothing to average"),
    ],
)
def test_bad_options(quarterly_fit, function, options, message):
    with pytest.raises(InputError, match=message):
        function(quarterly_fit, **options)


@pytest.mark.parametrize("groups", [None, {"Maritimes": ["Nova Scotia", "New Brunswick"]}])
def test_the_fits_short_cuts_agree_with_the_long_way(groups):
    fit = Model(benchmark={"groups": groups}).fit(atlantic_example(0, periods=40).survey)
    quick, slow = fit.latest_change(12), changes(fit, span=12).table.tail(5 + bool(groups))
    np.testing.assert_allclose(quick[["change", "change_se"]], slow[["change", "se"]], rtol=1e-6)
    free = fit.without_benchmark()
    again = fit.apply(fit.survey, model=free.model)
    for name in ("smoothed", "filtered"):
        pd.testing.assert_frame_equal(getattr(free, name), getattr(again, name), rtol=1e-8)
    assert not np.allclose(free.smoothed["estimate"], fit.smoothed["estimate"])
