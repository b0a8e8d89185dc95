import numpy as np
import pandas as pd
import pytest

from lfs_ssm.composite import composite_estimates
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.survey import Rotation, Survey


def make(rotation, periods=20, regions=1, rho=0.7, seed=0, missing=0.0, equal=False, bias=0.0):
    rotation = Rotation.parse(rotation)
    generator, offsets = np.random.default_rng(seed), np.array(rotation.offsets)
    root = np.linalg.cholesky(rho ** np.abs(offsets[:, None] - offsets))
    errors = generator.standard_normal((regions, periods + offsets[-1], len(offsets))) @ root.T
    r, t, j = np.indices((regions, periods, len(offsets))).reshape(3, -1)
    se, size = (1.0, 1.0) if equal else generator.uniform(0.5, 2, (2, len(t)))
    table = pd.DataFrame(
        {"period": pd.period_range("2000-01", periods=periods, freq="M")[t], "region": r, "panel": j + 1}
    )
    values = 10 + np.sin(t) + bias * (j == 0) + se * errors[r, t + offsets[-1] - offsets[j], j]
    table = table.assign(estimate=values, se=se, labour_force=size)
    return table[(generator.random(len(t)) >= missing) | (t == 0) | (t == periods - 1)], rotation


def survey(table, rotation, **options):
    return Survey.from_table(table, rotation=rotation, **options)


def dense_covariance(table, rotation, rho):
    t = table["period"].array.asi8
    entry, se = t - np.array(rotation.offsets)[table["panel"] - 1], table["se"].to_numpy()
    return np.outer(se, se) * (entry[:, None] == entry) * rho ** np.abs(t[:, None] - t)


@pytest.mark.parametrize(
    ("oldest_first", "rho", "coefficients", "level", "change"),
    [
        ("111111", 0.9, [0.7942], 0.117564, 0.038512),
        ("1101101", 0.5, [0.2348, 0.0859], 0.185041, 0.271408),
        ("110011", 0.7, [0.4060, 0.0227, 0.0560], 0.205850, 0.217710),
        (
            "1111000000001111",
            0.9,
            [0.7429, 0.0019, 0.0023, 0.0029, 0.0037, 0.0049, 0.0066, 0.0088, 0.0119],
            0.080951,
            0.031383,
        ),
    ],
)
def test_kowalski_and_wesolowski(oldest_first, rho, coefficients, level, change):
    data = survey(*make(Rotation.from_mask(oldest_first[::-1]), periods=120, equal=True))
    result = composite_estimates(data, rho=rho)
    np.testing.assert_allclose(result.recursion["estimate"][1:], coefficients, atol=5e-5)
    np.testing.assert_allclose(
        result.table[["se", "best_change_se"]].iloc[-1] ** 2, [level, change], atol=5e-7
    )


@pytest.mark.parametrize("window", [None, 5])
@pytest.mark.parametrize("rotation", ["6", "2-2-2", "4-8-4", "1-2(5)", "1"])
def test_blue_equals_dense_least_squares_with_missing_panels(rotation, window):
    table, rotation = make(rotation, missing=0.25)
    table = table[table["period"] != "2000-09"]
    found = composite_estimates(survey(table, rotation), rho=0.8, window=window).table.set_index("period")
    covariance, weights = dense_covariance(table, rotation, 0.8), {}
    for period in table["period"].unique():
        used = ((table["period"] <= period) & (table["period"] > period - (window or 99))).to_numpy()
        x = pd.get_dummies(table["period"][used]).to_numpy(float)
        scaled = np.linalg.solve(covariance[np.ix_(used, used)], x)
        rows = np.zeros((x.shape[1], len(table)))
        rows[:, used] = np.linalg.solve(x.T @ scaled, scaled.T)
        weights[period] = rows[-1]
        expected = {("estimate", "se"): rows[-1]}
        if period - 1 in weights:
            expected["change", "change_se"] = rows[-1] - weights[period - 1]
            expected["best_change", "best_change_se"] = rows[-1] - rows[-2]
        else:
            assert found.loc[period, ["change", "best_change"]].isna().all()
        for columns, w in expected.items():
            values = found.loc[period, list(columns)].astype(float)
            np.testing.assert_allclose(
                values, [w @ table["estimate"], np.sqrt(w @ covariance @ w)], rtol=1e-9
            )
    assert np.isnan(found.loc["2000-09", "estimate"])


def test_ak_is_the_current_population_survey_formula():
    table, rotation = make("4-8-4", equal=True)
    parts = table["estimate"].to_numpy().reshape(-1, 8)
    continuing, expected = np.array([1, 2, 3, 5, 6, 7]), [parts[0].sum()]
    for before, now in zip(parts, parts[1:], strict=False):
        change = 4 / 3 * (now[continuing] - before[continuing - 1]).sum()
        expected.append(
            0.6 * now.sum()
            + 0.4 * (expected[-1] + change)
            + 0.3 * (now[[0, 4]].sum() - now[continuing].sum() / 3)
        )
    found = composite_estimates(survey(table, rotation, kind="total"), method="ak", k=0.4, a=0.3, rho=0.5)
    np.testing.assert_allclose(found.table["estimate"], expected)


@pytest.mark.parametrize(
    "options", [{}, {"window": 4}, {"method": "ak"}, {"method": "k", "k": 0.5, "window": 7}]
)
@pytest.mark.parametrize("rotation", ["2-2-2", "1-2(5)"])
def test_recursion_weights_and_autocorrelation_describe_the_series(rotation, options):
    data = survey(*make(rotation, periods=150, equal=True))
    result = composite_estimates(data, rho=0.8, **options)
    series, panels, last = (
        result.table["estimate"].to_numpy()[::-1],
        data.estimate[0, ::-1],
        result.table.iloc[-1],
    )
    steps, weights = result.recursion, result.panel_weights
    recursive = (
        steps["estimate"] @ series[: len(steps)]
        + (steps.filter(like="panel").to_numpy() * panels[: len(steps)]).sum()
    )
    assert recursive == pytest.approx(series[0], rel=1e-8)
    assert (weights * panels[: len(weights)]).sum() == pytest.approx(series[0], abs=5e-3)
    assert result.autocorrelation[0] == pytest.approx(
        1 - last["change_se"] ** 2 / (2 * last["se"] ** 2), abs=1e-7
    )


def test_optimal_coefficients_beat_their_neighbours_and_lose_to_the_blue():
    data = survey(*make("6", periods=80, equal=True))

    def se(**options):
        return composite_estimates(data, rho=0.8, **options).table["se"].iloc[-1]

    best = composite_estimates(data, method="ak", rho=0.8)
    assert se() <= se(method="ak") + 1e-9 < se(method="k") < se(method="direct")
    for dk, da in ((0.03, 0), (-0.03, 0), (0, 0.03), (0, -0.03)):
        assert se(method="ak", k=best.k + dk, a=best.a + da) > se(method="ak")
    assert composite_estimates(data, method="ak", rho=0.8, optimise="change").k > best.k


@pytest.mark.parametrize("rotation", ["6", "2-2-2", "1-2(5)"])
def test_pseudo_errors_recover_correlation_se_and_bias(rotation):
    table, rotation = make(rotation, periods=100, regions=12, equal=True, missing=0.1, bias=1.0)
    result = composite_estimates(survey(table.drop(columns="se"), rotation), method="direct")
    step = rotation.replacement_lag
    assert result.correlation[step] == pytest.approx(0.7**step, abs=0.05)
    assert (result.table["se"] ** 2).mean() == pytest.approx(1 / (0.9 * rotation.panels), rel=0.1)
    assert result.panel_bias.query("panel == 1")["bias"].mean() == pytest.approx(
        1 - 1 / rotation.panels, abs=0.08
    )


@pytest.mark.parametrize("method", ["blue", "k"])
def test_rotation_bias_is_what_the_panels_biases_do_to_the_estimate(method):
    table, rotation = make("6", missing=0.1)
    result = composite_estimates(survey(table, rotation), method=method, rho=0.8)
    cleaned = table.assign(
        estimate=table["estimate"] - result.panel_bias["bias"].to_numpy()[table["panel"] - 1]
    )
    unbiased = composite_estimates(survey(cleaned, rotation), method=method, rho=0.8)
    np.testing.assert_allclose(
        result.table["estimate"] - unbiased.table["estimate"], result.table["rotation_bias"], atol=1e-10
    )


def test_the_aggregate_of_direct_estimates_equals_a_dense_calculation():
    table, rotation = make("3", periods=4, regions=2)
    last = composite_estimates(survey(table, rotation), method="direct", rho=0.6).aggregate.iloc[-1]
    shares = table["labour_force"] / table.groupby("period")["labour_force"].transform("sum")
    w = (shares * (1.0 * (table["period"] == "2000-04") - (table["period"] == "2000-03"))).to_numpy()
    covariance = dense_covariance(table, rotation, 0.6) * np.equal.outer(*[table["region"].to_numpy()] * 2)
    assert [last["change"], last["change_se"] ** 2] == pytest.approx(
        [w @ table["estimate"], w @ covariance @ w]
    )


@pytest.mark.parametrize("smooth", [False, True])
def test_units_do_not_matter_and_a_zero_se_is_replaced(smooth):
    table, rotation = make("6")
    table.loc[7, "se"] = 0.0
    with collect_notices(quiet=True) as notices:
        small = composite_estimates(survey(table, rotation), smooth_se=smooth).table
    large = composite_estimates(
        survey(table.assign(estimate=table["estimate"] * 1e9, se=table["se"] * 1e9), rotation),
        smooth_se=smooth,
    )
    np.testing.assert_allclose(large.table[["estimate", "se"]], small[["estimate", "se"]] * 1e9)
    assert any("blank or 0" in notice and notice.endswith(": 1.") for notice in notices)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1.0}, "between -1 and 1"),
        ({"rho": float("nan")}, "between -1 and 1"),
        ({"rho": [0.9, -0.9]}, "all at once"),
        ({"rho": [0.5, 0.4, 0.3]}, "lags 1 to 2"),
        ({"k": 0.5}, "no use for k"),
        ({"method": "ak", "k": 1.0}, "K is 1.0"),
        ({"window": 0}, "window is 0"),
        ({"method": "best"}, "no composite method"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        composite_estimates(survey(*make("3")), **options)


@pytest.mark.parametrize(
    ("fault", "warning"), [("shares", "Do not trust"), ("se", "pulls the BLUE down"), (None, None)]
)
def test_errors_that_break_the_assumptions_are_noticed(fault, warning):
    table, rotation = make("6", periods=60, equal=True)
    table["estimate"] -= np.sin(table["period"].array.asi8 - table["period"].array.asi8[0])
    if fault == "shares":
        table["estimate"] -= 0.8 * table.groupby("period")["estimate"].transform("mean")
    elif fault == "se":
        table["se"] = table["estimate"] / 10
    with collect_notices(quiet=True) as notices:
        composite_estimates(survey(table, rotation), rho=0.7)
    assert [warning in notice for notice in notices] == ([True] if fault else [])


def test_the_aggregate_has_no_figure_that_its_regions_lack():
    found = composite_estimates(survey(*make(3, regions=2)), rho=0.5, window=1)
    assert found.table["best_change"].isna().all()
    assert found.aggregate[["best_change", "best_change_se"]].isna().all(axis=None)


def test_moving_averages_and_unlinked_tabulations_are_refused():
    with pytest.raises(InputError, match="averages 3 periods"):
        composite_estimates(survey(*make(3), window=3))
    unlinked = pd.DataFrame({"lag": 0, "panel": [1, 2], "earlier_panel": [1, 2], "correlation": 1.0})
    with pytest.raises(InputError, match="links no interviews"):
        composite_estimates(survey(*make(3)), rho=unlinked)
