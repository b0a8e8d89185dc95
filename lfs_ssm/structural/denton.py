"""Denton-Cholette benchmarking: meet annual or quarterly figures and keep a series' movements."""

from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from pandas.tseries.offsets import QuarterBegin, QuarterEnd, YearBegin, YearEnd

from lfs_ssm.checks import as_floats, as_text, cells_as_series, is_blank, is_crosstab
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey.periods import FREQUENCY_NAMES, frequency_of, parse_periods
from lfs_ssm.survey.problems import Problems, listing, quote

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_PERIOD_NAMES = ("period", "year", "quarter", "month", "date")
_AGGREGATIONS = ("sum", "mean", "last", "first")


def denton(
    series: Labelled,
    benchmarks: pd.Series | pd.DataFrame,
    *,
    method: Literal["proportional", "additive"] = "proportional",
    differences: Literal[1, 2] = 1,
    aggregation: Literal["sum", "mean", "last", "first"] = "sum",
    cholette: bool = True,
) -> Labelled:
    """Adjust a monthly or quarterly series to annual or quarterly benchmarks, and keep its movements.

    Parameters
    ----------
    series : Series or DataFrame
        A Series indexed by period (and region), or rows of `period`, `estimate` and perhaps `region`.
    benchmarks : Series or DataFrame
        The same, or what `groupby`, `resample` or `crosstab` returns.
    method : {"proportional", "additive"}, default "proportional"
        Whether the result's ratio to the series or its difference from it is as smooth as possible.
    differences : {1, 2}, default 1
        The order of the differences whose sum of squares is least.
    aggregation : {"sum", "mean", "last", "first"}, default "sum"
        What a benchmark is: the sum or mean over its period, or the stock at its end or start. A stock may
        also be dated by its own month or quarter.
    cholette : bool, default True
        False gives Denton's original method, which also ties the start to the series' own level.

    Returns
    -------
    Series or DataFrame
        A Series like `series`, or its rows and keys with the benchmarked `estimate` and `unbenchmarked`.

    Raises
    ------
    InputError
        If the series has a gap, the regions differ, or too few benchmarks fall within the series.
    """
    for name, value, allowed in (
        ("method", method, ("proportional", "additive")),
        ("differences", differences, (1, 2)),
        ("aggregation", aggregation, _AGGREGATIONS),
    ):
        if value not in allowed:
            choices = ", ".join(map(str, allowed[:-1]))
            raise InputError(f"{name} is {quote(value)}. Use {choices} or {allowed[-1]}.")
    rows_given, figures_given = _as_rows(series, "series"), _as_rows(benchmarks, "benchmarks")
    fine = _tidy(rows_given, "series")
    periods = _from_dates(figures_given["period"], benchmarks.index, aggregation, fine["period"].array.freq)
    coarse = _tidy(figures_given.assign(period=periods), "benchmarks")
    _check_pair(fine, coarse, stock=aggregation in ("last", "first"))
    result = np.empty(len(fine))
    targets = dict(list(coarse.groupby("region")))
    for region, rows in fine.sort_values("period").groupby("region"):
        place = f" of {listing([region])}" if region else ""
        values = _checked_values(rows, place, positive=method == "proportional")
        spans, figures = _constraints(rows["period"], targets[region], place, aggregation)
        if len(figures) < (differences if cholette else 1):
            raise InputError(
                f"The series{place} covers {len(figures)} of the benchmarks' periods in full, which is too "
                "few. First differences need one, and second differences two."
            )
        length = frequency_of(fine["period"].array) // frequency_of(coarse["period"].array)
        _question_aggregation(figures, spans @ values, length, aggregation, place)
        scale = values if method == "proportional" else np.ones(len(values))
        gaps = figures - spans @ values
        correction = _smoothest(spans * scale, gaps, int(differences), cholette=cholette)
        result[rows.index] = values + scale * correction
        if (values > 0).all() and (result[rows.index] < 0).any():
            notify(f"Benchmarking made the series{place} negative in places. Check units and aggregation.")
    if isinstance(series, pd.Series):
        return pd.Series(result, index=series.index, name=series.name)
    keys = rows_given[[name for name in ("period", "region") if name in rows_given]]
    return keys.assign(estimate=result, unbenchmarked=fine["estimate"].to_numpy())


def _as_rows(data: pd.Series | pd.DataFrame, source: str) -> pd.DataFrame:
    """Any of pandas' shapes as rows with `period`, `estimate` and perhaps `region`."""
    if isinstance(data, pd.DataFrame) and "period" not in data and not data.empty:
        dated = [name for name in data.columns if str(name).lower() in _PERIOD_NAMES]
        if len(dated) == 1:
            data = data.rename(columns={dated[0]: "period"})
        elif is_crosstab(data) and "estimate" not in data:
            data = cells_as_series(data)
        elif "estimate" in data and "region" not in data:
            data = data["estimate"]
        elif data.shape[1] == 1:
            data = data.iloc[:, 0]
    if isinstance(data, pd.Series) and data.index.nlevels <= 2:
        levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
        levels.sort(key=_likeness_to_periods, reverse=True)
        if len(levels) == 2 and _likeness_to_periods(levels[0]) == _likeness_to_periods(levels[1]):
            raise InputError(f"Name the two levels of the index of the {source} period and region.")
        keys = {name: level.array for name, level in zip(("period", "region"), levels, strict=False)}
        data = pd.DataFrame({**keys, "estimate": data.array}, index=data.index.to_flat_index())
    if not isinstance(data, pd.DataFrame) or not {"period", "estimate"} <= set(data.columns) or data.empty:
        raise InputError(
            f"Give the {source} as a Series indexed by period, or as rows of period and estimate."
        )
    return data


def _likeness_to_periods(level: pd.Index) -> tuple[bool, bool, bool]:
    dated = isinstance(level, pd.PeriodIndex | pd.DatetimeIndex)
    return (
        dated,
        str(level.name).lower() in _PERIOD_NAMES,
        level.name != "region",
    )


def _from_dates(cells: pd.Series, index: pd.Index, aggregation: str, frequency: Any) -> Any:
    """The periods that the benchmarks' dates stand for. Anything but dates is left as it is."""
    if cells.dtype.kind != "M" and not cells.astype(str).str.fullmatch(r"\d{4}-\d\d-\d\d").all():
        return cells
    dates = pd.DatetimeIndex(pd.to_datetime(cells, errors="coerce")).tz_localize(None)
    if dates.hasnans:
        return cells
    spacing = np.gcd.reduce(np.diff(np.unique(dates.to_period("M").asi8)))
    unit = "Y" if spacing % 12 == 0 else "Q" if spacing % 3 == 0 else None
    offset = getattr(index, "freq", None)  # resample says where its years and quarters end
    if isinstance(offset, YearEnd | QuarterEnd | YearBegin | QuarterBegin) and offset.n == 1:
        unit = "Y" if isinstance(offset, YearEnd | YearBegin) else "Q"
        last_month = dates[0] - pd.Timedelta(days=int(dates[0].day == 1))
        if unit == "Y" or last_month.month % 3:
            return dates.to_period(f"{unit}-{_MONTHS[last_month.month - 1]}")
        return dates.to_period(unit)
    spans = dates.to_period(unit or "M")
    starts, ends = (dates.normalize() == spans.start_time).all(), (dates.month == spans.end_time.month).all()
    if aggregation in ("last", "first"):
        labels_span = starts if aggregation == "last" else ends
        return spans if unit and labels_span else dates.to_period(frequency)
    if unit == "Y" and not (ends or (dates.month == 1).all()):
        raise InputError(
            f"The benchmark dated {dates[0]:%Y-%m-%d} could be for a calendar or a financial year. Index the "
            'benchmarks by years, such as 2024 or pd.Period("2024", "Y-MAR").'
        )
    return spans


def _tidy(data: pd.DataFrame, source: str) -> pd.DataFrame:
    """`period, region, estimate`, numbered from 0, with region "" where there is none."""
    problems = Problems(source)
    periods = data["period"]
    if isinstance(periods.dtype, pd.CategoricalDtype):
        periods = periods.astype(periods.cat.categories.dtype)
    # Periods are kept as they are, so that a financial year stays one.
    if not isinstance(periods.dtype, pd.PeriodDtype):
        periods = parse_periods(periods, problems)
    elif periods.array.freqstr[0] not in "MQY" or periods.array.freq.n != 1:
        problems.add(f"the periods have frequency {periods.array.freqstr}. Give months, quarters or years.")
    problems.raise_if_any()
    values = as_floats(data["estimate"])
    regions = as_text(data["region"]) if "region" in data else ""
    table = pd.DataFrame({"period": periods.array, "region": regions, "estimate": values})

    def complain(bad: pd.Series | np.ndarray, text: str) -> None:
        problems.add_each(np.flatnonzero(bad), data.index, lambda _: text)

    complain(table["period"].isna(), "the period is blank. Fill it in or remove the row.")
    if "region" in data:
        complain(table["region"] == "", "the region is blank. Fill it in or remove the row.")
    complain(~np.isfinite(values) & ~is_blank(data["estimate"]), "the estimate is not a number. Correct it.")
    complain(table.duplicated(["period", "region"]), "this period has a figure already. Remove one.")
    problems.raise_if_any()
    return table


def _check_pair(fine: pd.DataFrame, coarse: pd.DataFrame, *, stock: bool) -> None:
    short, long = (frequency_of(table["period"].array) for table in (fine, coarse))
    if short < long or (short == long and not stock):
        raise InputError(
            f"The series is {FREQUENCY_NAMES[short]} and the benchmarks are {FREQUENCY_NAMES[long]}. "
            "Give benchmarks for longer periods than the series has, written like 2024 or 2024Q1."
        )
    if unmatched := sorted(set(fine["region"]) ^ set(coarse["region"])):
        raise InputError(
            f"Only one of the series and the benchmarks has region {listing(filter(None, unmatched))}. "
            "Give both the same regions."
        )


def _question_aggregation(
    figures: np.ndarray, reached: np.ndarray, length: int, aggregation: str, place: str
) -> None:
    """The series may be an indicator in another unit, but not by chance one of 12 or 4 times the size."""
    if length == 1 or not (reached > 0).all():
        return
    ratio = np.median(figures / reached)
    if 0.8 < (ratio * length if aggregation == "sum" else ratio / length) < 1.25:
        other = "means or stocks. If so, set aggregation to mean or last"
        notify(
            f"The benchmarks{place} multiply the series by {ratio:.3g}, as if they were "
            f"{other if aggregation == 'sum' else 'sums. If so, set aggregation to sum'}."
        )


def _checked_values(rows: pd.DataFrame, place: str, *, positive: bool) -> np.ndarray:
    periods = pd.period_range(rows["period"].iloc[0], rows["period"].iloc[-1])
    values = rows.set_index("period")["estimate"].reindex(periods).to_numpy()
    if np.isnan(values).any():
        raise InputError(
            f"The series{place} has no value for {listing(periods[np.isnan(values)])}. Fill the gap, for "
            "example with a model's smoothed estimates."
        )
    if positive and (values <= 0).any():
        raise InputError(
            f"The series{place} is 0 or less in {listing(periods[values <= 0])}. Use method='additive'."
        )
    return values


def _constraints(
    periods: pd.Series, benchmarks: pd.DataFrame, place: str, aggregation: str
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that takes the series to its usable benchmarks, and those benchmarks."""
    fine, coarse = pd.PeriodIndex(periods), pd.PeriodIndex(benchmarks["period"])
    first, last = (coarse.asfreq(fine.freq, how=end) for end in ("start", "end"))
    if (first.start_time != coarse.start_time).any():
        raise InputError(f"Periods of {fine.freqstr} do not nest in {coarse.freqstr}. Use the same year end.")
    first, last = {"last": (last, last), "first": (first, first)}.get(aggregation, (first, last))
    spans = (fine.asi8 >= first.asi8[:, None]) & (fine.asi8 <= last.asi8[:, None])
    length = last.asi8[0] - first.asi8[0] + 1
    figures = benchmarks["estimate"].to_numpy()
    blank, whole = np.isnan(figures), spans.sum(axis=1) == length
    for unused, reason in ((blank, "blank"), (~whole & ~blank, "not wholly covered by the series")):
        if unused.any():
            notify(f"Benchmarks{place} that are {reason} are left out: {listing(coarse[unused])}.")
    used = whole & ~blank
    return spans[used] / (length if aggregation == "mean" else 1), figures[used]


def _smoothest(constraints: np.ndarray, gaps: np.ndarray, order: int, *, cholette: bool) -> np.ndarray:
    """The x with the least sum of squared differences for which constraints @ x = gaps."""
    count = constraints.shape[1]
    # Imported here, so that a release does not wait for them.
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    difference = sparse.identity(count, format="csr")
    for _ in range(order):
        difference = (sparse.eye(count) - sparse.eye(count, k=-1)) @ difference
    if cholette:
        difference = difference.tocsr()[order:]
    # Rows that sum to 1 keep the system's conditioning free of the series' unit.
    sums = constraints.sum(axis=1)
    rows = sparse.csr_matrix(constraints / sums[:, None])
    system = sparse.bmat([[difference.T @ difference, rows.T], [rows, None]], format="csc")
    return spsolve(system, np.concatenate([np.zeros(count), gaps / sums]))[:count]
