"""Identifiers and region codes, matched whatever their type or padding: 7, 7.0, "7" and "007" are one."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_labels
from lfs_ssm.messages import InputError, notify
from lfs_ssm.weighting import records
from lfs_ssm.weighting.records import Columns

_WHOLE_NUMBER = re.compile(r"(-?)0*(\d+)(?:\.0*)?", re.ASCII)
_MOST_DIGITS = 18
_ODD = np.uint64(0x9E3779B97F4A7C15)


def plain_code(label: str) -> str:
    """Without surrounding spaces, leading zeros, or a whole number's `.0`."""
    label = label.strip()
    whole = _WHOLE_NUMBER.fullmatch(label)
    return whole[1] + whole[2] if whole else label.lstrip("0")


def labels_of(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """`as_labels` in any order, with no search through a column that is already coded as distinct texts."""
    if isinstance(coded := column.array, pd.Categorical):
        labels = coded.categories.tolist()
        codes = coded.codes.astype(np.intp)
        counts = np.bincount(codes + 1, minlength=len(labels) + 1)
        if counts[1:].all() and all(isinstance(label, str) and label.strip() for label in labels):
            return codes, labels
    return as_labels(column)


def stored_keys(data: pd.DataFrame, columns: Columns, *, as_typed: bool) -> np.ndarray:
    """`records.keys` of the columns' plain codes. States on disk hold these, so they can never change."""
    names = records.require(data, columns)
    if as_typed or not names:
        return records.keys(data, names)
    return records.keys(pd.DataFrame({name: plain_column(data[name]) for name in names}, data.index), names)


def plain_column(column: pd.Series) -> pd.Series | pd.Categorical:
    if column.dtype.kind in "iufb":
        return column
    codes, labels = labels_of(column)
    merged, distinct = pd.factorize(np.array([plain_code(label) for label in labels], dtype=object))
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, validate=False)


def quick_keys(data: pd.DataFrame, columns: Columns, *, as_typed: bool) -> np.ndarray:
    """Keys that match the same records as `stored_keys`, with no detour through text for whole numbers."""
    key = np.zeros(len(data), np.uint64)
    for name in records.require(data, columns):
        key += _numbered(data, name, as_typed).view(np.uint64)
        key *= _ODD
        key ^= key >> np.uint64(32)
    return key


def _numbered(data: pd.DataFrame, name: str, as_typed: bool) -> np.ndarray:
    """A whole number stands for itself, and any other label for its hash."""
    column = data[name]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "if":
        values = column.to_numpy()
        whole = values.dtype.kind == "i" or (values == np.rint(values)).all()
        if (
            whole
            and -(10**_MOST_DIGITS)
            < float(values.min(initial=0))
            <= float(values.max(initial=0))
            < 10**_MOST_DIGITS
        ):
            return values.astype(np.int64, copy=False)
    codes, labels = labels_of(column)
    records.refuse(data, codes < 0, f"{name} is blank", records.FILL_LABEL)
    numbers = np.empty(len(labels), np.int64)
    others = {}
    for at, label in enumerate(labels):
        code = label if as_typed else plain_code(label)
        digits = code.removeprefix("-")
        if digits.isascii() and digits.isdigit() and len(digits) <= _MOST_DIGITS and str(int(code)) == code:
            numbers[at] = int(code)
        else:
            others[at] = code
    if others:
        numbers[list(others)] = pd.util.hash_array(np.array(list(others.values()), dtype=object)).view(
            np.int64
        )
    return numbers[codes]


class RegionNames:
    """Each region keeps the name that it first had, however later records pad its code."""

    def __init__(self, known: Iterable[str] = ()) -> None:
        self.known = list(known)

    def find(self, label: str) -> str | None:
        if label in self.known:
            return label
        if not _WHOLE_NUMBER.fullmatch(label.strip()):
            return None
        return next((name for name in self.known if plain_code(name) == plain_code(label)), None)

    def settle(self, labels: Sequence[str]) -> list[str]:
        """The names of the different labels of one period."""
        names: dict[str, str] = {}
        for label in labels:
            name = self.find(label)
            if name is None:
                self.known.append(name := label)
            if name in names:
                raise InputError(
                    f"the regions {names[name]!r} and {label!r} differ only in padding. Spell them alike, or "
                    'set identifiers = "as typed" if they are two regions.'
                )
            if name != label:
                notify(f"The region {label!r} is read as {name!r}.")
            names[name] = label
        return list(names)
