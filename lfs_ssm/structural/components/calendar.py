"""The calendar's effects: trading days, leap years and Easter."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from lfs_ssm.structural.toolkit.catalogue import Catalogue
from lfs_ssm.structural.toolkit.component import Component, Effect, Equations
from lfs_ssm.survey.calendar_effects import LONGEST_EASTER_WINDOW, calendar_regressors

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site

CalendarEffect = Literal["trading_days", "working_days", "leap_year", "easter"]


class Calendar(Component):
    """Regressors x for the calendar, which join the seasonal. They are known for every future period.

        effect[a,t] = sum over k of coefficient[a,k] x[t,k]

    Each x is centred on its long-run mean for that month or quarter, so none moves the adjusted series' level.

    Parameters
    ----------
    effects : sequence of str, default ("trading_days", "leap_year", "easter")
        "trading_days" counts each weekday against Sunday, and "working_days" Monday to Friday against the weekend;
        give one of the two. "leap_year" is the period's length, and "easter" its share of the days before Easter.
    easter_days : int, default 8
        How many days before Easter Sunday the effect lasts, from 1 to 25.
    """

    type: Literal["calendar"] = "calendar"
    effects: Annotated[tuple[CalendarEffect, ...], Field(min_length=1)] = (
        "trading_days",
        "leap_year",
        "easter",
    )
    easter_days: Annotated[int, Field(ge=1, le=LONGEST_EASTER_WINDOW)] = 8

    def declare(self, catalogue: Catalogue) -> "CalendarEquations":
        return CalendarEquations(self)


@dataclass(frozen=True)
class CalendarEquations(Equations):
    part: Calendar

    def write(self, site: "Site") -> list[Effect]:
        if site.common:
            return []
        columns = calendar_regressors(site.calendar, self.part.effects, easter_days=self.part.easter_days)
        everywhere = np.ones(site.context.regions, dtype=bool)
        return [
            Effect("seasonal", site.coefficient(name, everywhere), x.to_numpy())
            for name, x in columns.items()
        ]
