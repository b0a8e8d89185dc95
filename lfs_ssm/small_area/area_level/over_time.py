"""The Rao-Yu model: Fay-Herriot over several periods, with survey errors that persist."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lfs_ssm.checks import choose
from lfs_ssm.messages import InputError, notify
from lfs_ssm.small_area.area_level.correlated import (
    SPATIAL_RANGE,
    BlockModel,
    Effect,
    simultaneous_autoregression,
)
from lfs_ssm.small_area.area_level.neighbours import MOST_DENSE_ROWS, proximity_matrix
from lfs_ssm.small_area.area_level.scales import DirectEstimates
from lfs_ssm.small_area.result import AreaEstimates
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.columns import Table, read_periods
from lfs_ssm.small_area.shared.formula import Formula, Regressors

METHODS = ("rao-yu", "rao-yu-ml")
_MOST_CELLS = 2e7  # areas x periods x periods: some twenty arrays of this size are held at once


def rao_yu(
    data: pd.DataFrame,
    formula: str,
    *,
    method: str = "rao-yu",
    error_correlation: float | Sequence[float] | None = None,
    rho_range: tuple[float, float] = (-0.98, 0.98),
    neighbours: pd.DataFrame | None = None,
    smooth: str | None = None,
    scale: str = "linear",
    percent: bool = False,
) -> AreaEstimates:
    """Fay-Herriot over several periods: each area has a lasting effect and an AR(1) one.

    Parameters
    ----------
    data : DataFrame
        One row for each `region` and `period`, with the response and its `se`.
    formula : str
        Such as `"estimate ~ x"`.
    method : {"rao-yu", "rao-yu-ml"}, default "rao-yu"
        REML or maximum likelihood.
    error_correlation : float or list of float, optional
        Of an area's survey errors. One number is raised to the power of the lag; a list gives lags 1, 2, ...
        with none beyond. By default there is none.
    rho_range : (float, float), default (-0.98, 0.98)
        Limits on the AR(1) coefficient; equal limits fix it.
    neighbours, smooth, scale, percent
        As in `fay_herriot`. Neighbours make the lasting effects spatial.

    Returns
    -------
    AreaEstimates
        As from `fay_herriot`, with a column `period`.

    Raises
    ------
    InputError
        If a value is unusable, or there are too few or too many periods.
    ConvergenceError
        If no fit is found.
    """
    choose("method", method, METHODS)
    if len(rho_range) != 2 or not -1 < rho_range[0] <= rho_range[1] < 1:
        raise InputError(f"rho_range is {rho_range}. Give a lower and an upper limit inside (-1, 1).")
    parsed, table = Formula.parse(formula), Table.of(data, "data")
    periods, ordinals = read_periods(table)
    regions = table.unique_regions(ordinals)
    direct = DirectEstimates.read(table, parsed.response, scale=scale, smooth=smooth, percent=percent)
    regressors = Regressors(parsed, table)
    regressors.require_estimable(table, direct.sampled, "sampled rows", spare=3)
    area, names = pd.factorize(regions)
    times, time = np.unique(ordinals, return_inverse=True)
    m, t = len(names), len(times)
    if len(np.unique(ordinals[direct.sampled])) < 2 + (rho_range[0] < rho_range[1]) or m < 2:
        raise InputError(
            "The Rao-Yu model needs two areas and three periods. Use Fay-Herriot on each period."
        )
    if m * t * t > _MOST_CELLS or (neighbours is not None and m * t > MOST_DENSE_ROWS):
        raise InputError(f"{m:,} areas by {t} periods is too large for this model. Keep fewer periods.")
    if (step := np.gcd.reduce(np.diff(times))) > 1:
        notify(f"The periods are {step} apart, so that counts as a lag of one.")
    lag = np.abs(times[:, None] - times) // step

    rows = area * t + time
    y, se, x = np.full(m * t, np.nan), np.zeros(m * t), np.zeros((m * t, len(regressors.names)))
    y[rows], se[rows], x[rows] = direct.y, np.sqrt(np.nan_to_num(direct.variance)), regressors.x
    correlation, ones = _error_correlation(error_correlation, lag), np.ones((t, t))
    if neighbours is None:
        blocks, copies = m, np.eye(1)
        lasting = Effect("area_variance", lambda _: (ones, 0 * ones))
    else:
        blocks, copies, proximity = 1, np.eye(m), proximity_matrix(neighbours, names)
        lasting = Effect(
            "area_variance",
            lambda rho: _each_times(simultaneous_autoregression(proximity, rho), ones),
            "spatial_rho",
            SPATIAL_RANGE,
        )

    def autoregression(rho: float) -> tuple[Array, Array]:
        shape = rho**lag / (1 - rho**2)
        slope = (lag * rho ** (lag - 1).clip(0) + 2 * rho * shape) / (1 - rho**2)
        return np.kron(copies, shape), np.kron(copies, slope)

    passing = Effect("time_variance", autoregression, "time_rho", (float(rho_range[0]), float(rho_range[1])))
    size = m * t // blocks
    sampling = se.reshape(blocks, size, 1) * np.kron(copies, correlation) * se.reshape(blocks, 1, size)
    restricted = method == "rao-yu"
    model = BlockModel(
        y.reshape(blocks, size), x.reshape(blocks, size, -1), sampling, [lasting, passing], restricted
    )
    state = model.fit()
    fit = model.predict(state, state.parameter_covariance(restricted=restricted))
    by_row = ("estimate", "mse", "interval_mse", "synthetic", "residual", "loadings")
    return direct.result(
        replace(fit, **{name: getattr(fit, name)[rows] for name in by_row}),
        method=f"{'Spatial ' * (neighbours is not None)}Rao-Yu ({'reml' if restricted else 'ml'})",
        formula=parsed.text,
        names=regressors.names,
        keys={"period": periods, "region": regions},
    )


def _each_times(matrices: tuple[Array, Array], block: Array) -> tuple[Array, Array]:
    return np.kron(matrices[0], block), np.kron(matrices[1], block)


def _error_correlation(given: float | Sequence[float] | None, lag: Array) -> Array:
    if given is None:
        notify(
            "Survey errors are taken as independent over time. For a rotating panel, give error_correlation."
        )
        given = 0.0
    values = np.asarray(given, dtype=float)
    if (np.abs(values) < 1).all():
        matrix = values**lag if values.ndim == 0 else np.r_[1.0, values, 0.0][lag.clip(max=values.size + 1)]
        if np.linalg.eigvalsh(matrix)[0] > 1e-10:
            return matrix
    raise InputError(f"No series of errors has the correlations {given}. Give smaller ones, or more lags.")
