"""Named columns of a large file of records, read without the others."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, cell_text
from lfs_ssm.io.formats.delimited import read_grid
from lfs_ssm.io.formats.files import decode, open_unpacked, unicode_encoding
from lfs_ssm.io.formats.streams import Layout, check_layout, delimited_columns, fixed_width_columns
from lfs_ssm.io.formats.typed_files import Part, is_typed_file, read_typed_file
from lfs_ssm.io.parsing.columns import no_such_column, same_name
from lfs_ssm.io.parsing.names import name_key, standard_name
from lfs_ssm.io.parsing.number_text import holds_numbers, parse_numbers, scan
from lfs_ssm.io.parsing.selection import apply_selection, labelled_cells, selected_columns
from lfs_ssm.io.parsing.sources import Options, Source, announcing, context_for, load
from lfs_ssm.io.parsing.tables import read_periods
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.survey.period_text import read_cell

_START_BYTES = 1 << 16
_START_LINES = 20
Choose = Callable[[list[str]], list[str]]


@dataclass(frozen=True)
class Records:
    """`frame` is indexed by row number. It holds a text file's cells as text, and a labelled file's codes."""

    frame: pd.DataFrame
    labels: dict[str, dict[object, str]]
    # Every column of the file, read or not.
    names: list[str]
    context: Context

    def numbers(self, name: str) -> pd.Series:
        """A column as floats. Raises with the row of each cell that is no number."""
        cells, context = self.frame[name], self.context
        others = []
        if not holds_numbers(cells) and scan(cells.iloc[:500], context).either_way.any():
            others = [scan(column.iloc[:500], context) for _, column in self.frame.items()]
        values = parse_numbers({name: cells}, context, others)[name]
        context.problems.raise_if_any()
        return values

    def periods(self, name: str) -> pd.Series:
        cells = labelled_cells(Table(self.frame, value_labels=self.labels), name, read_cell)
        periods = read_periods(cells, self.context).periods
        self.context.problems.raise_if_any()
        return periods


def read_columns(
    source: Source,
    columns: Sequence[str],
    *,
    layout: Layout | None = None,
    rows: int | None = None,
    options: Options = None,
) -> Records:
    """Those columns that match `columns`, which are names or patterns, whatever their case and spacing.

    `layout` serves if the file is fixed-width text. With `rows`, only the first rows are read, and none is
    selected. Otherwise `select` applies, and may leave no row.
    """
    context = context_for(source, options)
    renamed = context.options.columns
    seen: list[str] = []
    conditions = selected_columns(context) if rows is None else []

    def choose(names: list[str]) -> list[str]:
        seen[:] = names
        if conditions is None:
            return names
        wanted = [*columns, *renamed.values(), *conditions]
        keys = {name_key(name) for name in wanted if "*" not in name and "?" not in name}
        return [
            name
            for name in names
            if name_key(name) in keys
            or standard_name(name) in conditions
            or any(fnmatchcase(name.casefold(), pattern.casefold()) for pattern in wanted)
        ]

    with announcing(context):
        check_layout(layout or {}, context)
        table = (
            _streamed(Path(source), Part(choose, rows), layout, context)
            if isinstance(source, str | os.PathLike)
            else None
        )
        if table is None:
            plain = [name for name in columns if "*" not in name]
            table = load(source, plain, lambda found, _: bool(choose(list(found.frame))), context)
            table.frame = table.frame[choose(list(table.frame))].iloc[:rows]
        found = {ours: name for name in reversed(list(table.frame)) if (ours := standard_name(name))}
        for ours, theirs in renamed.items():
            if not (matches := same_name(theirs, list(table.frame))):
                raise context.error(no_such_column(theirs, seen))
            found[ours] = matches[0]
        if rows is None:
            apply_selection(table, found, context, may_leave_none=True)
    if not renamed:
        labels = {name: meanings for name, meanings in table.value_labels.items() if name in table.frame}
        return Records(table.frame, labels, seen, context)
    names = {found[ours]: ours for ours in renamed}
    frame = table.frame.drop(columns=[ours for ours in renamed if ours in table.frame and ours not in names])
    labels = {
        names.get(name, name): meanings for name, meanings in table.value_labels.items() if name in frame
    }
    return Records(frame.rename(columns=names), labels, [names.get(name, name) for name in seen], context)


def _streamed(path: Path, part: Part, layout: Layout | None, context: Context) -> Table | None:
    """None for a file that only the general reader understands, such as a workbook or a table with titles."""
    options = context.options
    if not path.is_file() or options.header_row not in (None, 1) or options.table or options.sheet:
        return None
    with open_unpacked(path, context.name, options.member) as (stream, packed):
        start = stream.read(_START_BYTES) + stream.readline(_START_BYTES * 16)
        stream.seek(0)
        if is_typed_file(start):
            return read_typed_file(stream if packed else path, context, part)
        if b"\0" in start or unicode_encoding(start, options.encoding):
            return None
        names = _header(start, context)
        if layout and not part.choose(names) and not {*map(name_key, layout)} & {*map(name_key, names)}:
            chosen = {name: layout[name] for name in part.choose(list(layout))} or layout
            return Table(fixed_width_columns(stream, chosen, part.rows, context))
        wanted = part.choose(names)
        # A space before a quotation mark, or a first line that is no whole header, needs the general reader.
        spaced = f'{context.separator} "'.encode() in start
        if not wanted or len(set(names)) < len(names) or options.encoding or spaced or "" in names[1:]:
            return None
        frame = delimited_columns(stream, names, wanted, part.rows, context)
        return None if frame is None else Table(frame)


def _header(start: bytes, context: Context) -> list[str]:
    """The first line's fields."""
    try:
        with collect_notices(quiet=True):
            text = decode(
                b"".join(start.splitlines(True)[:_START_LINES]), context.name, context.options.encoding
            )[0]
        trial = Context(context.name, context.options)
        grid = read_grid(text, trial)
    except InputError:
        return []
    context.separator = trial.separator
    if grid.lengths is None or not grid.filled[0].any():
        return []
    return [" ".join(cell_text(cell).split()) for cell in grid.cells[0, np.arange(grid.lengths[0])]]
