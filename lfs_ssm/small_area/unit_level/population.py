"""A sample of records and the population that they come from.

The population is either a summary (one row for each area, with its size `N` and the covariates' means) or a
census (rows for single units, or for cells of `N` units), which may come in chunks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lfs_ssm.checks import decoded
from lfs_ssm.messages import InputError, notify
from lfs_ssm.small_area.shared.arrays import Array, group_sums
from lfs_ssm.small_area.shared.columns import Table
from lfs_ssm.small_area.shared.formula import Formula, Regressors
from lfs_ssm.survey.problems import listing, quote

PopulationLike: TypeAlias = pd.DataFrame | pd.Series | Iterable[pd.DataFrame]
_CHUNK_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Areas:
    """`frame` has `region`, `N` and whatever else describes a whole area. `of_record` places each record."""

    frame: pd.DataFrame
    size: Array
    of_record: Array
    n: Array

    @property
    def keys(self) -> dict[str, Any]:
        return {"region": self.frame["region"].to_numpy()}

    def drawing_order(self, *values: Array) -> tuple[Array, Array]:
        """Each area's rank, and the records in order, both by the records' `values`.

        Random draws in this order depend neither on the file's order nor, but for ties, on the areas' names.
        """
        by_record = [pd.factorize(column, sort=True)[0] for column in np.column_stack(values).T]
        names = pd.factorize(self.frame["region"].to_numpy(object), sort=True)[0]
        by_area = [self.n, *(self.sums(ranks) for ranks in by_record), self.size.astype(np.float32), names]
        ranks = np.argsort(np.lexsort(by_area[::-1]))
        return ranks, np.lexsort([*by_record[::-1], ranks[self.of_record]])

    def sums(self, values: Array) -> Array:
        return group_sums(self.of_record, values, len(self.size))

    def means(self, values: Array, weights: Array | None = None) -> Array:
        """The sample's mean in each area, and 0 where there is no sample."""
        weights = np.ones(len(values)) if weights is None else weights
        total = self.sums(weights)
        return (self.sums((values.T * weights).T).T / np.where(total > 0, total, 1)).T

    def within_variance(self, values: Array) -> float:
        freedom = len(values) - np.count_nonzero(self.n)
        if freedom < 1:
            raise InputError("No area has two records. Give unit records, or use an area-level method.")
        return float(np.sum((values - self.means(values)[self.of_record]) ** 2) / freedom)


class Population:
    def __init__(self, population: PopulationLike | None, sample: Table, formula: Formula) -> None:
        if population is None or isinstance(population, str) or not isinstance(population, Iterable):
            raise InputError(
                "This method needs `population`: a table of the areas' sizes N and covariate means, "
                "or a census."
            )
        if isinstance(population, pd.Series):
            population = _sizes_table(population)
        self._source, self._formula = population, formula
        self.summary: Table | None = None
        self.regions, self._size = pd.Index([], dtype=object), np.zeros(0)
        self._described, self._name = pd.DataFrame(), "population"
        if isinstance(population, pd.DataFrame):
            table = Table.of(population, "population")
            if len(table.coded("region")[1]) == len(table):
                self.summary = table
                # A covariate that only the areas' table has is one that describes whole areas.
                rows = sample.positions_in(pd.Index(table.labels("region")), table.name)
                wanted = [name for name in formula.columns if name not in sample and name in table]
                added = {name: table[name].iloc[rows].set_axis(sample.frame.index) for name in wanted}
                sample = Table(sample.frame.assign(**added), sample.name)
        self.sample = sample

    def chunks(self, regressors: Regressors, *, linear: bool) -> Iterator[tuple[Array, Array, Array]]:
        """One pass: each row's area, covariates and number of units. `areas` is known once it has ended."""
        if self.summary is not None:
            table = self.summary
            if "N" not in table:
                notify(
                    f"{table.name} has no column 'N', so each area is taken as far larger than its sample."
                )
            size = table.numbers("N", sign="positive") if "N" in table else np.full(len(table), np.inf)
            area, means = self._register(table, size), self._summary_means(table, regressors, linear)
            _warn_of_other_units(regressors, means, table.name)
            yield area, means, size
            return
        for table in self._tables():
            size = table.numbers("N", sign="not negative") if "N" in table else np.ones(len(table))
            yield self._register(table, size), regressors.apply(table), size

    def covariate_means(self, regressors: Regressors) -> tuple[Areas, Array]:
        totals = np.zeros((0, len(regressors.names)))
        for area, x, size in self.chunks(regressors, linear=True):
            if self.summary is not None:
                return self.areas(), x
            totals = add_rows(totals, group_sums(area, x * size[:, None], len(self.regions)))
        areas = self.areas()
        means = totals / areas.size[:, None]
        _warn_of_other_units(regressors, means, self._name)
        return areas, means

    def areas(self, units: Array | None = None) -> Areas:
        """`units` is what each record counts for in the population's size, if not 1."""
        if not len(self.regions):
            raise InputError(
                "The population has no rows. If it is an iterator, it has been used: make a new one."
            )
        of_record = self.sample.positions_in(self.regions, self._name)
        n = np.bincount(of_record, minlength=len(self.regions))
        sampled = np.bincount(of_record, units, len(self.regions))
        if (over := (sampled > self._size * (1 + 1e-9)) | (self._size == 0)).any():
            raise InputError(
                f"{self._name}: the population of {listing(self.regions[over])} is zero or smaller than its "
                "sample. Correct the column 'N'."
            )
        frame = self._described.assign(region=self.regions, N=self._size)
        return Areas(frame, self._size, of_record, n)

    def _tables(self) -> Iterator[Table]:
        for frame in [self._source] if isinstance(self._source, pd.DataFrame) else self._source:
            if isinstance(frame, pd.DataFrame) and frame.empty:
                continue
            table = Table.of(frame, "population")
            for start in range(0, len(table), _CHUNK_ROWS):
                yield Table(table.frame.iloc[start : start + _CHUNK_ROWS], table.name)

    def _register(self, table: Table, size: Array) -> Array:
        codes, labels = table.coded_regions()
        new = self.regions.get_indexer(labels) < 0
        if not len(self.regions):
            self._name = table.name
            own = ["region", "N", *([] if self.summary is not None else self._formula.columns)]
            self._described = table.frame.drop(columns=own, errors="ignore").iloc[:0]
        columns = [column for column in self._described.columns if column in table]
        if new.any():
            first = table.frame[columns].iloc[np.unique(codes, return_index=True)[1][new]]
            earlier = [self._described[columns]] if len(self.regions) else []
            self._described = pd.concat([*earlier, first], ignore_index=True)
            self.regions = self.regions.append(pd.Index(labels, dtype=object)[new])
        area = self.regions.get_indexer(labels)[codes]
        if self.summary is None:
            same = [c for c in columns if _repeats(self._described[c], area, table[c])]
            self._described = self._described[same]
        self._size = add_rows(self._size, np.bincount(area, size, len(self.regions)))
        return area

    def _summary_means(self, table: Table, regressors: Regressors, linear: bool) -> Array:
        formula, area = self._formula, self.sample.coded("region")[0]
        levels = {formula.variables[number][0]: values for number, values in regressors.levels.items()}
        counted = [name for name in levels if name not in table]
        for name in formula.columns:
            no_mean = (
                not linear or name in formula.curved_columns() or (name in levels and name not in counted)
            )
            if no_mean and self.sample[name].groupby(area).nunique().max() > 1:
                raise InputError(
                    f"{quote(name)} varies within areas, and this model needs more of it than one value for "
                    "each "
                    f"area in {table.name}. Give a census: rows for units, or for cells with their counts N."
                )
        base = {name: levels[name][0] for name in counted}
        shares = {name: _level_shares(table, name, levels[name]) for name in counted}
        at_base = regressors.apply(table, fixed=base)
        x = at_base.copy()
        for name in counted:
            for level, share in zip(levels[name], shares[name], strict=True):
                x += share[:, None] * (regressors.apply(table, fixed={**base, name: level}) - at_base)
        return x


def _sizes_table(sizes: pd.Series) -> pd.DataFrame:
    """Counts by area, or by area and cell, as `groupby(...).size()` gives them."""
    if sizes.index.nlevels == 1:
        sizes = sizes.rename_axis("region")
    return sizes.rename("N").reset_index()


def _repeats(first: pd.Series, rows: Array, column: pd.Series) -> bool:
    """Whether `column` has the values of `first` at `rows`, blanks included."""
    codes = pd.factorize(pd.concat([decoded(first), decoded(column)], ignore_index=True))[0]
    return bool((codes[rows] == codes[len(first) :]).all())


def _warn_of_other_units(regressors: Regressors, means: Array, source: str) -> None:
    """Totals given as means, or a covariate in another unit, would pass every other check."""
    x = regressors.x
    far = np.abs(np.median(means, axis=0) - x.mean(axis=0)) > 3 * x.std(axis=0)
    if (far := far & (np.ptp(x, axis=0) > 0)).any():
        notify(
            f"{source}: the areas' values of {listing(np.array(regressors.names)[far])} are far from the "
            "sample's. They must be means, not totals, and in the sample's unit."
        )


def limits_of_means(y: Array) -> tuple[float, float]:
    """The means of a yes-or-no answer are proportions."""
    return (0.0, 1.0) if np.isin(y, (0, 1)).all() else (-np.inf, np.inf)


def add_rows(total: Array, more: Array) -> Array:
    """Add sums by area, when `more` may have met new areas."""
    more[: len(total)] += total
    return more


def _level_shares(table: Table, name: str, levels: list[str]) -> Array:
    counts = []
    for level in levels:
        column = next(
            (c for c in (f"{name}={level}", f"{name}_{level}", f"{name}{level}") if c in table), None
        )
        if column is None:
            raise InputError(
                f"{table.name} has neither a column {quote(name)} nor its counts. "
                "Add a column for each level, "
                f"such as {quote(f'{name}_{level}')}."
            )
        counts.append(table.numbers(column, sign="not negative"))
    total = np.sum(counts, axis=0)
    size = table.numbers("N") if "N" in table else total
    table.refuse(
        (total == 0) | (np.abs(total - size) > 1e-3 * size + 0.5 * len(levels)),
        f"the counts of {quote(name)} at the sample's levels ({listing(levels)}) do not add up to N. "
        "Correct them, or merge a level that the sample lacks with another.",
    )
    return np.array(counts) / np.where(np.abs(total - size) > 0, total, size)
