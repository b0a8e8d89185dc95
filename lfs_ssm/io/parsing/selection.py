"""Keeps the rows or series that the user asks for, and names the series that remain."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, text_column
from lfs_ssm.io.parsing.columns import no_such_column, same_name
from lfs_ssm.io.parsing.names import MEASURES, name_key, split_unit, standard_name
from lfs_ssm.survey.period_text import plain, read_cell
from lfs_ssm.survey.problems import argument, listing, quote

_CONDITION = re.compile(r"([^=!<>]+?) *(!=|>=|<=|==?) *(.*)", re.DOTALL)
_VALUES = ("period", *MEASURES)
EVERY = "*"
_PLACES = re.compile(
    "(?:entity|location|geopoliticalentityreporting|geographicalarea|municipio|municipality|commune|gemeente|gemeinde|kommune?|"
    "city|localauthority|place|regions|regios|provincias|provinces|states?|countries|pais|pays|land|nuts[0-3]?|"
    "granderegiao|regionmetropolitana|stateandterritory|stateterritory|geo|geography|area|region|country|province|"
    "county|refarea)(?:name|label|code|id|nm|cd|desc|abbr)?"
)


def selected_columns(context: Context) -> list[str] | None:
    """The columns that `select` names. None if a condition is a bare value, which any column may hold."""
    conditions = [_CONDITION.fullmatch(condition.strip()) for condition in context.options.select]
    return [parts[1] for parts in conditions if parts] if all(conditions) else None


def apply_selection(
    table: Table, found: Mapping[str, str], context: Context, *, may_leave_none: bool = False
) -> None:
    """Drop the rows that `select` leaves out."""
    if context.options.select:
        table.frame = table.frame[selected_rows(table, found, context, may_leave_none=may_leave_none)[0]]


def selected_rows(
    table: Table, found: Mapping[str, str], context: Context, *, may_leave_none: bool = False
) -> tuple[np.ndarray, list[str]]:
    """The rows that `select` keeps, and the columns from which values were chosen.

    Values of one column are alternatives, and conditions on different columns must all hold.
    """
    frame = table.frame
    keep = np.ones(len(frame), bool)
    chosen: dict[str, np.ndarray] = {}
    for condition in context.options.select:
        column, operator, value = _understand(condition.strip(), table, found, context)
        cells = labelled_text(table, column)
        if operator in (">=", "<="):
            keep &= _in_range(cells, operator, value, condition, context)
            continue
        rows = _matching(cells, value)
        if not rows.any() and column == found.get("period"):
            rows = _in_range(cells, ">=", value, condition, context) & _in_range(
                cells, "<=", value, condition, context
            )
        if not rows.any() and not may_leave_none:
            options = listing(map(quote, cells.unique()), 25)
            if operator != "!=":
                raise context.error(f"column {quote(column)} has no value {quote(value)}. It has {options}.")
            context.notify(f"{quote(condition)} leaves nothing out: column {quote(column)} has {options}.")
        if operator == "!=":
            keep &= ~rows
        else:
            chosen[column] = chosen.get(column, False) | rows
    for rows in chosen.values():
        keep &= rows
    if not keep.any() and not may_leave_none:
        raise context.error(f"no row meets all of {listing(map(quote, context.options.select))}.")
    if context.options.select:
        context.detected(f"{keep.sum():,} of {len(keep):,} rows selected", notable=False)
    return keep, list(chosen)


def labelled_text(table: Table, column: str) -> pd.Series:
    """A column as text, with a Stata or SPSS file's labels in place of its codes."""
    cells = table.frame[column]
    if labels := table.value_labels.get(column):
        cells = cells.map(labels).astype(object).where(cells.isin(list(labels)), cells)
    return text_column(cells)


def labelled_cells(table: Table, column: str, understands: Callable[[str], object]) -> pd.Series:
    """The column's value labels if they can all be understood, and otherwise its own cells."""
    labels = table.value_labels.get(column)
    return (
        labelled_text(table, column)
        if labels and all(map(understands, labels.values()))
        else table.frame[column]
    )


def _understand(
    condition: str, table: Table, found: Mapping[str, str], context: Context
) -> tuple[str, str, str]:
    names = list(table.frame.columns)
    # A column's own name may hold a sign such as >.
    if named := [name for name in names if condition.startswith(f"{name}=")]:
        return named[0], "=", condition[len(named[0]) + 1 :].removeprefix("=").strip()
    if parts := _CONDITION.fullmatch(condition):
        columns = same_name(parts[1], names) or [found[ours] for ours in same_name(parts[1], list(found))]
        if columns:
            return columns[0], parts[2], parts[3]
    values = {found.get(name) for name in _VALUES}
    holders = [
        name
        for name in names
        if name not in values and _matching(labelled_text(table, name), condition).any()
    ]
    if parts and not holders:
        raise context.error(f"cannot select {quote(condition)}: {no_such_column(parts[1], names)}")
    if not holders or condition == EVERY:
        raise context.error(f"no series is called {quote(condition)}. `lfs-ssm series FILE` lists them.")
    if len({tuple(np.flatnonzero(_matching(labelled_text(table, name), condition))) for name in holders}) > 1:
        raise context.error(
            f"{quote(condition)} is a value of {' and of '.join(map(quote, holders))}. "
            f"Say which, as in --select {argument(f'{holders[0]}={condition}')}."
        )
    return holders[0], "=", condition


def _matching(cells: pd.Series, value: str) -> np.ndarray:
    """The exact value if there is one; otherwise case does not count, and "AUS: Australia" is either part."""
    texts = list(cells.unique())
    if value != EVERY:
        wanted = plain(value)
        texts = (
            [value]
            if value in texts
            else [t for t in texts if wanted in (plain(t), *plain(t).split(": ", 1))]
        )
    return cells.isin(texts).to_numpy()


def _in_range(cells: pd.Series, operator: str, value: str, condition: str, context: Context) -> np.ndarray:
    """Compares periods. Cells that are no period are kept, to be reported when the column is read."""

    def months(text: str) -> tuple[int, int] | None:
        reading = read_cell(text)
        if reading is None:
            return None
        if reading.kind == "either_order":
            swapped = reading.swapped()
            day_first = context.options.day_first
            if day_first is None:
                day_first = reading.is_at_month_edge() or not swapped.is_at_month_edge()
            reading = reading if day_first else swapped
        # A span is dated by its last month.
        return reading.last_month + 1 - (1 if reading.kind == "span" else reading.length), reading.last_month

    bound = months(value)
    spans = {text: months(text) for text in cells.unique()}
    if bound is None or not any(spans.values()):
        raise context.error(
            f"cannot select {quote(condition)}: only periods are compared, as in period>=2015-01."
        )
    outside = [
        t for t, s in spans.items() if s and (s[1] < bound[0] if operator == ">=" else s[0] > bound[1])
    ]
    return ~cells.isin(outside).to_numpy()


def group_count(frame: pd.DataFrame, columns: Sequence[str]) -> int:
    return len(frame[list(columns)].drop_duplicates()) if columns else 1


def distinguishing(frame: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Those of the columns that divide the rows further than the ones before them."""
    needed: list[str] = []
    for column in columns:
        if group_count(frame, [*needed, column]) > group_count(frame, needed):
            needed.append(column)
    return needed


def is_geography(column: str) -> bool:
    # The US Census Bureau's files call the place NAME.
    return (
        column == "NAME"
        or standard_name(column) == "region"
        or bool(_PLACES.fullmatch(name_key(split_unit(column)[0])))
    )
