"""Names that stand for all of a classification, or for several regions together."""

import re
from collections.abc import Sequence

from lfs_ssm.survey.period_text import plain

_TOTAL = re.compile(
    r"tot(?:al|aal|ale|ales|alt|ais)\b.*|.*\btotal|overall|both sexes|ambos(?: os)? sexos|les deux sexes"
    r"|all(?: (?:ages|persons|people|sexes|areas|regions|states|provinces|industries|groups|countries))?"
    r"|ensemble|(?:ins)?gesamt|zusammen|samtliga|i alt|yhteensa|ogolem|razem|celkem|ukupno|osszesen|toplam"
    r"|bada konen|begge kjønn|mannen en vrouwen|всего|итого|συνολο|合計|合计|総数|总计"
    r"|(?:the )?nation(?:al|wide|ale)?|nacional|(?:whole|entire) country|todo el pais|(?:hela )?riket"
    r"|hele landet|koko maa|statewide|全国|全國"
)
# As the value of a classification these mean all of it, but a region could be called so too.
_TOTAL_CODES = re.compile(r"_?t|tot|both|persons|todos|tous")
_UNION = re.compile(
    r"(?:eu|ea|ue|eea)[-_ ]?[123]\d(?:[_ (].*)?|eu_v|efta|oecd.*|ocde|g-7|euro ?(?:area|zone).*|zone euro.*"
    r"|european union.*|union europe\w+.*|europaische union.*|euroraum.*|world|major seven.*"
)
# Each is one more region among other countries. Beside any of these parts, it is their nation.
_NATIONS = {
    "canada": "ontario|quebec|alberta|british columbia|manitoba|saskatchewan|nova scotia|new brunswick",
    "australia|aus": "new south wales|victoria|queensland|tasmania|south australia|western australia|nsw|vic",
    "united states|usa|us|u.s.": "california|texas|new york|florida|illinois|ohio|alabama|northeast|midwest",
    "united kingdom|uk|great britain": "england|wales|scotland|london|north west|west midlands",
    "england": "london|north west|west midlands|yorkshire and the humber",
    "brasil|brazil": "sao paulo|minas gerais|bahia|rio de janeiro|nordeste|sudeste",
    "deutschland|germany": "bayern|bavaria|hessen|sachsen|nordrhein-westfalen",
    "espana|spain": "andalucia|cataluna|galicia|aragon",
    "france|france metropolitaine": "ile-de-france|bretagne|normandie|occitanie",
    "italia|italy": "lombardia|lazio|sicilia|mezzogiorno",
    "nederland|netherlands": "groningen|utrecht|zeeland|gelderland",
    "new zealand": "auckland|wellington|canterbury|otago",
    "south africa": "gauteng|western cape|limpopo",
}
_OTHER_WHOLES = re.compile(
    "eu|ea|eea|g7|g20|mexico|argentina|chile|colombia|peru|belgique|belgie|belgium|osterreich|austria|schweiz"
    "|suisse|switzerland|portugal|ireland|state|polska|poland|sverige|sweden|norge|norway|danmark|denmark"
    f"|suomi|finland|india|japan|philippines|indonesia|turkiye|pais|country|{'|'.join(_NATIONS)}"
)


def _forms(name: str) -> set[str]:
    """The name, without a code in front, and its last part, as in "Job Vacancies; Australia"."""
    text = plain(name)
    return {text, re.sub(r"^\d+ +", "", text), text.partition(": ")[2], re.split("[;,] ", text)[-1]} - {""}


def _is(pattern: re.Pattern[str], name: str) -> bool:
    return any(map(pattern.fullmatch, _forms(name)))


def means_all(value: str) -> bool:
    """Whether a classification's value is like Total, T or Both sexes."""
    return _is(_TOTAL, value) or _is(_TOTAL_CODES, value)


def nations(names: Sequence[str]) -> list[str]:
    """Those that stand beside some of their own parts."""
    forms = {name: _forms(name) for name in names}
    present = set().union(*forms.values())
    beside = {
        own for whole, parts in _NATIONS.items() if present & {*parts.split("|")} for own in whole.split("|")
    }
    return [name for name in names if forms[name] & beside]


def sure_wholes(names: Sequence[str]) -> list[str]:
    """Those that are aggregates whatever their numbers: totals, then nations, then unions such as EU27."""
    totals, unions = ([name for name in names if _is(pattern, name)] for pattern in (_TOTAL, _UNION))
    # Where most names have such a word, it is part of what is measured.
    found = [group for group in (totals, nations(names), unions) if len(group) <= max(len(names) / 2, 1)]
    wholes = list(dict.fromkeys(name for group in found for name in group))
    return wholes if len(wholes) < len(names) else []


def likely_wholes(names: Sequence[str]) -> list[str]:
    """Those that are aggregates if their numbers allow it: a lone country, or a code such as T."""
    found = [name for name in names if _is(_OTHER_WHOLES, name) or _is(_TOTAL_CODES, name)]
    return found if len(found) == 1 else []
