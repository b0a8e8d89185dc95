"""The published table: which past figures may move, how they are rounded, and what did move."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lfs_ssm.survey.validation import AGGREGATE

KEYS = ["period", "region"]
FIGURES = ["estimate", "adjusted", "trend", "change"]
_COLUMNS = [name for figure in FIGURES for name in (figure, "se" if figure == "estimate" else f"{figure}_se")]
_REVISED = ["estimate", "adjusted", "trend"]
REVISION_COLUMNS = [*KEYS, "table", "column", "previous", "current", "revision"]


def publishable(
    smoothed: pd.DataFrame,
    figure_decimals: int | None,
    se_decimals: int | None,
    *,
    parts: Mapping[str, Sequence[str]],
) -> pd.DataFrame:
    """The rounded figures. `parts` lists the regions of each row that is their sum, for totals."""
    table = smoothed[KEYS + _COLUMNS].reset_index(drop=True)
    for column in _COLUMNS:
        decimals = figure_decimals if column in FIGURES else se_decimals
        if decimals is None:
            continue
        units = table[column] * 10.0**decimals
        whole = _nearest(units.to_numpy())
        if parts and column in FIGURES:
            grid = table[KEYS].assign(units=units).pivot(index="period", columns="region", values="units")
            rows, columns = grid.index.get_indexer(table["period"]), grid.columns.get_indexer(table["region"])
            whole = round_keeping_sums(grid, parts).to_numpy()[rows, columns]
        table[column] = (whole / 10**decimals if decimals > 0 else whole * 10**-decimals) + 0.0
    return table


def _nearest(values: np.ndarray) -> np.ndarray:
    """Halves go away from zero, as in a spreadsheet."""
    return np.sign(values) * np.floor(np.abs(values) + 0.5)


def round_keeping_sums(grid: pd.DataFrame, parts: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """Whole numbers in which every column named in `parts` is still the sum of its regions' columns.

    The largest sum is rounded to the nearest and shared out by largest remainders, through any nested groups,
    so each figure moves by less than one. A group that cuts across others is the sum of its rounded regions.
    """
    members = {name: frozenset(regions) for name, regions in parts.items() if name in grid}
    rounded = pd.DataFrame(_nearest(grid.to_numpy()), index=grid.index, columns=grid.columns)

    def exact(name: str) -> np.ndarray:
        return grid[sorted(members.get(name, [name]))].sum(axis=1).to_numpy()

    def share(regions: frozenset[str], target: np.ndarray, groups: list[str]) -> None:
        children, left = [], set(regions)
        for name in groups:
            if members[name] < regions and members[name] <= left:
                children.append(name)
                left -= members[name]
        children += sorted(left)
        values = np.column_stack([exact(name) for name in children])
        floors = np.floor(values)
        rank = np.argsort(np.argsort(floors - values, axis=1, kind="stable"), axis=1)
        shares = floors + (rank < (target - floors.sum(axis=1))[:, None])
        for name, column in zip(children, shares.T, strict=True):
            if name in members:
                share(members[name], column, groups)
            else:
                rounded[name] = np.where(grid[name].isna(), np.nan, column)

    groups = sorted(members, key=lambda name: (-len(members[name]), name != AGGREGATE))
    if groups:
        share(members[groups[0]], _nearest(exact(groups[0])), groups)
    for name in groups:
        adds_up = np.isclose(grid[name], exact(name), rtol=1e-7, atol=1e-3)
        rounded[name] = np.where(adds_up, rounded[sorted(members[name])].sum(axis=1), rounded[name])
    return rounded


def carry_over(previous: pd.DataFrame, fresh: pd.DataFrame, *, before: pd.Period) -> pd.DataFrame:
    """`fresh`, but with the rows of `previous` for the periods before `before`, in the columns that it has."""
    kept = previous[previous["period"] < before]
    if added := [name for name in fresh if name not in previous]:
        kept = kept.merge(fresh[KEYS + added], on=KEYS, how="left")
    rest = fresh[~fresh["period"].isin(kept["period"].unique())]
    table = pd.concat([part for part in (kept, rest) if len(part)])
    return table.sort_values("period", kind="stable", ignore_index=True)[list(fresh.columns)]


def tabulate_revisions(
    previous: Mapping[str, pd.DataFrame], current: Mapping[str, pd.DataFrame]
) -> pd.DataFrame:
    """One row for each figure of an earlier vintage's tables that has changed."""
    found = []
    for name, table in current.items():
        if name not in previous or previous[name]["period"].dtype != table["period"].dtype:
            continue
        both = previous[name][KEYS + _REVISED].merge(table[KEYS + _REVISED], on=KEYS, suffixes=("", "_now"))
        for column in _REVISED:
            before, after = both[column].to_numpy(dtype=float), both[f"{column}_now"].to_numpy(dtype=float)
            moved = ~np.isclose(before, after, rtol=1e-12, atol=0, equal_nan=True)
            if moved.any():
                before, after = before[moved], after[moved]
                # Without the trimming, a revision from 7.1 to 7.3 would read 0.20000000000000018.
                steps = [float(f"{step:.10g}") for step in (after - before).tolist()]
                cells = (*(both[key].array[moved] for key in KEYS), name, column, before, after, steps)
                found.append(pd.DataFrame(dict(zip(REVISION_COLUMNS, cells, strict=True))))
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame(columns=REVISION_COLUMNS)
