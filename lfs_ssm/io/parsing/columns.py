"""Which of a file's columns is which."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, cell_text, distinct_cells, text_column
from lfs_ssm.io.parsing.names import (
    END_NAMES,
    ERRORS,
    INTERVALS,
    MONTH_NAMES,
    PERIOD_PART_NAMES,
    QUARTER_NAMES,
    START_NAMES,
    SURVEY_COLUMNS,
    SYNONYMS,
    YEAR_NAMES,
    name_key,
    split_measure,
    split_unit,
    standard_name,
    stated_level,
)
from lfs_ssm.survey.period_text import read_cell
from lfs_ssm.survey.problems import argument, listing, quote


def header_keys(wanted: Iterable[str], context: Context) -> frozenset[str]:
    """Every spelling that marks a row as the header."""
    keys = {name_key(name) for name in (*wanted, *context.options.columns.values(), *SURVEY_COLUMNS)}
    return frozenset(keys.union(*SYNONYMS.values(), PERIOD_PART_NAMES))


def same_name(wanted: str, names: Sequence[str]) -> list[str]:
    """The names that match most closely: exactly, then but for case and spacing, then but for a unit."""
    key = name_key(wanted)
    return (
        [name for name in names if name == wanted]
        or [name for name in names if name_key(name) == key]
        or [name for name in names if name_key(split_unit(name)[0]) == key]
    )


def no_such_column(wanted: str, names: Sequence[str]) -> str:
    close = get_close_matches(wanted, names, n=1)
    hint = f" Is it {quote(close[0])}?" if close else ""
    return f"there is no column {quote(wanted)}, only {listing(map(quote, names), 15)}.{hint}"


def holds_periods(cells: pd.Series) -> bool:
    """Whether most of the column's first values are months, quarters or dates."""
    values = [value for value in distinct_cells(cells.iloc[:500])[1] if cell_text(value)]
    readings = [read_cell(value) for value in values]
    return 2 * sum(reading is not None and reading.kind != "year" for reading in readings) > len(values)


def match_columns(
    table: Table, wanted: Sequence[str], context: Context, *, years_as_periods: bool = False
) -> dict[str, str]:
    """The file's name for each wanted column that it has. A period in two columns is first made into one."""
    found: dict[str, str] = {}
    names = list(table.frame.columns)
    for ours, theirs in context.options.columns.items():
        if ours not in wanted:
            raise context.error(
                f"columns names {quote(ours)}, but the columns read are {listing(wanted, 15)}."
            )
        if not (matches := same_name(theirs, names)):
            raise context.error(no_such_column(theirs, names))
        found[ours] = _only(matches, ours, context)
    if (
        "period" in wanted
        and "period" not in found
        and (joined := _join_ends(table) or _join_year(table, context))
    ):
        found["period"] = joined
        names = list(table.frame.columns)
    # Exact names are handed out first, so that N does not take the place of n.
    found |= {
        ours: ours for ours in wanted if ours not in found and ours in names and ours not in found.values()
    }
    for loosely in (False, True):
        for ours in wanted:
            if ours in found or (loosely and ours in ERRORS and "se" in found):
                continue
            free = [name for name in names if name not in found.values()]
            if loosely:
                matches = [name for name in free if standard_name(name) == ours]
                if ours == "period" and len(matches) > 1:
                    matches = [name for name in matches if holds_periods(table.frame[name])] or matches
                if ours == "region" and len(matches) > 1:
                    matches = [name for name in matches if table.frame[name].nunique() > 1] or matches
                if ours in ("period", "region"):
                    matches = best_worded(table.frame, matches)
                if ours in INTERVALS:
                    # A file may give limits at several levels, and any one will do.
                    matches = sorted(matches, key=lambda name: abs((stated_level(name) or 95) - 95))[:1]
            else:
                matches = same_name(ours, free)
            if matches:
                found[ours] = _only(matches, ours, context)
    if "period" in found and "period" not in context.options.columns:
        found["period"] = _spans_or_own(table.frame, found["period"])
    years = [name for name in names if name_key(name) in YEAR_NAMES and name not in found.values()]
    if years_as_periods and "period" in wanted and "period" not in found and years:
        found["period"] = _only(years, "period", context)
    if "estimate" in context.options.columns:
        _match_own_errors(found, names, wanted, context)
    elif "estimate" in found and found.keys().isdisjoint(ERRORS):
        found |= own_errors(found["estimate"], [n for n in names if n not in found.values()], wanted)
    for ours, theirs in found.items():
        # N is often the size of the population, so that guess is mentioned too.
        if (
            name_key(ours) != name_key(theirs) or (ours, theirs) == ("n", "N")
        ) and ours not in context.options.columns:
            context.detected(f"{quote(theirs)} as {ours}")
    return found


def best_worded(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """Of columns that say the same, as a code and a name do, the one in words. Otherwise all of them."""
    if len(names) < 2:
        return names
    rows = pd.DataFrame({name: text_column(frame[name]).to_numpy() for name in names}).drop_duplicates()
    if any(rows[name].duplicated().any() for name in names):
        return names
    letters = {name: rows[name].str.count(r"[^\W\d]").sum() for name in names}
    return [name for name in names if letters[name] == max(letters.values())]


def _spans_or_own(frame: pd.DataFrame, period: str) -> str:
    """Beside 2016-03, a column may say that it stands for Apr 2015-Mar 2016."""
    own = read_cell(frame[period].iloc[0])
    for name in frame if own and not own.months else ():
        first = read_cell(cell) if isinstance(cell := frame[name].iloc[0], str) else None
        if first and first.months and name in best_worded(frame, [period, name]):
            readings = [read_cell(text) for text in frame[name].drop_duplicates()[:50]]
            if all(readings) and any(reading and reading.kind == "span" for reading in readings):
                return name
    return period


def _only(matches: list[str], ours: str, context: Context) -> str:
    if len(matches) > 1:
        raise context.error(
            f"{' and '.join(map(quote, matches[:4]))} could each be the {ours}. "
            f"Say which, as in {read_argument(ours, matches[0])}."
        )
    return matches[0]


def read_argument(ours: str, theirs: str) -> str:
    """The option that names a column, ready to paste."""
    return "--read " + argument(f"{'' if ours in SYNONYMS else 'columns.'}{ours}={theirs}")


def own_errors(column: str, names: Sequence[str], wanted: Sequence[str]) -> dict[str, str]:
    """The errors that are named after a column, such as `rate_se` and `Standard error of rate`."""
    stem = name_key(split_unit(column)[0])
    # The errors of unemp_rate may be unemp_se, and those of B01001_001E are B01001_001M.
    stems = {stem, name_key(column), name_key(split_measure(column)[1])}
    own: dict[str, str] = {}
    for name in names:
        kind, rest = split_measure(name)
        if name_key(split_unit(rest)[0]) not in stems or name == column:
            key = name_key(split_unit(name)[0])
            word = key.removeprefix(stem) if key.startswith(stem) else key.removesuffix(stem)
            kind = (standard_name(word) or "") if word and word != key else ""
        if kind in ERRORS and kind in wanted:
            own.setdefault(kind, name)
    return own


def _match_own_errors(
    found: dict[str, str], names: list[str], wanted: Sequence[str], context: Context
) -> None:
    """When another column is chosen as the estimate, the file's `se` still belongs to its own `estimate`."""
    kinds, chosen = [kind for kind in ERRORS if kind in wanted], found["estimate"]
    if named := [kind for kind in kinds if kind in context.options.columns]:
        named += ["lower", "upper"] if {"lower", "upper"} & set(named) else []
        for kind in set(kinds) - set(named):
            found.pop(kind, None)
        return
    own = own_errors(chosen, names, wanted)
    displaced = [name for name in names if standard_name(name) == "estimate" and name != chosen]
    if own or (displaced and standard_name(chosen) != "estimate"):
        for kind in kinds:
            if (dropped := found.pop(kind, None)) and not own:
                context.notify(
                    f"{quote(dropped)} is taken to belong to {quote(displaced[0])}, not to {quote(chosen)}, "
                    f"and is not used. To use it, add {read_argument(kind, dropped)}."
                )
        found.update(own)


def _join_ends(table: Table) -> str | None:
    """A period that is given by its start and its end, where no column gives it whole."""
    frame = table.frame
    starts, ends = ([name for name in frame if name_key(name) in keys] for keys in (START_NAMES, END_NAMES))
    if len(starts) != 1 or len(ends) != 1 or any(standard_name(name) == "period" for name in frame):
        return None
    first, last = (text_column(frame[names[0]]) for names in (starts, ends))
    spans = first.where(first == last, first + " to " + last.to_numpy())
    if not all(map(read_cell, spans[spans != ""].iloc[:5])):
        return None
    name = f"{starts[0]} + {ends[0]}"
    table.frame = frame.assign(**{name: spans.to_numpy()})
    return name


def _is_within_year(cell: object) -> bool:
    """Like Nov-Jan, which is a period once it has a year."""
    reading = read_cell(f"2000 {cell}") if isinstance(cell, str) else None
    return bool(reading and reading.months)


def _join_year(table: Table, context: Context) -> str | None:
    frame = table.frame
    years = [name for name in frame if name_key(name) in YEAR_NAMES]
    if len(years) != 1:
        return None
    if dated := [name for name in frame if standard_name(name) == "period" and holds_periods(frame[name])]:
        _refuse_other_month(frame, dated[0], context)
        return None
    spans = {name_key(name) for name in frame if _is_within_year(frame[name].iloc[0])}
    for keys, letter in (
        (MONTH_NAMES, "M"),
        (QUARTER_NAMES | spans, "Q"),
        ({"period", "periode", "periodo"}, "-"),
    ):
        for part in (name for name in frame if name_key(name) in keys):
            year, within = text_column(frame[years[0]]), text_column(frame[part])
            if not within.iloc[:500].str.fullmatch(r"(?:\d{4})?").all():
                if context.options.fill_down:
                    within = fill_down(within)
                if carried := (year == "").any():
                    context.detected("a year that is given once for the rows below it")
                    year = fill_down(year)
                year = year.replace(
                    {text: _whole(text) for text in year.unique()[:500] if text != _whole(text)}
                )
                codes, texts = pd.factorize(within)
                suffixes = [(letter if t.isdigit() else " " * bool(t)) + t for t in map(_whole, texts)]
                name = f"{years[0]} + {part}"
                table.frame = frame.drop(columns=[part] if name_key(part) == "period" else []).assign(
                    **{name: year.to_numpy() + np.array(suffixes, dtype=object)[codes]}
                )
                if carried:
                    refuse_unmarked_new_year(table.frame[name].unique(), context)
                return name
    return None


def _refuse_other_month(frame: pd.DataFrame, dated: str, context: Context) -> None:
    """Beside a year and a month, `date` may be the day of release."""
    month = next((name for name in frame if name_key(name) in MONTH_NAMES and name != dated), None)
    if month is None or name_key(dated) != "date":
        return
    pairs = zip(map(read_cell, frame[dated][:50]), text_column(frame[month][:50]), strict=True)
    agree = [
        date.number == int(text) for date, text in pairs if date and date.kind == "date" and text.isdecimal()
    ]
    if 2 * sum(agree) < len(agree):
        raise context.error(
            f"{quote(dated)} and {quote(month)} give different months. Remove the one that is not the "
            f"period, or set {read_argument('period', dated)}."
        )


def refuse_unmarked_new_year(periods: Iterable[str], context: Context) -> None:
    """November, December and then January under one year, or the reverse, hide a change of year."""
    readings = [reading for reading in map(read_cell, periods) if reading and reading.kind != "date"]
    for run in zip(readings, readings[1:], readings[2:], strict=False):
        last = 4 if run[0].kind == "quarter" else 12
        numbers = tuple(reading.number for reading in run)
        if len({reading.year for reading in run}) == 1 and numbers in ((last - 1, last, 1), (2, 1, last)):
            raise context.error(
                "its months or quarters run over the end of a year, but no new year is given there. "
                "Write each period in full, like 2024-01."
            )


def _whole(text: str) -> str:
    """The number in 2024.0, 2,024 or 1º."""
    match = re.fullmatch(r"(\d+)(?:[.,]0|\.?[ºª°]|\.)|([12])[.,](\d{3})", text)
    return "".join(filter(None, match.groups())) if match else text


def fill_down(cells: pd.Series) -> pd.Series:
    """Each blank takes the value above it."""
    blank = (text_column(cells) == "").to_numpy()
    above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(cells))))
    return pd.Series(cells.array[above], index=cells.index, name=cells.name)
