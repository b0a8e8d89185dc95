"""What was new in each period: prediction errors, and why the latest estimates moved."""

import numpy as np
import pandas as pd

from lfs_ssm.kalman.graph import ABSENT, OBSERVED, PROBE, Graph, GraphBuilder, Numbers
from lfs_ssm.kalman.information import Constraints
from lfs_ssm.kalman.realtime import RealTime
from lfs_ssm.kalman.smoothing import Smoother
from lfs_ssm.structural.equations.jumps import Jumps
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.equations.targets import Targets
from lfs_ssm.structural.inference.benchmarking import Benchmarks
from lfs_ssm.structural.inference.estimates import find_tangents
from lfs_ssm.structural.toolkit.unknowns import Named


def innovation_table(system: System, parameters: Named, jumps: Jumps) -> pd.DataFrame:
    sample, survey = system.sample, system.sample.survey
    (_, periods, panels), used, sd = sample.shape, sample.used, sample.sd
    cells = np.where(used, system.cells, ABSENT)
    shares = sample.shares * used
    shares = shares / np.maximum(shares.sum(axis=2, keepdims=True), 1e-300)
    wanted = np.concatenate((used.any(axis=2, keepdims=True), used), axis=2)
    builder = GraphBuilder(system.graph.with_late_observations())
    probes = builder.add(PROBE, np.arange(periods)[:, None], 0, where=wanted)
    builder.copy_terms(system.graph, probes[:, :, :1], cells, shares * sd)
    builder.copy_terms(system.graph, probes[:, :, 1:], cells, sd)
    graph, vector = builder.build(), system.values.evaluate(parameters)
    numbers = system.with_jumps(graph.numbers(vector), jumps)
    error, variance = np.full((2, *probes.shape), np.nan)
    solution = RealTime(graph, probes[wanted], apart=system.apart).run(numbers)
    error[wanted], variance[wanted] = solution.mean, solution.variance
    noise = numbers.variance[cells] * sd**2
    variance += np.concatenate(((shares**2 * noise).sum(axis=2, keepdims=True), noise), axis=2)
    if (errors := system.declared.errors) is not None and errors.mean_sd is not None:
        factor = vector[np.take_along_axis(system.values.index(errors.mean_sd), used.sum(axis=2) - 1, 1)][
            ..., None
        ]
        error, variance = (
            error + (factor - 1) * error[:, :, :1],
            variance + (factor**2 - 1) * variance[:, :, :1],
        )
    # Panels of a total are shown as their shares of it, as they were given.
    unit = sample.baseline.unit / np.array([1] + [panels if survey.kind == "total" else 1] * panels)
    direct = (shares * np.nan_to_num(sample.y)).sum(axis=2) * sample.baseline.unit + sample.baseline.centre[
        :, None
    ]
    observed = np.where(wanted, np.concatenate((direct[..., None], survey.estimate), axis=2), np.nan)
    columns = {
        "observed": observed,
        "predicted": observed - error * unit,
        "se": np.sqrt(variance) * unit,
        "standardised": error / np.sqrt(variance),
    }
    shown = panels + 1 if survey.has_panels else 1
    index = pd.MultiIndex.from_product(
        (survey.periods, survey.regions, range(shown)), names=("period", "region", "panel")
    )
    return pd.DataFrame(
        {name: array[:, :, :shown].swapaxes(0, 1).ravel() for name, array in columns.items()}, index
    ).reset_index()


def contribution_table(
    system: System, parameters: Named, jumps: Jumps, benchmarks: Benchmarks, estimate: np.ndarray
) -> pd.DataFrame:
    """The last period's `estimate`, less the forecast, is the filter's gain times each innovation, plus the benchmark.

    With independent noise, an observation's gain is its posterior covariance with the target over its noise variance.
    """
    sample, vector = system.sample, system.values.evaluate(parameters)
    regions, last = sample.shape[0], sample.shape[1] - 1
    builder = GraphBuilder(system.graph)
    tangents = find_tangents(system, jumps, parameters, real_time=True)
    targets = Targets(
        builder, system, real_time=True, quantities=("estimate",), first=last, tangents=tangents
    )
    constrained = benchmarks.write(builder, system)
    graph, values = builder.build(), targets.probes.ravel()
    earlier = constrained[graph.time[constrained] < last]
    constraints = Constraints(earlier, np.zeros((len(earlier), len(earlier))))

    def numbers_of(extended: Graph) -> Numbers:
        return system.with_jumps(extended.numbers(vector), jumps)

    def smooth(extended: Graph, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        smoother = Smoother(extended, probes, apart=system.apart, constrained=earlier)
        solution = smoother.run(numbers_of(extended), constraints)
        return solution.mean, solution.variance

    latest = np.flatnonzero((graph.kind == OBSERVED) & (graph.time == last))
    predicted = smooth(graph.with_kind(latest, PROBE), np.concatenate((values, latest)))[0]
    forecast, innovation, noise = (
        predicted[: len(values)],
        predicted[len(values) :],
        numbers_of(graph).variance[latest],
    )
    pull = -np.nan_to_num(innovation) / np.where(noise > 0, noise, np.inf)
    region = graph.block[latest] - 1
    members = np.vstack((np.eye(regions, dtype=bool), *sample.aggregates.values()))
    builder = GraphBuilder(graph)
    # Cov(a, b) is a quarter of Var(a + b) - Var(a - b).
    pairs = builder.add(PROBE, last, np.zeros((2, len(values)), dtype=int))
    for probes, sign in zip(pairs, (1, -1), strict=True):
        builder.copy_terms(graph, probes, values, 1.0)
        builder.copy_terms(graph, probes[region], latest, sign * pull)
        for row in range(regions, len(values)):
            builder.copy_terms(graph, probes[row], latest, sign * pull * members[row, region])
    mean, variance = (array.reshape(2, -1) for array in smooth(builder.build(), pairs.ravel()))
    updated = mean.mean(axis=0)
    own = (variance[0] - variance[1]) / 4
    # With no survey error a region's own figure settles it, and the whole has no other regions.
    alone = members.all(axis=1) | ((sample.process is None) & (members @ sample.used[:, last].any(axis=1)))
    own = np.where(alone, updated - forecast, own) * targets.unit
    forecast, updated = (targets.in_data_units(array, array)[0].ravel() for array in (forecast, updated))
    table = {
        "forecast": forecast,
        "own_panels": np.where(np.isnan(forecast), np.nan, own),
        "other_regions": updated - forecast - own,
    }
    return pd.DataFrame(
        {"region": sample.names, **table, "benchmark": estimate - updated, "estimate": estimate}
    )
