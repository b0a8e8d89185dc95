"""Collects a model's parameters, and the values that its equations are made of.

A shock in region a is a part of its own plus a loading times a part that all regions have in common:

    shock[a] = sd size[a]^power (deviation[a] sqrt(1 - correlation) own[a] + loading[a] sqrt(correlation) common)

That is for pooled regions. Others have an sd each, and no power, deviation or loading.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lfs_ssm.structural.toolkit.context import RATE_SIZE_POWER, Context
from lfs_ssm.structural.toolkit.unknowns import Formula, Point, Prior, Unknown, Value

Measure = Callable[[], np.ndarray]
"""Something measured on the data. Only a search calls it, so held parameters suit data of any length."""

EXACT_WIDENING = 1.7
"""Without survey error the data say more, and the series may be of any kind, so the sizes' priors are wider."""
SIZE_POWER = Unknown("size_power", Prior("none", RATE_SIZE_POWER, 0.25, 0.1, firm=True))
REGIONAL_TREND = Unknown("regional_trend", Prior("log", 1.0, 0.4, 0.25, firm=True))
REGIONAL_SEASONAL = Unknown("regional_seasonal", Prior("log", 1.0, 0.4, 0.25, firm=True))
LOADING = Unknown("loading", Prior("log", 1.0, 0.25, 0.1, firm=True))


@dataclass(frozen=True)
class Source:
    """A kind of shock: its size, the share of its variance that regions have in common, and their deviations."""

    sd: Unknown
    correlation: Unknown
    deviation: Unknown | None

    @classmethod
    def named(cls, name: str, sd: Prior, *, correlation: float, deviation: Unknown | None = None) -> "Source":
        shared = Unknown(f"{name}_correlation", Prior("logit", correlation, 1.0, 0.5))
        return cls(Unknown(f"{name}_sd", sd), shared, deviation)


@dataclass(frozen=True, eq=False)
class Shock:
    """The variances of a shock's regional and common parts, and each region's loading on the common one."""

    own: Value
    common: Value | None = None
    loading: Value | None = None


@dataclass(frozen=True)
class Entry:
    """A parameter of this model: one value or, if `regional`, one each.

    It starts at its prior's centre times any `yardstick`, which gives it the data's unit; or else at `start`.
    """

    unknown: Unknown
    prior: Prior | Callable[[], Prior]
    regional: bool
    yardstick: Measure | None = None
    start: Measure | None = None
    free: bool = True


class Catalogue:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.entries: list[Entry] = []
        self.values: list[Value] = []
        self._deviations: dict[Unknown, None] = {}
        log_size = np.log(context.size)
        self.scale: Value = Formula(
            lambda at: np.exp(at[SIZE_POWER] * log_size) if SIZE_POWER in at else np.ones((1, 1))
        )
        """How large each region's shocks are for its level alone."""

    def add(
        self,
        unknown: Unknown,
        *,
        prior: Prior | Callable[[], Prior] | None = None,
        regional: bool | None = None,
        yardstick: Measure | None = None,
        start: Measure | None = None,
        free: bool = True,
    ) -> None:
        """A parameter that pooled regions share, unless `regional` says otherwise."""
        regional = not self.context.pooled if regional is None else regional
        self.entries.append(Entry(unknown, prior or unknown.prior, regional, yardstick, start, free))

    def value(self, compute: Callable[[Point], np.ndarray]) -> Value:
        self.values.append(value := Formula(compute))
        return value

    def shock(self, source: Source, yardstick: Measure, *, by_state: Value | None = None) -> Shock:
        """A new shock with its parameters. `by_state` multiplies the variance of each of its states."""
        prior = source.sd.prior
        if self.context.error_variance is None:
            prior = replace(prior, sd=prior.sd * EXACT_WIDENING)
        self.add(source.sd, prior=prior, yardstick=yardstick)
        if self.context.joint:
            self.add(source.correlation, regional=False)
        if source.deviation is not None:
            self._deviations[source.deviation] = None
        return self.shock_like(source, Formula(lambda at: at[source.sd]), by_state=by_state)

    def shock_like(self, source: Source, sd: Value, *, by_state: Value | None = None) -> Shock:
        """A shock of size `sd` that regions share as they do `source`. It has no parameters of its own."""
        joint, pooled = self.context.joint, self.context.pooled

        def spread(at: Point, variance: np.ndarray) -> np.ndarray:
            return variance if by_state is None else variance[..., None] * at(by_state)

        def own(at: Point) -> np.ndarray:
            variance = (at(sd) * (at(self.scale) * at.factor(source.deviation))) ** 2
            return spread(at, variance * (1 - at[source.correlation]) if joint else variance)

        def common(at: Point) -> np.ndarray:
            return spread(at, at(sd) ** 2 * at[source.correlation] if pooled else at[source.correlation])

        def loading(at: Point) -> np.ndarray:
            return at(self.scale) * at.factor(LOADING) if pooled else at(sd)

        if not joint:
            return Shock(self.value(own))
        return Shock(common=self.value(common), loading=self.value(loading), own=self.value(own))

    def add_pooling(self, *, loadings: bool) -> None:
        """The ways in which pooled regions differ, for the shocks so far."""
        if self.context.pooled and self.context.joint:
            self.add(SIZE_POWER, prior=replace(SIZE_POWER.prior, centre=self.context.size_power))
            for deviation in self._deviations:
                self.add(deviation, regional=True)
            if loadings:
                self.add(LOADING, regional=True)
