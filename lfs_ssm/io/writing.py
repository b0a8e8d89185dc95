"""Tables to CSV and Excel files. A file is replaced whole or not at all."""

import os
import re
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.io.formats.files import require, shown
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey.problems import listing, quote

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT, _SHEET_NAME = 1_048_576, 16_384, 32_767, 31
_MAIN_RESULTS = ("smoothed", "composite", "areas")
_WRITTEN_NUMBER = r"-?(?:(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:e[-+]\d+)?|inf)"
_FORMULA = re.compile(r"\s*(?:[=@].|[-+](?![\d.,]*(?:[eE][-+]?\d+)?\s*$))", re.DOTALL)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns, without the index, as UTF-8 at full precision. Missing values are blank.

    Parameters
    ----------
    frame : DataFrame
    path : path
        Its folder is made if need be. A file that is there is replaced whole, and keeps its permissions.

    Raises
    ------
    InputError
        If `path` is a folder, or lies inside a file.
    OSError
        With `path` as its file name, if that cannot be written.
    """
    if risky := [text for text in _distinct_text(frame) if _FORMULA.match(text)]:
        notify(
            f"A spreadsheet may run {listing(map(quote, risky), 3)} as a formula when it opens the CSV "
            "files. Import such columns as text."
        )
    with replacing(Path(path)) as draft:
        draft.write_bytes(csv_text(frame).encode())


def csv_text(frame: pd.DataFrame) -> str:
    """What `to_csv` writes without the index, in less than half the time for plain tables."""
    columns = [_cell_texts(column) for _, column in frame.items()]
    if len(columns) < 2 or None in columns or frame.columns.nlevels > 1:
        return str(frame.to_csv(index=False, lineterminator="\n"))
    lines = map(",".join, zip(*columns, strict=True))
    return str(frame[:0].to_csv(index=False, lineterminator="\n")) + "\n".join([*lines, ""])


def _cell_texts(column: pd.Series) -> list[str] | None:
    """None for a column that needs quotes, or is of a type that pandas should format."""
    if column.dtype == np.float64:
        texts = list(map(repr, column.tolist()))
        for row in np.flatnonzero(column.isna()):
            texts[row] = ""
        return texts
    if pd.api.types.infer_dtype(column) not in ("string", "period", "integer", "boolean"):
        return None
    codes, distinct = pd.factorize(column)
    texts = [*map(str, distinct), ""]
    return None if re.search('[,"\r\n\0]', "".join(texts)) else np.array(texts, dtype=object)[codes].tolist()


def write_excel(sheets: Mapping[str, pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write one sheet for each table. Text stays text, even `01` and `=1+1`."""
    xlsxwriter = require("xlsxwriter", "excel", f"Writing {Path(path).name}")
    for name, frame in sheets.items():
        longest = max(map(len, _distinct_text(frame)), default=0)
        if len(frame) >= _EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS or longest > _EXCEL_TEXT:
            raise InputError(f"The table {quote(name)} is too large for an Excel sheet. Write it as CSV.")
    # The workbook is packed in memory, as its writer would hide a full disk behind an error of its own.
    content = BytesIO()
    with xlsxwriter.Workbook(content, {"constant_memory": True}) as book:
        bold = book.add_format({"bold": True})
        for name, frame in zip(_sheet_names(list(sheets)), sheets.values(), strict=True):
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            for column, title in enumerate(map(str, frame.columns)):
                sheet.set_column(column, column, max(14, len(title) + 2))
                sheet.write_string(0, column, title, bold)
            for row, values in enumerate(frame.itertuples(index=False, name=None), start=1):
                for column, value in enumerate(values):
                    _write_cell(sheet, row, column, value)
    with replacing(Path(path)) as draft:
        draft.write_bytes(content.getbuffer())


def gather_in_excel(folder: str | os.PathLike[str], path: str | os.PathLike[str]) -> list[str]:
    """Write each CSV file of a folder of results as a sheet, and return the sheets' names."""
    files = sorted(Path(folder).glob("*.csv"), key=lambda file: (file.stem not in _MAIN_RESULTS, file.name))
    if not files:
        raise InputError(
            f"{folder} is not a folder with CSV files. Give the --out folder of another command."
        )
    sheets = {}
    for file in files:
        try:
            cells = pd.read_csv(file, dtype=str, keep_default_na=False, encoding="utf-8")
        except ValueError as error:
            raise InputError(f"{file} is not a CSV file of results ({error}). Move it elsewhere.") from None
        sheets[file.stem] = cells.apply(_numbers_where_sure)
    write_excel(sheets, path)
    return list(sheets)


def _numbers_where_sure(texts: pd.Series) -> pd.Series:
    texts = texts.where(texts != "")
    if texts.name in ("period", "region") or not texts.dropna().str.fullmatch(_WRITTEN_NUMBER).all():
        return texts
    numbers = texts.map(float)
    # Results are written in their shortest form, so 10.10 or 1.50 is a code.
    written = [
        text in (repr(number), f"{number:.0f}")
        for text, number in zip(texts, numbers, strict=True)
        if text == text
    ]
    return numbers if all(written) and numbers.nunique() == texts.nunique() else texts


def _write_cell(sheet: Any, row: int, column: int, value: Any) -> None:
    if isinstance(value, bool | np.bool_):
        sheet.write_boolean(row, column, bool(value))
    elif isinstance(value, int | float | np.number) and np.isfinite(value):
        sheet.write_number(row, column, value)
    elif not pd.isna(value):
        sheet.write_string(row, column, str(value))


def _sheet_names(names: list[str]) -> list[str]:
    """The names within Excel's rules: short, different and free of a few characters."""
    taken: dict[str, str] = {}
    for name in names:
        base = re.sub(r"[\[\]:*?/\\]", "_", str(name))[:_SHEET_NAME].strip("'") or "Sheet"
        allowed, copy = base, 1
        while allowed.lower() in taken:
            copy += 1
            allowed = f"{base[: _SHEET_NAME - 6]} ({copy})"
        if allowed != name:
            notify(f"Excel does not allow the sheet name {quote(name)}, so it is {quote(allowed)}.")
        taken[allowed.lower()] = allowed
    return list(taken.values())


def _distinct_text(frame: pd.DataFrame) -> list[str]:
    found = list(frame.columns)
    for _, column in frame.items():
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
            found.extend(column.dropna().astype(str).unique())
    return [value for value in dict.fromkeys(found) if isinstance(value, str)]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the place of `path`, with its permissions, once the block has written it."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if path.is_dir():
            raise InputError(f"{shown(path)} is a folder. Give the name of a file to write.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(
                f"{shown(path.parent)} is a file, or inside one. Choose another folder."
            ) from None
        old = path.stat() if path.exists() else None
        if old:
            # Embargoed results must not be readable by others even while they are written.
            draft.touch(mode=0o600)
        yield draft
        if old:
            copy_permissions(old, draft)
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), shown(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def copy_permissions(old: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:
            # What the old group was allowed must not pass to another.
            mode &= ~stat.S_IRWXG
    # Some network drives have no modes.
    with suppress(OSError):
        draft.chmod(mode)
