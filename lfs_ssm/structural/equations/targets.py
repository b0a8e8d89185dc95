"""The published quantities as probes of a graph, for the regions and for their aggregates."""

import numpy as np

from lfs_ssm.kalman.graph import PROBE, GraphBuilder
from lfs_ssm.structural.equations.jumps import Jumps, Place
from lfs_ssm.structural.equations.paths import Path, Paths, Series, Tangents
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.equations.trend_cycle import Ends, Filter
from lfs_ssm.structural.toolkit.scale import Line
from lfs_ssm.structural.toolkit.sums import add_up
from lfs_ssm.structural.toolkit.unknowns import Named

CYCLE = ("trend_cycle", "trend_cycle_change")
"""These are published as they are before benchmarking."""
QUANTITIES = ("estimate", "trend", "seasonal", "adjusted", "change", "trend_change", *CYCLE)
_ROUNDING = 1e-13


class Targets:
    """`probes[name, quantity, period]`, with the `offset` to add to each after multiplying by the unit.

    They start at period `first`. Changes are over `span` periods. The trend-cycle needs `beyond`: the parameters and
    jumps that carry the series past the data's ends.
    """

    def __init__(
        self,
        builder: GraphBuilder,
        system: System,
        *,
        real_time: bool,
        quantities: tuple[str, ...],
        first: int = 0,
        span: int = 1,
        tangents: Tangents | None = None,
        beyond: tuple[Named, Jumps] | None = None,
    ) -> None:
        sample = system.sample
        self.quantities, self.unit = quantities, sample.baseline.unit
        self._builder, self._system, self._paths = builder, system, Paths(system, real_time, tangents)
        self._time = time = np.arange(system.periods)
        self._last = time if real_time else np.full(len(time), time[-1])
        known = np.minimum(time, sample.shape[1] - 1)
        self._weights = [
            sample.aggregate_weights(members)[:, known] for members in sample.aggregates.values()
        ]
        shape = (len(sample.names), len(quantities), len(time))
        # A smoothed probe is read when the last period that it needs has been written.
        reach = np.array(
            [[Filter.reach(sample.survey.periods_per_year) * (name in CYCLE)] for name in quantities]
        )
        read_at = np.minimum(time + reach, self._last)
        self.probes = builder.add(PROBE, read_at, np.zeros(shape, dtype=int), where=time >= first)
        if reach.any():
            self._paths.merge_adjusted(builder, system)
        self.offset, self.blank = np.zeros(shape), np.zeros(shape, dtype=bool)
        self._unseen: dict[int, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = {}
        for i, quantity in enumerate(quantities):
            if quantity in CYCLE:
                assert beyond is not None
                self._write_cycle(i, *beyond)
            elif quantity == "seasonal":
                self._add(i, self._paths.seasonal, time)
            else:
                self._write_series(i, span)
        self._first = first
        self.probes, self.offset, self.blank = (
            array[..., first:] for array in (self.probes, self.offset, self.blank)
        )

    def _add(self, i: int, path: Path, periods: np.ndarray, *, same_members: bool = True) -> None:
        """Add to quantity i a path that is of `periods`. Aggregates have the weights of those periods."""
        regions = len(path.offset)
        add_up(self._builder, self.probes[:regions, i], path.terms)
        self.offset[:regions, i] += path.offset * self.unit
        for row, weight in enumerate(self._weights, start=regions):
            then = weight[:, periods]
            # A region's arrival is no change in the population.
            differs = ((then > 0) != (weight > 0)).any(axis=0)
            self.blank[row, i] |= ~weight.any(axis=0) | (differs & same_members)
            weighted = path * np.where(differs, weight, then)
            add_up(self._builder, self.probes[row, i], weighted.terms)
            self.offset[row, i] += weighted.offset.sum(axis=0) * self.unit

    def _write_series(self, i: int, span: int) -> None:
        paths, quantity, time = self._paths, self.quantities[i], self._time
        series = {"estimate": paths.estimate, "trend": paths.trend, "trend_change": paths.trend}.get(
            quantity, paths.adjusted
        )
        self._add(i, series.at(time), time)
        if quantity.endswith("change"):
            earlier = np.maximum(time - span, 0)
            self._add(i, series.at(earlier) * -1.0, earlier)
            self.blank[:, i] |= time < span

    def _write_cycle(self, i: int, parameters: Named, jumps: Jumps) -> None:
        system, paths, last = self._system, self._paths, self._last
        change = self.quantities[i].endswith("change")
        cycle = Filter.of(system.sample.survey.periods_per_year, last, change=change)
        jumped = system.declared_steps | (jumps.mark[1:] == Place.LEVEL) | (jumps.mark[0] == Place.LEVEL)
        for lag, weight, periods in zip(cycle.lags, cycle.weights, cycle.periods, strict=True):
            inside = np.clip(periods, 0, last)
            self._add(
                i, paths.adjusted.at(inside) * (weight * (inside == periods)), inside, same_members=False
            )
            correction = cycle.step_correction(lag) * jumped[:, inside] * ((inside == periods) & (inside > 0))
            if np.abs(correction).max() > 1e-9:
                step = paths.trend.at(inside) - paths.trend.at(np.maximum(inside - 1, 0))
                self._add(i, step * correction, inside, same_members=False)
        ends, gain = Ends(system, parameters, jumps), paths.trend.line.gain
        rates = Line(gain, np.zeros(gain.shape))
        self._unseen[i] = []
        for forward, end in ((True, last), (False, np.zeros_like(last))):
            outside = cycle.outside(forward)
            on_slope, on_growth = ends.loadings(outside, forward)
            path = paths.trend.at(end) * outside.sum(axis=0)
            path += Series(system.population.slope, rates, []).at(end) * on_slope
            path += Series(system.population.growth, rates, []).at(end) * on_growth
            self._add(i, path, end, same_members=False)
            own, common = ends.shocks(outside, last, forward)
            self._unseen[i].append((own * gain[:, end], common * gain[:, end], end))
        if change:
            self.blank[:, i, 0] = True

    def unseen(self, row: int, i: int) -> np.ndarray:
        """[shock, period]: the effects of independent standard shocks outside the data, in the data's unit."""
        regions, effects = self._system.sample.shape[0], [np.zeros((0, len(self._time)))]
        for own, common, end in self._unseen.get(i, ()):
            if row < regions:
                effects += [own[:, row], common[:, row]]
            else:
                weight = self._weights[row - regions][:, end]
                effects += [(own * weight).reshape(-1, len(self._time)), (common * weight).sum(axis=1)]
        return np.vstack(effects)[:, self._first :] * self.unit

    def in_data_units(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blank = np.where(self.blank, np.nan, 0.0)
        # A value that is observed exactly is left with a variance of rounding error.
        variance = np.where(variance < _ROUNDING, 0.0, variance).reshape(blank.shape) * self.unit**2
        for i in self._unseen:
            variance[:, i] += [(self.unseen(row, i) ** 2).sum(axis=0) for row in range(len(variance))]
        return mean.reshape(blank.shape) * self.unit + self.offset + blank, variance + blank
