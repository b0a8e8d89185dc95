"""A regression with one random intercept for each area, fitted in time linear in the areas.

Area means have variance `scale * (ratio + noise)`. Fay-Herriot knows the scale, which is 1. The nested-error
model and the working model of a GLMM estimate it, with the help of what varies within areas.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from lfs_ssm.messages import InputError
from lfs_ssm.small_area.shared.arrays import Array, group_sums, qr_triangle

ADJUSTED = ("amrl", "ampl", "amrl-yl", "ampl-yl")
RESTRICTED = ("reml", "amrl", "amrl-yl")
_GRID_POINTS = 24


@dataclass(frozen=True, eq=False)
class OneWayFit:
    """The coefficients' covariance is `root @ root.T`. `residual` and `shrinkage` are by area."""

    ratio: float
    scale: float
    beta: Array
    root: Array
    residual: Array
    shrinkage: Array
    loglik: float
    restricted_loglik: float

    @property
    def area_variance(self) -> float:
        return self.ratio * self.scale


@dataclass(frozen=True, eq=False)
class OneWay:
    """`means` and `within` hold the covariates and, last, the response. An unknown `scale` is None."""

    means: Array
    noise: Array
    within: Array
    records: int
    scale: float | None

    @classmethod
    def of_areas(cls, y: Array, x: Array, variance: Array) -> "OneWay":
        return cls(np.column_stack([x, y]), variance, np.empty((0, x.shape[1] + 1)), len(y), 1.0)

    @classmethod
    def of_records(cls, y: Array, x: Array, group: Array, weights: Array, scale: float | None) -> "OneWay":
        """Record j has error variance `scale / weights[j]`; groups are numbered from 0 without gaps."""
        values, size = np.column_stack([x, y]), np.bincount(group, weights)
        means = group_sums(group, values * weights[:, None], len(size)) / size[:, None]
        within = qr_triangle((values - means[group]) * np.sqrt(weights)[:, None])
        return cls(means, 1 / size, within, len(y), scale)

    def fit(self, method: str) -> OneWayFit:
        """The best of all local maxima: with unequal variances the likelihood can have several."""
        if method in ("amrl", "ampl"):
            between = len(self.noise) - (self.means.shape[1] - 1) * (
                method == "amrl" and not len(self.within)
            )
            if between < 3:
                raise InputError(
                    "An adjusted likelihood needs three more sampled areas than coefficients. Use reml."
                )
        smallest = self.noise.min()
        if self.scale is None:
            largest = 1e7 * self.noise.max()
        else:
            spread = qr_triangle(np.vstack([self.means, self.within]))[-1, -1] ** 2 / self.scale
            largest = 100 * (self.noise.max() + spread + np.ptp(self.means[:, -1]) ** 2 / self.scale)
        start = 1e-9 * smallest / len(self.noise) if method in ADJUSTED else 0.0
        grid = np.append(start, np.geomspace(smallest / 100, largest, _GRID_POINTS))
        slopes = self._profile(grid, method)[1]
        found = [start] if slopes[0] <= 0 else []
        for k in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)):
            found.append(
                brentq(
                    lambda ratio: self._profile(np.array([ratio]), method)[1][0],
                    grid[k],
                    grid[k + 1],
                    xtol=1e-14 * smallest,
                    rtol=1e-12,
                )
            )
        if not found:
            raise InputError(
                "The data cannot tell the areas' variance from the error within areas, "
                "or leave no such error. "
                "Give more records in each area, or the error's size (`se`, or `dispersion` for counts)."
            )
        if len(found) > 1:
            found = [found[np.argmax(self._profile(np.array(found), method)[0])]]
        return self.at(found[0], restricted=method in RESTRICTED)

    def at(self, ratio: float, *, restricted: bool = False) -> OneWayFit:
        p = self.means.shape[1] - 1
        weight = 1 / (ratio + self.noise)
        triangle = qr_triangle(np.vstack([self.means * np.sqrt(weight)[:, None], self.within]))
        inverse = np.linalg.inv(triangle[:p, :p])
        beta, squares = inverse @ triangle[:p, p], triangle[p, p] ** 2
        scale = self.scale or squares / (self.records - p * restricted)
        # Up to the records' own weights, which are constants and 1 in the nested-error model.
        log_det = -np.log(weight * self.noise if len(self.within) else weight).sum()
        loglik = -0.5 * (self.records * np.log(2 * np.pi * scale) + log_det + squares / scale)
        contrasts = 0.5 * p * np.log(2 * np.pi * scale) + np.log(np.abs(np.diag(inverse))).sum()
        residual = self.means[:, p] - self.means[:, :p] @ beta
        root = inverse * np.sqrt(scale)
        return OneWayFit(
            float(ratio), scale, beta, root, residual, ratio * weight, loglik, loglik + contrasts
        )

    def _profile(self, ratios: Array, method: str) -> tuple[Array, Array]:
        """Twice the criterion and twice its slope, at each of `ratios`."""
        m, p = self.means.shape[0], self.means.shape[1] - 1
        weight = 1 / (ratios[:, None] + self.noise)
        rows = np.empty((len(ratios), m + len(self.within), p + 1))
        rows[:, :m], rows[:, m:] = self.means * np.sqrt(weight)[:, :, None], self.within
        basis, triangle = np.linalg.qr(rows)
        squares = triangle[:, p, p] ** 2
        if method == "moments":
            return -np.abs(squares - (m - p)), squares - (m - p)
        restricted = method in RESTRICTED
        freedom = self.records - p * restricted
        if self.scale is None:
            value, share = -freedom * np.log(squares), np.full(len(ratios), float(freedom))
        else:
            value, share = -squares / self.scale, squares / self.scale
        value += np.log(weight).sum(axis=1)
        slope = (weight * (share[:, None] * basis[:, :m, p] ** 2 - 1)).sum(axis=1)
        if restricted:
            value -= 2 * np.log(np.abs(np.diagonal(triangle, axis1=1, axis2=2)[:, :p])).sum(axis=1)
            slope += np.einsum("gi,gij,gij->g", weight, basis[:, :m, :p], basis[:, :m, :p])
        if method in ("amrl", "ampl"):
            return value + 2 * np.log(ratios), slope + 2 / ratios
        if method in ADJUSTED:
            total = ratios * weight.sum(axis=1)
            angle = np.arctan(total)
            value += 2 * np.log(angle) / m
            slope += 2 * (weight**2 @ self.noise) / ((1 + total**2) * angle * m)
        return value, slope
