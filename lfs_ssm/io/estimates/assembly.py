"""From a typed table to a survey whose regions neither overlap nor change."""

from dataclasses import replace
from typing import Any

import pandas as pd

from lfs_ssm.io.context import Context
from lfs_ssm.io.estimates.aggregates import with_recovered_weights, without_aggregates
from lfs_ssm.io.estimates.borders import with_steady_borders
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import listing


def assemble(
    frame: pd.DataFrame, wholes: list[str], kind: str, like: Survey | None, context: Context, **facts: Any
) -> Survey:
    """`frame` has the standard columns and `break`. `wholes` are the regions known to be aggregates."""
    if "region" not in frame or (like is None and frame["region"].nunique() < 2):
        context.unused("aggregate", "merge", "borders", reason="there is only one region")
        survey = Survey.from_table(frame, kind=kind, source=context.name, **facts)
        return _with_breaks(survey, frame, context)
    frame, found = without_aggregates(frame, wholes, kind, like, context)
    frame, mergers = with_steady_borders(frame, kind, like, context)
    weighted = with_recovered_weights(frame, found, like, context) if kind == "rate" else None
    survey = Survey.from_table(
        frame if weighted is None else weighted, kind=kind, source=context.name, **facts
    )
    joined = {part: name for name, parts in mergers.items() for part in parts}
    aggregates = []
    for whole in found.found:
        members = (
            survey.regions if whole.name == found.top else {joined.get(part, part) for part in whole.members}
        )
        aggregates.append(replace(whole.moved(found.periods, survey.periods), members=tuple(sorted(members))))
    survey = replace(
        survey,
        aggregates=tuple(aggregates),
        mergers=tuple(mergers.items()),
        recovered_weights=weighted is not None,
    )
    return _with_breaks(survey, frame, context)


def _with_breaks(survey: Survey, frame: pd.DataFrame, context: Context) -> Survey:
    rows = frame[frame["break"]]
    if len(rows) > max(len(frame) / 2, len(survey.regions) * survey.estimate.shape[2]):
        context.notify("most rows speak of a break, so none is dated by it. Declare any as a discontinuity.")
        return survey
    flagged = set(zip(rows.get("region", [survey.regions[0]] * len(rows)), rows["period"], strict=True))
    breaks = tuple(sorted(flagged))
    if breaks:
        places = listing(
            f"{period} in {region}" if len(survey.regions) > 1 else period for region, period in breaks
        )
        context.notify(
            f"a break in the series is flagged at {places}. It is fitted as a discontinuity, which is a change "
            "of method and not of the population."
        )
    return replace(survey, breaks=breaks)
