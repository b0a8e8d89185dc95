"""Text with commas, semicolons, tabs or bars, as a grid of cells."""

import csv
import re
from io import BytesIO, TextIOWrapper
from itertools import chain, islice

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Grid, PackedCells
from lfs_ssm.io.formats.streams import looks_fixed_width

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_SAMPLE_CHARACTERS = 200_000
_SAMPLE_LINES = 300
_CHUNK_ROWS = 2_000
_QUOTE_REMEDY = 'a quotation mark (") opens here and is not closed on the line. Close or remove it.'


def read_grid(text: str, context: Context) -> Grid:
    if re.match(r'\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*")', text[:200], re.IGNORECASE):
        raise context.error(
            "this is a web page, XML or JSON, not a table. Download or save it as CSV or JSON-stat."
        )
    if looks_fixed_width(text) and context.options.separator is None:
        raise context.error(
            "it has fields of fixed width and no header. For person records, give the layout in the model "
            "file, as in layout = { HRMIS = [63, 64] }; otherwise save it as CSV with a header."
        )
    text = _without_outer_quotes(text, context)
    declared = re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    separator = context.options.separator or (declared[1] if declared else _detect_separator(text))
    if separator == '"':
        raise context.error("a quotation mark cannot be the separator. Correct the sep= line.", row=1)
    context.separator = separator
    context.detected(
        f"{_SEPARATORS.get(separator, 'spaces' if separator == ' ' else repr(separator))} between fields",
        notable=separator != ",",
    )
    lines = text.count("\n", 0, -1) + 1
    context.check_size(lines, text.count(separator) // lines + 1)

    stream = TextIOWrapper(BytesIO(text.encode(errors="replace")), encoding="utf-8", newline="")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    # The blank comes first, so that position 0 fills out short rows.
    texts, chunks, lengths = [np.array([""], dtype=object)], [], []
    height, width, known = 0, 1, 1
    while rows := _next_rows(reader, height, context):
        sizes = np.fromiter(map(len, rows), dtype=np.int32, count=len(rows))
        width = max(width, int(sizes.max()))
        context.check_size(height + len(rows), width)
        codes, values = _pack(rows, sizes, height, context)
        chunks.append((codes + known).astype(np.int32))
        texts.append(values)
        lengths.append(sizes)
        height, known = height + len(rows), known + len(values)
    positions = np.zeros((height, width), dtype=np.int32, order="F")
    for number, (codes, sizes) in enumerate(zip(chunks, lengths, strict=True)):
        positions[number * _CHUNK_ROWS :][: len(sizes)][np.arange(width) < sizes[:, None]] = codes
    cells = PackedCells(positions, np.concatenate(texts))
    nonblank = np.fromiter(map(bool, map(str.strip, cells.texts)), dtype=bool, count=known)
    all_lengths = np.concatenate(lengths) if lengths else None
    if all_lengths is not None and _has_row_names(text, cells, all_lengths):
        context.detected("row names with no name in the header")
        positions[0], all_lengths[0] = np.roll(positions[0], 1), width
    return Grid(cells, nonblank[positions], all_lengths)


def _has_row_names(text: str, cells: PackedCells, lengths: np.ndarray) -> bool:
    """R's write.table starts each row with its name, and the header with no field for it."""
    if len(lengths) < 2 or lengths[0] < 2 or (lengths[1:] != lengths[0] + 1).any():
        return False
    names, last = cells[1:_SAMPLE_LINES, 0], cells[1:_SAMPLE_LINES, -1]
    if len(set(names)) < len(names) or not any(last) or not all(name.isdecimal() for name in names):
        return False
    # R quotes them. Rows that start with 202401, and each have a stray separator, must not pass.
    return bool(re.match(r'".*\n"', text)) or min(map(len, names)) < 4


def _next_rows(reader: "csv._reader", rows_before: int, context: Context) -> list[list[str]]:  # type: ignore[name-defined]
    rows: list[list[str]] = []
    try:
        rows.extend(islice(reader, _CHUNK_ROWS))
    except csv.Error:
        text = f"a cell is over {csv.field_size_limit():,} characters long; perhaps {_QUOTE_REMEDY}"
        raise context.error(text, row=rows_before + len(rows) + 1) from None
    return rows


def _pack(
    rows: list[list[str]], sizes: np.ndarray, rows_before: int, context: Context
) -> tuple[np.ndarray, np.ndarray]:
    """The cells end to end, as positions among their different values, and those values."""
    codes, values = pd.factorize(np.fromiter(chain.from_iterable(rows), dtype=object, count=sizes.sum()))
    if "\n" in "".join(values):
        # A cell may hold a line break, but one that holds whole rows has swallowed them.
        field_break = re.compile(re.escape(context.separator or ",") + r"(?! [^\W\d])")
        for code, value in enumerate(values):
            if "\n" in value:
                row = int(np.searchsorted(np.cumsum(sizes), np.argmax(codes == code), side="right"))
                runs_to_end = value.endswith("\n") and row == len(rows) - 1
                if len(field_break.findall(value)) >= (1 if runs_to_end else max(np.median(sizes) - 1, 1)):
                    raise context.error(_QUOTE_REMEDY, row=rows_before + row + 1)
    return codes, values


def _detect_separator(text: str) -> str:
    """The separator that leaves the most cells with no other separator inside them."""
    sample = text[:_SAMPLE_CHARACTERS]
    if re.match(r"[\w,]+\\\w+\t", sample):
        return "\t"  # Eurostat packs its dimensions into the first field, with commas.
    lines = re.sub(r'"[^"\n]*"', "q", sample).split("\n")[:_SAMPLE_LINES]
    stray = re.compile(r"[;\t|]|,(?! )")
    number = re.compile(r"[^\w;\t|,]*\d[\d.,\s']*[^\d;\t|,]*")

    def score(separator: str) -> int:
        cells = [cell.strip() for line in lines if separator in line for cell in line.split(separator)]
        if not cells:
            return -len(sample)
        return sum(-1 if stray.search(cell) and not number.fullmatch(cell[:40]) else 1 for cell in cells)

    best = max(_SEPARATORS, key=score)
    # R's write.table and printed tables have only spaces, with perhaps a decimal comma below the header.
    rows = [line.split() for line in lines[:-1] or lines if line.strip()]
    if len(rows) > 1 and len(rows[0]) > 1 and best not in "".join(rows[0]):
        widths = {len(row) for row in rows[1:]}
        if widths in ({len(rows[0])}, {len(rows[0]) + 1}) and not re.search(r"[;\t|]|,\D", "\n".join(lines)):
            return " " if best != "," or _commas_are_decimal(rows[1:]) else best
    return best


def _commas_are_decimal(rows: list[list[str]]) -> bool:
    return all(re.fullmatch(r"-?\d+,\d+", cell) for row in rows for cell in row if "," in cell)


def _without_outer_quotes(text: str, context: Context) -> str:
    """A spreadsheet that took each line for one cell saves it in quotes."""
    lines = text[:_SAMPLE_CHARACTERS].split("\n")[:-1][:_SAMPLE_LINES]
    whole = re.compile(r'"((?:[^"\n]|"")*)";*$', re.MULTILINE)
    if len(lines) < 2 or not all(whole.match(line) and re.search(r"[,;\t|].*.", line) for line in lines):
        return text
    if re.fullmatch(r'"[^,;\t|]*";*', lines[0]):
        return text
    context.detected("quotes round whole lines")
    return whole.sub(lambda line: line[1].replace('""', '"'), text)
