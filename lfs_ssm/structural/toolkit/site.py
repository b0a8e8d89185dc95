"""Where a component writes its equations: in each region's block of the graph, or once in the common block."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lfs_ssm.kalman.graph import ABSENT, COMMON, DIFFUSE, OBSERVED, ONE, STATE, GraphBuilder
from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.toolkit.averages import moving_average
from lfs_ssm.structural.toolkit.catalogue import Shock
from lfs_ssm.structural.toolkit.context import Context
from lfs_ssm.structural.toolkit.sums import Sum, add_up
from lfs_ssm.structural.toolkit.unknowns import Value
from lfs_ssm.structural.toolkit.values import Values


@dataclass
class Site:
    """A `common` site gets the common part of each shock, and a regional one the rest.

    With `coupled`, regional variables also load on common shocks. `shock_variables` has each single shock's
    variables, [the common part and then the regions, period].
    `coefficients` maps the name of each reported constant to its variables [region] and their unit.
    """

    builder: GraphBuilder
    context: Context
    values: Values
    vector: np.ndarray
    periods: int
    common: bool = False
    coupled: bool = False
    shock_variables: dict[Shock, np.ndarray] = field(default_factory=dict)
    coefficients: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def blocks(self) -> np.ndarray:
        return np.array([COMMON]) if self.common else 1 + np.arange(self.context.regions)

    @property
    def time(self) -> np.ndarray:
        return np.arange(self.periods)

    @property
    def calendar(self) -> pd.PeriodIndex:
        """The survey's periods, and any that are forecast."""
        return pd.period_range(self.context.survey.periods[0], periods=self.periods)

    def index(self, value: Value) -> np.ndarray:
        """[series, 1, state or 1]"""
        return self.values.index(value)[: len(self.blocks)].reshape(len(self.blocks), 1, -1)

    def link(
        self, child: np.ndarray, parent: np.ndarray, base: ArrayLike = 1.0, by: Value | None = None
    ) -> None:
        """child += base * by * parent. With `by`, the arrays are [series, time]."""
        self.builder.link(child, parent, base, ONE if by is None else self.index(by)[:, 0])

    def shocked(
        self, shock: Shock, time: ArrayLike, *, states: int = 1, profile: ArrayLike = 1.0
    ) -> np.ndarray:
        """New variables [series, time, state], each with a shock whose variance is multiplied by `profile`."""
        time = np.reshape(time, (-1, 1))
        shape = (len(self.blocks), len(time), states)
        profile = np.broadcast_to(np.asarray(profile, dtype=float)[..., None], shape)
        common = None
        if self.coupled and shock.common is not None:
            variance = self.index(shock.common)[0]
            common = self.builder.add(
                STATE, time, COMMON, np.ones(shape[1:]), variance, where=self.vector[variance] > 0
            )
        part = shock.common if self.common else shock.own
        assert part is not None
        variables = self.builder.add(STATE, time, self.blocks[:, None, None], profile, self.index(part))
        if common is not None:
            assert shock.loading is not None
            self.builder.link(variables, common, np.sqrt(profile), self.index(shock.loading))
        if states == 1:
            made = self.shock_variables.setdefault(
                shock, np.full((1 + self.context.regions, self.periods), ABSENT)
            )
            made[self.blocks[:, None], time[:, 0]] = variables[:, :, 0]
            if common is not None:
                made[COMMON, time[:, 0]] = common[:, 0]
        return variables

    def exact(self, time: ArrayLike, states: int = 1) -> np.ndarray:
        """New variables [series, time, state] with no shock."""
        return self.builder.add(
            STATE, np.reshape(time, (-1, 1)), self.blocks[:, None, None], np.zeros(states)
        )

    def diffuse(self, states: int = 1) -> np.ndarray:
        """Unknown constants [series, 1, state]. The regions' own absorb any that the common block would have."""
        return self.builder.add(
            DIFFUSE, 0, self.blocks[:, None, None], np.zeros(states), where=not self.common
        )

    def opening(self, states: int = 1) -> np.ndarray:
        """Variables with a flat prior. The unit variance changes nothing, but keeps first innovations positive."""
        constants = self.diffuse(states)
        variables = self.builder.add(STATE, 0, self.blocks[:, None, None], np.ones(states))
        self.builder.link(variables, constants)
        return variables

    def coefficient(
        self,
        name: str,
        members: np.ndarray,
        unit: float | np.ndarray = 1.0,
        *,
        known: np.ndarray | None = None,
    ) -> np.ndarray:
        """A reported constant in each member region, [region, 1].

        It is diffuse, unless `known` [2, region] gives its mean and variance there.
        """
        variables = np.full(len(members), ABSENT)
        if known is not None:
            variables = self.builder.add(STATE, 0, self.blocks, known[1], where=members & ~np.isnan(known[0]))
            self.builder.link(variables, ONE, known[0])
        diffuse = self.builder.add(DIFFUSE, 0, self.blocks, where=members & (variables == ABSENT))
        variables = np.where(variables == ABSENT, diffuse, variables)
        before = self.coefficients.get(name, (np.full(len(members), ABSENT),))[0]
        if ((before != ABSENT) & members).any():
            raise InputError(f"The model declares {name} twice for one region. Remove one.")
        self.coefficients[name] = np.where(members, variables, before), np.broadcast_to(unit, len(members))
        return variables[:, None]

    def observe(self, data: np.ndarray, noise: Value, loading: Value, terms: Sum) -> np.ndarray:
        """data [region, period] = loading * terms + noise, plus whatever is linked to the result."""
        variance, where = self.index(noise)[:, 0], ~np.isnan(data)
        observed = self.builder.add(OBSERVED, self.time, self.blocks[:, None], 1.0, variance, where=where)
        self.builder.link(observed, ONE, -data)
        add_up(self.builder, observed, terms, self.index(loading)[:, 0])
        return observed

    def carried_on(self, grid: np.ndarray, what: str, usual: np.ndarray | None = None) -> np.ndarray:
        """A known series, checked where the survey needs it. Elsewhere it is `usual`, or else its last value."""
        survey = self.context.survey
        needed = ~np.isnan(survey.direct)
        gaps = np.isnan(grid[:, : needed.shape[1]]) & needed
        if gaps.any():
            region, period = np.argwhere(gaps)[0]
            raise InputError(
                f"{what} has no value for {survey.regions[region]} in {survey.periods[period]}. Add it."
            )
        if np.isnan(grid[:, needed.shape[1] :]).any():
            treatment = (
                "is held at its last value" if usual is None else "takes its usual value for the season"
            )
            notify(f"{what} ends before the forecast does, so it {treatment}. Add its future values.")
        if usual is not None:
            return np.where(np.isnan(grid), usual, grid)
        first = grid[np.arange(len(grid)), np.isfinite(grid).argmax(axis=1)]
        return moving_average(grid, first, 1.0)[:, 1:]
