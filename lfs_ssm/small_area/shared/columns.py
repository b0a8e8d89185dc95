"""Checked access to a user's table: every complaint names the row, the area and the column."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_floats, as_labels, as_text, require_columns
from lfs_ssm.messages import InputError
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.survey.periods import parse_periods
from lfs_ssm.survey.problems import Problems, listing, quote

_LARGEST = 1e100  # beyond it, squares and their sums overflow


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    name: str

    @classmethod
    def of(cls, frame: Any, role: str) -> "Table":
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"The {role} must be a DataFrame. Read a file with lfs_ssm.io.read_table.")
        name = str(frame.attrs.get("source", role))
        if frame.empty:
            raise InputError(f"{name} has no rows. Give at least one area.")
        if frame.columns.has_duplicates:
            twice = listing(frame.columns[frame.columns.duplicated()])
            raise InputError(f"{name} has two columns called {twice}. Rename one.")
        for key in ("region", "period"):
            if key in frame.index.names and key not in frame:  # as groupby leaves it
                frame = frame.assign(**{key: frame.index.get_level_values(key)})
        return cls(frame, name)

    def __contains__(self, column: object) -> bool:
        return column in self.frame.columns

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, column: str) -> pd.Series:
        require_columns(self.frame, [column], source=self.name)
        return self.frame[column]

    def refuse(self, bad: Any, text: str) -> None:
        """Raise for the first row where `bad` holds, if any."""
        positions = np.flatnonzero(bad)
        if not len(positions):
            return
        place, more = f"{self.name}, row {self.frame.index[positions[0]]}", ""
        areas = self.frame["region"].iloc[positions].dropna().unique() if "region" in self else []
        if len(areas):
            place += f" (area {quote(areas[0])})"
        if len(areas) > 1:
            more = f" The same in {listing(areas[1:], 5)}."
        elif len(positions) > 1:
            more = f" The same in {len(positions) - 1:,} more rows."
        raise InputError(f"{place}: {text}{more}")

    def numbers(
        self, column: str, *, blanks: bool = False, sign: Literal["any", "positive", "not negative"] = "any"
    ) -> Array:
        cells = self[column]
        values = as_floats(cells)
        if cells.dtype.kind not in "biuf":
            unread = np.isnan(values) & (as_labels(cells)[0] >= 0)
            if unread.any():
                cell = quote(cells.iloc[np.argmax(unread)])
                self.refuse(unread, f"{cell} in column {quote(column)} is not a number. Correct it.")
        self.refuse(np.abs(values) > _LARGEST, f"{quote(column)} is infinite or too large. Correct it.")
        if not blanks:
            self.refuse(np.isnan(values), f"{quote(column)} is blank. Fill it in.")
        if sign != "any":
            wrong = values <= 0 if sign == "positive" else values < 0
            self.refuse(wrong, f"{quote(column)} must be {sign}. Correct it.")
        return values

    def standard_errors(self, estimate: Array, *, negligible: float = 1e-7) -> Array:
        """The column `se`, with 0 for what is only rounding: under `negligible` times the usual one."""
        se = self.numbers("se", blanks=True, sign="not negative")
        se = np.where(se <= 1e-12 * np.nanmax(np.abs(estimate), initial=0), 0.0, se)
        return np.where(se < negligible * np.median(se[se > 0]), 0.0, se) if (se > 0).any() else se

    def coded(self, column: str) -> tuple[Array, list[str]]:
        codes, labels = as_labels(self[column])
        self.refuse(codes < 0, f"{quote(column)} is blank. Fill it in.")
        return codes, labels

    def labels(self, column: str) -> Array:
        codes, labels = self.coded(column)
        return np.array(labels, dtype=object)[codes]

    def coded_regions(self) -> tuple[Array, list[str]]:
        codes, labels = self.coded("region")
        aggregate = np.array([label.strip().casefold() == "total" for label in labels])[codes]
        self.refuse(aggregate, "a total is not an area. Remove the row, or give it as the benchmark.")
        return codes, labels

    def unique_regions(self, *also: Array) -> Array:
        codes, labels = self.coded_regions()
        regions = np.array(labels, dtype=object)[codes]
        twice = pd.DataFrame(dict(enumerate([regions, *also]))).duplicated().to_numpy()
        unit = "area and period" if also else "area"
        self.refuse(twice, f"the {unit} appears twice. This method takes one row for each {unit}.")
        return regions

    def positions_in(self, regions: pd.Index, other: str) -> Array:
        """Where each row's area stands among the `regions` of the table called `other`."""
        codes, labels = self.coded("region")
        positions = regions.get_indexer(labels)[codes]
        self.refuse(positions < 0, f"the area is missing from {other}. Add it there, or correct its name.")
        return positions


def with_covariates(data: Any, population: Any) -> Table:
    """An area-level table joined to a table of all areas. Areas in the second alone have no sample."""
    table = Table.of(data, "data")
    if population is None:
        return table
    areas = Table.of(population, "population")
    regions = pd.Index(areas.unique_regions())
    table.unique_regions()
    rows = table.positions_in(regions, areas.name)
    joined = areas.frame.assign(region=regions)
    for column in table.frame.columns.drop("region"):
        values = table[column].set_axis(rows).reindex(range(len(areas))).set_axis(joined.index)
        if column in areas:
            own = as_text(table[column])
            differs = (own != "") & (own != as_text(areas[column])[rows])
            table.refuse(differs, f"{quote(column)} differs in {areas.name}. Keep it in one of the tables.")
        else:
            joined[column] = values
    return Table(joined, f"{areas.name} (joined to {table.name})")


def read_periods(table: Table) -> tuple[Array, Array]:
    """The column `period` as text and as whole numbers: months, quarters, or plain counts such as years."""
    labels = table.labels("period")
    if all(label.isdecimal() and len(label) <= 4 for label in set(labels)):
        return labels, labels.astype(np.int64)
    problems = Problems(table.name)
    periods = parse_periods(table["period"], problems)
    problems.raise_if_any()
    return periods.astype(str).to_numpy(dtype=object), periods.array.asi8
