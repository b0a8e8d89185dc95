"""Checks of options and of a table's columns, for the estimators that take a DataFrame."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Number

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError


def choose(option: str, value: object, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise InputError(f"There is no {option} {value!r}. Use one of {', '.join(allowed)}.")


def require_columns(
    frame: pd.DataFrame, names: Iterable[str], *, source: str = "The table", named_in: str | None = None
) -> None:
    known = list(frame.columns)
    for name in names:
        if (count := known.count(name)) > 1:
            raise InputError(f"{source} has {count} columns called {name!r}. Rename or drop the copies.")
        if not count:
            text = [str(column) for column in known]
            close = get_close_matches(str(name), text, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {repr(text[:25])[1:-1]}."
            use = f", which is named in {named_in}" if named_in else ""
            raise InputError(f"{source} has no column {name!r}{use}. {hint}")


def as_floats(column: pd.Series) -> np.ndarray:
    """NaN for whatever is not a number. Dates are not, though pandas would count their ticks."""
    if column.dtype.kind in "mM":
        return np.full(len(column), np.nan)
    cells = column if column.dtype.kind in "biuf" else pd.to_numeric(column.astype(object), errors="coerce")
    return cells.to_numpy(dtype=float, na_value=np.nan)


def decoded(column: pd.Series) -> pd.Series:
    """Arrow's categories as plain values: `factorize` would return the unused ones too, and cannot sort them."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    return (
        column.astype(pd.ArrowDtype(kind.value_type))
        if kind is not None and hasattr(kind, "index_type")
        else column
    )


def as_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes (-1 for a blank) and their text, so that 7, 7.0 and "7" match across tables but "07" does not."""
    codes, values = pd.factorize(decoded(column))
    text = [_label(value) for value in values]
    merged, labels = pd.factorize(pd.Series([t if t.strip() else None for t in text], dtype=object))
    return np.append(merged, -1)[codes], list(labels)


def _label(value: object) -> str:
    if isinstance(value, float | np.floating):
        # Nullable and Arrow columns can hold a NaN apart from their own blank.
        return "" if np.isnan(value) else str(int(value)) if value.is_integer() else str(value)
    return str(value)


def holds_numbers(column: pd.Series) -> bool:
    """By its type or, in a column of objects, by theirs. Text and categories do not, whatever they spell."""
    if column.dtype != object:
        return pd.api.types.is_numeric_dtype(column) or column.dtype.kind == "b"
    return all(isinstance(value, Number | np.bool_) for value in column.dropna().unique())


def is_blank(column: pd.Series) -> np.ndarray:
    """Missing values, and text with nothing but spaces."""
    if column.dtype.kind in "biuf":
        return np.isnan(as_floats(column))
    codes, values = pd.factorize(column)
    spaces = [isinstance(value, str) and not value.strip() for value in values.tolist()]
    return np.array([*spaces, True])[codes]


def content_ranks(frame: pd.DataFrame) -> np.ndarray:
    """Each row's place when sorted by its values. Random draws in this order do not depend on the file's.

    Numbers are compared before labels, so that renaming seldom changes the order.
    """
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    ranks = np.zeros(len(frame), dtype=np.int64)
    for column in sorted(columns, key=lambda column: not holds_numbers(column)):
        if ranks.max(initial=0) + 1 >= len(frame):
            break
        values = as_floats(column) if holds_numbers(column) else as_text(column.astype(str))
        codes = pd.factorize(values, sort=True)[0] + 1
        ranks = pd.factorize(ranks * (codes.max() + 1) + codes, sort=True)[0]
    return np.argsort(np.argsort(ranks, kind="stable"))


def as_text(column: pd.Series) -> np.ndarray:
    """Each row's label, as `as_labels` writes it, and "" for a blank."""
    codes, labels = as_labels(column)
    return np.array([*labels, ""], dtype=object)[codes]


def cells_as_series(table: pd.Series | pd.DataFrame) -> pd.Series:
    """A crosstab, with or without its margins, as one value for each filled cell. A Series stays as it is."""
    if isinstance(table, pd.Series):
        return table
    values = np.column_stack([as_floats(table.iloc[:, position]) for position in range(table.shape[1])])
    last_row, last_column = (np.ravel(labels[-1])[0] for labels in (table.index, table.columns))
    if min(table.shape) > 1 and last_row == last_column:
        rows_add_up = np.allclose(np.nansum(values[:-1], axis=0), values[-1], atol=0)
        columns_add_up = np.allclose(np.nansum(values[:, :-1], axis=1), values[:, -1], atol=0)
        if last_row == "All" or (rows_add_up and columns_add_up):
            table, values = table.iloc[:-1, :-1], values[:-1, :-1]
    rows, columns = (labels.to_frame(index=False) for labels in (table.index, table.columns))
    index = pd.MultiIndex.from_frame(rows.merge(columns, how="cross"))
    return pd.Series(values.ravel(), index=index).dropna()


def is_crosstab(table: object) -> bool:
    """Whether the headings are the values of a named column, as `crosstab` and `unstack` leave them."""
    return isinstance(table, pd.DataFrame) and None not in (*table.columns.names, *table.index.names)


def independent_columns(matrix: np.ndarray, tolerance: float = 1e-8) -> np.ndarray:
    """The positions of a largest set of columns, none of which follows from the others."""
    from scipy.linalg import qr

    triangle, order = qr(matrix, mode="r", pivoting=True)
    return np.sort(order[: (np.abs(np.diag(triangle)) > tolerance).sum()])
