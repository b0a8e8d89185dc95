"""Parameters, their priors, and formulas in them.

Code reaches a parameter through its `Unknown`, so a misspelt one fails at once. Its name is for users and stores.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

import numpy as np

Named = dict[str, np.ndarray]
"""Parameter values by name, each one figure or one for each region."""
Result = TypeVar("Result")


@dataclass(frozen=True)
class Prior:
    """Normal on the transformed scale. A size's `centre` is a multiple of a yardstick measured on the data.

    `step` guesses the standard error on that scale. A `firm` prior stays on under maximum likelihood, because the
    parameter is a deviation or is not identified without it.
    """

    transform: Literal["log", "logit", "none", "root", "sine"]
    centre: float
    sd: float
    step: float
    quarterly_centre: float | None = None
    annual_centre: float | None = None
    low: float = 0.0
    high: float = 1.0
    firm: bool = False

    def centre_for(self, periods_per_year: int) -> float:
        given = {4: self.quarterly_centre, 1: self.annual_centre or self.quarterly_centre}
        return given.get(periods_per_year) or self.centre


@dataclass(frozen=True)
class Unknown:
    """A parameter. A user may not fix it at an `excluded` value, which would leave no proper model."""

    name: str
    prior: Prior
    excluded: tuple[Literal["low", "high"], ...] = ()


@dataclass(frozen=True, eq=False)
class Formula(Generic[Result]):
    """A function of the parameters. It must accept complex ones, which is how it is differentiated."""

    compute: Callable[["Point"], Result]


Value = Formula[np.ndarray]
"""Coefficients or variances [variant, region or 1, ...] that equations may refer to."""


class Point:
    """Parameter values as arrays [variant, region or 1]. `at[unknown]` gives one, and `at(formula)` a result."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._arrays = arrays
        self._results: dict[Formula[Any], Any] = {}

    @classmethod
    def of(cls, parameters: Mapping[str, np.ndarray]) -> "Point":
        return cls({name: value[None] for name, value in parameters.items()})

    def __contains__(self, unknown: Unknown) -> bool:
        return unknown.name in self._arrays

    def __getitem__(self, unknown: Unknown) -> np.ndarray:
        return self._arrays[unknown.name]

    def __call__(self, formula: Formula[Result]) -> Result:
        if formula not in self._results:
            self._results[formula] = formula.compute(self)
        result: Result = self._results[formula]
        return result

    def factor(self, unknown: Unknown | None) -> np.ndarray | float:
        """A multiplier, which is 1 in a model that does not have it."""
        return self[unknown] if unknown is not None and unknown in self else 1.0
