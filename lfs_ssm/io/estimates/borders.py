"""Regions that merge or split. The model carries every region through every period, so old and new would both count."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context
from lfs_ssm.io.estimates.figures import Figures
from lfs_ssm.survey import Survey
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.problems import NeedsArguments, listing, pasteable, quote

Mergers = dict[str, tuple[str, ...]]
# How far the sizes before and after may differ, as a ratio: for the same area, and for a related one.
_SAME, _RELATED = 1.15, 2.0
_RELATED_RATE = 1.3
_SUDDEN = 5.0


def with_steady_borders(
    frame: pd.DataFrame, kind: str, like: Survey | None, context: Context
) -> tuple[pd.DataFrame, Mergers]:
    """The table with old and new regions joined where the options, the stored survey or the sizes say how."""
    mergers = dict(like.mergers if like else ()) | context.options.merge
    for name, parts in mergers.items():
        if like is None and (unknown := set(parts) - set(frame["region"])):
            raise context.error(
                f"merge names {listing(map(quote, sorted(unknown)))}, but the regions are "
                f"{listing(frame['region'].unique(), 25)}. Correct it."
            )
        frame = _joined(frame, name, parts, kind, context)
    while like is None and context.options.borders != "keep":
        figures = Figures.of(frame, kind)
        if (change := next(_changes(figures, context), None)) is None:
            break
        name, parts = change
        frame = _joined(frame, name, parts, kind, context)
        mergers[name] = (*mergers.get(name, ()), *parts)
    return frame, mergers


def _lives(figures: Figures) -> tuple[np.ndarray, np.ndarray]:
    """Each region's first and last period with a figure. One that has none lasts throughout."""
    seen = ~np.isnan(figures.value)
    return seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)


def _level(values: np.ndarray) -> np.ndarray:
    count = (~np.isnan(values)).sum(axis=1)
    return np.nansum(values, axis=1) / np.where(count > 0, count, np.nan)


def _changes(figures: Figures, context: Context) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each region that goes on as, or from, several others. Raises at a change that the figures do not settle."""
    first, last = _lives(figures)
    year, count = frequency_of(figures.periods), len(figures.periods)
    for at in sorted({*(last + 1), *first} - {0, count}):
        ending = np.flatnonzero(last == at - 1)
        # With sizes to go by, the new regions may have begun up to a year earlier or later.
        reach = 0 if figures.size is None or not len(ending) or (first == at).any() else year
        starting = np.flatnonzero((abs(first - at) <= reach) & (first > 0) & (last >= at))
        old, new = ([figures.names[row] for row in rows] for rows in (ending, starting))
        period, span = figures.periods[at], max(year, 2)
        measure = figures.value if figures.size is None else figures.size
        before, after = _level(measure[:, max(at - span, 0) : at]), _level(measure[:, at : at + span + reach])
        if old and new:
            together = np.mean if figures.size is None else np.sum
            sides = together(before[ending]), together(after[starting])
            ratio = max(sides) / min(sides) if min(sides) > 0 else 1.0 if figures.size is None else _RELATED
            if figures.size is not None and ratio < _SAME and min(len(old), len(new)) == 1:
                name, parts = (new[0], old) if len(new) == 1 else (old[0], new)
                context.notify(
                    f"{listing(map(quote, old))} ends where {listing(map(quote, new))} of the same size begins, in "
                    f"{period}, so all of it is fitted as {quote(name)}. For the new regions alone, set "
                    f"{pasteable(['--select', f'period>={period}'])}; if they are other places, --read borders=keep."
                )
                yield name, tuple(parts)
            elif not reach and (
                ratio <= _RELATED if figures.size is not None else ratio < _RELATED_RATE or len(old + new) > 2
            ):
                name = new[0] if len(new) == 1 else old[0] if len(old) == 1 else " and ".join(new)
                story = (
                    f"{listing(map(quote, old))} ends where {listing(map(quote, new))} begins, in {period}"
                )
                raise _refusal(story, name, [part for part in old + new if part != name], context)
        if figures.size is not None:
            going_on = np.flatnonzero((first < at) & (last >= at))
            _refuse_absorption(
                figures,
                at,
                going_on,
                {row: before[row] for row in ending}
                | {row: -after[row] for row in starting if first[row] == at},
                context,
            )


def _refuse_absorption(
    figures: Figures, at: int, going_on: np.ndarray, moved: Mapping[int, float], context: Context
) -> None:
    """A region that jumps by the size of one that ends has taken it in, and the reverse."""
    assert figures.size is not None
    steps = np.diff(figures.size[going_on], axis=1)
    usual = _level(abs(np.delete(steps, at - 1, axis=1)))
    span = max(frequency_of(figures.periods), 2)
    sizes = figures.size[going_on]
    lasting = _level(sizes[:, at : at + span]) - _level(sizes[:, max(at - span, 0) : at])
    together = [([row], size) for row, size in moved.items()] + [(list(moved), sum(moved.values()))]
    for rows, size in together:
        jumped = (abs(steps[:, at - 1] - size) < 0.3 * abs(size)) & (abs(steps[:, at - 1]) > _SUDDEN * usual)
        jumped &= abs(lasting - size) < 0.3 * abs(size)
        if jumped.any():
            name, others = figures.names[going_on[np.argmax(jumped)]], [figures.names[row] for row in rows]
            story = (
                f"{quote(name)} {'grows' if size > 0 else 'shrinks'} by the size of {listing(map(quote, others))}, "
                f"which {'ends' if size > 0 else 'begins'}, in {figures.periods[at]}"
            )
            raise _refusal(story, name, [name, *others], context)


def _refusal(story: str, name: str, parts: Sequence[str], context: Context) -> NeedsArguments:
    arguments = ["--read", f"merge.{name}={'+'.join(parts)}"]
    return NeedsArguments(
        f"{context.name}: {story}. If the borders changed, the total would count that area twice: fit it as one "
        f"region with {pasteable(arguments)}. If these are different places, set --read borders=keep.",
        arguments,
    )


def _joined(
    frame: pd.DataFrame, name: str, parts: Sequence[str], kind: str, context: Context
) -> pd.DataFrame:
    """`name` in place of `parts`. Unless it is one of them, its own rows come first where it has any."""
    is_part = frame["region"].isin(list(parts)).to_numpy()
    if not is_part.any():
        return frame
    rows, rest = frame[is_part], frame[~is_part]
    figures = Figures.of(rows, kind)
    first, last = _lives(figures)
    time = np.arange(len(figures.periods))
    alive = (
        (first[:, None] <= time) & (time <= last[:, None]) & ~np.isnan(figures.value).all(axis=1)[:, None]
    ).sum(axis=0)
    own = rest["period"][(rest["region"] == name) & rest["estimate"].notna()]
    # Beside a region that they make up, every part is needed. Otherwise those that exist at the time are.
    rows = rows.assign(needed=len(set(parts)) if len(own) else alive[figures.cells[1]], row=rows.index)
    rows = rows[rows["estimate"].notna().to_numpy() & ~rows["period"].isin(own).to_numpy()]
    weighted = kind == "rate" and figures.size is not None
    if kind == "rate" and not weighted and alive.max() > 1:
        context.notify(f"there is no labour_force, so {quote(name)} is the unweighted mean of its parts.")
    weight = rows["labour_force"] if weighted else 1.0
    keys = [key for key in ("period", "panel") if key in rows]
    terms = rows.assign(estimate=weight * rows["estimate"], weight=weight, parts=1)
    if "se" in rows:
        terms["se"] = (weight * rows["se"]) ** 2
    groups = terms.groupby(keys)
    added = [
        column for column in ("estimate", "se", "labour_force", "n", "weight", "parts") if column in terms
    ]
    whole = groups[added].sum().where(groups[added].count().eq(groups.size(), axis=0))
    whole = whole.join(groups[["needed", "row", "break"]].max())
    scale = whole["weight"] if kind == "rate" else 1.0
    whole["estimate"] = (whole["estimate"] / scale).where(whole["parts"] >= whole["needed"])
    if "se" in rows:
        whole["se"] = np.sqrt(whole["se"]) / scale
    context.notify(f"{quote(name)} is made from {listing(map(quote, figures.names))}.")
    whole = whole.reset_index().assign(region=name).set_index("row").rename_axis(None)[frame.columns]
    return pd.concat(
        [rest[~((rest["region"] == name) & rest["period"].isin(whole["period"])).to_numpy()], whole]
    )
