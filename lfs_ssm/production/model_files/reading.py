"""The data of a fit or an update, read as the settings say."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from lfs_ssm.io import read_survey
from lfs_ssm.io.estimates.panels import warn_if_labels
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.production.model_files.settings import COUNTS, MAIN, Settings
from lfs_ssm.production.sources import Data, FileNotices, Progress, data_files, source_name
from lfs_ssm.survey import Rotation, Survey
from lfs_ssm.survey.periods import FREQUENCY_NAMES
from lfs_ssm.survey.validation import KEYS

if TYPE_CHECKING:
    from lfs_ssm.production.microdata import Microdata


@dataclass(frozen=True)
class Reading:
    """Each series' survey, and the person records behind them, if there are any."""

    surveys: dict[str, Survey]
    records: "Microdata | None" = None


def read_data(
    settings: Settings, data: Data, *, like: Survey | None = None, progress: Progress = None
) -> Reading:
    """`like` is the stored survey, whose rotation, frequency and names of regions then hold."""
    if isinstance(data, Survey):
        return Reading({MAIN: _accepted(settings, data)})
    surveys, records = {}, None
    # Each count is read by itself, and the reader would call the other one's columns unused.
    with reworded(_without_unused_columns if settings.labour_force else str):
        for name in settings.series:
            with collect_notices() as notices:
                if settings.microdata:
                    records = open_records(settings, data, like=like, measure=name)
                    survey = records.survey(records.panel_estimates(progress))
                    warn_if_labels(survey, "set first_interview in [microdata]")
                else:
                    survey = _read_estimates(settings, data_files(data), name, like, progress)
            told = map(_without_unused_columns, notices) if name in COUNTS else notices
            surveys[name] = replace(
                survey, unit=settings.unit or survey.unit, notices=tuple(filter(None, told))
            )
    return Reading(surveys, records)


def open_records(
    settings: Settings, data: Data, *, like: Survey | None = None, measure: str = ""
) -> "Microdata":
    from lfs_ssm.production.microdata import read_microdata

    assert settings.microdata is not None
    spec, options = settings.microdata, settings.read
    if measure:
        spec = spec.model_copy(update={"measure": measure})
    if like and not options.frequency:
        options = options.model_copy(update={"frequency": FREQUENCY_NAMES[like.periods_per_year]})
    rotation = like.rotation if like else settings.rotation
    return read_microdata(data, spec, rotation=rotation, read_options=options, like=like)


def _read_estimates(
    settings: Settings, files: Sequence[Any], series: str, like: Survey | None, progress: Progress
) -> Survey:
    options, rotation = settings.read, like.rotation if like else settings.rotation
    if settings.labour_force:
        options = options.model_copy(
            update={"columns": options.columns | settings.labour_force.columns(series)}
        )
    if len(files) == 1:
        return read_survey(files[0], rotation=rotation, kind=settings.survey_kind, options=options, like=like)
    parts: list[Survey] = []
    notices = FileNotices()
    for file in files:
        if progress:
            progress("Reading the files", len(parts) / len(files))
        with notices.of(file):
            earlier = like or (parts[0] if parts else None)
            parts.append(
                read_survey(file, rotation=rotation, kind=settings.survey_kind, options=options, like=earlier)
            )
    notices.give()
    return joined(parts, source_name(files))


def joined(parts: Sequence[Survey], source: str) -> Survey:
    """One survey from those of several files, which may not overlap."""
    first = parts[0]
    for part in parts:
        if different := set(part.columns) & set(KEYS) ^ set(first.columns) & set(KEYS):
            raise InputError(
                f"Only one of {first.source} and {part.source} has a column for {min(different)}. Add it."
            )
        if part.seasonally_adjusted != first.seasonally_adjusted:
            raise InputError(
                f"Only one of {first.source} and {part.source} is seasonally adjusted. Give like files."
            )
        if part.unit and first.unit and part.unit != first.unit:
            raise InputError(
                f"{first.source} is in {first.unit} and {part.source} in {part.unit}. Give one unit."
            )
    table = pd.concat([part.table.assign(file=part.source) for part in parts], ignore_index=True)
    keys = [name for name in KEYS if name in table]
    if (repeated := table.duplicated(keys)).any():
        copies = table.merge(table.loc[repeated, keys].head(1))
        place = ", ".join(f"{name} {copies[name][0]}" for name in keys)
        raise InputError(
            f"{copies['file'][0]} and {copies['file'][1]} both have {place}. Leave it in one of them."
        )
    survey = Survey.from_table(
        table.drop(columns="file"),
        rotation=max(
            (part.rotation for part in parts), key=lambda rotation: rotation.panels if rotation else 0
        ),
        kind=first.kind,
        source=source,
        seasonally_adjusted=first.seasonally_adjusted,
        unit=first.unit,
    ).inheriting(first, first)
    for part in parts[1:]:
        survey = survey.inheriting(survey, part)
    return survey


def _accepted(settings: Settings, survey: Survey) -> Survey:
    if settings.labour_force:
        raise InputError("[labour_force] needs two counts. Give a file or a DataFrame, not a Survey.")
    frequency = survey.periods_per_year
    rotation = Rotation.parse(settings.rotation, periods_per_year=frequency) if settings.rotation else None
    if (rotation and rotation != survey.rotation) or (settings.kind and settings.survey_kind != survey.kind):
        raise InputError(f"{survey!r} has another rotation or kind than was asked for. Read it again.")
    return replace(survey, unit=settings.unit or survey.unit)


@contextmanager
def reworded(edit: Callable[[str], str]) -> Iterator[None]:
    """Pass the block's notices, and its `InputError`, through `edit`. An emptied notice is dropped."""
    notices: list[str] = []
    try:
        with collect_notices(quiet=True) as notices:
            yield
    except InputError as error:
        error.args = (edit(str(error)),)
        raise
    finally:
        for notice in filter(None, map(edit, notices)):
            notify(notice)


def _without_unused_columns(notice: str) -> str:
    rest = re.sub(r"other columns, which are not used: .*?(; |(?=\.$))", "", notice).replace("; .", ".")
    return "" if rest.endswith(" detected .") else rest
