"""Regions that merge or split. The model carries every region through every period, so old and new would both count."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context
from lfs_ssm.io.estimates.figures import Figures, last_digit
from lfs_ssm.survey import Survey
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.problems import NeedsArguments, listing, pasteable, quote
from lfs_ssm.survey.validation import KEYS

Mergers = dict[str, tuple[str, ...]]
# A region, and those that go into it.
Change = tuple[str, tuple[str, ...]]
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
        if (change := _first_change(Figures.of(frame, kind), context)) is None:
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


def _first_change(figures: Figures, context: Context) -> Change | None:
    """A region that goes on as, or from, others. Raises at a change that the figures do not settle."""
    first, last = _lives(figures)
    for at in sorted({*(last + 1), *first} - {0, len(figures.periods)}):
        ending, starting = np.flatnonzero(last == at - 1), np.flatnonzero(first == at)
        if figures.size is None:
            _refuse_succession_of_rates(figures, at, ending, starting, context)
            continue
        going_on = np.flatnonzero((first < at) & (last >= at))
        # The new regions may have begun up to a year earlier or later.
        near = np.flatnonzero((abs(first - at) <= frequency_of(figures.periods)) & (first > 0) & (last >= at))
        change = (
            _within_another(figures, figures.size, ending, going_on)
            or _within_another(figures, figures.size, starting, going_on)
            or _succession(figures, figures.size, at, ending, starting if len(starting) else near, context)
        )
        if change:
            return change
        _refuse_absorption(figures, figures.size, at, ending, starting, going_on, context)
    return None


def _around(values: np.ndarray, at: int, figures: Figures) -> tuple[np.ndarray, np.ndarray]:
    """Each row's level over the year before period `at`, and over the year from it on."""
    span = max(frequency_of(figures.periods), 2)
    return _level(values[:, max(at - span, 0) : at]), _level(values[:, at : at + span])


def _names(figures: Figures, rows: np.ndarray) -> list[str]:
    return [figures.names[row] for row in rows]


def _within_another(
    figures: Figures, size: np.ndarray, rows: np.ndarray, others: np.ndarray
) -> Change | None:
    """Regions that are given for a time beside their own sum, which is given throughout."""
    total = size[rows].sum(axis=0)
    both = ~np.isnan(size[others] + total)
    rounding = last_digit(size) * len(rows)
    equal = abs(size[others] - total) <= rounding + 0.001 * abs(total)
    found = (equal == both).all(axis=1) & (both.sum(axis=1) >= 3)
    if len(rows) < 2 or not found.any():
        return None
    return figures.names[others[np.argmax(found)]], tuple(_names(figures, rows))


def _succession(
    figures: Figures, size: np.ndarray, at: int, ending: np.ndarray, starting: np.ndarray, context: Context
) -> Change | None:
    if not len(ending) or not len(starting):
        return None
    old, new, period = _names(figures, ending), _names(figures, starting), figures.periods[at]
    begun = _lives(figures)[0][starting]
    sides = (
        _around(size[ending], at, figures)[0].sum(),
        _around(size[starting], max(*begun, at), figures)[1].sum(),
    )
    ratio = max(sides) / min(sides) if min(sides) > 0 else _RELATED
    at_once = bool((begun == at).all())
    if ratio < _SAME and min(len(old), len(new)) == 1 and (at_once or len(old + new) > 2):
        name, parts = (new[0], old) if len(new) == 1 else (old[0], new)
        context.notify(
            f"{listing(map(quote, new))} takes the place of {listing(map(quote, old))} in {period}, at the same "
            f"size, so all of it is fitted as {quote(name)}. For the new regions alone, set "
            f"{pasteable(['--select', f'period>={period}'])}; if they are other places, --read borders=keep."
        )
        return name, tuple(parts)
    if ratio <= (_RELATED if at_once else _SAME):
        raise _unsettled(old, new, period, context)
    return None


def _refuse_succession_of_rates(
    figures: Figures, at: int, ending: np.ndarray, starting: np.ndarray, context: Context
) -> None:
    """Without sizes nothing can be joined. One region that follows another at a different level is no heir."""
    if not len(ending) or not len(starting):
        return
    before, after = _around(figures.value, at, figures)
    low, high = sorted(abs(np.array([before[ending[0]], after[starting[0]]])))
    if len(ending) + len(starting) > 2 or high <= _RELATED_RATE * low:
        raise _unsettled(_names(figures, ending), _names(figures, starting), figures.periods[at], context)


def _refuse_absorption(
    figures: Figures,
    size: np.ndarray,
    at: int,
    ending: np.ndarray,
    starting: np.ndarray,
    going_on: np.ndarray,
    context: Context,
) -> None:
    """A region that jumps, for good, by the size of those that end has taken them in, and the reverse."""
    before, after = _around(size, at, figures)
    steps = np.diff(size[going_on], axis=1)
    step, lasting = steps[:, at - 1], (after - before)[going_on]
    sudden = abs(step) > _SUDDEN * _level(abs(np.delete(steps, at - 1, axis=1)))
    for rows, sizes, story in (
        (ending, before, "grows by the size of {}, which ends"),
        (starting, -after, "shrinks by the size of {}, which begins"),
    ):
        for group in (rows, *rows[:, None]) if sudden.any() else ():
            moved = sizes[group].sum()
            jumped = sudden & (np.maximum(abs(step - moved), abs(lasting - moved)) < 0.3 * abs(moved))
            if jumped.any():
                name, others = figures.names[going_on[np.argmax(jumped)]], _names(figures, group)
                told = f"{quote(name)} {story.format(listing(map(quote, others)))}, in {figures.periods[at]}"
                raise _refusal(told, name, [name, *others], context)


def _unsettled(old: list[str], new: list[str], period: pd.Period, context: Context) -> NeedsArguments:
    name = new[0] if len(new) == 1 else old[0] if len(old) == 1 else " and ".join(new)
    story = f"{listing(map(quote, new))} begins where {listing(map(quote, old))} ends, in {period}"
    return _refusal(story, name, [part for part in old + new if part != name], context)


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
    if rows["estimate"].isna().all():
        return pd.concat([rest, rows.assign(region=name)]).drop_duplicates(
            [key for key in KEYS if key in rows]
        )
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
