"""What a fit settled where its model left the choice to the data. Updates keep these until the next refit."""

from dataclasses import dataclass
from typing import Literal

Scale = Literal["additive", "multiplicative"]
SeasonalForm = Literal["adaptive", "dummy", "trigonometric"]


@dataclass(frozen=True)
class Choices:
    """`floor` keeps a count from going below zero. `shock_rule` "threshold" is that of fits stored in format 1."""

    scale: Scale
    growth: bool
    floor: bool
    seasonal_form: SeasonalForm = "adaptive"
    shock_rule: Literal["mixture", "threshold"] = "mixture"
