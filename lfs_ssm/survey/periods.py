"""Months, quarters and years, decided from a whole column."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey.limits import FIRST_YEAR, LAST_YEAR
from lfs_ssm.survey.period_text import Reading, read_cell
from lfs_ssm.survey.problems import Problems, quote
from lfs_ssm.survey.spans import frequency_of_spans, with_years_settled, years_to_short_years

FREQUENCY_CODES = {12: "M", 4: "Q", 1: "Y"}
FREQUENCY_NAMES = {12: "monthly", 4: "quarterly", 1: "annual"}
UNIT_NAMES = {12: "month", 4: "quarter", 1: "year"}
EXAMPLES = {12: "2024-03", 4: "2024Q1", 1: "2024"}
_STATED_FREQUENCY = {"month": 12, "numbered": 12, "quarter": 4, "year": 1}
_MAX_DISTINCT_CELLS = 50_000
_LAST_DOUBTFUL_SERIAL_YEAR = 1976
_DAY_AND_MONTH = re.compile(r"(01|3[01])-\D+$|2[89]-f\D+$", re.IGNORECASE)
_AS_QUARTERS = "Write quarters like 2024Q1, or set --read frequency=quarterly if these stand for quarters."
_ONE_FREQUENCY = (
    "Keep one frequency in a file; --read frequency=monthly or quarterly leaves out estimates of the others."
)
PERIOD_REMEDY = (
    f"Write 2024-03 for a month, 2024Q1 for a quarter or 2024 for a year, from {FIRST_YEAR} to {LAST_YEAR}."
)


class Dated(NamedTuple):
    """A column's periods, and how many periods each of its cells spans, up to and including its own."""

    periods: pd.Series
    window: int


def parse_period(text: object, *, periods_per_year: int | None = None) -> pd.Period:
    """Read one month, quarter or year.

    Parameters
    ----------
    text : str, Period or date
        Such as `2024-03`, `2024M03`, `mars 2024`, `2024Q1` or `2024`.
    periods_per_year : {12, 4, 1}, optional
        The frequency that is needed. A date is taken at this frequency, and by default as a month.

    Returns
    -------
    pandas.Period

    Raises
    ------
    InputError
        If the text is no single period, or one of another frequency.
    """
    reading = read_cell(text)
    if reading is None or reading.kind == "span":
        raise InputError(f"{quote(text)} is not a month, a quarter or a year. {PERIOD_REMEDY}")
    if reading.kind == "either_order":
        orders = _possible_day_orders([reading])
        if len(orders) != 1:
            raise InputError(f"{quote(text)} could have the day or the month first. {PERIOD_REMEDY}")
        reading = reading if orders[0] else reading.swapped()
    frequency = _STATED_FREQUENCY.get(reading.kind, periods_per_year or 12)
    if periods_per_year not in (None, frequency):
        raise InputError(
            f"{quote(text)} is a {UNIT_NAMES[frequency]}, but the data are "
            f"{FREQUENCY_NAMES[periods_per_year or 12]}. Write it like {EXAMPLES[periods_per_year or 12]}."
        )
    return pd.Period(ordinal=_ordinal(reading, frequency), freq=FREQUENCY_CODES[frequency])


def frequency_of(periods: Any) -> int:
    """The periods in a year of a Period or a PeriodIndex."""
    return {"M": 12, "Q": 4, "Y": 1}[periods.freqstr[0]]


def parse_periods(cells: pd.Series, problems: Problems, *, periods_per_year: int | None = None) -> pd.Series:
    return date_cells(cells, problems, periods_per_year=periods_per_year).periods


def date_cells(
    cells: pd.Series,
    problems: Problems,
    *,
    periods_per_year: int | None = None,
    day_first: bool | None = None,
    declared: bool = False,
) -> Dated:
    """A column of periods with one frequency. Blank cells become NaT, as do bad ones, which go to `problems`.

    `periods_per_year` is the frequency needed. Only if the user `declared` it is 2024-06 taken as a quarter.
    """
    codes, distinct = pd.factorize(cells)
    if len(distinct) > _MAX_DISTINCT_CELLS:
        problems.add(f"column {quote(cells.name)} has {len(distinct):,} different values, so not periods.")
        codes, distinct = np.full(len(cells), -1), distinct[:0]
    values = list(distinct)
    read = dict(enumerate(_read_together(values, problems)))
    readings = {code: reading for code, reading in read.items() if reading is not None}

    def complain(bad: list[int], text: str) -> None:
        positions = np.flatnonzero(np.isin(codes, bad))
        problems.add_each(positions, cells.index, lambda at: f"{quote(values[codes[at]])} {text}")
        for code in bad:
            readings.pop(code, None)

    unread = [code for code, reading in read.items() if reading is None and str(values[code]).strip()]
    complain(unread, f"in column {quote(cells.name)} is not a period. {PERIOD_REMEDY}")

    undecided = [code for code, reading in readings.items() if reading.kind == "either_order"]
    if undecided:
        if day_first is None:
            day_first = _decide_day_order(
                [readings[code] for code in undecided], values[undecided[0]], problems
            )
        for code in undecided:
            readings[code] = (readings[code] if day_first else readings[code].swapped())._replace(kind="date")
        order = "day" if day_first else "month"
        complain(
            [code for code in undecided if readings[code].as_date() is None],
            f"is not a date with the {order} first, as the column is read. Correct it or set day_first.",
        )
    if short := [code for code, reading in readings.items() if reading.short_year]:
        notify(
            f"{problems.source}: the year in {quote(values[short[0]])} is read as {readings[short[0]].year}."
        )

    rows_of = np.bincount(codes[codes >= 0], minlength=len(values))
    spans = {code: reading for code, reading in readings.items() if reading.months}
    if 2 * len(spans) <= len(readings):
        stray = [code for code, span in spans.items() if span.kind == "span"]
        complain(stray, f"is not a period of the same kind as the others. {PERIOD_REMEDY}")
        spans = {}
    if any(span.kind == "span" for span in spans.values()) or (spans and periods_per_year == 12):
        spans = with_years_settled(spans, [str(value) for value in values])
        usual = max(spans.values(), key=lambda span: sum(s.months == span.months for s in spans.values()))
        alike = {code: span for code, span in spans.items() if span.months == usual.months}
        frequency = periods_per_year or frequency_of_spans(list(alike.values()))
        window, rest = divmod(usual.months * frequency, 12)
        if rest:
            complain(list(alike), f"is not a whole number of {UNIT_NAMES[frequency]}s. Check the frequency.")
        complain(
            [code for code, reading in readings.items() if reading.length != usual.months],
            f"does not span {usual.months} months, as other periods do. Keep one kind of period in a file.",
        )
        readings.update({code: _at_its_end(spans.get(code, reading)) for code, reading in readings.items()})
        if (window > 1 or usual.number * frequency % 12) and readings:
            first = min(readings)
            dated = pd.Period(ordinal=_ordinal(readings[first], frequency), freq=FREQUENCY_CODES[frequency])
            notify(f"{problems.source}: spans are dated by their end, so {quote(values[first])} is {dated}.")
    else:
        frequency, window = _settle_frequency(readings, rows_of, periods_per_year, declared, problems), 1
    all_months = all(reading.kind in ("month", "numbered") for reading in readings.values())
    for stated in set(FREQUENCY_CODES) - {frequency}:
        complain(
            [code for code, reading in readings.items() if _STATED_FREQUENCY.get(reading.kind) == stated],
            f"is a {UNIT_NAMES[stated]}, but the periods are {FREQUENCY_NAMES[frequency]}. "
            + (_AS_QUARTERS if all_months and frequency == 4 else _ONE_FREQUENCY),
        )
    ordinals = np.full(len(values) + 1, pd.NaT.value, dtype=np.int64)
    for code, reading in readings.items():
        ordinals[code] = _ordinal(reading, frequency)
    periods = pd.arrays.PeriodArray(ordinals[codes], dtype=pd.PeriodDtype(FREQUENCY_CODES[frequency]))
    return Dated(pd.Series(periods, index=cells.index, name=cells.name), max(window, 1))


def numbered_as_quarters(cells: pd.Series) -> pd.Series:
    """Under a name such as Quarter, 2024-1 to 2024-4 are no months."""
    readings = {cell: read_cell(cell) for cell in cells.dropna().unique()[:_MAX_DISTINCT_CELLS]}
    numbered = {cell: r for cell, r in readings.items() if r and r.kind == "numbered"}
    numbers = {reading.number for reading in numbered.values()}
    if 2 not in numbers or max(numbers) > 4:
        return cells
    return cells.astype(object).replace({cell: f"{r.year}Q{r.number}" for cell, r in numbered.items()})


def _at_its_end(reading: Reading) -> Reading:
    return Reading("date", reading.last_month // 12, reading.last_month % 12 + 1)


def _read_together(values: list[object], problems: Problems) -> list[Reading | None]:
    """Each different value's reading, with the forms that only a whole column can tell."""
    texts = [str(value).strip() for value in values]
    if together := _years_with_fractions(texts):
        return together
    if together := years_to_short_years(texts):
        notify(
            f"{problems.source}: periods such as {quote(max(texts))} are years, dated by the last of them."
        )
        return together
    digits = [text for text in texts if re.fullmatch(r"\d{5}(\.0)?", text)]
    serial_dates = 2 * sum(not text.startswith(("19", "20")) for text in digits) > len(digits)
    readings = [read_cell(value, serial_dates=serial_dates) for value in values]
    read = {text: reading for text, reading in zip(texts, readings, strict=True) if reading}
    # The first of a month, counted from 1960, is the last of a month 60 years earlier to Excel.
    days = [read[text] for text in digits if text in read and read[text].kind == "date"]
    if days and all(day.day > 1 and day.year < _LAST_DOUBTFUL_SERIAL_YEAR for day in days):
        problems.add(
            f"periods such as {quote(digits[0])} could count days from 1900, as Excel does, or from 1960, as "
            "SAS and Stata do. Give the column a date format and save it again."
        )
    dates = {(r.year, r.number, r.day) for r in read.values() if r.kind == "date"}
    if len(dates) == len(read) > len({date[0] for date in dates}) and all(
        m == 1 and d <= 12 for _, m, d in dates
    ):
        problems.add(
            "every date is in the first 12 days of January, so a spreadsheet has probably swapped days and "
            "months. Import the dates again, or write them like 2024-03."
        )
    if read and all(_DAY_AND_MONTH.match(text) for text in read):
        problems.add(f"{quote(next(iter(read)))} has a day and a month, but no year. Write it like 2024-03.")
    if shifted := [text for text, reading in read.items() if reading.from_utc]:
        notify(f"{problems.source}: {quote(shifted[0])} is read as local midnight, so in the next month.")
    return readings


def _years_with_fractions(texts: list[str]) -> list[Reading | None]:
    """R's 2024.25 and 2024.083, and 2024.1 for a first quarter or for an October that lost its zero."""
    matches = [re.fullmatch(r"([12]\d{3})(?:[.,](\d{1,15}))?", text, re.ASCII) for text in texts]
    parts = [(match[1], match[2] or "") for match in matches if match]
    digits = {fraction for _, fraction in parts}
    if len(parts) < sum(map(bool, texts)) or not any(fraction.strip("0") for fraction in digits):
        return []
    twelfths = {fraction: 12 * float(f"0.{fraction}") for fraction in digits}
    if digits <= {"1", "2", "3", "4"} and len(digits) > 1:
        names = {fraction: f"Q{fraction}" for fraction in digits}
    elif (
        "1" in digits
        and "10" not in digits
        and digits & {"09", "11"}
        and all(len(f) == 2 for f in digits - {"1"})
    ):
        names = {fraction: f"M{fraction.ljust(2, '0')}" for fraction in digits}
    elif all(abs(value - round(value)) < 0.05 for value in twelfths.values()) and (
        digits & {"25", "75"} or any(len(fraction) > 2 for fraction in digits)
    ):
        step, letter = (1, "M") if any(round(value) % 3 for value in twelfths.values()) else (3, "Q")
        names = {fraction: f"{letter}{round(value) // step + 1}" for fraction, value in twelfths.items()}
    else:
        return []
    return [read_cell(match[1] + names[match[2] or ""]) if match else None for match in matches]


def _ordinal(reading: Reading, frequency: int) -> int:
    within = reading.number - 1 if reading.kind == "quarter" else (reading.number - 1) * frequency // 12
    return (reading.year - 1970) * frequency + within


def _possible_day_orders(readings: list[Reading]) -> list[bool]:
    """The values of `day_first` that fit best: real dates first, then dates at the edges of months."""
    dates = {True: readings, False: [reading.swapped() for reading in readings]}
    if dates[True] == dates[False]:
        return [True]
    scores = {
        order: (
            sum(date.as_date() is not None for date in dates[order]),
            all(date.is_at_month_edge() for date in dates[order] if date.as_date()),
            len({date.day for date in dates[order]}) == 1,
        )
        for order in dates
    }
    return [order for order in dates if scores[order] == max(scores.values())]


def _year_may_be_first(readings: list[Reading]) -> bool:
    """Whether 24-03-01 and its like are all firsts of months that way, and in mid-month any other way."""
    return all(r.short_year and r.year == 2001 and r.number <= 12 for r in readings) and not all(
        r.is_at_month_edge() or r.swapped().is_at_month_edge() for r in readings
    )


def _decide_day_order(readings: list[Reading], example: object, problems: Problems) -> bool:
    orders = _possible_day_orders(readings)
    if _year_may_be_first(readings):
        problems.add(
            f"dates such as {quote(example)} could have the year or the day first. Write years with four "
            "digits, or set --read day_first=true."
        )
    elif len(orders) > 1:
        problems.add(
            f"dates such as {quote(example)} could have the day or the month first. "
            "Say which with --read day_first=true or --read day_first=false."
        )
    else:
        order = "day" if orders[0] else "month"
        notify(f"{problems.source}: dates such as {quote(example)} are read with the {order} first.")
    return orders[0]


def _settle_frequency(
    readings: dict[int, Reading], rows_of: np.ndarray, asked: int | None, declared: bool, problems: Problems
) -> int:
    """The column's frequency. Cells that stand for quarters without saying so are rewritten as quarters."""
    kinds = {reading.kind for reading in readings.values()}
    numbers = {reading.number for reading in readings.values()}
    distinct = {(reading.year, reading.number) for reading in readings.values()}
    three_apart = len({number % 3 for number in numbers}) == 1
    quarters = declared and asked == 4
    if kinds == {"numbered"} and 1 < max(numbers) <= 4:
        if quarters and three_apart:
            problems.add(
                f"the {max(numbers)} in its periods could be a quarter's number or a month in the quarter. "
                "Write them like 2024Q1."
            )
        elif quarters:
            readings.update({code: reading._replace(kind="quarter") for code, reading in readings.items()})
        elif asked is None and 4 in numbers and 1 in numbers and len({year for year, _ in distinct}) > 1:
            problems.add(
                "every year's periods are numbered 1 to 4, so they could be quarters or months. "
                "Say which with --read frequency=quarterly or --read frequency=monthly."
            )
    if kinds and kinds <= {"date", "month", "numbered"} and three_apart and asked != 12:
        if asked is None and kinds == {"date"} and len(numbers) == 1 and len(distinct) > 2:
            return 1
        if quarters or (len(numbers) > 1 and len(distinct) >= (2 if kinds == {"date"} else 4)):
            if asked is None:
                notify(
                    f"{problems.source}: the periods are three months apart, so they are read as quarters "
                    "(--read frequency=monthly keeps them as months)."
                )
            readings.update({code: reading._replace(kind="date") for code, reading in readings.items()})
            return 4
    if asked is not None:
        return asked
    votes = dict.fromkeys(FREQUENCY_CODES, 0)
    for code, reading in readings.items():
        votes[_STATED_FREQUENCY.get(reading.kind, 12)] += rows_of[code]
    return max(votes, key=lambda frequency: votes[frequency])
