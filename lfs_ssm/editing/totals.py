"""Totals across records. Each total gets a price, and Newton's method finds the prices that meet them all."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from lfs_ssm.checks import as_text, require_columns
from lfs_ssm.editing.checks import numbers
from lfs_ssm.editing.problem import Problem
from lfs_ssm.editing.projection import TOLERANCE, Solution, sensitivity
from lfs_ssm.messages import ConvergenceError, InputError

_MOST_PASSES = 120


@dataclass(frozen=True)
class Total:
    label: str
    column: str
    records: np.ndarray
    value: float


def read_totals(
    frame: pd.DataFrame, totals: Mapping[str, float] | pd.Series | pd.DataFrame | None
) -> list[Total]:
    """`{column: total}`, or a table indexed by domain with one column of totals for each variable."""
    if totals is None:
        return []
    if isinstance(totals, pd.Series) and None not in totals.index.names and totals.name in frame.columns:
        totals = totals.to_frame()
    if not isinstance(totals, pd.DataFrame):
        table = pd.DataFrame([dict(totals)])
        values = numbers(table, list(table.columns), "totals")[0]
        if np.isnan(values).any():
            raise InputError("totals: a total is blank. Give it or leave it out.")
        return [
            Total(name, name, np.arange(len(frame)), value) for name, value in zip(table, values, strict=True)
        ]
    domains = list(totals.index.names)
    if None in domains or totals.index.has_duplicates:
        raise InputError('totals: give one row for each domain, indexed by it, as in `.set_index("region")`.')
    require_columns(frame, domains, named_in="the index of totals")
    known, of_record = (
        pd.MultiIndex.from_arrays([as_text(table[name]) for name in domains])
        for table in (totals.index.to_frame(index=False), frame)
    )
    position = known.get_indexer(of_record)
    values = numbers(totals, list(totals.columns), "totals")
    empty = ~np.isin(np.arange(len(totals)), position) & np.nan_to_num(values).any(axis=1)
    if empty.any():
        raise InputError(f"totals: no record is in {totals.index[np.argmax(empty)]}. Correct the label.")
    return [
        Total(f"{name} in {domain}", name, np.flatnonzero(position == row), values[row, column])
        for row, domain in enumerate(totals.index)
        for column, name in enumerate(totals.columns)
        if not np.isnan(values[row, column])
    ]


def meet_totals(problem: Problem, totals: list[Total], names: list[str], weights: np.ndarray) -> np.ndarray:
    """Minimise the weighted sum of the records' distances under their rules and the weighted totals."""
    count, width = problem.values.shape
    columns = np.unique([names.index(total.column) for total in totals])
    cells = np.concatenate([total.records * width + names.index(total.column) for total in totals])
    owners = np.repeat(np.arange(len(totals)), [len(total.records) for total in totals])
    member = sparse.csr_array((np.ones(len(cells)), (cells, owners)), shape=(count * width, len(totals)))
    by_column = [member[np.arange(count) * width + column] for column in columns]
    wanted = np.array([total.value for total in totals])
    size = np.abs(wanted) + member.T @ np.abs(weights[:, None] * problem.values).ravel()

    def attempt(prices: np.ndarray) -> tuple[Solution, np.ndarray]:
        # A record with no weight cannot help, so it has no reason to move.
        solution = problem.solve((member @ prices).reshape(count, width) * (weights > 0)[:, None])
        return solution, member.T @ (weights[:, None] * solution.values).ravel() - wanted

    def assemble(blocks: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(totals), len(totals)))
        for (i, left), (j, right) in product(enumerate(by_column), repeat=2):
            matrix += (left.T @ sparse.diags_array(weights * blocks[:, i, j]) @ right).toarray()
        return matrix

    prices, passes = np.zeros(len(totals)), 0
    solution, gap = attempt(prices)
    first_gap = gap
    while passes < _MOST_PASSES and (np.abs(gap) > TOLERANCE / 100 * size).any():
        slope, loose = map(assemble, sensitivity(solution, problem.system, columns))
        unit = np.sqrt(np.where(np.diag(loose) > 0, np.diag(loose), 1))
        # The ridge gives a direction where the binding rules leave a total no room to move.
        step = np.linalg.solve(slope / np.outer(unit, unit) + 1e-7 * np.eye(len(totals)), gap / unit) / unit
        if problem.distance == "kl":
            step /= max(1.0, np.abs(step).max() * problem.spread.max() / 2)
            if np.abs(prices + step).max() * problem.spread.max() > 200:
                break
        while passes < _MOST_PASSES:
            passes += 1
            trial, trial_gap = attempt(prices + step)
            if trial.solved.all() and trial_gap @ step > -0.5 * (gap @ step):
                prices, solution, gap = prices + step, trial, trial_gap
                break
            step /= 3
    sizes = problem.system.size(problem.values) + problem.system.size(solution.values)
    consistent = (
        problem.system.excess(solution.values) <= TOLERANCE * sizes.max(axis=1, initial=0)[:, None]
    ).all()
    missed = np.abs(gap if consistent else first_gap) > TOLERANCE * size
    if missed.any() or not consistent:
        labels = ", ".join(total.label for total, bad in zip(totals, missed, strict=True) if bad)
        raise ConvergenceError(
            f"No adjustment meets both the rules and the totals of {labels}. "
            "Check that the totals obey the rules, and that their records have values that may change."
        )
    return solution.values
