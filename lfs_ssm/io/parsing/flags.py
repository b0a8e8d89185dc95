"""What an observation's flag says: that it is missing, was deleted, or starts a new basis."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, distinct_cells, text_column
from lfs_ssm.io.parsing.names import name_key
from lfs_ssm.io.parsing.number_text import holds_numbers, read_number
from lfs_ssm.survey.period_text import plain
from lfs_ssm.survey.problems import listing, quote

FLAG = "flag"
_SDMX_COLUMNS = re.compile("obs(?:ervation)?(?:status|flag).*|flagcodes")
_FLAG_COLUMNS = re.compile("flag.*|(?!sa|seas|adj).*flags?")
_OTHER_COLUMNS = re.compile(
    r"status|statut|symbole?|conf(?:identiality)?status.*|(?:foot)?notes?(?:codes)?|column\d+|unnamed\d+"
)
_LETTERS = re.compile(r"[(\[]?(@?[a-zA-Z]{1,5})[)\]]?(?::.*)?|.*\(([A-Z])\)")
_EUROSTAT_LETTERS = frozenset("bcdefimnprsuvz")
_BREAK_WORDS = re.compile(r"(?<!no )\bbreak\b|\bruptur[ea]|\bquebra|bruch\b|breuk|discontinuit")
_MISSING_WORDS = re.compile(r"^(?:\w: )?(?:missing\b|not available|suppressed|deleted\b|not applicable)")
_OTHER_WORDS = re.compile(
    r"normal|provisional|estimated|revised|preliminary|final|forecast|reliab|definition"
)
_SDMX_CODES = {"B": "break"} | dict.fromkeys("HKLMOQ", "missing")
_EUROSTAT_CODES = {"b": "break", "m": "missing", "z": "missing"}


def holds_flags(name: str, cells: pd.Series) -> bool:
    key = name_key(name)
    if _SDMX_COLUMNS.fullmatch(key) or _FLAG_COLUMNS.fullmatch(key):
        return True
    if not _OTHER_COLUMNS.fullmatch(key):
        return False
    texts = set(text_column(cells.drop_duplicates()[:200]))
    # A column such as status may instead name the series, and then has no blank.
    worded = [
        text
        for text in texts
        if any(p.search(plain(text)) for p in (_BREAK_WORDS, _MISSING_WORDS, _OTHER_WORDS))
    ]
    return bool(worded) or ("" in texts and all(len(text) < 6 and not read_number(text) for text in texts))


def flag_columns(table: Table) -> list[str]:
    return [name for name in table.frame if holds_flags(name, table.frame[name])]


def _meaning(flag: str, codes: Mapping[str, str]) -> str:
    """One of break, missing or nothing. `codes` has the meanings of the letters that may stand in it."""
    words, match = plain(flag), _LETTERS.fullmatch(flag)
    letters = (match[1] or match[2]) if match else ""
    coded = _EUROSTAT_LETTERS.issuperset(letters) or (letters.isupper() and len(letters) < 3)
    meanings = {codes.get(letter) for letter in letters if coded}
    if _MISSING_WORDS.search(words) or "missing" in meanings:
        return "missing"
    return "break" if _BREAK_WORDS.search(words) or "break" in meanings else ""


def _codes_in(name: str, flags: list[str]) -> dict[str, str]:
    """Outside SDMX's own columns, letters may be grades, such as A to E or high, medium and low."""
    if _SDMX_COLUMNS.fullmatch(name_key(name)):
        return _SDMX_CODES | _EUROSTAT_CODES
    if {"a", "A", "C", "h", "l"} & set(flags):
        return {}
    return _EUROSTAT_CODES | ({"B": "break"} if _FLAG_COLUMNS.fullmatch(name_key(name)) else {})


def _flagged(table: Table, estimates: str, meaning: str) -> np.ndarray:
    """The rows with such a flag, in a column of flags or after the estimate."""
    rows = np.zeros(len(table.frame), bool)
    for name in flag_columns(table):
        codes, values = distinct_cells(table.frame[name])
        flags = [str(value).strip() for value in values]
        known = _codes_in(name, flags)
        rows |= np.array([*(_meaning(flag, known) == meaning for flag in flags), False])[codes]
    cells = table.frame[estimates]
    if not holds_numbers(cells) and re.search("[bBmz]", "".join(map(str, cells.to_numpy(object)))):
        codes, values = distinct_cells(cells)
        lettered = {
            code: written.flag
            for code, value in enumerate(values)
            if isinstance(value, str) and not value[-1:].isdigit() and (written := read_number(value))
        }
        rows |= np.isin(
            codes,
            [
                code
                for code, flag in lettered.items()
                if _meaning(flag.replace("(B)", "b"), _EUROSTAT_CODES) == meaning
            ],
        )
    return rows


def flagged_breaks(table: Table, estimates: str) -> np.ndarray:
    return _flagged(table, estimates, "break")


def without_missing(table: Table, found: Mapping[str, str], context: Context) -> None:
    """Drop the rows that the file deletes, and clear the estimates that it marks as missing."""
    frame, estimates = table.frame, found["estimate"]
    if table.dimensions is not None and "ACTION" in frame:
        deleting = text_column(frame["ACTION"]).str.upper().isin(["D", "DELETE"]).to_numpy()
        if deleting.any():
            keys = pd.DataFrame({n: text_column(frame[n]).to_numpy() for n in (*table.dimensions, "period")})
            deleted = np.zeros(len(frame), bool)
            for at in np.flatnonzero(deleting):
                # A deletion reaches the rows before it, and a key that it leaves blank stands for any value.
                key = keys.iloc[at][keys.iloc[at] != ""]
                deleted[: at + 1] |= (keys.iloc[: at + 1][key.index] == key).all(axis=1).to_numpy()
            context.notify(f"row {listing(frame.index[deleted], 3)} is deleted by ACTION, and is left out.")
            table.frame = frame = frame[~deleted]
    missing = _flagged(table, estimates, "missing")
    if missing.any():
        missing[missing] = [read_number(cell) is not None for cell in frame[estimates][missing]]
    if missing.any():
        context.notify(
            f"{quote(frame[estimates][missing].iloc[0])} is flagged as missing, and is left out "
            f"(row {listing(frame.index[missing].unique(), 3)})."
        )
        table.frame = frame.assign(**{estimates: np.where(missing, "", frame[estimates].to_numpy(object))})
