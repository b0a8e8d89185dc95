"""Real-time and smoothed estimates of the published quantities, with every source of error counted."""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.kalman.filtering import DegenerateError
from lfs_ssm.kalman.graph import GraphBuilder, Numbers
from lfs_ssm.kalman.information import Constraints, Solution
from lfs_ssm.kalman.realtime import RealTime
from lfs_ssm.kalman.smoothing import Smoother
from lfs_ssm.kalman.tape import NONE
from lfs_ssm.messages import InputError
from lfs_ssm.structural.equations.jumps import Jumps
from lfs_ssm.structural.equations.paths import Tangents
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.equations.targets import CYCLE, QUANTITIES, Targets
from lfs_ssm.structural.inference.benchmarking import Benchmarks
from lfs_ssm.structural.inference.findings import STEP, Averaging
from lfs_ssm.structural.toolkit.unknowns import Named


class Problem:
    """A system's graph with probes for the targets and the benchmarks, from period `first` on.

    The `parameters` are those at which the multiplicative scale is made linear, and the trend carried past the data.
    """

    def __init__(
        self,
        system: System,
        jumps: Jumps,
        benchmarks: Benchmarks | None,
        parameters: Named | None,
        *,
        real_time: bool = False,
        quantities: tuple[str, ...] = QUANTITIES,
        first: int = 0,
        span: int = 1,
    ) -> None:
        self.system, self.jumps, self._real_time = system, jumps, real_time
        tangents = (
            None if parameters is None else find_tangents(system, jumps, parameters, real_time=real_time)
        )
        builder = GraphBuilder(system.graph if real_time else system.reduction.graph)
        beyond = None if parameters is None else (parameters, jumps)
        self.targets = Targets(
            builder,
            system,
            real_time=real_time,
            quantities=quantities,
            first=first,
            span=span,
            tangents=tangents,
            beyond=beyond,
        )
        self.constrained = NONE if benchmarks is None else benchmarks.write(builder, system)
        self.graph, probes = builder.build(), self.targets.probes.ravel()
        self.solver = (RealTime if real_time else Smoother)(
            self.graph, probes, apart=system.apart, constrained=self.constrained
        )

    @property
    def free(self) -> np.ndarray:
        """The probes that are published as they are before benchmarking."""
        targets = self.targets
        return np.broadcast_to(np.isin(targets.quantities, CYCLE)[:, None], targets.probes.shape).ravel()

    def constraints(self, error: np.ndarray | None = None) -> Constraints:
        return Constraints(self.constrained, np.empty((0, 0)) if error is None else error)

    def numbers(self, parameters: Named, jumps: Jumps | None = None) -> Numbers:
        system, jumps = self.system, jumps or self.jumps
        if self._real_time:
            return system.with_jumps(self.graph.numbers(system.values.evaluate(parameters)), jumps)
        return system.reduced_numbers(self.graph, parameters, jumps)

    def run(self, parameters: Named, error: np.ndarray | None = None) -> Solution:
        """The targets' standardised means and variances, given the benchmarks' mean square `error`."""
        return self.solver.run(self.numbers(parameters), self.constraints(error))

    def means(
        self, parameters: Named, gaps: list[np.ndarray] | None = None, jumps: Jumps | None = None
    ) -> np.ndarray:
        return self.solver.means(self.numbers(parameters, jumps), self.constraints(), gaps, self.free)


def find_tangents(system: System, jumps: Jumps, parameters: Named, *, real_time: bool) -> Tangents | None:
    """From a first pass on the working scale. Its variances matter only for periods without data."""
    if not system.sample.context.multiplicative:
        return None
    problem = Problem(
        system, jumps, None, None, real_time=real_time, quantities=("estimate", "trend", "seasonal")
    )
    regions, periods, _ = system.sample.shape
    if system.periods == periods:
        means = problem.means(parameters)
        return Tangents(
            *problem.targets.in_data_units(means, np.zeros(len(means)))[0][:regions].swapaxes(0, 1)
        )
    solution = problem.run(parameters)
    mean, variance = (
        part[:regions] for part in problem.targets.in_data_units(solution.mean, solution.variance)
    )
    return Tangents(mean[:, 0], mean[:, 1], mean[:, 2], (variance[:, 0], variance[:, 1]))


@dataclass(frozen=True)
class Estimates:
    """Arrays [name, quantity, period] in the data's unit. `deviations` has one more axis in front: the squares
    along it sum to the part of the variance that comes from the parameters and the explanations of surprises."""

    quantities: tuple[str, ...]
    mean: np.ndarray
    variance: np.ndarray
    deviations: np.ndarray

    def padded(self, first: int) -> "Estimates":
        """With blanks for the periods before `first`, where these start."""
        arrays = (self.mean, self.variance, self.deviations)
        blanks = (np.full((*array.shape[:-1], first), np.nan) for array in arrays)
        return Estimates(
            self.quantities, *(np.concatenate(pair, axis=-1) for pair in zip(blanks, arrays, strict=True))
        )


def solve(problem: Problem, averaging: Averaging, error: np.ndarray) -> Estimates:
    """`error` is the benchmarks' mean square error matrix.

    It is counted once, and so kept out of the spread between parameter values. It reaches the estimates through the
    gain at the held parameters, however doubtful those are, so an average over others may not lessen its part.
    """
    try:
        solution = problem.run(averaging.parameters, error)
        mean, variance, free_variance = solution.mean, solution.variance, solution.unconstrained_variance
        others = [problem.means(variant, solution.gaps) for variant in averaging.variants]
        if doubtful := bool(problem.jumps.doubt.any()):
            others.append(problem.means(averaging.parameters, solution.gaps, problem.jumps.nudged(STEP)))
        if averaging.over:
            averaged = [problem.run(one, error) for one in averaging.over]
            free_variance = np.mean([one.unconstrained_variance for one in averaged], axis=0)
            variance = np.mean([one.conditional_variance for one in averaged], axis=0) + np.maximum(
                np.mean([one.constraint_variance for one in averaged], axis=0), solution.constraint_variance
            )
    except DegenerateError:
        raise InputError(
            "The model is too rigid to meet its benchmark in every period. Free the level's or the irregular's "
            "variance, or switch the benchmark off."
        ) from None
    deviations = np.reshape(others, (len(others), len(mean))) - solution.unconstrained_mean
    deviations *= np.sqrt([averaging.weight] * len(averaging.variants) + [STEP**-2] * doubtful)[:, None]
    targets, free = problem.targets, problem.free
    mean, variance = (
        np.where(free, solution.unconstrained_mean, mean),
        np.where(free, free_variance, variance),
    )
    return Estimates(
        targets.quantities,
        *targets.in_data_units(mean, variance + (deviations**2).sum(axis=0)),
        deviations.reshape(len(others), *targets.probes.shape) * targets.unit,
    )
