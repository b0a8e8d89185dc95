from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.messages import collect_notices
from lfs_ssm.weighting import Design
from lfs_ssm.weighting.adjustments import combine_samples, winsorise


@pytest.fixture
def design(sample):
    frame = sample.assign(pay=np.random.default_rng(4).lognormal(7, 1.5, 600))
    return Design.of(frame, strata="region", population="size")


def test_conditional_bias_is_conditionally_unbiased_over_all_samples():
    population, estimated, errors = np.array([90.0, 1, 2, 4, 7, 11]), [], []
    for others in combinations(range(1, 6), 2):
        frame = pd.DataFrame({"y": population[[0, *others]], "weight": 2.0, "size": 6})
        estimated.append(winsorise(Design.of(frame, population="size"), "y").conditional_bias[0])
        errors.append(2 * frame.y.sum() - population.sum())
    assert np.mean(estimated) == pytest.approx(np.mean(errors))


@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize("method", ["standard", "dalen-tambay"])
def test_both_forms_give_the_min_max_total(design, method, poisson):
    data, d = design.data, design.weights
    n = 1000 / d
    centred = data.pay - data.groupby("region").pay.transform("mean")
    bias = (d - 1) * (data.pay if poisson else n / (n - 1) * centred)
    result = winsorise(design, "pay", method=method, poisson=poisson)
    robust = d @ data.pay - (bias.min() + bias.max()) / 2
    np.testing.assert_allclose(
        [result.table.estimate[0], d @ result.values, result.weights @ data.pay], robust
    )
    limit = result.table.threshold[0] / d
    above = limit + (data.pay - limit) / d if method == "dalen-tambay" else limit
    np.testing.assert_allclose(result.values, np.where(data.pay > limit, above, data.pay))


@pytest.mark.parametrize("flexibility", ["cv", "equal", {"01": 3, "02": 1, "03": 0}])
def test_domains_add_up_to_the_overall_robust_total(design, flexibility):
    table = winsorise(design, "pay", by="region", flexibility=flexibility).table
    overall, rows = winsorise(design, "pay").table.estimate[0], table.iloc[:3]
    assert rows.estimate.sum() == pytest.approx(overall) == table.estimate.iloc[-1]
    assert (rows.estimate <= rows.direct * (1 + 1e-12)).all()
    if flexibility == "cv":  # the paper's (5.3), with its denominator corrected
        pull = rows.direct_se / rows.direct * rows.separate
        np.testing.assert_allclose(
            rows.estimate, rows.separate + (overall - rows.separate.sum()) * pull / pull.sum()
        )


def test_a_census_and_a_left_tail_are_left_alone():
    frame = pd.DataFrame({"y": [1.0, 50, 51, 52], "weight": 1.0, "size": 4})
    assert winsorise(Design.of(frame, population="size"), "y").values.tolist() == frame.y.tolist()
    with collect_notices() as notices:
        result = winsorise(Design.of(frame.assign(weight=9.0)), "y")
    assert result.values.tolist() == frame.y.tolist() and "cannot mend" in notices[0]


@pytest.mark.parametrize("method", ["standard", "dalen-tambay"])
@pytest.mark.parametrize(
    ("strata", "poisson"), [("kind", False), (None, False), (None, True)], ids=["apart", "mixed", "poisson"]
)
def test_units_of_weight_one_or_zero_neither_pull_nor_are_cut(method, strata, poisson):
    sampled = pd.DataFrame({"y": np.random.default_rng(0).lognormal(3, 1, 50), "weight": 25.0, "kind": 1})
    sampled.loc[0, "y"] = 0  # so that the least pull under Poisson sampling is 0 with or without the others
    others = pd.DataFrame({"y": [1e3, 4e5, 2e4, 9e6], "weight": [1.0, 1, 1, 0], "kind": [2, 2, 2, 1]})
    both = Design.of(pd.concat([sampled, others], ignore_index=True), strata=strata)
    result = winsorise(both, "y", method=method, poisson=poisson)
    alone = winsorise(Design.of(sampled), "y", method=method, poisson=poisson)
    assert alone.table["winsorised"][0] > 0
    np.testing.assert_allclose(result.values, [*alone.values, *others["y"]])
    assert not result.conditional_bias[50:].any()


def test_the_weights_give_the_sampling_fraction(design):
    without_sizes = winsorise(Design.of(design.data, strata="region"), "pay")
    np.testing.assert_allclose(without_sizes.conditional_bias, winsorise(design, "pay").conditional_bias)


def test_a_combined_sample_is_cut_by_its_own_pulls(design):
    other = Design.of(design.data.sample(frac=1, random_state=0), strata="region", population="size")
    first, second = (
        winsorise(combine_samples(samples, ["pay"]).designs["own"], "pay").conditional_bias
        for samples in ({"own": design, "other": other}, {"other": other, "own": design})
    )
    np.testing.assert_allclose(first, second)
