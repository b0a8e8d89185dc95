"""Real-time and smoothed estimates of the published quantities, with every source of error counted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lfs_ssm.kalman.filtering import DegenerateError
from lfs_ssm.kalman.graph import GraphBuilder, Numbers
from lfs_ssm.kalman.information import Constraints, Solution
from lfs_ssm.kalman.realtime import RealTime
from lfs_ssm.kalman.smoothing import Smoother
from lfs_ssm.kalman.tape import NONE
from lfs_ssm.messages import InputError
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.equations.targets import QUANTITIES, Targets
from lfs_ssm.structural.inference.benchmarking import Benchmarks
from lfs_ssm.structural.inference.findings import Findings
from lfs_ssm.structural.inference.shocks import Jumps
from lfs_ssm.structural.toolkit.unknowns import Named


class Problem(ABC):
    """A system's graph with probes for the targets and the benchmarks."""

    def __init__(
        self,
        system: System,
        jumps: Jumps,
        benchmarks: Benchmarks | None,
        quantities: tuple[str, ...],
        *,
        real_time: bool,
        span: int = 1,
    ) -> None:
        self.system, self.jumps = system, jumps
        builder = GraphBuilder(system.graph if real_time else system.reduction.graph)
        self.targets = Targets(builder, system, real_time=real_time, quantities=quantities, span=span)
        self.constrained = NONE if benchmarks is None else benchmarks.write(builder, system)
        self.graph = builder.build()

    def constraints(self, error: np.ndarray | None = None) -> Constraints:
        return Constraints(self.constrained, np.empty((0, 0)) if error is None else error)

    @abstractmethod
    def run(self, parameters: Named, error: np.ndarray) -> Solution:
        """The targets' standardised means and variances, given the benchmarks' mean square `error`."""

    @abstractmethod
    def means(self, parameters: Named, gaps: list[np.ndarray] | None = None) -> np.ndarray:
        """The means alone."""


class RealTimeProblem(Problem):
    def __init__(self, system: System, jumps: Jumps, benchmarks: Benchmarks | None) -> None:
        super().__init__(system, jumps, benchmarks, QUANTITIES, real_time=True)
        self._pass = RealTime(
            self.graph,
            self.targets.probes.ravel(),
            split=system.solver.split_in_real_time,
            constrained=self.constrained,
        )

    def numbers(self, parameters: Named) -> Numbers:
        return self.system.with_jumps(
            self.graph.numbers(self.system.values.evaluate(parameters)), self.jumps.variance
        )

    def run(self, parameters: Named, error: np.ndarray) -> Solution:
        return self._pass.run(self.numbers(parameters), self.constraints(error))

    def means(self, parameters: Named, gaps: list[np.ndarray] | None = None) -> np.ndarray:
        return self._pass.means(self.numbers(parameters), self.constraints(), gaps)


class SmoothedProblem(Problem):
    """Only the periods from `first` on are estimated."""

    def __init__(
        self,
        system: System,
        jumps: Jumps,
        benchmarks: Benchmarks | None,
        *,
        quantities: tuple[str, ...] = QUANTITIES,
        first: int = 0,
        span: int = 1,
    ) -> None:
        super().__init__(system, jumps, benchmarks, quantities, real_time=False, span=span)
        self.targets.keep_from(first)
        self.smoother = Smoother(
            self.graph, self.targets.probes.ravel(), split=system.solver.split, constrained=self.constrained
        )

    def numbers(self, parameters: Named) -> Numbers:
        return self.system.reduced_numbers(self.graph, parameters, self.jumps.variance)

    def run(self, parameters: Named, error: np.ndarray) -> Solution:
        return self.smoother.run(self.numbers(parameters), self.constraints(error))

    def means(self, parameters: Named, gaps: list[np.ndarray] | None = None) -> np.ndarray:
        return self.smoother.means(self.numbers(parameters), self.constraints(), gaps)


@dataclass(frozen=True)
class Estimates:
    """Arrays [name, quantity, period] in the data's unit. `deviations` has one more axis in front: the squares
    along it sum to the parameters' part of the variance."""

    quantities: tuple[str, ...]
    mean: np.ndarray
    variance: np.ndarray
    deviations: np.ndarray


def solve(problem: Problem, findings: Findings, error: np.ndarray) -> Estimates:
    """`error` is the benchmarks' mean square error matrix.

    It is counted once, and so kept out of the spread between parameter values. It reaches the estimates through the
    gain at the held parameters, however doubtful those are, so an average over others may not lessen its part.
    """
    try:
        solution = problem.run(findings.parameters, error)
        mean, variance = solution.mean, solution.variance
        others = [problem.means(variant, solution.gaps) for variant in findings.variants]
        if findings.averaged_over:
            averaged = [problem.run(one, error) for one in findings.averaged_over]
            variance = np.mean([one.conditional_variance for one in averaged], axis=0) + np.maximum(
                np.mean([one.constraint_variance for one in averaged], axis=0), solution.constraint_variance
            )
    except DegenerateError:
        raise InputError(
            "The model is too rigid to meet its benchmark in every period. Free the level's or the irregular's "
            "variance, or switch the benchmark off."
        ) from None
    deviations = np.reshape(others, (len(others), len(mean))) - solution.unconstrained_mean
    deviations *= np.sqrt(findings.variant_weight)
    targets = problem.targets
    return Estimates(
        targets.quantities,
        *targets.in_data_units(mean, variance + (deviations**2).sum(axis=0)),
        deviations.reshape(len(others), *targets.probes.shape) * targets.unit,
    )
