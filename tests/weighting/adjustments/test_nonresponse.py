import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve

from lfs_ssm.messages import InputError
from lfs_ssm.weighting import Design, calibrate
from lfs_ssm.weighting.adjustments import adjust_nonresponse

TOTALS = {"sex": {"F": 1550, "M": 1450}, "age": 131_000}


@pytest.mark.parametrize("bounds", [(1, np.inf), (1, 4), (0, np.inf)])
def test_disjoint_groups_give_weighting_classes(sample, bounds):
    sample.loc[(sample.region == "01") & (sample.sex == "F"), "responded"] = True
    result = adjust_nonresponse(Design.of(sample), classes=[["region", "sex"]], bounds=bounds)
    rate = sample.groupby(["region", "sex"]).responded.transform("mean")
    np.testing.assert_allclose(result.weights, (sample.weight / rate)[sample.responded], rtol=1e-7)


def design_variance(sample, influence):
    """The double sum of the paper's (3.1), with every joint inclusion probability written out."""
    pi, n = 1 / sample.weight.to_numpy(), 1000 / sample.weight.to_numpy()
    same = sample.region.to_numpy(str)[:, None] == sample.region.to_numpy(str)
    joint = np.where(same, (n * (n - 1) / (1000 * 999))[:, None], np.outer(pi, pi))
    np.fill_diagonal(joint, pi)
    return influence @ (1 - np.outer(pi, pi) / joint) @ influence


@pytest.mark.parametrize("theta", [0, 1])
def test_bounded_instrumental_weights_and_variance_follow_the_paper(sample, theta):
    r, d, y = sample.responded.to_numpy(), sample.weight.to_numpy(), sample.pay.fillna(0).to_numpy()
    z, x = np.c_[np.ones(600), sample.age], np.c_[np.ones(600), sample.log_age]
    goal = d @ z if theta else np.array([3000, 131_000])

    def alpha(g):
        return r * (1 + np.exp(x @ g)) / (1 + np.exp(x @ g) / 6)

    g = fsolve(lambda g: (d * alpha(g)) @ z / goal - 1, [3, -1], xtol=1e-12)
    a = alpha(g)
    slope = r * d * (1 - a / 6) * np.exp(x @ g) / (1 + np.exp(x @ g) / 6)
    b = np.linalg.solve((x.T * slope) @ z, (x.T * slope) @ y)
    e = y - z @ b
    variance = design_variance(sample, d * (theta * z @ b + a * e)) + d @ ((a**2 - a) * e**2)

    options = {"covariates": "age"} if theta else {"totals": {"one": 3000, "age": 131_000}, "steps": 1}
    design = Design.of(sample.assign(one=1), strata="region", population="size")
    result = adjust_nonresponse(design, instruments={"age": "log_age"}, bounds=(1, 6), **options)
    np.testing.assert_allclose(result.weights, (d * a)[r], rtol=1e-7)
    np.testing.assert_allclose(result.design.total("pay").se[0] ** 2, variance, rtol=1e-6)


@pytest.mark.parametrize("optimal", [False, True])
def test_two_steps_meet_the_totals_and_linearisation_agrees_with_the_jackknife(sample, optimal):
    design = Design.of(sample, strata="region")
    options = {"classes": "region", "covariates": "log_age", "totals": TOTALS, "optimal": optimal}
    linear, replicated = (adjust_nonresponse(one, **options) for one in (design, design.jackknife()))
    age = linear.design.total("age")
    assert age.estimate[0] == pytest.approx(131_000) and age.se[0] < 1e-4
    assert linear.weights.min() > 1
    assert linear.design.mean("pay").se[0] == pytest.approx(replicated.design.mean("pay").se[0], rel=0.03)


def test_the_result_can_be_calibrated_but_not_resampled(sample):
    design = Design.of(sample, strata="region")
    linear, replicated = (
        calibrate(adjust_nonresponse(one, covariates="age").design, TOTALS).design
        for one in (design, design.jackknife())
    )
    assert linear.total("pay").se[0] == pytest.approx(replicated.total("pay").se[0], rel=0.03)
    with pytest.raises(InputError, match="before adjusting"):
        adjust_nonresponse(design).design.bootstrap()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 1, "totals": {"sex": {"F": 500, "M": 2500}}}, "bounds are impossible"),
        ({"bounds": (1, 1.1)}, "bounds are impossible"),
        ({"classes": "responded"}, "responded=False has no respondent"),
        ({"responded": "sex"}, "row 0: sex is neither yes nor no"),
        ({"instruments": {"age": "log_age"}}, "not a control"),
        ({"optimal": True}, "second step"),
    ],
)
def test_impossible_requests_are_explained(sample, options, message):
    with pytest.raises(InputError, match=message):
        adjust_nonresponse(Design.of(sample), **options)


@pytest.mark.parametrize("weight", [1.0, 1.02])
def test_take_all_units_do_not_absorb_the_second_step(weight):
    data = pd.DataFrame({"size": ["large"] * 10 + ["small"] * 100, "weight": [weight] * 10 + [20.0] * 100})
    data["responded"] = (data["size"] == "large") | (data.index % 5 > 0)
    weights = adjust_nonresponse(
        Design.of(data), classes="size", totals=pd.DataFrame({"total": [2400]})
    ).weights
    assert weights.sum() == pytest.approx(2400) and weights[:10].max() < weight + 0.02
