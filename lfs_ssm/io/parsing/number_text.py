"""Numbers as people and agencies write them. The decimal mark is decided from whole columns."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, cell_text, distinct_cells
from lfs_ssm.survey.problems import argument, listing, quote

_MISSING = re.compile(
    r"\.{1,4}|-{1,3}|\*{1,3}|[xfcsu/·•]|\.[a-z_]|\\n|:(?: ?@?[a-z]{1,5})?|\[[a-z]\]|\((?:[a-z]|na|-)\)"
    r"|#?n[/.]?a\.?|<na>|nan|null|none|n[/.]?[dps]\.?|s/?d"
    r"|#(?:null!|div/0!|value!|num!|ref!|nv)",
    re.IGNORECASE,
)
# Only letters that agencies use as flags: 7.3k or 1O must not pass for 7.3 or 1.
_FLAG = (
    r"[A-FPRUb-fprsu]|(?<= )@?[bcdefimnprsuvzCN]{1,5}|\*{1,3}|[†‡#^]"
    r"|\((?:[A-Za-z]{1,4}|\d)\)|(?<= )[a-z\d]\)|\[(?:[A-Za-z]{1,3}|note \d+)\]"
)
_NUMBER = re.compile(
    rf"(?P<before>\*{{1,3}}|[#^])? ?(?P<sign>[-+]?) ?[$£€]? ?"
    r"(?P<digits>[.,]?\d(?:[\d., ']*\d)?[.,]?)(?P<exponent>[eE][-+]?\d{1,3})?"
    rf" ?(?:(?P<percent>%)|[$£€])? ?(?P<flag>{_FLAG})?",
    re.ASCII,
)
_DIGITS = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}([{group} '])(?:\d{{3}}\1|\d\d\1)*\d{{3}})(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_PLAIN_CHARACTERS = re.compile(r"[-+0-9.,eE\n ]*")
_SURE_DECIMAL_MARK = re.compile(r"[.,](?!\d{3} *$)|(?:\d{4}|^[-+ ]*0)[.,]", re.MULTILINE)
_FOOTNOTE_SIGNS = re.compile("[⁰¹²³⁴-⁹⁽⁾]+$")
_PUNCTUATION = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | {"\u2019": "'"})
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_LONGEST = 400
_MARK_NAMES = {".": "point", ",": "comma"}


class Written(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. NaN where that cannot be."""

    with_point: float
    with_comma: float
    percent: bool = False
    flag: str = ""


def _tidy(text: str) -> str:
    if not text.isascii():
        # Superscripts are footnote marks, and would otherwise turn into digits.
        text = _FOOTNOTE_SIGNS.sub("*", _INVISIBLE.sub("", text).strip())
        if any(unicodedata.category(letter) == "No" for letter in text):
            return text
        text = unicodedata.normalize("NFKC", text).translate(_PUNCTUATION)
    return " ".join(text.removeprefix("'").split())


def is_missing_mark(text: str) -> bool:
    return len(text) < 9 and bool(_MISSING.fullmatch(_tidy(text)))


def read_number(value: object) -> Written | None:
    """None if the cell is no finite number under either decimal mark."""
    if not isinstance(value, str):
        if isinstance(value, bool) or not isinstance(value, Real | Decimal):
            return None
        number = float(value) if not isinstance(value, int) or abs(value) < 10**308 else math.inf
        return Written(number, number) if math.isfinite(number) else None
    match = _NUMBER.fullmatch(_tidy(value)) if len(value) <= _LONGEST else None
    if match is None:
        return None
    values = []
    for mark, pattern in _DIGITS.items():
        fits = pattern.fullmatch(match["digits"])
        if fits and not (fits[1] and match["exponent"]):
            digits = match["digits"].replace(fits[1] or "'", "").replace(mark, ".")
            values.append(float(match["sign"] + digits + (match["exponent"] or "")))
        else:
            values.append(math.nan)
    if not any(map(math.isfinite, values)):
        return None
    return Written(values[0], values[1], bool(match["percent"]), match["flag"] or match["before"] or "")


@dataclass
class NumberColumn:
    """A column's different values, each read under both decimal marks."""

    cells: pd.Series
    codes: np.ndarray
    values: list[object]
    under: dict[str, np.ndarray]
    percent: np.ndarray
    bad: list[int] = field(default_factory=list)
    marks: list[int] = field(default_factory=list)
    flags: set[str] = field(default_factory=set)

    def votes(self, mark: str) -> int:
        """The rows that make sense only with this decimal mark."""
        only = ~np.isnan(self.under[mark]) & np.isnan(self.under[_other(mark)])
        return int(np.append(only, False)[self.codes].sum())

    @property
    def either_way(self) -> np.ndarray:
        """Which values are like 1,234: a number under both marks, but not the same one."""
        return abs(self.under["."] - self.under[","]) > 0

    def rows(self, chosen: list[int] | np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.codes, chosen))


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def scan(cells: pd.Series, context: Context) -> NumberColumn:
    codes, values = distinct_cells(cells)
    under = {mark: np.full(len(values), np.nan) for mark in ".,"}
    column = NumberColumn(cells, codes, values, under, np.zeros(len(values), bool))
    extra = {mark.strip() for mark in context.options.missing}
    if not extra and _scan_plain(column, context.options.decimal):
        return column
    sentinels = {written.with_point for written in map(read_number, extra) if written}
    for code, value in enumerate(values):
        text = cell_text(value)
        written = read_number(value)
        if text in extra or (written and written.with_point in sentinels):
            column.marks.append(code)
        elif written:
            under["."][code], under[","][code], column.percent[code], flag = written
            column.flags.add(flag)
        elif text:
            (column.marks if is_missing_mark(text) else column.bad).append(code)
    column.flags.discard("")
    return column


def _scan_plain(column: NumberColumn, declared: str | None) -> bool:
    """The quick way, for text that a program wrote, with one mark that must be the decimal one."""
    texts = [value for value in column.values if isinstance(value, str)]
    joined = "\n".join(texts)
    mark = "," if "," in joined else "."
    if len(texts) < len(column.values) or _other(mark) in joined or not _PLAIN_CHARACTERS.fullmatch(joined):
        return False
    if mark in joined and (declared == _other(mark) or not _SURE_DECIMAL_MARK.search(joined)):
        return False
    try:
        numbers = np.array([float(text.replace(",", ".") or "nan") for text in texts])
    except ValueError:
        return False
    if np.isinf(numbers).any():
        return False
    column.under[mark][:] = numbers
    column.under[_other(mark)][:] = np.where([mark in text for text in texts], np.nan, numbers)
    return True


def decimal_mark(column: NumberColumn, others: list[NumberColumn], context: Context) -> str | None:
    """From the option, the column itself, or the file's other columns. None if nothing settles it."""
    if context.options.decimal:
        return context.options.decimal
    points, commas = column.votes("."), column.votes(",")
    if points or commas:
        return "." if points >= commas else ","
    if not column.either_way.any():
        return "."
    shown = [mark for mark in ".," if any(other.votes(mark) for other in others)]
    if len(shown) == 1:
        return shown[0]
    # Outside semicolon files, a lone point is a decimal point.
    with_commas = any("," in str(column.values[code]) for code in np.flatnonzero(column.either_way))
    return None if shown or with_commas or context.separator == ";" or _runs_into_thousands(column) else "."


def _runs_into_thousands(column: NumberColumn) -> bool:
    """Whether 1.013 stands among whole numbers such as 987, which it would continue as 1013."""
    values = abs(column.under["."])
    whole = values[~column.either_way & (values > 0)]
    return bool(len(whole) and np.median(whole) > 30 * np.median(values[column.either_way]))


def parse_numbers(
    columns: Mapping[str, pd.Series], context: Context, others: Sequence[NumberColumn] = ()
) -> dict[str, pd.Series]:
    """Each column as floats. Bad cells become NaN and go to the context's problems."""
    scans = {name: scan(cells, context) for name, cells in columns.items() if not holds_numbers(cells)}
    return {
        name: settle(scans[name], [*scans.values(), *others], context)
        if name in scans
        else _typed(cells, context)
        for name, cells in columns.items()
    }


def holds_numbers(cells: pd.Series) -> bool:
    return cells.dtype.kind in "iufb"


def _typed(cells: pd.Series, context: Context) -> pd.Series:
    values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    infinite = np.isinf(values)
    context.problems.add_each(
        np.flatnonzero(infinite),
        cells.index,
        lambda at: f"{values[at]} in column {quote(cells.name)} is not a number. Correct or clear it.",
    )
    sentinels = [written.with_point for written in map(read_number, context.options.missing) if written]
    values[infinite | np.isin(values, sentinels)] = np.nan
    return pd.Series(values, index=cells.index, name=cells.name)


def settle(column: NumberColumn, others: list[NumberColumn], context: Context) -> pd.Series:
    name, problems = quote(column.cells.name), context.problems

    def complain(chosen: list[int] | np.ndarray, text: str, limit: int | None = None) -> None:
        problems.add_each(
            column.rows(chosen)[:limit],
            column.cells.index,
            lambda at: f"{quote(column.values[column.codes[at]])} in column {name} {text}",
        )

    formulas = [code for code in column.bad if str(column.values[code]).startswith("=")]
    complain(formulas, "is a formula with no saved result. Open the file in a spreadsheet and save it again.")
    pairs = [
        code for code in column.bad if re.fullmatch(r"[\d.,% ]+[(±][\d.,% ]+\)?", str(column.values[code]))
    ]
    complain(pairs, "holds two numbers. Give each its own column, such as estimate and se.")
    unread = sorted(set(column.bad) - {*formulas, *pairs})

    def not_a_number(at: int) -> str:
        text = cell_text(column.values[column.codes[at]])
        hint = f"; --read {argument(f'missing={text}')} takes it as missing" * (
            len(text) < 30 and text.isprintable()
        )
        return f"{quote(column.values[column.codes[at]])} in column {name} is not a number. Correct or clear it{hint}."

    problems.add_each(column.rows(unread), column.cells.index, not_a_number)
    mark = decimal_mark(column, others, context)
    if mark is None or (not context.options.decimal and _stands_out(column, mark)):
        text = "could have a decimal mark or a thousands separator. Say which mark is the decimal one"
        complain(np.flatnonzero(column.either_way), f"{text}, with --read decimal=comma or decimal=point.", 1)
    mark = mark or "."
    values = column.under[mark]
    complain(
        np.flatnonzero(np.isnan(values) & ~np.isnan(column.under[_other(mark)])),
        f"does not fit the decimal {_MARK_NAMES[mark]} that the column is read with. "
        "Write all its numbers alike, or set --read decimal=comma or decimal=point.",
    )
    bare = ~column.percent & (abs(values) > 0)
    if (
        column.percent.any()
        and bare.any()
        and abs(values[bare]).max() < 1 < abs(values[column.percent]).max()
    ):
        complain(np.flatnonzero(bare), "has no percent sign, unlike others. Write all in the same unit.")
    _describe(column, mark, context)
    return pd.Series(
        np.append(values, np.nan)[column.codes], index=column.cells.index, name=column.cells.name
    )


def _stands_out(column: NumberColumn, mark: str) -> bool:
    """Whether reading 7,312 as thousands would put it far beyond neighbours such as 7.3."""
    values = abs(column.under[mark])
    thousands = column.either_way & (values > abs(column.under[_other(mark)]))
    rest = values[~thousands & ~np.isnan(values)]
    return bool(thousands.any() and column.votes(mark) and np.median(values[thousands]) > 50 * rest.max())


def _describe(column: NumberColumn, mark: str, context: Context) -> None:
    name = quote(column.cells.name)
    if mark == "," and (column.votes(",") or column.either_way.any()):
        context.detected("decimal commas")
    if (column.under[mark] > column.under[_other(mark)])[column.under[mark] > 0].any():
        context.detected(f"{_MARK_NAMES[_other(mark)]}s between thousands")
    if column.percent.any():
        context.percent_columns.add(str(column.cells.name))
        context.detected(f"percent signs in {name}, so 7% is read as 7")
    if column.flags:
        context.detected(f"flags in {name}: {listing(sorted(column.flags))}")
    if column.marks:
        rows = column.cells.index[column.rows(column.marks)]
        marks = listing(dict.fromkeys(quote(cell_text(column.values[code])) for code in column.marks))
        context.notify(f"{marks} in column {name} is taken as missing (row {listing(rows.unique(), 3)}).")
