"""Lays a newly delivered file over the stored survey, and stops what is unlikely to be meant."""

from dataclasses import dataclass, replace
from difflib import get_close_matches
from unicodedata import normalize

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.production.drafts import screening
from lfs_ssm.survey import Survey
from lfs_ssm.survey.jumps import stored_on_grid, unit_changes
from lfs_ssm.survey.periods import FREQUENCY_NAMES
from lfs_ssm.survey.problems import listing, quote
from lfs_ssm.survey.validation import KEYS, MEASURES

# A spreadsheet keeps 15 digits, so a file saved again is not quite the same.
_SAME_DIGITS = 1e-11
_CHANGE_COLUMNS = ["period", "region", "panel", "column", "previous", "current"]


@dataclass(frozen=True)
class Delivery:
    """The whole survey after a delivery, what is new in it, and the sentences that need attention."""

    survey: Survey
    new_periods: pd.PeriodIndex
    changes: pd.DataFrame
    flags: tuple[str, ...] = ()

    @property
    def is_empty(self) -> bool:
        return self.new_periods.empty and self.changes.empty


def no_delivery(stored: Survey) -> Delivery:
    return Delivery(stored, stored.periods[:0], pd.DataFrame(columns=_CHANGE_COLUMNS))


def receive(
    stored: Survey,
    new: Survey,
    *,
    revise: bool,
    refit: bool,
    allow_missing: bool,
    allow_jump: bool,
    resampled: bool = False,
) -> Delivery:
    """Merge `new`, which holds later periods, corrections or the whole history, into `stored`.

    With `resampled`, standard errors come from random replicates, which vary with what else the file holds.
    The stored one then stands wherever the estimate has not changed.
    """
    new = _spelled_as(stored, new)
    _check_design(stored, new, may_start_earlier=revise and refit)
    keys = [name for name in KEYS if name in stored.columns]
    old, given = stored.table.set_index(keys), _conform(stored, new).set_index(keys)
    if resampled:
        known = old.reindex(given.index)
        same = np.isclose(known["estimate"], given["estimate"], rtol=_SAME_DIGITS, atol=0)
        given["se"] = given["se"].mask(same, known["se"])
    merged, changes = _overlay(old, given, stored, new)
    with collect_notices(quiet=True):
        survey = Survey.from_table(
            merged.reset_index(),
            rotation=stored.rotation,
            kind=stored.kind,
            source=new.source,
            seasonally_adjusted=stored.seasonally_adjusted,
            unit=stored.unit,
        ).inheriting(stored, new)
    flags, refusals = [], []
    if len(changes):
        flags.append(f"Past data were revised: {_describe_changes(changes)}.")
        if not revise:
            refusals.append(
                f"it changes past data: {_describe_changes(changes)}. Add --revise if that is meant."
            )
    before = stored_on_grid(stored, survey)
    for gap in screening.gaps(before["estimate"], survey, stored.periods[-1]):
        flags.append(f"There are no data for {gap}; the figures there come from the model alone.")
        if not allow_missing:
            refusals.append(f"there are no data for {gap}. Add the rows, or --allow-missing if none exist.")
    for jump in unit_changes(stored, survey):
        flags.append(f"This was accepted as real, and not as a change of unit: {jump}.")
        if not allow_jump:
            refusals.append(f"{jump}, like a change of unit. Correct it, or add --allow-jump if it is real.")
    if refusals:
        raise InputError("\n".join(f"{new.source}: {refusal}" for refusal in refusals))
    flags += screening.doubts(before, survey, stored.periods[-1])
    return Delivery(survey, survey.periods[survey.periods > stored.periods[-1]], changes, tuple(flags))


def _spelled_as(stored: Survey, new: Survey) -> Survey:
    """An accent may be part of its letter or follow it, as macOS has it. The name is the same."""
    spellings = {normalize("NFC", name): name for name in stored.regions}
    names = [
        name if name in stored.regions else spellings.get(normalize("NFC", name), name)
        for name in new.regions
    ]
    return replace(new, regions=tuple(names)) if len(set(names)) == len(names) else new


def _check_design(stored: Survey, new: Survey, *, may_start_earlier: bool) -> None:
    def refuse(text: str) -> InputError:
        return InputError(f"{new.source}: {text}")

    if new.periods_per_year != stored.periods_per_year:
        raise refuse(
            f"its periods are {FREQUENCY_NAMES[new.periods_per_year]}, but the stored ones are "
            f"{FREQUENCY_NAMES[stored.periods_per_year]}. Check the file and the folder."
        )
    if new.kind != stored.kind:
        raise refuse(
            f"it holds {new.kind}s, but the stored data are {stored.kind}s. Run a new `lfs-ssm fit`."
        )
    if new.has_panels and not stored.has_panels:
        raise refuse("it has panels, but the stored data have none. Give direct estimates, or fit anew.")
    if new.seasonally_adjusted and not stored.seasonally_adjusted:
        raise refuse("it is seasonally adjusted, but the stored data are not. Give the unadjusted series.")
    needed = set(stored.columns) - set(new.columns)
    if len(stored.regions) == 1:
        needed.discard("region")
    if "se" in stored.columns and not np.isnan(stored.se).all():
        needed.discard("n")
    if needed:
        raise refuse(
            f"the stored data have the column {listing(map(quote, sorted(needed)))} and this file does not. "
            "Add it, or give its name here with --read."
        )
    named = "region" in new.columns and ("region" in stored.columns or len(new.regions) > 1)
    if named and (unknown := [name for name in new.regions if name not in stored.regions]):
        folded = {name.casefold(): name for name in stored.regions}
        close = get_close_matches(unknown[0].casefold(), list(folded), n=1)
        hint = f"Did you mean {quote(folded[close[0]])}?" if close else f"It has {listing(stored.regions)}."
        raise refuse(
            f"the stored model has no region {listing(map(quote, unknown))}. {hint} Correct the name, or "
            f'leave it out with --select "region!={listing(unknown[:1])}". To add a region, run `lfs-ssm fit` on '
            "the whole data, into the same folder."
        )
    if new.periods[0] < stored.periods[0] and not may_start_earlier:
        raise refuse(
            f"it starts in {new.periods[0]}, before the stored data ({stored.periods[0]}). Remove the "
            "earlier rows, or add --revise --refit to take them in."
        )


def _conform(stored: Survey, new: Survey) -> pd.DataFrame:
    """The new rows with the stored columns only."""
    table = new.table
    if "region" in stored.columns and "region" not in table:
        table = table.assign(region=stored.regions[0])
    if extra := [name for name in new.columns if name not in stored.columns]:
        notify(f"{new.source}: the stored data have no {listing(extra)}, so that is not used here either.")
    return table[[name for name in stored.columns if name in table]]


def _overlay(
    old: pd.DataFrame, given: pd.DataFrame, stored: Survey, new: Survey
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The merged rows, and one row for each past value that differs."""
    merged = old.reindex(old.index.union(given.index))
    periods = merged.index.get_level_values("period")
    past = periods <= stored.periods[-1]
    replaced = merged.index.isin(given.index)
    spanned = (
        (periods >= new.periods[0]) & (periods <= new.periods[-1]) & merged["estimate"].notna().to_numpy()
    )
    left_out = spanned & ~replaced
    # Only a file that repeats the history can remove a row by leaving it out; a correction file cannot.
    if new.periods[0] <= stored.periods[0] < new.periods[-1] and 2 * left_out.sum() < spanned.sum():
        replaced |= left_out
    elif left_out.any():
        notify(
            f"{new.source} repeats only part of its past periods; the other {left_out.sum():,} stored rows "
            "are kept. To remove a value, give its row with a blank estimate."
        )
    given, changes = given.reindex(merged.index), []
    blank = merged["estimate"].isna().to_numpy() & given["estimate"].isna().to_numpy()
    for column in (name for name in MEASURES if name in given):
        before, after = merged[column].to_numpy(dtype=float), given[column].to_numpy(dtype=float)
        differs = replaced & ~np.isclose(before, after, rtol=_SAME_DIGITS, atol=0, equal_nan=True)
        differs &= ~(past & blank)
        merged[column] = np.where(differs, after, before)
        cells = pd.DataFrame({"column": column, "previous": before, "current": after}, index=merged.index)
        changes.append(cells[differs & past])
    table = pd.concat(changes).reset_index().reindex(columns=_CHANGE_COLUMNS)
    table["region"] = table["region"].astype(object).where(table["region"].notna(), stored.regions[0])
    table["panel"] = table["panel"].astype("Int64")
    return merged, table.sort_values(list(KEYS), kind="stable", ignore_index=True)


def _describe_changes(changes: pd.DataFrame) -> str:
    first = changes.iloc[0]
    previous, current = (
        "blank" if np.isnan(value) else f"{value:.12g}" for value in (first["previous"], first["current"])
    )
    panel = "" if pd.isna(first["panel"]) else f", panel {first['panel']}"
    example = f"{first['column']} of {first['region']}{panel} in {first['period']}"
    example += f" was {previous} and is now {current}"
    if len(changes) == 1:
        return example
    periods = listing(changes["period"].unique(), 4)
    return f"{len(changes):,} values in {periods} (the first: {example})"
