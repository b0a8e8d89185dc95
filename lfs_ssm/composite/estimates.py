"""Composite estimates from a survey's panel estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.checks import choose
from lfs_ssm.composite import linear, steady_state
from lfs_ssm.composite.panel_errors import (
    Correlation,
    correlation_by_lag,
    panel_se,
    warn_if_se_follows_estimate,
    warn_if_se_too_large,
)
from lfs_ssm.composite.pseudo_errors import PseudoErrors
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.survey import Rotation, Survey
from lfs_ssm.survey.validation import AGGREGATE

METHODS = ("blue", "ak", "k", "direct")
_NEGLIGIBLE = 1e-3
_MOST_WEIGHTS = 1e8


@dataclass(frozen=True, eq=False, repr=False)
class Composite:
    """`table` has each period and region, from the data up to that period, and `aggregate` their whole.

    `change` is the difference between successive estimates; the BLUE's `best_change` also revises the earlier
    one. `rotation_bias` is how far the estimated `panel_bias` moves the estimate from the panels' plain mean.
    `correlation[k]` is that of a panel's errors at lag k.

    The rest describes the estimator on a long series of equally precise panels: `recursion` (coefficients
    on earlier estimates and panels), `panel_weights[lag, panel]` (for `Benchmark`) and the
    `autocorrelation` of its error from lag 1 (for `DirectErrors`).
    """

    table: pd.DataFrame
    aggregate: pd.DataFrame
    method: str
    k: float | None
    a: float | None
    correlation: tuple[float, ...]
    panel_bias: pd.DataFrame
    recursion: pd.DataFrame
    panel_weights: np.ndarray
    autocorrelation: tuple[float, ...]
    kind: str

    @property
    def survey(self) -> Survey:
        """The composite series as a survey with one estimate a period, for the structural model."""
        series = self.table[["period", "region", "estimate", "se", "labour_force"]]
        with collect_notices(quiet=True):
            return Survey.from_table(series, kind=self.kind, source=f"{self.method} composite")

    def __repr__(self) -> str:
        constants = "" if self.k is None else f", K = {self.k:.3g}, A = {self.a:.3g}"
        return f"Composite estimates ({self.method}{constants})\n{self.table}"


def composite_estimates(
    survey: Survey,
    *,
    method: str = "blue",
    rho: Correlation = None,
    k: float | None = None,
    a: float | None = None,
    optimise: str | None = None,
    window: int | None = None,
    smooth_se: bool = False,
) -> Composite:
    """The BLUE, AK, K or direct estimates, with standard errors for level and change.

    Parameters
    ----------
    survey : Survey
        Panel estimates, with their rotation.
    method : {"blue", "ak", "k", "direct"}, default "blue"
    rho : float, sequence of float or DataFrame, optional
        The correlation of a panel's errors: one number, raised to the power of the lag; one for each lag; or a
        tabulation's `correlation`. By default it is estimated from the pseudo-errors.
    k, a : float, optional
        The coefficients of AK. Those that are not given minimise a variance.
    optimise : {"level", "change"}, optional
        Which variance; by default that of the level.
    window : int, optional
        Use only this many periods.
    smooth_se : bool, default False
        The BLUE then weights panels by their region's se pooled over the past year, not by their own.

    Returns
    -------
    Composite
        `table` has period, region, estimate, se, change, change_se, the same for direct, rotation_bias and
        labour_force, and for the BLUE best_change and best_change_se.

    Raises
    ------
    InputError
        If the survey has no panels, or an option does not suit the method.
    """
    rotation = _check(survey, method, k, a, optimise, window)
    if smooth_se and method != "blue":
        raise InputError(f"The method {method} does not weight by se, so it has no use for smooth_se.")
    pseudo = PseudoErrors.of(survey.estimate, survey.n)
    se, pooled_se = panel_se(survey, pseudo)
    if method == "blue" and not smooth_se:
        warn_if_se_follows_estimate(pseudo, se)
    if rho is not None:
        correlation = correlation_by_lag(rho, rotation)
    elif rotation.panels == 1:
        correlation = np.ones(1)
    else:
        correlation, step = pseudo.correlation(se, rotation), rotation.replacement_lag
        notify(
            f"The pseudo-errors give a panel's errors a correlation of {correlation[step]:.3f} at lag {step}."
        )
    if method in ("ak", "k"):
        a = 0.0 if method == "k" else a
        k, a = steady_state.best_ak(
            rotation, correlation, k=k, a=a, target=optimise or "level", window=window
        )

    # A panel's total is its part of the region's, so it stands for that many times as much.
    scale = rotation.panels if survey.kind == "total" else 1.0
    weight = survey.weight if survey.kind == "rate" else 1.0 * ~np.isnan(survey.estimate)
    shares = weight / np.where(weight.any(axis=2), weight.sum(axis=2), 1.0)[..., None]
    regions = []
    for r in range(len(survey.regions)):
        sets = {"direct": linear.direct_weights(shares[r])}
        if method == "blue":
            guide = pooled_se if smooth_se else se
            sets["estimate"], sets["best_change"] = linear.blue_weights(
                guide[r], rotation, correlation, window
            )
        else:
            sets["estimate"] = linear.ak_weights(shares[r], rotation, k or 0.0, a or 0.0, window)
        covariance = linear.error_covariance(scale * se[r], rotation, correlation)
        regions.append(_apply(sets, scale * survey.estimate[r], covariance, scale * pseudo.bias[r]))
    columns = {name: np.stack([region[name] for region in regions]) for name in regions[0]}
    columns["labour_force"] = survey.weight.sum(axis=2)

    weights, recursion = _steady_form(method, rotation, correlation, k or 0.0, a or 0.0, window)
    autocovariance = steady_state.autocovariance(weights, rotation, correlation)
    bias = pd.MultiIndex.from_product(
        [survey.regions, range(1, rotation.panels + 1)], names=["region", "panel"]
    )
    table = _table(survey.periods, survey.regions, columns)
    warn_if_se_too_large(table)
    return Composite(
        table=table,
        aggregate=_table(survey.periods, (AGGREGATE,), _aggregate(columns, survey.kind)),
        method=method,
        k=k,
        a=a,
        correlation=tuple(map(float, correlation)),
        panel_bias=bias.to_frame(index=False).assign(bias=pseudo.bias.ravel()),
        recursion=recursion,
        panel_weights=_trimmed(weights, _NEGLIGIBLE / rotation.panels),
        autocorrelation=tuple(map(float, _trimmed(autocovariance / autocovariance[0], _NEGLIGIBLE)[1:])),
        kind=survey.kind,
    )


def _check(
    survey: Survey, method: str, k: float | None, a: float | None, optimise: str | None, window: int | None
) -> Rotation:
    choose("composite method", method, METHODS)
    if not survey.has_panels or survey.rotation is None:
        raise InputError(f"{survey.source} has no column 'panel'. Composite estimators need panel estimates.")
    if survey.window > 1:
        raise InputError(
            f"{survey.source} averages {survey.window} periods in each estimate, so their errors overlap in ways "
            "that a composite does not know. Give single periods."
        )
    takes = {"blue": ("window",), "ak": ("k", "a", "optimise", "window"), "k": ("k", "optimise", "window")}
    for name, value in {"k": k, "a": a, "optimise": optimise, "window": window}.items():
        if value is not None and name not in takes.get(method, ()):
            raise InputError(f"The method {method} has no use for {name}. Leave it out or change the method.")
    if optimise not in (None, "level", "change"):
        raise InputError(f"optimise is {optimise!r}. Use level or change.")
    if optimise and k is not None and (a is not None or method == "k"):
        raise InputError("The coefficients are all given, so there is nothing to optimise. Leave one out.")
    if k is not None and not 0 <= k < 1:
        raise InputError(f"K is {k}. Give a weight from 0 to under 1.")
    if a is not None and not -1 <= a <= 1:
        raise InputError(f"A is {a}. Give a value from -1 to 1.")
    if window is not None and (window < 1 or not isinstance(window, int | np.integer)):
        raise InputError(f"The window is {window}. Give a whole number of periods, 1 or more.")
    if len(survey.periods) ** 2 * survey.rotation.panels > _MOST_WEIGHTS:
        raise InputError(f"{len(survey.periods):,} periods are too many for a composite. Use the later ones.")
    return survey.rotation


def _apply(
    sets: dict[str, np.ndarray], values: np.ndarray, covariance: Any, bias: np.ndarray
) -> dict[str, np.ndarray]:
    """Each set of weights gives a series, its variance and its covariance with the period before."""
    columns = {"rotation_bias": sets["estimate"].sum(axis=1) @ bias}
    for name, weights in sets.items():
        flat = weights.reshape(len(weights), -1)
        spread = (covariance @ flat.T).T
        defined = np.where(flat.any(axis=1), 1.0, np.nan)
        columns[name] = flat @ np.nan_to_num(values).ravel() * defined
        columns[f"{name}_variance"] = np.einsum("ti,ti->t", spread, flat) * defined
        columns[f"{name}_lagged"] = np.r_[np.nan, np.einsum("ti,ti->t", spread[1:], flat[:-1])]
    columns["rotation_bias"][np.isnan(columns["estimate"])] = np.nan
    return columns


def _aggregate(columns: dict[str, np.ndarray], kind: str) -> dict[str, np.ndarray]:
    """The whole of the regions observed in each period; it has no change where those differ."""
    seen, size = ~np.isnan(columns["estimate"]), columns["labour_force"]
    share = size / np.where(seen.any(axis=0), size.sum(axis=0), 1.0) if kind == "rate" else 1.0 * seen
    comparable = np.where(np.r_[False, (seen[:, 1:] == seen[:, :-1]).all(axis=0)], 1.0, np.nan)
    whole = {}
    for name, values in columns.items():
        if name.endswith("_lagged"):
            factor = share * np.roll(share, 1, axis=1)
        else:
            factor = share**2 if name.endswith("_variance") else share
        summed = np.where(seen, factor * values, 0.0).sum(axis=0)
        whole[name] = np.where(seen.any(axis=0), summed, np.nan)[None]
        if name.endswith("_lagged") or name.startswith("best_change"):
            whole[name] = whole[name] * comparable
    return whole | {"labour_force": size.sum(axis=0)[None]}


def _table(periods: pd.PeriodIndex, regions: tuple[str, ...], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    out = {}
    for name, prefix in (("estimate", ""), ("direct", "direct_")):
        level, variance = columns[name], columns[f"{name}_variance"]
        change_variance = variance + np.roll(variance, 1, axis=1) - 2 * columns[f"{name}_lagged"]
        out[name], out[f"{prefix}se"] = level, np.sqrt(variance)
        out[f"{prefix}change"] = np.where(
            np.isnan(change_variance), np.nan, level - np.roll(level, 1, axis=1)
        )
        out[f"{prefix}change_se"] = np.sqrt(np.maximum(change_variance, 0))
    if "best_change" in columns:
        out["best_change"] = columns["best_change"]
        out["best_change_se"] = np.sqrt(columns["best_change_variance"])
    out |= {name: columns[name] for name in ("rotation_bias", "labour_force")}
    keys = {"period": periods.repeat(len(regions)), "region": list(regions) * len(periods)}
    return pd.DataFrame(keys | {name: values.T.ravel() for name, values in out.items()})


def _steady_form(
    method: str, rotation: Rotation, correlation: np.ndarray, k: float, a: float, window: int | None
) -> tuple[np.ndarray, pd.DataFrame]:
    if method == "blue":
        weights = steady_state.steady_blue(rotation, correlation, window)
        orders = range(int(np.diff(rotation.offsets).max(initial=1)), rotation.offsets[-1] + 2)
    else:
        weights = steady_state.steady_ak(rotation, k, a, window)
        orders = range(rotation.replacement_lag, rotation.replacement_lag + 1)
    if window is not None:
        return weights, steady_state.weights_table(weights, np.zeros(len(weights)))
    return weights, steady_state.recursion(weights, rotation, orders)


def _trimmed(values: np.ndarray, negligible: float) -> np.ndarray:
    large = np.abs(values).reshape(len(values), -1).max(axis=1) > negligible
    return values[: np.flatnonzero(large)[-1] + 1]
