import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from lfs_ssm.messages import InputError
from lfs_ssm.weighting import Design
from lfs_ssm.weighting.adjustments import combine_samples


def draw(sizes, asked, correlation=0.7, **structure):
    """Samples whose own covariance matrix is exactly the population's."""
    generator, samples = np.random.default_rng(0), {}
    root = np.linalg.cholesky(np.full((3, 3), correlation) + (1 - correlation) * np.eye(3))
    for number, (size, columns) in enumerate(zip(sizes, asked, strict=True)):
        noise = np.linalg.qr(np.c_[np.ones(size), generator.normal(size=(size, 3))])[0][:, 1:]
        values = 5 + generator.normal(size=3) / size**0.5 + noise @ root.T * (size - 1) ** 0.5
        frame = pd.DataFrame(values, columns=list("xyz"))[list(columns)]
        frame = frame.assign(weight=1e6 / size, home=np.arange(size) // 2, area=np.arange(size) // 2 % 2)
        samples[f"s{number}"] = Design.of(frame, **structure)
    return samples


@pytest.mark.parametrize(
    ("sizes", "correlation", "gain"),
    [
        ((2000,) * 3, 0.7, 13.96),
        *[((2000, 2000, 1000), *pair) for pair in [(0.5, 6.25), (0.7, 13.92), (0.9, 28.12)]],
    ],
)
def test_reproduces_the_closed_form_gains(sizes, correlation, gain):
    table = combine_samples(draw(sizes, ["x", "y", "xy"], correlation), ["x", "y"]).table
    np.testing.assert_allclose(100 * (1 - (table.se / table.pooled_se) ** 2), gain, atol=0.1)


def test_uncorrelated_questions_are_pooled():
    table = combine_samples(draw([200, 300, 100], ["x", "y", "xy"], 0.0), ["x", "y"]).table
    np.testing.assert_allclose(table.estimate, table.pooled)


@pytest.mark.parametrize("structure", [{}, {"strata": "area", "cluster": "home"}])
def test_design_d_is_the_best_linear_unbiased_estimator(structure):
    asked = ["xz", "yz", "xyz"]
    samples = draw([200, 300, 100], asked, **structure)
    parts = [
        (design, design.data[list(names)].to_numpy())
        for design, names in zip(samples.values(), asked, strict=True)
    ]
    direct = np.concatenate([design.weights @ values for design, values in parts])
    precision = np.linalg.inv(block_diag(*[design.covariance(values) for design, values in parts]))
    which = np.array([[name == target for target in "xyz"] for name in "".join(asked)], float)
    covariance = np.linalg.inv(which.T @ precision @ which)
    table = combine_samples(samples, list("xyz")).table
    np.testing.assert_allclose(table.estimate, covariance @ which.T @ precision @ direct)
    np.testing.assert_allclose(table.se, np.sqrt(np.diag(covariance)), rtol=0.03)


@pytest.mark.parametrize("method", ["optimal", "greg"])
def test_samples_agree_in_each_domain_and_meet_known_totals(method):
    totals = {"area": {0: 5.2e5, 1: 4.8e5}, "z": 5e6}
    samples = draw([200, 300, 100], ["xz", "yz", "xyz"])
    result = combine_samples(samples, list("xyz"), by="area", totals=totals, method=method)
    first, last = (result.designs[name].total("x", by="area") for name in ("s0", "s2"))
    np.testing.assert_allclose(first[["estimate", "se"]], last[["estimate", "se"]])
    np.testing.assert_allclose(result.table.estimate[:3], [*first.estimate, first.estimate.sum()])
    assert result.designs["s1"].total("z").estimate[0] == pytest.approx(5e6)


def test_samples_with_nothing_in_common_are_refused():
    with pytest.raises(InputError, match="nothing to share"):
        combine_samples(draw([20, 20], ["x", "y"]), ["x", "y"])


def test_parts_that_keep_the_whole_samples_weights_are_refused():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(10, 2, 90), "weight": 50.0})
    with pytest.raises(InputError, match="weights of a add up to 3,000 and those of b to 1,500"):
        combine_samples({"a": Design.of(data[:60]), "b": Design.of(data[60:])}, ["y"])


def test_design_effects_set_the_samples_shares_under_greg():
    # Values of 1 and -1 give both samples the same sum of squares, so only their effective sizes count.
    samples = {
        name: Design.of(pd.DataFrame({"y": np.where(np.arange(100) < ones, 1.0, -1.0), "weight": 10.0}))
        for name, ones in (("a", 70), ("b", 60))
    }
    table = combine_samples(samples, ["y"], method="greg", design_effects={"a": 1, "b": 3}).table
    assert table["estimate"][0] == pytest.approx(0.75 * 400 + 0.25 * 200)
