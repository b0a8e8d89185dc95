"""Checked access to the columns of a table of unit records."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_floats, as_labels, as_text, decoded, is_blank, require_columns
from lfs_ssm.messages import InputError
from lfs_ssm.survey.validation import AGGREGATE

Columns = str | Sequence[str] | None
text = as_text
_YES, _NO = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")
# Neither remedy is to remove the record: the variance counts every cluster, in the domain or not.
_FILL_NUMBER = (
    "Fill it in, and keep every record, since standard errors need the whole sample. Where a question does not "
    "apply, write 0; the mean of those asked is then a ratio to a column that is 1 for them and 0 for others."
)
FILL_LABEL = "Fill it in, with a label of its own where it does not apply."


def as_list(columns: Columns) -> list[str]:
    return [] if columns is None else [columns] if isinstance(columns, str) else list(columns)


def require(data: pd.DataFrame, columns: Columns) -> list[str]:
    names = as_list(columns)
    require_columns(data, names)
    return names


def refuse(data: pd.DataFrame, bad: np.ndarray, problem: str, remedy: str) -> None:
    """Raise an error that names the first bad record, by its index label, and counts the rest."""
    count = int(np.sum(bad))
    if count:
        more = f" (and in {count - 1:,} more)" if count > 1 else ""
        raise InputError(f"Records, row {data.index[np.argmax(bad)]}: {problem}{more}. {remedy}")


def numbers(data: pd.DataFrame, column: str, *, negative: bool = True) -> np.ndarray:
    require(data, column)
    values = as_floats(data[column])
    if not np.isfinite(values).all():
        refuse(data, np.isinf(values), f"{column} is infinite", "Correct it.")
        remedy = _FILL_NUMBER if is_blank(data[column])[np.argmax(np.isnan(values))] else "Correct it."
        refuse(data, np.isnan(values), f"{column} is blank or not a number", remedy)
    if not negative:
        refuse(data, values < 0, f"{column} is negative", "Correct it.")
    return values


def codes(data: pd.DataFrame, columns: Columns) -> np.ndarray:
    """Number the distinct combinations of some columns from 0, in sorted order. No columns: all 0."""
    combined = np.zeros(len(data), dtype=np.int64)
    for name in require(data, columns):
        combined = combine(combined, _factorise(data, name)[0])
    return combined


def combine(*parts: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of some non-negative integer codes from 0, in sorted order."""
    combined = np.zeros(len(parts[0]), dtype=np.int64)
    for part in parts:
        combined = pd.factorize(combined * (int(part.max(initial=0)) + 1) + part, sort=True)[0]
    return combined


def first_rows(code: np.ndarray) -> np.ndarray:
    """The position of the first record with each code 0, 1, 2, ..."""
    first = np.empty(int(code.max(initial=-1)) + 1, dtype=np.int64)
    first[code[::-1]] = np.arange(len(code))[::-1]
    return first


def labels(data: pd.DataFrame, columns: Columns) -> list[str]:
    """Each record's labels, joined by commas. With no columns, all are in the `Total`."""
    parts = [as_text(data[name]) for name in require(data, columns)]
    return [", ".join(row) for row in zip(*parts, strict=True)] if parts else [AGGREGATE] * len(data)


def flags(data: pd.DataFrame, column: str | None) -> np.ndarray:
    """A column of yes and no. With no column, all are no."""
    if column is None:
        return np.zeros(len(data), dtype=bool)
    require(data, column)
    code, seen = as_labels(data[column])
    words = pd.Index([*(value.strip().lower() for value in seen), ""])
    refuse(data, ~words.isin(_YES + _NO)[code], f"{column} is neither yes nor no", "Write 1 or 0.")
    return words.isin(_YES)[code]


def _factorise(data: pd.DataFrame, name: str) -> tuple[np.ndarray, pd.Series]:
    """Codes in the order of the values, whatever the column's type, and one value for each."""
    code, found = pd.factorize(decoded(data[name]))
    refuse(data, np.append(is_blank(pd.Series(found)), True)[code], f"{name} is blank", FILL_LABEL)
    if isinstance(found.dtype, pd.CategoricalDtype) and not found.ordered:
        found = found.categories[found.codes]
    if found.dtype == object and found.inferred_type.startswith("mixed"):
        found = as_text(pd.Series(found))  # stacked files can write one label as 7 and as "7"
    order, distinct = pd.factorize(found, sort=True)
    return order[code], pd.Series(distinct)


def keys(data: pd.DataFrame, columns: Columns) -> np.ndarray:
    """A 64-bit key for each record's labels, the same in every file and run."""
    key = np.zeros(len(data), dtype=np.uint64)
    for name in require(data, columns):
        code, distinct = _factorise(data, name)
        hashed = pd.util.hash_array(as_text(distinct), categorize=False)
        key = pd.util.hash_array(key) * np.uint64(31) + hashed[code]
    return key
