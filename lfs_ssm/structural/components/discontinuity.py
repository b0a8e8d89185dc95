"""A redesign of the survey."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt, model_validator

from lfs_ssm.messages import InputError
from lfs_ssm.structural.components.events import check_has_past, check_panels
from lfs_ssm.structural.toolkit.choices import Choices
from lfs_ssm.structural.toolkit.component import Component
from lfs_ssm.structural.toolkit.lookups import by_region, period_position, region_mask
from lfs_ssm.structural.toolkit.settings import Period
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site


class Shift(NamedTuple):
    """A constant [region, 1] that is in the estimates of the `panels` (a mask) from period `start` on."""

    size: np.ndarray
    start: int
    panels: np.ndarray


class Discontinuity(Component):
    """A redesign that shifts the survey's estimates, though the population has not changed.

        y[a,t,j] gains size[a] if t >= period and j is one of the panels

    Parameters
    ----------
    period : str
        The first period of the new design.
    panels : sequence of int, optional
        The interviews that it touches; by default all.
    regions : sequence of str, optional
        The regions that it touches; by default all.
    by_panel : bool, default False
        Whether each of them shifts by an amount of its own.
    size : float or dict of region to float, optional
        What a parallel run measured, in the data's unit. Without it, the size is estimated in each region.
    se : float or dict of region to float, default 0
        The standard error of `size`.
    level : {"new", "old"}, default "new"
        The design at whose level estimates are published.
    """

    type: Literal["discontinuity"] = "discontinuity"
    period: Period
    panels: tuple[PositiveInt, ...] | None = None
    regions: tuple[str, ...] | None = None
    by_panel: bool = False
    size: float | dict[str, float] | None = None
    se: NonNegativeFloat | dict[str, NonNegativeFloat] = 0.0
    level: Literal["old", "new"] = "new"

    @model_validator(mode="after")
    def _se_needs_size(self) -> "Discontinuity":
        if self.size is None and self.se != 0:
            raise InputError("Discontinuity: se belongs to a parallel run's size. Give size too, or neither.")
        return self

    def resolve(self, survey: Survey, choices: Choices) -> "Discontinuity":
        check_has_past(survey, self.period, "Discontinuity")
        check_panels(survey, self.panels or (), f"Discontinuity in {self.period}")
        return self

    def write_shifts(self, site: "Site") -> list[Shift]:
        """It is no part of the population value, so the measurement equations ask for it."""
        survey, unit = site.context.survey, site.context.unit
        start, every = (
            period_position(survey, self.period, "Discontinuity"),
            1 + np.arange(survey.estimate.shape[2]),
        )
        size = by_region(survey, np.nan if self.size is None else self.size, np.nan, "Discontinuity") / unit
        known = np.array([size, (by_region(survey, self.se, 0.0, "Discontinuity") / unit) ** 2])
        regions = region_mask(survey, self.regions, "Discontinuity")
        touched, shifts = self.panels or tuple(every), []
        for members in [(panel,) for panel in touched] if self.by_panel else [touched]:
            name = f"discontinuity {self.period}" + (f" panel {members[0]}" if self.by_panel else "")
            if name in site.coefficients and self.panels and not self.by_panel:
                name += f" panel {', '.join(map(str, members))}"
            variables = site.coefficient(name, regions, known=known)
            shifts.append(Shift(variables, start, np.isin(every, members)))
        return shifts
