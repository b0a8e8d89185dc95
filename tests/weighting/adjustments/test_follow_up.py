import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from lfs_ssm.weighting import Design
from lfs_ssm.weighting.adjustments import assess_follow_up


def test_reproduces_the_response_rates_of_table_3_1():
    counts = [2457 + 816, 609, 378]
    frame = pd.DataFrame(
        {"responded": np.repeat([1, 1, 0], counts), "late": np.repeat([0, 1, np.nan], counts)}
    )
    table = assess_follow_up(Design.of(frame.assign(weight=1))).table
    assert table[["rate_before", "rate_after"]].round(1).iloc[0].tolist() == [76.8, 91.1]


def test_equal_weights_give_welchs_test(sample):
    frame = sample.assign(weight=1, late=sample.index % 3 == 0)
    tests = assess_follow_up(Design.of(frame), ["age", "sex"]).tests
    answered = frame[frame.responded]
    welch = stats.ttest_ind(answered.age[answered.late], answered.age[~answered.late], equal_var=False)
    assert tests.variable.tolist() == ["age", "sex=F", "sex=M"]
    assert tests.p_value[0] == pytest.approx(welch.pvalue, abs=0.005)


@pytest.mark.parametrize("classify", [[2.5], lambda means: means.y >= 2.5])
def test_areas_that_change_class_are_found(classify):
    frame = pd.DataFrame(
        {"area": list("AAABBBCC"), "y": [1, 1, 7, 1, 1, 1, 4, 4], "late": [0, 0, 1] * 2 + [1, 1]}
    )
    design = Design.of(frame.assign(weight=2.0, responded=1))
    result = assess_follow_up(design, "y", by="area", classify=classify)
    np.testing.assert_allclose(result.estimates.change, [2, 0, np.nan, 1.5])
    assert result.classes.changed.tolist() == [True, False, True]
    assert result.classes.before[2] == "unclassified"
    assert result.moves.to_numpy().sum() == 3


def test_rounding_is_no_evidence_of_a_difference():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"weight": rng.uniform(5, 50, 99), "responded": 1, "late": [0, 0, 1] * 33, "y": 0.1})
    tests = assess_follow_up(Design.of(data), "y").tests
    assert tests["difference"][0] == 0 and np.isnan(tests["p_value"][0])


def test_holm_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"weight": 5.0, "responded": 1, "late": [0, 1] * 100, "flat": 2.0})
    data = data.assign(**{f"y{k}": rng.normal(0.1 * k * data["late"]) for k in range(6)})
    tests = assess_follow_up(Design.of(data), list(data.columns[3:])).tests.dropna()
    assert len(tests) == 6
    np.testing.assert_allclose(tests["p_holm"], multipletests(tests["p_value"], method="holm")[1])
