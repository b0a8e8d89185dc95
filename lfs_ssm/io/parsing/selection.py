"""Keeps the rows or series that the user asks for, and names the series that remain."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, text_column
from lfs_ssm.io.parsing.columns import name_key, no_such_column, same_name, standard_name
from lfs_ssm.survey.period_text import plain, read_cell
from lfs_ssm.survey.problems import listing, quote

_CONDITION = re.compile(r"([^=!<>]+?) *(!=|>=|<=|==?) *(.*)", re.DOTALL)
_VALUES = ("period", "estimate", "se", "variance", "cv", "labour_force", "n")
_EVERY = "*"


def selected_columns(context: Context) -> list[str] | None:
    """The columns that `select` names. None if a condition is a bare value, which any column may hold."""
    conditions = [_CONDITION.fullmatch(condition.strip()) for condition in context.options.select]
    return [parts[1] for parts in conditions if parts] if all(conditions) else None


def apply_selection(
    table: Table, found: Mapping[str, str], context: Context, *, may_leave_none: bool = False
) -> list[str]:
    """Drop the rows that `select` leaves out, and return the columns from which values were chosen.

    Values of one column are alternatives, and conditions on different columns must all hold.
    """
    if not context.options.select:
        return []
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
    context.detected(f"{keep.sum():,} of {len(keep):,} rows selected", notable=False)
    table.frame = frame[keep]
    return list(chosen)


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
    if not holders or condition == _EVERY:
        raise context.error(f"no series is called {quote(condition)}. `lfs-ssm series FILE` lists them.")
    if len({tuple(np.flatnonzero(_matching(labelled_text(table, name), condition))) for name in holders}) > 1:
        raise context.error(
            f"{quote(condition)} is a value of {' and of '.join(map(quote, holders))}. "
            f'Say which, as in --select "{holders[0]}={condition}".'
        )
    return holders[0], "=", condition


def _matching(cells: pd.Series, value: str) -> np.ndarray:
    """The exact value if there is one; otherwise case does not count, and "AUS: Australia" is either part."""
    texts = list(cells.unique())
    if value != _EVERY:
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
    return standard_name(column) == "region" or name_key(column) in (
        "location",
        "geopoliticalentityreporting",
    )


def ask_for_series(
    frame: pd.DataFrame, columns: Sequence[str], context: Context, *, more: str = ""
) -> Exception:
    example = " ".join(f'--select "{column}={frame[column].iloc[0]}"' for column in columns)
    return context.error(
        f"it holds {group_count(frame, columns):,} series, which differ in {listing(map(quote, columns))}. "
        f"Choose as in {example}{more}. `lfs-ssm series FILE` lists them."
    )


def name_series(table: Table, chosen: list[str], context: Context) -> pd.Series | None:
    """Each row's region in an agency's download. Series that differ in more than place must be asked for."""
    frame, dimensions = table.frame, table.dimensions or []
    places = [name for name in dimensions if is_geography(name)]
    varying = distinguishing(frame, places + [name for name in dimensions if name not in places])
    asked = [name for name in (*places, *chosen) if name in frame]
    if group_count(frame, varying + asked) > group_count(frame, asked):
        raise ask_for_series(
            frame, distinguishing(frame, asked + varying)[len(distinguishing(frame, asked)) :], context
        )
    parts = varying or places[:1] or [name for name in dimensions if name == "series"]
    if not parts:
        return None
    names = text_column(frame[parts[0]]).to_numpy()
    for part in parts[1:]:
        names = names + ", " + text_column(frame[part]).to_numpy()
    return pd.Series(names, index=frame.index, name="region", dtype=object)
