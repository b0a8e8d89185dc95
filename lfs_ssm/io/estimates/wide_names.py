"""What the names of a wide table's columns say: which measure, and of which period, panel or region."""

import re
from collections import Counter
from collections.abc import Callable

import pandas as pd

from lfs_ssm.io.context import text_column
from lfs_ssm.io.parsing.layout import is_period
from lfs_ssm.io.parsing.names import (
    ERRORS,
    INTERVALS,
    SYNONYMS,
    name_key,
    split_measure,
    split_unit,
)

_PANEL_WORDS = "|".join(sorted({"panel", "p", "w", "rg", *SYNONYMS["panel"]}, key=len, reverse=True))
_PANEL = re.compile(rf"(?:{_PANEL_WORDS})?(\d\d?)(?:st|nd|rd|th|a|o|e|re|ere|eme)?(?:{_PANEL_WORDS})?")
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth")
_STEM_AND_PANEL = (
    re.compile(rf"(?P<stem>.+?)[ _.:/-]+(?:{_PANEL_WORDS})[ _.]?(?P<panel>\d\d?)", re.IGNORECASE),
    re.compile(rf"(?:{_PANEL_WORDS})[ _.]?(?P<panel>\d\d?)[ _.:/-]+(?P<stem>.+)", re.IGNORECASE),
)
_ROW_NUMBERS = re.compile(
    r"column \d+|Unnamed: [\d.]+|\.\.\.\d+|X(\.\d)?|index|level_0|Obs|_[nN]_?|#|[rR]ow\w{0,6}"
)
_PERHAPS_ROW_NUMBERS = re.compile(r"id|no|nr|t|obs|v1|index|x", re.IGNORECASE)
_ALSO_PLACES = re.compile(r"\b(SE|N|Est|Var|CI|High|Low|Upper|Lower|Superior|Inferior)\b")
_BOUND = r"(?:lower|upper|low|upp|high|(?-i:lo|hi))"
_BESIDE_AN_ESTIMATE = re.compile(
    rf"(?:.*[_.])?(?:{_BOUND}|[lu]cl|(?-i:[lu][lb])|moe|deff|min|max|median|"
    r"ci[_.]?[lu]?)(?:[_.]?9[05])?|margin of error.*"
    r"|(?:.*[ _.])?(?:numerator|denominator)"
    rf"|.*\b{_BOUND}[ _.]?(?:bound|limit|ci|conf|9[05]).*|.*(?:ci|9[05] ?%)[ _.]?{_BOUND}.*|(?:2|97)\.5 ?%",
    re.IGNORECASE,
)

# For each period, panel or region, the file's column for each measure.
Spread = dict[str, dict[str, str]]


def panel_number(text: str) -> str | None:
    """The 3 in "wave 3", "P3", "3rd interview" or "third"."""
    key = re.sub("|".join(_ORDINALS), lambda word: str(_ORDINALS.index(word[0]) + 1), name_key(text))
    match = _PANEL.fullmatch(key) if not re.search(r"\d[.,]\d|^\s*-", text) else None
    return str(int(match[1])) if match else None


def stem_and_panel(label: str) -> tuple[str, str] | None:
    """North and 3 in "North wave 3" or "w3_North"."""
    match = next(filter(None, (pattern.fullmatch(label[:200]) for pattern in _STEM_AND_PANEL)), None)
    return (match["stem"], str(int(match["panel"]))) if match else None


def stem_and_period(label: str) -> tuple[str, str] | None:
    """A period, alone or after the name of what is measured."""
    starts = [0, *(cut.end() for cut in re.finditer("[ _]", label[:200]))]
    return next(((label[:at], label[at:]) for at in starts if is_period(label[at:])), None)


def is_beside_estimates(name: str, cells: pd.Series) -> bool:
    """Row numbers, design effects and the like, which are numbers but neither estimates nor their errors."""
    if _PERHAPS_ROW_NUMBERS.fullmatch(name) or _ROW_NUMBERS.fullmatch(name):
        first = text_column(cells.iloc[:20]).tolist()
        counts = any(first == [str(start + at) for at in range(len(first))] for start in (0, 1))
        whole = all(text.isdecimal() for text in first) or name.startswith(("column ", "Unnamed"))
        return counts or (whole and bool(_ROW_NUMBERS.fullmatch(name)))
    return _is_by_product(name) and split_measure(name)[0] not in INTERVALS


def _is_by_product(name: str) -> bool:
    return len(name) > 2 and bool(_BESIDE_AN_ESTIMATE.fullmatch(name[:200]))


def spread_of(names: list[str], read_label: Callable[[str], str | None]) -> Spread:
    parts = {name: split_measure(name) for name in names}
    estimated = {rest for measure, rest in parts.values() if measure == "estimate"}
    # se_1 goes with y1, and se_w1 with jobless_w1.
    endings: dict[str, list[str]] = {}
    for whole in estimated:
        for cut in re.finditer(r"[ _.]|(?<=\D)(?=\d)", whole[:200]):
            endings.setdefault(whole[cut.end() :], []).append(whole)
    for name, (measure, rest) in parts.items():
        if rest not in estimated and rest[-1:].isdigit() and len(set(endings.get(rest, ()))) == 1:
            parts[name] = measure, endings[rest][0]
    # "Standard error of unemployment rate" goes with "Unemployment rate", whose stem is "Unemployment".
    stems = {
        name_key(split_unit(name)[0]): rest
        for name, (measure, rest) in parts.items()
        if measure == "estimate"
    }
    for name, (measure, rest) in parts.items():
        if rest in estimated:
            continue
        parts[name] = measure, stems.get(name_key(split_unit(rest)[0]), rest)
        if measure in ERRORS and parts[name][1] == rest and not _ALSO_PLACES.search(name):
            # "London conf" goes with "London percent", which is then London's estimate.
            kin = [other for other in names if other.startswith(f"{rest} ") and other in estimated]
            if len(kin := [other for other in kin if not _is_by_product(other)]) == 1:
                parts[kin[0]] = "estimate", rest
                estimated = estimated - {kin[0]} | {rest}
    given = Counter(measure for measure, rest in parts.values() if rest in estimated)
    spread: Spread = {}
    for name, (measure, rest) in parts.items():
        # "London SE" and "N Ireland" are regions of their own, unless most regions have such a column.
        rare = 2 * given[measure] <= len(estimated) and _ALSO_PLACES.search(name)
        # Such words as "Standard error of change" make no region, though they belong to none.
        stray_error = measure in ERRORS and len(name) - len(rest) > 12
        if (rest not in estimated or rare) and read_label(name) == name and not stray_error:
            measure, rest = "estimate", name
        if (label := read_label(rest)) is not None:
            if measure in spread.get(label, {}):
                measure, label = "estimate", name
            spread.setdefault(label, {})[measure] = name
    return {
        label: columns
        for label, columns in spread.items()
        if "estimate" in columns
        and not (_is_by_product(columns["estimate"]) or _belongs_to_another(label, spread))
    }


def _belongs_to_another(label: str, spread: Spread) -> bool:
    """Like "North median" beside "North"."""
    stem, _, word = label.rpartition(" ")
    return stem in spread and _is_by_product(word)
