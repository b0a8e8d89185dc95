"""The checks that a table of survey estimates must pass."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfs_ssm.survey import limits
from lfs_ssm.survey.period_text import read_cell
from lfs_ssm.survey.periods import PERIOD_REMEDY, date_cells, frequency_of
from lfs_ssm.survey.problems import Problems, listing, quote
from lfs_ssm.survey.rotation import Rotation

KEYS = ("period", "region", "panel")
MEASURES = ("estimate", "se", "labour_force", "n")
AGGREGATE = "Total"
ONLY_REGION = "All"
_STRAY_GAP_YEARS = 10
# Squares of values beyond this, as in a variance, would overflow.
_LARGEST_VALUE = 1e100


def typed_table(frame: pd.DataFrame, problems: Problems) -> tuple[pd.DataFrame, int]:
    """The survey's columns with their proper types, and its window. Raises without rows or a required column."""
    for name in ("period", "estimate"):
        if name not in frame.columns:
            problems.add(f"there is no column {name!r}, only {listing(frame.columns)}. Add or rename one.")
    for name in set(frame.columns[frame.columns.duplicated()]) & {*KEYS, *MEASURES}:
        problems.add(f"two columns are named {name!r}. Remove one.")
    if not len(frame):
        problems.add("there are no rows of data.")
    problems.raise_if_any()
    periods, window = date_cells(frame["period"], problems)
    columns = {"period": periods.array}
    if "region" in frame:
        names = frame["region"].astype(object)
        columns["region"] = names.where(names.notna(), "").astype(str).to_numpy(dtype=object)
    for name in ("panel", *MEASURES):
        if name in frame:
            columns[name] = _numbers(frame[name], problems)
    return pd.DataFrame(columns, index=frame.index), window


def _numbers(cells: pd.Series, problems: Problems) -> np.ndarray:
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    problems.add_each(
        np.flatnonzero(np.isnan(values) & cells.notna().to_numpy()),
        cells.index,
        lambda at: f"{quote(cells.iloc[at])} in column {cells.name!r} is not a number. Correct or clear it.",
    )
    return values


def check_table(
    table: pd.DataFrame,
    rotation: Rotation | None,
    kind: str,
    problems: Problems,
    unread: pd.DataFrame | None = None,
    *,
    aggregates: Sequence[str] = (),
) -> None:
    """Add every problem of a typed table. Cells marked in `unread` are blank for a reason already given."""

    def blank(name: str) -> np.ndarray:
        empty = table[name].isna().to_numpy()
        return empty & ~unread[name].to_numpy() if unread is not None and name in unread else empty

    def complain(bad: np.ndarray, name: str, text: str) -> None:
        problems.add_each(np.flatnonzero(bad), table.index, lambda at: text.format(table[name].iloc[at]))

    complain(blank("period"), "period", "the period is blank. Fill it in or remove the row.")
    _check_periods(table["period"].dropna(), problems)
    regional = ~table["region"].isin(aggregates).to_numpy() if aggregates else np.ones(len(table), bool)
    if "region" in table:
        _check_regions(table["region"][regional], problems)
    if "panel" in table:
        complain(blank("panel"), "panel", "the panel is blank. Fill it in or remove the row.")
        _check_panels(table["panel"].dropna(), rotation, problems)
    for name in table.columns.intersection(MEASURES):
        values = table[name].to_numpy()
        complain(abs(values) > _LARGEST_VALUE, name, name + " is {:g}. Correct or clear it.")
        if name != "estimate":
            complain(values < 0, name, name + " is {:g}, but it cannot be negative. Correct or clear it.")
    if blank("estimate").all():
        problems.add("every estimate is blank.")
    if kind == "rate" and "labour_force" in table and table["labour_force"].notna().any():
        complain(
            blank("labour_force") & regional & table["estimate"].notna().to_numpy(),
            "estimate",
            "the estimate {:g} has no labour_force to weight it. Fill that in, or clear the estimate.",
        )
    regions = table["region"].nunique() if "region" in table else 1
    check_limits(table["period"], regions, table.get("panel"), rotation, problems)
    _check_duplicates(table, problems)


def _check_periods(periods: pd.Series, problems: Problems) -> None:
    if periods.empty:
        return
    frequency = frequency_of(periods.array)
    ordinals = periods.array.asi8
    distinct = np.unique(ordinals)
    if len(distinct) > 2:
        for end, neighbour in ((distinct[0], distinct[1]), (distinct[-1], distinct[-2])):
            if abs(end - neighbour) > _STRAY_GAP_YEARS * max(frequency, 2):
                at = int(np.argmax(ordinals == end))
                problems.add(
                    f"{periods.iloc[at]} is {abs(end - neighbour) // frequency} years from every other "
                    "period. Correct the year or remove the row.",
                    row=periods.index[at],
                )


def check_limits(
    periods: pd.Series, regions: int, panels: pd.Series | None, rotation: Rotation | None, problems: Problems
) -> None:
    """Add each limit that the grid would pass. Each period and panel need be given only once."""
    before = len(problems.found)
    first, last = periods.min(), periods.max()
    span = 0 if pd.isna(first) else last.ordinal - first.ordinal + 1
    if span > limits.MAX_PERIODS:
        problems.add(
            f"{first} to {last} is more than the limit of {limits.MAX_PERIODS:,} periods. Check the years."
        )
    if regions > limits.MAX_REGIONS:
        problems.add(f"the regions are over the limit of {limits.MAX_REGIONS:,}. Split the file.")
    depth = 1
    if panels is not None and panels.notna().any():
        _check_panels(panels[(panels > limits.MAX_PANELS).to_numpy()], rotation, problems)
        depth = rotation.panels if rotation else int(min(panels.max(), limits.MAX_PANELS))
    if len(problems.found) == before and regions * span * depth > limits.MAX_GRID_CELLS:
        problems.add(
            f"{regions:,} regions x {span:,} periods x {depth} panels is over the limit of "
            f"{limits.MAX_GRID_CELLS:,} cells. Check the years ({first} to {last}) or split it."
        )


def check_years(unread: pd.Series, problems: Problems) -> None:
    """Add those of some cells, which are no periods, whose fault is a year such as 20240 or 2924."""
    mended = [
        read_cell(re.sub("[0-9]{4,5}", "2000", text, count=1)) is not None and not read_cell(text)
        for text in unread
    ]
    problems.add_each(
        np.flatnonzero(mended),
        unread.index,
        lambda at: f"{quote(unread.iloc[at])} is not a period. {PERIOD_REMEDY}",
    )


def _check_regions(regions: pd.Series, problems: Problems) -> None:
    names = regions.unique()
    problems.add_each(
        np.flatnonzero(regions.isin([name for name in names if not name.strip()])),
        regions.index,
        lambda at: "the region is blank. Fill it in or remove the row.",
    )
    for name in names:
        if name.strip().casefold() == AGGREGATE.casefold():
            problems.add(
                f"a region is named {name!r}, the name that results give to the aggregate. If it is the "
                f'aggregate, leave it out with --select "region!={name.strip()}"; otherwise rename it.',
                row=regions.index[np.argmax((regions == name).to_numpy())],
            )


def _check_panels(panels: pd.Series, rotation: Rotation | None, problems: Problems) -> None:
    values = panels.to_numpy()
    last = rotation.panels if rotation else limits.MAX_PANELS
    pattern = f"the rotation {rotation}, which has interviews" if rotation else "the possible interviews,"
    problems.add_each(
        np.flatnonzero((values < 1) | (values > last) | (values != np.round(values))),
        panels.index,
        lambda at: (
            f"panel {values[at]:g} is outside {pattern} 1 to {last}. Correct the panel or the rotation; "
            "for groups' labels or entry dates, set --read panels=label or --read panels=entry."
        ),
    )


def _check_duplicates(table: pd.DataFrame, problems: Problems) -> None:
    names = [name for name in KEYS if name in table]
    keys = table[names].dropna()
    # Ordinals spare pandas from making an object of each period.
    repeats = np.flatnonzero(keys.assign(period=keys["period"].array.asi8).duplicated())
    if not len(repeats):
        return
    group = keys.groupby(names, sort=False).ngroup().to_numpy()

    def describe(at: int) -> str:
        key = keys.iloc[at]
        region = listing([key["region"]]) if "region" in keys else "the file"
        what = f"panel {key['panel']:g} twice in" if "panel" in keys else "two estimates for"
        first = keys.index[np.argmax(group == group[at])]
        return f"{region} has {what} {key['period']} (also row {first}). Remove one."

    problems.add_each(repeats, keys.index, describe)
