import numpy as np
import pytest

from lfs_ssm.messages import InputError
from lfs_ssm.survey.variance_functions import (
    VarianceFunction,
    design_effect_variance,
    fit_variance_function,
    size_predictors,
    smooth_variances,
)

rng = np.random.default_rng(0)
N = rng.integers(5, 400, 5000).astype(float)
RAW = 0.2 / N * rng.lognormal(-0.32, 0.8, N.size)


def test_rb_correction_removes_the_bias_of_the_naive_fit():
    naive = fit_variance_function(RAW, size_predictors(N), correction="none")
    assert naive.coefficients == pytest.approx(np.polyfit(np.log(N), np.log(RAW), 1)[::-1])
    assert np.mean(naive.predict(size_predictors(N)) * N) < 0.16
    assert np.mean(smooth_variances(RAW, N, method="rb") * N) == pytest.approx(0.2, rel=0.03)


def test_hby_keeps_the_sum_and_follows_the_unit():
    assert smooth_variances(RAW, N).sum() == pytest.approx(RAW.sum())
    assert smooth_variances(RAW * 1e12, N) == pytest.approx(smooth_variances(RAW, N) * 1e12)


def test_held_coefficients_apply_to_new_rows_of_any_shape():
    held = VarianceFunction((np.log(0.5), -1.0), 2.0)
    result = held.predict(size_predictors([[10, 20], [0, 50]]))
    np.testing.assert_allclose(result, [[0.1, 0.05], [np.nan, 0.02]])


def test_zero_and_missing_variances_are_filled_even_when_n_is_constant():
    assert smooth_variances([0, np.nan, 1, 3], [9, 9, 9, 9]) == pytest.approx(4 / 3)


def test_simple_random_sampling_has_design_effect_one():
    p = rng.uniform(0.1, 0.3, N.size)
    expected = p.mean() * (1 - p.mean()) / N
    assert design_effect_variance(p, p * (1 - p) / N, N) == pytest.approx(expected)
    parts = [smooth_variances(RAW, N, method=m, proportion=p) for m in ("rb", "hby", "design-effect")]
    assert smooth_variances(RAW, N, method="average", proportion=p) == pytest.approx(np.mean(parts, axis=0))


def test_a_large_design_effect_gives_no_negative_variance_in_a_tiny_sample():
    smoothed = design_effect_variance([0.5, 0.5, 0.5], [0.02, 0.02, np.nan], [100, 100, 2])
    assert smoothed[2] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("variance", "options", "words"),
    [
        ([0, 0, 0], {}, "more positive variances"),
        ([1, 2, 0], {}, "more positive variances"),
        ([1, -2, 3], {}, "negative"),
        ([1, 2, 3], {"method": "x"}, "Unknown"),
        ([1, 2, 3], {"method": "average", "proportion": [5, 6, 7]}, "Divide percentages"),
    ],
)
def test_bad_input(variance, options, words):
    with pytest.raises(InputError, match=words):
        smooth_variances(variance, [10, 20, 30], **options)
