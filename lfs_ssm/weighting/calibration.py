"""Calibration of a design to labelled tables of totals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lfs_ssm.checks import as_floats, is_blank
from lfs_ssm.messages import InputError, notify
from lfs_ssm.weighting import records
from lfs_ssm.weighting.design import Design, group_means, indicator
from lfs_ssm.weighting.records import Columns
from lfs_ssm.weighting.solver import calibrate_weights
from lfs_ssm.weighting.totals import Totals, as_tables, summed_variable


@dataclass(frozen=True, eq=False)
class Controls:
    """The records' values (sparse, records x controls), with each control's total and name."""

    x: Any
    totals: np.ndarray
    names: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """`table` compares each control before and after; `design` estimates with the new weights."""

    table: pd.DataFrame
    weights: pd.Series
    factors: pd.Series
    design: Design

    def __repr__(self) -> str:
        spread = f"factors from {self.factors.min():.3f} to {self.factors.max():.3f}"
        return f"Calibration of {len(self.weights):,} records, {spread}\n{self.table}"


def calibrate(
    design: Design,
    totals: Totals,
    *,
    method: str = "linear",
    bounds: tuple[float, float] | None = None,
    household: Columns = None,
) -> Calibration:
    """Move the weights, and every replicate, as little as possible to meet known totals.

    Parameters
    ----------
    design : Design
        The sample.
    totals : DataFrame, Series, mapping, or a list of them
        A table whose column `total` holds counts (or sums of the column named in a column `variable`) and
        whose other columns name cells of the records; what `groupby(...).sum()` or `crosstab` returns; or a
        mapping such as `{"sex": {"F": 520, "M": 480}, "income": 3.1e7}`.
    method : {"linear", "raking", "logit", "truncated"}, default "linear"
        The distance between old and new weights.
    bounds : (float, float), optional
        Limits on a new weight over the old. The last two methods need them.
    household : str or list of str, optional
        Columns whose members get one weight.

    Returns
    -------
    Calibration
        `table` (`control, total, before, after`), `weights`, `factors` and the new `design`.

    Raises
    ------
    InputError
        If a cell has records but no total or the reverse, the totals disagree, or the bounds are impossible.
    ConvergenceError
        If no weights are found.
    """
    controls = match_controls(design.data, totals, design.weights)
    x, start, homes = controls.x, design.weights, None
    replicates = design.replicates
    if household:
        homes = households(design, household)
        x, start = group_means(x, homes), equal_within(start, homes)
        if replicates is not None:
            replicates = replace(replicates, weights=group_means(replicates.weights, homes))
    options: dict[str, Any] = {"method": method, "bounds": bounds, "names": controls.names}
    solution = calibrate_weights(start, x, controls.totals, **options)
    if replicates is not None:
        replicated = calibrate_weights(replicates.weights, x, controls.totals, **options)
        replicates = replace(replicates, weights=replicated.weights)
    if solution.redundant:
        listed = ", ".join(controls.names[k] for k in solution.redundant[:5])
        notify(f"Collinear controls, met through the others: {len(solution.redundant)} ({listed}).")
    report_negative(solution.weights)
    if not 1 / 3 < (growth := solution.weights.sum() / start.sum()) < 3:
        notify(f"Calibration multiplies the sum of the weights by {growth:.3g}. Check the totals' unit.")
    before, after = controls.x.T @ design.weights, controls.x.T @ solution.weights
    index = design.data.index
    steps = (*design.calibrations, (x, start, homes))
    return Calibration(
        pd.DataFrame({"control": controls.names, "total": controls.totals, "before": before, "after": after}),
        pd.Series(solution.weights, index=index, name="weight"),
        pd.Series(solution.weights / np.where(start > 0, start, np.nan), index=index, name="factor"),
        replace(design, weights=solution.weights, replicates=replicates, calibrations=steps),
    )


def households(design: Design, columns: Columns) -> np.ndarray:
    """Each record's household. Like a cluster's, its number may be used again in another stratum."""
    named = records.codes(design.data, columns)
    nested = records.combine(design.stratum[design.cluster], named)
    if nested.max() > named.max():
        notify(
            f"Records with the same {', '.join(records.as_list(columns))} in different strata are different households."
        )
    return nested


def equal_within(weights: np.ndarray, household: np.ndarray) -> np.ndarray:
    shared = group_means(weights, household)
    unequal = len(np.unique(household[~np.isclose(shared, weights, rtol=1e-9, atol=0)]))
    if unequal:
        notify(f"Households whose members start with different weights start from their mean: {unequal:,}.")
    return shared


def report_negative(weights: np.ndarray) -> None:
    if (weights < 0).any():
        notify(f"Calibrated weights below zero: {(weights < 0).sum():,}. Raking or bounds prevent that.")


def match_controls(data: pd.DataFrame, totals: Totals, weights: np.ndarray | None = None) -> Controls:
    """Match labelled totals to the records by name, whatever their order."""
    parts = []
    for table in as_tables(totals):
        if "variable" in table:
            variables = records.text(table["variable"])
        else:
            variables = np.full(len(table), summed_variable(table, data, weights), dtype=object)
        keys = [column for column in table.columns if column not in ("total", "variable")]
        for variable in dict.fromkeys(variables):
            rows = table[variables == variable]
            # In one long table of several margins, a blank label means that the margin does not use it.
            filled = pd.DataFrame({key: ~is_blank(rows[key]) for key in keys}, index=range(len(rows)))
            pattern = records.codes(filled, keys)
            for first in np.sort(records.first_rows(pattern)):
                used = [key for key in keys if filled[key].iloc[first]]
                parts.append(_margin(data, rows[pattern == pattern[first]], used, variable))
    if not parts:
        raise InputError("No totals were given to calibrate to.")
    return Controls(
        sparse.csr_array(sparse.hstack([part.x for part in parts])),
        np.concatenate([part.totals for part in parts]),
        [name for part in parts for name in part.names],
    )


def _margin(data: pd.DataFrame, table: pd.DataFrame, keys: list[str], variable: str) -> Controls:
    def name(labels: Sequence[str]) -> str:
        cell = ", ".join(f"{key}={label}" for key, label in zip(keys, labels, strict=True))
        return f"{variable} in {cell}" if variable and cell else variable or cell or "the population"

    def labels(frame: pd.DataFrame) -> list[tuple[str, ...]]:
        return list(zip(*(records.text(frame[key]) for key in keys), strict=True)) or [()] * len(frame)

    cell = records.codes(data, keys)
    position: dict[tuple[str, ...], int] = {}
    totals = as_floats(table["total"])
    for row, label in enumerate(labels(table)):
        if position.setdefault(label, row) != row:
            raise InputError(f"The totals give {name(label)} twice. Remove one.")
        if not np.isfinite(totals[row]) or (totals[row] < 0 and not variable):
            raise InputError(f"The total of {name(label)} is {table['total'].iloc[row]}. Give its size.")
    present = labels(data[keys].iloc[records.first_rows(cell)])
    for code, label in enumerate(present):
        if label not in position:
            raise InputError(
                f"There is no total for {name(label)} ({(cell == code).sum():,} records). Add it or recode."
            )
        if totals[position[label]] == 0 and not variable:
            raise InputError(
                f"{name(label)} has a total of 0 but {(cell == code).sum():,} records. Correct one."
            )
    column = np.array([position[label] for label in present])[cell]
    values = records.numbers(data, variable) if variable else None
    return Controls(indicator(column, values, len(table)).T, totals, [name(label) for label in position])
