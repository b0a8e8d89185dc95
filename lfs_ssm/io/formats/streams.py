"""Some columns of a text file that is too large to hold whole."""

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import IO

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, cell_text
from lfs_ssm.io.formats.files import decode
from lfs_ssm.survey.problems import quote

# Each column's first and last character, counted from 1.
Layout = Mapping[str, Sequence[int]]
_BLOCK_LINES = 20_000
_BLOCK_BYTES = 1 << 22


def delimited_columns(
    stream: IO[bytes], names: list[str], wanted: list[str], rows: int | None, context: Context
) -> pd.DataFrame | None:
    """The `wanted` of the header's `names`. None without pyarrow, or unless every line is a whole UTF-8 row."""
    try:
        import pyarrow
        from pyarrow import csv
    except ImportError:
        return None
    text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    batches, count = [], 0
    try:
        for batch in csv.open_csv(
            stream,
            csv.ReadOptions(column_names=names, skip_rows=1, block_size=_BLOCK_BYTES, use_threads=False),
            csv.ParseOptions(delimiter=context.separator, ignore_empty_lines=False),
            csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, text)),
        ):
            batches.append(batch)
            count += len(batch)
            context.check_size(count, len(wanted))
            if rows is not None and count >= rows:
                break
        if not count:
            return None
        cells = pyarrow.Table.from_batches(batches).slice(0, rows).to_pandas()
    except pyarrow.ArrowInvalid:
        return None
    frame = pd.DataFrame({name: _trimmed(cells[name].array) for name in wanted})
    frame.index += 2
    filled = np.flatnonzero((frame != "").any(axis=1))
    repeats_header = all(frame[name].cat.categories.isin([name, f"\ufeff{name}"]).any() for name in wanted)
    if repeats_header or not len(filled) or filled[-1] >= len(filled):
        return None
    return frame.iloc[: len(filled)]


def _trimmed(cells: pd.Categorical) -> pd.Categorical:
    codes, texts = pd.factorize(np.array([cell_text(text) for text in cells.categories.tolist()], object))
    return pd.Categorical.from_codes(codes[cells.codes], texts)


def check_layout(layout: Layout, context: Context) -> None:
    for name, place in layout.items():
        if len(place) != 2 or not 1 <= place[0] <= place[1]:
            raise context.error(
                f"the layout puts {quote(name)} at {list(place)}. Give its first and last character, from 1."
            )


def fixed_width_columns(
    stream: IO[bytes], layout: Layout, rows: int | None, context: Context
) -> pd.DataFrame:
    furthest = max(layout, key=lambda name: layout[name][1])
    parts: dict[str, list[pd.Categorical]] = {name: [] for name in layout}
    numbers, before = [], 0
    source = islice(stream, rows)
    while block := list(islice(source, _BLOCK_LINES)):
        lines = decode(b"".join(block), context.name, context.options.encoding)[0].split("\n")
        kept = np.flatnonzero([bool(line) and not line.isspace() for line in lines])
        lines = [lines[at] for at in kept]
        numbers.append(before + kept + 1)
        before += len(block)
        context.check_size(before, len(layout))
        if len(short := np.flatnonzero([len(line) < layout[furthest][1] for line in lines])):
            raise context.error(
                f"the line has {len(lines[short[0]])} characters, but the layout has {quote(furthest)} end at "
                f"{layout[furthest][1]}. Check that the layout is this file's, and that nothing was cut off.",
                row=numbers[-1][short[0]],
            )
        for name, (first, last) in layout.items() if lines else ():
            codes, texts = pd.factorize(np.array([line[first - 1 : last] for line in lines], object))
            parts[name].append(_trimmed(pd.Categorical.from_codes(codes, texts)))
    if not parts[furthest]:
        raise context.error("it is empty. Download it again.")
    context.detected("fixed-width fields", notable=False)
    columns = {name: pd.api.types.union_categoricals(blocks) for name, blocks in parts.items()}
    return pd.DataFrame(columns, index=np.concatenate(numbers))


def looks_fixed_width(text: str) -> bool:
    """Long lines of one length, full of digits from the first line on, with nothing to separate fields."""
    lines = text[:50_000].split("\n")[:-1][:50]
    return (
        len(lines) > 1
        and len(set(map(len, lines))) == 1
        and len(re.findall(r"\d", lines[0])) > max(2 * len(re.findall(r"[^\W\d]", lines[0])), 10)
        and not re.search(r"[,;\t|]|(\s(19|20)\d\d([qm-]\d\d?)?\b *){2}|\d\.\d", lines[0], re.IGNORECASE)
    )
