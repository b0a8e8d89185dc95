"""Estimates of the constants: rotation biases, regression coefficients and the sizes of declared events."""

import numpy as np

from lfs_ssm.kalman.graph import PROBE, GraphBuilder
from lfs_ssm.kalman.smoothing import Smoother
from lfs_ssm.structural.equations.jumps import Jumps
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.benchmarking import BiasMoments
from lfs_ssm.structural.inference.findings import Averaging
from lfs_ssm.structural.toolkit.sums import Sum, Term, add_up
from lfs_ssm.structural.toolkit.unknowns import Named


def smooth_constants(
    system: System,
    sums: Sum,
    shape: tuple[int, ...],
    jumps: Jumps,
    parameters: Named,
    averaging: Averaging | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised means and variances, not benchmarked; with `averaging`, parameter uncertainty is counted."""
    builder = GraphBuilder(system.reduction.graph)
    probes = builder.add(PROBE, system.sample.shape[1] - 1, np.zeros(shape, dtype=int))
    add_up(builder, probes, sums)
    graph = builder.build()
    smoother = Smoother(graph, probes.ravel(), apart=system.apart)
    solution = smoother.run(system.reduced_numbers(graph, parameters, jumps))
    mean, variance = solution.mean, solution.variance
    if averaging is not None:
        for variant in averaging.variants:
            other = smoother.means(system.reduced_numbers(graph, variant, jumps))
            variance += averaging.weight * (other - mean) ** 2
    return mean.reshape(shape), variance.reshape(shape)


def latest_biases(system: System) -> Sum:
    """Terms [region, panel]."""
    regions, periods, panels = system.sample.shape
    shape = (regions, system.periods, panels)
    return [
        Term(*(np.broadcast_to(array, shape)[:, periods - 1] for array in term)) for term in system.biases
    ]


def bias_moments(system: System, parameters: Named, jumps: Jumps) -> BiasMoments | None:
    """Diffuse biases have no prior to say how large they are, so the benchmark's error uses their estimates."""
    biases, (regions, _, panels) = system.sample.model.biases, system.sample.shape
    if biases is None or biases.shrink:
        return None
    # The variances of sums of two biases give their covariances.
    terms = latest_biases(system)[: panels - 1]
    pairs = [Term(*(np.expand_dims(array, axis) for array in term)) for term in terms for axis in (1, 2)]
    mean, variance = map(
        np.nan_to_num, smooth_constants(system, pairs, (regions, panels, panels), jumps, parameters)
    )
    own = variance.diagonal(axis1=1, axis2=2) / 4
    return BiasMoments(mean.diagonal(axis1=1, axis2=2) / 2, (variance - own[:, :, None] - own[:, None]) / 2)
