"""Events that the user declares: a lasting shift, and an outlier."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from pydantic import PositiveInt

from lfs_ssm.messages import InputError
from lfs_ssm.structural.toolkit.catalogue import Catalogue
from lfs_ssm.structural.toolkit.choices import Choices
from lfs_ssm.structural.toolkit.component import Component, Effect, Equations
from lfs_ssm.structural.toolkit.lookups import period_position, region_mask
from lfs_ssm.structural.toolkit.settings import Period
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site


class LevelShift(Component):
    """A lasting change of unknown size in the population, which joins the trend.

        effect[a,t] = size[a] if t >= period, else 0

    Parameters
    ----------
    period : str
        The first period at the new level, such as "2020-04".
    region : str, optional
        Where it happened. By default each region has a shift of its own.
    """

    type: Literal["level_shift"] = "level_shift"
    period: Period
    region: str | None = None

    def resolve(self, survey: Survey, choices: Choices) -> "LevelShift":
        check_has_past(survey, self.period, "LevelShift")
        return self

    def declare(self, catalogue: Catalogue) -> Equations:
        return EventEquations(self, lasting=True)


class Outlier(Component):
    """A real event of one period and unknown size, which joins the irregular; or a wrong survey estimate.

        effect[a,t] = size[a] if t = period, else 0

    Parameters
    ----------
    period : str
        When, such as "2020-04".
    region : str, optional
        Where. By default in each region.
    panel : int, optional
        The panel whose estimate is wrong, which the model then leaves out. Without panels, say 1.
    """

    type: Literal["outlier"] = "outlier"
    period: Period
    region: str | None = None
    panel: PositiveInt | None = None

    def resolve(self, survey: Survey, choices: Choices) -> "Outlier":
        period_position(survey, self.period, "Outlier")
        check_panels(survey, () if self.panel is None else (self.panel,), f"Outlier in {self.period}")
        return self

    def declare(self, catalogue: Catalogue) -> Equations:
        return EventEquations(self, lasting=False) if self.panel is None else Equations()


@dataclass(frozen=True)
class EventEquations(Equations):
    event: LevelShift | Outlier
    lasting: bool

    def write(self, site: "Site") -> list[Effect]:
        if site.common:
            return []
        event, survey, owner = self.event, site.context.survey, type(self.event).__name__
        start = period_position(survey, event.period, owner)
        name = f"{event.type.replace('_', ' ')} {event.period}"
        size = site.coefficient(name, region_mask(survey, event.region, owner))
        if self.lasting:
            return [Effect("trend", size, site.time >= start)]
        return [Effect("irregular", size, site.time == start)]


def check_has_past(survey: Survey, period: str, owner: str) -> None:
    if period_position(survey, period, owner) == 0:
        raise InputError(f"{owner} in {period}, the first period, has nothing before it. Remove it.")


def check_panels(survey: Survey, panels: tuple[int, ...], owner: str) -> None:
    if max(panels, default=0) > survey.estimate.shape[2]:
        raise InputError(f"{owner} names a panel above {survey.estimate.shape[2]}. Correct it.")
