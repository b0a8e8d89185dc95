"""The trend: a level, its slope and its constant growth."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from pydantic import model_validator

from lfs_ssm.messages import InputError
from lfs_ssm.structural.toolkit.catalogue import REGIONAL_TREND, Catalogue, Shock, Source
from lfs_ssm.structural.toolkit.choices import Choices
from lfs_ssm.structural.toolkit.component import Component, Effect, Equations, States
from lfs_ssm.structural.toolkit.unknowns import Formula, Prior, Unknown, Value
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site

LEVEL = Source.named("level", Prior("log", 0.6, 0.75, 0.15), correlation=0.5, deviation=REGIONAL_TREND)
SLOPE = Source.named(
    "slope",
    Prior("log", 0.13, 0.9, 0.3, quarterly_centre=0.3, annual_centre=0.45),
    correlation=0.85,
    deviation=REGIONAL_TREND,
)
GROWTH = Source.named(
    "growth",
    Prior("log", 0.25, 1.0, 0.4, quarterly_centre=0.4, annual_centre=0.6),
    correlation=0.6,
    deviation=REGIONAL_TREND,
)
STEADY_GROWTH = Unknown("steady_growth_sd", GROWTH.sd.prior)
DAMPING = Unknown(
    "damping", Prior("logit", 0.91, 0.9, 0.4, quarterly_centre=0.73, annual_centre=0.5), excluded=("high",)
)


class Trend(Component):
    """A level L that wanders, with a slope R and a constant growth G.

        L[t] = L[t-1] + R[t-1] + G + level shock
        R[t] = damping R[t-1] + slope shock

    The level starts diffuse. On the multiplicative scale G is a rate, and few counts keep one up for long. So it
    gains a second part there, a steady amount in each region, divided by the recent level.

    Parameters
    ----------
    slope : {"damped", "random", "none"}, default "damped"
        A damped slope dies away and starts from its stationary distribution. A random one has a damping of 1
        and starts diffuse.
    growth : bool, optional
        Whether there is a G. With a damped slope, totals and series without standard errors have it by default.
    """

    rank: ClassVar[int] = 0
    type: Literal["trend"] = "trend"
    slope: Literal["damped", "random", "none"] = "damped"
    growth: bool | None = None

    @model_validator(mode="after")
    def _one_lasting_slope(self) -> "Trend":
        if self.growth and self.slope == "random":
            raise InputError("Trend: a random slope already holds any lasting growth. Remove growth.")
        return self

    def resolve(self, survey: Survey, choices: Choices) -> "Trend":
        if self.growth is not None:
            return self
        return self.model_copy(update={"growth": choices.growth and self.slope == "damped"})

    def declare(self, catalogue: Catalogue) -> "TrendEquations":
        movement = catalogue.context.movement
        level = catalogue.shock(LEVEL, movement)
        slope = opening_slope = damping = None
        if self.slope == "random":
            slope = catalogue.shock(SLOPE, lambda: movement() * 0.5)
        if self.slope == "damped":
            slope = catalogue.shock(SLOPE, movement)
            catalogue.add(DAMPING)
            damping = catalogue.value(lambda at: at[DAMPING])
            stationary = Formula(lambda at: at[SLOPE.sd] / np.sqrt(1 - at[DAMPING] ** 2))
            opening_slope = catalogue.shock_like(SLOPE, stationary)
        context, growth, steady = catalogue.context, None, None
        if self.growth and not context.multiplicative:
            growth = catalogue.shock(GROWTH, context.gross_movement)
        elif self.growth:
            growth = catalogue.shock(GROWTH, lambda: context.gross_movement() * 0.5)
            catalogue.add(STEADY_GROWTH, yardstick=context.gross_movement)
            steady = Shock(catalogue.value(lambda at: (at[STEADY_GROWTH] * at(catalogue.scale)) ** 2))
        return TrendEquations(level, slope, opening_slope, damping, growth, steady)

    def states(self, year: int) -> States:
        return States(own=2 + bool(self.growth), constants=1, common=2)


@dataclass(frozen=True)
class TrendEquations(Equations):
    level: Shock
    slope: Shock | None
    opening_slope: Shock | None = None
    damping: Value | None = None
    growth: Shock | None = None
    steady_growth: Shock | None = None

    def write(self, site: "Site") -> list[Effect]:
        later = site.time[1:]
        level = np.concatenate((site.opening(), site.shocked(self.level, later)), axis=1)[:, :, 0]
        site.link(level[:, 1:], level[:, :-1])
        effects = [Effect("trend", level)]
        if self.growth is not None:
            growth = site.shocked(self.growth, 0)[:, :, 0]
            site.link(level[:, 1:], growth)
            effects.append(Effect("growth", growth))
        if self.steady_growth is not None and not site.common:
            past = site.context.relative_level[:, np.minimum(site.time, site.context.direct.shape[1] - 1)]
            steady = site.shocked(self.steady_growth, 0)[:, :, 0]
            site.link(level[:, 1:], steady, 1 / past[:, :-1])
            effects.append(Effect("growth", steady, 1 / past))
        if self.slope is not None:
            opening = site.opening() if self.opening_slope is None else site.shocked(self.opening_slope, 0)
            slope = np.concatenate((opening, site.shocked(self.slope, later)), axis=1)[:, :, 0]
            site.link(slope[:, 1:], slope[:, :-1], by=self.damping)
            site.link(level[:, 1:], slope[:, :-1])
            effects.append(Effect("slope", slope))
        return effects
