"""Which of a file's series to read, where they differ in more than place."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, text_column
from lfs_ssm.io.estimates.wholes import means_all, nations
from lfs_ssm.io.parsing.columns import read_argument
from lfs_ssm.io.parsing.flags import flag_columns
from lfs_ssm.io.parsing.meaning import COUNTS, adjustment_in, unit_column
from lfs_ssm.io.parsing.names import name_key
from lfs_ssm.io.parsing.number_text import is_missing_mark
from lfs_ssm.io.parsing.selection import EVERY, distinguishing, group_count, is_geography, labelled_text
from lfs_ssm.survey.problems import NeedsArguments, listing, pasteable, quote
from lfs_ssm.survey.validation import KEYS

_MOST_COLUMNS = 50


def name_series(table: Table, chosen: list[str], kind: str, context: Context) -> pd.Series | None:
    """Each row's region in an agency's download."""
    dimensions = table.dimensions or []
    places = [name for name in dimensions if is_geography(name)]
    asked = [name for name in (*places, *chosen) if name in table.frame]
    fixed = distinguishing(table.frame, asked)
    if extra := distinguishing(table.frame, asked + dimensions)[len(fixed) :]:
        _choose(table, extra, "estimate", fixed, kind, context)
    frame = table.frame
    varying = distinguishing(frame, places + [name for name in dimensions if name not in places])
    parts = varying or places[:1] or [name for name in dimensions if name == "series"]
    if not parts:
        return None
    names = text_column(frame[parts[0]]).to_numpy()
    for part in parts[1:]:
        names = names + ", " + text_column(frame[part]).to_numpy()
    return pd.Series(names, index=frame.index, name="region", dtype=object)


def extra_dimensions(table: Table, found: dict[str, str]) -> list[str]:
    """The further columns, such as sex, that explain why periods and regions repeat in a table of one's own."""
    keys = [found[name] for name in KEYS if name in found]
    others = [name for name in table.frame if name not in (*found.values(), *flag_columns(table))][
        :_MOST_COLUMNS
    ]
    if not others:
        return []
    frame = pd.DataFrame({name: text_column(table.frame[name]).to_numpy() for name in keys})
    if frame.duplicated().mean() < 0.3:
        return []
    frame = frame.assign(**{name: labelled_text(table, name).to_numpy() for name in others})
    counts = frame.nunique()
    # Of a code and a name, the name makes the better hint. A unit follows from the series, not the reverse.
    few = sorted(
        (name for name in others if 2 * counts[name] <= len(frame)),
        key=lambda name: (name_key(name).startswith("uni"), counts[name], frame[name].iloc[0].isdecimal()),
    )
    extra = [name for name in distinguishing(frame, keys + few) if name not in keys]
    return extra if extra and group_count(frame, keys + extra) > 0.9 * len(frame) else []


def choose_among_own(table: Table, found: dict[str, str], kind: str, context: Context) -> None:
    """Where a further column explains why rows repeat, settle that and do not complain of each row."""
    if extra := extra_dimensions(table, found):
        numbered = labelled_text(table, extra[-1]).isin(["1", "2"]).any() and "panel" not in found
        name = "panel" if numbered else "region"
        more = f", or {read_argument(name, extra[-1])} if that column holds the {name}s"
        places = [found["region"]] if "region" in found else []
        alone = len(extra) == 1 and name not in found
        _choose(table, extra, found["estimate"], places, kind, context, more * alone)


def _choose(
    table: Table,
    columns: Sequence[str],
    estimates: str,
    places: list[str],
    kind: str,
    context: Context,
    more: str = "",
) -> None:
    """Keep the regions' totals, if each column has one. Otherwise ask, with the fullest series as the example."""
    texts = pd.DataFrame({name: labelled_text(table, name).to_numpy() for name in columns})
    cells = text_column(table.frame[estimates])
    given = ~cells.isin([text for text in cells.unique() if not text or is_missing_mark(text)]).to_numpy()
    rows, choices = np.ones(len(texts), bool), {}
    for name in columns:
        values = texts[name][rows].unique().tolist()
        if len(values) > 1:
            choices[name] = EVERY if _are_places(values) else _fullest(texts[name][rows], given[rows])
            rows &= (texts[name] == choices[name]).to_numpy() | (choices[name] == EVERY)
    frame = table.frame[rows]
    regional = group_count(frame, places) > 1
    if regional and all(map(means_all, choices.values())):
        kept = " and ".join(f"{quote(value)} of {quote(name)}" for name, value in choices.items())
        context.notify(f"only {kept} is read. Choose others with --select; `lfs-ssm series FILE` lists them.")
        table.frame = frame
        return
    arguments = [word for name, value in choices.items() for word in ("--select", f"{name}={value}")]
    unit = unit_column(frame)
    counts = unit is not None and COUNTS.search(text_column(frame[unit].iloc[:1]).iloc[0])
    if counts and kind == "rate" and (regional or EVERY in choices.values()):
        arguments += ["--kind", "total"]
    raise NeedsArguments(
        f"{context.name}: it holds {group_count(texts, columns):,} series, which differ in "
        f"{listing(map(quote, columns))}. Choose as in {pasteable(arguments)}{more}. "
        "`lfs-ssm series FILE` lists them.",
        arguments,
    )


def _are_places(names: list[str]) -> bool:
    """Like "Job Vacancies; Victoria" and "Job Vacancies; Australia"."""
    stems = {name.rpartition("; ")[0] for name in names}
    return len(stems) == 1 and stems != {""} and bool(nations(names))


def _fullest(values: pd.Series, given: np.ndarray) -> str:
    """A total, or else an unadjusted series, or else the first of those with nearly the most estimates."""
    counts = pd.Series(given).groupby(values.to_numpy(), sort=False).sum()
    return max(
        counts.index,
        key=lambda value: (
            2 * counts[value] > counts.max() and means_all(value),
            counts[value] > 0 and adjustment_in(str(values.name), value) == {False},
            counts[value] >= 0.95 * counts.max(),
        ),
    )
