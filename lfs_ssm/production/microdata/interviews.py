"""Interview numbers, where a file has labels of rotation groups, or nothing but the dwellings."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError, notify
from lfs_ssm.production.microdata.scope import decode
from lfs_ssm.production.microdata.spec import comparable
from lfs_ssm.survey import Rotation, Survey, parse_period
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.problems import listing

_MOST_TIED = 0.2


def from_labels(
    persons: pd.DataFrame, first_interview: dict[str, str], rotation: Rotation | None
) -> np.ndarray:
    """From the labels of rotation groups, which take turns to start a new panel."""
    if rotation is None or len({offset % rotation.panels for offset in rotation.offsets}) < rotation.panels:
        raise InputError(
            "first_interview needs a rotation whose labels come round in turn, such as 6 or 4-8-4."
        )
    frequency = frequency_of(persons["period"].array)
    entries = {
        comparable(label): parse_period(period, periods_per_year=frequency).ordinal % rotation.panels
        for label, period in first_interview.items()
    }
    if len(set(entries.values())) < len(entries):
        raise InputError("first_interview has two labels that enter in the same periods. Correct one.")
    entry = decode(persons, "panel", entries, "Add it to first_interview.")
    interview = np.argsort(np.array(rotation.offsets) % rotation.panels) + 1
    return interview[(persons["period"].array.asi8 - entry) % rotation.panels]


def with_inferred(
    persons: pd.DataFrame,
    keys: np.ndarray,
    seen: Mapping[int, np.ndarray],
    rotation: Rotation,
    like: Survey | None,
) -> pd.DataFrame:
    """With `panel` from the periods in which each record's dwelling is `seen`. `like` is the stored survey."""
    ordinals, span = persons["period"].array.asi8, rotation.offsets[-1]
    if like is not None and like.has_panels and min(seen) > like.periods[0].ordinal:
        if min(seen) > (needed := like.periods[-1] + 1 - span).ordinal:
            raise InputError(
                "Interview numbers come from the periods in which a dwelling appears, so give the records from "
                f"{needed} on, or the whole folder."
            )
        # The first periods of a later delivery only tell which dwellings are new after them.
        kept = ordinals >= min(seen) + span
        persons, ordinals, keys = persons[kept], ordinals[kept], keys[kept]
    if len(seen) == 1:
        notify("One period cannot tell a dwelling's interview number, so these are direct estimates.")
        return persons
    panel, unsure = np.zeros(len(persons), int), []
    for ordinal in np.unique(ordinals):
        rows = np.flatnonzero(ordinals == ordinal)
        panel[rows], tied = _from_appearances(keys[rows], ordinal, seen, rotation)
        if tied.mean() > _MOST_TIED:
            unsure.append(persons["period"].iloc[rows[0]])
    if unsure:
        notify(
            f"Many dwellings of {listing(unsure)} fit more than one interview number, and get the lowest. "
            "The records of the periods around would settle that."
        )
    return persons.assign(panel=panel)


def _from_appearances(
    keys: np.ndarray, now: int, seen: Mapping[int, np.ndarray], rotation: Rotation
) -> tuple[np.ndarray, np.ndarray]:
    """Each dwelling's interview number in the period `now`, and whether another number fits it as well.

    `seen` has each period's dwellings. A number implies the periods in which the dwelling is in the sample. The
    best leaves the fewest appearances outside those, and then the fewest absences inside them. Later periods
    count only where the past is unknown, at the start or after a gap. Elsewhere a new period changes no number.
    """
    offsets = np.array(rotation.offsets)
    span = offsets[-1]
    last = now if all(period in seen for period in range(now - span, now)) else now + span
    others = [period for period in seen if now - span <= period <= last and period != now]
    appears = np.array([pd.Index(keys).isin(seen[period]) for period in others]).reshape(
        len(others), len(keys)
    )
    expected = np.array([np.isin(np.array(others) - now + offset, offsets) for offset in offsets])
    cost = (len(others) + 1.0) * ~expected @ appears + 1.0 * expected @ ~appears
    return cost.argmin(axis=0) + 1, (cost == cost.min(axis=0)).sum(axis=0) > 1
