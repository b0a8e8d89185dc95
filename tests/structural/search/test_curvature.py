"""The curvature's structured form against dense linear algebra."""

import numpy as np
import pytest

from lfs_ssm.structural.search.curvature import Curvature, Pattern

REGIONAL = np.array([[0, 5], [1, -1], [2, 6], [3, 7]])
CENTRAL = np.array([4, 8, 9])


def structured(dense):
    padded, pattern = np.pad(dense, (0, 1)), Pattern(CENTRAL, REGIONAL, np.array([[1.0], [-1], [1], [-1]]))
    rows = REGIONAL[:, :, None]
    return Curvature(pattern, dense[np.ix_(CENTRAL, CENTRAL)], padded[rows, CENTRAL], padded[rows, rows.mT])


def arrow(seed):
    random, dense = np.random.default_rng(seed), np.eye(10)
    for own in REGIONAL:
        tied = np.append(own[own >= 0], CENTRAL)
        root = random.standard_normal((len(tied), 3))
        dense[np.ix_(tied, tied)] += root @ root.T
    return dense


@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_is_the_inverse(seed):
    dense = arrow(seed)
    covariance, inverse = structured(dense).invert(np.ones(10)), np.linalg.inv(dense)
    root = np.column_stack([covariance.root_times(unit) for unit in np.eye(10)])
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-12)
    np.testing.assert_allclose([covariance.times_root(unit) for unit in np.eye(10)], root, atol=1e-12)
    np.testing.assert_allclose(covariance.diagonal(), inverse.diagonal())
    few = covariance.few_columns()
    assert few.shape == (10, 5)
    np.testing.assert_allclose((few @ few.T)[dense != 0], inverse[dense != 0], atol=1e-12)
    assert structured(dense).downhill(np.ones(10), -0.05) is None


@pytest.mark.parametrize("flat", [1, 6, 8])
def test_a_saddle_has_a_way_down_and_a_finite_covariance(flat):
    dense = arrow(0)
    dense[flat, flat] = -1.0
    direction = structured(dense).downhill(np.ones(10), -0.05)
    assert np.linalg.norm(direction) == pytest.approx(1) and direction @ dense @ direction < -0.05
    assert (structured(dense).invert(np.ones(10)).diagonal() < 10).all()
