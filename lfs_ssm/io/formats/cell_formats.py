"""What the workbook reader does not give: 0.073 shown as 7.3%, 1 shown as 01, errors and bare formulas."""

import html
import re
import zipfile
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np

_BUILT_IN = {"9": "0%", "10": "0.00%"}
_STYLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,7})"(?: t="n")? s="(\d{1,9})"')
_ERROR_CELL = re.compile(
    rb'<c r="([A-Z]{1,3})(\d{1,7})"[^>]{0,80} t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>([^<]*)'
)
_FORMULA_CELL = re.compile(
    rb'<c r="([A-Z]{1,3})(\d{1,7})"([^>]{0,80})><f[^>]*>(?:([^<]*)</f>)?(?:<v>([^<]*))?'
)


def column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def show_as_formatted(cells: np.ndarray, archive: zipfile.ZipFile, sheet: str) -> None:
    """Replace such cells by the text that their author sees."""
    if not {"xl/styles.xml", "xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
        return
    formats = _telling_formats(ElementTree.fromstring(archive.read("xl/styles.xml")))
    xml = archive.read(_part_of(sheet, archive))
    for cell, text in _without_values(xml, b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")):
        if place := _place(cell, cells):
            cells[place] = text
    for cell in _STYLED_CELL.finditer(xml) if formats else ():
        code = formats.get(int(cell[3]))
        if code and (place := _place(cell, cells)) and type(cells[place]) in (int, float):
            if "%" in code:
                cells[place] = f"{cells[place] * 100:.15g}%"
            elif float(cells[place]).is_integer():
                cells[place] = f"{int(cells[place]):0{len(code)}}"


def _place(cell: re.Match[bytes], cells: np.ndarray) -> tuple[int, int] | None:
    row, column = int(cell[2]) - 1, column_number(cell[1]) - 1
    return (row, column) if row < len(cells) and column < cells.shape[1] else None


def _without_values(xml: bytes, to_be_calculated: bool) -> list[tuple[re.Match[bytes], str]]:
    """Errors, and formulas that a program wrote and no spreadsheet has worked out: those are blank or all 0."""
    errors = list(_ERROR_CELL.finditer(xml)) if b't="e"' in xml else []
    formulas = list(_FORMULA_CELL.finditer(xml)) if b"</f>" in xml else []
    if not (to_be_calculated and all(cell[5] == b"0" for cell in formulas)):
        formulas = [cell for cell in formulas if not cell[5] and b't="str"' not in cell[3]]
    return [(cell, cell[3].decode()) for cell in errors] + [
        (cell, "=" + html.unescape((cell[4] or b"").decode())) for cell in formulas
    ]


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
