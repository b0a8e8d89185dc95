"""A model's named parameters: their ranges, starting values and priors, and the vector that the optimiser sees."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from lfs_ssm.messages import InputError
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.toolkit.catalogue import Entry
from lfs_ssm.structural.toolkit.lookups import by_region

_MARGIN = 1e-5


@dataclass(frozen=True)
class Parameter:
    """One value for all regions, or one each.

    The optimiser works on an unbounded transform of it: "log"; "logit", within `low` and `high`; "none"; and,
    where an estimate may lie on the boundary, "root" (a size) and "sine" (within `low` and `high`). The prior is
    normal on that scale, centred on `start`. `step` is a guess at the standard error there.
    """

    name: str
    start: np.ndarray
    transform: str
    prior_sd: float
    step: float
    low: float = 0.0
    high: float = 1.0
    has_unit: bool = False
    free: np.ndarray | bool = True
    excluded: tuple[str, ...] = ()

    @classmethod
    def of(cls, entry: Entry, sample: Sample) -> "Parameter":
        prior = entry.prior() if callable(entry.prior) else entry.prior
        centre = prior.centre_for(sample.survey.periods_per_year)
        start = np.full(sample.shape[0] if entry.regional else 1, centre)
        if entry.yardstick is not None:
            start = start * entry.yardstick()
        elif entry.start is not None:
            start = entry.start()
        if not (sample.model.priors or prior.firm):
            # Without a prior, the estimate may lie on the boundary, and the transform must reach it.
            if entry.yardstick is not None:
                prior = replace(prior, transform="root")
            elif prior.transform == "logit":
                prior = replace(prior, transform="sine", step=0.2)
            prior = replace(prior, sd=np.inf)
        return cls(
            name=entry.unknown.name,
            start=start,
            transform=prior.transform,
            prior_sd=prior.sd,
            step=prior.step,
            low=prior.low,
            high=prior.high,
            has_unit=entry.yardstick is not None,
            free=entry.free,
            excluded=entry.unknown.excluded,
        )

    def natural(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and its derivative."""
        span = (self.high - self.low) * (1 - 2 * _MARGIN)
        bottom = self.low + (self.high - self.low) * _MARGIN
        if self.transform == "log":
            value = np.exp(np.clip(x, -30, 30))
            return value, value
        if self.transform == "logit":
            return bottom + span * expit(x), span * expit(x) * expit(-x)
        if self.transform == "sine":
            return bottom + span * np.sin(x) ** 2, span * np.sin(2 * x)
        if self.transform == "root":
            length = np.hypot(x, 1e-2)
            return self.start * length, self.start * x / length
        return x, np.ones_like(x)

    def opening(self) -> np.ndarray:
        share = np.clip((self.start - self.low) / (self.high - self.low), _MARGIN, 1 - _MARGIN)
        if self.transform == "log":
            return np.log(np.maximum(self.start, 1e-300))
        transformed = {"logit": logit(share), "sine": np.arcsin(np.sqrt(share)), "root": np.ones_like(share)}
        return np.asarray(transformed.get(self.transform, self.start))

    def fixed_at(self, value: float | dict[str, float], sample: Sample) -> "Parameter":
        if isinstance(value, dict) and len(self.start) != sample.shape[0]:
            raise InputError(
                f"{self.name} is shared by the regions, so it is fixed at one figure, not one each."
            )
        given = by_region(sample.survey, value, np.nan, f"fixed {self.name}")[: len(self.start)]
        low, high = {"log": (0, np.inf), "root": (0, np.inf), "none": (-np.inf, np.inf)}.get(
            self.transform, (self.low, self.high)
        )
        wrong = (given <= low) if "low" in self.excluded else (given < low)
        wrong |= (given >= high) if "high" in self.excluded else (given > high)
        if wrong.any():
            raise InputError(
                f"{self.name} is fixed at {given[wrong][0]:g}. It must lie between {low:g} and {high:g}."
            )
        given = given / sample.baseline.unit if self.has_unit else given
        return replace(
            self, start=np.where(np.isnan(given), self.start, given), free=np.isnan(given) & self.free
        )


class ParameterSpace:
    """The free parameters as one vector, scaled so that each has a standard error near one."""

    def __init__(self, entries: list[Entry], sample: Sample) -> None:
        named = {entry.unknown.name: Parameter.of(entry, sample) for entry in entries}
        for name, value in sample.model.fixed.items():
            if name not in named:
                raise InputError(f"This model has no parameter {name!r} to fix. It has: {', '.join(named)}.")
            named[name] = named[name].fixed_at(value, sample)
        self.parameters = named
        self.free = {
            name: np.flatnonzero(np.broadcast_to(parameter.free, parameter.start.shape))
            for name, parameter in named.items()
            if np.any(parameter.free)
        }
        counts = [len(where) for where in self.free.values()]
        self.size = sum(counts)
        self.slices = {
            name: slice(end - count, end)
            for name, count, end in zip(self.free, counts, np.cumsum(counts), strict=True)
        }
        self.name_of = np.repeat(np.arange(len(counts)), counts)
        self.region_of = np.full(self.size, -1)
        self._opening, self._step, self.prior_precision = np.zeros((3, self.size))
        for name, where in self.free.items():
            parameter, own = named[name], self.slices[name]
            self._opening[own], self._step[own] = parameter.opening()[where], parameter.step
            self.prior_precision[own] = (parameter.step / parameter.prior_sd) ** 2
            if len(parameter.start) > 1:
                self.region_of[own] = where

    def natural(self, x: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Every parameter by name, and the derivative of each free one. Zero is the start."""
        values = {name: parameter.start for name, parameter in self.parameters.items()}
        unscaled, slope = self._opening + self._step * x, np.empty(self.size)
        for name, where in self.free.items():
            everywhere = np.zeros(len(values[name]))
            everywhere[where] = unscaled[self.slices[name]]
            value, derivative = self.parameters[name].natural(everywhere)
            values[name] = values[name].copy()
            values[name][where], slope[self.slices[name]] = value[where], derivative[where]
        return values, slope * self._step

    def gather(self, by_name: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([by_name[name][where] for name, where in self.free.items()])

    def scatter(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """A vector's entries by name, with NaN for fixed parameters."""
        named = {name: np.full(len(parameter.start), np.nan) for name, parameter in self.parameters.items()}
        for name, where in self.free.items():
            named[name][where] = vector[self.slices[name]]
        return named
