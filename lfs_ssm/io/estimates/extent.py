"""Refuses a large file of survey estimates that is past the limits, before its cells are read."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import pandas as pd

from lfs_ssm.io.context import Context, Table, text_column
from lfs_ssm.io.estimates.panels import interview_numbers
from lfs_ssm.io.formats import excerpts
from lfs_ssm.io.formats.files import unicode_encoding
from lfs_ssm.io.parsing.meaning import distinct_names
from lfs_ssm.io.parsing.sources import is_text, named_table, table_in
from lfs_ssm.io.parsing.tables import read_periods
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.survey import Rotation
from lfs_ssm.survey.data import rotation_for
from lfs_ssm.survey.problems import Problems
from lfs_ssm.survey.validation import KEYS, ONLY_REGION, check_limits, check_years

# Smaller files are read about as fast as they are scanned, and `check` then lists their other problems too.
LARGE_TEXT_BYTES = 1_000_000
LARGE_PARQUET_BYTES = 100_000

# Makes a table long, and gives its name for each standard column.
Lengthen = Callable[[Table, Context], dict[str, str]]


def refuse_if_past_limits(
    data: bytes, lengthen: Lengthen, rotation: str | int | Rotation | None, context: Context
) -> None:
    """Any other fault is left for the full reading, which alone can tell that it is one."""
    parquet = data.startswith(b"PAR1")
    if len(data) < (LARGE_PARQUET_BYTES if parquet else LARGE_TEXT_BYTES) or context.options.table:
        return
    if not parquet and not is_text(data):
        return
    options = context.options
    if not parquet and unicode_encoding(data, options.encoding):
        options = options.model_copy(update={"encoding": None})
    trial, problems = Context(context.name, options), Problems(context.name)
    parts: dict[str, list[pd.Series]] = {}
    with collect_notices(quiet=True):
        with suppress(InputError):
            for key, cells in _key_cells(data, parquet, lengthen, context, trial):
                parts.setdefault(key, []).append(text_column(cells).drop_duplicates())
        keys = {key: pd.concat(cells).drop_duplicates() for key, cells in parts.items()}
        if "period" not in keys:
            return
        with suppress(InputError):
            periods = read_periods(keys["period"], trial).periods
            check_years(keys["period"][periods.isna().to_numpy()], problems)
            pattern = rotation_for(periods.to_frame("period"), rotation)
            panels = keys.get("panel")
            if panels is not None:
                as_written = options.panels in (None, "interview")
                numbers = interview_numbers(panels, periods, pattern, trial) if as_written else 1.0
                panels = pd.Series(numbers, index=panels.index)
            names = keys.get("region", pd.Series([ONLY_REGION]))
            if options.similar_names == "merge":
                names = distinct_names(names, trial)
            regions = names[names != ""].nunique()
            check_limits(periods, regions, panels, pattern, problems)
    problems.raise_if_any()


def _key_cells(
    data: bytes, parquet: bool, lengthen: Lengthen, context: Context, trial: Context
) -> Iterator[tuple[str, pd.Series]]:
    """Periods, regions and panels: those at the start, which has a wide table's names, and then the rest."""
    if parquet:
        table = named_table(excerpts.parquet_start(data, trial), trial)
    else:
        table = table_in(excerpts.text_start(data, context), (), None, trial)
    own, start = (
        list(table.frame if parquet else table.positions),
        Table(table.frame, positions=table.positions),
    )
    # The rows that `select` keeps may all come later.
    found = lengthen(table, Context(trial.name, trial.options.model_copy(update={"select": ()})))
    places = [name for name in table.dimensions or () if name in own]
    columns = {key: found[key].split(" + ") for key in KEYS if key in found}
    columns = {key: names for key, names in columns.items() if set(names) <= set(own)}
    if not trial.options.select:
        yield from ((key, table.frame[found[key]]) for key in KEYS if key in found)
    groups = [*columns.values(), *([name] for name in places)]
    if not groups:
        return
    if parquet:
        table = named_table(excerpts.parquet_excerpt(data, groups, trial), trial)
    else:
        excerpt = excerpts.text_excerpt(data, start, groups, trial.separator or ",", context)
        table = table_in(excerpt.data, (), None, trial)
        table.frame.index = excerpt.rows.take(table.frame.index - 1, mode="clip")
    found = lengthen(table, trial)
    yield from ((key, table.frame[found[key]]) for key in KEYS if key in found)
