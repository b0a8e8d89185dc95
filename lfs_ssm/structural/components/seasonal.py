"""The seasonal pattern."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.toolkit.averages import seasonal_pattern
from lfs_ssm.structural.toolkit.catalogue import REGIONAL_SEASONAL, Catalogue, Shock, Source
from lfs_ssm.structural.toolkit.choices import Choices, SeasonalForm
from lfs_ssm.structural.toolkit.component import Component, Effect, Equations, States
from lfs_ssm.structural.toolkit.context import Context
from lfs_ssm.structural.toolkit.lookups import by_region
from lfs_ssm.structural.toolkit.settings import Data
from lfs_ssm.structural.toolkit.unknowns import Formula, Prior, Unknown, Value
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site

SEASONAL = Source.named(
    "seasonal", Prior("log", 0.05, 0.7, 0.3), correlation=0.5, deviation=REGIONAL_SEASONAL
)
PATTERN = Source.named("pattern", Prior("log", 0.8, 1.0, 0.3), correlation=0.8, deviation=REGIONAL_SEASONAL)
PERSISTENCE = Unknown(
    "seasonal_persistence", Prior("logit", 0.7, 1.0, 0.6, quarterly_centre=0.5, high=0.95, firm=True)
)
TAPER = Unknown("pattern_taper", Prior("none", 1.0, 0.5, 0.25, firm=True))


class Seasonal(Component):
    """A seasonal pattern S that changes slowly, over a year of s periods.

        adaptive:       S[t] + S[t-1] + ... + S[t-s+1] = u[t],  u[t] = persistence u[t-1] + shock
        dummy:          the same, with a persistence of 0
        trigonometric:  S[t] = sum of c[h,t], where (c, c*)[h,t] = rotation(2 pi h / s) (c, c*)[h,t-1] + shocks

    Parameters
    ----------
    form : {"auto", "adaptive", "dummy", "trigonometric"}, default "auto"
        In the dummy form the fast waves change most. With a persistence near 1, each period's effect wanders
        by itself, as in Holt-Winters or the airline model. The adaptive form, which "auto" gives, estimates it.
    shrink : bool, default True
        Whether the pattern starts as a common one plus a regional deviation, harmonic h having a size of
        `pattern_sd` / h ** `pattern_taper`. If not, it starts diffuse.
    variance_power : float or dict of region to float, default 0
        The shock's variance is multiplied by g(t) = t ** `variance_power`, with t counted from 1.
    data : DataFrame, optional
        `period`, perhaps `region`, and a column `variance` that multiplies g(t).
    """

    rank: ClassVar[int] = 1
    type: Literal["seasonal"] = "seasonal"
    form: Literal["auto"] | SeasonalForm = "auto"
    shrink: bool = True
    variance_power: float | dict[str, float] = 0.0
    data: Data | None = None

    def resolve(self, survey: Survey, choices: Choices) -> "Seasonal | None":
        if survey.periods_per_year == 1:
            return None
        if survey.seasonally_adjusted:
            notify(
                f"{survey.source} is marked as seasonally adjusted, so the model has no seasonal component."
            )
            return None
        return self.model_copy(update={"form": choices.seasonal_form}) if self.form == "auto" else self

    def declare(self, catalogue: Catalogue) -> "SeasonalEquations":
        context, dummy = catalogue.context, self.form != "trigonometric"
        harmonic = _harmonics(context.year).astype(float)
        # One taper for all regions keeps the common pattern a function of shared parameters.
        taper = Formula(lambda at: harmonic ** (-2 * at[TAPER][..., None]))
        shock = catalogue.shock(
            SEASONAL,
            lambda: context.movement() * (1 if dummy else 0.5),
            by_state=taper if self.shrink and not dummy else None,
        )
        persistence = None
        if self.form == "adaptive":
            catalogue.add(PERSISTENCE)
            persistence = catalogue.value(lambda at: at[PERSISTENCE])
        if not self.shrink:
            return SeasonalEquations(self, shock, persistence)
        pattern = catalogue.shock(PATTERN, lambda: _amplitude(context), by_state=taper)
        catalogue.add(TAPER, regional=not context.joint)
        return SeasonalEquations(self, shock, persistence, pattern)

    def states(self, year: int) -> States:
        return States(
            year - (self.form != "adaptive"),
            0 if self.shrink else year,
            year - 1 if self.form == "trigonometric" else 1,
        )

    @property
    def alike_in_regions(self) -> bool:
        return not isinstance(self.variance_power, dict) and self.data is None


@dataclass(frozen=True)
class SeasonalEquations(Equations):
    part: Seasonal
    shock: Shock
    persistence: Value | None = None
    pattern: Shock | None = None

    def write(self, site: "Site") -> list[Effect]:
        states = site.context.year - 1
        opening = (
            site.opening(states) if self.pattern is None else site.shocked(self.pattern, 0, states=states)
        )
        write = self._write_waves if self.part.form == "trigonometric" else self._write_sums
        return [Effect("seasonal", write(site, opening, self._profile(site)[: len(site.blocks), 1:]))]

    def _write_sums(self, site: "Site", opening: np.ndarray, profile: np.ndarray) -> np.ndarray:
        states = opening.shape[2]
        if self.pattern is not None:
            angle, is_sine = _angles(site.context.year)
            phase = np.outer(np.arange(1 - states, 1), angle)
            waves, opening = opening, site.exact(0, states)
            basis = np.where(is_sine, np.sin(phase), np.cos(phase)).round(15)
            site.link(opening[..., None], waves[:, :, None], basis)
        later = site.shocked(self.shock, site.time[1:], profile=profile)[:, :, 0]
        if self.persistence is not None:
            moves, later = later, site.exact(site.time[1:])[:, :, 0]
            site.link(moves[:, 1:], moves[:, :-1], by=self.persistence)
            site.link(later, moves)
        effects = np.concatenate((opening[:, 0], later), axis=1)
        for lag in range(1, states + 1):
            site.link(effects[:, states:], effects[:, states - lag : effects.shape[1] - lag], -1.0)
        return effects[:, states - 1 :]

    def _write_waves(self, site: "Site", opening: np.ndarray, profile: np.ndarray) -> np.ndarray:
        states, (angle, is_sine) = opening.shape[2], _angles(site.context.year)
        later = site.shocked(self.shock, site.time[1:], states=states, profile=profile)
        waves = np.concatenate((opening, later), axis=1)
        partner = np.minimum(np.arange(states) ^ 1, states - 1)
        site.link(waves[:, 1:], waves[:, :-1], np.cos(angle).round(15))
        site.link(waves[:, 1:], waves[:, :-1, partner], (np.where(is_sine, -1, 1) * np.sin(angle)).round(15))
        effects = site.exact(site.time)
        site.link(effects, waves[:, :, ~is_sine])
        return effects[:, :, 0]

    def _profile(self, site: "Site") -> np.ndarray:
        """g(t), [region, period]."""
        survey, data = site.context.survey, self.part.data
        power = by_region(survey, self.part.variance_power, 0.0, "Seasonal")
        profile = np.arange(1.0, site.periods + 1) ** power[:, None]
        if data is None:
            return np.asarray(profile)
        known = data.grid("variance", survey.regions, site.calendar, "Seasonal")
        if (known < 0).any():
            raise InputError("The seasonal variance profile has a negative value. Correct it.")
        return np.asarray(profile * site.carried_on(known, "The seasonal variance profile"))


def _harmonics(year: int) -> np.ndarray:
    """The harmonic of each seasonal state: a cosine and a sine for all but the last."""
    return np.arange(year - 1) // 2 + 1


def _angles(year: int) -> tuple[np.ndarray, np.ndarray]:
    """How far each state turns in a period, and whether it is a sine."""
    return 2 * np.pi * _harmonics(year) / year, np.arange(year - 1) % 2 == 1


def _amplitude(context: Context) -> np.ndarray:
    """The root mean square of the average seasonal pattern, kept above zero."""
    square = seasonal_pattern(context.direct, context.year).var(axis=1)
    return np.sqrt(context.pool(square) + 0.1 * context.movement() ** 2)
