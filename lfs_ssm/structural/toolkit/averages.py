"""Averages over arrays with gaps."""

import numpy as np


def masked_mean(values: np.ndarray, axis: int | tuple[int, ...] | None, keepdims: bool = False) -> np.ndarray:
    """The mean of the finite values, and NaN without a warning where there are none."""
    finite = np.isfinite(values)
    count = finite.sum(axis=axis, keepdims=keepdims)
    return np.where(finite, values, 0.0).sum(axis=axis, keepdims=keepdims) / np.where(count, count, np.nan)


def moving_average(values: np.ndarray, start: np.ndarray, gain: float) -> np.ndarray:
    """Exponential averages of [region, period] before each period, and after the last; NaN is skipped."""
    average = np.empty((len(values), values.shape[1] + 1))
    average[:, 0] = start
    gains, known = gain * ~np.isnan(values), np.nan_to_num(values)
    for t in range(values.shape[1]):
        average[:, t + 1] = average[:, t] + gains[:, t] * (known[:, t] - average[:, t])
    return average


def opening_mean(values: np.ndarray, count: int) -> np.ndarray:
    """The mean of each region's first `count` finite values."""
    return masked_mean(np.where(np.isfinite(values).cumsum(axis=1) <= count, values, np.nan), 1)


def yearly_movement(series: np.ndarray, periods_per_year: int) -> np.ndarray:
    """The mean square of each row's changes on the year before, per period; the largest tenth are capped."""
    lag = min(periods_per_year, series.shape[1] // 2)
    squares = (series[:, lag:] - series[:, :-lag]) ** 2
    caps = [np.quantile(row[np.isfinite(row)], 0.9) if np.isfinite(row).any() else np.nan for row in squares]
    return np.asarray(masked_mean(np.minimum(squares, np.array(caps)[:, None]), 1) / (0.84 * lag))


def seasonal_pattern(series: np.ndarray, year: int) -> np.ndarray:
    """[row, period of the year, counted from the first]: the average pattern, from the average changes."""
    change = np.diff(series, axis=1)
    steps = np.nan_to_num(
        np.stack([masked_mean(change[:, season::year], 1) for season in range(year)], axis=1)
    )
    pattern = np.roll((steps - steps.mean(axis=1, keepdims=True)).cumsum(axis=1), 1, axis=1)
    return np.asarray(pattern - pattern.mean(axis=1, keepdims=True))


def is_positive(series: np.ndarray) -> bool:
    """Whether every row is positive, but for zeros and the odd small value below zero."""
    below, above = (np.nansum(np.maximum(sign * series, 0), axis=1) for sign in (-1, 1))
    return bool((below < 0.01 * above).all())
