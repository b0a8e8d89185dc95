"""Which way the trend-cycle is going, when it turned, and how far its end may be revised."""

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
    one_of,
    period_name,
    whole_number,
    wide,
)
from lfs_ssm.messages import InputError
from lfs_ssm.survey.problems import quote

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

TRENDS = ("trend_cycle", "trend")
_KINDS = {PEAK: "peak", TROUGH: "trough"}


@dataclass(frozen=True, repr=False, eq=False)
class TurningPoints(Printable):
    """What `turning_points` found. No figure in it is benchmarked.

    Attributes
    ----------
    table : pandas.DataFrame
        The smoothed series' peaks and troughs: `region, kind, period, trend, probability, trend_cycle`. The
        probability is that the true series has such a turn within `window` periods.
    probabilities : pandas.DataFrame
        For each `period` and `region`: `trend`, `trend_cycle` and their standard errors (`_se`); `rising` and
        `rising_real_time`, the probabilities of being above the period before; `peak` and `trough`, those of
        a turn in that very period; and `revision_se`, the standard deviation of the revision still to come.
    signals : pandas.DataFrame
        The periods in which the real-time call changed: `period, region, direction, probability`.
    min_phase, window : int
        As used, in periods.
    period_name : str
        "month", "quarter" or "year".
    component : str
        The series that was dated.
    """

    table: pd.DataFrame
    probabilities: pd.DataFrame
    signals: pd.DataFrame
    min_phase: int
    window: int
    period_name: str
    component: str = "trend_cycle"

    def _shown(self) -> pd.DataFrame:
        return self.table[["region", "kind", "period", self.component, "probability"]]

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
    component: str = "trend_cycle",
) -> TurningPoints:
    """Date the trend-cycle's peaks and troughs, and give the probability that it is rising.

    Parameters
    ----------
    fit : Fit
    regions : str or iterable of str, optional
        By default every region and the aggregate.
    min_phase : int, optional
        The fewest periods from a peak to a trough, or back. By default half a year.
    window : int, optional
        How many periods a true turn may lie from a dated one, and count for it. By default a quarter.
    threshold : float, default 0.9
        The real-time probability that a signal needs.
    confirm : int, optional
        In how many periods in a row it needs it. By default one, or two months for the noisier "trend".
    count : int, default 1000
        Draws of the series, from which the turns' probabilities come.
    seed : int, default 0
    component : {"trend_cycle", "trend"}, default "trend_cycle"
        The series to date. The model's own `trend` turns far more often, and less surely.

    Returns
    -------
    TurningPoints

    Raises
    ------
    InputError
        If a region is unknown or an option is out of range.
    """
    one_of("component", component, TRENDS)
    year = fit.survey.periods_per_year
    min_phase = default_spans(fit)[0] if min_phase is None else whole_number("min_phase", min_phase)
    window = default_spans(fit)[1] if window is None else whole_number("window", window, least=0)
    if confirm is None:
        confirm = 2 if (component, year) == ("trend", 12) else 1
    confirm = whole_number("confirm", confirm)
    count, seed = whole_number("count", count), whole_number("seed", seed, least=0)
    if not isinstance(threshold, Real) or not 0.5 < threshold < 1:
        raise InputError(f"threshold is {quote(threshold)}. Give a probability above 0.5 and below 1.")
    names, periods = choose_regions(fit, regions), fit.survey.periods
    # A benchmark passes the aggregate's survey error into the trend, whose wiggles would be read as turns.
    fit = fit.without_benchmark()
    turns, shares = dated_turns(fit, names, min_phase, window, count, seed, component)
    smoothed = fit.smoothed
    table = turns.merge(smoothed[["period", "region", *TRENDS]], on=["period", "region"])
    table = table[["region", "kind", "period", "trend", "probability", "trend_cycle"]]
    probabilities = smoothed[["period", "region", "trend", "trend_se"]].assign(
        rising=rising_probability(smoothed, component),
        rising_real_time=rising_probability(fit.filtered, component),
    )
    later = smoothed[["period", "region", "trend_cycle", "trend_cycle_se"]].assign(
        revision_se=revision_se(smoothed, year, component)
    )
    probabilities = probabilities.merge(shares, on=["period", "region"]).merge(later, on=["period", "region"])
    real_time = wide(probabilities, "rising_real_time")
    signals = pd.DataFrame(
        [
            (periods[at], region, direction, probability)
            for region in names
            for at, direction, probability in calls(real_time[region].to_numpy(), threshold, confirm)
        ],
        columns=["period", "region", "direction", "probability"],
    ).astype({"period": periods.dtype, "probability": float})
    return TurningPoints(table, probabilities, signals, min_phase, window, period_name(fit), component)


def default_spans(fit: "Fit") -> tuple[int, int]:
    """The minimum phase, half a year, and the window, a quarter."""
    return max(fit.survey.periods_per_year // 2, 1), fit.survey.periods_per_year // 4


def provisional_periods(fit: "Fit") -> int:
    """How many of the trend-cycle's last points lean on forecasts: the filter's reach, and at least one."""
    return max(fit.survey.periods_per_year // 2, 1)


def dated_turns(
    fit: "Fit",
    regions: list[str],
    min_phase: int,
    window: int,
    count: int,
    seed: int,
    component: str = "trend_cycle",
    *,
    latest: int | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The smoothed series' turns with their probabilities, and the share of draws that turn in each period.

    With `latest`, only that many periods at the end are looked at.
    """
    series = wide(fit.smoothed, component).tail(latest or len(fit.survey.periods))
    periods = series.index
    dated, shares = [], []
    for region in regions:
        draws = fit.draws(component, region, count=count, seed=seed, first=periods[0]).to_numpy().T
        marks = np.zeros(draws.shape, dtype=np.int8)
        for row, turns in zip(marks, date_turns(draws, min_phase), strict=True):
            for at, kind in turns:
                row[at] = kind
        for at, kind in date_turns(series[region].to_numpy()[None], min_phase)[0]:
            nearby = (marks[:, max(at - window, 0) : at + window + 1] == kind).any(axis=1)
            dated.append((region, _KINDS[kind], periods[at], nearby.mean()))
        # Near the ends no turn can be dated yet, which is not the same as there being none.
        datable = series[region].rolling(2 * min_phase + 1, center=True).mean().notna().to_numpy()
        columns = {
            name: np.where(datable, (marks == kind).mean(axis=0), np.nan) for kind, name in _KINDS.items()
        }
        shares.append(pd.DataFrame({"period": periods, "region": region, **columns}))
    table = pd.DataFrame(dated, columns=["region", "kind", "period", "probability"])
    return table.astype({"period": periods.dtype, "region": str, "probability": float}), pd.concat(shares)


def rising_probability(table: pd.DataFrame, component: str = "trend_cycle") -> np.ndarray:
    """The share of draws above the period before, for each row. It has a closed form."""
    change, se = (table[f"{component}_{name}"].to_numpy(float) for name in ("change", "change_se"))
    with np.errstate(divide="ignore", invalid="ignore"):
        return ndtr(change / se)


def revision_se(smoothed: pd.DataFrame, year: int, component: str = "trend_cycle") -> np.ndarray:
    """For each row of the last year, the standard deviation of its revision by all later data; else NaN.

    A revision is independent of the error that remains after it, so its variance is today's less the final
    one. The lowest variance of the three years before stands for the final one, which errs on the wide side.
    """
    variance, last = smoothed[f"{component}_se"] ** 2, smoothed["period"].max()
    recent = smoothed["period"] > last - year
    final = variance.where(smoothed["period"] > last - 4 * year).groupby(smoothed["region"]).transform("min")
    return np.sqrt((variance - final).where(recent)).to_numpy(float)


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
