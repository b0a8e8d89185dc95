"""Calendar regressors for seasonal adjustment: trading days, leap years and Easter."""

from collections.abc import Callable, Iterable
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
from dateutil.easter import easter

from lfs_ssm.messages import InputError
from lfs_ssm.survey.problems import quote

EFFECTS = ("trading_days", "working_days", "leap_year", "easter")
LONGEST_EASTER_WINDOW = 25
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
# From 1901 to 2099 the calendar repeats every 28 years. Easter has no short cycle.
_CALENDAR_CYCLE, _EASTER_YEARS = (2001, 2028), (1600, 2099)

Columns = dict[str, np.ndarray]


def calendar_regressors(
    periods: pd.PeriodIndex, effects: str | Iterable[str], *, easter_days: int = 8
) -> pd.DataFrame:
    """Regressors for the calendar's effects, each less its long-run mean for that month or quarter.

    Centred so, they take nothing from the level or from the seasonal pattern, and a period's values do not
    depend on which other periods are asked for.

    Parameters
    ----------
    periods : pandas.PeriodIndex
        Months or quarters, past or future.
    effects : str or iterable of str
        ``"trading_days"``: six columns, ``monday`` to ``saturday``, each that day's count less the Sundays'.
        ``"working_days"``: the days from Monday to Friday less 5/2 of the weekend's days.
        ``"leap_year"``: the period's length in days.
        ``"easter"``: the share of the `easter_days` before Western Easter Sunday that fall in the period.
    easter_days : int, default 8
        The length of Easter's window in days, from 1 to 25. It ends on the Saturday.

    Returns
    -------
    pandas.DataFrame
        Indexed by `periods`, with the columns in the order of `effects`.

    Raises
    ------
    InputError
        If the periods are not months or quarters, an effect is unknown, both kinds of day count are asked
        for, or `easter_days` is out of range.
    """
    names = list(dict.fromkeys([effects] if isinstance(effects, str) else effects))
    _check(periods, names, easter_days)
    makers: dict[str, tuple[Callable[[pd.PeriodIndex], Columns], tuple[int, int]]] = {
        "trading_days": (_trading_days, _CALENDAR_CYCLE),
        "working_days": (_working_days, _CALENDAR_CYCLE),
        "leap_year": (_length, _CALENDAR_CYCLE),
        "easter": (partial(_easter_share, days=int(easter_days)), _EASTER_YEARS),
    }
    columns: Columns = {}
    for name in names:
        columns |= _centred(periods, *makers[name])
    return pd.DataFrame(columns, index=periods)


def _check(periods: pd.PeriodIndex, names: list[str], easter_days: int) -> None:
    if not isinstance(periods, pd.PeriodIndex) or periods.freqstr[0] not in "MQ" or periods.hasnans:
        raise InputError("Calendar effects need monthly or quarterly periods. Leave them out for other data.")
    for name in names:
        if name not in EFFECTS:
            raise InputError(f"There is no calendar effect {quote(name)}. Choose from {', '.join(EFFECTS)}.")
    if {"trading_days", "working_days"} <= set(names):
        raise InputError("trading_days already holds the effect of working_days. Keep one of the two.")
    whole = isinstance(easter_days, Integral) and not isinstance(easter_days, bool)
    if not whole or not 1 <= easter_days <= LONGEST_EASTER_WINDOW:
        raise InputError(
            f"easter_days is {quote(easter_days)}. Give a whole number from 1 to {LONGEST_EASTER_WINDOW}."
        )


def _centred(
    periods: pd.PeriodIndex, make: Callable[[pd.PeriodIndex], Columns], years: tuple[int, int]
) -> Columns:
    year = 12 if periods.freqstr[0] == "M" else 4
    ordinals = np.arange((years[0] - 1970) * year, (years[1] + 1 - 1970) * year)
    long_run = make(pd.PeriodIndex.from_ordinals(ordinals, freq=periods.freq))
    return {
        name: values - long_run[name].reshape(-1, year).mean(axis=0)[periods.asi8 % year]
        for name, values in make(periods).items()
    }


def _limits(periods: pd.PeriodIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each period's first day, and the day after its last."""
    first, last = (periods.asfreq("D", how).asi8.astype("datetime64[D]") for how in ("start", "end"))
    return first, last + np.timedelta64(1, "D")


def _day_counts(periods: pd.PeriodIndex) -> np.ndarray:
    """[day of the week from Monday, period]"""
    return np.array([np.busday_count(*_limits(periods), weekmask=day) for day in _DAYS])


def _trading_days(periods: pd.PeriodIndex) -> Columns:
    counts = _day_counts(periods)
    return dict(zip(_NAMES, counts[:6] - counts[6], strict=True))


def _working_days(periods: pd.PeriodIndex) -> Columns:
    counts = _day_counts(periods)
    return {"working_days": counts[:5].sum(axis=0) - 5 / 2 * counts[5:].sum(axis=0)}


def _length(periods: pd.PeriodIndex) -> Columns:
    return {"leap_year": _day_counts(periods).sum(axis=0)}


def _easter_share(periods: pd.PeriodIndex, days: int) -> Columns:
    first, after = _limits(periods)
    # A period that crosses New Year can meet only the Easter of the year in which it ends.
    years = periods.asfreq("D", "end").year
    sunday = np.array([easter(year) for year in years.tolist()], dtype="datetime64[D]")
    overlap = np.minimum(after, sunday) - np.maximum(first, sunday - np.timedelta64(days, "D"))
    return {"easter": overlap.astype(int).clip(min=0) / days}
