"""Known totals in the shapes that users have them, as tables of labels with a column `total`."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_floats, cells_as_series, is_crosstab
from lfs_ssm.messages import InputError, notify

Totals: TypeAlias = Mapping[Any, Any] | pd.DataFrame | pd.Series | Sequence[pd.DataFrame | pd.Series]
_SHAPES = (
    'Totals are matched by name. Give a table with a column \'total\', a mapping such as {"sex": {"F": 520, '
    '"M": 480}}, or what groupby or crosstab returns.'
)


def as_tables(totals: Totals) -> list[pd.DataFrame]:
    """A table made from a named column keeps that name in `attrs["heading"]`, for `summed_variable`."""
    if isinstance(totals, Mapping):
        return [_from_entry(name, value) for name, value in totals.items()]
    if isinstance(totals, pd.Series):
        return as_tables(dict(totals)) if totals.index.names == [None] else [_from_series(totals)]
    if isinstance(totals, pd.DataFrame):
        return _from_frame(totals)
    if not isinstance(totals, Sequence) or not all(
        isinstance(part, pd.DataFrame | pd.Series | Mapping) for part in totals
    ):
        raise InputError(_SHAPES)
    return [table for part in totals for table in as_tables(part)]


def _from_entry(name: Any, value: Any) -> pd.DataFrame:
    if np.isscalar(value):
        return pd.DataFrame({"variable": [name], "total": [value]})
    if not (isinstance(value, Mapping | pd.Series) or is_crosstab(value)):
        raise InputError(f"The totals of {name} have no labels. {_SHAPES}")
    cells = pd.Series(dict(value)) if isinstance(value, Mapping) else cells_as_series(value)
    keys = list(name) if isinstance(name, tuple) else [name]
    if set(cells.index.names) == set(keys):
        return _from_series(cells)
    if cells.index.nlevels != len(keys):
        raise InputError(f"The totals of {name} need one label for each of its columns. {_SHAPES}")
    return _from_series(cells.rename_axis(keys))


def _from_series(cells: pd.Series) -> pd.DataFrame:
    if None in cells.index.names:
        raise InputError("The totals' index has a level with no name. Name it after the records' column.")
    table = cells.index.to_frame(index=False).assign(total=cells.array)
    table.attrs["heading"] = cells.name
    return table


def _from_frame(table: pd.DataFrame) -> list[pd.DataFrame]:
    labelled, numeric = None not in table.index.names, [dtype.kind in "iuf" for dtype in table.dtypes]
    if is_crosstab(table) and all(numeric) and list(table.columns) != ["total"]:
        return [_from_series(cells_as_series(table))]
    if "total" in table.columns:
        keys_in_index = table.index.dtype.kind not in "iu" or set(table.columns) <= {"total", "variable"}
        in_columns = set(table.index.names) & set(table.columns)
        return [table.reset_index() if labelled and keys_in_index and not in_columns else table]
    if labelled and numeric and all(numeric):
        return [_from_series(table[name]) for name in table.columns]
    if len(numeric) > 1 and numeric[-1]:
        return [_from_series(table.set_index(list(table.columns[:-1])).iloc[:, 0])]
    raise InputError(f"The table of totals by {', '.join(map(str, table.columns))} needs a column 'total'.")


def summed_variable(table: pd.DataFrame, data: pd.DataFrame, weights: np.ndarray | None) -> str:
    """The column of the records that a table's totals add up, or "" for counts.

    `groupby(...).pay.sum()` and `groupby(...).pay.count()` have the same heading, so their size must tell.
    """
    name = table.attrs.get("heading")
    if name is None or name not in data or name in table:
        return ""
    values = as_floats(data[name])
    if np.isnan(values).all() or (weights is not None and np.allclose(values, weights, atol=0)):
        return ""
    total = np.nansum(as_floats(table["total"]))
    counts, sums = False, False
    if weights is not None:
        counts, sums = (
            abs(total - reached) < abs(total + reached) / 3  # within a factor of two
            for reached in (weights.sum(), weights @ np.nan_to_num(values))
        )
    if counts == sums:
        if str(name).lower() == "weight":
            return ""
        raise InputError(
            f"The totals headed {name!r} could be counts or sums of that column. For counts, rename them "
            f"'total'; for sums, give a table with the columns 'total' and 'variable', which holds {name!r}."
        )
    notify(f"The totals headed {name!r} are taken as {'sums of that column' if sums else 'counts'}.")
    return name if sums else ""
