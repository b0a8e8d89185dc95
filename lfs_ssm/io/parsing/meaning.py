"""What a file's words and values say of its series: adjustment, unit, precision and names."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, text_column
from lfs_ssm.io.parsing.names import name_key, split_unit, without_footnote
from lfs_ssm.survey.period_text import plain
from lfs_ssm.survey.periods import UNIT_NAMES
from lfs_ssm.survey.problems import argument, listing, quote

_ADJUSTED = (
    r"seasonally[- ]?adj|seasonally and calendar adj|calendar and seasonally adj|desaisonnalise"
    r"|desestacionaliz|dessazonaliz|saisonbereinigt|seizoengecorrigeerd|destagionalizz|trend[- ]?cycle"
    r"|\bcvs\b|\(seas\)|tendance-cycle|ciclo-tendencia|tendencia-ciclo|ajuste (?:sazonal|estacional)"
    r"|sesongjustert"
    r"|ajustad[oa]s? (?:sazonalmente|estacionalmente)|corregid[oa]s? de efectos estacionales"
    r"|sasongrensad|kausitasoitettu"
    r"|corrige\w* des variations saisonnieres"
    r"|(?:^|[;,:(] ?)trend(?: estimates?| series| data)?(?:$| ?[;,)])"
)
_UNADJUSTED = (
    rf"\b(?:not|non|no|nao|nicht|niet|neither|sem|sin|ikke|ej)[- ](?:{_ADJUSTED})"
    r"|\bunadjusted|\bnot adjusted|\bnsa\b"
)
_ADJUSTMENT_COLUMNS = {
    "sadj",
    "adjustment",
    "seasonaladjustment",
    "seasonaladjust",
    "seriestype",
    "tsest",
    "adjust",
    "seasonal",
    "adjustmentindicator",
    "correction",
}
_ADJUSTED_CODES = {"sa", "sca", "tc", "s", "y", "t", "20", "30", "yes", "true", "trd", "trend", "wdsa"}
_UNADJUSTED_CODES = {"nsa", "ca", "n", "w", "original", "10", "no", "false"}
_UNIT_COLUMNS = (
    "unit",
    "units",
    "uom",
    "unitofmeasure",
    "unitmeasure",
    "unitedemesure",
    "unidadedemedida",
    "unidad",
    "unidaddemedida",
)
_SCALE_COLUMNS = ("scalarfactor", "facteurscalaire", "unitmultiplier", "unitmult")
_MOST_DESCRIPTIONS = 2_000
_NUMBER_WORDS = {
    "two": 2,
    "three": 3,
    "trois": 3,
    "tres": 3,
    "four": 4,
    "five": 5,
    "six": 6,
    "twelve": 12,
    "douze": 12,
}
_COUNT = rf"(?P<count>\d\d?|{'|'.join(_NUMBER_WORDS)})"
_WINDOWS = (
    re.compile(
        rf"\b{_COUNT}[- ](?P<unit>month|quarter|year)s?[- ](?:(?:moving|rolling)\b|averages?\b|(?<=year )estimates)"
    ),
    re.compile(
        rf"\b(?:moving|rolling|moyennes? mobiles? (?:de|sur)|medias? mov[ie]l de) "
        rf"{_COUNT}[- ](?P<unit>month|mois|meses|quarter|year)"
    ),
    re.compile(r"trimestres? mov(?:il|el|iles|eis)|(?:moving|rolling) quarter"),
)
COUNTS = re.compile(r"persons|personnes|personas|pessoas|thousands|^'?000|^ths", re.IGNORECASE)
_USUAL_CODES = (-1, -8, -9, -99, -999, -9999, -99.9, -999.9, 99, 99.9, 999, 999.9, 9999, 99999, 999999)


def _says_adjusted(text: str) -> set[bool]:
    text, denials = re.subn(_UNADJUSTED, "", plain(text))
    said = {False} if denials else set()
    return said | {True} if re.search(_ADJUSTED, text) else said


def adjustment_in(column: str, text: str) -> set[bool]:
    """Whether one value of a column, as a code or a label, says that its series is adjusted, or is not."""
    code = plain(text).partition(":")[0]
    if (
        name_key(column) in _ADJUSTMENT_COLUMNS | {"seasonallyadjusted"}
        and code in _ADJUSTED_CODES | _UNADJUSTED_CODES
    ):
        return {code in _ADJUSTED_CODES}
    return _says_adjusted(text)


def _descriptions(cells: pd.Series) -> list[str]:
    return list(text_column(cells.drop_duplicates()[:_MOST_DESCRIPTIONS]).unique())


def seasonally_adjusted(
    table: Table, described: Iterable[str], headers: Iterable[str], context: Context
) -> bool:
    """What the series' own descriptions say comes before the column's header, and that before the titles."""
    if context.options.seasonally_adjusted is not None:
        return context.options.seasonally_adjusted
    own: set[bool] = set()
    for column in described:
        for text in _descriptions(table.frame[column]):
            own |= adjustment_in(column, text)
            if table.dimensions is not None and re.search(r"[:,] SA\b", text):
                own.add(True)
    if len(own) > 1:
        raise context.error(
            "some of the series are seasonally adjusted and some are not. Choose one kind with --select, "
            "or treat all alike with --read seasonally_adjusted=true or false."
        )
    header = re.sub(r"(?i)[_.]sa$|\(s\.?a\.?\)", " seasonally adjusted", " ".join(headers)).replace("_", " ")
    said = own or _says_adjusted(header) or _says_adjusted(" ; ".join(table.titles))
    if len(said) > 1:
        context.notify(
            "its titles speak of both adjusted and unadjusted figures, and these are taken as unadjusted. "
            "If they are adjusted, set --read seasonally_adjusted=true."
        )
    elif said == {True}:
        context.detected(
            "that the series is seasonally adjusted (--read seasonally_adjusted=false denies it)"
        )
    return said == {True}


def stated_window(
    table: Table, described: Iterable[str], headers: Iterable[str], periods_per_year: int, context: Context
) -> int:
    """From words such as "three-month moving average" in the titles, a header or every row's description."""
    texts = [*table.titles, *headers]
    for column in described:
        # What only some series say of themselves is no window for all.
        if len({_months_averaged(text) for text in _descriptions(table.frame[column])}) == 1:
            texts += _descriptions(table.frame[column])[:1]
    for text in texts:
        window, rest = divmod(_months_averaged(text) * periods_per_year, 12)
        if window > 1 and not rest:
            context.notify(
                f"{quote(text)} says that each estimate averages {window} {UNIT_NAMES[periods_per_year]}s, up to "
                "its own. If not, set --read window=1."
            )
            return window
    return 1


def _months_averaged(text: str) -> int:
    text = plain(text.replace("_", " "))
    match = next(filter(None, (pattern.search(text) for pattern in _WINDOWS)), None)
    if match is None or not match.groups():
        return 3 if match else 0
    count = _NUMBER_WORDS.get(match["count"]) or int(match["count"])
    return count * {"quarter": 3, "year": 12}.get(match["unit"], 1)


def unit_column(frame: pd.DataFrame, keys: Iterable[str] = _UNIT_COLUMNS) -> str | None:
    return next((name for key in keys for name in frame if name_key(name) == key), None)


def unit_of(table: Table, column: str, context: Context) -> str | None:
    if column in context.percent_columns:
        return "%"
    parts = []
    for keys in (_UNIT_COLUMNS, _SCALE_COLUMNS):
        name = unit_column(table.frame, keys)
        values = [text for text in _descriptions(table.frame[name]) if text] if name else []
        if len(values) > 1:
            raise context.error(
                f"the rows are in different units: {quote(name)} is {listing(map(quote, values))}. "
                f"Keep one, as in --select {argument(f'{name}={values[0]}')}."
            )
        if values and plain(values[0]) not in ("units", "unites", "0", "0: units"):
            parts.append(f"x 10^{values[0]}" if values[0].isdigit() and keys is _SCALE_COLUMNS else values[0])
    return ", ".join(parts) or table.units.get(column) or split_unit(column)[1]


def vet_codes(values: pd.Series, labels: Mapping[object, str], context: Context) -> None:
    """A labelled value, or a far-off -99 or 9999, among measurements is likely to stand for a missing one."""
    numbers = values.to_numpy()
    remedy = "If it means that there is no value, set --read missing={:g}"
    for code, label in labels.items():
        if isinstance(code, int | float) and code and (numbers == code).any():
            context.problems.add(
                f"{code:g} in column {quote(values.name)} has the label {quote(label)}. "
                f"{remedy.format(code)}; if not, remove the label.",
                row=values.index[np.argmax(numbers == code)],
            )
    coded = np.isin(numbers, _USUAL_CODES)
    rest = numbers[~coded & ~np.isnan(numbers)]
    for code in np.unique(numbers[coded]) if len(rest) else ():
        if code not in labels and (code < 0 <= rest.min() or abs(code) > 5 * abs(rest).max()):
            context.notify(
                f"{code:g} in column {quote(values.name)}, row {values.index[np.argmax(numbers == code)]}, "
                f"is far from its other values. {remedy.format(code)}."
            )


def _loose_key(name: str) -> str:
    text = unicodedata.normalize("NFKD", name).casefold()
    text = re.sub("[\u2010-\u2015]", "-", text).replace("\u2019", "'")
    return re.sub(r"[\s\u200b\ufeff\u0300-\u036f]|(?<=[^\W\d])-(?=[^\W\d])", "", text).rstrip(".")


def distinct_names(names: pd.Series, context: Context) -> pd.Series:
    """Names that differ only in case, spacing, accents, dashes or a footnote's mark get a question.

    Two codings of the same accent are one name.
    """
    codes, spellings = pd.factorize(names)
    counts = np.bincount(codes[codes >= 0], minlength=len(spellings))
    chosen = np.array([*spellings, None], dtype=object)
    commonest: dict[str, int] = {}
    keys = [_loose_key(name) for name in spellings]
    known, marked = set(keys), np.zeros(len(keys), bool)
    for code, name in enumerate(spellings):
        if (bare := without_footnote(name)) != name and _loose_key(bare) in known:
            keys[code], marked[code] = _loose_key(bare), True
    for code in np.lexsort((-counts, marked)):
        name, key = spellings[code], keys[code]
        usual = spellings[commonest.setdefault(key, code)]
        if name == usual:
            continue
        if unicodedata.normalize("NFC", name) == unicodedata.normalize("NFC", usual):
            chosen[code] = usual
        elif context.options.similar_names == "merge":
            context.notify(f"{quote(name)} is read as {quote(usual)}.")
            chosen[code] = usual
        elif context.options.similar_names is None and len(context.problems.found) < 200:
            context.problems.add(
                f"is {quote(name)} the same region as {quote(usual)} (row "
                f"{names.index[np.argmax(codes == commonest[key])]})? If so, spell them alike or set "
                "--read similar_names=merge; if not, set --read similar_names=keep.",
                row=names.index[np.argmax(codes == code)],
            )
    return pd.Series(chosen[codes], index=names.index, name=names.name, dtype=object)
