"""The multiplicative scale, on simulated counts."""

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import Calendar, Discontinuity, InputError, Irregular, Model, Seasonal, Survey, Trend
from tests.structural.support import fit_at_start, small_survey, small_table, wide

USUAL = Trend() + Seasonal() + Irregular()
LOGS = Model(scale="multiplicative")
FACTORS = np.array([0.6, 0.9, 1.6, 0.9])


def series(values, start="2000Q1", **columns):
    periods = pd.period_range(start, periods=len(values), freq=pd.Period(start).freq)
    return Survey.from_table(pd.DataFrame({"period": periods, "estimate": values, **columns}), kind="total")


def growing(seed, noise=0.01):
    random = np.random.default_rng(seed)
    adjusted = 100 * np.exp(random.normal(0.02, 0.01, 60).cumsum())
    return adjusted, adjusted * np.resize(FACTORS, 60) * (1 + noise * random.standard_normal(60))


def counts():
    table = small_table(3, 32)
    table["estimate"] *= np.exp(0.05 * (table["period"].astype("int64") - 160))
    table.loc[[40, 200], "estimate"] = 0.0
    return Survey.from_table(table, rotation="4", kind="total")


def test_exact_data_give_what_their_logarithms_give():
    values = growing(0)[1]
    reference, sizes = (
        np.exp(np.log(values).mean()),
        {"level_sd": 0.02, "seasonal_sd": 0.005, "irregular_sd": 0.01},
    )
    model = Model(Trend(slope="none", growth=False) + Seasonal(shrink=False) + Irregular(), shocks=None)
    logs = model.replace(scale="additive", fixed=sizes).fit(series(np.log(values)))
    fixed = {name: size * reference for name, size in sizes.items()}
    fit = model.replace(scale="multiplicative", fixed=fixed).fit(series(values))
    for ours, theirs in ((fit.smoothed, logs.smoothed), (fit.filtered[4:], logs.filtered[4:])):
        factor = ours["adjusted"] / np.exp(theirs["adjusted"])
        np.testing.assert_allclose(factor, factor.iloc[0], rtol=1e-7)
        np.testing.assert_allclose(ours["adjusted_se"] / ours["adjusted"], theirs["adjusted_se"], rtol=1e-6)
    ours, theirs = fit.forecast(6), logs.forecast(6)
    np.testing.assert_allclose(
        ours["estimate"], np.exp(theirs["estimate"] + theirs["se"] ** 2 / 2), rtol=1e-7
    )
    np.testing.assert_allclose(ours[["lower", "upper"]], np.exp(theirs[["lower", "upper"]]), rtol=1e-7)


def test_benchmarks_and_sums_hold_exactly_with_panels_of_zero():
    fit = fit_at_start(LOGS, counts())
    for table in (fit.smoothed, fit.filtered):
        np.testing.assert_allclose(wide(table, "estimate")[3], wide(table, "direct")[3], rtol=1e-9)
        np.testing.assert_allclose(table["adjusted"] + table["seasonal"], table["estimate"], rtol=1e-9)
        for column in ("adjusted", "trend", "change", "trend_cycle"):
            np.testing.assert_allclose(wide(table, column)[:3].sum(axis=0), wide(table, column)[3], atol=1e-8)
    np.testing.assert_allclose(
        np.diff(wide(fit.smoothed, "adjusted")), wide(fit.smoothed, "change")[:, 1:], atol=1e-8
    )
    earlier = fit.apply(fit.survey.until("2015Q2")).filtered
    pd.testing.assert_frame_equal(fit.filtered.head(len(earlier)), earlier, rtol=1e-8, atol=1e-8)


def test_noisy_estimates_and_their_adjustment_are_unbiased():
    ratios = []
    for seed in range(6):
        adjusted, values = growing(seed, noise=0.15)
        survey = series(values, se=0.15 * adjusted * np.resize(FACTORS, 60))
        fit = LOGS.replace(uncertainty="none").fit(survey).smoothed
        ratios.append([fit["estimate"].sum() / values.sum(), fit["adjusted"].sum() / fit["estimate"].sum()])
    # Transforming back from logarithms would lose 1.1% and 6%.
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.008)


def test_the_data_choose_the_scale():
    adjusted, values = growing(1)
    constant = adjusted + np.resize(60 * (FACTORS - 1), 60) + np.random.default_rng(0).normal(0, 3, 60)
    chosen = [Model(uncertainty="none").fit(series(one)).summary()["scale"] for one in (values, constant)]
    assert chosen == ["multiplicative", "additive"]
    with pytest.raises(InputError, match="no logarithm"):
        LOGS.fit(series(values - 200))


def test_a_redesign_is_a_proportion():
    values = growing(2)[1]
    shifted = values * np.where(np.arange(60) >= 30, 1.1, 1.0)
    fit = LOGS.replace(components=USUAL + Discontinuity(period="2007Q3", level="old")).fit(series(shifted))
    np.testing.assert_allclose(fit.smoothed["estimate"], values, rtol=0.04)


def test_the_calendar_is_known_in_forecasts_and_leaves_the_level():
    periods = pd.period_range("2010-01", periods=132, freq="M")
    working = np.array([np.busday_count(p.start_time.date(), (p + 1).start_time.date()) for p in periods])
    values = 100 + 2 * (3.5 * working - 2.5 * periods.days_in_month.to_numpy())
    noisy = values + np.random.default_rng(0).normal(0, 0.3, 132)
    model = Model(USUAL + Calendar(effects=["working_days"]), scale="additive")
    fit = model.fit(series(noisy[:120], "2010-01"))
    np.testing.assert_allclose(fit.forecast(12)["estimate"], values[120:], atol=0.5)
    np.testing.assert_allclose(fit.smoothed["adjusted"], 100, atol=1.2)


def test_groups_need_no_benchmark():
    fit = fit_at_start(Model(groups={"AB": ("A", "B")}), small_survey(kind="total"))
    a, b, _, both, _ = wide(fit.smoothed, "estimate")
    np.testing.assert_allclose(a + b, both)
    assert not np.allclose(both, wide(fit.smoothed, "direct")[3])
