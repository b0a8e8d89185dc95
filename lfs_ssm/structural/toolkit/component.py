"""What every component provides. A component overrides only the steps that concern it."""

from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lfs_ssm.structural.toolkit.catalogue import Catalogue
from lfs_ssm.structural.toolkit.choices import Choices
from lfs_ssm.structural.toolkit.settings import Settings
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    # These load the compiler, which reading a model file has no use for.
    from lfs_ssm.structural.toolkit.site import Site
    from lfs_ssm.structural.toolkit.sums import Sum


class Effect(NamedTuple):
    """base * variables, [series, period], as a part of one of the published columns.

    A slope and a growth are in no column: they say how the trend goes on beyond the data.
    The population value is written into the variables of an effect that `holds_sum`, which saves a step.
    """

    part_of: Literal["trend", "seasonal", "irregular", "slope", "growth"]
    variables: np.ndarray
    base: ArrayLike = 1.0
    holds_sum: bool = False


class States(NamedTuple):
    """Roughly what a component adds: states and diffuse constants in each region, and common series."""

    own: int = 0
    constants: int = 0
    common: int = 0


class Equations:
    """A component with its parameters in hand."""

    def write(self, site: "Site") -> list[Effect]:
        """Its effects on the population value. Called for the regions, and perhaps once for their common part."""
        return []

    def observe(self, site: "Site", trend: "Sum") -> None:
        """Any data that it brings of its own."""


class Component(Settings):
    """A part of the population value. Join them with `+`."""

    rank: ClassVar[int] = 2
    """Components are written in this order, whatever order the user gave."""

    def __add__(self, other: "Component | Components") -> "Components":
        return Components((self,)) + other

    def resolve(self, survey: Survey, choices: Choices) -> "Component | None":
        """Itself with every automatic choice made, or None if it has no use. It refuses a survey that does not suit."""
        return self

    def column_scales(self, survey: Survey, size: np.ndarray, pooled: bool) -> dict[str, np.ndarray]:
        """The centre and the scale, [2, region], of each auxiliary column. They are held with the parameters."""
        return {}

    def declare(self, catalogue: Catalogue) -> Equations:
        """Adds its parameters and shocks to the catalogue."""
        return Equations()

    def states(self, year: int) -> States:
        return States()

    @property
    def alike_in_regions(self) -> bool:
        """Whether its common shocks reach all regions as one series, which can then be written once."""
        return True


class Components(tuple[Component, ...]):
    def __add__(self, other: "Component | Components") -> "Components":  # type: ignore[override]
        return Components((*self, *(other if isinstance(other, tuple) else (other,))))
