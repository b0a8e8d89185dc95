"""Which way the trend is going, and when it turned."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lfs_ssm.analysis.dating import PEAK, TROUGH, date_turns
from lfs_ssm.analysis.results import (
    Printable,
    Regions,
    choose_regions,
    counted,
    period_name,
    whole_number,
    wide,
)
from lfs_ssm.messages import InputError
from lfs_ssm.survey.problems import quote

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

_KINDS = {PEAK: "peak", TROUGH: "trough"}


@dataclass(frozen=True, repr=False, eq=False)
class TurningPoints(Printable):
    """`table`: region, kind, period, trend, probability. The smoothed trend's peaks and troughs, each with
    the probability that the true trend has such a turn within `window` periods of it.

    `probabilities`: period, region, trend, trend_se, rising, rising_real_time, peak, trough. `peak` and
    `trough` are the probabilities of a turn in that very period. The trend is not benchmarked.

    `signals`: period, region, direction, probability. The periods in which the real-time call changed.
    """

    table: pd.DataFrame
    probabilities: pd.DataFrame
    signals: pd.DataFrame
    min_phase: int
    window: int
    period_name: str

    def _heading(self) -> str:
        return (
            f"{counted(len(self.table), 'turning point')}, {counted(self.min_phase, self.period_name)} or "
            "more apart. Each probability is that of a true turn within "
            f"{counted(self.window, self.period_name)}."
        )


def turning_points(
    fit: "Fit",
    *,
    regions: Regions = None,
    min_phase: int | None = None,
    window: int | None = None,
    threshold: float = 0.9,
    confirm: int | None = None,
    count: int = 1000,
    seed: int = 0,
) -> TurningPoints:
    """Date the trend's peaks and troughs, and weigh each by `count` draws of the trend.

    `min_phase` is half a year by default and `window` a quarter. A real-time signal is given when the
    probability of the other direction than the last one called reaches `threshold` in `confirm` periods in
    a row: two months or one quarter by default.
    """
    year = fit.survey.periods_per_year
    min_phase = default_spans(fit)[0] if min_phase is None else whole_number("min_phase", min_phase)
    window = default_spans(fit)[1] if window is None else whole_number("window", window, least=0)
    confirm = max(year // 6, 1) if confirm is None else whole_number("confirm", confirm)
    count, seed = whole_number("count", count), whole_number("seed", seed, least=0)
    if not isinstance(threshold, Real) or not 0.5 < threshold < 1:
        raise InputError(f"threshold is {quote(threshold)}. Give a probability above 0.5 and below 1.")
    names, periods = choose_regions(fit, regions), fit.survey.periods
    # A benchmark passes the aggregate's survey error into the trend. Intervals about that trend still cover,
    # but its wiggles would be read as likely turns, so probabilities come from the model alone.
    fit = fit.without_benchmark()
    table, shares = dated_turns(fit, names, min_phase, window, count, seed)
    smoothed, filtered = fit.smoothed, fit.filtered
    probabilities = smoothed[["period", "region", "trend", "trend_se"]].assign(
        rising=rising_probability(smoothed), rising_real_time=rising_probability(filtered)
    )
    probabilities = probabilities.merge(shares, on=["period", "region"])
    real_time = wide(probabilities, "rising_real_time")
    signals = pd.DataFrame(
        [
            (periods[at], region, direction, probability)
            for region in names
            for at, direction, probability in calls(real_time[region].to_numpy(), threshold, confirm)
        ],
        columns=["period", "region", "direction", "probability"],
    ).astype({"period": periods.dtype, "probability": float})
    return TurningPoints(table, probabilities, signals, min_phase, window, period_name(fit))


def default_spans(fit: "Fit") -> tuple[int, int]:
    """The minimum phase, half a year, and the window, a quarter."""
    return max(fit.survey.periods_per_year // 2, 1), fit.survey.periods_per_year // 4


def dated_turns(
    fit: "Fit", regions: list[str], min_phase: int, window: int, count: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The smoothed trend's turns with their probabilities, and the share of draws that turn in each period."""
    periods, trends = fit.survey.periods, wide(fit.smoothed, "trend")
    dated, shares = [], []
    for region in regions:
        trend = trends[region].to_numpy()
        draws = fit.draws("trend", region, count=count, seed=seed).to_numpy().T
        marks = np.zeros(draws.shape, dtype=np.int8)
        for row, turns in zip(marks, date_turns(draws, min_phase), strict=True):
            for at, kind in turns:
                row[at] = kind
        for at, kind in date_turns(trend[None], min_phase)[0]:
            nearby = (marks[:, max(at - window, 0) : at + window + 1] == kind).any(axis=1)
            dated.append((region, _KINDS[kind], periods[at], trend[at], nearby.mean()))
        # Near the ends no turn can be dated yet, which is not the same as there being none.
        datable = trends[region].rolling(2 * min_phase + 1, center=True).mean().notna().to_numpy()
        columns = {
            name: np.where(datable, (marks == kind).mean(axis=0), np.nan) for kind, name in _KINDS.items()
        }
        shares.append(pd.DataFrame({"period": periods, "region": region, **columns}))
    table = pd.DataFrame(dated, columns=["region", "kind", "period", "trend", "probability"])
    return table.astype({"period": periods.dtype, "trend": float, "probability": float}), pd.concat(shares)


def rising_probability(table: pd.DataFrame) -> np.ndarray:
    """The share of trend draws above the period before, for each row. It has a closed form."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return ndtr(table["trend_change"].to_numpy(float) / table["trend_change_se"].to_numpy(float))


def calls(rising: np.ndarray, threshold: float, confirm: int) -> list[tuple[int, str, float]]:
    """Position, direction and probability whenever the other direction is likely `confirm` times in a row."""
    found: list[tuple[int, str, float]] = []
    runs = {"rising": 0, "falling": 0}
    for at, up in enumerate(rising.tolist()):
        for direction, probability in (("rising", up), ("falling", 1 - up)):
            runs[direction] = runs[direction] + 1 if probability >= threshold else 0
            if runs[direction] >= confirm and (not found or found[-1][1] != direction):
                found.append((at, direction, probability))
    return found
