"""A fitted model as ordinary time-varying matrices, for statsmodels and filterpy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.kalman import StateSpace
from lfs_ssm.kalman.graph import GraphBuilder
from lfs_ssm.kalman.matrices import Matrices, to_matrices
from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.equations.jumps import Jumps
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.equations.targets import Targets
from lfs_ssm.structural.inference.estimates import find_tangents
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.results.tables import long_table
from lfs_ssm.structural.toolkit.unknowns import Named

_QUANTITIES = ("estimate", "trend", "seasonal")
_MOST_NUMBERS = 2e8


@dataclass(frozen=True, repr=False)
class Exported:
    """`model` is the other package's object, which covers `periods`.

    For filterpy, each of `steps` has the keyword arguments of one period's `predict` and `update`.
    The states have no fixed meaning, so read them with `table`.
    """

    model: Any
    periods: pd.PeriodIndex
    steps: tuple[tuple[dict[str, np.ndarray], dict[str, np.ndarray]], ...]
    _names: tuple[str, ...]
    _loadings: np.ndarray
    _intercepts: np.ndarray

    def table(self, states: np.ndarray, variances: np.ndarray) -> pd.DataFrame:
        """Estimate, trend and seasonal from states [period, state] and their variances [period, state, state]."""
        mean = np.einsum("tnqs,ts->nqt", self._loadings, states) + self._intercepts
        se = np.sqrt(
            np.maximum(
                np.einsum("tnqs,tsr,tnqr->nqt", self._loadings, variances, self._loadings, optimize=True), 0
            )
        )
        columns: dict[str, np.ndarray] = {}
        for i, name in enumerate(_QUANTITIES):
            columns |= {name: mean[:, i], "se" if name == "estimate" else f"{name}_se": se[:, i]}
        return long_table(self.periods, self._names, columns)


def _matrices(sample: Sample, parameters: Named, jumps: Jumps) -> tuple[Matrices, np.ndarray, np.ndarray]:
    """The system in the data's unit, with the loadings and intercepts of the targets."""
    regions, periods, panels = sample.shape
    if periods * (regions * (sample.survey.periods_per_year + 4 * panels)) ** 2 > _MOST_NUMBERS:
        raise InputError(f"{regions} regions are too many for dense matrices. Export a fit of fewer regions.")
    system = System(sample, parameters, plain=True)
    builder = GraphBuilder(system.graph)
    tangents = find_tangents(System(sample, parameters), jumps, parameters, real_time=False)
    targets = Targets(builder, system, real_time=True, quantities=_QUANTITIES, tangents=tangents)
    graph = builder.build()
    numbers = system.with_jumps(graph.numbers(system.values.evaluate(parameters)), jumps)
    matrices, loadings, intercepts = to_matrices(graph, numbers, targets.probes.ravel(), sample.baseline.unit)
    loadings = loadings.reshape(*targets.probes.shape, -1).transpose(2, 0, 1, 3)
    return matrices, loadings, intercepts.reshape(targets.offset.shape) + targets.offset


def to_statsmodels(sample: Sample, parameters: Named, jumps: Jumps) -> Exported:
    from statsmodels.tsa.statespace.initialization import Initialization
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    matrices, loadings, intercepts = _matrices(sample, parameters, jumps)
    states, proper = len(matrices.diffuse), int((~matrices.diffuse).sum())
    start = Initialization(states)
    start.set((0, proper), "known", constant=np.zeros(proper), stationary_cov=matrices.P1[:proper, :proper])
    start.set((proper, states), "diffuse")
    model = MLEModel(matrices.y, k_states=states, initialization=start)
    model["selection"] = np.eye(states)
    for name, matrix in {
        "design": matrices.Z,
        "obs_cov": matrices.H,
        "transition": matrices.T,
        "state_cov": matrices.Q,
    }.items():
        model[name] = np.moveaxis(matrix, 0, -1)
    model.ssm.filter_univariate = True
    notify(
        "statsmodels' smoother can be wrong in its first `nobs_diffuse` periods when the transition varies, as it "
        "does here. Its likelihood, its filter and its later smoothed values are not affected."
    )
    return Exported(model, sample.survey.periods, (), sample.names, loadings, intercepts)


def to_filterpy(sample: Sample, parameters: Named, jumps: Jumps) -> Exported:
    try:
        from filterpy.kalman import KalmanFilter
    except ImportError:
        raise InputError(
            'Export to filterpy needs that package: pip install ".[filterpy]" in the clone.'
        ) from None

    matrices, loadings, intercepts = _matrices(sample, parameters, jumps)
    states, year = len(matrices.diffuse), sample.survey.periods_per_year
    # filterpy has no diffuse start, so it takes over from the first year's end at which there is none left.
    for first in range(year, len(matrices.y), year):
        opening = {name: getattr(matrices, name)[:first] for name in "ZHTQ"}
        start = StateSpace(
            matrices.y[:first], R=np.eye(states), P1=matrices.P1, diffuse=matrices.diffuse, **opening
        )
        mean = start.smooth().mean[-1]
        if np.isfinite(mean).all():
            break
    else:
        raise InputError(
            "Some of the model's constants are identified too late for filterpy. Export to statsmodels."
        )
    model = KalmanFilter(dim_x=states, dim_z=matrices.y.shape[1])
    model.x, model.P = mean, start.covariance(first - 1)
    steps = []
    for t in range(first, len(matrices.y)):
        # One NaN would poison filterpy's state, so a missing value becomes a zero that says nothing.
        seen = ~np.isnan(matrices.y[t])
        update = {
            "z": np.nan_to_num(matrices.y[t]),
            "H": matrices.Z[t] * seen[:, None],
            "R": matrices.H[t] + np.diag(~seen),
        }
        steps.append(({"F": matrices.T[t - 1], "Q": matrices.Q[t - 1]}, update))
    return Exported(
        model,
        sample.survey.periods[first:],
        tuple(steps),
        sample.names,
        loadings[first:],
        intercepts[..., first:],
    )
