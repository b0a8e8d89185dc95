"""Sources whose columns have their own types: Parquet, Stata, SPSS, SAS and DataFrames."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, cell_text
from lfs_ssm.io.formats.files import require
from lfs_ssm.messages import InputError
from lfs_ssm.survey import limits

_SAS_MAGIC = bytes(12) + bytes.fromhex("c2ea8160")
_SIGNATURES = (
    (rb"PAR1", "Parquet", ""),
    (rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01", "Stata", "read_dta"),
    (rb"\$FL[23]", "SPSS", "read_sav"),
    (re.escape(_SAS_MAGIC), "SAS", "read_sas7bdat"),
    (rb"HEADER RECORD\*{7}LIB", "SAS transport", "read_xport"),
)
# Formats of months and quarters that pyreadstat leaves as numbers: NumPy's unit and day zero.
_PERIOD_FORMATS = (
    (r"%-?tm", "M", "1960-01"),
    (r"%-?tq", "3M", "1960-01"),
    (r"(YYQ|MONYY|YYMM|MMYY|YYMON)", "D", "1960-01-01"),
    (r"(QYR|MOYR)", "s", "1582-10-14"),
)
# Formats of days and of milliseconds, from 1960, that it leaves as numbers too.
_STATA_CLOCK = re.compile("%-?t[cC]")
_DAY_FORMATS = re.compile("%-?t?d|NLDATE|EURDF(DE|DD|MY|WDX|WKX)|WORDDAT|WEEKDAT|JULIAN")


class Part(NamedTuple):
    """What to read of a file: the columns that `choose` picks from its names, and its first `rows`."""

    choose: Callable[[list[str]], list[str]] = list
    rows: int | None = None


_WHOLE = Part()


def is_typed_file(data: bytes) -> bool:
    return any(re.match(signature, data) for signature, _, _ in _SIGNATURES)


def read_typed_file(source: bytes | Path | IO[bytes], context: Context, part: Part = _WHOLE) -> Table | None:
    """None unless the content is in one of these formats. Its stated size is checked before it is loaded."""
    if isinstance(source, Path):
        with source.open("rb") as stream:
            return read_typed_file(stream, context, part)
    file = BytesIO(source) if isinstance(source, bytes) else source
    start = file.read(64)
    file.seek(0)
    for signature, label, reader in _SIGNATURES:
        if re.match(signature, start):
            context.detected(label, notable=False)
            try:
                if reader:
                    return _read_with_pyreadstat(file, reader, part, context)
                return _read_parquet(file, part, context)
            except InputError:
                raise
            except Exception as error:  # Each reader has its own family of errors for a damaged file.
                raise context.error(f"this {label} file cannot be read ({error}). Save it again.") from None
    return None


def from_frame(source: pd.DataFrame | pd.Series) -> Table:
    """An index of names or periods becomes columns; one of distinct integers serves as the row numbers."""
    frame = source.to_frame(source.name or "estimate") if isinstance(source, pd.Series) else source.copy()
    frame.columns = pd.Index(
        [
            " ".join(map(cell_text, name if isinstance(name, tuple) else [name])).strip()
            for name in frame.columns
        ]
    )
    index = frame.index
    for level in reversed(range(index.nlevels)):
        values = index.get_level_values(level)
        dated = isinstance(values, pd.PeriodIndex | pd.DatetimeIndex)
        name = values.name if values.name is not None else "period" if dated else None
        if name is not None and name != "row" and str(name) not in frame.columns:
            frame.insert(0, str(name), values.array)
    numbered = pd.api.types.is_integer_dtype(index) and index.is_unique and index.name in (None, "row")
    frame.index = index.rename(None) if numbered else pd.RangeIndex(len(frame))
    return Table(frame, typed=True)


def _counted_from_one(frame: pd.DataFrame) -> Table:
    table = from_frame(frame)
    for name in [name for name, kind in table.frame.dtypes.items() if kind == np.float32]:
        if table.frame[name].ndim > 1:
            continue
        # Stata's default type stores 7.1 as 7.0999999, which would count as a revision of the 7.1 in a CSV file.
        codes, values = pd.factorize(table.frame[name].to_numpy(), use_na_sentinel=False)
        table.frame[name] = values.astype(str).astype(float)[codes]
    table.frame.index = pd.RangeIndex(1, len(frame) + 1)
    return table


def _read_parquet(file: IO[bytes], part: Part, context: Context) -> Table:
    reader = require("pyarrow.parquet", "parquet", f"Reading {context.name}").ParquetFile
    parquet = reader(file)
    schema = parquet.schema_arrow
    columns = part.choose(schema.names)
    if part is not _WHOLE:
        # The file codes its texts already, and records' readers want them so.
        texts = [item.name for item in schema if item.name in columns and str(item.type).endswith("string")]
        parquet = reader(file, metadata=parquet.metadata, read_dictionary=texts)
    context.check_size(parquet.metadata.num_rows, len(columns))
    if part.rows is None or not parquet.metadata.num_rows:
        cells = parquet.read(columns, use_pandas_metadata=True)
    else:
        cells = next(parquet.iter_batches(part.rows, columns=columns, use_pandas_metadata=True))
    return _counted_from_one(cells.to_pandas())


@contextmanager
def _on_disk(file: IO[bytes], context: Context) -> Iterator[str]:
    """pyreadstat takes only paths, and only those that are valid text."""
    if isinstance(file, BufferedReader) and str(file.name).isascii():
        yield str(file.name)
        return
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "data").open("wb") as copy:
            while chunk := file.read(1 << 22):
                if copy.write(chunk) and copy.tell() > limits.MAX_STREAMED_BYTES:
                    raise context.error("it unpacks to over the limit. Split it into a file for each period.")
        yield copy.name


def _read_with_pyreadstat(file: IO[bytes], reader: str, part: Part, context: Context) -> Table:
    read = getattr(require("pyreadstat", "stats-files", f"Reading {context.name}"), reader)
    with _on_disk(file, context) as path:
        size = read(path, metadataonly=True, encoding=context.options.encoding)[1]
        columns = part.choose(size.column_names)
        # A SAS transport file does not state its rows, but has no more than fit in it.
        stated = size.number_rows or (
            reader == "read_xport"
            and Path(path).stat().st_size // max(sum(size.variable_storage_width.values()), 1)
        )
        context.check_size(stated, len(columns))
        if not columns:
            return Table(pd.DataFrame(), typed=True)
        frame, about = read(
            path, usecols=columns, row_limit=part.rows or 0, encoding=context.options.encoding
        )
    for name, display in about.original_variable_types.items():
        for dated, step in ((_DAY_FORMATS, "D"), (_STATA_CLOCK, "ms")):
            if dated.match(display or "") and pd.api.types.is_numeric_dtype(frame[name]):
                frame[name] = pd.to_datetime(frame[name], unit=step, origin="1960-01-01")
        for pattern, unit, zero in _PERIOD_FORMATS:
            if re.match(pattern, display or "") and pd.api.types.is_numeric_dtype(frame[name]):
                dates = np.datetime64(zero) + frame[name].to_numpy(dtype=float).astype(f"timedelta64[{unit}]")
                frequency = "Q" if "q" in pattern.lower() and "q" in display.lower() else "M"
                frame[name] = pd.DatetimeIndex(dates.astype("datetime64[s]")).to_period(frequency)
    singles = [name for name, kind in about.readstat_variable_types.items() if kind == "float"]
    table = _counted_from_one(
        frame.astype({name: "float32" for name in singles if frame[name].dtype == float})
    )
    table.value_labels = about.variable_value_labels
    table.titles = [about.file_label] if about.file_label else []
    return table
