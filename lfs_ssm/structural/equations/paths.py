"""The regions' published series as sums of a graph's variables, on either scale."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lfs_ssm.kalman.graph import COMMON, STATE, GraphBuilder
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.toolkit.scale import Line
from lfs_ssm.structural.toolkit.sums import Sum, Term, add_up, scaled


@dataclass(frozen=True)
class Path:
    """terms + offset, [region, period], in multiples of the baseline's unit."""

    terms: Sum
    offset: np.ndarray

    def __add__(self, other: "Path") -> "Path":
        return Path(self.terms + other.terms, self.offset + other.offset)

    def __mul__(self, factor: ArrayLike) -> "Path":
        return Path(scaled(self.terms, factor), self.offset * factor)

    def __sub__(self, other: "Path") -> "Path":
        return self + other * -1.0


@dataclass(frozen=True)
class Series:
    """A working sum, and the line that puts it on the data's scale. `shift` moves it to the published design."""

    working: Sum
    line: Line
    shift: Sum

    def at(self, periods: np.ndarray) -> Path:
        """For each period, its value in another, but at its own design's level, so that a redesign is no change."""
        shape, gain = self.line.gain.shape, self.line.gain[:, periods]
        moved = [
            Term(*(np.broadcast_to(array, shape)[:, periods] for array in term)) for term in self.working
        ]
        return Path(scaled(moved + self.shift, gain), self.line.offset[:, periods])


@dataclass(frozen=True)
class Tangents:
    """First estimates of the working `value`, `trend` and `seasonal`, [region, period], to be linear around.

    `spread` is the variance of the value's and the trend's, which lifts a forecast's mean above its median.
    """

    value: np.ndarray
    trend: np.ndarray
    seasonal: np.ndarray
    spread: tuple[ArrayLike, ArrayLike] = (0.0, 0.0)


class Paths:
    """Without `tangents`, these are the working values: the published ones if the scale is additive."""

    def __init__(self, system: System, real_time: bool, tangents: Tangents | None) -> None:
        sample, population = system.sample, system.population
        shape = (sample.shape[0], system.periods)
        shift = system.redesigns.in_force if real_time else system.redesigns.to_new
        centre = np.broadcast_to(sample.baseline.centre[:, None] / sample.baseline.unit, shape)
        value = trend = adjusted = Line(np.ones(shape), centre)
        if tangents is not None:
            value, trend, adjusted = _lines(system, tangents)
        total = [Term(population.value)]
        self.estimate = Series(total, value, shift)
        self.trend = Series(population.trend, trend, shift)
        self.adjusted = Series(total + scaled(population.seasonal, -1.0), adjusted, shift)
        self.seasonal = Path(
            scaled(total + shift, value.gain - adjusted.gain) + scaled(population.seasonal, adjusted.gain),
            value.offset - adjusted.offset,
        )

    def merge_adjusted(self, builder: GraphBuilder, system: System) -> None:
        """Make each region's own terms of the adjusted series one variable, which is cheaper to carry for long."""
        merged = builder.add(STATE, np.arange(system.periods), system.graph.block[system.population.value])
        common = [Term(merged)]
        for term in self.adjusted.working:
            if (system.graph.block[term.variables] == COMMON).all():
                common.append(term)
            else:
                add_up(builder, merged, [term])
        self.adjusted = replace(self.adjusted, working=common)


def _lines(system: System, tangents: Tangents) -> tuple[Line, Line, Line]:
    """The adjusted value is Y c exp(-S / r), for the mean seasonal factor c."""
    baseline, scale = system.sample.baseline, system.sample.baseline.log_scale
    assert scale is not None
    reference = scale.reference[:, None]

    def line(working: np.ndarray, variance: ArrayLike) -> Line:
        """With the mean and the variance of the lognormal, if the working value is normal."""
        relative = np.clip(np.nan_to_num(variance / reference**2), 1e-12, 1.0)
        mean = scale.natural(working) * np.exp(relative / 2)
        gain = mean / reference * np.sqrt(np.expm1(relative) / relative)
        centred = np.nan_to_num(working) - baseline.centre[:, None]
        return Line(gain, (mean - gain * centred) / baseline.unit)

    # Where there are data, the measurement's own line keeps benchmarks and exact values to the last digit.
    anchored = np.pad(system.sample.anchored, ((0, 0), (0, system.periods - system.sample.shape[1])))
    pairs = zip(system.line, line(tangents.value, tangents.spread[0]), strict=True)
    value = Line(*(np.where(anchored, measured, free) for measured, free in pairs))
    trend = Line(*(part * scale.mean_factor for part in line(tangents.trend, tangents.spread[1])))
    seasonal = np.clip(np.nan_to_num(tangents.seasonal), -5 * reference, 5 * reference)
    factor = scale.mean_factor * np.exp(-seasonal / reference)
    adjusted = Line(factor * value.gain, factor * (value.offset + value.gain * seasonal / baseline.unit))
    return value, trend, adjusted
