import numpy as np
import pandas as pd
import pytest

from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.weighting import Design

SAMPLE = pd.DataFrame(
    {"stratum": [1, 1, 1, 2, 3], "weight": 10.0, "y": [1.0, 2, 6, 4, 9], "size": [4, 4, 4, 9, 9]}
)


def test_rao_wu_reproduces_the_formula_with_a_finite_population():
    design = Design.of(SAMPLE[:3], strata="stratum", population="size")
    exact = np.sqrt((1 - 3 / 4) * 3 * np.var([10, 20, 60], ddof=1))
    assert design.total("y")["se"][0] == pytest.approx(exact)
    assert design.bootstrap(5000).total("y")["se"][0] == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(("treatment", "extra"), [("certainty", 0), ("collapse", (90 - 40) ** 2)])
def test_strata_with_one_cluster_get_a_stated_treatment(treatment, extra):
    with collect_notices(quiet=True) as notices:
        design = Design.of(SAMPLE, strata="stratum", single_cluster=treatment)
    assert "2 found" in notices[0]
    assert design.total("y")["se"][0] ** 2 == pytest.approx(3 * np.var([10, 20, 60], ddof=1) + extra)


def test_supplied_replicates_use_their_factor():
    data = SAMPLE.assign(a=[20.0, 0, 10, 10, 10], b=[0.0, 20, 10, 10, 10])
    assert Design.of(data, replicates=["a", "b"], replicate_factor=2).total("y")["se"][0] == pytest.approx(20)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"strata": "stratum", "single_cluster": "error"}, "one cluster.*2 found"),
        ({"weight": [1, 1, -1, 1, 1]}, {}, "row 2: weight is negative"),
        ({"weight": [1, None, None, 1, 1]}, {}, r"row 1: weight is blank or not a number \(and in 1 more"),
        ({"size": 2}, {"strata": "stratum", "population": "size"}, "under the clusters sampled"),
    ],
)
def test_bad_designs_are_named(change, options, message):
    with pytest.raises(InputError, match=message):
        Design.of(SAMPLE.assign(**change), **options)


@pytest.fixture
def replicated():
    """A sample with its own jackknife and bootstrap weights in columns."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"weight": rng.uniform(50, 150, 60), "y": rng.normal(10, 3, 60)})
    design = Design.of(data)
    columns = {"jack": design.jackknife().replicates.weights, "boot": design.bootstrap(40).replicates.weights}
    return pd.concat([data, *(pd.DataFrame(part).add_prefix(name) for name, part in columns.items())], axis=1)


def test_replicates_of_another_weight_or_unit_are_refused(replicated):
    names = list(replicated.filter(like="jack"))
    for factor in (1e-4, 1.3, 1e4):
        with pytest.raises(InputError, match="jack0 to jack59 add up to"):
            Design.of(replicated.assign(weight=replicated["weight"] * factor), replicates=names)


def test_multipliers_are_recognised_beside_weights_with_a_mean_of_one(replicated):
    names, weights = list(replicated.filter(like="boot")), replicated["weight"] ** 2
    data = replicated[names].div(replicated["weight"], axis=0).assign(y=replicated["y"], weight=weights)
    normalised = Design.of(data.assign(weight=weights / weights.mean()), replicates=names)
    pd.testing.assert_frame_equal(normalised.mean("y"), Design.of(data, replicates=names).mean("y"))


def test_a_factor_that_does_not_suit_the_replicates_is_questioned(replicated):
    jackknife, bootstrap = (list(replicated.filter(like=name)) for name in ("jack", "boot"))
    with collect_notices() as notices:
        Design.of(replicated, replicates=bootstrap)
        Design.of(replicated, replicates=jackknife, replicate_factor=59 / 60)
        assert not notices
        Design.of(replicated, replicates=jackknife)
    assert "replicate_factor near 0.98" in notices[0]


def test_a_take_all_stratum_adds_no_variance():
    data = SAMPLE.assign(stratum=[1, 1, 1, 2, 2], weight=[10, 10, 10, 1, 1])
    design = Design.of(data, strata="stratum")
    assert design.total("y")["se"][0] == pytest.approx(Design.of(data[:3]).total("y")["se"][0])
    assert design.jackknife().total("y")["se"][0] == pytest.approx(design.total("y")["se"][0])


def test_a_record_with_no_weight_may_be_blank_and_is_not_counted():
    data = SAMPLE.assign(weight=[10, 10, 10, 10, 0], y=[1, 2, 6, 4, None])
    assert Design.of(data).mean("y")[["estimate", "n"]].iloc[0].tolist() == [3.25, 4]


def test_a_label_written_as_a_number_and_as_text_is_one_cluster():
    mixed, plain = (
        Design.of(SAMPLE.assign(c=c), cluster="c") for c in ([1, "1", 2, "2", 3], [1, 1, 2, 2, 3])
    )
    pd.testing.assert_frame_equal(mixed.total("y"), plain.total("y"))


def test_the_jackknife_can_centre_on_its_mean():
    data = SAMPLE.assign(weight=[5.0, 10, 20, 40, 10])
    left_out = [np.average(part["y"], weights=part["weight"]) for part in map(data.drop, data.index)]
    assert Design.of(data).jackknife(centre="mean").mean("y")["se"][0] == pytest.approx(2 * np.std(left_out))
