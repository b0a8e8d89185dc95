"""Takes a file's aggregate rows out of its regions, so that nothing is counted twice."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context
from lfs_ssm.io.estimates import relations
from lfs_ssm.io.estimates.figures import Figures, last_digit
from lfs_ssm.io.estimates.wholes import likely_wholes, sure_wholes
from lfs_ssm.survey import Survey
from lfs_ssm.survey.aggregate import Aggregate
from lfs_ssm.survey.period_text import plain
from lfs_ssm.survey.problems import NeedsArguments, listing, pasteable, quote
from lfs_ssm.survey.validation import AGGREGATE

NONE = "none"
# Series that were adjusted one by one add up only to about this share of their whole.
_LOOSE = 0.02
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Wholes:
    """The aggregates that were found, over `periods`, and the one that is to be `Total`."""

    periods: pd.PeriodIndex
    found: tuple[Aggregate, ...] = ()
    top: str | None = None


def named_wholes(frame: pd.DataFrame, like: Survey | None, context: Context) -> list[str]:
    """The rows that are aggregates by the user's word, by the stored survey or by their names."""
    names, asked = frame["region"].unique().tolist(), context.options.aggregate
    # A few stray rows called Total are likelier a slip, which validation then names.
    rows = frame["region"].value_counts()
    names = [
        name
        for name in names
        if name == asked or name.casefold() != AGGREGATE.casefold() or 2 * rows[name] >= rows.median()
    ]
    if like is not None:
        stored = {whole.name for whole in like.aggregates} | set(
            sure_wholes([*dict.fromkeys([*names, *like.regions])])
        )
        return [name for name in names if name in stored | {asked} and name not in like.regions]
    if asked == NONE and NONE not in names:
        return []
    if asked is None:
        return sure_wholes(names)
    own = [name for name in names if name == asked] or [name for name in names if plain(name) == plain(asked)]
    if not own or len(names) < 2:
        fault = "needs other regions beside it" if own else f"is not among the regions: {listing(names, 25)}"
        raise context.error(f"the aggregate {quote(asked)} {fault}. Correct or remove --aggregate.")
    return list(dict.fromkeys([own[0], *sure_wholes([name for name in names if name != own[0]])]))


def without_aggregates(
    frame: pd.DataFrame, named: list[str], kind: str, like: Survey | None, context: Context
) -> tuple[pd.DataFrame, Wholes]:
    figures = Figures.of(frame, kind)
    if like is not None:
        stored = {whole.name: whole.members for whole in like.aggregates}
        members = {name: stored.get(name, ()) for name in named}
        top = like.aggregate.name if like.aggregate and like.aggregate.name in named else None
    elif context.options.aggregate == NONE and not named:
        return frame, Wholes(figures.periods)
    else:
        members, top = _recognise(figures, named, kind, context)
    found = tuple(
        Aggregate(name, members[name], figures.value[at], figures.se[at])
        for name, at in zip(members, figures.rows(list(members)), strict=True)
    )
    frame = frame[~frame["region"].isin(list(members)).to_numpy()]
    if frame["estimate"].isna().all():
        raise context.error(
            f"only {listing(map(quote, members))} has estimates. Add its regions, or select it alone."
        )
    wholes = Wholes(figures.periods, found, top)
    if top and kind == "total":
        frame, wholes = _with_remainder(frame, figures, wholes, like, context)
    if like is None:
        _announce(wholes, frame, context)
    return frame, wholes


def _recognise(
    figures: Figures, named: list[str], kind: str, context: Context
) -> tuple[dict[str, tuple[str, ...]], str | None]:
    """The members of each aggregate, and the aggregate of all regions."""
    names, value, size = figures.names, figures.value, figures.size
    exact = relations.sums(value) if kind == "total" or size is None else relations.sums(size, value)
    if kind == "rate" and size is None:
        _refuse_counts(exact, figures, named, context)
        exact = {}
    wholes = list(dict.fromkeys([*figures.rows(named), *exact]))
    if size is None:
        wholes += relations.means(value, wholes)
    copies = _copies(value, wholes) if wholes else {}
    wholes += copies
    exact = {at: sorted({copies.get(row, row) for row in rows}) for at, rows in exact.items()}
    exact |= {at: [row] for at, row in copies.items()}
    likely = [at for at in figures.rows(likely_wholes(names)) if at not in wholes]
    parts = [at for at in range(len(names)) if at not in (*wholes, *likely)]
    if likely and len(parts) > 1 and _is_likely_whole(figures, likely[0], parts, kind):
        wholes += likely
    else:
        if likely and not wholes and _coverage(figures, likely[0], parts, kind, True):
            hint = pasteable(["--aggregate", names[likely[0]]])
            context.notify(f"if {quote(names[likely[0]])} is made up of the other regions, set {hint}.")
        parts = sorted(parts + likely)
    members = {at: tuple(row for row in exact.get(at, ()) if row in parts) for at in wholes}
    if context.options.aggregate and named:
        top: int | None = wholes[0]
    else:
        # Of several that would do, the one with the most parts is the widest.
        cover = {at: _coverage(figures, at, parts, kind, at in likely or names[at] in named) for at in wholes}
        cover |= {at: len(rows) / len(parts) >= 1 for at, rows in members.items() if rows and not cover[at]}
        top = max((at for at in wholes if cover[at]), key=lambda at: round(cover[at], 1), default=None)
    if top is not None:
        members[top] = tuple(parts)
    by_name = {names[at]: tuple(sorted(names[row] for row in rows)) for at, rows in members.items()}
    # Only the one that is `Total` may have every region for a member.
    by_name = {
        n: () if len(rows) == len(parts) and figures.rows([n]) != [top] else rows
        for n, rows in by_name.items()
    }
    return by_name, None if top is None else names[top]


def _refuse_counts(exact: dict[int, list[int]], figures: Figures, named: list[str], context: Context) -> None:
    """Rates do not add up to their whole."""
    rest = [at for at, name in enumerate(figures.names) if name not in named and at not in exact]
    summed = [at for at, rows in exact.items() if len(rows) == len(rest)]
    if len(rest) > 1:
        summed += [
            at for at in figures.rows(named) if _gap(figures.value[at], _total(figures.value[rest])) < _LOOSE
        ]
    if summed:
        raise NeedsArguments(
            f"{context.name}: {quote(figures.names[summed[0]])} is the sum of other rows, so these are counts and "
            "not rates. Add --kind total.",
            ["--kind", "total"],
        )


def _copies(value: np.ndarray, wholes: list[int]) -> dict[int, int]:
    """In a table with groups, a group of one region repeats it, and comes first."""
    rows = [
        at
        for at in range(len(value))
        if at not in wholes and len(np.unique(value[at][~np.isnan(value[at])])) > 3
    ]
    last = {value[at].tobytes(): at for at in rows}
    return {at: last[value[at].tobytes()] for at in rows if last[value[at].tobytes()] != at}


def _total(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))


def _gap(whole: np.ndarray, combined: np.ndarray) -> float:
    """The typical distance between the two, as a share of the first."""
    both = ~np.isnan(whole + combined)
    return (
        float(np.median(abs(whole - combined)[both]) / (np.median(abs(whole[both])) or 1))
        if both.any()
        else np.inf
    )


def _coverage(figures: Figures, row: int, parts: list[int], kind: str, named: bool) -> float:
    """0 unless the row is about the aggregate of all the parts. Then the share of them that it shows."""
    whole, values = figures.value[row], figures.value[parts]
    if len(parts) < 2:
        return 0.0
    if kind == "total":
        return float(named and _gap(whole, _total(values)) < _LOOSE)
    if figures.size is not None:
        weights = np.where(np.isnan(values), np.nan, figures.size[parts])
        return float(named and _gap(whole, _total(weights * values) / _total(weights)) < _LOOSE)
    weights, gap = relations.shares(values, whole)
    shown = float(np.mean(weights > 0.02 / len(parts)))
    close = (
        gap <= max(last_digit(whole) / 2, _LOOSE * np.nanmedian(abs(whole))) if np.isfinite(gap) else False
    )
    return shown if close and shown > (0.4 if named else 0.8) else 0.0


def _is_likely_whole(figures: Figures, row: int, parts: list[int], kind: str) -> bool:
    if not _coverage(figures, row, parts, kind, True):
        return False
    return kind == "total" or (
        figures.size is None
        and relations.is_mean_of(figures.value[parts], figures.value[row], false_alarms=1e-3)
    )


def _with_remainder(
    frame: pd.DataFrame, figures: Figures, wholes: Wholes, like: Survey | None, context: Context
) -> tuple[pd.DataFrame, Wholes]:
    """Where the regions of a file fall short of the aggregate that the user named, the rest is one more region."""
    top = next(whole for whole in wholes.found if whole.name == wholes.top)
    name, rows = f"Rest of {top.name}", figures.rows(frame["region"].unique().tolist())
    rest = top.estimate - figures.value[rows].sum(axis=0)
    if name not in like.regions if like else _gap(top.estimate, _total(figures.value[rows])) < _LOOSE:
        return frame, wholes
    known = ~np.isnan(rest)
    if "panel" in frame or not known.any() or np.median(rest[known]) < 0:
        raise context.error(
            f"the regions do not add up to {quote(top.name)}. Leave out those that overlap or lie outside it "
            "with --select, or remove --aggregate."
        )
    variance = top.se**2 - (figures.se[rows] ** 2).sum(axis=0)
    columns = {
        "period": figures.periods,
        "estimate": rest,
        "se": np.sqrt(np.where(variance > 0, variance, np.nan)),
    }
    extra = pd.DataFrame(columns).assign(region=name, **{"break": False})[known]
    context.notify(f"the regions fall short of {quote(top.name)}, so the rest is the region {quote(name)}.")
    widened = Aggregate(top.name, tuple(sorted({*top.members, name})), top.estimate, top.se)
    found = tuple(widened if whole is top else whole for whole in wholes.found)
    return pd.concat([frame, extra[extra.columns.intersection(frame.columns)]]), Wholes(
        wholes.periods, found, top.name
    )


def _announce(wholes: Wholes, frame: pd.DataFrame, context: Context) -> None:
    others = [whole.name for whole in wholes.found if whole.name != wholes.top]
    # No region can be called Total, so there is no denying that one.
    deniable = not any(whole.name.casefold() == AGGREGATE.casefold() for whole in wholes.found)
    denial = f" To keep every row as a region, set --aggregate {NONE}." * deniable
    for top in (whole for whole in wholes.found if whole.name == wholes.top):
        context.notify(
            f"{quote(top.name)} is the aggregate of the regions, and gives their {AGGREGATE}.{denial}"
        )
        covered = frame["period"][frame["estimate"].notna()].unique()
        if len(alone := wholes.periods[~np.isnan(top.estimate)].difference(covered)):
            context.notify(f"only {quote(top.name)} has a figure for {listing(alone, 3)}, which is not used.")
    if others:
        text = f"left out as an aggregate, so that nothing counts twice: {listing(map(quote, others))}."
        if not wholes.top and frame["region"].nunique() > 1:
            text += (
                f" {AGGREGATE} covers only the file's regions; to make it the aggregate's figure, set "
                f"{pasteable(['--aggregate', others[0]])}."
            )
        context.notify(text + denial * (not wholes.top))


def with_recovered_weights(
    frame: pd.DataFrame, wholes: Wholes, like: Survey | None, context: Context
) -> pd.DataFrame | None:
    """Rates with a `labour_force` that makes their mean the file's aggregate. None if they need or allow none."""
    figures = Figures.of(frame, "rate")
    top = next((whole for whole in wholes.found if whole.name == wholes.top), None)
    whole = top.moved(wholes.periods, figures.periods).estimate if top else figures.value[0] * np.nan
    if like is not None and like.recovered_weights and set(figures.names) <= set(like.regions):
        rows = [like.regions.index(name) for name in figures.names]
        start, values = (
            _stored_shares(like, figures.periods),
            np.full((len(like.regions), len(whole)), np.nan),
        )
        values[rows] = figures.value
        weights = relations.tilted(start, values, whole)[rows]
    elif like is None and top is not None and figures.size is None:
        # Larger regions have larger samples, which is all that is known of them where the figures say nothing.
        usual_se = pd.DataFrame(figures.se).median(axis=1).to_numpy()
        prior = 1 / usual_se**2 if (usual_se > 0).all() else None
        fixed = np.maximum(
            relations.shares(figures.value, whole, prior)[0], _LEAST_SHARE / len(figures.names)
        )
        weights = relations.tilted(np.tile(fixed[:, None], len(whole)), figures.value, whole)
        largest = (f"{figures.names[at]} {fixed[at]:.0%}" for at in np.argsort(-fixed))
        context.notify(
            f"there is no labour_force, so the regions' weights are recovered from {quote(top.name)} "
            f"({listing(largest, 3)}). Give labour_force if you have it."
        )
    else:
        return None
    seen = ~np.isnan(figures.value)
    mean = _total(weights * figures.value) / _total(np.where(seen, weights, np.nan))
    if (
        top
        and (off := abs(mean - whole) > max(last_digit(whole), 1e-6 * np.nanmax(abs(whole), initial=0))).any()
    ):
        context.notify(
            f"in {listing(figures.periods[off], 3)} the regions that have figures do not give {quote(top.name)}, "
            f"so the direct {AGGREGATE} differs from it there."
        )
    panels = frame["estimate"].notna().groupby([*figures.cells]).transform("sum").to_numpy()
    return frame.assign(labour_force=weights[figures.cells] / np.maximum(panels, 1))


def _stored_shares(stored: Survey, periods: pd.PeriodIndex) -> np.ndarray:
    """Each region's stored weight, and where it has none its mean over its last twelve."""
    weights = pd.DataFrame(stored.weight.sum(axis=2).T, stored.periods).replace(0, np.nan)
    usual = weights.apply(lambda column: column.dropna().iloc[-12:].mean())
    return weights.reindex(periods).fillna(usual).fillna(0).to_numpy().T
