"""Column names from a header of one or several rows, as merged cells and pandas make them."""

import re
from collections import Counter

import numpy as np

from lfs_ssm.io.context import Grid, cell_text
from lfs_ssm.io.parsing.names import PERIOD_PART_NAMES, is_part_of_year, name_key, standard_name
from lfs_ssm.io.parsing.number_text import is_missing_mark, read_number
from lfs_ssm.survey.period_text import read_cell

_MOST_LEVELS = 4
_LOOK_ROWS = 30


def header_rows(grid: Grid, header: int, columns: np.ndarray) -> list[int]:
    """The row `header`, with the rows of groups above it and of their members below it."""
    columns = columns[grid.filled[header : header + _LOOK_ROWS, columns].any(axis=0)]
    rows = [header]
    while len(rows) < _MOST_LEVELS and rows[-1] + 2 < len(grid.filled):
        upper, lower = _texts(grid, rows[-1], columns), _texts(grid, rows[-1] + 1, columns)
        below = grid.cells[rows[-1] + 2 : rows[-1] + _LOOK_ROWS, columns[1:][:_LOOK_ROWS]]
        if not (_divides(upper, lower, below) or _names_the_side(upper, lower)):
            break
        rows.append(rows[-1] + 1)
    while len(rows) < _MOST_LEVELS and rows[0] > 0:
        names, groups = _joined(grid, rows, columns), _texts(grid, rows[0] - 1, columns)
        needy = [at for at, needs in enumerate(_need_a_group(names)) if needs]
        # Months need a year above them, unless the years run down the side.
        if not needy or not any(groups[1 : needy[0] + 1] or groups[:1]):
            break
        if len(set(names) - {""}) == sum(map(bool, names)) and not any(map(_is_year, groups[needy[0] :])):
            break
        rows.insert(0, rows[0] - 1)
    return rows


def column_names(grid: Grid, rows: list[int], columns: np.ndarray, body: np.ndarray) -> list[str]:
    """A column with no name is called by its number, unless it plainly holds years or their parts."""
    names = _joined(grid, rows, columns)
    for at, name in enumerate(names[:3]):
        if not name and (cells := [text for text in _texts(grid, body[:_LOOK_ROWS], columns[at]) if text]):
            if all(map(_is_year, cells)) and "year" not in map(name_key, names):
                names[at] = "year"
            elif all(map(is_part_of_year, cells)) and PERIOD_PART_NAMES.isdisjoint(names[at:]):
                names[at] = "month" if not re.search(r"\d", cells[0]) else "quarter"
    return [name or f"column {at + 1}" for name, at in zip(names, columns, strict=True)]


def _texts(grid: Grid, rows: int | np.ndarray, columns: int | np.ndarray) -> list[str]:
    return [" ".join(cell_text(cell).split()) for cell in grid.cells[rows, columns]]


def _is_year(text: str) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d", text))


def _is_key(text: str) -> bool:
    return standard_name(text) in ("period", "region", "panel") or name_key(text) in PERIOD_PART_NAMES


def _divides(upper: list[str], lower: list[str], below: np.ndarray) -> bool:
    """Whether `lower` tells apart columns that `upper` spans, by a blank or by the same name again."""
    first = next((at for at, text in enumerate(upper) if text), len(upper))
    spanned = [at for at in range(first + 1, len(upper)) if upper[at] in ("", *upper[max(at - 8, 0) : at])]
    spanned = [at for at in spanned if lower[at] and lower[at - 1]]
    # A row of data has a period or a name of its own at the side.
    heads_side = lower[0] in ("", upper[0]) or _is_key(lower[0]) or not (upper[0] or read_cell(lower[0]))
    if not spanned or not heads_side or any(map(read_cell, lower[: spanned[0] - 1])):
        return False
    if not any(read_number(cell) for cell in below[:, min(spanned[0], below.shape[1]) - 1 :].ravel()):
        return False
    members = lower[spanned[0] - 1 :]
    if any(read_number(text) and not read_cell(text) for text in members):
        grouped = len(set(members)) < len(members) or standard_name(upper[spanned[0] - 1]) is not None
        return (
            grouped
            and (not lower[0] or _is_key(lower[0]))
            and all(re.fullmatch(r"\d?\d?", text) for text in members)
        )
    return not all(is_missing_mark(lower[at]) for at in spanned)


def _names_the_side(upper: list[str], lower: list[str]) -> bool:
    """pandas and Eurostat name the columns at the side in a row of their own."""
    count = sum(map(bool, lower))
    return 0 < count < sum(map(bool, upper)) and all(map(_is_key, lower[:count]))


def _need_a_group(names: list[str]) -> list[bool]:
    counts = Counter(names)
    parts = sum(map(is_part_of_year, names)) > 1
    return [bool(name) and (counts[name] > 1 or (parts and is_part_of_year(name))) for name in names]


def _joined(grid: Grid, rows: list[int], columns: np.ndarray) -> list[str]:
    """Each column's lowest name, after as many of its groups' names as it needs to stand alone."""
    names = _texts(grid, rows[-1], columns)
    for row in reversed(rows[:-1]):
        needs, group = _need_a_group(names), ""
        for at, own in enumerate(_texts(grid, row, columns)):
            group = own or group
            numbered = names[at].isdecimal() and standard_name(group) is not None
            names[at] = f"{group} {names[at]}".strip() if needs[at] or numbered else names[at] or own
    return names
