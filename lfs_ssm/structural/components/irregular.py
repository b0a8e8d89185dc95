"""The irregular: real movements that last one period."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from lfs_ssm.messages import InputError
from lfs_ssm.structural.toolkit.averages import moving_average
from lfs_ssm.structural.toolkit.catalogue import REGIONAL_TREND, Catalogue, Shock, Source
from lfs_ssm.structural.toolkit.component import Component, Effect, Equations, States
from lfs_ssm.structural.toolkit.unknowns import Prior

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site

IRREGULAR = Source.named(
    "irregular",
    Prior("log", 0.45, 0.6, 0.3, quarterly_centre=0.3),
    correlation=0.3,
    deviation=REGIONAL_TREND,
)


class Irregular(Component):
    """White noise in the population value.

        I[t] = irregular shock

    Parameters
    ----------
    follow_errors : bool, default False
        Whether its variance moves in proportion to the direct estimate's.
    """

    rank: ClassVar[int] = 3
    type: Literal["irregular"] = "irregular"
    follow_errors: bool = False

    def declare(self, catalogue: Catalogue) -> "IrregularEquations":
        return IrregularEquations(catalogue.shock(IRREGULAR, catalogue.context.movement), self.follow_errors)

    def states(self, year: int) -> States:
        return States(own=1, common=1)

    @property
    def alike_in_regions(self) -> bool:
        return not self.follow_errors


@dataclass(frozen=True)
class IrregularEquations(Equations):
    shock: Shock
    follow_errors: bool

    def write(self, site: "Site") -> list[Effect]:
        profile = _relative_error_variance(site) if self.follow_errors else 1.0
        return [
            Effect("irregular", site.shocked(self.shock, site.time, profile=profile)[:, :, 0], holds_sum=True)
        ]


def _relative_error_variance(site: "Site") -> np.ndarray:
    """[region, period]; a period with no estimate keeps the last."""
    context = site.context
    if context.error_variance is None:
        raise InputError("The irregular cannot follow the survey errors of a model that has none.")
    variance = context.error_variance() / context.typical_se[:, None] ** 2
    variance = np.pad(variance, ((0, 0), (0, site.periods - variance.shape[1])))
    return moving_average(np.where(variance > 0, variance, np.nan), np.ones(len(variance)), 1.0)[:, 1:]
