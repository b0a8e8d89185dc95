"""From named parameters to the one vector of values that a graph's coefficients and variances are made of.

A region's values depend only on the shared parameters and on its own, so one complex step for each *name*
differentiates them for all regions at once:  f'(p) = Im f(p + ih) / h.
"""

import numpy as np

from lfs_ssm.structural.toolkit.unknowns import Named, Point, Value

_STEP = 1e-30


class Values:
    """The vector starts with 1, and `example` shows how many entries each value has."""

    def __init__(self, values: list[Value], example: Named, regions: int) -> None:
        self._regions, self._index = regions, dict[Value, np.ndarray]()
        at, count = Point.of(example), 1
        for value in values:
            array = at(value)
            self._index[value] = count + np.arange(array.size).reshape(array.shape[1:])
            count += array.size

    def index(self, value: Value) -> np.ndarray:
        """Positions in the vector, [region, ...]."""
        index = self._index[value]
        return np.broadcast_to(index, (self._regions, *index.shape[1:]))

    def evaluate(self, parameters: Named) -> np.ndarray:
        at = Point.of(parameters)
        return np.concatenate(([1.0], *(at(value).ravel() for value in self._index)))

    def pull_back(self, parameters: Named, names: list[str], gradient: np.ndarray) -> Named:
        """The gradient with respect to the named parameters, from that with respect to the values."""
        steps = dict(zip(names, 1j * _STEP * np.eye(len(names))[:, :, None], strict=True))
        at = Point(
            {
                name: value + steps[name] if name in steps else value[None]
                for name, value in parameters.items()
            }
        )
        total = np.zeros((len(names), self._regions))
        for value, index in self._index.items():
            array = at(value)
            if array.dtype.kind == "c":
                rows = array.shape[1]
                slope = gradient[index].reshape(rows, -1)
                total[:, :rows] += (array.imag.reshape(len(names), rows, -1) * slope).sum(axis=2)
        total /= _STEP
        return {
            name: row if len(parameters[name]) > 1 else row.sum(keepdims=True)
            for name, row in zip(names, total, strict=True)
        }
