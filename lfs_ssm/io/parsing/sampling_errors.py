"""Standard errors from variances, relative errors, margins of error and confidence limits."""

import re
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, text_column
from lfs_ssm.io.parsing.names import ERRORS, split_unit, stated_level, without_level
from lfs_ssm.io.parsing.number_text import holds_numbers, is_missing_mark
from lfs_ssm.survey.problems import quote

_SMALLEST_RELATIVE_ERROR = 0.0015
_PAIR = re.compile(
    r"[(\[]? *(-?[\d.,]*\d) ?%? *(?:, |;|-|\u2013|to |,(?=-?\d+\.)) *(-?[\d.,]*\d) ?%? *[)\]]?"
)
_PLUS_MINUS = re.compile(r"^(?:±|\+ ?/? ?[-\u2212]) ?")
_LEVEL_IN_WORDS = re.compile(
    r"\d\d(?:\.\d)? ?(?:%|per ?cent)[- ](?:conf|ci\b|interval|margin|level)"
    r"|(?:confidence|confian)\D{0,25}\d\d(?:\.\d)? ?(?:%|per)",
    re.IGNORECASE,
)
# The US Census Bureau's margins are at 90%, which only its notes say.
_CENSUS_MARGIN = re.compile(r".*!!.*|[A-Z]\w+_\d{3,4}P?M")


def holds_intervals(cells: pd.Series) -> bool:
    """Whether the cells are like `5.8-7.4`, `(5.8, 7.4)` or `±0.8`."""
    texts = [text for text in text_column(cells.iloc[:50]) if text and not is_missing_mark(text)]
    return 2 * sum(bool(_PAIR.fullmatch(text) or _PLUS_MINUS.match(text)) for text in texts) > len(texts)


def error_cells(table: Table, found: Mapping[str, str], context: Context) -> dict[str, pd.Series]:
    """The cells of the most direct form of error that the table fills in, or of the one that the user named."""
    kinds = [kind for kind in ERRORS if kind in found]
    named = [kind for kind in kinds if kind in context.options.columns]
    filled = (kind for kind in kinds if (text_column(table.frame[found[kind]].drop_duplicates()) != "").any())
    kind = named[0] if named else kinds[0] if len(kinds) == 1 else next(filled, None)
    if kind != "cv":
        context.unused("cv_unit", reason="no cv column is read")
    if kind in ("lower", "upper"):
        return {side: table.frame[found[side]] for side in ("lower", "upper") if side in found}
    if kind != "moe":
        context.unused("confidence", reason="no limits or margins of error are read")
        return {kind: table.frame[found[kind]]} if kind else {}
    cells = table.frame[found[kind]]
    if holds_numbers(cells) or not holds_intervals(cells):
        return {kind: cells}
    texts = text_column(cells)
    if not any(map(_PAIR.fullmatch, texts.iloc[:50])):
        return {kind: texts.str.replace(_PLUS_MINUS, "", regex=True)}
    return {
        side: texts.map(lambda text, at=at: match[at] if (match := _PAIR.fullmatch(text)) else text)
        for at, side in ((1, "lower"), (2, "upper"))
    }


def standard_errors(
    frame: pd.DataFrame, errors: Mapping[str, pd.Series], estimates: str, table: Table, context: Context
) -> np.ndarray:
    """From the `errors`, which are `error_cells` as numbers. `estimates` is the file's name for that column."""
    kind, cells = next(iter(errors.items()))
    column, values = str(cells.name), cells.to_numpy()
    header = table.headers.get(column, column)
    if kind in ("lower", "upper"):
        context.detected(f"se from the confidence limits ({quote(header)})")
        return _half_widths(frame, errors, context) / _normal_quantile(header, table, context)
    if kind != "se":
        context.problems.add_each(
            np.flatnonzero(values < 0),
            frame.index,
            lambda at: f"{column} is {values[at]:g}, but it cannot be negative. Correct or clear it.",
        )
        values = np.where(values < 0, np.nan, values)
    if kind == "variance":
        context.detected(f"se as the square root of {quote(header)}")
        values = np.sqrt(values)
    elif kind == "moe":
        context.detected(f"se from the margin of error {quote(header)}")
        values = values / _normal_quantile(header, table, context)
        if "relative" in header.casefold() and "estimate" in frame:
            return _fractions(frame, values, column, table, context) * abs(frame["estimate"].to_numpy())
    elif kind == "cv":
        context.detected(f"se from {quote(header)} and the estimate")
        return _fractions(frame, values, column, table, context) * abs(frame["estimate"].to_numpy())
    if "estimate" not in frame:
        return values
    return _in_unit(values, frame["estimate"].to_numpy(), kind, (estimates, column), table, context)


def _normal_quantile(header: str, table: Table, context: Context) -> float:
    """How many standard errors reach from an estimate to its limit."""
    in_titles = _LEVEL_IN_WORDS.search(" ; ".join(table.titles))
    census = 90 if _CENSUS_MARGIN.fullmatch(header) else None
    stated = census or stated_level(header) or (stated_level(in_titles[0]) if in_titles else None)
    level = context.options.confidence or stated or 95
    if stated and level != stated:
        context.notify(f"the file says {stated:g}% of {quote(header)}, but {level:g}% is used, as asked.")
    elif stated or context.options.confidence:
        context.detected(f"a confidence level of {level:g}%")
    else:
        context.notify(
            f"{quote(header)} is taken to be at the 95% level. If it is not, set --read confidence=90 or the like."
        )
    return NormalDist().inv_cdf(0.5 + level / 200)


def _half_widths(frame: pd.DataFrame, limits: Mapping[str, pd.Series], context: Context) -> np.ndarray:
    estimate = frame["estimate"].to_numpy()
    lower, upper = (
        limits[side].to_numpy() if side in limits else estimate * np.nan for side in ("lower", "upper")
    )
    below, above = estimate - lower, upper - estimate
    # Limits that are rounded more coarsely than their estimate may just miss it.
    outside = (np.fmin(below, above) < -0.25 * abs(np.fmax(below, above))) & (np.fmin(below, above) < 0)
    names = " and ".join(dict.fromkeys(quote(cells.name) for cells in limits.values()))
    if 2 * outside.sum() > np.count_nonzero(~np.isnan(np.fmin(below, above))):
        context.notify(
            f"{names} do not lie round the estimates, so they give no se. Check their order and unit."
        )
        return estimate * np.nan
    context.problems.add_each(
        np.flatnonzero(outside),
        frame.index,
        lambda at: f"the estimate {estimate[at]:g} is outside its limits, {names}. Correct or clear them.",
    )
    # A limit that was cut off at 0 or 100 says too little.
    below, above = (
        np.where((lower == 0) & (below < above), np.nan, below),
        np.where((upper == 100) & (above < below), np.nan, above),
    )
    return abs(np.where(np.isnan(below + above), np.fmax(below, above), (below + above) / 2))


def _unit(column: str, table: Table, context: Context) -> str | None:
    if column in context.percent_columns:
        return "%"
    unit = table.units.get(column) or split_unit(without_level(table.headers.get(column, column)))[1]
    return "%" if unit and re.fullmatch("%|per ?cent|pct", unit.strip(), re.IGNORECASE) else unit


def _fractions(
    frame: pd.DataFrame, cv: np.ndarray, column: str, table: Table, context: Context
) -> np.ndarray:
    unit = context.options.cv_unit
    header = table.headers.get(column, column)
    if unit is None and (
        _unit(column, table, context) == "%" or re.search("%|percent|pct", header, re.IGNORECASE)
    ):
        unit = "percent"
    if unit is None:
        unit, other = (
            ("percent", "fraction")
            if _cv_is_percent(frame, cv, context.usual_cv)
            else ("fraction", "percent")
        )
        context.notify(
            f"{quote(header)} is taken as a {unit} of the estimate; if not, set --read cv_unit={other}."
        )
    return cv / (100 if unit == "percent" else 1)


def _cv_is_percent(frame: pd.DataFrame, cv: np.ndarray, usual: float | None) -> bool:
    """The two readings are 100 times apart, so the estimates' own movement tells 0.3% from 30%."""
    if not (cv > 0).any():
        return False
    typical = np.median(cv[cv > 0])
    if usual:
        return bool(typical > 10 * usual)
    if "period" in frame and typical <= 1:
        ordered = frame.reset_index(drop=True).sort_values("period")
        keys = [name for name in ("region", "panel") if name in frame]
        before = (ordered.groupby(keys)["estimate"] if keys else ordered["estimate"]).shift()
        moves = abs(ordered["estimate"] / before.where(before != 0) - 1).dropna()
        if len(moves) >= 8:
            return bool(typical > 12 * moves.mean())
    return bool(typical > 0.5)


def _in_unit(
    se: np.ndarray, estimate: np.ndarray, kind: str, names: tuple[str, str], table: Table, context: Context
) -> np.ndarray:
    """Checks that errors are in the estimates' unit. A percentage of a count is a relative error."""
    both = (se > 0) & (abs(estimate) > 0)
    if not both.any():
        return se
    size = np.median(abs(estimate[both]))
    ratio = np.median(se[both]) / size
    units = [_unit(name, table, context) for name in names]
    shown = f"the standard error from {quote(names[1])} is typically {ratio:.2g} times {quote(names[0])}"
    if units[1] == "%" != units[0] and size > 100 and kind != "variance":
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
