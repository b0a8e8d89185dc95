"""Methods that take unit records: nested-error, Poisson, logistic and design-based."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from lfs_ssm import small_area as sa
from lfs_ssm.messages import InputError, collect_notices

KNOWN = ["region", "x", "group"]


def summary(census):
    counts = pd.crosstab(census["region"], census["group"]).add_prefix("group_")
    return (
        census.groupby("region", sort=False).agg(N=("x", "size"), x=("x", "mean")).join(counts).reset_index()
    )


def z_scores(result, census, column, how="mean"):
    table = result.table.set_index("region")
    return (table["estimate"] - census.groupby("region")[column].agg(how)) / table["se"]


@pytest.mark.parametrize("method", ["unit", "eblup-b", "synthetic", "calibration"])
def test_a_census_its_chunks_and_its_summary_give_the_same_answer(make_people, method):
    sample, census = make_people(12)
    chunks = (census[KNOWN][start : start + 700] for start in range(0, len(census), 700))
    tables = [
        sa.estimate_areas(sample, "y ~ x + C(group)", method=method, population=population).table[
            ["estimate", "se"]
        ]
        for population in (census[KNOWN], chunks, summary(census))
    ]
    assert_allclose(tables[1], tables[0])
    assert_allclose(tables[2], tables[0])


@pytest.mark.parametrize(
    "method",
    [
        "unit",
        "unit-ml",
        "unit-amrl",
        "eblup-b",
        "direct",
        "synthetic",
        "sample-size-dependent",
        "local-calibration",
    ],
)
def test_errors_are_as_large_as_stated(make_people, method):
    sample, census = make_people(300, size=100, fraction=0.2)
    formula = "y ~ 1" if method == "direct" else "y ~ x + group"
    z = z_scores(sa.estimate_areas(sample, formula, method=method, population=census[KNOWN]), census, "y")
    assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.17)
    assert z.isna().sum() == (method in ("direct", "local-calibration"))


def test_eblup_b_is_fay_herriot_on_unweighted_means(make_people):
    sample, census = make_people()
    means = sample.groupby("region")["y"].agg(estimate="mean", n="size", variance="var")
    pooled = np.average(means["variance"], weights=means["n"] - 1)
    expected = sa.fay_herriot(
        summary(census).join(means.assign(se=np.sqrt(pooled / means["n"])), on="region"), "estimate ~ x"
    )
    result = sa.nested_error(sample[["region", "y"]], "y ~ x", population=summary(census), method="eblup-b")
    assert_allclose(result.table[["estimate", "se"]], expected.table[["estimate", "se"]])


def test_observed_best_prediction_minimises_the_papers_criterion(make_people):
    sample, census = make_people()
    sample = sample.assign(y=sample["y"] - 10.4)
    result = sa.nested_error(sample, "y ~ x - 1", population=census[KNOWN], method="obp", replicates=5)
    a = sample.groupby("region").agg(y=("y", "mean"), seen=("x", "mean"), n=("y", "size"), s2=("y", "var"))
    a = a.join(summary(census).set_index("region"))
    square = sample["y"].pow(2).groupby(sample["region"]).mean() - (a.N - 1) / a.N * a.s2
    y, seen, n, x, size, square = (column.to_numpy() for column in (a.y, a.seen, a.n, a.x, a.N, square))

    def criterion(point):
        beta, own = point[0], 1 - (1 - n / size) / (1 + n * point[1])
        predicted = x * beta + own * (y - seen * beta)
        return np.sum(predicted**2 - 2 * (1 - own) * y * x * beta + (1 - 2 * own) * square)

    best = minimize(criterion, [1, 0.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}).x
    assert_allclose(
        [result.coefficients["estimate"][0], result.parameters["variance_ratio"]], best, rtol=1e-3
    )


def test_observed_best_prediction_follows_a_shift_of_the_response(make_people):
    sample, census = make_people(15)
    one, two = (
        sa.nested_error(
            sample.assign(y=sample["y"] + shift), "y ~ x", population=census, method="obp", replicates=10
        ).table
        for shift in (0, 1000)
    )
    assert_allclose(two["estimate"] - 1000, one["estimate"], rtol=1e-6)
    assert_allclose(two["se"], one["se"], rtol=1e-4)
    unsampled = sa.nested_error(sample, "y ~ x", population=census).table.loc[0, ["estimate", "se"]]
    assert list(one.loc[0, ["estimate", "se"]]) == list(unsampled)


def test_a_mean_cannot_stand_in_for_a_curved_term(make_people):
    sample, census = make_people(8)
    for method, formula in (("unit", "y ~ I(x**2)"), ("logistic", "yes ~ x")):
        with pytest.raises(InputError, match="'x' varies within areas.*census"):
            sa.estimate_areas(sample, formula, method=method, population=summary(census))


def test_fixed_models_match_statsmodels_and_sum_exactly_over_the_census(make_people):
    sample, census = make_people(10)
    x = sm.add_constant(sample["x"])
    theirs = sm.GLM(sample["events"], x, sm.families.Poisson()).fit(scale="X2")
    ours = sa.poisson(sample, "events ~ x", fit="fixed", replicates=4)
    assert_allclose(ours.coefficients[["estimate", "se"]].T, [theirs.params, theirs.bse], rtol=1e-5)

    beta = sm.GLM(sample["yes"], x, sm.families.Binomial()).fit().params
    chunks = (census[KNOWN].sample(frac=1, random_state=0)[k : k + 999] for k in range(0, len(census), 999))
    table = sa.logistic(sample, "yes ~ x", population=chunks, fit="fixed", replicates=4).table.set_index(
        "region"
    )
    predicted = expit(beta["const"] + beta["x"] * census["x"]).mask(
        census.index.isin(sample.index), census["yes"]
    )
    assert_allclose(table["estimate"].sort_index(), predicted.groupby(census["region"]).mean(), rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "column", "options"),
    [
        ("logistic", "yes", {}),
        ("logistic", "yes", {"fit": "fixed"}),
        ("logistic", "yes", {"weight": "weight"}),
        ("poisson", "events", {}),
    ],
)
def test_bootstrap_errors_are_as_large_as_stated(make_people, method, column, options):
    sample, census = make_people(100, size=200, fraction=0.15)
    result = sa.estimate_areas(
        sample, f"{column} ~ x + group", method=method, population=census[KNOWN], replicates=30, **options
    )
    z = z_scores(result, census, column, "sum" if method == "poisson" else "mean")
    assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.22)


def test_the_size_of_the_weights_does_not_move_the_area_variance(make_people):
    sample = make_people()[0]
    fits = [
        sa.logistic(sample.assign(weight=680.0), "yes ~ x", weight=weight, replicates=2)
        for weight in (None, "weight")
    ]
    assert fits[0].parameters["area_variance"] > 0.05
    assert fits[1].parameters == pytest.approx(fits[0].parameters, rel=1e-6)


@pytest.mark.parametrize("with_se", [False, True])
def test_weighted_counts_keep_their_total_and_their_area_variance(with_se):
    rng = np.random.default_rng(0)
    size, x = rng.lognormal(11, 1.2, 300), rng.normal(size=300)
    truth = size * np.exp(-3 + 0.3 * x + rng.normal(0, 0.2, 300))
    data = pd.DataFrame({"region": range(300), "count": 700.0 * rng.poisson(truth / 700), "N": size, "x": x})
    data.loc[:9, "count"] = np.nan
    data = data.assign(se=np.sqrt(700 * data["count"])) if with_se else data
    result = sa.poisson(data, "count ~ x", exposure="N", replicates=20)
    assert result.table["estimate"].sum() == pytest.approx(truth.sum(), rel=0.05)
    assert result.parameters["dispersion"] == pytest.approx(700, rel=0.3)
    assert result.parameters["area_variance"] == pytest.approx(0.04, abs=0.025)
    assert (result.table["se"] > 0).all()
    with collect_notices(quiet=True) as notices:
        sa.poisson(data, "count ~ x", exposure="N", dispersion=1, replicates=2)
    assert any("weighted" in notice for notice in notices)


@pytest.mark.parametrize(("method", "column"), [("logistic", "yes"), ("poisson", "events")])
def test_separation_names_the_level(make_people, method, column):
    sample = make_people(10)[0]
    sample.loc[sample["group"] == 2, column] = 0
    with pytest.raises(InputError, match=r"Separation.* of group\[T.2\], so"):
        sa.estimate_areas(sample, f"{column} ~ x + C(group)", method=method)


def test_calibration_meets_the_margins_and_equals_the_regression_synthetic_estimate(make_people):
    sample, census = make_people(10)
    population = summary(census)
    result = sa.design_based(sample, "y ~ x + C(group)", population=population, method="calibration")
    x = np.c_[sample["x"], pd.get_dummies(sample["group"])].astype(float)
    margins = np.c_[population["x"] * population["N"], population.filter(like="group_")]
    assert_allclose(result.weights.T @ x, margins, rtol=1e-8)
    beta = sm.WLS(sample["y"], x, sample["weight"]).fit().params
    assert_allclose(result.table["estimate"], margins @ beta / population["N"], rtol=1e-10)


def test_calibration_survives_all_zero_regressors_and_reports_every_failure(make_people):
    sample, census = make_people(10)
    sample = sample[~((sample["region"] == "a3") & (sample["group"] == 1))].assign(rare=0.0)
    population = summary(census).assign(rare=0.01)
    population.loc[population["region"] == "a5", "x"] = 50.0
    for method, failed in (("calibration", ["a5"]), ("local-calibration", ["a0", "a5"])):
        with collect_notices(quiet=True) as notices:
            result = sa.design_based(
                sample, "y ~ x + C(group) + rare", population=population, method=method, distance="raking"
            )
        table = result.table.set_index("region")
        assert list(table.index[table["estimate"].isna()]) == failed
        assert table.loc[failed, "note"].str.startswith("Failed").all()
        assert any(notice.endswith(", ".join(failed) + ".") and "fails" in notice for notice in notices)
        assert "rare" in table.loc["a3", "note"]
    assert "group[T.1]" in table.loc["a3", "note"]


def test_copies_within_a_cluster_add_no_precision(make_people):
    sample, census = make_people(8)
    copies = pd.concat([sample] * 3).reset_index(names="home")
    single = sa.design_based(sample, "y ~ 1", population=census).table
    clustered = sa.design_based(copies, "y ~ 1", population=census, cluster="home").table
    assert_allclose(clustered[["se", "lower"]], single[["se", "lower"]])


def test_one_record_does_not_give_a_zero_standard_error(make_people):
    sample, census = make_people(8)
    table = sa.design_based(
        pd.concat([census[:1].assign(weight=10.0), sample]), "y ~ 1", population=census
    ).table
    assert table["se"][0] == pytest.approx(sample.groupby("region")["y"].std().mean(), rel=0.15)


@pytest.mark.parametrize("method", ["logistic", "poisson"])
def test_unused_weights_get_a_notice(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"region": np.arange(300) % 10, "y": rng.binomial(1, 0.3, 300)})
    with collect_notices() as notices:
        sa.estimate_areas(data.assign(weight=rng.uniform(1, 9, 300)), "y ~ 1", method=method, replicates=2)
    assert "'weight' is not used" in notices[0]


@pytest.mark.parametrize("method", ["unit", "synthetic", "poisson", "poisson without a population"])
def test_a_row_for_the_total_is_not_taken_as_an_area(method):
    data = pd.DataFrame({"region": list("abcd") * 10, "y": np.arange(40) % 7})
    options = {"population": pd.DataFrame({"region": [*"abcd", "Total"], "N": [100] * 4 + [400]})}
    if method.endswith("population"):
        data, options = data.replace({"region": {"d": "Total"}}), {}
    with pytest.raises(InputError, match="a total is not an area"):
        sa.estimate_areas(data, "y ~ 1", method=method.split()[0], **options)


def test_observed_best_prediction_ignores_a_covariates_unit_and_origin(make_people):
    sample, census = make_people(15)
    one, two = (
        sa.nested_error(change(sample), "y ~ x", population=change(census), method="obp", replicates=5).table
        for change in (lambda frame: frame, lambda frame: frame.assign(x=1e11 + 1e8 * frame["x"]))
    )
    assert_allclose(two[["estimate", "se"]], one[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize(("method", "response"), [("obp", "y"), ("logistic", "yes"), ("poisson", "events")])
def test_bootstrap_errors_do_not_depend_on_the_order_of_the_rows(make_people, method, response):
    sample, census = make_people(12)
    one, two = (
        sa.estimate_areas(
            sample[::step], f"{response} ~ x", population=census[::step], method=method, replicates=5
        )
        for step in (1, -1)
    )
    assert_allclose(two.table["se"][::-1], one.table["se"], rtol=1e-4)


def test_a_population_is_taken_as_pandas_gives_it(make_people):
    sample, census = make_people(m=8)
    by_area = census.groupby("region")
    for formula, population in [
        ("y ~ 1", by_area.size()),
        ("y ~ C(group)", census.groupby(["region", "group"]).size()),
        ("y ~ x", by_area.agg(x=("x", "mean"), N=("x", "size"))),
    ]:
        found, expected = (sa.nested_error(sample, formula, population=p).table for p in (population, census))
        assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]])
    with collect_notices() as notices:
        sums = census.assign(x=census["x"] + 2).groupby("region").agg(x=("x", "sum"), N=("x", "size"))
        sa.nested_error(sample.assign(x=sample["x"] + 2), "y ~ x", population=sums)
    assert "means, not totals" in notices[0]


@pytest.mark.parametrize("method", ["direct", "unit", "obp"])
def test_a_fully_enumerated_area_is_exact(make_people, method):
    sample, census = make_people(m=8)
    whole = census[census["region"] == "a0"].assign(weight=1.0)
    options = {"replicates": 3} if method == "obp" else {}
    table = sa.estimate_areas(
        pd.concat([sample, whole]), "y ~ 1", method=method, population=census, **options
    ).table
    assert_allclose(table.loc[0, ["estimate", "se"]].tolist(), [whole["y"].mean(), 0], atol=1e-9)


@pytest.mark.parametrize("options", [{"known_sizes": True}, {"method": "sample-size-dependent"}])
def test_relative_weights_are_not_set_against_sizes(make_people, options):
    sample, census = make_people(m=8)
    with pytest.raises(InputError, match="same unit"):
        sa.design_based(sample.assign(weight=sample["weight"] / 10), "y ~ 1", population=census, **options)
