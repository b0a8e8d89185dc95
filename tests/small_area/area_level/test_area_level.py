import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from lfs_ssm import small_area as sa
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.small_area.area_level.scales import Scale
from lfs_ssm.small_area.shared.eblup import COMBINED, LIKELIHOODS
from lfs_ssm.small_area.shared.one_way import OneWay

F = "estimate ~ x"


def ring(data):
    return pd.DataFrame({"from": data["region"], "to": np.roll(data["region"], 1)})


def variants(data):
    yield from ({"method": method} for method in (*LIKELIHOODS, *COMBINED))
    yield from ({"smooth": "hby"}, {"neighbours": ring(data)})
    yield {"method": "measurement-error", "covariate_se": {"x": "x_se"}}


def test_every_variant_ignores_units_and_row_order_and_covers_unsampled_areas(make_areas):
    data = make_areas(25, unsampled=3).assign(x_se=0.2)
    moved = data.assign(
        estimate=1e6 * data["estimate"], se=1e6 * data["se"], x=1e-4 * data["x"], x_se=0.2e-4
    )[::-1]
    for options in variants(data):
        one, two = (sa.fay_herriot(frame, F, **options).table[["estimate", "se"]] for frame in (data, moved))
        assert_allclose(two[::-1] / 1e6, one, rtol=1e-5, err_msg=str(options))
        assert (one["se"] > 0).all()


@pytest.mark.parametrize("spatial", [False, True])
def test_an_unsampled_area_is_the_limit_of_a_useless_sample(make_areas, spatial):
    data = make_areas(30, unsampled=2)
    options = {"neighbours": ring(data)} if spatial else {}
    blank, vague = (
        sa.fay_herriot(frame, F, **options).table for frame in (data, data.fillna({"estimate": 0, "se": 1e6}))
    )
    assert_allclose(blank[["estimate", "se"]], vague[["estimate", "se"]], rtol=1e-5)


def test_covariates_may_come_from_a_table_of_all_areas(make_areas):
    data = make_areas(unsampled=4)
    joined = sa.fay_herriot(
        data.dropna()[["region", "estimate", "se"]][::-1], F, population=data[["region", "x"]]
    )
    pd.testing.assert_frame_equal(joined.table, sa.fay_herriot(data, F).table)


def test_the_highest_of_two_likelihood_peaks_is_found():
    y, variance = np.r_[0.0, 0.01, -0.01, 0, 30, -30, 25], np.r_[np.full(4, 1e-2), np.full(3, 10.0)]
    model = OneWay.of_areas(y, np.ones((7, 1)), variance)
    heights = [model.at(ratio).loglik for ratio in np.r_[0, np.geomspace(1e-4, 1e4, 300)]]
    assert heights[0] > heights[1]
    assert model.fit("ml").loglik >= max(heights) > heights[0]


@pytest.mark.parametrize(
    ("squares", "positive", "rejected"), [(10, False, False), (16, True, False), (30, True, True)]
)
def test_preliminary_test_and_combined_estimators_in_closed_form(squares, positive, rejected):
    y = np.linspace(-1, 1, 15) * np.sqrt(squares / np.sum(np.linspace(-1, 1, 15) ** 2))
    data = pd.DataFrame({"region": range(15), "estimate": y, "se": 1.0})
    assert rejected == (squares > chi2.ppf(0.8, 14))
    reml = max(squares / 14 - 1, 0)
    adjusted = np.roots([13, 11 - squares, -2]).max()
    usual = (reml + 1 / 15 + 4 / 15) / (1 + reml) if positive else 1 / 15
    variances = {
        "pretest": reml * rejected,
        "pretest-aml": reml if rejected else adjusted,
        "reml-aml": reml if positive else adjusted,
    }
    for method, variance in variances.items():
        table = sa.fay_herriot(data, "estimate ~ 1", method=method).table
        assert_allclose(table["estimate"], y * variance / (1 + variance), atol=1e-10)
        assert_allclose(table["se"] ** 2, usual if rejected else 1 / 15)
        assert_allclose(table["upper"] - table["estimate"], 1.959964 * np.sqrt(usual), rtol=1e-6)


@pytest.mark.parametrize("name", ["log", "arcsine"])
def test_back_transformed_moments_match_a_simulation(name):
    scale = Scale(name, 100.0)
    draws = scale.back(np.random.default_rng(0).normal(0.6, 0.15, 400_000))
    assert_allclose(scale.moments(np.array(0.6), np.array(0.15**2)), [draws.mean(), draws.var()], rtol=5e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"scale": "log"}, {"scale": "arcsine", "percent": True}]
    + [{"smooth": smooth, "scale": "arcsine", "percent": True} for smooth in ("rb", "average")],
)
def test_errors_are_as_large_as_stated(make_areas, options):
    data = make_areas(3000, unsampled=600)
    table = sa.fay_herriot(data, F, **options).table
    for part in (slice(0, 600), slice(600, None)):
        assert ((table["estimate"] - data["truth"]) / table["se"])[part].std() == pytest.approx(1, abs=0.12)
        assert 0.92 < data["truth"].between(table["lower"], table["upper"])[part].mean() < 0.98


def test_smoothing_rescues_an_area_variance_that_raw_variances_drive_to_zero():
    rng = np.random.default_rng(1)
    n, truth = rng.integers(10, 150, 300), rng.normal(0.05, 0.012, 300)
    p = rng.binomial(n, truth) / n
    data = pd.DataFrame({"region": range(300), "estimate": p, "se": np.sqrt(p * (1 - p) / n), "n": n})
    with pytest.raises(InputError, match="zero or missing.*smooth"):
        sa.fay_herriot(data, "estimate ~ 1")
    raw = sa.fay_herriot(data.assign(se=data["se"].clip(1e-3)), "estimate ~ 1").table["estimate"]
    smoothed = sa.fay_herriot(data, "estimate ~ 1", smooth="design-effect")
    assert np.mean((smoothed.table["estimate"] - truth) ** 2) < 0.4 * np.mean((raw - truth) ** 2)
    assert smoothed.parameters["area_variance"] > 0


def test_a_zero_area_variance_is_reported_with_its_remedy(make_areas):
    data = make_areas().eval("estimate = 20 + x + 0.1 * (estimate - truth)")
    with collect_notices(quiet=True) as notices:
        assert sa.fay_herriot(data, F).parameters["area_variance"] == 0
    assert "estimated at zero" in notices[0]
    assert "amrl" in notices[0]


def test_california_counties_have_a_quarter_of_the_direct_error(shared):
    data = pd.read_csv(shared / "data/california_schools/counties.csv")
    table = sa.fay_herriot(data, "estimate ~ api99").table
    errors = table[["estimate", "direct"]].sub(data["truth"], axis=0).dropna().pow(2).mean() ** 0.5
    assert errors["estimate"] < 0.25 * errors["direct"]
    assert data["truth"].between(table["lower"], table["upper"]).mean() >= 0.9


def over_time(m=40, t=6, seed=0):
    rng, lag = np.random.default_rng(seed), np.abs(np.subtract.outer(range(t), range(t)))
    passing, error = (rng.multivariate_normal(np.zeros(t), rho**lag, m) for rho in (0.4, 0.6))
    x = rng.normal(size=(m, t))
    truth = 5 + x + rng.normal(size=(m, 1)) + passing
    keys = {
        "region": np.repeat(range(m), t),
        "period": np.tile(pd.period_range("2023Q3", periods=t, freq="Q"), m),
    }
    values = {"estimate": (truth + error).ravel(), "se": 1.0, "x": x.ravel(), "truth": truth.ravel()}
    return pd.DataFrame(keys | values)


def test_rao_yu_with_gaps_equals_a_dense_calculation():
    data = over_time().sample(frac=0.85, random_state=0).query("period != '2024Q1'").reset_index(drop=True)
    data.loc[(data["region"] == 3) | (data.index < 5), ["estimate", "se"]] = np.nan
    result = sa.rao_yu(data, F, error_correlation=[0.5, 0.2])
    area, variance, rho = result.parameters.values()
    time, seen = data["period"].array.asi8, data["estimate"].notna().to_numpy()
    lag, same = np.abs(np.subtract.outer(time, time)), np.equal.outer(*[data["region"].to_numpy()] * 2)
    g = same * (area + variance * rho**lag / (1 - rho**2))
    precision = np.linalg.inv((g + same * np.r_[1, 0.5, 0.2, 0, 0, 0][lag])[np.ix_(seen, seen)])
    x, y = np.c_[np.ones(len(data)), data["x"]], data["estimate"][seen].to_numpy()
    beta = np.linalg.solve(x[seen].T @ precision @ x[seen], x[seen].T @ precision @ y)
    assert_allclose(
        result.table["estimate"], x @ beta + g[:, seen] @ precision @ (y - x[seen] @ beta), rtol=1e-8
    )
    known = np.diag(g - g[:, seen] @ precision @ g[seen])
    assert (result.table["se"] ** 2 / known).between(1, 1.3).all()


def test_rao_yu_benchmarks_each_period():
    data = over_time(15).assign(labour_force=1.0)
    totals = (
        data.groupby("period", as_index=False).agg(estimate=("truth", "mean")).assign(region="Total", se=0.1)
    )
    table = sa.benchmark(sa.rao_yu(data, F, error_correlation=0.6), totals[::-1]).table
    assert_allclose(table.groupby("period")["estimate"].mean(), totals["estimate"])


def several_sources(m, seed=0):
    rng = np.random.default_rng(seed)
    truth, (a, b, u, v) = rng.normal(10, 3, m), rng.normal(size=(4, m))
    survey, census = 1 + 0.8 * truth + 0.6 * u + 0.4 * (a + b), 2 * truth + 2.5 * v
    columns = {"estimate": truth + 1.5 * a, "se": 1.5, "survey": survey, "census": census, "census_se": 0.0}
    return pd.DataFrame(
        {"region": range(m), **columns, "survey_se": 0.32**0.5, "survey_covariance": 0.6, "truth": truth}
    )


def test_sources_recover_their_links_and_state_their_errors():
    data = several_sources(500)
    data.loc[:19, ["estimate", "se"]], data.loc[10:29, "survey"] = np.nan, np.nan
    result = sa.combine_sources(data, "estimate ~ survey + census")
    coefficients, errors = result.coefficients, result.table["estimate"] - data["truth"]
    assert (np.abs(coefficients["estimate"] - [1, 0.8, 0, 2]) < 3 * coefficients["se"]).all()
    assert (errors / result.table["se"]).std() == pytest.approx(1, abs=0.15)
    assert errors.std() < 0.6 * 1.5


def test_two_sources_give_the_papers_composite():
    data = several_sources(30)
    result = sa.combine_sources(data, "estimate ~ survey")
    (intercept, slope), model = result.coefficients["estimate"], result.parameters["survey_model_variance"]
    alpha = (model + 0.32 - slope * 0.6) / (model + 0.32 + slope**2 * 2.25 - 2 * slope * 0.6)
    assert_allclose(
        result.table["estimate"],
        alpha * data["estimate"] + (1 - alpha) * (data["survey"] - intercept) / slope,
    )


def test_rao_yu_converges_when_there_are_no_effects_to_find():
    for seed in range(20):
        data = over_time(30, 5, seed).eval("estimate = x + estimate - truth")
        table = sa.rao_yu(data, F, error_correlation=0.6).table
        assert np.mean((table["estimate"] - data["x"]) ** 2) < 0.25


def test_the_grouped_jackknife_ignores_row_order(make_areas, monkeypatch):
    monkeypatch.setattr("lfs_ssm.small_area.area_level.jackknife.MOST_GROUPS", 10)
    areas, options = (
        make_areas().assign(x_se=0.2),
        {"method": "measurement-error", "covariate_se": {"x": "x_se"}},
    )
    forward, backward = (
        sa.fay_herriot(rows, "estimate ~ x", **options).table for rows in (areas, areas[::-1])
    )
    assert_allclose(forward["se"], backward["se"][::-1])


def test_a_percentage_stays_in_its_range_on_the_linear_scale(make_areas):
    areas = make_areas(unsampled=1)
    areas.loc[0, "x"] = -15
    with collect_notices() as notices:
        table = sa.fay_herriot(areas, "estimate ~ x", percent=True).table
    assert table.loc[0, ["estimate", "flag"]].tolist() == [0, "suppress"] and "a0" in notices[0]


def test_a_direct_estimate_with_no_se_is_not_counted_as_publishable(make_areas):
    areas = make_areas()
    areas.loc[0, "se"] = 0
    assert sa.fay_herriot(areas, "estimate ~ x", smooth="hby").quality()["direct"].tolist() == [59, 0, 1]


def test_a_sample_with_no_case_is_smoothed_alike_with_a_blank_se_or_one_of_zero(make_areas):
    areas = make_areas()
    areas.loc[:5, "estimate"] = 0
    blank, zero = (
        sa.fay_herriot(
            areas.assign(se=areas["se"].mask(areas.index < 6, se)), "estimate ~ x", smooth="hby"
        ).table
        for se in (np.nan, 0)
    )
    assert_allclose(blank["smoothed_se"], zero["smoothed_se"])
    assert (zero["smoothed_se"] ** 2).sum() == pytest.approx((areas["se"][6:] ** 2).sum())
