"""A list of neighbouring areas as a proximity matrix."""

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError, notify
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.columns import Table
from lfs_ssm.survey.problems import listing

MOST_DENSE_ROWS = 3000


def proximity_matrix(neighbours: pd.DataFrame, regions: Array) -> Array:
    """Rows sum to one. Without a column `weight`, a pair counts both ways and all neighbours count alike."""
    if len(regions) > MOST_DENSE_ROWS:
        raise InputError(f"Spatial effects take up to {MOST_DENSE_ROWS:,} areas. Fit each region separately.")
    table, index = Table.of(neighbours, "neighbours"), pd.Index(regions)
    start, end = (index.get_indexer(table.labels(column)) for column in ("from", "to"))
    table.refuse((start < 0) | (end < 0), "an area is not in the data. Add it there, or remove the pair.")
    table.refuse(start == end, "an area is its own neighbour. Remove the pair.")
    matrix = np.zeros((len(index), len(index)))
    if "weight" in table:
        table.refuse(pd.Series(start * len(index) + end).duplicated(), "the pair appears twice. Remove one.")
        matrix[start, end] = table.numbers("weight", sign="positive")
        if not (matrix * matrix.T).any():
            notify(f"{table.name}: a pair with a weight counts one way only, and none is listed both ways.")
    else:
        matrix[start, end] = matrix[end, start] = 1.0
    sums = matrix.sum(axis=1)
    if not sums.all():
        notify(f"{table.name} gives no neighbours to {listing(regions[sums == 0])}.")
    # Weights that sum to one but for rounding stay as typed, as they do in other packages.
    unscaled = (sums > 0) & (np.abs(sums - 1) > 1e-4)
    if "weight" in table and unscaled.any():
        notify(f"{table.name}: the weights from each area are scaled to sum to one.")
    return matrix / np.where(unscaled, sums, 1.0)[:, None]
