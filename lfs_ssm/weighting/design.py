"""A sample design: weights, strata, clusters, and variances by linearisation or from replicate weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from lfs_ssm.checks import choose, content_ranks, is_blank
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey.problems import listing
from lfs_ssm.weighting import records
from lfs_ssm.weighting.newton import times_rows
from lfs_ssm.weighting.records import Columns
from lfs_ssm.weighting.replicates import Replicates, rao_wu, supplied_replicates
from lfs_ssm.weighting.solver import regression_residuals

SingleCluster = Literal["collapse", "certainty", "error"]
ROUNDING = 1e-12  # a standard error under this share of the values' size is zero


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Unit records with their design. Make one with `Design.of`.

    `cluster` numbers each record's cluster; `stratum` and `unsampled` (one minus the sampling fraction) have
    one entry a cluster. `calibrations` has each calibration's controls, regression weights and households.
    """

    data: pd.DataFrame
    weights: np.ndarray
    cluster: np.ndarray
    stratum: np.ndarray
    unsampled: np.ndarray
    replicates: Replicates | None = None
    calibrations: tuple[tuple[Any, np.ndarray, np.ndarray | None], ...] = field(default=())

    @classmethod
    def of(
        cls,
        data: pd.DataFrame,
        *,
        weight: str = "weight",
        strata: Columns = None,
        cluster: Columns = None,
        population: str | None = None,
        replicates: Sequence[str] | None = None,
        replicate_factor: float | Sequence[float] | None = None,
        single_cluster: SingleCluster = "collapse",
    ) -> "Design":
        """Describe a sample.

        Parameters
        ----------
        data : DataFrame
            One row for each sampled record, in the domains of interest or not.
        weight : str, default "weight"
            The column with the number of units that each record stands for.
        strata, cluster : str or list of str, optional
            The strata, and the primary sampling units within them. By default there is one stratum and each
            record is a cluster. A stratum whose weights are all 1, beside larger ones, is fully enumerated.
        population : str, optional
            The column with the stratum's number of clusters in the population. Without it, clusters count as
            drawn with replacement.
        replicates : list of str, optional
            Columns of replicate weights, or of multipliers of `weight`.
        replicate_factor : float or list of float, optional
            The factor on the replicates' squared deviations. The default, one over their number, suits a
            bootstrap.
        single_cluster : {"collapse", "certainty", "error"}, default "collapse"
            What to do with a stratum of one cluster.

        Returns
        -------
        Design

        Raises
        ------
        InputError
            If a weight or label is unusable, or the replicates do not belong to the weights.
        """
        if data.empty:
            raise InputError("There are no records.")
        weights = records.numbers(data, weight, negative=False)
        if not weights.any():
            raise InputError(f"Every {weight} is zero. Name the column of survey weights.")
        stratum = records.codes(data, strata)
        unit = np.arange(len(data)) if not cluster else records.combine(stratum, records.codes(data, cluster))
        first = records.first_rows(unit)
        if population is None:
            unsampled = unsampled_shares(weights, unit, stratum[first])
        else:
            size = records.numbers(data, population)
            sampled = np.bincount(stratum[first])[stratum]
            varies = size != size[records.first_rows(stratum)][stratum]
            records.refuse(data, varies, f"{population} varies within a stratum", "Give one size for each.")
            records.refuse(
                data,
                size < sampled,
                f"{population} is under the clusters sampled",
                "Give a count of clusters.",
            )
            unsampled = 1 - (sampled / size)[first]
        if replicates is not None:
            if population is not None:
                notify(f"Variances come from the replicates as given, which {population} does not correct.")
            supplied = supplied_replicates(data, replicates, replicate_factor, weights)
            return cls(data, weights, unit, stratum[first], unsampled, supplied)
        if replicate_factor is not None:
            raise InputError("replicate_factor needs the columns of replicate weights. Name them too.")
        groups, unsampled = treat_single_clusters(stratum[first], unsampled, single_cluster)
        return cls(data, weights, unit, groups, unsampled)

    def __repr__(self) -> str:
        variance = (
            "linearisation" if self.replicates is None else f"{len(self.replicates.factors)} replicates"
        )
        return (
            f"Design({len(self.weights):,} records, {len(self.stratum):,} clusters, "
            f"{self.stratum.max() + 1:,} strata; variances by {variance})"
        )

    def bootstrap(self, replicates: int = 200, *, seed: int = 0) -> "Design":
        """The same design with Rao-Wu bootstrap weights."""
        self._require_uncalibrated()
        if replicates < 2:
            raise InputError(f"A bootstrap needs at least 2 replicates, not {replicates}.")
        generator = np.random.default_rng(seed)
        multipliers = np.empty((len(self.stratum), replicates))
        order = np.arange(len(self.stratum))
        if len(order) == len(self.data):  # records have no labels to be sorted by, as clusters have
            order = self.cluster[np.argsort(content_ranks(self.data))]
        for places in groups_of(self.stratum[order]):
            members = order[places]
            multipliers[members] = rao_wu(len(members), replicates, generator, self.unsampled[members])
        weights = multipliers[self.cluster]
        weights *= self.weights[:, None]
        return replace(self, replicates=Replicates(weights, np.full(replicates, 1 / replicates)))

    def jackknife(self, *, centre: Literal["estimate", "mean"] = "estimate") -> "Design":
        """The same design with weights that leave out one cluster at a time."""
        choose("centre", centre, ("estimate", "mean"))
        self._require_uncalibrated()
        size = np.bincount(self.stratum)[self.stratum]
        left_out = np.flatnonzero(self.unsampled > 0)
        if len(left_out) * len(self.weights) > 5e8:
            raise InputError(f"A jackknife of {len(left_out):,} clusters is too large. Use the bootstrap.")
        inflation = size / np.maximum(size - 1, 1)
        multipliers = np.where(self.stratum[:, None] == self.stratum[left_out], inflation[:, None], 1.0)
        multipliers[left_out, np.arange(len(left_out))] = 0.0
        weights = multipliers[self.cluster] * self.weights[:, None]
        return replace(self, replicates=Replicates(weights, (self.unsampled / inflation)[left_out], centre))

    def _require_uncalibrated(self) -> None:
        if self.calibrations:
            raise InputError("Make the replicates before calibrating, so that each is calibrated too.")

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """D such that D D' is the covariance of the weighted totals of the columns of `values`."""
        if self.replicates is not None:
            values = np.asarray(values, dtype=float).reshape(len(self.weights), -1)
            return self.replicates.deviations(self.weights @ values, values.T @ self.replicates.weights)
        return centred_totals(self._cluster_totals(values), self.stratum, self.unsampled).T

    def _cluster_totals(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's part (clusters x columns) in the errors of the totals."""
        return indicator(self.cluster, self.weights, len(self.stratum)) @ self._residuals(values)

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        """What the calibrations leave to vary."""
        values = np.asarray(values, dtype=float).reshape(len(self.weights), -1)
        for controls, regression_weights, household in reversed(self.calibrations):
            shared = values if household is None else group_means(values, household)
            values = values - shared + regression_residuals(shared, controls, regression_weights)
        return values

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """The covariance matrix of the weighted totals of the columns of `values`."""
        deviations = self.deviations(values)
        return deviations @ deviations.T

    def total(self, column: str, *, by: Columns = None) -> pd.DataFrame:
        """The total of a column with its standard error, overall or for each group of `by`.

        The table has the columns of `by`, `estimate`, `se` and `n`, which counts the records with a weight.
        A blank raises `InputError`, unless the record's weight is zero.
        """
        return self._estimate(self._values(column), None, by)

    def mean(self, column: str, *, by: Columns = None) -> pd.DataFrame:
        """The mean of a column: its total over the estimated count. The table is as for `ratio`."""
        return self._estimate(self._values(column), np.ones(len(self.data)), by)

    def ratio(self, numerator: str, denominator: str, *, by: Columns = None) -> pd.DataFrame:
        """The ratio of the totals of two columns. The table is as for `total`.

        A group within one cluster says nothing of its own error, so its `se` is blank.
        """
        return self._estimate(self._values(numerator), self._values(denominator), by)

    def _values(self, column: str) -> np.ndarray:
        records.require(self.data, column)
        unused = self.weights == 0
        if not unused.any():
            return records.numbers(self.data, column)
        if self.replicates is not None:
            unused &= ~self.replicates.weights.any(axis=1)
        values, needed = np.zeros(len(unused)), ~(unused & is_blank(self.data[column]))
        values[needed] = records.numbers(self.data.loc[needed, [column]], column)
        return values

    def _estimate(self, top: np.ndarray, bottom: np.ndarray | None, by: Columns) -> pd.DataFrame:
        group = records.codes(self.data, by)
        table = self.data[records.as_list(by)].iloc[records.first_rows(group)].reset_index(drop=True)
        if taken := [name for name in ("estimate", "se", "n") if name in table]:
            raise InputError(f"The result has a column {taken[0]!r} of its own. Rename the one in `by`.")
        estimate = group_estimates(group, top, bottom, self.weights)
        se = np.sqrt(self._variances(group, top, bottom, estimate))
        se[se <= ROUNDING * np.abs(group_estimates(group, np.abs(top), bottom, np.abs(self.weights)))] = 0.0
        se[np.isnan(estimate)] = np.nan
        form, counted = "({})" if table.shape[1] > 1 else "{}", self.weights != 0
        names = np.array([form.format(label) for label in records.labels(table, by)])
        alone = np.zeros(len(table), dtype=bool)
        if bottom is not None:
            inside = counted & ((bottom != 0) | (top != 0))
            sampled = np.bincount(group, inside * self.unsampled[self.cluster]) > 0
            alone = sampled & (clusters_in(group, self.cluster, inside, len(table)) == 1)
        if alone.any():
            notify(f"One cluster gives no standard error, so it is left blank for {listing(names[alone])}.")
        if (undefined := np.isnan(se) & ~alone).any():
            notify(
                "Groups with a zero denominator in the sample or a replicate are left blank: "
                f"{listing(names[undefined])}."
            )
        if self.replicates is not None and bottom is not None and (flat := (se == 0) & ~alone).any():
            notify(
                f"The replicates show no variation in {listing(names[flat])}. A single cluster does that, and "
                "the se of 0 then means unknown."
            )
        n = np.bincount(group[counted], minlength=len(table))
        return table.assign(estimate=estimate, se=np.where(alone, np.nan, se), n=n)

    def _variances(
        self, group: np.ndarray, top: np.ndarray, bottom: np.ndarray | None, estimate: np.ndarray
    ) -> np.ndarray:
        if self.replicates is not None:
            replicated = group_estimates(group, top, bottom, self.replicates.weights)
            return (self.replicates.deviations(estimate, replicated) ** 2).sum(axis=1)
        scores = indicator(group, linearised(group, top, bottom, self.weights))
        blocks = (scores[first : first + 20].toarray().T for first in range(0, len(estimate), 20))
        return np.concatenate([(self.deviations(block) ** 2).sum(axis=1) for block in blocks])


def indicator(group: np.ndarray, values: np.ndarray | None = None, count: int | None = None) -> Any:
    """A sparse matrix (groups x records) that sums `values` times its operand within each group."""
    entries = np.ones(len(group)) if values is None else values
    shape = (int(group.max(initial=-1)) + 1 if count is None else count, len(group))
    return sparse.csr_array((entries, (group, np.arange(len(group)))), shape=shape)


def groups_of(code: np.ndarray) -> list[np.ndarray]:
    """The positions that share each code, in order of the codes."""
    order = np.argsort(code, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(code[order])) + 1)


def group_means(values: Any, group: np.ndarray) -> Any:
    """Replace each row by the mean of the rows of its group."""
    return (indicator(group, 1 / np.bincount(group)[group]) @ values)[group]


def group_estimates(
    group: np.ndarray, top: np.ndarray, bottom: np.ndarray | None, weights: np.ndarray
) -> np.ndarray:
    """Each group's total, or ratio of totals (NaN over zero), for one or many columns of weights."""
    totals = indicator(group, top) @ weights
    if bottom is None:
        return totals
    base = indicator(group, bottom) @ weights
    return totals / np.where(base != 0, base, np.nan)


def linearised(
    group: np.ndarray, top: np.ndarray, bottom: np.ndarray | None, weights: np.ndarray
) -> np.ndarray:
    """Values whose weighted total in a group varies as the group's estimate does."""
    if bottom is None:
        return top
    base = np.bincount(group, weights * bottom)
    base[base == 0] = np.inf
    return (top - (np.bincount(group, weights * top) / base)[group] * bottom) / base[group]


def centred_totals(totals: Any, stratum: np.ndarray, unsampled: np.ndarray) -> Any:
    """Cluster totals less their stratum's mean, scaled so that their sum of squares is the variance."""
    size = np.bincount(stratum)[stratum]
    centred = totals - times_rows(group_means(totals, stratum), 1.0 * (size > 1))
    return times_rows(centred, np.sqrt(unsampled * size / np.maximum(size - 1, 1)))


def unsampled_shares(weights: np.ndarray, cluster: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """0 for the clusters of a take-all stratum, whose weights are all 1, and 1 for the others.

    Weights that are 1 throughout, or that go under 1, are relative and say nothing of that.
    """
    unsampled = np.ones(len(stratum))
    if not (weights == 1).any() or not (weights > 1).any() or are_relative(weights):
        return unsampled
    of_record = stratum[cluster]
    take_all = np.bincount(of_record, weights == 1) > 0
    take_all &= np.bincount(of_record, (weights != 1) & (weights != 0)) == 0
    if take_all.any():
        notify(
            "Strata whose weights are all 1 are taken as fully enumerated, so they add no variance. If the "
            "weights are only relative, scale them up to the population."
        )
    return np.where(take_all[stratum], 0.0, unsampled)


def are_relative(weights: np.ndarray) -> bool:
    """Whether the weights are scaled to the sample's size, say, and not to the population's."""
    positive = weights[weights > 0]
    return bool((positive < 1).any() and positive.mean() < 2)


def clusters_in(group: np.ndarray, cluster: np.ndarray, counted: np.ndarray, groups: int) -> np.ndarray:
    """The number of clusters in each group, among the `counted` records."""
    width = int(cluster.max()) + 1
    return np.bincount(pd.unique(group[counted] * width + cluster[counted]) // width, minlength=groups)


def treat_single_clusters(
    stratum: np.ndarray, unsampled: np.ndarray, treatment: str, within: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """New strata and unsampled shares for the clusters. Strata are collapsed only inside a `within` group."""
    choose("single_cluster treatment", treatment, ("collapse", "certainty", "error"))
    alone = (np.bincount(stratum)[stratum] == 1) & (unsampled > 0)
    if not alone.any():
        return stratum, unsampled
    found = f"Strata with one cluster give no variance of their own: {alone.sum():,} found"
    if treatment == "error":
        raise InputError(f"{found}. Merge them, or set single_cluster to collapse or certainty.")
    if treatment == "certainty":
        notify(f"{found}, taken as chosen with certainty, so they add no variance.")
        return stratum, np.where(alone, 0.0, unsampled)
    notify(f"{found}, collapsed with each other or with the nearest stratum, which errs on the high side.")
    return collapse(stratum, alone, unsampled > 0, within), unsampled


def collapse(
    stratum: np.ndarray, alone: np.ndarray, eligible: np.ndarray, within: np.ndarray | None
) -> np.ndarray:
    """Pool the lone clusters of each `within` group; a sole one joins the nearest eligible stratum."""
    merged = stratum.copy()
    for members in groups_of(np.zeros_like(stratum) if within is None else within) if alone.any() else ():
        lone, others = members[alone[members]], members[~alone[members] & eligible[members]]
        if len(lone) == 1 and len(others):
            merged[lone] = stratum[others[np.argmin(np.abs(stratum[others] - stratum[lone]))]]
        elif len(lone):
            merged[lone] = stratum[lone[0]]
    return records.combine(merged)
