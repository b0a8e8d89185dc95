"""The standard errors and correlations that the composite estimators work from."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from lfs_ssm.composite.pseudo_errors import PseudoErrors
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey import Rotation, Survey

Correlation: TypeAlias = float | Sequence[float] | pd.DataFrame | None
_SMALLEST_EIGENVALUE = 0.01
_ROUNDING = 1e-12


def panel_se(survey: Survey, pseudo: PseudoErrors) -> tuple[np.ndarray, np.ndarray]:
    """A positive se for every observed panel, and the same pooled over its region's past year."""
    seen = ~np.isnan(survey.estimate)
    sized = np.all(survey.n[seen] > 0)
    relative = np.where(seen, 1 / np.where(survey.n > 0, survey.n, 1.0) if sized else 1.0, np.nan)
    # A panel with one cluster gets an se of rounding size, on which the BLUE would put all its weight.
    given = seen & (survey.se > _ROUNDING * np.abs(survey.estimate))
    unit = np.where(given, survey.se**2 / relative, 0.0)
    from_spread = pseudo.variance(relative)
    typical = np.where(
        given.any(axis=(1, 2)), unit.sum(axis=(1, 2)) / given.sum(axis=(1, 2)).clip(1), from_spread
    )
    unknown = ~(typical > 0) & seen.any(axis=(1, 2))
    if unknown.any():
        raise InputError(
            f"{survey.source}: {survey.regions[np.argmax(unknown)]} has no se above 0, and too little spread "
            "between panels to estimate one. Give its se, or leave it out with --select."
        )
    scaling = ", scaled by n" if sized else ""
    if not given.any():
        notify(f"{survey.source}: there is no se, so it comes from the spread between panels{scaling}.")
        se = np.sqrt(typical[:, None, None] * relative)
        return se, se
    if survey.kind == "total":
        notify(
            f"{survey.source}: the panels' totals are taken as independent. If they are shares of one "
            "calibrated sample, every se here is too large, the direct one too. Use rates, or calibrate "
            "each panel to the population."
        )
    if (lacking := (seen & ~given).sum()) > 0:
        notify(
            f"{survey.source}: panels whose se is blank or 0 get their region's typical one{scaling}: "
            f"{lacking:,}."
        )
    unit = np.where(given, unit, typical[:, None, None]) * seen
    time = np.arange(len(survey.periods))
    year = 1.0 * ((time >= time[:, None]) & (time - time[:, None] < survey.periods_per_year))
    pooled = (unit.sum(axis=2) @ year) / (seen.sum(axis=2) @ year).clip(1)
    return np.sqrt(unit * relative), np.sqrt(pooled[..., None] * relative)


def warn_if_se_follows_estimate(pseudo: PseudoErrors, se: np.ndarray) -> None:
    seen = ~np.isnan(pseudo.residuals)
    count = seen.sum(axis=2, keepdims=True).clip(1)
    typical = np.where(seen, se, 0).sum(axis=2, keepdims=True) / count
    typical[typical == 0] = 1.0
    errors, sizes = (pseudo.residuals / typical)[seen], (se / typical - 1)[seen]
    if len(errors) >= 100 and sizes.std() > 0.05 and errors.std() > 0:
        correlation = np.corrcoef(errors, sizes)[0, 1]
        if abs(correlation) > 0.3:
            notify(
                f"A panel's se moves with its estimate (correlation {correlation:.2f}), so weighting "
                "by it pulls "
                f"the BLUE {'down' if correlation > 0 else 'up'}. --smooth-se prevents that."
            )


def warn_if_se_too_large(table: pd.DataFrame) -> None:
    """A series moves at least as much as its sampling error, so less movement refutes the errors."""
    steps = (table["direct_change"] / table["direct_change_se"]).dropna()
    if len(steps) >= 40 and (movement := float(np.sqrt((steps**2).mean()))) < 0.75:
        notify(
            f"The direct estimates move only {movement:.2f} times as much as their se imply. Either "
            "the se are "
            "too large, rho is too small, or the panels of a period are not independent. Do not trust the "
            "composite's gain."
        )


def correlation_by_lag(rho: Correlation, rotation: Rotation) -> np.ndarray:
    """From one number (to the power of the lag), one for each lag, or a tabulation's `correlation`."""
    offsets = np.array(rotation.offsets)
    span = offsets[-1]
    if isinstance(rho, pd.DataFrame):
        known = rho[(rho["panel"] <= rotation.panels) & (rho["earlier_panel"] <= rotation.panels)]
        same = known[offsets[known["panel"] - 1] - offsets[known["earlier_panel"] - 1] == known["lag"]]
        if span and not (same["lag"] > 0).any():
            raise InputError(
                "The tabulation links no interviews, so it gives no rho. Name its cluster or person."
            )
        measured = (
            same.groupby("lag")["correlation"].mean().reindex(range(1, span + 1), fill_value=0.0).to_numpy()
        )
        # Noisy estimates near 1 can contradict each other, so they are shrunk until they do not.
        smallest = np.linalg.eigvalsh(np.r_[1.0, measured][np.abs(offsets[:, None] - offsets)])[0]
        rho = list(measured * (1 - _SMALLEST_EIGENVALUE) / (1 - min(smallest, _SMALLEST_EIGENVALUE)))
    values = np.asarray(rho, dtype=float)
    if values.ndim > 1 or not np.all(np.abs(values) < 1):
        raise InputError(f"rho is {rho}. A correlation lies between -1 and 1, both left out.")
    if values.ndim == 0:
        return float(values) ** np.arange(span + 1)
    if len(values) != span:
        raise InputError(
            f"rho has {len(values)} values. The rotation {rotation} needs one, or lags 1 to {span}."
        )
    values = np.r_[1.0, values]
    if np.linalg.eigvalsh(values[np.abs(offsets[:, None] - offsets)])[0] < 1e-8:
        raise InputError("No errors can have the correlations in rho all at once. Give smoother ones.")
    return values
