"""One period of modified regression: link the records, build the composite controls, calibrate."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lfs_ssm.checks import choose
from lfs_ssm.composite.chain import Link
from lfs_ssm.composite.imputation import METHODS, GroupSums, coefficients
from lfs_ssm.messages import InputError
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.weighting import records
from lfs_ssm.weighting.calibration import Controls, equal_within, households, match_controls
from lfs_ssm.weighting.design import group_means, indicator
from lfs_ssm.weighting.newton import times_rows
from lfs_ssm.weighting.records import Columns
from lfs_ssm.weighting.solver import calibrate_weights
from lfs_ssm.weighting.waves import Wave, totals_of_weights

_AGE_SLACK = 1  # years by which a linked person's reported age may be off, either way


@dataclass(frozen=True, kw_only=True)
class CompositeControls:
    """Which of last period's estimates the weights must reproduce, and how.

    Parameters
    ----------
    variables : sequence of str
        The key variables.
    by : str or sequence of str, default "region"
        The groups within which they are controlled.
    impute_by : str or sequence of str, optional
        Finer groups, crossed with `by`, within which unknown earlier values are imputed.
    method : {"mixed", "mr1", "mr2", "mrp"}, default "mixed"
        mr1 is best for level and mr2 for change. mixed is Fuller and Rao's, and mrp Beaumont and Bocci's.
    mr2_share : float, optional
        Of mr2 in the mixture; by default 2/3.
    greg_share : float, default 0
        The share of the ordinary calibrated weights, which stops drift.
    lag : int, default 1
        The periods between interviews.
    sex, age : str, optional
        Links that disagree on these columns are cut. Age is in years.
    births, deaths : str, optional
        Columns that mark the units that joined or left the frame since the earlier period.
    would_overlap : str, optional
        Marks the births that the earlier sample would have held; by default those in a cluster that it held.
    variance_factor : str, optional
        Preston's c, such as a size. Weights move less where it is larger.

    Raises
    ------
    InputError
        If a value is out of range, or two contradict each other.
    """

    variables: Sequence[str]
    by: Columns = "region"
    impute_by: Columns = None
    method: str = "mixed"
    mr2_share: float | None = None
    greg_share: float = 0.0
    lag: int = 1
    sex: str | None = None
    age: str | None = None
    births: str | None = None
    deaths: str | None = None
    would_overlap: str | None = None
    variance_factor: str | None = None

    def __post_init__(self) -> None:
        for name in ("variables", "by", "impute_by"):
            object.__setattr__(self, name, tuple(dict.fromkeys(records.as_list(getattr(self, name)))))
        if not self.variables:
            raise InputError("Modified regression needs at least one variable to carry over.")
        choose("modified regression", self.method, METHODS)
        if self.mr2_share is not None and self.method != "mixed":
            raise InputError(f"mr2_share belongs to the method mixed, not {self.method}. Leave one out.")
        for name in ("mr2_share", "greg_share"):
            if not 0 <= (getattr(self, name) or 0) <= 1:
                raise InputError(f"{name} is {getattr(self, name)}. Give a share from 0 to 1.")
        if self.lag < 1:
            raise InputError(f"lag is {self.lag}. Give the periods between interviews, 1 or more.")
        if self.would_overlap and not self.births:
            raise InputError("would_overlap describes births. Name the column of births too.")


class Step:
    """A period's records. `weights` has the full sample in column 0 and then each replicate."""

    def __init__(self, wave: Wave, controls: CompositeControls, counts: Counter[str]) -> None:
        design = wave.plan
        self.design, self.controls, self.counts = design, controls, counts
        self.data = data = wave.design.data
        self.alive = ~records.flags(data, controls.deaths)
        self.values = np.zeros((len(data), len(controls.variables)))
        self.values[self.alive] = np.column_stack(
            [records.numbers(data[self.alive], v) for v in controls.variables]
        )
        self.persons = design.keys(data, design.person)
        grouping = [*records.as_list(controls.by), *records.as_list(controls.impute_by)]
        self.groups, self.group = np.unique(design.keys(data, grouping), return_inverse=True)
        self.sex = np.zeros(len(data), np.uint64)
        if controls.sex:
            known = records.text(data[records.require(data, controls.sex)[0]]) != ""
            self.sex[known] = design.keys(data[known], controls.sex)
        self.age = np.full(len(data), np.nan)
        if controls.age:
            known = data[records.require(data, controls.age)[0]].notna().to_numpy()
            self.age[known] = records.numbers(data[known], controls.age)
        self.scale = None
        if controls.variance_factor:
            factors = records.numbers(data, controls.variance_factor)
            records.refuse(data, factors <= 0, f"{controls.variance_factor} is not positive", "Correct it.")
            self.scale = 1 / factors
        replicates = wave.design.replicates
        assert replicates is not None
        self.start = np.column_stack([wave.design.weights, replicates.weights])
        # The replicates' weights are the largest arrays, so only this copy of them is kept.
        self.wave = replace(
            wave, design=replace(wave.design, replicates=replace(replicates, weights=self.start[:, 1:]))
        )
        self.homes = households(wave.design, design.household) if design.household else None
        if self.homes is not None:
            equal_within(wave.design.weights, self.homes)
            self.start = group_means(self.start, self.homes)
            self.scale = None if self.scale is None else group_means(self.scale, self.homes)

    def run(self, previous: Link | None) -> tuple[np.ndarray, Link]:
        known = self._known_controls()
        weights = self._calibrate(known.x, known.totals, known.names) if known.names else self.start
        sizes = indicator(self.group, self.alive * 1.0) @ weights
        share = self.controls.greg_share
        if (
            previous is not None
            and share < 1
            and (system := self._composite_controls(previous, known, weights, sizes))
        ):
            ordinary_part = share * weights if share else None
            del weights
            weights = self._calibrate(*system)
            if ordinary_part is not None:
                weights = (1 - share) * weights + ordinary_part
        totals = np.stack([indicator(self.group, column) @ weights for column in self.values.T], axis=1)
        kept = self.alive
        link = Link(
            np.array(self.wave.period.ordinal),
            self.persons[kept],
            self.groups[self.group[kept]],
            self.values[kept],
            self.sex[kept],
            self.age[kept],
            self.wave.cluster_keys,
            self.groups,
            sizes,
            totals,
        )
        return weights, link

    def _known_controls(self) -> Controls:
        living = self.data[self.alive]
        if self.design.totals is None:
            by = records.as_list(self.controls.by)
            tables = [
                table.drop(columns="period") for table in totals_of_weights(living, [by], self.design.weight)
            ]
        else:
            tables = self.design.totals_in(self.wave.period)
        if not tables:
            return Controls(sparse.csr_array((len(self.data), 0)), np.empty(0), [])
        known = match_controls(living, tables, self.start[self.alive, 0])
        return Controls(
            indicator(np.flatnonzero(self.alive), count=len(self.data)) @ known.x, known.totals, known.names
        )

    def _calibrate(
        self, x: Any, totals: np.ndarray, names: list[str], mixing: np.ndarray | None = None
    ) -> np.ndarray:
        x = x if self.homes is None else group_means(x, self.homes)
        options: dict[str, Any] = {
            "method": self.design.method,
            "bounds": self.design.bounds,
            "scale": self.scale,
        }
        return calibrate_weights(self.start, x, totals, names=names, mixing=mixing, **options).weights

    def _link(self, previous: Link) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Who is matched, who of them is a birth, and their values in the earlier period."""
        place = pd.Index(previous.persons).get_indexer(self.persons)
        born = records.flags(self.data, self.controls.births)
        records.refuse(self.data, born & ~self.alive, "a unit is both a birth and a death", "Keep one mark.")
        found = (place >= 0) & ~born
        other_sex = (previous.sex[place] != self.sex) & (previous.sex[place] != 0) & (self.sex != 0)
        aged = self.age - previous.age[place]
        years = self.controls.lag / frequency_of(self.wave.period)
        other_age = (aged < -_AGE_SLACK) | (aged > math.ceil(years) + _AGE_SLACK)
        disagrees = found & (other_sex | other_age)
        moved = found & ~disagrees & (previous.person_groups[place] != self.groups[self.group])
        self.counts.update(found=int(found.sum()), disagree=int(disagrees.sum()), moved=int(moved.sum()))
        linked = found & ~disagrees & ~moved
        if self.controls.would_overlap:
            born[born] = records.flags(self.data[born], self.controls.would_overlap)
        elif born.any():
            born &= np.isin(self.wave.cluster_keys, previous.clusters)[self.wave.design.cluster]
        return linked | born, born, previous.values[place] * linked[:, None]

    def _composite_controls(
        self, previous: Link, known: Controls, ordinary: np.ndarray, sizes: np.ndarray
    ) -> tuple[Any, np.ndarray, list[str], np.ndarray] | None:
        """The arguments of `_calibrate`, unless there is nothing to control."""
        matched, born, earlier = self._link(previous)

        def summed(*columns: np.ndarray) -> np.ndarray:
            return np.stack([indicator(self.group, column * 1.0) @ ordinary for column in columns], axis=1)

        place = pd.Index(previous.groups).get_indexer(self.groups)
        existed = (place >= 0)[:, None, None]
        sums = GroupSums(
            size=sizes[:, None],
            matched_now=summed(matched & self.alive),
            matched_before=summed(matched & ~born),
            unmatched=summed(~matched),
            matched_total=summed(*(self.values.T * matched)),
            matched_previous_total=summed(*earlier.T),
            previous_size=previous.sizes[place, None] * existed,
            previous_total=previous.totals[place] * existed,
        )
        self.counts.update(no_overlap=int((~sums.overlaps[:, 0, 0]).sum()))
        share = 2 / 3 if self.controls.mr2_share is None else self.controls.mr2_share
        loadings = coefficients(sums, self.controls.method, share)
        targets = sums.previous_total * sums.overlaps

        groups, variables, columns = targets.shape
        by = records.as_list(self.controls.by)
        domain = records.codes(self.data, by)
        domain_of_group = domain[records.first_rows(self.group)]
        names = [
            f"last period's {variable}" + "".join(f", {key}={self.data[key].iloc[row]}" for key in by)
            for row in records.first_rows(domain)
            for variable in self.controls.variables
        ]
        # Columns of the basis: the known controls, then each part, variable and group.
        member = sparse.csr_array(indicator(self.group).T)
        parts = (earlier, self.values * matched[:, None], self.values * ~matched[:, None])
        blocks = [times_rows(member, column) for part in parts for column in part.T]
        basis = sparse.csr_array(sparse.hstack([known.x, *blocks, times_rows(member, ~matched * 1.0)]))
        basis.eliminate_zeros()
        first = len(known.names)
        if columns * basis.shape[1] ** 2 > 3e8:
            raise InputError(
                f"{groups:,} imputation groups and {first:,} controls are too many for {columns - 1} "
                "replicates. Use coarser groups, or weight the regions one at a time."
            )
        mixing = np.zeros((columns, basis.shape[1], first + len(names)))
        mixing[:, range(first), range(first)] = 1.0
        for part, variable in np.ndindex(4, variables):
            rows = first + (part * variables + variable * (part < 3)) * groups + np.arange(groups)
            mixing[:, rows, first + domain_of_group * variables + variable] = loadings[part, :, variable].T
        composite = indicator(domain_of_group) @ targets.reshape(groups, -1)
        totals = np.vstack(
            [np.repeat(known.totals[:, None], columns, axis=1), composite.reshape(-1, columns)]
        )

        # A rare variable may be 0 for every record that the sample or a replicate holds: it controls nothing.
        held = np.einsum("rmp,mr->pr", np.abs(mixing), abs(basis).T @ np.abs(self.start)) > 0
        held[:first] = True
        held &= held[:, :1]
        self.counts.update(empty=int((~held[:, 0] & (totals[:, 0] != 0)).sum()))
        if not held[:, 0].any():
            return None
        return basis, totals * held, known.names + names, mixing * held.T[:, None, :]
