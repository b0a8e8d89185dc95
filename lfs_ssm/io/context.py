"""What the steps of reading one file share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.io.options import ReadOptions
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey import limits
from lfs_ssm.survey.problems import NeedsArguments, Problems, pasteable

_LONG_COLUMN = 100


class Context:
    """One reading of one file: its options, what was detected and what is wrong."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        self.name = name
        self.options = options
        self.problems = Problems(name)
        self.separator: str | None = None
        # The standard error over the estimate in the survey that this file continues.
        self.usual_cv: float | None = None
        self.percent_columns: set[str] = set()
        # Each thing detected, and whether it departs from a plain CSV file enough to mention unasked.
        self.facts: dict[str, bool] = {}

    def detected(self, fact: str, *, notable: bool = True) -> None:
        self.facts.setdefault(fact, notable)

    def notify(self, text: str) -> None:
        notify(f"{self.name}: {text}")

    def error(self, text: str, *, row: object = None) -> InputError:
        return InputError(f"{self.name}: {text}" if row is None else f"{self.name}, row {row}: {text}")

    def ask(self, text: str, *arguments: str) -> NeedsArguments:
        """A refusal whose `text` ends in the `arguments` that would settle it."""
        return NeedsArguments(f"{self.name}: {text} {pasteable(arguments)}.", arguments)

    def check_size(self, rows: int, columns: int) -> None:
        for count, limit, what in (
            (rows, limits.MAX_ROWS, "rows"),
            (columns, limits.MAX_COLUMNS, "columns"),
            (rows * columns, limits.MAX_TABLE_CELLS, "cells"),
        ):
            if count > limit:
                raise self.error(
                    f"the table is over the limit of {limit:,} {what}. Keep only the data that you need."
                )

    def announce(self) -> None:
        if notable := [fact for fact, is_notable in self.facts.items() if is_notable]:
            self.notify(f"detected {'; '.join(notable)}.")

    def unused(self, *names: str, reason: str) -> None:
        """Say so if any of these options was set. It is no error: a later month's file may differ in form."""
        for name in names:
            if getattr(self.options, name) not in (None, (), {}):
                self.notify(f"the option {name} is not used, as {reason}.")


@dataclass(frozen=True)
class PackedCells:
    """Indexed like a matrix of cells, but holds positions in a list: most cells of a large file repeat."""

    positions: np.ndarray
    texts: np.ndarray

    def __getitem__(self, key: Any) -> Any:
        return self.texts[self.positions[key]]


@dataclass(frozen=True)
class Grid:
    """The cells of a text file or a sheet, with "" for a blank. Row i is the file's row i + 1."""

    cells: np.ndarray | PackedCells
    filled: np.ndarray
    # How many fields each row of a text file had.
    lengths: np.ndarray | None = None
    sheet: str | None = None

    def values(self, row: int) -> list[object]:
        return list(self.cells[row, self.filled[row]])

    def column(self, rows: np.ndarray, column: int) -> pd.Series:
        """Indexed by row number. Long columns of few values are categorical, which keeps later steps fast."""
        if isinstance(self.cells, PackedCells) and len(rows) > _LONG_COLUMN:
            entries, positions = pd.factorize(self.cells.positions[rows, column])
            if 2 * len(positions) < len(rows):
                codes, texts = pd.factorize(self.cells.texts[positions])
                return pd.Series(pd.Categorical.from_codes(codes[entries], texts), index=rows + 1)
        return pd.Series(self.cells[rows, column], index=rows + 1, dtype=object)


@dataclass
class Table:
    """Named columns of cells as the file holds them, indexed by row number."""

    frame: pd.DataFrame
    # True where the source has its own column types, so that text that looks like a number is still text.
    typed: bool = False
    titles: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[object, str]] = field(default_factory=dict)
    # In an agency's download, the columns that may tell its series apart. None in any other file.
    dimensions: list[str] | None = None
    # The file's own words for a column that was put together from several, or from rows.
    headers: dict[str, str] = field(default_factory=dict)
    # Where each column stands in a text file or on a sheet.
    positions: dict[str, int] = field(default_factory=dict)


def cell_text(value: object) -> str:
    """A cell as its user sees it: a spreadsheet's 7.0 is 7."""
    if isinstance(value, str):
        text = value.strip()
        # Exports write ="01" to keep a spreadsheet from dropping the zero.
        return text[2:-1] if text.startswith('="') and text.endswith('"') and text.count('"') == 2 else text
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 1e18:
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return str(value)


def distinct_cells(cells: pd.Series) -> tuple[np.ndarray, list[object]]:
    """Each row's position among the column's different values (-1 where missing), and those values."""
    try:
        codes, values = pd.factorize(cells)
    except (TypeError, NotImplementedError):
        codes, values = pd.factorize(cells.map(str, na_action="ignore"))
    return codes, values.tolist()


def text_column(cells: pd.Series) -> pd.Series:
    """The cells as trimmed text, with "" for a blank."""
    codes, values = distinct_cells(cells)
    texts = np.array([*map(cell_text, values), ""], dtype=object)
    return pd.Series(texts[codes], index=cells.index, name=cells.name, dtype=object)
