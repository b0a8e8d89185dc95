"""A few rows of a large file that show its extent: its start, and each row in which a key takes a new value.

Whatever limit an excerpt passes, its file passes too, and finding one takes a small part of a full reading.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BytesIO

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table
from lfs_ssm.io.formats.files import require, unicode_encoding
from lfs_ssm.io.formats.typed_files import from_frame
from lfs_ssm.survey import limits

_CHUNK_BYTES = 1 << 19
_START_BYTES = 30_000
_START_ROWS = 200
_MOST_BYTES = 4_000_000
_BATCH_CELLS = 4_000_000
_WIDE = 40
_HASH_BITS = 17
_LONGEST_KEY = 160
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_ODD_NUMBERS = np.cumprod(np.full(_LONGEST_KEY // 8, _MIXER))
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], dtype=np.uint64)
_NEWLINE, _QUOTE = b'\n"'


def _most_rows() -> int:
    return limits.MAX_REGIONS + 2 * limits.MAX_PERIODS + 1_000


@dataclass(frozen=True)
class Excerpt:
    """Lines of a text file, and the file's row number for each."""

    data: bytes
    rows: np.ndarray


def text_start(data: bytes, context: Context) -> bytes:
    """Whole lines, and at least a few, however wide the table is."""
    start = b""
    for chunk in _chunks(data, context):
        start += chunk
        if start.count(b"\n") > 5 or len(start) > _MOST_BYTES:
            break
    return b"\n".join(start.split(b"\n")[:-1][: max(start.count(b"\n", 0, _START_BYTES), 5)]) + b"\n"


def text_excerpt(
    data: bytes, table: Table, keys: Sequence[Sequence[str]], mark: str, context: Context
) -> Excerpt:
    """`table` was read from `text_start`. Each of `keys` is one column, or several such as year and month."""
    separator = mark.encode()
    groups = [_NewValues([table.positions[name] for name in names]) for names in keys]
    last = max((max(group.columns) for group in groups), default=0)
    field = rb'(?:"[^"]*"|[^"\n%s])*' % re.escape(separator)
    # Of a wide table, the start has shown all the columns, so a few beyond the keys will do.
    left = re.compile(rb"%s(?:%s%s){%d}" % (field, re.escape(separator), field, last + _WIDE // 4))
    lines: list[bytes] = []
    rows: list[int] = []
    before, size, rest = 0, 0, b"\n"
    for chunk in _chunks(data, context):
        chunk = rest + chunk
        # Field k lies between marks[k] and marks[k + 1], and each line starts with a field in `firsts`.
        marks, firsts = _marks(chunk, separator)
        widths = np.diff(firsts)
        kept = widths <= last
        kept[: max(table.frame.index[0] - before, 0)] = True
        whole = np.flatnonzero(widths > last)
        padded = chunk + bytes(_LONGEST_KEY)
        for group in groups:
            kept[whole[group.find(padded, marks, firsts.take(whole))]] = True
        for at in np.flatnonzero(kept)[: _most_rows()]:
            line = chunk[marks[firsts[at]] + 1 : marks[firsts[at + 1]]]
            lines.append(cut[0] if widths[at] > last + _WIDE and (cut := left.match(line)) else line)
            rows.append(before + at + 1)
            size += len(lines[-1])
        before, rest = before + len(widths), chunk[marks[firsts[-1]] :]
        if len(lines) > _most_rows() or size + len(rest) > _MOST_BYTES or before > limits.MAX_ROWS:
            break
    return Excerpt(b"\n".join(lines) + b"\n", np.array(rows))


def _chunks(data: bytes, context: Context) -> Iterator[bytes]:
    """Pieces of the file in an encoding that agrees with ASCII, with a newline to end each line."""
    encoding = unicode_encoding(data, context.options.encoding)
    pieces: Iterator[bytes] = (data[at : at + _CHUNK_BYTES] for at in range(0, len(data), _CHUNK_BYTES))
    if encoding:
        pieces = (text.encode() for text in codecs.iterdecode(pieces, encoding, errors="replace"))
    piece, old_mac = b"", b"\n" not in data[:_MOST_BYTES]
    for piece in pieces:
        yield piece.replace(b"\r", b"\n") if old_mac else piece
    if not piece.endswith(b"\n"):
        yield b"\n"


def _marks(chunk: bytes, separator: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Where the separators and newlines stand, outside quotes, and which of them are newlines."""
    letters = np.frombuffer(chunk, np.uint8)
    marks = (letters == separator[0]) | (letters == _NEWLINE)
    if b'"' in chunk:
        ends = np.flatnonzero(marks | (letters == _QUOTE))
        quotes = letters.take(ends) == _QUOTE
        ends = ends.compress(~(np.logical_xor.accumulate(quotes) | quotes))
    else:
        ends = np.flatnonzero(marks)
    return ends, np.flatnonzero(letters.take(ends) == _NEWLINE)


class _NewValues:
    """Finds values that have not come before, by a hash of their bytes."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns
        self.recent = np.zeros(1 << _HASH_BITS, np.uint64)
        self.seen: set[int] = set()

    def find(self, text: bytes, marks: np.ndarray, firsts: np.ndarray) -> list[int]:
        """Among the lines whose first fields are `firsts`."""
        hashes = np.full(len(firsts), _MIXER)
        for column in self.columns:
            start = marks[column:].take(firsts)
            length = marks[column + 1 :].take(firsts) - start - 1
            words = max(-(-min(length.max(initial=0), _LONGEST_KEY) // 8), 1)
            windows = np.ndarray(len(text) - _LONGEST_KEY, f"V{8 * words}", text, offset=1, strides=1)
            fields = windows[start].view("<u8").reshape(-1, words)
            for word in range(words):
                # A word past the field's end adds nothing, so a hash does not depend on the other fields.
                value = fields[:, word] & _FIRST_BYTES.take(length - 8 * word, mode="clip")
                value ^= value >> np.uint64(29)
                value *= _ODD_NUMBERS[word]
                hashes += value
            hashes *= _MIXER
        slots = (hashes >> np.uint64(64 - _HASH_BITS)).astype(np.intp)
        unknown = np.flatnonzero(self.recent.take(slots) != hashes)
        self.recent[slots[unknown]] = hashes[unknown]
        values, first = np.unique(hashes[unknown], return_index=True)
        new = [
            at
            for value, at in zip(values.tolist(), unknown[first].tolist(), strict=True)
            if value not in self.seen
        ]
        self.seen.update(values.tolist())
        return new


def parquet_start(data: bytes, context: Context) -> Table:
    return Table(next(_first_rows(data, [], context)), typed=True)


def parquet_excerpt(data: bytes, keys: Sequence[Sequence[str]], context: Context) -> Table:
    kept = pd.DataFrame()
    for rows in _first_rows(data, keys, context):
        kept = pd.concat([kept, rows])
        kept = kept[_any_new(kept, keys)]
        if len(kept) > _most_rows():
            break
    return Table(kept, typed=True)


def _any_new(frame: pd.DataFrame, keys: Sequence[Sequence[str]]) -> np.ndarray:
    new = np.zeros(len(frame), bool) if keys else np.ones(len(frame), bool)
    for names in keys:
        new |= ~frame.duplicated(list(names)).to_numpy()
    return new


def _first_rows(data: bytes, keys: Sequence[Sequence[str]], context: Context) -> Iterator[pd.DataFrame]:
    """Of each batch of a Parquet file, the rows in which a key has a value for the first time."""
    parquet = require("pyarrow.parquet", "parquet", f"Reading {context.name}")
    names, before = [name for group in keys for name in group], 0
    try:
        about = parquet.read_metadata(BytesIO(data))
        file = parquet.ParquetFile(BytesIO(data), read_dictionary=names)
        for batch in file.iter_batches(_BATCH_CELLS // about.num_columns if keys else _START_ROWS):
            codes = {name: batch[name].dictionary_encode().indices.fill_null(-1).to_numpy() for name in names}
            rows = np.flatnonzero(_any_new(pd.DataFrame(codes, index=range(len(batch))), keys))[
                : _most_rows()
            ]
            yield from_frame(batch.take(rows).to_pandas()).frame.set_axis(before + rows + 1)
            before += len(batch)
    except Exception as error:  # pyarrow has its own family of errors for a damaged file.
        raise context.error(f"this Parquet file cannot be read ({error}). Save it again.") from None
    if not before:
        raise context.error("there are no rows of data.")
