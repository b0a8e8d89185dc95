"""Known series with a constant effect."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from lfs_ssm.structural.toolkit.averages import masked_mean, opening_mean
from lfs_ssm.structural.toolkit.catalogue import Catalogue
from lfs_ssm.structural.toolkit.component import Component, Effect, Equations
from lfs_ssm.structural.toolkit.settings import Data
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site


class Regressors(Component):
    """Known series x, each with a diffuse coefficient in each region.

        effect[a,t] = sum over k of coefficient[a,k] (x[a,t,k] - centre[a,k])

    Parameters
    ----------
    data : DataFrame
        `period`, perhaps `region`, and a number column for each series, in any unit.
    part_of : {"trend", "seasonal", "irregular"}, default "trend"
        The published column that the effect joins. A seasonal one is centred on its mean and an irregular one on
        its median, so neither moves the level. Past its end, a trend's series keeps its last value, and the others
        take their median for that month or quarter.
    """

    type: Literal["regressors"] = "regressors"
    data: Data
    part_of: Literal["trend", "seasonal", "irregular"] = "trend"

    def column_scales(self, survey: Survey, size: np.ndarray, pooled: bool) -> dict[str, np.ndarray]:
        scales = {}
        for name in self.data.columns:
            values = self.data.grid(name, survey.regions, survey.periods, "Regressors")
            first = opening_mean(values, 1)
            # A seasonal effect averages to nothing, and an irregular one is nothing in most periods.
            centres = {"trend": first, "seasonal": masked_mean(values, 1), "irregular": _medians(values)}
            centre = centres[self.part_of]
            scales[name] = centre_and_scale(centre, masked_mean((values - first[:, None]) ** 2, 1))
        return scales

    def declare(self, catalogue: Catalogue) -> "RegressorEquations":
        return RegressorEquations(self)


@dataclass(frozen=True)
class RegressorEquations(Equations):
    part: Regressors

    def write(self, site: "Site") -> list[Effect]:
        if site.common:
            return []
        effects, regions = [], site.context.survey.regions
        for name in self.part.data.columns:
            grid = self.part.data.grid(name, regions, site.calendar, "Regressors")
            usual = None if self.part.part_of == "trend" else _usual(grid, site.context.year)
            x = site.carried_on(grid, f"The regressor {name!r}", usual)
            centre, scale = site.context.columns[name]
            coefficient = site.coefficient(name, np.ones(len(x), dtype=bool), 1 / scale)
            effects.append(Effect(self.part.part_of, coefficient, (x - centre[:, None]) / scale[:, None]))
        return effects


def _medians(values: np.ndarray) -> np.ndarray:
    """Of each row's known values; 0 where it has none."""
    return np.array([np.median(row[np.isfinite(row)]) if np.isfinite(row).any() else 0.0 for row in values])


def _usual(grid: np.ndarray, year: int) -> np.ndarray:
    """[region, period]: the median for that period of the year."""
    medians = np.column_stack([_medians(grid[:, season::year]) for season in range(year)])
    return np.asarray(medians[:, np.arange(grid.shape[1]) % year])


def centre_and_scale(centre: np.ndarray, square: np.ndarray) -> np.ndarray:
    """[2, region]. A column that is absent or never moves is left as it is."""
    return np.array([np.nan_to_num(centre), np.sqrt(np.where(square > 0, square, 1.0))])
