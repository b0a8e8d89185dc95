"""Person-period records, linked into one padded row for each person."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_floats, holds_numbers
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey import parse_period
from lfs_ssm.weighting import records
from lfs_ssm.weighting.records import Columns

MOST_STATES = 8
_MOST_CELLS = 3e7
_MOST_REGRESSORS = 40
_PERIODS_A_YEAR = {"M": 12, "Q": 4, "Y": 1}


@dataclass(frozen=True)
class Paths:
    """Histories counted from each person's first report. A missing report is -1.

    `profile` and `error_profile` point to rows of covariates.
    """

    reports: np.ndarray  # history x period x indicator
    profile: np.ndarray  # history x period
    error_profile: np.ndarray
    length: np.ndarray

    def distinct(self) -> tuple["Paths", np.ndarray]:
        """The different histories, and which of them each one is."""
        columns = [self.reports.reshape(len(self.length), -1) + 1, self.profile, self.error_profile]
        which = records.combine(self.length, *np.hstack(columns).T)
        first = records.first_rows(which)
        return Paths(
            self.reports[first], self.profile[first], self.error_profile[first], self.length[first]
        ), which


@dataclass(frozen=True)
class Histories:
    paths: Paths
    states: list[str]
    covariates: pd.DataFrame  # one row for each profile, standardised
    error_covariates: pd.DataFrame
    weights: np.ndarray
    first_records: pd.DataFrame


def link(
    data: pd.DataFrame,
    *,
    person: Columns,
    period: str,
    indicators: list[str],
    states: Sequence[str] | None,
    weight: str | None,
    covariates: Columns,
    error_covariates: Columns,
    constant: Columns,
    age: str | None,
) -> Histories:
    labels, reports = _reports(data, indicators, states)
    reported = (reports >= 0).any(axis=1)
    if not reported.all():
        notify(f"Records with no state count as missing waves: {(~reported).sum():,}.")
    data, reports = data[reported], reports[reported]
    time, periods_a_year = _times(data, period)
    identity = records.codes(data, person)
    order = np.lexsort((time, identity))
    data, reports, time, identity = data.iloc[order], reports[order], time[order], identity[order]
    same, gap = np.r_[False, np.diff(identity) == 0], np.r_[0, np.diff(time)]
    remedy = "Remove one, or name every column that identifies a person."
    records.refuse(data, same & (gap == 0), "this person appears twice in one period", remedy)
    doubtful = same & _changes(data, constant, age, gap, periods_a_year)
    if doubtful.any():
        notify(
            f"Links that do not look like the same person were cut: {doubtful.sum():,} of {same.sum():,} "
            f"({doubtful.sum() / same.sum():.1%})."
        )
    begins = ~same | doubtful
    who, first = np.cumsum(begins) - 1, np.flatnonzero(begins)
    step = time - time[first][who]
    shape = len(first), int(step.max()) + 1
    if shape[0] * shape[1] > _MOST_CELLS:
        raise InputError(
            f"One person spans {shape[1]:,} periods (row {data.index[np.argmax(step)]}), too long for "
            f"{shape[0]:,} persons. Check that identifiers are not reused, or use fewer periods."
        )
    grid = np.full((*shape, len(indicators)), -1, np.int64)
    grid[who, step] = reports
    latest = np.zeros(shape, np.int64)
    latest[who, step] = np.arange(len(data))
    latest = np.maximum.accumulate(latest, axis=1)  # covariates keep their last value through a gap
    profile, table = _profiles(data, covariates)
    error_profile, error_table = _profiles(data, error_covariates)
    weights = np.ones(len(data)) if weight is None else records.numbers(data, weight, negative=False)
    weights = np.bincount(who, weights) / np.bincount(who)
    if not weights.any():
        raise InputError(f"Every {weight} is zero. Name the column of survey weights.")
    paths = Paths(grid, profile[latest], error_profile[latest], step[latest[:, -1]] + 1)
    return Histories(
        paths, labels, table, error_table, weights / weights[weights > 0].mean(), data.iloc[first]
    )


def _reports(
    data: pd.DataFrame, indicators: list[str], states: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    texts = [records.text(data[name]) for name in records.require(data, indicators)]
    seen = [set(pd.unique(text)) - {""} for text in texts]
    labels = sorted(set().union(*seen)) if states is None else list(records.text(pd.Series(list(states))))
    if not 2 <= len(set(labels)) == len(labels) <= MOST_STATES:
        raise InputError(
            f"Flows need 2 to {MOST_STATES} different states, not {len(labels)} ({', '.join(labels[:10])}). "
            f"Recode {indicators[0]} or name the states."
        )
    for name, found in zip(indicators, seen, strict=True):
        if absent := [label for label in labels if label not in found]:
            raise InputError(
                f"{name} is never {absent[0]!r}. Correct the spelling, or name the states to use."
            )
        if others := sorted(found - set(labels)):
            notify(f"{name}: values outside the states count as missing ({', '.join(others[:10])}).")
    return labels, np.column_stack([pd.Index(labels).get_indexer(text) for text in texts])


def _times(data: pd.DataFrame, period: str) -> tuple[np.ndarray, int | None]:
    code = records.codes(data, period)
    values = data[period].iloc[records.first_rows(code)]
    numbers = as_floats(values)
    if values.dtype.kind in "biuf" or (np.abs(numbers) <= 9999).all():
        if (numbers != np.rint(numbers)).any() or np.abs(numbers).max() > 9999:
            raise InputError(f"{period} must count waves 1, 2, 3 or hold periods like 2024-03 or 2024Q1.")
        return numbers.astype(np.int64)[code], None
    periods = [value if isinstance(value, pd.Period) else parse_period(value) for value in values]
    if len({value.freqstr for value in periods}) > 1:
        raise InputError(f"{period} mixes months and quarters. Keep one frequency.")
    return np.array([value.ordinal for value in periods])[code], _PERIODS_A_YEAR.get(periods[0].freqstr[0])


def _changes(
    data: pd.DataFrame, constant: Columns, age: str | None, gap: np.ndarray, periods_a_year: int | None
) -> np.ndarray:
    changed = np.r_[False, np.diff(records.codes(data, constant)) != 0]
    if age is not None:
        if periods_a_year is None:
            raise InputError("To check ages, write the periods like 2024-03 or 2024Q1.")
        older = np.r_[0, np.diff(records.numbers(data, age))]
        changed |= (older < gap // periods_a_year - 1) | (older > np.ceil(gap / periods_a_year) + 1)
    return changed


def _profiles(data: pd.DataFrame, covariates: Columns) -> tuple[np.ndarray, pd.DataFrame]:
    """Each record's row in a table of regressors: numbers in standard deviations, and dummies for text."""
    profile = records.codes(data, covariates)
    first, columns = records.first_rows(profile), {}
    for name in records.as_list(covariates):
        if data[name].nunique() < 2:
            raise InputError(f"The covariate {name} has one value only. Leave it out.")
        if holds_numbers(data[name]):
            values = records.numbers(data, name)
            columns[f"{name} (per sd)"] = (values[first] - values.mean()) / values.std()
        else:
            text = records.text(data[name].iloc[first])
            kinds = np.unique(text)[1 : _MOST_REGRESSORS + 2]
            columns.update({f"{name}={kind}": (text == kind).astype(float) for kind in kinds})
        if len(columns) > _MOST_REGRESSORS:
            raise InputError(
                f"With {name} there are over {_MOST_REGRESSORS} regressors. Merge its categories."
            )
    return profile, pd.DataFrame(columns, index=range(len(first)))
