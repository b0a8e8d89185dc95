"""Survey estimates from a file or a DataFrame."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, distinct_cells, text_column
from lfs_ssm.io.estimates.aggregates import named_wholes
from lfs_ssm.io.estimates.assembly import assemble
from lfs_ssm.io.estimates.extent import refuse_if_past_limits
from lfs_ssm.io.estimates.panels import interview_numbers, warn_if_labels
from lfs_ssm.io.estimates.series import choose_among_own, name_series
from lfs_ssm.io.estimates.wide import lengthen
from lfs_ssm.io.estimates.wide_names import panel_number
from lfs_ssm.io.parsing import meaning
from lfs_ssm.io.parsing.columns import fill_down, match_columns, no_such_column, refuse_unmarked_new_year
from lfs_ssm.io.parsing.error_rows import select_with_errors
from lfs_ssm.io.parsing.flags import flag_columns, flagged_breaks, without_missing
from lfs_ssm.io.parsing.names import (
    ERRORS,
    PERIOD_PART_NAMES,
    SURVEY_COLUMNS,
    is_part_of_year,
    name_key,
    standard_name,
)
from lfs_ssm.io.parsing.number_text import parse_numbers
from lfs_ssm.io.parsing.sampling_errors import error_cells, standard_errors
from lfs_ssm.io.parsing.selection import (
    is_geography,
    labelled_cells,
    labelled_text,
)
from lfs_ssm.io.parsing.sources import Options, Source, announcing, context_for, load
from lfs_ssm.io.parsing.tables import read_periods
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.survey import Rotation, Survey, limits
from lfs_ssm.survey.data import check_kind, rotation_for
from lfs_ssm.survey.period_text import read_cell
from lfs_ssm.survey.periods import FREQUENCY_NAMES, frequency_of
from lfs_ssm.survey.problems import listing, quote
from lfs_ssm.survey.validation import AGGREGATE, KEYS, ONLY_REGION, check_limits, check_table

_COUNT_COLUMNS = ("unemployed", "employed", "unemployment", "employment", "inactive", "count", "total")
_ANNUAL_CODE = re.compile(r"(M13|Q05|JJ00)$")


def read_survey(
    source: Source,
    *,
    rotation: str | int | Rotation | None = None,
    kind: str = "rate",
    options: Options = None,
    periods_per_year: int | None = None,
    like: Survey | None = None,
) -> Survey:
    """Read and validate survey estimates from a file or a DataFrame.

    Parameters
    ----------
    source : path, DataFrame or Series
        A table in any form that `docs/input-files.md` lists.
    rotation : str, int or Rotation, optional
        By default, panels are interviews in consecutive periods.
    kind : {"rate", "total"}, default "rate"
        "rate" for rates and means, or "total" for counts, whose panels and regions add up.
    options : ReadOptions or dict, optional
        Overrides for whatever is otherwise detected.
    periods_per_year : {12, 4, 1}, optional
        The frequency that is needed. It settles a lone date, and any other frequency is refused.
    like : Survey, optional
        The survey that these data continue. Its frequency, aggregates, recovered weights and merged regions
        then hold, as a single new period cannot show them.

    Returns
    -------
    Survey

    Raises
    ------
    InputError
        With each problem's row and remedy.
    """
    context = context_for(source, options)
    if like is not None:
        periods_per_year = periods_per_year or like.periods_per_year
        if (known := (like.se > 0) & (abs(like.estimate) > 0)).any():
            context.usual_cv = float(np.median(like.se[known] / abs(like.estimate[known])))
    with collect_notices() as notices:
        survey = survey_from(source, rotation, kind, context, periods_per_year, like)
    return replace(survey, notices=tuple(notices))


def survey_from(
    source: Source,
    rotation: str | int | Rotation | None,
    kind: str,
    context: Context,
    periods_per_year: int | None = None,
    like: Survey | None = None,
) -> Survey:
    check_kind(kind)
    if rotation is not None:
        Rotation.parse(rotation)
    with announcing(context):
        as_series = partial(_as_series, kind=kind, periods_per_year=periods_per_year)
        vet = partial(refuse_if_past_limits, lengthen=as_series, rotation=rotation, context=context)
        table = load(source, SURVEY_COLUMNS, _holds_estimates, context, vet=vet)
        found = as_series(table, context)
        if table.dimensions is None:
            choose_among_own(table, found, kind, context)
        others = [name for name in table.frame if name not in (*found.values(), *flag_columns(table))]
        unused = [name for name in others if name_key(name) not in PERIOD_PART_NAMES]
        if unused and table.dimensions is None:
            context.detected(f"other columns, which are not used: {listing(map(quote, unused))}")
        frame, pattern, window = _typed(table, found, rotation, periods_per_year, context)
        wholes = named_wholes(frame, like, context) if "region" in frame else []
        _validate(frame, table, found, wholes, pattern, kind, context)
        described = [
            name for name in (*others, found.get("region")) if name and table.frame[name].dtype.kind in "Ob"
        ]
        adjusted = meaning.seasonally_adjusted(table, described, [found["estimate"]], context)
        unit = meaning.unit_of(table, found["estimate"], context)
        if context.options.window is None and window == 1:
            headers = [found["period"], found["estimate"]]
            window = meaning.stated_window(
                table, described, headers, frequency_of(frame["period"].array), context
            )
        frame["break"] = flagged_breaks(table, found["estimate"])
    window = context.options.window or window
    survey = assemble(
        frame,
        wholes,
        kind,
        like,
        context,
        rotation=pattern,
        seasonally_adjusted=adjusted,
        unit=unit,
        window=window,
    )
    warn_if_labels(survey)
    _warn_of_counts(survey, found["estimate"], context)
    return survey


def long_table(source: Source, context: Context) -> tuple[Table, dict[str, str]]:
    """The selected rows, one for each estimate, and the file's name for each column."""
    table = load(source, SURVEY_COLUMNS, _holds_estimates, context)
    return table, _select_long(table, context)[0]


def _as_series(table: Table, context: Context, kind: str, periods_per_year: int | None) -> dict[str, str]:
    """Make the table long, at one frequency, with an agency's series named as regions."""
    found, chosen = _select_long(table, context)
    _keep_one_frequency(table, found, periods_per_year, context)
    unnamed = table.dimensions is not None and "region" not in found
    if unnamed and (regions := name_series(table, chosen, kind, context)) is not None:
        table.frame = table.frame.assign(region=regions)
        found["region"] = "region"
    return found


def _select_long(table: Table, context: Context) -> tuple[dict[str, str], list[str]]:
    """The file's name for each column, and the columns from which values were chosen."""
    found = _survey_columns(table, context)
    for name in ("period", "estimate"):
        if name not in found:
            raise context.error(
                f"{no_such_column(name, list(table.frame.columns))} Rename the column, or name it with "
                f"--read {name}=NAME."
            )
    if context.options.fill_down:
        table.frame = table.frame.assign(
            **{found[k]: fill_down(table.frame[found[k]]) for k in KEYS if k in found}
        )
    _carry_years(table, found, context)
    places = [name for name in table.dimensions or () if is_geography(name)]
    without_missing(table, found, context)
    return select_with_errors(table, found, context, {"region": places[0]} if places else {})


def _survey_columns(table: Table, context: Context) -> dict[str, str]:
    if table.dimensions is None:
        return lengthen(table, match_columns(table, SURVEY_COLUMNS, context), context)
    # An agency's dimensions mean what the agency says, whatever they are called.
    context.unused("wide", reason="the layout is an agency's own")
    errors = [kind for name in table.frame if len(name) > 2 and (kind := standard_name(name)) in ERRORS]
    found = match_columns(
        table, list(dict.fromkeys(["period", "estimate", *errors, *context.options.columns])), context
    )
    if unknown := set(found) - set(SURVEY_COLUMNS):
        raise context.error(
            f"columns names {listing(unknown)}, but the columns read are {listing(SURVEY_COLUMNS, 9)}."
        )
    table.dimensions = [name for name in table.dimensions if name not in found.values()]
    return found


def _holds_estimates(table: Table, context: Context) -> bool:
    try:
        found = _survey_columns(table, context)
    except InputError as error:
        return "no column" not in str(error) or "Choose among" in str(error)
    return (
        "period" in found and "estimate" in found and any(map(read_cell, table.frame[found["period"]][:50]))
    )


def _carry_years(table: Table, found: dict[str, str], context: Context) -> None:
    """Printed tables give the year once, on a row of its own or with its first month, and then only months."""
    cells = table.frame[found["period"]]
    if not any(map(is_part_of_year, text_column(cells.iloc[:50]))):
        return
    texts = text_column(cells)
    years = fill_down(texts.str.extract(r"\b((?:19|20)\d\d)\b", expand=False).fillna(""))
    bare = texts.map(is_part_of_year).to_numpy(bool) & (years != "").to_numpy()
    if bare.any():
        context.detected("a year that is given once for the rows below it")
        heading = (texts == years).to_numpy() & (text_column(table.frame[found["estimate"]]) == "").to_numpy()
        dated = np.where(bare, years.to_numpy(object) + " " + texts.to_numpy(object), texts)
        refuse_unmarked_new_year(pd.unique(dated[~heading]), context)
        table.frame = table.frame.assign(**{found["period"]: dated})[~heading]


def _keep_one_frequency(
    table: Table, found: dict[str, str], periods_per_year: int | None, context: Context
) -> None:
    """A download may hold the same series by year, quarter and month, and blanks where it has no value."""
    frame = table.frame
    if table.dimensions is not None:
        frame = frame[(text_column(frame["estimate"]) != "").to_numpy()]
        if frame.empty:
            raise context.error("the chosen series has no values.")
    codes, values = distinct_cells(frame[found["period"]])
    # In a file of one's own, a year or a quarter among months is likelier a slip.
    stated = found["period"] == "Perioden" or any(name_key(name) in ("freq", "frequency") for name in frame)
    coded = stated or any(_ANNUAL_CODE.search(str(value)) for value in values)
    if table.dimensions is None and not coded and (not context.options.frequency or _are_numbers(values)):
        return
    readings = [read_cell(value) for value in values]
    moving = any(reading and reading.kind == "span" and reading.months == 3 for reading in readings)
    names = {1: "monthly", 3: "monthly" if moving else "quarterly"}
    kinds = np.array([*(names.get(r.length, "annual") if r else "" for r in readings), ""])[codes]
    present = [name for name in ("monthly", "quarterly", "annual") if name in kinds]
    if len(present) > 1:
        asked = context.options.frequency or FREQUENCY_NAMES.get(periods_per_year or 0)
        kept = asked if asked in present else present[0]
        context.detected(f"several frequencies, of which the {kept} is read (see --read frequency)")
        rows = (kinds == kept) | (kinds == "")
        for name in [found["region"]] if "region" in found else filter(is_geography, table.dimensions or ()):
            places = labelled_text(Table(frame, value_labels=table.value_labels), name)
            if lost := sorted(set(places) - set(places[rows])):
                context.notify(
                    f"{listing(lost)} has no {kept} figures, and is left out. For others, set "
                    f"--read frequency={next(other for other in present if other != kept)}."
                )
        frame = frame[rows]
    table.frame = frame


def _are_numbers(periods: list[object]) -> bool:
    """Among 2023.75 and 2024.25, the number 2024 is a first quarter."""
    return all(re.fullmatch(r"\d{4}([.,]\d+)?", str(period)) for period in periods)


def _typed(
    table: Table,
    found: dict[str, str],
    rotation: str | int | Rotation | None,
    periods_per_year: int | None,
    context: Context,
) -> tuple[pd.DataFrame, Rotation | None, int]:
    """The standard columns with their types. Their problems go to the context."""
    cells, problems = table.frame, context.problems
    periods, window = read_periods(
        labelled_cells(table, found["period"], read_cell), context, periods_per_year
    )
    frame = periods.to_frame("period")
    pattern = rotation_for(frame, rotation)
    if "region" in found:
        regions = labelled_text(table, found["region"])
        if (count := regions.nunique()) > limits.MAX_REGIONS:
            check_limits(frame["period"], count, None, pattern, problems)
            problems.raise_if_any()
        # A file of nothing but the total has one region.
        lone_total = count == 1 and regions.iloc[0].casefold() == AGGREGATE.casefold()
        frame["region"] = ONLY_REGION if lone_total else meaning.distinct_names(regions, context)
    if "panel" in found:
        frame["panel"] = interview_numbers(
            labelled_cells(table, found["panel"], panel_number), frame["period"], pattern, context
        )
    else:
        context.unused("panels", "first_interview", reason="there is no panel column")
    errors = error_cells(table, found, context)
    measures = {name: cells[found[name]] for name in ("estimate", "labour_force", "n") if name in found}
    numbers = parse_numbers(measures | errors, context)
    for name in ("estimate", *errors):
        meaning.vet_codes(numbers[name], table.value_labels.get(str(numbers[name].name), {}), context)
    frame = frame.assign(**{name: numbers[name].to_numpy() for name in measures})
    if errors:
        frame["se"] = standard_errors(
            frame, {name: numbers[name] for name in errors}, found["estimate"], table, context
        )
    return frame, pattern, window


def _validate(
    frame: pd.DataFrame,
    table: Table,
    found: dict[str, str],
    wholes: list[str],
    pattern: Rotation | None,
    kind: str,
    context: Context,
) -> None:
    """Raises every problem of every column at once. An aggregate may be called Total, and needs no weight."""
    unread = None
    if context.problems.found:
        given = [name for name in ("period", "panel", "estimate", "labour_force") if name in found]
        unread = pd.DataFrame(
            {name: (text_column(table.frame[found[name]]) != "").to_numpy() for name in given}
        )
    check_table(frame, pattern, kind, context.problems, unread, aggregates=wholes)
    context.problems.raise_if_any()


def _warn_of_counts(survey: Survey, column: str, context: Context) -> None:
    if survey.kind != "rate" or (len(survey.regions) < 2 and not survey.has_panels):
        return
    if survey.unit and meaning.COUNTS.search(survey.unit):
        sign = f"the unit is {quote(survey.unit)}"
    elif name_key(column) in _COUNT_COLUMNS and (survey.estimate > 100).any():
        sign = f"{quote(column)} looks like a count"
    else:
        return
    context.notify(
        f"{sign}, but the estimates are treated as rates or means, so the aggregate is their average. "
        "For counts that add up, set kind to total (--kind total)."
    )
