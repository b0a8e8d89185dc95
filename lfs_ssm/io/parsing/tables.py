"""Any table, with typed columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, cell_text, distinct_cells, text_column
from lfs_ssm.io.parsing import meaning
from lfs_ssm.io.parsing.columns import fill_down, match_columns, no_such_column, read_argument
from lfs_ssm.io.parsing.error_rows import select_with_errors
from lfs_ssm.io.parsing.flags import without_missing
from lfs_ssm.io.parsing.names import ERRORS, INTERVALS, QUARTER_NAMES, SURVEY_COLUMNS, name_key, split_unit
from lfs_ssm.io.parsing.number_text import (
    NumberColumn,
    decimal_mark,
    holds_numbers,
    parse_numbers,
    read_number,
    scan,
    settle,
)
from lfs_ssm.io.parsing.sampling_errors import error_cells, standard_errors
from lfs_ssm.io.parsing.selection import apply_selection, labelled_cells, labelled_text
from lfs_ssm.io.parsing.sources import Options, Source, announcing, context_for, load
from lfs_ssm.messages import notify
from lfs_ssm.survey.period_text import read_cell
from lfs_ssm.survey.periods import FREQUENCY_NAMES, Dated, date_cells, numbered_as_quarters
from lfs_ssm.survey.problems import quote

_CODE = re.compile(r"^[ +-]*(?:0\d|\d{16,} *$)", re.MULTILINE)
_FREQUENCIES = {name: count for count, name in FREQUENCY_NAMES.items()}
_TRUTH = {"TRUE": True, "FALSE": False, "True": True, "False": False}


def read_table(
    source: Source,
    *,
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
    periods: Sequence[str] = (),
    optional: Sequence[str] = (),
    options: Options = None,
) -> pd.DataFrame:
    """Read any table from a file or a DataFrame.

    Columns that are not named become numbers where all their cells are, and otherwise stay as typed, as do
    codes such as `01`. Blank cells are missing values.

    Parameters
    ----------
    source : path, DataFrame or Series
    text, numbers, periods : sequence of str, optional
        Columns that get that type and that spelling. An `se` among the numbers is made from whatever form of
        sampling error the table has.
    optional : sequence of str, optional
        Those of them that may be absent.
    options : ReadOptions or dict, optional
        Overrides for whatever is otherwise detected.

    Returns
    -------
    DataFrame
        The file's columns, indexed by its row numbers.

    Raises
    ------
    InputError
        With each problem's row and remedy.
    """
    context = context_for(source, options)
    return table_from(source, _names(text), _names(numbers), _names(periods), _names(optional), context)


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def table_from(
    source: Source,
    text: list[str],
    numbers: list[str],
    periods: list[str],
    optional: list[str],
    context: Context,
) -> pd.DataFrame:
    wanted = list(dict.fromkeys([*text, *numbers, *periods]))
    required = [name for name in wanted if name not in optional]
    mapped = [name for name in context.options.columns if name not in wanted]
    substitutes = [name for name in ERRORS if "se" in numbers and name not in wanted + mapped]

    def suits(table: Table, trial: Context) -> bool:
        found = match_columns(table, wanted + mapped + substitutes, trial, years_as_periods=True)
        return table.frame.shape[1] > 1 and all(name in found or name == "se" for name in required)

    with announcing(context):
        context.unused(
            "wide",
            "panels",
            "first_interview",
            "seasonally_adjusted",
            "window",
            "aggregate",
            "merge",
            "borders",
            reason="a plain table is read",
        )
        table = load(source, wanted, suits, context)
        found = match_columns(table, wanted + mapped + substitutes, context, years_as_periods=True)
        for name in required:
            if name not in found and name != "se":
                _note_absence(name, table, context)
        context.problems.raise_if_any()
        if context.options.fill_down:
            labels = [found[name] for name in (*text, *periods) if name in found]
            table.frame = table.frame.assign(**{name: fill_down(table.frame[name]) for name in labels})
        if "estimate" in found:
            without_missing(table, found, context)
        if "se" in numbers and "estimate" in found:
            found = select_with_errors(table, found, context)[0]
        else:
            apply_selection(table, found, context)
        errors = {}
        if "se" in numbers and "se" not in found:
            usable = ERRORS if "estimate" in found else ("variance", "moe")
            errors = error_cells(table, {k: v for k, v in found.items() if k in usable}, context)
        if "se" in required and "se" not in found and not errors:
            _note_absence("se", table, context)
            context.problems.raise_if_any()
        # A variance or a cv comes back under that name; limits stay as they were typed.
        kept = [kind for kind in errors if kind not in INTERVALS]
        found = {ours: theirs for ours, theirs in found.items() if ours not in substitutes or ours in kept}
        numbers = [*numbers, *kept] + ["estimate"] * bool(errors and "estimate" in found)
        frame = _typed(table, found, text, numbers, periods, context)
        if errors:
            frame["se"] = standard_errors(
                frame, parse_numbers(errors, context), found.get("estimate", ""), table, context
            )
        context.problems.raise_if_any()
    return frame


def _note_absence(name: str, table: Table, context: Context) -> None:
    remedy = f"Rename the column, or name it with {read_argument(name, 'NAME')}."
    context.problems.add(f"{no_such_column(name, list(table.frame.columns))} {remedy}")


def read_periods(cells: pd.Series, context: Context, periods_per_year: int | None = None) -> Dated:
    frequency = _FREQUENCIES.get(context.options.frequency or "")
    if frequency and periods_per_year and frequency != periods_per_year:
        raise context.error(f"frequency is set to {context.options.frequency}, which these data cannot be.")
    if cells.dtype == object and len(cells) and isinstance(cells.iloc[0], list | dict | np.ndarray):
        cells = text_column(cells)
    if name_key(split_unit(str(cells.name))[0]) in QUARTER_NAMES and (frequency or periods_per_year) in (
        None,
        4,
    ):
        cells = numbered_as_quarters(cells)
    return date_cells(
        cells,
        context.problems,
        periods_per_year=frequency or periods_per_year,
        day_first=context.options.day_first,
        declared=frequency is not None,
    )


def _typed(
    table: Table,
    found: dict[str, str],
    text: list[str],
    numbers: list[str],
    periods: list[str],
    context: Context,
) -> pd.DataFrame:
    cells = table.frame
    others = [name for name in cells if name not in found and name not in found.values()]
    # The standard names get their standard spelling, so that a caller can look for an optional `se`.
    standard = {
        name_key(name): name for name in SURVEY_COLUMNS if name not in (*cells, *found, "n", *INTERVALS)
    }
    sources = found | {standard.pop(name_key(name), name): name for name in others}
    positions = {name: at for at, name in enumerate(cells.columns)}
    sources = dict(sorted(sources.items(), key=lambda pair: positions[pair[1]]))

    named = {ours: cells[theirs] for ours, theirs in sources.items() if ours in numbers}
    loose = [
        ours for ours in sources if ours not in (*text, *numbers, *periods, "region") and not table.typed
    ]
    scans = {ours: column for ours in loose if (column := _scan_if_numbers(cells[sources[ours]], context))}
    columns = parse_numbers(named, context, list(scans.values()))
    evidence = list(scans.values())
    if any(column.either_way.any() for column in evidence):
        evidence += [scan(column, context) for column in named.values() if not holds_numbers(column)]
    for ours, theirs in sources.items():
        if ours in periods:
            columns[ours] = read_periods(labelled_cells(table, theirs, read_cell), context).periods
        elif ours in columns:
            continue
        elif ours in text or ours == "region":
            columns[ours] = _names_or_missing(labelled_text(table, theirs))
            if ours == "region":
                columns[ours] = meaning.distinct_names(columns[ours], context)
        elif table.typed:
            labels = table.value_labels.get(theirs)
            all_labelled = labels and cells[theirs].dropna().isin(list(labels)).all()
            columns[ours] = _names_or_missing(labelled_text(table, theirs)) if all_labelled else cells[theirs]
        elif ours in scans:
            columns[ours] = _inferred_numbers(scans[ours], evidence, context)
        else:
            columns[ours] = _inferred_text(cells[theirs])
    frame = pd.DataFrame({ours: columns[ours].array for ours in sources}, index=cells.index)
    return frame.infer_objects()


def _names_or_missing(texts: pd.Series) -> pd.Series:
    return texts.where(texts != "")


def _inferred_text(cells: pd.Series) -> pd.Series:
    texts = text_column(cells)
    if texts.iloc[0] in _TRUTH and texts.isin(list(_TRUTH)).all():
        return texts.map(_TRUTH).astype(bool)
    return _names_or_missing(texts)


def _scan_if_numbers(cells: pd.Series, context: Context) -> NumberColumn | None:
    """None for a column of names or codes."""
    sample = [value for value in distinct_cells(cells.iloc[:: len(cells) // 500 + 1])[1] if cell_text(value)]
    if len(sample) > 10 and 2 * sum(read_number(value) is not None for value in sample) < len(sample):
        return None
    column = scan(cells, context)
    if _CODE.search("\n".join(value for value in column.values if isinstance(value, str))):
        return None
    readable = np.count_nonzero(~np.isnan(np.fmin(column.under["."], column.under[","])))
    # Among whole numbers, 1A and F are likelier codes than a flag and a suppressed value.
    coded = any(
        cell_text(column.values[code]).isalpha()
        for code in column.marks
        if len(str(column.values[code])) == 1
    )
    spaced = bool(column.flags) and any(re.search(r"\d [^\d]", str(value)) for value in column.values)
    measured = bool(column.votes(".") or column.votes(",") or readable > 20 or spaced)
    if column.bad and readable >= 4 * len(column.bad) and measured:
        at = column.rows(column.bad)[0]
        context.notify(
            f"column {quote(cells.name)} is kept as text, because {quote(cells.iloc[at])} in row "
            f"{cells.index[at]} is not a number."
        )
    if column.bad or (column.marks and not readable) or ((coded or column.flags) and not measured):
        return None
    return column


def _inferred_numbers(column: NumberColumn, others: list[NumberColumn], context: Context) -> pd.Series:
    """Nobody asked for this column, so a fault in it gives text and a notice, not an error."""
    found, context.problems.found = context.problems.found, []
    numbers = settle(column, others, context)
    faults, context.problems.found = context.problems.found, found
    if faults:
        notify(f"{faults[0]} Until then the column is kept as text.")
        return _inferred_text(column.cells)
    mark = decimal_mark(column, others, context) or "."
    whole = (numbers == numbers.round()).all() and abs(numbers).max() < 2**53
    written_whole = not any(mark in value for value in column.values if isinstance(value, str))
    return numbers.astype(np.int64) if whole and written_whole else numbers
