"""What a header or a row's label stands for, in any of its usual spellings and languages."""

import re
from functools import lru_cache

from lfs_ssm.survey.period_text import MONTHS, plain

_SYNONYMS = {
    "period": "date time timeperiod refdate referenceperiod referencedate refperiod observationdate "
    "yearmonth yearquarter month quarter qtr periode periodo periodedereference fecha data datum mois mes "
    "monat maand trimestre quartal kwartaal perioden periods referencemonth referencequarter zeit zeitraum tid",
    "region": "area province state geo geography refarea referencearea regionname areaname domain county "
    "district territory country regiao regio regione provincia estado uf geographie "
    "bundesland gebiet provincie departement canton kanton unidadedafederacao comunidadautonoma "
    "comunidadesyciudadesautonomas entidadfederativa",
    "panel": "wave interview interviewnumber panelnumber visit monthinsample mis timeinsample rotationgroup "
    "rotation vague painel entrevista visita ola onda welle peiling",
    "estimate": "value obsvalue datavalue est rate unemploymentrate direct directestimate mean valeur valor wert "
    "waarde estimation estimacion estimativa taux tasa taxa schatzwert schatting stima tasso tauxdechomage "
    "arbeitslosenquote erwerbslosenquote taxadedesocupacao tasadeparo tasadedesempleo tasadedesocupacion",
    "se": "stderror stderr standarderror sterror sterr standarderrorofestimate designse directse erreurtype "
    "erreurtypedelestimation errorestandar erropadrao standardfehler standaardfout errorestandard errortipico "
    "samplingerror ecarttype standarderrors stderrors standarderrorofthemean standarderroroftheestimate "
    "standarderrorofmean errorestandardelaestimacion errordemuestreo erroamostral medelfel standardfeil obsse sem",
    "variance": "var samplingvariance designvariance vardir varianza variancia varianz",
    "cv": "coefficientofvariation rse relativestandarderror coefficientdevariation coeficientedevariacao "
    "coeficientedevariacion coefficientedivariazione variationskoeffizient variatiecoefficient coefvar coeffvar "
    "relativestandarderrors relativese relse relstderr relativerstandardfehler erreurtyperelative errorrelativo "
    "errorestandarrelativo errordemuestreorelativo relativesamplingerror cvpct cvpercent rsepct rsepercent",
    "moe": "marginoferror marginsoferror errormargin halfwidth plusminus margedeerreur margederreur "
    "margendeerror margemdeerro marginedierrore fehlermarge fehlerspanne foutmarge felmarginal osakerhetstal "
    "samplingvariability relativemarginoferror relativemoe",
    "lower": "lcl lci lcb lb ll lwr lo low cil cll inferior inferieure inferiore untere untergrenze ondergrens inf",
    "upper": "ucl uci ucb ub ul upr hi high higher upp ciu cul "
    "superior superieure superiore obere obergrenze bovengrens sup",
    "labour_force": "laborforce lf weight labourforcesize laborforcesize populationactive pea erwerbspersonen "
    "beroepsbevolking forcadetrabalho fuerzadetrabajo poblacionactiva",
    "n": "samplesize nobs sample respondents",
}
SYNONYMS = {name: frozenset(words.split()) for name, words in _SYNONYMS.items()}
SURVEY_COLUMNS = tuple(SYNONYMS)
INTERVALS = ("moe", "lower", "upper")
# The forms that a sampling error takes, from the most direct on.
ERRORS = ("se", "variance", "cv", *INTERVALS)
MEASURES = ("estimate", *ERRORS, "labour_force", "n")
_STANDARD_NAMES = {word: ours for ours, words in SYNONYMS.items() for word in (ours.replace("_", ""), *words)}
YEAR_NAMES = frozenset(
    {
        "year",
        "yr",
        "annee",
        "ano",
        "ano4",
        "anio",
        "anno",
        "jahr",
        "jaar",
        "survyear",
        "yyyy",
        "years",
        "vuosi",
        "rok",
    }
)
MONTH_NAMES = frozenset({"month", "mm", "mon", "mois", "mes", "mese", "monat", "maand", "survmnth"})
QUARTER_NAMES = frozenset({"quarter", "qtr", "q", "trimestre", "trim", "quartal", "kwartaal"})
_TIMES = ("", "date", "period", "year", "month", "time")
START_NAMES, END_NAMES = (
    frozenset(key for word in words for time in _TIMES for key in (word + time, time + word))
    for words in (("start", "begin", "from"), ("end", "to"))
)
PERIOD_PART_NAMES = YEAR_NAMES | MONTH_NAMES | QUARTER_NAMES | START_NAMES | END_NAMES - {"to"}
_UNIT = re.compile(r"\s*(?:[(\[]([^()\[\]]{1,40})[)\]]|,? ?(?:in |en )?(%))\s*$")
_FOOTNOTE = re.compile(r"(?<=\S) ?(?:[⁰¹²³⁴-⁹⁽⁾*†‡]+|\[note \d+\]| \d\)|\(\d\))$", re.IGNORECASE)
_QUARTER = re.compile(r"(?:q|t|qtr|quarter|trim) ?[1-4]|[1-4]\w{0,2}\.? ?(?:q|t|qtr|quarter|trim\w*|quartal)")

_LEVEL = re.compile(
    r"(?<![\d.,])(68|8[05]|9[0589])(?:[.,](\d))?(?![\d]) ?(?:%|per ?cent\b|pct\b)?", re.IGNORECASE
)
_QUANTILES = {"2.5": "lower", "97.5": "upper"}
_INTERVAL_WORDS = re.compile(
    "ci|ic|ki|bi|conf(?:idence|iance|ianza|ianca|idenza|int)?|konfidenz(?:intervall)?|betrouwbaarheids(?:interval|marge)"
)
_LINKING_WORDS = re.compile(
    "limits?|limite|lim|bounds?|borne|grenze|interval(?:s|o|le|lo)?|level|value|estimate|of|the|at|de|del|do|da|di|la|l"
)
_FILLER = f"(?:{_INTERVAL_WORDS.pattern}|{_LINKING_WORDS.pattern})*"
_INTERVAL_NAMES = {
    kind: re.compile(f"{_FILLER}(?:{'|'.join((kind, *SYNONYMS[kind]))}){_FILLER}") for kind in INTERVALS
}
_WHOLE_INTERVAL = re.compile(
    f"(?:intervalo?|intervall[eo])?(?:de|di)?(?:{_INTERVAL_WORDS.pattern})(?:intervals?|limits)?"
)
_PLUS_MINUS = re.compile(r"\(?(?:±|\+ ?/? ?[-\u2212])\)?")
_CUT = re.compile(
    r"[ _.:/;,!|\u2013-]+(?:(?:of|for|on|the|de|del|du|da|do|des|der|la)[ _])*|(?<=[A-Za-z])(?=\d)|(?<=[a-z])(?=[A-Z])"
)
_CENSUS_VARIABLE = re.compile(r"([A-Z]\w+_\d{3,4}P?)([EM])")
_PLACE_WITH_SIDE = re.compile(r"(?:Lower|Upper|High|Low|Higher) [A-Z]")


def without_footnote(name: str) -> str:
    return _FOOTNOTE.sub("", name)


def is_part_of_year(text: str) -> bool:
    """Like March or Q1."""
    key = plain(text).rstrip(".")
    return key in MONTHS or bool(_QUARTER.fullmatch(key))


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]", "", plain(name)) or name


def split_unit(name: str) -> tuple[str, str | None]:
    """`Estimate (%)` is the name `Estimate` and the unit `%`."""
    if len(name) >= 300:
        return name, None
    name = without_footnote(name)
    match = _UNIT.search(name)
    return (name[: match.start()], match[1] or match[2]) if match and match.start() else (name, None)


def stated_level(name: str) -> float | None:
    """The confidence level in a name such as `Lower 90% limit`, in percent."""
    if name.strip(" %") in _QUANTILES:
        return 95
    match = _LEVEL.search(name)
    return float(f"{match[1]}.{match[2] or 0}") if match else None


def without_level(name: str) -> str:
    return _LEVEL.sub("", name)


@lru_cache(maxsize=8192)
def standard_name(name: str) -> str | None:
    """The survey column that a header stands for, if any."""
    if name in ("EST", "LB", "HI", "LO"):
        return None  # Estonia and other places
    bare, unit = split_unit(name)
    ours, in_brackets = _STANDARD_NAMES.get(name_key(bare)), _STANDARD_NAMES.get(name_key(unit or ""))
    if ours == "estimate":
        in_brackets = in_brackets or _interval_name(unit or "")
        return in_brackets if in_brackets in ERRORS else ours
    return ours or _interval_name(name) or _interval_name(bare)


def _interval_name(name: str) -> str | None:
    """`Lower 95% CI`, `conf.high`, `Límite inferior`, `+/-` and the like."""
    if len(name) > 80:
        return None
    if side := _QUANTILES.get(name.strip(" %")):
        return side
    text, signs = _PLUS_MINUS.subn("", without_level(name))
    key = re.sub(r"[\W_]", "", plain(text))
    if stated_level(name):
        key = {"l": "lower", "u": "upper", "me": "moe"}.get(key, key)
    kind = next((kind for kind, pattern in _INTERVAL_NAMES.items() if pattern.fullmatch(key)), None)
    return kind or ("moe" if _WHOLE_INTERVAL.fullmatch(key) or (signs and not key) else None)


@lru_cache(maxsize=8192)
def split_measure(name: str) -> tuple[str, str]:
    """`Norte_se` and `Standard error of Norte` are the measure se of Norte. Any other name holds estimates."""
    whole, name = name, without_footnote(name)
    if census := _CENSUS_VARIABLE.fullmatch(name):
        return "estimate" if census[2] == "E" else "moe", census[1]
    bracketed, unit = split_unit(name)
    if unit and (measure := standard_name(unit)) in MEASURES:
        return str(measure), bracketed
    cuts = list(_CUT.finditer(name[:400]))
    splits = [(name[cut.end() :], name[: cut.start()]) for cut in cuts]
    splits += [(name[: cut.start()], name[cut.end() :]) for cut in reversed(cuts)]
    # The longest word wins, and an error's before any other: "Standard error of unemployment rate".
    found = [
        (measure in ERRORS, len(word), measure, rest)
        for word, rest in splits
        if rest
        and 0 < len(word) < 80
        and (measure := standard_name(word)) in MEASURES
        and not (_PLACE_WITH_SIDE.match(name) and name.startswith(f"{word} ") and " " not in word)
    ]
    best = max(found, key=lambda split: split[:2], default=None)
    return (str(best[2]), best[3]) if best else ("estimate", whole)
