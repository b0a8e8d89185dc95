"""What one cell says about its period, before the rest of its column is known."""

import datetime as dt
import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple

import pandas as pd

from lfs_ssm.survey.limits import FIRST_YEAR, LAST_YEAR

# English, French, Spanish, Portuguese, German, Dutch, Italian and Scandinavian, without accents.
_MONTH_NAMES = (
    "january janvier enero janeiro januar janner januari gennaio",
    "february fevrier febrero fevereiro februar februari febbraio",
    "march mars marts marzo marco marz maerz mrz maart mrt",
    "april avril abril aprile",
    "may mai mayo maio mei maggio maj",
    "june juin junio junho juni giugno",
    "july juillet julio julho juli luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre setiembre setembro settembre",
    "october octobre octubre outubro oktober ottobre",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dezember desember dicembre",
)


def _month_prefixes() -> dict[str, int]:
    meanings: dict[str, set[int]] = {}
    for number, names in enumerate(_MONTH_NAMES, start=1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                meanings.setdefault(name[:length], set()).add(number)
    return {prefix: min(numbers) for prefix, numbers in meanings.items() if len(numbers) == 1}


MONTHS = _month_prefixes()
ROMAN_QUARTERS = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_CENTURY_PIVOT = 45
_EXCEL_DAY_ZERO = dt.date(1899, 12, 30)

_GAP = r"[-/., _:]{0,3}"
_QUARTER = r"(?:q|t|k|kw|qtr|quarter|trim|trimestre|quartal|kwartaal|kv|kvartal|vj|vierteljahr)"
_ORDINAL = r"\.?(?:st|nd|rd|th|er|ere|e|eme|o|°|do|ro|to)?"
_TIME = re.compile(r"[t :]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+]\d\d(?::?\d\d)?)?$")
_FLAG = re.compile(
    r" ?(?:[*†‡]{1,3}|[(\[](?:[a-z\d]|note \d+|(?:prel|prov|rev)[a-z]*\.?)[)\]])$| [a-z\d]\)$|(?<=[ \d])[epr]$"
)
_FOOTNOTE_SIGNS = re.compile("[⁰¹²³⁴-⁹⁽⁾]+$")
# A spreadsheet's apostrophe, the X that R puts before a name that starts with a digit, and a weekday.
_PREFIX = re.compile(r"^(?:'|x(?=\d{4})|(?:mon|tues|wednes|thurs|fri|satur|sun)day,? )")
_EVENING_IN_UTC = re.compile(r"[t ](?:1[3-9]|2[0-3]):[03]0(?::00(?:\.0+)?)? ?(?:z|utc|\+00(?::?00)?)$")
_ORDINAL_WORDS = (
    "first|premier|primer|primeiro|primo|erstes|eerste",
    "second|deuxieme|segundo|secondo|zweites|tweede",
    "third|troisieme|tercer|terceiro|terzo|drittes|derde",
    "fourth|quatrieme|cuarto|quarto|viertes|vierde",
)
_ORDINAL_WORD = re.compile(rf"\b(?:{'|'.join(f'({words})' for words in _ORDINAL_WORDS)})\b")
_Y, _SHORT_Y = r"(?P<year>\d{4})", r"(?P<year>\d{4}|'?\d\d)"
_N, _NAME, _DAY = r"(?P<number>\d\d?)", r"(?P<name>[a-z]{3,10})", r"(?P<day>\d\d?)"
_OF = rf"(?: del? | of |{_GAP})"

Kind = Literal["year", "quarter", "month", "numbered", "date", "either_order", "span"]
_FORMS: list[tuple[Kind, re.Pattern[str]]] = [
    (kind, re.compile(pattern, re.ASCII))  # type: ignore[misc]
    for kind, pattern in (
        ("year", rf"{_Y} ?(?:m13|q05|jj00)"),  # Annual figures of the BLS and Statistics Netherlands
        ("numbered", rf"{_Y} ?[-/_ :] ?{_N}"),
        ("numbered", r"(?P<number>0[1-9]|1[0-2])(?P<year>(?:19|20)\d\d)"),
        ("quarter", rf"{_Y}{_GAP}{_QUARTER}{_GAP}{_N}"),
        ("date", rf"{_Y}[-/. ]{_N}[-/. ]{_DAY}\.?"),
        ("numbered", rf"{_Y}\.?(?P<number>\d\d)"),
        ("numbered", rf"{_N}[-/. ]{_Y}"),
        ("month", rf"{_Y}{_GAP}mm? ?{_N}"),
        ("month", rf"{_Y} ?年 ?{_N} ?月"),
        ("quarter", r"(?P<year>\d\d)[- ]?q(?P<number>\d)"),
        ("month", rf"m{_N}[-/ ]{_Y}"),
        ("quarter", rf"{_QUARTER} ?(?P<number>\d){_OF}{_SHORT_Y}"),
        ("quarter", rf"(?P<number>\d){_ORDINAL} ?{_QUARTER}{_OF}{_SHORT_Y}"),
        ("quarter", rf"{_Y}{_GAP}(?P<number>\d){_ORDINAL} ?{_QUARTER}"),
        ("quarter", rf"{_Y}{_GAP}{_QUARTER}?(?P<roman>iv|i{{1,3}})"),
        ("quarter", rf"(?P<roman>iv|i{{1,3}}){_GAP}{_QUARTER}?{_OF}{_Y}"),
        ("month", rf"{_NAME}{_OF}{_SHORT_Y}"),
        ("month", rf"{_Y}{_GAP}{_NAME}\.?"),
        ("month", rf"(?P<year>\d\d)-{_NAME}\.?"),
        ("date", rf"{_Y}(?P<number>\d\d)(?P<day>\d\d)"),
        ("either_order", rf"{_DAY}[-/.] ?{_N}[-/.] ?{_SHORT_Y}"),
        ("date", rf"{_DAY}{_ORDINAL}{_OF}{_NAME}{_OF}{_SHORT_Y}"),
        ("date", rf"{_NAME}{_GAP}{_DAY}{_ORDINAL}[-/, ]{{1,2}}{_Y}"),
        ("date", rf"{_Y}[-/ ]{_NAME}[-/ ]{_DAY}"),
        ("year", _Y),
    )
]

_MONTHS_IN = {"year": 12, "quarter": 3}
_RANGE = re.compile(r" ?(?:--?|/|_) ?| (?:to|a|al|au|bis|tot|t/m|ate) ")
_DURATION = re.compile(r"p(\d\d?)([my])")
_UP_TO = re.compile(
    r"(?:(?P<count>\d\d?|three|twelve)[- ]months?|(?P<year>year|ye)|(?:moving |rolling )?(?:quarter|qtr))"
    r" (?:(?:to|ending|ended|end)(?: in)? |(?<=ye ))(?P<end>.+)"
)
_LABEL_OF_SPAN = re.compile(
    r"^(?:trimestre (?:movil|movel)|(?:moving|rolling) quarter|fy) ?|(?<=\d) ?\(.*\)$"
)
_NAMED_MONTHS = r"(?P<names>[a-z]{3,10}\.?(?:(?: ?[-/] ?| to | a | bis )[a-z]{3,10}\.?){1,2})"
_NAMED_SPANS = (re.compile(rf"{_NAMED_MONTHS}{_OF}{_SHORT_Y}"), re.compile(rf"{_Y}{_GAP}{_NAMED_MONTHS}"))
_LONGEST_SPAN = 144


class Reading(NamedTuple):
    """`number` is the month or the quarter. In a `numbered` cell, such as 2024-03, it could be either.

    A `span`, such as Nov-Jan 2024 or 2015-2019, has the year and number of its last month.
    """

    kind: Kind
    year: int
    number: int = 1
    day: int = 1
    short_year: bool = False
    # Local midnight, written as the evening before in UTC.
    from_utc: bool = False
    # The length of what was written as a span. Jan-Mar 2024 has one, though it is read as a quarter.
    months: int = 0
    # A span over a new year that names only one of its years.
    one_year: bool = False

    @property
    def length(self) -> int:
        """In months."""
        return self.months or _MONTHS_IN.get(self.kind, 1)

    @property
    def last_month(self) -> int:
        """Counted from January of the year 0."""
        return 12 * self.year + self.number * _MONTHS_IN.get(self.kind, 1) - 1

    def swapped(self) -> "Reading":
        return self._replace(number=self.day, day=self.number)

    def as_date(self) -> dt.date | None:
        try:
            return dt.date(self.year, self.number, self.day)
        except ValueError:
            return None

    def is_at_month_edge(self) -> bool:
        date = self.as_date()
        return date is not None and 1 in (date.day, (date + dt.timedelta(days=1)).day)


def plain(text: str) -> str:
    """Lower case, single spaces, plain hyphens and no accents."""
    if not text.isascii():
        text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKD", text))
        text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return " ".join(text.casefold().split())


def read_cell(value: object, *, serial_dates: bool = False) -> Reading | None:
    """None if the cell is no period. With `serial_dates`, 20241 is an Excel day and not 2024Q1."""
    reading = (
        _read_object(value)
        if isinstance(value, pd.Period | dt.date)
        else _read_text(str(value), serial_dates)
    )
    if reading is None or not FIRST_YEAR <= reading.year <= LAST_YEAR:
        return None
    if reading.kind == "either_order":
        return reading if reading.as_date() or reading.swapped().as_date() else None
    return reading if reading.as_date() and (reading.kind != "quarter" or reading.number <= 4) else None


def _read_object(value: pd.Period | dt.date) -> Reading | None:
    if value is pd.NaT:
        return None
    if isinstance(value, pd.Period):
        if value.freqstr == "M":
            return Reading("month", value.year, value.month)
        if value.freqstr == "Q-DEC":
            return Reading("quarter", value.year, value.quarter)
        if value.freqstr == "Y-DEC":
            return Reading("year", value.year)
        if value.freqstr != "D":
            return None
    elif isinstance(value, dt.datetime) and value.tzinfo is not None:
        return _read_text(value.isoformat(), False)
    return Reading("date", value.year, value.month, value.day)


@lru_cache(maxsize=4096)
def _read_text(text: str, serial_dates: bool) -> Reading | None:
    if len(text) > 80:
        return None
    text = _PREFIX.sub("", plain(_FOOTNOTE_SIGNS.sub("", text.strip())))
    if _EVENING_IN_UTC.search(text) and re.match(r"\d{4}-", text):
        reading = _read_text(_TIME.sub("", text), False)
        date = reading.as_date() if reading and reading.kind == "date" and reading.year <= LAST_YEAR else None
        if date and (date := date + dt.timedelta(days=1)).day == 1:
            return Reading("date", date.year, date.month, from_utc=True)
    text = _FLAG.sub("", _TIME.sub("", text) if len(text) > 12 else text)
    text = _ORDINAL_WORD.sub(lambda word: str(word.lastindex), text)
    if whole := re.fullmatch(r"(\d{4,8})[.,]0", text, re.ASCII):
        text = whole[1]
    if re.fullmatch(r"\d{5}", text, re.ASCII):
        if not serial_dates and re.fullmatch(r"(19|20)\d\d[1-4]", text):
            return Reading("quarter", int(text[:4]), int(text[4]))
        date = _EXCEL_DAY_ZERO + dt.timedelta(days=int(text))
        reading = Reading("date", date.year, date.month, date.day)
        # Any five digits make some day, so only a month's edge counts; 20240 is a mistyped year.
        plausible = serial_dates or not text.startswith(("19", "20"))
        return reading if plausible and reading.is_at_month_edge() else None
    return _read_single(text) or _read_span(_LABEL_OF_SPAN.sub("", text))


def _read_single(text: str) -> Reading | None:
    for kind, pattern in _FORMS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            number = int(parts.get("number") or 1)
            if "roman" in parts:
                number = ROMAN_QUARTERS[parts["roman"]]
            if "name" in parts:
                if parts["name"] not in MONTHS:
                    continue
                number = MONTHS[parts["name"]]
            year, short = _full_year(parts["year"])
            if kind == "numbered" and number > 12:
                gap = (number - year) % 100 if text[:4].isdigit() and not text.isdigit() else 0
                return span_of_years(year, gap) if 0 < gap < 5 else None
            return Reading(kind, year, number, int(parts.get("day") or 1), short)
    return None


def span_of_years(first: int, gap: int) -> Reading:
    """2018-19 is one financial year, and 2015-19 five calendar years."""
    return Reading("span", first + gap, 12, months=12 if gap == 1 else 12 * (gap + 1))


def _full_year(text: str) -> tuple[int, bool]:
    """The year, and whether it was written with two digits."""
    digits = text.lstrip("'")
    year, short = int(digits), len(digits) == 2
    return year + (2000 if year < _CENTURY_PIVOT else 1900) * short, short


def _read_span(text: str) -> Reading | None:
    """Nov-Jan 2024, Apr 2015-Mar 2016, 2015-2019, 2018-01-01/P3M, 12 months to March 2016 and the like."""
    for pattern in _NAMED_SPANS:
        if (match := pattern.fullmatch(text)) and (span := _span_of_names(match["names"], match["year"])):
            return span
    if match := re.fullmatch(rf"{_NAME} (?:qtr|quarter){_OF}{_Y}", text):
        text = f"quarter to {match['name']} {match['year']}"
    if (match := _UP_TO.fullmatch(text)) and (end := _read_single(match["end"])):
        count = {"three": 3, "twelve": 12, None: 12 if match["year"] else 3}.get(match["count"])
        return _span(end.last_month, count or int(match["count"]))
    for cut in _RANGE.finditer(text):
        before, after = text[: cut.start()], text[cut.end() :]
        first, last = _read_end(before), _read_end(after)
        if first and (duration := _DURATION.fullmatch(after)):
            months = int(duration[1]) * (12 if duration[2] == "y" else 1)
            return _span(first.last_month - first.length + months, months)
        if last and (duration := _DURATION.fullmatch(before)):
            return _span(last.last_month, int(duration[1]) * (12 if duration[2] == "y" else 1))
        if first and last and first.length == last.length:
            # An interval of dates may end on the first day that is outside it.
            final = last.last_month - (last.kind == "date" and last.day == 1)
            months = final - first.last_month + first.length
            # 2019/2020 is one financial year, and 2019-2020 two calendar years.
            return _span(final, 12 if (first.kind, months, cut[0]) == ("year", 24, "/") else months)
    return None


def _read_end(text: str) -> Reading | None:
    reading = _read_single(_TIME.sub("", text))
    return reading if reading and reading.kind != "either_order" and reading.as_date() else None


def _span_of_names(names: str, digits: str) -> Reading | None:
    numbers = [MONTHS.get(name.rstrip("."), 0) for name in _RANGE.split(names)]
    months = (numbers[-1] - numbers[0]) % 12 + 1
    if (
        not all(numbers)
        or months == 1
        or (len(numbers) == 3 and (months, numbers[1]) != (3, numbers[0] % 12 + 1))
    ):
        return None
    year, short = _full_year(digits)
    span = _span(12 * year + numbers[-1] - 1, months)
    return span and span._replace(short_year=short, one_year=numbers[0] > numbers[-1])


def _span(last_month: int, months: int) -> Reading | None:
    year, month = last_month // 12, last_month % 12 + 1
    if not 0 < months <= _LONGEST_SPAN:
        return None
    if months == 3 and month % 3 == 0:
        return Reading("quarter", year, month // 3, months=3)
    return Reading("month", year, month) if months == 1 else Reading("span", year, month, months=months)
