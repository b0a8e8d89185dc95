"""Records of a repeated survey, cut into periods whose clusters and replicates stay linked."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from lfs_ssm.checks import choose, content_ranks
from lfs_ssm.messages import ConvergenceError, InputError, collect_notices, notify
from lfs_ssm.survey.limits import MAX_PANELS
from lfs_ssm.survey.periods import frequency_of, parse_periods
from lfs_ssm.survey.problems import Problems
from lfs_ssm.survey.validation import AGGREGATE, ONLY_REGION
from lfs_ssm.weighting import records
from lfs_ssm.weighting.design import (
    Design,
    SingleCluster,
    collapse,
    groups_of,
    treat_single_clusters,
    unsampled_shares,
)
from lfs_ssm.weighting.distances import Distance
from lfs_ssm.weighting.identifiers import RegionNames, labels_of, quick_keys, stored_keys
from lfs_ssm.weighting.records import Columns
from lfs_ssm.weighting.replicates import Replicates, rao_wu, supplied_replicates
from lfs_ssm.weighting.totals import Totals, as_tables

Remarks = dict[str, list[pd.Period]]
_YEARS_REMEMBERED = 2  # a cluster absent for longer comes back as a new one


@dataclass(frozen=True)
class Measure:
    """What to estimate: the mean of `column`, its ratio to `denominator`, or its `total`."""

    column: str
    denominator: str | None = field(default=None, kw_only=True)
    total: bool = field(default=False, kw_only=True)
    percent: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.total and (self.denominator or self.percent):
            raise InputError("A total has no denominator and is not a percentage. Choose one of them.")

    @property
    def kind(self) -> str:
        return "total" if self.total else "rate"

    def values(self, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each record's contribution to the numerator, and to the base that the estimate stands for."""
        top = records.numbers(data, self.column) * (100.0 if self.percent else 1.0)
        if self.denominator is None:
            return top, np.ones(len(data))
        return top, records.numbers(data, self.denominator, negative=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class PanelDesign:
    """How records with the columns `period`, `region` and `panel` were sampled and are weighted.

    Parameters
    ----------
    weight : str, default "weight"
    strata : str or sequence of str, optional
        By default the regions.
    cluster : str or sequence of str, optional
        The primary sampling unit within its stratum; by default `household`, or else `person`.
    person : str or sequence of str, optional
        What identifies a record within a period and links it to the next.
    household : str or sequence of str, optional
        Its members get one calibrated weight.
    replicates : int or sequence of str, optional
        A number of bootstrap replicates, or columns of replicate weights. By default variances are linearised.
    replicate_factor : float or sequence of float, optional
        On the squared deviations of supplied replicates; by default one over their number.
    single_cluster : {"collapse", "certainty", "error"}, default "collapse"
        What a stratum with one cluster gets.
    totals : optional
        As for `calibrate`, with a column `period` if they change. Each period is then calibrated.
    method : {"linear", "raking", "logit", "truncated"}, default "linear"
    bounds : (float, float), optional
        Limits on the calibrated weight over the old one.
    seed : int, default 0
        For the bootstrap.
    identifiers : {"plain", "as typed"}, default "plain"
        Whether leading zeros are ignored in identifiers and region codes, or "01" is not "1".

    Raises
    ------
    InputError
        If a value is out of range, or two contradict each other.
    """

    weight: str = "weight"
    strata: Columns = None
    cluster: Columns = None
    person: Columns = None
    household: Columns = None
    replicates: int | Sequence[str] | None = None
    replicate_factor: float | Sequence[float] | None = None
    single_cluster: SingleCluster = "collapse"
    totals: Totals | None = None
    method: str = "linear"
    bounds: tuple[float, float] | None = None
    seed: int = 0
    identifiers: Literal["plain", "as typed"] = "plain"

    def __post_init__(self) -> None:
        choose("treatment of identifiers", self.identifiers, ("plain", "as typed"))
        if isinstance(self.replicates, np.integer):
            object.__setattr__(self, "replicates", int(self.replicates))
        Distance.named(self.method, self.bounds)
        if isinstance(self.replicates, int) and not 2 <= self.replicates <= 10_000:
            raise InputError(f"A bootstrap needs 2 to 10,000 replicates, not {self.replicates}.")
        if self.replicate_factor is not None and isinstance(self.replicates, int | None):
            raise InputError("replicate_factor needs the columns of replicate weights. Name them too.")
        if self.seed < 0:
            raise InputError(f"The seed is {self.seed}. Give 0 or more.")

    @property
    def linking(self) -> list[str]:
        """The columns that identify a cluster, within its stratum."""
        return records.as_list(self.cluster or self.household or self.person)

    def keys(self, data: pd.DataFrame, columns: Columns, *, stored: bool = True) -> np.ndarray:
        """A key for each record's labels, the same in every period. Unless `stored`, only within this run."""
        make = stored_keys if stored else quick_keys
        return make(data, columns, as_typed=self.identifiers == "as typed")

    def totals_in(self, period: pd.Period) -> list[pd.DataFrame]:
        tables = []
        for table in as_tables(self.totals) if self.totals is not None else ():
            if "period" in table:
                table = table[(periods_of(table, "totals", frequency_of(period)) == period).to_numpy()]
                if table.empty:
                    raise InputError("The totals have no rows for this period. Add them.")
            tables.append(table.drop(columns="period", errors="ignore"))
        return tables


Part = tuple[pd.DataFrame, PanelDesign]
"""The records of one or more whole periods. The designs of a survey's parts differ only in their totals."""


@dataclass(frozen=True, eq=False)
class Wave:
    """One period's uncalibrated design. `cluster_keys` recognise its clusters in other periods."""

    period: pd.Period
    rows: np.ndarray
    """The records' positions, counted through all the parts."""
    design: Design
    cluster_keys: np.ndarray
    plan: PanelDesign


@dataclass
class Bootstrap:
    """Rao-Wu multipliers that a cluster keeps for as long as it is in the sample.

    Clusters are resampled among those that entered their stratum and panel in the same period. Every period
    is then a union of whole resampled groups, and a new period never changes an earlier one's replicates.
    """

    keys: np.ndarray
    multipliers: np.ndarray
    last_seen: np.ndarray

    @classmethod
    def empty(cls) -> "Bootstrap":
        return cls(np.empty(0, np.uint64), np.empty((0, 0), np.float32), np.empty(0, np.int64))

    def advance(
        self,
        period: pd.Period,
        keys: np.ndarray,
        nested: list[np.ndarray],
        sampled: np.ndarray,
        design: PanelDesign,
    ) -> np.ndarray:
        """Multipliers for a period's clusters. `nested` holds their region, stratum and panel."""
        if not len(self.keys):
            self.multipliers = np.empty((0, cast(int, design.replicates)), np.float32)
        new = np.flatnonzero(pd.Index(self.keys).get_indexer(keys) < 0)
        drawn = np.ones((len(new), self.multipliers.shape[1]), np.float32)
        if len(new):
            region, stratum, panel = (part[new] for part in nested)
            cohort = records.combine(stratum, panel)
            for within in (stratum, region):
                cohort = collapse(
                    cohort, (np.bincount(cohort)[cohort] == 1) & sampled[new], sampled[new], within
                )
            generator = np.random.default_rng([design.seed, period.year, period.month])
            for members in groups_of(cohort):
                if sampled[new[members]].all():
                    drawn[members] = rao_wu(len(members), drawn.shape[1], generator)
        recent = self.last_seen >= period.ordinal - _YEARS_REMEMBERED * frequency_of(period)
        recent |= np.isin(self.keys, keys)
        self.keys = np.concatenate([self.keys[recent], keys[new]])
        self.multipliers = np.concatenate([self.multipliers[recent], drawn])
        self.last_seen = np.concatenate([self.last_seen[recent], np.zeros(len(new), np.int64)])
        places = pd.Index(self.keys).get_indexer(keys)
        self.last_seen[places] = period.ordinal
        return self.multipliers[places]


def periods_of(table: pd.DataFrame, source: str, periods_per_year: int | None = None) -> pd.Series:
    records.require(table, "period")
    periods = table["period"]
    if not isinstance(periods.dtype, pd.PeriodDtype):
        problems = Problems(source)
        periods = parse_periods(periods, problems, periods_per_year=periods_per_year)
        problems.raise_if_any()
    records.refuse(table, pd.isna(periods.array), "period is blank", "Fill it in or drop the record.")
    return periods


def _standardised(data: pd.DataFrame, design: PanelDesign, regions: RegionNames) -> pd.DataFrame:
    """One period's records with typed `region` and `panel`, once each person is known to appear once."""
    typed: dict[str, Any] = {}
    if "region" not in data:
        typed["region"] = pd.Categorical.from_codes(np.zeros(len(data), int), [ONLY_REGION])
    else:
        codes, labels = labels_of(data["region"])
        records.refuse(data, codes < 0, "region is blank", records.FILL_LABEL)
        if AGGREGATE in labels:
            records.refuse(
                data, codes == labels.index(AGGREGATE), f"a region is named {AGGREGATE}", "Rename it."
            )
        with within_period(data["period"].array[0]):
            names, place = np.unique(
                labels if design.identifiers == "as typed" else regions.settle(labels), return_inverse=True
            )
        if names.tolist() != labels or not _is_coded_as(data["region"], labels):
            typed["region"] = pd.Categorical.from_codes(place[codes], names.tolist(), validate=False)
    if "panel" in data:
        panel = data["panel"].to_numpy()
        if panel.dtype.kind != "i" or not 1 <= panel.min() <= panel.max() <= MAX_PANELS:
            panel = records.numbers(data, "panel")
            bad = (panel < 1) | (panel > MAX_PANELS) | (panel != np.rint(panel))
            records.refuse(data, bad, "panel is not an interview number", "Count the interviews from 1.")
            typed["panel"] = panel.astype(int)
    data = data.assign(**typed) if typed else data
    if design.person:
        _refuse_duplicates(data, design)
    return data


def _is_coded_as(column: pd.Series, labels: list[str]) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.tolist() == labels


def _refuse_duplicates(data: pd.DataFrame, design: PanelDesign) -> None:
    keys = design.keys(data, design.person, stored=False)
    if np.diff(np.sort(keys)).all():
        return
    identity = pd.factorize(keys)[0]
    first = records.first_rows(identity)[identity]
    repeated = first != np.arange(len(data))
    at = int(np.argmax(repeated))
    who = ", ".join(f"{name} {data[name].iloc[at]}" for name in records.as_list(design.person))
    records.refuse(
        data,
        repeated,
        f"duplicate person: {who} is in {data['period'].iloc[at]} twice, also at row {data.index[first[at]]}",
        "Remove one, or add the column that tells them apart to `person`.",
    )


def split_by_period(data: pd.DataFrame) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    """Each period's positions and records, in order."""
    ordinals = data["period"].array.asi8
    if ordinals.min() == ordinals.max():
        yield np.arange(len(data)), data
    else:
        yield from ((rows, data.iloc[rows]) for rows in groups_of(ordinals))


def _periods_in(parts: Iterable[Part]) -> Iterator[tuple[np.ndarray, pd.DataFrame, PanelDesign]]:
    done = 0
    for data, design in parts:
        if data.empty:
            continue
        periods = periods_of(data, "Records")
        if periods.dtype != data["period"].dtype:
            data = data.assign(period=periods)
        for rows, own in split_by_period(data):
            yield done + rows, own, design
        done += len(data)
    if not done:
        raise InputError("There are no records.")


def waves(
    parts: Iterable[Part], *, bootstrap: Bootstrap | None = None, regions: Iterable[str] = ()
) -> Iterator[Wave]:
    """Each period in order. `bootstrap` and the names of `regions` carry on from earlier periods."""
    names, bootstrap = RegionNames(regions), bootstrap or Bootstrap.empty()
    remarks: Remarks = {}
    single_clusters: list[int] = []
    for rows, data, design in _periods_in(parts):
        yield _wave(rows, _standardised(data, design, names), design, bootstrap, remarks, single_clusters)
    summarise_by_period(remarks)
    if any(single_clusters):
        treatment = {
            "collapse": "collapsed with others of their region, which errs on the high side",
            "certainty": "taken as chosen with certainty, so they add no variance",
        }[design.single_cluster]
        notify(f"Strata with one cluster, counted over all periods: {sum(single_clusters):,}; {treatment}.")


def _wave(
    rows: np.ndarray,
    data: pd.DataFrame,
    design: PanelDesign,
    bootstrap: Bootstrap,
    remarks: Remarks,
    single_clusters: list[int],
) -> Wave:
    period, strata = data["period"].array[0], records.as_list(design.strata) or ["region"]
    weights = records.numbers(data, design.weight, negative=False)
    # The bootstrap draws in the order of its keys, and stores them.
    resampled = isinstance(design.replicates, int)
    if design.linking:
        keys = design.keys(data, strata + design.linking, stored=resampled)
    else:
        order = content_ranks(data) if resampled else np.arange(len(data))
        keys = (order + ((period.year * 12 + period.month) << 32)).astype(np.uint64)
    cluster, cluster_keys = pd.factorize(keys, sort=resampled)
    first = records.first_rows(cluster)
    home = data["region"].array.codes[first].astype(np.int64)
    stratum = records.combine(records.codes(data, strata)[first]) if design.strata else home
    unsampled, replicates = np.ones(len(first)), None
    with by_period(period, remarks):
        if isinstance(design.replicates, int | None):
            unsampled = unsampled_shares(weights, cluster, stratum)
            single_clusters.append(int(((np.bincount(stratum) == 1)[stratum] & (unsampled > 0)).sum()))
            with collect_notices(quiet=True):
                stratum, unsampled = treat_single_clusters(stratum, unsampled, design.single_cluster, home)
        else:
            replicates = supplied_replicates(data, design.replicates, design.replicate_factor, weights)
    if resampled:
        panel = records.codes(data, "panel" if "panel" in data else None)
        entry = np.full(len(first), panel.max())
        np.minimum.at(entry, cluster, panel)
        multipliers = bootstrap.advance(period, cluster_keys, [home, stratum, entry], unsampled > 0, design)
        count = multipliers.shape[1]
        replicates = Replicates(multipliers[cluster] * weights[:, None], np.full(count, 1 / count))
    return Wave(
        period, rows, Design(data, weights, cluster, stratum, unsampled, replicates), cluster_keys, design
    )


@contextmanager
def within_period(period: pd.Period) -> Iterator[None]:
    """Name the period in any error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{period}: {error}") from None
    except ConvergenceError as error:
        raise ConvergenceError(f"{period}: {error}") from None


@contextmanager
def by_period(period: pd.Period, remarks: Remarks) -> Iterator[None]:
    """Name the period in any error, and keep its notices for `summarise_by_period`."""
    with within_period(period), collect_notices(quiet=True) as notices:
        yield
    for notice in notices:
        remarks.setdefault(notice, []).append(period)


def summarise_by_period(remarks: Remarks, shown: int = 4) -> None:
    """Give each distinct notice of a loop over periods once."""
    for notice, periods in list(remarks.items())[:shown]:
        others = f" and {len(periods) - 1} more periods" if len(periods) > 1 else ""
        notify(f"{periods[0]}{others}: {notice}")
    if rest := list(remarks.items())[shown:]:
        kinds = dict.fromkeys(notice.split(":")[0] for notice, _ in rest)
        notify(f"{len(rest)} more notices of these kinds, from {rest[0][1][0]} on: {'; '.join(kinds)}.")


def totals_of_weights(data: pd.DataFrame, margins: Sequence[Columns], weight: str) -> list[pd.DataFrame]:
    """The counts that the weights already give, for weights that their publisher has calibrated."""
    weights, tables = records.numbers(data, weight, negative=False), []
    for margin in margins:
        columns = ["period", *records.as_list(margin)]
        cell = records.codes(data, columns)
        tables.append(data[columns].iloc[records.first_rows(cell)].assign(total=np.bincount(cell, weights)))
    return tables
