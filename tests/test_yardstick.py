"""The accuracy benchmark decides the defaults, so its own parts are checked."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from benchmarks import accuracy
from benchmarks.scenarios import SCENARIOS, SPLITS
from benchmarks.unobserved_components import real_time_moments, smoothed_moments
from benchmarks.yardstick import cps_quarters, ordinary_series


@pytest.mark.parametrize("last", [1.5, np.nan])
def test_the_competitors_real_time_change_is_its_smoothed_change_at_the_end(last):
    series = np.append(np.random.default_rng(0).normal(size=30).cumsum(), last)
    result = UnobservedComponents(series, "lltrend", seasonal=4).smooth([0.5, 0.3, 0.05, 0.1])
    for now, smoothed in zip(real_time_moments(result)[2:], smoothed_moments(result)[2:], strict=True):
        assert now[-1] == pytest.approx(smoothed[-1], rel=1e-7)


@pytest.mark.parametrize("name", ["minas_gerais", "argentina"])
def test_held_out_estimates_are_never_scored_in_tuning(shared, name):
    references = [SCENARIOS[name].case(split, 0).score.keywords["half"].reference for split in SPLITS]
    tuning, held_out = (table.dropna(subset="level")[["period", "region"]] for table in references)
    assert min(len(tuning), len(held_out)) > 100
    assert tuning.merge(held_out).empty


def test_a_cached_fit_gives_the_same_scores_and_a_failed_one_is_reported(shared, tmp_path, monkeypatch):
    def summary(seeds):
        return accuracy.summarise(accuracy.run(["argentina"], ["statsmodels"], seeds=seeds, cache=tmp_path))

    first = summary(1)
    monkeypatch.setattr(accuracy, "fit_unobserved_components", lambda survey: 1 / 0)
    pd.testing.assert_frame_equal(summary(1), first)
    assert "of 2 fits, 1 failed" in accuracy.markdown(summary(2))


def test_quarters_of_the_cps_are_tabulated_like_its_published_panels(shared):
    homes = cps_quarters.households()
    own = cps_quarters.rates(homes[homes["period"] == "2009-06"], ["period", "region", "panel"])
    both = own.astype({"period": str}).merge(
        pd.read_csv(shared / "data/us_cps/panels.csv"), on=["period", "region", "panel"]
    )
    assert len(both) == 21 * 8
    # The records' weights are rounded to whole persons.
    np.testing.assert_allclose(both["estimate_x"], both["estimate_y"], rtol=0.002)
    np.testing.assert_allclose(both["se_x"], both["se_y"], rtol=0.02)


@pytest.mark.parametrize("name", ["australia", "agencies"])
def test_held_out_series_are_never_forecast_in_tuning(shared, name):
    tuning, held_out = ({series.name for series in ordinary_series.SETS[name](split)} for split in SPLITS)
    assert min(len(tuning), len(held_out)) >= 40
    assert not tuning & held_out


def test_the_interval_score_adds_forty_times_the_distance_outside():
    future, limits = np.array([1.0, 5.0]), np.array([[2.0, 2.0], [0.0, 0.0], [4.0, 4.0]])
    assert ordinary_series.scores(future, *limits) == pytest.approx((2, 4 + 40 / 2, 0.5))
