from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import Irregular, Model, Survey, Trend
from lfs_ssm.analysis import misfits

MONTHS = pd.period_range("2010-01", periods=120, freq="M")
PATTERN = np.cos(2 * np.pi * np.arange(120) / 12) + 0.5 * np.cos(2 * np.pi * np.arange(120) / 4)


def like(fit, **changes):
    return SimpleNamespace(
        **{name: getattr(fit, name) for name in ("survey", "model", "smoothed", "events")} | changes
    )


def with_results(adjusted, marked=(), se=0.1):
    """Results made up for one monthly series, so that a test does not depend on what the model would do."""
    table = pd.DataFrame({"period": MONTHS, "region": "A", "estimate": adjusted})
    events = pd.DataFrame({"period": MONTHS[list(marked)], "region": "A", "panel": np.nan, "declared": False})
    smoothed = table.assign(adjusted=adjusted, adjusted_se=se, seasonal=PATTERN)
    return SimpleNamespace(
        summary=lambda: {"scale": "additive"},
        survey=Survey.from_table(table),
        model=Model(),
        smoothed=smoothed,
        events=events,
    )


def walk(seed):
    return 50 + np.random.default_rng(seed).normal(0, 0.2, 120).cumsum()


def test_a_sound_fit_has_no_findings(quarterly_fit):
    found = misfits(quarterly_fit)
    assert found.messages == [] and repr(found).startswith("0 signs")


@pytest.mark.parametrize("form", ["survey", "direct_survey"])
@pytest.mark.parametrize(("factor", "word"), [(0.01, "too small"), (100, "too large")])
def test_standard_errors_in_another_unit_are_found_and_sized(quarterly, quarterly_fit, form, factor, word):
    survey = getattr(quarterly, form)
    assert misfits(like(quarterly_fit, survey=survey)).table.empty
    wrong = replace(survey, se=survey.se * np.array([1, factor])[:, None, None])
    [found] = misfits(like(quarterly_fit, survey=wrong)).table.itertuples()
    assert (found.kind, found.regions) == ("standard errors", ("South",))
    assert f"in South look far {word}" in found.message
    assert found.statistic * factor == pytest.approx(1, abs=0.4)


def test_a_model_without_a_seasonal_is_told_to_add_one(quarterly):
    [message] = misfits(Model(Trend() + Irregular(), shocks=None).fit(quarterly.survey)).messages
    assert "in every region still has a seasonal pattern" in message and "Add one" in message


@pytest.mark.parametrize("size", [np.ones(120), np.linspace(-1.5, 1.5, 120), np.sin(np.arange(120) / 14)])
def test_a_fixed_growing_or_wandering_pattern_is_found_unless_it_is_harmless(size):
    adjusted = walk(0) + 0.6 * size * PATTERN
    assert list(misfits(with_results(adjusted)).table["kind"]) == ["seasonal"]
    assert misfits(with_results(adjusted, se=2)).table.empty


def test_noise_smooth_cycles_and_a_crisis_are_seldom_taken_for_a_seasonal():
    alarms = []
    crisis = np.r_[np.zeros(100), 8 * 0.8 ** np.arange(20)]
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=120)
        for series in (walk(seed), noise, walk(seed).cumsum(), walk(seed) + crisis, np.full(120, 5.0)):
            alarms += misfits(with_results(series, se=0)).messages
    assert len(alarms) <= 1  # Of 50, at a rate of about 1 in 500.


def test_marks_in_every_year_are_too_many_but_those_of_one_crisis_are_not():
    [found] = misfits(with_results(walk(0), marked=range(0, 120, 6))).table.itertuples()
    assert found.kind == "marked" and found.message.startswith("17% of the months")
    assert misfits(with_results(walk(0), marked=range(100, 120))).table.empty
