"""What the workbook reader does not give: 0.073 shown as 7.3%, 1 shown as 01, errors and bare formulas."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np

_BUILT_IN = {"9": "0%", "10": "0.00%"}
_ERROR_OR_FORMULA = re.compile(rb't="e"|</(?:\w+:)?f>')
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def show_as_formatted(cells: np.ndarray, archive: zipfile.ZipFile, sheet: str) -> None:
    """Replace such cells by the text that their author sees."""
    parts = set(archive.namelist())
    if {"xl/styles.xml", "xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= parts:
        _show_excel(cells, archive, sheet)
    elif "content.xml" in parts:
        for name, rows, columns, kind in open_document_cells(archive):
            if name == sheet and kind == "percentage":
                cells[rows, columns] = _formatted(cells[rows.start, columns.start], "%")


def _formatted(value: object, code: str) -> object:
    if not isinstance(value, int | float) or isinstance(value, bool):
        return value
    if "%" in code:
        return f"{value * 100:.15g}%"
    return f"{int(value):0{len(code)}}" if float(value).is_integer() else value


def open_document_cells(archive: zipfile.ZipFile) -> Iterator[tuple[str, slice, slice, str]]:
    """Each block of equal cells that have a value: its sheet, rows, columns and type."""
    sheet, row = "", 0
    with archive.open("content.xml") as stream:
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                sheet, row = element.get(f"{_TABLE}name", ""), 0
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                rows, column = slice(row, row + int(element.get(f"{_TABLE}number-rows-repeated", 1))), 0
                for cell in element:
                    columns = slice(column, column + int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
                    if kind := cell.get(_VALUE_TYPE):
                        yield sheet, rows, columns, kind
                    column = columns.stop
                row = rows.stop
                element.clear()


def _excel_cells(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """A row or a cell that does not state its place follows the one before."""
    row = 0
    with archive.open(part) as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag.endswith("}row"):
                row, column = int(element.get("r", row + 1)), 0
                for cell in element:
                    column = column_number(cell.get("r", "").rstrip("0123456789")) or column + 1
                    yield row - 1, column - 1, cell
                element.clear()


def _show_excel(cells: np.ndarray, archive: zipfile.ZipFile, sheet: str) -> None:
    formats = _telling_formats(ElementTree.fromstring(archive.read("xl/styles.xml")))
    part = _part_of(sheet, archive)
    if not formats and not _ERROR_OR_FORMULA.search(archive.read(part)):
        return
    formulas = []
    for row, column, cell in _excel_cells(archive, part):
        if row >= len(cells) or column >= cells.shape[1]:
            continue
        if cell.get("t") == "e":
            cells[row, column] = cell.findtext("{*}v", "")
        elif code := formats.get(int(cell.get("s", 0))):
            cells[row, column] = _formatted(cells[row, column], code)
        if len(cell) and cell[0].tag.endswith("}f"):
            formulas.append((row, column, cell[0].text or "", cell.findtext("{*}v"), cell.get("t")))
    # Formulas that a program wrote and no spreadsheet has worked out are blank, or all 0.
    pending = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") and all(f[3] == "0" for f in formulas)
    for row, column, formula, value, kind in formulas:
        if pending or (not value and kind != "str"):
            cells[row, column] = f"={formula}"


def _telling_formats(styles: ElementTree.Element) -> dict[int, str]:
    codes = _BUILT_IN | {
        entry.attrib["numFmtId"]: entry.attrib["formatCode"] for entry in styles.iterfind("{*}numFmts/*")
    }
    # A quoted or escaped % is only a suffix, and does not scale the number.
    used = [
        re.sub(r'"[^"]*"|[\\_].', "", codes.get(style.get("numFmtId", ""), ""))
        for style in styles.iterfind("{*}cellXfs/*")
    ]
    return {style: code for style, code in enumerate(used) if "%" in code or re.fullmatch("00+", code)}


def _part_of(sheet: str, archive: zipfile.ZipFile) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    entry = next(entry for entry in book.iterfind("{*}sheets/*") if entry.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    return str(PurePosixPath("xl", target)).lstrip("/")
