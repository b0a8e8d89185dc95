"""Formulas, bad input, and choosing among models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lfs_ssm import small_area as sa
from lfs_ssm.messages import InputError


@pytest.mark.parametrize(
    "right",
    [
        "open('{path}', 'w')",
        "I(open('{path}', 'w'))",
        "I(x.to_csv('{path}'))",
        "{{x.to_csv('{path}')}}",
        "`open`('{path}', 'w')",
        "I(x.__class__)",
        "I((x).sum())",
        "I(lambda: 1)",
        "I([x for x in n])",
        "C(x, print(1))",
        "I(9**9**9**9)",
        "(x + n)**99",
        "x | n",
        "x +",
        "(x",
        "log()",
        "x n",
        "x ~ n",
        "2",
        "0",
        "estimate",
    ],
)
def test_a_formula_is_never_run_as_code(make_areas, tmp_path, right):
    with pytest.raises(InputError):
        sa.fay_herriot(make_areas(10), "estimate ~ " + right.format(path=tmp_path / "written"))
    assert not list(tmp_path.iterdir())


def test_any_column_name_is_only_a_name(make_areas):
    data = make_areas()
    odd = data.rename(columns={"estimate": "taux de chômage", "x": "print('x')", "n": "log"})
    result = sa.fay_herriot(odd, "`taux de chômage` ~ `print('x')` + log(log) + I(log^2 / 100)")
    plain = sa.fay_herriot(data.assign(a=np.log(data["n"]), b=data["n"] ** 2), "estimate ~ x + a + b")
    assert_allclose(result.table["estimate"], plain.table["estimate"])
    assert list(result.coefficients["term"][:3]) == ["Intercept", "print('x')", "log(log)"]


def with_cell(column, value):
    return lambda data: data.assign(**{column: data[column].astype(object).mask(data.index == 4, value)})


@pytest.mark.parametrize(
    ("change", "right", "options", "words"),
    [
        (
            lambda d: d.assign(z=2 * d["x"] + 1),
            "x + n + z",
            {},
            "collinear.*z follows from Intercept, x. Leave",
        ),
        (lambda d: d.assign(z=0.0), "z", {}, "z is zero in all the sampled areas"),
        (with_cell("se", 0), "x", {}, r"row 4 \(area 'a4'\).*zero or missing.*smooth"),
        (with_cell("se", None), "x", {}, "'a4'.*zero or missing"),
        (with_cell("se", -1), "x", {}, "'a4'.*'se' must be not negative"),
        (with_cell("x", None), "x", {}, "'a4'.*'x' is blank"),
        (with_cell("x", "1,5"), "x", {}, "'1,5' in column 'x' is not a number"),
        (with_cell("x", np.inf), "x", {}, "infinite"),
        (with_cell("region", "a1"), "x", {}, "'a1'.*twice"),
        (with_cell("region", "Total"), "x", {}, "a total is not an area"),
        (with_cell("estimate", -1), "x", {"scale": "log"}, "no logarithm"),
        (with_cell("n", 0), "x", {"smooth": "rb"}, "no sample size"),
        (lambda d: d[:2], "x", {}, "at least 3 sampled areas"),
        (lambda d: d[:3], "x", {"method": "amrl"}, "three more"),
        (lambda d: d[:0], "x", {}, "no rows"),
        (lambda d: d.assign(estimate=np.nan), "x", {}, "there are 0"),
        (lambda d: d, "log(x)", {}, r"log\(x\) is not finite"),
        (lambda d: d, "labor_force", {}, "Did you mean 'labour_force'"),
        (lambda d: d, "x", {"scale": "arcsine"}, "set percent"),
        (lambda d: d, "x", {"method": "REML2"}, "Use one of reml"),
        (lambda d: d, "x", {"delta": 1}, "no option delta"),
        (lambda d: d, "x", {"test_level": 0.1}, "no effect"),
        (lambda d: d, "x", {"method": "ml", "mse": "zero"}, "belongs to reml"),
        (lambda d: d, "x", {"method": "unit"}, "needs `population`"),
        (
            lambda d: d.assign(e=9.0),
            "x",
            {"method": "measurement-error", "covariate_se": {"x": "e"}},
            "errors of x",
        ),
        (lambda d: d, "x", {"neighbours": pd.DataFrame({"from": ["a1"], "to": ["b"]})}, "not in the data"),
        (lambda d: d, "1", {"population": pd.DataFrame({"region": ["a0"]})}, "'a1'.*missing from population"),
        (lambda d: d.assign(period=2020), "x", {"method": "rao-yu"}, "three periods"),
    ],
)
def test_bad_input_names_the_place_and_the_remedy(make_areas, change, right, options, words):
    with pytest.raises(InputError, match=words):
        sa.estimate_areas(change(make_areas(12)), f"estimate ~ {right}", **options)


def test_bad_populations(make_people):
    sample, census = make_people(6)
    cases = [
        (census[census["region"] != "a2"], "'a2'.*missing from population"),
        (census.assign(group=census["group"] + 1), "'group' is '3', which never occurs"),
        (census.groupby("region").head(2), "smaller than its sample"),
        (iter([]), "no rows"),
        (census.groupby("region").size().reset_index(name="N"), "such as 'group_0'"),
    ]
    for population, words in cases:
        with pytest.raises(InputError, match=words):
            sa.nested_error(sample, "y ~ C(group)", population=population)


def test_selection_keeps_the_real_covariates(make_areas, make_people):
    rng = np.random.default_rng(3)
    data = make_areas(150).assign(noise=rng.normal(size=150), copy=lambda d: d["x"] + rng.normal(size=150))
    assert sa.select_covariates(data, "estimate ~ copy + noise + x + I(x + 0)").formula in (
        "estimate ~ x",
        "estimate ~ I(x + 0.0)",
    )
    sample, census = (frame.assign(noise=rng.normal(size=len(frame))) for frame in make_people(20))
    chosen = sa.select_covariates(sample, "y ~ noise + x + C(group)", method="unit", population=census)
    assert chosen.formula == "y ~ x + C(group)"
    assert chosen.table["bic"].is_monotonic_decreasing
    assert sa.select_covariates(sample, "yes ~ noise + x", method="logistic").formula == "yes ~ x"


def test_flags_and_comparison(make_areas):
    data = make_areas(200, unsampled=20)
    fits = {right: sa.fay_herriot(data, f"estimate ~ {right}") for right in ("1", "x")}
    comparison = sa.compare_methods(fits, truth=data.set_index("region")["truth"][::-1]).set_index("method")
    table = fits["x"].table
    assert comparison.loc["x", "rmse"] == pytest.approx(
        np.sqrt(np.mean((table["estimate"] - data["truth"]) ** 2))
    )
    assert comparison.loc["x", "rmse"] < comparison.loc["1", "rmse"]
    cv, quality = 100 * table["se"] / table["estimate"], fits["x"].quality(caution=4, suppress=5)
    assert list(quality["model"]) == [(cv <= 4).sum(), cv.between(4, 5).sum(), (cv > 5).sum()]
    assert quality["direct"][2] == 20 + (data["se"] / data["estimate"] > 0.05).sum()
    assert ((fits["x"].flagged(caution=4, suppress=5)["flag"] == "publish") == (cv <= 4)).all()


@pytest.mark.parametrize("right", ["x + x^2", "log(n)**2"])
def test_a_power_that_would_be_ignored_is_refused(make_areas, right):
    with pytest.raises(InputError, match=r"write I\(x\^2\)"):
        sa.fay_herriot(make_areas(), f"estimate ~ {right}")


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(x + n)^2", ["Intercept", "x", "n", "x:n"]),
        ("x * n - x", ["Intercept", "n", "x:n"]),
        ("factor(kind) - 1", ["kind[0]", "kind[1]"]),
    ],
)
def test_operators_give_their_terms(make_areas, right, terms):
    areas = make_areas().assign(kind=[0, 1] * 30)
    assert sa.fay_herriot(areas, f"estimate ~ {right}").coefficients["term"].tolist() == terms


@pytest.mark.parametrize("method", ["reml", "poisson"])
@pytest.mark.parametrize(
    ("right", "words"), [("C(a) + C(c)", "'c' is '0', a category"), ("C(a) * C(b)", "its mix")]
)
def test_an_unsampled_area_like_no_other_is_named(make_areas, method, right, words):
    areas = make_areas(unsampled=1).assign(
        a=[0, 0, 1, 1, *[0, 1] * 28], b=[0, 1, 0, 0, *[1] * 56], c=[0, *[1] * 59]
    )
    with pytest.raises(InputError, match=f"area 'a0'.*{words}"):
        sa.estimate_areas(areas, f"estimate ~ {right}", method=method)
