"""What a file's words and values say of its series: adjustment, unit, precision and names."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, text_column
from lfs_ssm.io.parsing.columns import name_key, split_unit, standard_name, without_footnote
from lfs_ssm.survey.period_text import plain
from lfs_ssm.survey.problems import listing, quote

_ADJUSTED = (
    r"seasonally[- ]?adj|seasonally and calendar adj|calendar and seasonally adj|desaisonnalise"
    r"|desestacionaliz|dessazonaliz|saisonbereinigt|seizoengecorrigeerd|destagionalizz|trend-cycle"
    r"|\bcvs\b|\(seas\)"
)
_UNADJUSTED = (
    rf"\b(?:not|non|no|nao|nicht|niet|neither)[- ](?:{_ADJUSTED})|\bunadjusted|\bnot adjusted|\bnsa\b"
)
_ADJUSTMENT_COLUMNS = {"sadj", "adjustment", "seasonaladjustment", "seasonaladjust", "seriestype", "tsest"}
_ADJUSTED_CODES = {"sa", "sca", "tc", "s", "y", "t", "trend", "20", "30", "yes", "true"}
_UNADJUSTED_CODES = {"nsa", "ca", "n", "w", "original", "10", "no", "false"}
_UNIT_COLUMNS = ("unit", "units", "uom", "unitofmeasure", "unitmeasure", "unitedemesure")
_SCALE_COLUMNS = ("scalarfactor", "facteurscalaire", "unitmultiplier", "unitmult")
_MOST_DESCRIPTIONS = 2_000
_SMALLEST_RELATIVE_ERROR = 0.0015
_USUAL_CODES = (-1, -8, -9, -99, -999, -9999, -99.9, -999.9, 99, 99.9, 999, 999.9, 9999, 99999, 999999)


def _says_adjusted(text: str) -> set[bool]:
    text, denials = re.subn(_UNADJUSTED, "", plain(text))
    said = {False} if denials else set()
    return said | {True} if re.search(_ADJUSTED, text) else said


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
            own |= _says_adjusted(text)
            code = plain(text).partition(":")[0]
            if name_key(column) in _ADJUSTMENT_COLUMNS | {"seasonallyadjusted"}:
                own |= {True} if code in _ADJUSTED_CODES else {False} if code in _UNADJUSTED_CODES else set()
            elif table.dimensions is not None and re.search(r"[:,] SA\b", text):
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


def unit_of(table: Table, column: str, context: Context) -> str | None:
    if column in context.percent_columns:
        return "%"
    parts = []
    for keys in (_UNIT_COLUMNS, _SCALE_COLUMNS):
        name = next((name for key in keys for name in table.frame if name_key(name) == key), None)
        values = [text for text in _descriptions(table.frame[name]) if text] if name else []
        if len(values) > 1:
            raise context.error(
                f"the rows are in different units: {quote(name)} is {listing(map(quote, values))}. "
                f'Keep one, as in --select "{name}={values[0]}".'
            )
        if values and plain(values[0]) not in ("units", "unites", "0", "0: units"):
            parts.append(f"x 10^{values[0]}" if values[0].isdigit() and keys is _SCALE_COLUMNS else values[0])
    return ", ".join(parts) or table.units.get(column) or split_unit(column)[1]


def standard_errors(frame: pd.DataFrame, kind: str, header: str, context: Context) -> np.ndarray:
    """From the column `kind`, "variance" or "cv". Negative values are reported and come back blank."""
    values = frame[kind].to_numpy()
    context.problems.add_each(
        np.flatnonzero(values < 0),
        frame.index,
        lambda at: f"{header} is {values[at]:g}, but it cannot be negative. Correct or clear it.",
    )
    values = np.where(values < 0, np.nan, values)
    if kind == "variance":
        context.detected(f"se as the square root of {quote(header)}")
        return np.sqrt(values)
    unit = context.options.cv_unit
    if unit is None and (
        header in context.percent_columns or re.search("%|percent|pct", header, re.IGNORECASE)
    ):
        unit = "percent"
    if unit is None:
        unit, other = ("percent", "fraction") if _cv_is_percent(frame, values) else ("fraction", "percent")
        context.notify(
            f"{quote(header)} is taken as a {unit} of the estimate; if not, set --read cv_unit={other}."
        )
    context.detected(f"se from {quote(header)} and the estimate")
    return values * abs(frame["estimate"].to_numpy()) / (100 if unit == "percent" else 1)


def errors_in_unit(frame: pd.DataFrame, table: Table, names: tuple[str, str], context: Context) -> np.ndarray:
    """The column `se`, checked to be in the estimates' unit. A percentage of a count is a relative error."""
    se, estimate = frame["se"].to_numpy(), frame["estimate"].to_numpy()
    both = (se > 0) & (abs(estimate) > 0)
    if not both.any():
        return se
    size = np.median(abs(estimate[both]))
    ratio = np.median(se[both]) / size
    units = ["%" if n in context.percent_columns else table.units.get(n) or split_unit(n)[1] for n in names]
    shown = f"the standard error from {quote(names[1])} is typically {ratio:.2g} times {quote(names[0])}"
    if units[1] == "%" != units[0] and size > 100 and standard_name(names[1]) != "variance":
        context.notify(f"{quote(names[1])} is read as a percentage of the estimate.")
        return se * abs(estimate) / 100
    signs_on_estimates_only = names[0] in context.percent_columns and units[1] is None
    if (ratio > 1 and units[1] not in (None, units[0]) and (estimate[both] > 0).all()) or (
        ratio < _SMALLEST_RELATIVE_ERROR and signs_on_estimates_only
    ):
        context.problems.add(f"{shown}, and they are not marked with the same unit. Give both in one unit.")
    elif (ratio > 1 and (estimate[both] > 0).all()) or (
        ratio < _SMALLEST_RELATIVE_ERROR / 2 and 1 < size < 100
    ):
        context.notify(f"{shown}. Check the column and its unit.")
    return se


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


def _cv_is_percent(frame: pd.DataFrame, cv: np.ndarray) -> bool:
    """The two readings are 100 times apart, so the estimates' own movement tells 0.3% from 30%."""
    if not (cv > 0).any():
        return False
    typical = np.median(cv[cv > 0])
    if "period" in frame and typical <= 1:
        ordered = frame.reset_index(drop=True).sort_values("period")
        keys = [name for name in ("region", "panel") if name in frame]
        before = (ordered.groupby(keys)["estimate"] if keys else ordered["estimate"]).shift()
        moves = abs(ordered["estimate"] / before.where(before != 0) - 1).dropna()
        if len(moves) >= 8:
            return bool(typical > 12 * moves.mean())
    return bool(typical > 1)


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
