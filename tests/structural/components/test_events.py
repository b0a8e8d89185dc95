"""Planted shocks, breaks and gains are found, on simulated surveys with a known truth."""

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import (
    Benchmark,
    Companion,
    DirectErrors,
    Discontinuity,
    Irregular,
    LevelShift,
    Model,
    Outlier,
    Regressors,
    RotationBiases,
    Seasonal,
    Shocks,
    Survey,
    Trend,
)
from lfs_ssm.simulate import atlantic_example
from tests.structural.support import wide

USUAL = Trend() + Seasonal() + Irregular()
PLAIN = Model(benchmark=None, uncertainty="none")
REGION = "Nova Scotia"


@pytest.fixture(scope="module")
def simulation():
    return atlantic_example(5)


@pytest.fixture(scope="module")
def truth(simulation):
    return simulation.truth.query("region != 'Total'").sort_values(["period", "region"], ignore_index=True)


@pytest.fixture(scope="module")
def calm(simulation):
    return PLAIN.fit(simulation.survey)


def planted(simulation, effect):
    table = simulation.survey.table
    return Survey.from_table(table.assign(estimate=table["estimate"] + effect(table)), rotation="6")


def regional(table, column="estimate"):
    return wide(table, column)[:4]


def rmse(error):
    return np.sqrt(np.mean(error**2))


def test_a_general_shock_is_followed_at_once_and_does_not_leak(simulation, truth, calm):
    survey = planted(simulation, lambda table: 6.0 * table["period"].between("1987-04", "1987-07"))
    fit, rigid = PLAIN.fit(survey), calm.apply(survey, model=PLAIN.replace(shocks=None))
    assert calm.events.empty and ("1987-04", "") in zip(
        fit.events["period"].astype(str), fit.events["region"], strict=True
    )
    shifted = regional(truth)[:, 63:67] + 6
    errors = [rmse(regional(one.filtered)[:, 63:67] - shifted) for one in (fit, rigid)]
    assert errors[0] < errors[1] / 2
    assert (
        np.abs(regional(fit.filtered)[:, 63:67] - shifted) < 3 * regional(fit.filtered, "se")[:, 63:67]
    ).all()
    assert np.abs(fit.smoothed["seasonal"] - calm.smoothed["seasonal"]).max() < 0.3
    assert np.median(regional(fit.smoothed, "se")[:, :55] / regional(calm.smoothed, "se")[:, :55]) < 1.06


def test_a_regional_shock_in_the_last_period_stays_in_its_region(simulation, calm):
    survey = planted(
        simulation, lambda table: 5.0 * ((table["period"] == "1989-12") & (table["region"] == REGION))
    )
    fit = calm.apply(survey)
    moved = (
        (fit.filtered["estimate"] - calm.filtered["estimate"]).tail(5).set_axis([*survey.regions, "Total"])
    )
    assert fit.events[["region", "kind"]].to_numpy().tolist() == [[REGION, "shock"]]
    assert moved[REGION] > 4 and moved.drop([REGION, "Total"]).abs().max() < 0.2
    assert REGION in str(fit) and fit.summary()["events"][0]["region"] == REGION
    assert calm.apply(survey, model=PLAIN.replace(shocks=Shocks(ignore=["1989-12"]))).events.empty


def test_a_wild_panel_is_down_weighted_but_stays_in_the_benchmark(simulation, calm):
    survey = planted(
        simulation,
        lambda table: (
            15.0 * table.eval("'1988-05' <= period <= '1988-05' and region == @REGION and panel == 3")
        ),
    )
    fit = calm.apply(survey)
    assert fit.events[["region", "panel", "kind"]].to_numpy().tolist() == [[REGION, 3, "wild panel"]]
    assert np.abs(fit.filtered["estimate"] - calm.filtered["estimate"]).max() < 0.25
    published, cleaned = (
        wide(calm.apply(survey, model=PLAIN.replace(benchmark=Benchmark(cleaned=flag))).filtered, "estimate")[
            4, 76
        ]
        for flag in (False, True)
    )
    assert published == pytest.approx(wide(fit.filtered, "direct")[4, 76])
    assert (
        cleaned == pytest.approx(wide(calm.filtered, "direct")[4, 76], abs=0.25) and published > cleaned + 0.7
    )


def within_errors(coefficients, truth):
    z = (coefficients["estimate"] - truth) / coefficients["se"]
    assert z.abs().max() < 3 and (coefficients["se"] < np.abs(truth) / 2).all()


def test_declared_events_and_regressors_are_recovered(simulation):
    x = pd.Series(np.random.default_rng(0).normal(50, 100, 96), simulation.survey.periods)
    survey = planted(
        simulation,
        lambda table: (
            -3.0 * ((table["period"] >= "1985-03") & (table["region"] == REGION))
            + 2.5 * (table["period"] == "1987-01")
            + 0.01 * table["period"].map(x)
        ),
    )
    parts = LevelShift(period="1985-03", region=REGION) + Outlier(period="1987-01")
    parts += Regressors(data=x.rename("claims").rename_axis("period").reset_index())
    fit = PLAIN.replace(components=USUAL + parts).fit(survey)
    for event, size in {"level shift 1985-03": -3.0, "outlier 1987-01": 2.5, "claims": 0.01}.items():
        within_errors(fit.coefficients[fit.coefficients["name"] == event], size)
    assert fit.events["declared"].tolist() == [True, True]


@pytest.mark.parametrize("level", ["old", "new"])
def test_a_redesign_is_recovered_and_back_cast(simulation, truth, level):
    survey = planted(simulation, lambda table: 2.0 * (table["period"] >= "1986-07"))
    fit = Model(USUAL + Discontinuity(period="1986-07", level=level)).fit(survey)
    within_errors(fit.coefficients, 2.0)
    error = regional(fit.smoothed) - regional(truth) - 2.0 * (level == "new")
    assert (np.abs(error) < 2 * regional(fit.smoothed, "se")).mean() > 0.9
    met = slice(54, None) if level == "new" else slice(54)
    np.testing.assert_allclose(
        wide(fit.smoothed, "estimate")[4, met], wide(fit.smoothed, "direct")[4, met], atol=1e-8
    )
    assert abs(wide(fit.smoothed, "change")[4, 54]) < 0.8


def test_a_redesign_by_panel_or_from_a_parallel_run(simulation):
    survey = planted(
        simulation,
        lambda table: (table["period"] >= "1986-07") * table["panel"].map({1: 3.0, 2: -2.0}).fillna(0),
    )
    fit = PLAIN.replace(components=USUAL + Discontinuity(period="1986-07", panels=(1, 2), by_panel=True)).fit(
        survey
    )
    within_errors(fit.coefficients, np.repeat([3.0, -2.0], 4))
    known = [
        Discontinuity(period="1986-07", panels=(j,), size=size, level="old")
        for j, size in ((1, 3.0), (2, -2.0))
    ]
    unbroken = PLAIN.replace(design_se="given").fit(simulation.survey)
    fit = unbroken.apply(survey, model=unbroken.model.replace(components=(*USUAL, *known)))
    np.testing.assert_allclose(fit.smoothed["estimate"], unbroken.smoothed["estimate"], rtol=1e-9)


def test_biases_drift_and_can_be_anchored(simulation, calm):
    survey = planted(
        simulation, lambda table: (table["panel"] == 2) * (table["period"].array.asi8 - 144) / 32
    )
    fit = PLAIN.replace(biases=RotationBiases(drift=True, anchor="first")).fit(survey)
    biases, before = (one.biases.pivot(index="region", columns="panel") for one in (fit, calm))
    np.testing.assert_allclose(biases["estimate", 1], 0, atol=1e-9)
    np.testing.assert_allclose(before["estimate"].sum(axis=1), 0, atol=1e-9)
    expected = before["estimate", 2] - before["estimate", 1] + 3
    assert ((biases["estimate", 2] - expected).abs() < 2.5 * biases["se", 2]).all() and biases[
        "se", 2
    ].max() < 0.7


def test_a_companion_sharpens_the_estimates_and_gives_a_nowcast(simulation, truth):
    noise = np.random.default_rng(1).normal(0, 0.03, len(truth))
    claims = truth[["period", "region"]].assign(claims=700 * (truth["trend"] + noise))
    survey = simulation.survey.until("1989-11")
    alone, helped = PLAIN.fit(survey), PLAIN.replace(components=USUAL + Companion(data=claims)).fit(survey)
    errors = [
        (regional(fit.filtered, "trend") - regional(truth, "trend")[:, :-1])[:, 24:]
        for fit in (alone, helped)
    ]
    assert helped.converged and rmse(errors[1]) < 0.7 * rmse(errors[0])
    assert (np.abs(errors[1]) < 2 * regional(helped.filtered, "trend_se")[:, 24:]).mean() > 0.88
    nowcast = helped.forecast(2)
    # With the companion known, a month without the survey costs little; a month without either costs more.
    se = np.column_stack((regional(helped.filtered, "trend_se")[:, -1], regional(nowcast, "trend_se")))
    assert (np.diff(se**2)[:, 0] < np.diff(se**2)[:, 1] / 2).all()
    assert (se[:, 1] < regional(alone.filtered, "trend_se")[:, -1]).all()
    assert (
        np.abs(regional(nowcast, "trend")[:, 0] - regional(truth, "trend")[:, -1])
        < 3 * regional(nowcast, "trend_se")[:, 0]
    ).all()


@pytest.mark.parametrize("window", [1, 3])
def test_direct_estimates_alone_beat_the_survey(simulation, truth, window):
    table = simulation.direct_survey.table
    by_region = table.groupby("region")
    table["estimate"] = by_region["estimate"].transform(lambda x: x.rolling(window, min_periods=1).mean())
    table["se"] *= 1.0 if window == 1 else 0.78
    fit = Model(errors=DirectErrors(window=window), benchmark=None).fit(
        Survey.from_table(table, rotation="6")
    )
    error = regional(fit.smoothed) - regional(truth)
    assert rmse(error) < 0.7 * rmse(simulation.survey.direct - regional(truth))
    assert 0.88 < (np.abs(error) < 1.96 * regional(fit.smoothed, "se")).mean() < 0.995


def test_with_no_standard_errors_the_input_is_decomposed(simulation, truth):
    fit = Model().fit(Survey.from_table(truth[["period", "region", "estimate"]]))
    assert any("cannot be separated" in notice for notice in fit.notices)
    np.testing.assert_allclose(regional(fit.smoothed), regional(truth), atol=1e-8)
    assert rmse(regional(fit.smoothed, "seasonal") - regional(truth, "seasonal")) < 0.1
