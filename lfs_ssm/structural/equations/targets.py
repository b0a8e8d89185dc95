"""The published quantities as probes of a graph, for the regions and for their aggregates."""

import numpy as np

from lfs_ssm.kalman.graph import PROBE, GraphBuilder
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.toolkit.sums import Sum, Term, add_up, lagged, scaled

QUANTITIES = ("estimate", "trend", "seasonal", "adjusted", "change", "trend_change")
_CHANGE_OF = {"change": "adjusted", "trend_change": "trend"}


class Targets:
    """`probes[name, quantity, period]`, with what to add to each after multiplying by the unit.

    Changes are over `span` periods.
    """

    def __init__(
        self,
        builder: GraphBuilder,
        system: System,
        *,
        real_time: bool,
        quantities: tuple[str, ...] = QUANTITIES,
        span: int = 1,
    ) -> None:
        sample, population = system.sample, system.population
        self.quantities, self.unit = quantities, sample.baseline.unit
        regions, time = sample.shape[0], np.arange(system.periods)
        shape, last = (regions, len(time)), np.minimum(time, sample.shape[1] - 1)
        level = system.redesigns.in_force if real_time else system.redesigns.to_new
        value = [Term(population.value)]
        sums: dict[str, Sum] = {
            "estimate": value,
            "trend": population.trend,
            "seasonal": population.seasonal,
            "adjusted": value + scaled(population.seasonal, -1.0),
        }
        self.probes = builder.add(PROBE, time, np.zeros((len(sample.names), len(quantities), 1), dtype=int))
        self.offset, self.blank = np.zeros(self.probes.shape), np.zeros(self.probes.shape, dtype=bool)
        rows = [(slice(0, regions), np.ones(shape))] + [
            (slice(regions + i, regions + i + 1), sample.aggregate_weights(members)[:, last])
            for i, members in enumerate(sample.aggregates.values())
        ]
        for row, weight in rows:
            is_aggregate = row.start > 0
            before = weight[:, np.maximum(time - span, 0)]
            centre = (
                (weight * sample.baseline.centre[:, None]).sum(axis=0)
                if is_aggregate
                else sample.baseline.centre[:, None]
            )
            for i, quantity in enumerate(quantities):
                probes, terms = self.probes[row, i], sums[_CHANGE_OF.get(quantity, quantity)]
                shift = [] if quantity == "seasonal" else level
                add_up(builder, probes, [term.times(weight) for term in terms + shift])
                if quantity in _CHANGE_OF:
                    # Both periods are put at this period's level, so that a redesign is no change.
                    earlier = lagged(terms, shape, span) + shift
                    add_up(builder, probes, [term.times(-before) for term in earlier])
                    self.offset[row, i, span:] = centre[span:] - centre[:-span] if is_aggregate else 0.0
                    # A region's arrival is no change in the population.
                    self.blank[row, i] = (time < span) | ((before > 0) != (weight > 0)).any(axis=0)
                elif quantity != "seasonal":
                    self.offset[row, i] = centre
                self.blank[row, i] |= ~weight.any(axis=0)

    def keep_from(self, first: int) -> None:
        self.probes, self.offset, self.blank = (
            array[..., first:] for array in (self.probes, self.offset, self.blank)
        )

    def in_data_units(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blank = np.where(self.blank, np.nan, 0.0)
        # A value that is observed exactly is left with a variance of rounding error.
        variance = np.where(variance < 1e-13, 0.0, variance)
        return (
            mean.reshape(blank.shape) * self.unit + self.offset + blank,
            variance.reshape(blank.shape) * self.unit**2 + blank,
        )
