"""Interview numbers from rotation groups' labels or entry dates."""

import re

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, text_column
from lfs_ssm.io.estimates.wide_names import panel_number
from lfs_ssm.io.parsing.number_text import read_number
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey import Rotation, Survey, parse_period
from lfs_ssm.survey.periods import EXAMPLES, date_cells, frequency_of
from lfs_ssm.survey.problems import listing, quote

_FEWEST_PAIRS = 60
_WARNING_Z = 3.5


def interview_numbers(
    cells: pd.Series, periods: pd.Series, rotation: Rotation | None, context: Context
) -> np.ndarray:
    """The panel column as interview numbers, NaN where blank or bad."""
    form = context.options.panels or "interview"
    if form != "label":
        context.unused("first_interview", reason="panels is not set to label")
    if form == "interview":
        return _as_written(text_column(cells), context)
    if rotation is None:
        raise context.error(f"panels={form} needs the rotation pattern. Set --rotation.")
    if periods.isna().any():
        context.problems.add_each(
            np.flatnonzero(periods.isna()),
            periods.index,
            lambda _: "the panel cannot be placed without a period.",
        )
        context.problems.raise_if_any()
    frequency, now = frequency_of(periods.array), periods.array.asi8
    if form == "entry":
        day_first = context.options.day_first
        entries, _ = date_cells(
            cells,
            context.problems,
            periods_per_year=frequency,
            day_first=day_first,
            declared=context.options.frequency is not None,
        )
        known = entries.notna().to_numpy()
        ages = now - np.where(known, entries.array.asi8, 0)
    else:
        labels = text_column(cells).to_numpy()
        known = labels != ""
        ages = _ages_of_labels(labels, now, frequency, rotation, context)
    interviews = pd.Index(rotation.offsets).get_indexer(ages) + 1.0
    context.problems.add_each(
        np.flatnonzero(known & (interviews == 0)),
        cells.index,
        lambda at: (
            f"the rotation {rotation} has no interview of group {quote(cells.iloc[at])} in "
            f"{periods.iloc[at]}. Correct the group, the period or the rotation."
        ),
    )
    context.detected(f"panels given by {'entry date' if form == 'entry' else 'label'}, now interview numbers")
    return np.where(known & (interviews > 0), interviews, np.nan)


def _as_written(texts: pd.Series, context: Context) -> np.ndarray:
    codes, distinct = pd.factorize(texts)
    numbers = np.full(len(distinct), np.nan)
    for code, text in enumerate(distinct):
        written = read_number(panel_number(text) or text)
        if written and not written.flag and not written.percent:
            numbers[code] = np.fmin(written.with_point, written.with_comma)
    context.problems.add_each(
        np.flatnonzero(np.isnan(numbers[codes]) & (texts != "").to_numpy()),
        texts.index,
        lambda at: (
            f"panel {quote(texts.iloc[at])} is not an interview number. Correct it; for groups' labels "
            "or entry dates, set --read panels=label or --read panels=entry."
        ),
    )
    return numbers[codes]


def _ages_of_labels(
    labels: np.ndarray, now: np.ndarray, frequency: int, rotation: Rotation, context: Context
) -> np.ndarray:
    """Periods since each row's group was first interviewed; -1 where the pattern has no such interview."""
    rows_of = pd.Series(labels).groupby(labels).indices
    rows_of.pop("", None)
    starts = {}
    for label, text in context.options.first_interview.items():
        try:
            starts[label] = parse_period(text, periods_per_year=frequency).ordinal
        except InputError as error:
            raise context.error(f"first_interview of {quote(label)}: {error}") from None
    if starts and not starts.keys() & rows_of.keys():
        raise context.error(f"first_interview names none of the labels, which are {listing(rows_of, 20)}.")
    ages = np.full(len(now), -1)
    periods = set(now.tolist())
    lasting = any(np.ptp(now[rows]) > rotation.offsets[-1] for rows in rows_of.values())
    reused = lasting or (len(rows_of) <= rotation.panels and bool(starts))
    if reused:
        cycle = len(starts.keys() | rows_of.keys())
        starts = _starts_in_turn(sorted(rows_of, key=_natural), starts, frequency, context)
        by_phase = {offset % cycle: offset for offset in rotation.offsets}
        if len(by_phase) < rotation.panels:
            raise context.error(
                f"{cycle} labels that are used again in turn cannot tell apart the interviews of the "
                f"rotation {rotation}. Give each group's entry date, with --read panels=entry."
            )
        age_of_phase = np.array([by_phase.get(phase, -1) for phase in range(cycle)])
        for label, rows in rows_of.items():
            ages[rows] = age_of_phase[(now[rows] - starts[label]) % cycle]
        return ages
    for label, rows in rows_of.items():
        start = starts[label] if label in starts else _only_start(set(now[rows].tolist()), periods, rotation)
        if start is None:
            raise _ask_for_start(label, frequency, context)
        ages[rows] = now[rows] - start
    return ages


def _natural(label: str) -> list[tuple[int, str]]:
    return [(len(part), part) if part.isdigit() else (0, part) for part in re.split(r"(\d+)", label)]


def _starts_in_turn(
    labels: list[str], starts: dict[str, int], frequency: int, context: Context
) -> dict[str, int]:
    unplaced = [label for label in labels if label not in starts]
    if unplaced and (len(starts) != 1 or not _are_consecutive(labels)):
        raise _ask_for_start(unplaced[0], frequency, context)
    if unplaced:
        ((given, start),) = starts.items()
        context.notify(f"the groups are taken to enter one period apart, in the order {listing(labels, 16)}.")
        return {label: start + at - labels.index(given) for at, label in enumerate(labels)}
    return starts


def _are_consecutive(labels: list[str]) -> bool:
    """Like 1, 2, 3 or A, B, C. A gap means that a group is absent, so the order tells nothing."""
    ranks = [int(m[0]) if (m := re.search("[0-9]{1,9}$", label)) else ord(label[-1]) for label in labels]
    return ranks == list(range(ranks[0], ranks[0] + len(ranks)))


def _only_start(seen: set[int], periods: set[int], rotation: Rotation) -> int | None:
    """The one entry period that explains when a group was seen, and at best also when it was not."""
    schedules = {
        min(seen) - first: {min(seen) - first + o for o in rotation.offsets} for first in rotation.offsets
    }
    possible = [start for start, schedule in schedules.items() if seen <= schedule]
    exact = [start for start in possible if schedules[start] & periods == seen] or possible
    return exact[0] if len(exact) == 1 else None


def _ask_for_start(label: str, frequency: int, context: Context) -> InputError:
    return context.error(
        f"the file does not show when group {quote(label)} has its first interview. Name such a period, "
        f'as in --read "first_interview.{label}={"2024-01" if frequency == 12 else EXAMPLES[frequency]}".'
    )


def warn_if_labels(survey: Survey, remedy: str = "set --read panels=label") -> None:
    """Errors should follow households from one interview number to the next, not stay with one number."""
    if survey.rotation is None or survey.estimate.shape[2] < 3:
        return
    lag = survey.rotation.replacement_lag
    observed = ~np.isnan(survey.estimate)

    def centred(values: np.ndarray, axis: int) -> np.ndarray:
        mean = values.sum(axis, keepdims=True) / np.maximum(observed.sum(axis, keepdims=True), 1)
        return np.where(observed, values - mean, 0)

    # Signs about the period's mean and the panel's bias: no region or crisis can outweigh the rest.
    errors = centred(centred(np.nan_to_num(survey.estimate), 2), 1)
    signs = np.sign(errors) * (abs(errors) > 1e-9 * abs(np.nan_to_num(survey.estimate)))
    later = 1 + np.flatnonzero(np.diff(survey.rotation.offsets) == lag)
    same = signs[:, lag:, later] * signs[:, :-lag, later]
    following = signs[:, lag:, later] * signs[:, :-lag, later - 1]
    pairs = min(np.count_nonzero(same), np.count_nonzero(following))
    if (
        pairs >= _FEWEST_PAIRS
        and same.sum() > 0
        and (same.sum() - following.sum()) / np.sqrt(2 * pairs) > _WARNING_Z
    ):
        notify(
            f"{survey.source}: the panel column behaves like a rotation group's label, not an interview "
            "number: a panel's errors resemble its own earlier ones more than those of the panel before it. "
            f"If it is a label, the results will be wrong; {remedy}."
        )
