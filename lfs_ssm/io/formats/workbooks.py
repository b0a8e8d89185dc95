"""Excel and OpenDocument workbooks, as one grid of cells for each sheet."""

import re
import zipfile
from io import BytesIO
from typing import Any

import numpy as np

from lfs_ssm.io.context import Context, Grid
from lfs_ssm.io.formats.cell_formats import column_number, open_document_cells, show_as_formatted
from lfs_ssm.io.formats.files import require
from lfs_ssm.messages import InputError
from lfs_ssm.survey import limits
from lfs_ssm.survey.problems import listing, quote

_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,7})"')
_CELL_WITH_VALUE = re.compile(rb'<(?:\w+:)?c [^>]{0,80}?r="([A-Z]{1,3})(\d{1,7})"[^>]{0,80}(?<!/)><(?!/)')


def read_sheets(data: bytes, context: Context) -> list[Grid]:
    """The sheet that the options name, or else every visible sheet that has anything on it."""
    calamine = require("python_calamine", "excel", f"Reading the workbook {context.name}")
    context.detected("a workbook", notable=False)
    try:
        archive = zipfile.ZipFile(BytesIO(data)) if data.startswith(b"PK") else None
        if archive:
            _check_extents(archive, context)
        book = calamine.CalamineWorkbook.from_filelike(BytesIO(data))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        if context.options.sheet is not None:
            names = [_named_sheet([sheet.name for sheet in sheets], context)]
        else:
            names = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible]
        grids = [_grid(book.get_sheet_by_name(name), archive, context) for name in names]
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # The reader's Rust panics are not Exceptions.
        raise context.error(
            f"the workbook cannot be opened ({error}). Save it again, without a password."
        ) from None
    return [grid for grid in grids if grid.filled.any()] or grids[:1]


def _named_sheet(names: list[str], context: Context) -> str:
    wanted = context.options.sheet
    if isinstance(wanted, str):
        for name in names:
            if name.strip().casefold() == wanted.strip().casefold():
                return name
    if re.fullmatch("[0-9]{1,4}", str(wanted)) and 1 <= int(str(wanted)) <= len(names):
        return names[int(str(wanted)) - 1]
    raise context.error(f"there is no sheet {quote(wanted)}. Choose from {listing(map(quote, names), 20)}.")


def _grid(sheet: Any, archive: zipfile.ZipFile | None, context: Context) -> Grid:
    if sheet.end is None:
        return Grid(np.full((0, 1), "", dtype=object), np.zeros((0, 1), bool), sheet=sheet.name)
    _check_extent(sheet.end[0] + 1, sheet.end[1] + 1, context)
    cells = np.array(sheet.to_python(skip_empty_area=False), dtype=object)
    if archive:
        show_as_formatted(cells, archive, sheet.name)
    # A cell merged downwards stands for each of its rows.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < cells.shape[0] and left < cells.shape[1]:
            cells[top : bottom + 1, left] = cells[top, left]
    filled = np.frompyfunc(lambda cell: not isinstance(cell, str) or bool(cell.strip()), 1, 1)(cells)
    return Grid(cells, filled.astype(bool), sheet=sheet.name)


def _check_extents(archive: zipfile.ZipFile, context: Context) -> None:
    """The reader allocates a sheet's whole rectangle, so one stray cell far away must be caught first."""
    for part in archive.namelist():
        if part == "content.xml":
            for _, down, across, _ in open_document_cells(archive):
                _check_extent(down.stop, across.stop, context)
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", part):
            with archive.open(part) as stream:
                stated = _DIMENSION.search(stream.read(4096))
            if stated and column_number(stated[1].decode()) * int(stated[2]) <= limits.MAX_SHEET_CELLS:
                continue
            # The stated size also counts cells that have only a format.
            rows = columns = 0
            for cell in _CELL_WITH_VALUE.finditer(archive.read(part)):
                rows, columns = max(rows, int(cell[2])), max(columns, column_number(cell[1].decode()))
                _check_extent(rows, columns, context)


def _check_extent(rows: int, columns: int, context: Context) -> None:
    if rows * columns > limits.MAX_SHEET_CELLS:
        raise context.error(
            f"a sheet reaches row {rows:,} and column {columns:,}, over the limit of "
            f"{limits.MAX_SHEET_CELLS:,} cells. Clear stray cells (see Ctrl+End) or save it as CSV."
        )
