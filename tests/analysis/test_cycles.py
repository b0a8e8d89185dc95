import numpy as np
import pandas as pd
import pytest

from lfs_ssm.analysis import turning_points
from lfs_ssm.analysis.cycles import revision_se
from lfs_ssm.messages import InputError
from lfs_ssm.structural import Benchmark, Model
from lfs_ssm.survey import Survey


def test_a_known_cycle_is_dated_and_called_soon_after():
    periods = pd.period_range("2010-01", periods=120, freq="M")
    months = np.arange(120)
    truth = 8 + 2 * np.sin(2 * np.pi * months / 48) + np.cos(2 * np.pi * months / 12)
    noise = 0.15 * np.random.default_rng(0).standard_normal(120)
    frame = pd.DataFrame({"period": periods, "estimate": truth + noise, "se": 0.15})
    turns = turning_points(Model().fit(Survey.from_table(frame)), confirm=1)
    assert list(turns.table["kind"]) == ["peak", "trough", "peak", "trough", "peak"]
    assert np.abs(periods.get_indexer(turns.table["period"]) - [12, 36, 60, 84, 108]).max() <= 2
    assert turns.table["probability"].min() > 0.8
    late = turns.signals[turns.signals["period"] > periods[60]]
    assert list(late["direction"]) == ["falling", "rising", "falling"]
    delays = periods.get_indexer(late["period"]) - [60, 84, 108]
    assert delays.min() > 0 and delays.max() <= 9
    assert turns.probabilities["peak"].iloc[-6:].isna().all()
    assert turns.probabilities["peak"].iloc[54:67].sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("component", ["trend_cycle", "trend"])
def test_the_probability_of_rising_is_the_share_of_draws(quarterly_fit, component):
    free = quarterly_fit.apply(quarterly_fit.survey, model=Model(benchmark=None))
    draws = free.draws(component, "Total", count=20_000)
    rising = turning_points(quarterly_fit, regions="Total", count=1, component=component).probabilities[
        "rising"
    ]
    assert rising[1:].to_numpy() == pytest.approx((draws.diff() > 0).mean(axis=1)[1:].to_numpy(), abs=0.015)


def test_a_benchmark_by_groups_does_not_move_the_probabilities(quarterly_fit):
    grouped = quarterly_fit.apply(
        quarterly_fit.survey, model=Model(benchmark=Benchmark(groups={"Up": ["North"]}))
    )
    group = turning_points(grouped, regions="Up", count=1).probabilities["rising"]
    member = turning_points(quarterly_fit, regions="North", count=1).probabilities["rising"]
    assert group.to_numpy() == pytest.approx(member.to_numpy(), abs=1e-6, nan_ok=True)


def test_real_time_probabilities_do_not_use_later_data(quarterly_fit):
    earlier = quarterly_fit.apply(quarterly_fit.survey.until("2018Q4"))
    then, now = (
        turning_points(fit, count=1).probabilities["rising_real_time"] for fit in (earlier, quarterly_fit)
    )
    assert then.to_numpy() == pytest.approx(now[: len(then)].to_numpy(), abs=1e-6, nan_ok=True)


def test_the_revision_range_has_the_size_of_the_revisions_that_follow(quarterly, quarterly_fit):
    final = quarterly_fit.smoothed[["period", "region", "trend_cycle"]]
    ratios = []
    for last in quarterly.survey.periods[20:-8:2]:
        then = quarterly_fit.apply(quarterly.survey.until(last)).smoothed
        then = then.assign(revision_se=revision_se(then, 4))
        assert then["revision_se"].notna().sum() == 4 * 3
        both = then[then["period"] == last].merge(final, on=["period", "region"])
        ratios += list((both["trend_cycle_y"] - both["trend_cycle_x"]) / both["revision_se"])
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.3


def test_options_take_effect_and_the_seed_repeats(quarterly_fit):
    def table(**options):
        return turning_points(quarterly_fit, regions="South", count=200, **options).table

    assert table().equals(table()) and not table().equals(table(seed=1))
    assert (table(window=0)["probability"] < table(window=2)["probability"]).all()
    assert len(table(min_phase=8)) < len(table(min_phase=1))
    assert "0 turning points" in repr(turning_points(quarterly_fit, min_phase=40, count=5))


@pytest.mark.parametrize(
    "options",
    [{"min_phase": 0}, {"window": -1}, {"threshold": 90}, {"count": "x"}, {"component": "seasonal"}],
)
def test_bad_options(quarterly_fit, options):
    with pytest.raises(InputError, match=next(iter(options))):
        turning_points(quarterly_fit, **options)
