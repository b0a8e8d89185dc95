"""The jackknife MSE of Jiang, Lahiri and Wan (2002), for predictors whose parameters come from moments."""

from collections.abc import Callable

import numpy as np

from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.eblup import corrected

MOST_GROUPS = 300  # beyond it areas are deleted in groups, which keeps the work linear


def jackknife(
    y: Array, variance: Array, predict: Callable[[Array], tuple[Array, Array, Array]]
) -> tuple[Array, Array, Array]:
    """The MSEs, the errors' loadings and the parameters' covariance.

    `y` is NaN with no sample. `predict` fits to the areas of a mask, and gives every area's estimate, its MSE
    were the parameters known, and the parameters.
    """
    sampled = ~np.isnan(y)
    count, group = min(int(sampled.sum()), MOST_GROUPS), np.zeros(len(y), dtype=int)
    # Random groups, dealt out in an order that the file's does not affect.
    order = np.flatnonzero(sampled)[np.lexsort((variance[sampled], y[sampled]))]
    group[order] = np.random.default_rng(0).permutation(len(order)) % count
    estimate, known_mse, parameters = predict(sampled)
    estimates, known_mses, fits = map(
        np.array, zip(*(predict(sampled & (group != k)) for k in range(count)), strict=True)
    )
    share = (count - 1) / count
    loadings = np.sqrt(share) * (estimates - estimate).T
    spread = (loadings**2).sum(axis=1)
    mse = corrected(known_mse + spread, share * (known_mses - known_mse).sum(axis=0), spread)
    return mse, loadings, share * (fits - parameters).T @ (fits - parameters)
