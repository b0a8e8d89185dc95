"""How the report writes a fit's numbers and periods."""

import calendar
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lfs_ssm.survey.variance_functions import Z95

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

_MOST_DECIMALS, _MOST_ROUNDED = 12, 1e11
# A standard error below this share of its estimate is rounding noise, as in a series with no survey error.
_NO_ERROR = 1e-6


def unit_of(fit: "Fit") -> str | None:
    return fit.survey.unit or {"percent": "%", "proportion": "proportion"}.get(fit.model.bounds or "")


def interval(fit: "Fit", values: Any, se: Any, z: float = Z95) -> tuple[np.ndarray, np.ndarray]:
    """The limits of a level's interval, within the model's bounds if it has any."""
    low, high = {"percent": (0, 100), "proportion": (0, 1)}.get(fit.model.bounds or "", (-np.inf, np.inf))
    return np.clip(values - z * se, low, high), np.clip(values + z * se, low, high)


def period_words(period: pd.Period) -> str:
    """`March 2024`, `2024 Q1` or `2024`."""
    if period.freqstr[0] == "M":
        return f"{calendar.month_name[period.month]} {period.year}"
    return str(period).replace("Q", " Q")


def has_sampling_errors(smoothed: pd.DataFrame) -> bool:
    return bool((smoothed["direct_se"] > 0).any())


def moves(change: pd.Series, se: pd.Series, smoothed: pd.DataFrame) -> np.ndarray:
    """For each change: significantly "up" or "down", "none", "untested", or "unknown" where it is blank.

    Without the survey's errors, a standard error is the seasonal's alone, and nearly any change would pass.
    """
    untested = (se <= _NO_ERROR * smoothed["estimate"].abs().median()) | (not has_sampling_errors(smoothed))
    cases = [change.isna() | se.isna(), untested, change.abs() <= Z95 * se, change > 0]
    return np.select(cases, ["unknown", "untested", "none", "up"], "down")


def useful_decimals(table: pd.DataFrame) -> int:
    """Enough to show two digits of a typical standard error, and at most four digits of a typical value."""
    se, level = table["se"].median(), table["estimate"].abs().median()
    size = max((value for value in (se, level / 50) if value > 0), default=1.0)
    return min(
        max(1 - math.floor(math.log10(min(size, level / 5) if level > 0 else size)), 0), _MOST_DECIMALS
    )


def rounded_decimals(table: pd.DataFrame) -> int | None:
    """The decimals to which a table was rounded (-2 for hundreds), or None if it was not."""
    values = table.to_numpy(float)
    present = values[np.isfinite(values)]
    for decimals in range(-_MOST_DECIMALS, _MOST_DECIMALS + 1) if present.any() else ():
        # Any number looks rounded near the limit of its precision.
        if np.abs(present).max() * 10.0**decimals > _MOST_ROUNDED:
            break
        if np.allclose(present, present.round(decimals), rtol=1e-13, atol=0):
            return decimals
    return None
