"""From a path or a DataFrame to a table of named, untyped columns."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from lfs_ssm.io.context import Context, Grid, Table
from lfs_ssm.io.formats.delimited import read_grid
from lfs_ssm.io.formats.files import decode, is_workbook_archive, read_bytes, shown, unpack
from lfs_ssm.io.formats.json_stat import read_json_stat
from lfs_ssm.io.formats.typed_files import from_frame, is_typed_file, read_typed_file
from lfs_ssm.io.formats.workbooks import read_sheets
from lfs_ssm.io.options import ReadOptions
from lfs_ssm.io.parsing.agencies import agency_table, describe_long_download
from lfs_ssm.io.parsing.columns import header_keys
from lfs_ssm.io.parsing.layout import find_table
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.survey import limits
from lfs_ssm.survey.problems import listing, quote

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Options = ReadOptions | Mapping[str, Any] | None
Suits = Callable[[Table, Context], bool]
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def context_for(source: Source, options: Options) -> Context:
    if not isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
        raise InputError(f"The data must be a file's path or a DataFrame, not {type(source).__name__}.")
    name = shown(Path(source).name) if isinstance(source, str | os.PathLike) else "data"
    return Context(name, options if isinstance(options, ReadOptions) else ReadOptions.build(options or {}))


@contextmanager
def announcing(context: Context) -> Iterator[Context]:
    """Say what was detected, above all when reading then fails."""
    try:
        yield context
    finally:
        context.announce()


def load(
    source: Source,
    wanted: Iterable[str],
    suits: Suits,
    context: Context,
    *,
    vet: Callable[[bytes], None] | None = None,
) -> Table:
    """`wanted` names help to find the header, and `suits` to find the right sheet of a workbook.

    `vet` sees a file's content, unpacked, before it is read.
    """
    if not isinstance(source, str | os.PathLike):
        return named_table(from_frame(source), context)
    return table_in(_content(Path(source), vet, context), wanted, suits, context)


def _content(path: Path, vet: Callable[[bytes], None] | None, context: Context) -> bytes:
    data, steps = unpack(read_bytes(path, limits.MAX_FILE_BYTES), context.name, context.options.member)
    for step in steps:
        context.detected(step, notable="archive" in step)
    if vet:
        vet(data)
    return data


def is_text(data: bytes) -> bool:
    return not (is_typed_file(data) or data.startswith(_OLD_EXCEL) or is_workbook_archive(data))


def table_in(data: bytes, wanted: Iterable[str], suits: Suits | None, context: Context) -> Table:
    if (table := read_typed_file(data, context)) is not None:
        return named_table(table, context)
    keys = header_keys(wanted, context)
    if not is_text(data):
        context.unused("encoding", "separator", reason="this is a workbook")
        grids = [_split_lines(grid, context) for grid in read_sheets(data, context)]
    else:
        context.unused("sheet", reason="this is not a workbook")
        context.check_size(data.count(b"\n"), 1)
        text, encoding = decode(data, context.name, context.options.encoding)
        del data
        context.detected(f"{encoding} text", notable=encoding.startswith(("UTF-16", "UTF-32")))
        if (table := read_json_stat(text, context)) is not None:
            return table
        grids = [read_grid(text, context)]
        del text
    if context.options.header_row is None and (table := agency_table(grids, context)) is not None:
        return table
    grid = grids[0] if len(grids) == 1 else _choose_sheet(grids, keys, suits, context)
    if grid.sheet is not None:
        context.detected(f"the table on sheet {quote(grid.sheet)}", notable=len(grids) > 1)
    return _with_distinct_names(find_table(grid, keys, context), context)


def _split_lines(grid: Grid, context: Context) -> Grid:
    """A CSV file that a spreadsheet opened with the wrong separator has each whole line in column A."""
    lines = [str(cell) for cell in grid.cells[:, 0]] if grid.filled.shape[1] == 1 else []
    if len(lines) < 2 or not any(all(mark in line for line in lines if line) for mark in ",;\t|"):
        return grid
    return replace(read_grid("\n".join(lines) + "\n", context), sheet=grid.sheet)


def named_table(table: Table, context: Context) -> Table:
    context.unused("separator", "sheet", "table", "header_row", reason="the data come with named columns")
    if not len(table.frame) or not table.frame.shape[1]:
        raise context.error("there are no rows of data.")
    return _with_distinct_names(table, context)


def _choose_sheet(grids: list[Grid], keys: frozenset[str], suits: Suits | None, context: Context) -> Grid:
    candidates = []
    for grid in grids:
        # Any table counts, so that a sheet with two of them is not passed over for another sheet.
        trial = Context(
            context.name, context.options.model_copy(update={"table": context.options.table or 1})
        )
        with collect_notices(quiet=True), suppress(InputError):
            table = find_table(grid, keys, trial)
            table.frame = table.frame.loc[:, ~table.frame.columns.duplicated()]
            if suits is None or suits(table, trial):
                candidates.append(grid)
    if len(candidates) != 1:
        names = listing((quote(grid.sheet) for grid in candidates or grids), 20)
        fault = (
            f"the sheets {names} each hold a table" if candidates else f"no sheet of {names} has the columns"
        )
        raise context.ask(f"{fault}. Choose one, as in", "--sheet", str((candidates or grids)[0].sheet))
    return candidates[0]


def _with_distinct_names(table: Table, context: Context) -> Table:
    frame = table.frame
    for name in (name for name, count in Counter(frame.columns).items() if count > 1):
        copies = [column for _, column in frame[name].items()]
        if not all(copy.astype(object).equals(copies[0].astype(object)) for copy in copies[1:]):
            raise context.error(f"{len(copies)} columns are named {quote(name)}. Rename or remove one.")
    if frame.columns.has_duplicates:
        table.frame = frame.loc[:, ~frame.columns.duplicated()]
    return describe_long_download(table, context)
