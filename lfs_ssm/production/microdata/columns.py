"""One person file's columns, under the names that the model file gives them and with their types."""

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.io import ReadOptions
from lfs_ssm.io.context import Context, Table, cell_text, distinct_cells
from lfs_ssm.io.parsing.columns import (
    PERIOD_PART_NAMES,
    SYNONYMS,
    fill_down,
    match_columns,
    no_such_column,
    same_name,
)
from lfs_ssm.io.parsing.meaning import distinct_names
from lfs_ssm.io.parsing.records import Records, read_columns
from lfs_ssm.io.parsing.selection import apply_selection
from lfs_ssm.production.microdata.spec import DERIVED, STATUSES, MicrodataSpec, comparable
from lfs_ssm.survey.problems import quote

_PERIOD_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_ ]?(?:[QT]([1-4])|(0[1-9]|1[0-2]))(?!\d)", re.IGNORECASE
)
_ABOUT_PERIOD = re.compile(r"\s*period\s*[!<>]?=", re.IGNORECASE)
_BLANKS = {"", "NA", "NaN", "nan", ".", "NULL"}
_TRUTH = {"TRUE": True, "FALSE": False, "True": True, "False": False}
_IMPLAUSIBLE_WEIGHT = 200_000


class ColumnReader:
    """Reads the files of one survey. `spellings` has, by column, the labels that its cells should match."""

    def __init__(
        self, spec: MicrodataSpec, options: ReadOptions, spellings: Mapping[str, Iterable[str]]
    ) -> None:
        self.spec, self._place, self._guessed = spec, spec.place, spec.guessed
        options = options.model_copy(update={"frequency": spec.frequency or options.frequency})
        # The period may be in two columns, or in none, so it is selected once it is known.
        on_period = tuple(item for item in options.select if _ABOUT_PERIOD.match(item))
        rest = tuple(item for item in options.select if item not in on_period)
        self._options = options.model_copy(update={"select": rest})
        self._own_options = options.model_copy(update={"select": on_period, "columns": {}})
        self._spellings = {column: list(labels) for column, labels in spellings.items()}
        self._regions = {label: label for label in self._spellings.pop("region", ())}
        # By code: the regions that are known already, and then those that a file has labelled.
        plain = [name for name in self._regions if name.isdigit() and spec.identifiers == "plain"]
        self._coded_regions = {comparable(name): name for name in plain}

    def names(self, file: Any) -> list[str]:
        return self._open(file, ["*"], rows=1).names

    def read(
        self, file: Any, labels: Sequence[str] = (), numbers: Sequence[str] = (), *, rows: int | None = None
    ) -> pd.DataFrame:
        """`period` and these columns, which may be patterns. With `rows`, only the first, and none is selected."""
        wanted = list(dict.fromkeys([*labels, *numbers]))
        optional = [name for name in self._place if getattr(self.spec, name) is None]
        records = self._open(file, [*self.spec.period, *wanted], rows=rows)
        table, context = (
            Table(with_plain_names(records.frame)),
            Context(records.context.name, self._own_options),
        )
        found = self._find(table, [*self.spec.period, *wanted], context)
        for name in wanted:
            if name not in found and name not in optional and not set("*?") & set(name):
                raise context.error(self._absent(name, records.names))
        if self._options.fill_down:
            filled = [found[name] for name in (*self.spec.period, *self._place.values()) if name in found]
            table.frame = table.frame.assign(**{name: fill_down(table.frame[name]) for name in filled})
        records = replace(records, frame=table.frame)
        columns = {}
        for name, theirs in found.items():
            if any(name == pattern or fnmatch.fnmatchcase(name, pattern) for pattern in numbers):
                columns[name] = self._numbers(records, theirs, name)
            elif name == self._place.get("region"):
                columns[name] = self._region(records, theirs)
            elif name in labels or name not in self.spec.period:
                columns[name] = self._labels(records, theirs, name)
        columns |= {ours: columns[name] for ours, name in self._place.items() if name in columns}
        arrays = {name: cells.array for name, cells in columns.items()} | {
            "period": self._periods(records, found)
        }
        frame = with_plain_names(pd.DataFrame(arrays, table.frame.index, copy=False))
        context.announce()
        if self._own_options.select and rows is None:
            table = Table(frame, typed=True)
            apply_selection(table, {"period": "period"}, context, may_leave_none=True)
            return table.frame
        return frame

    def _open(self, file: Any, names: Sequence[str], *, rows: int | None) -> Records:
        spellings = [spelling for name in names for spelling in (name, *self.spec.other_names.get(name, ()))]
        spellings += [word for name in self._loosely_named(names) for word in SYNONYMS[name]]
        if "period" in names:
            spellings += PERIOD_PART_NAMES
        return read_columns(file, spellings, layout=self.spec.layout, rows=rows, options=self._options)

    def _loosely_named(self, names: Iterable[str]) -> list[str]:
        return [name for name in dict.fromkeys(names) if name in ("period", *self._guessed)]

    def _find(self, table: Table, names: Sequence[str], context: Context) -> dict[str, str]:
        """The file's own name for each column that it has."""
        own, found = list(table.frame.columns), dict[str, str]()
        patterns = [name for name in names if "*" in name or "?" in name]
        for name in (name for name in names if name not in patterns):
            for spelling in (name, *self.spec.other_names.get(name, ())):
                if len(matches := same_name(spelling, own)) > 1:
                    raise context.error(
                        f"{' and '.join(map(quote, matches))} could each be {name}. Rename one."
                    )
                if matches:
                    found[name] = matches[0]
                    break
        if loose := [name for name in self._loosely_named(names) if name not in found]:
            free = Table(table.frame.drop(columns=list(found.values())))
            found |= match_columns(free, loose, context, years_as_periods=True)
            table.frame = table.frame.assign(**{name: free.frame[name] for name in free.frame})
        return {
            column: column for pattern in patterns for column in own if fnmatch.fnmatchcase(column, pattern)
        } | found

    def _absent(self, name: str, names: Sequence[str]) -> str:
        remedy = f'If it has another name here, add other_names = {{ {name} = ["NAME"] }} to [microdata].'
        if self.spec.layout and list(names) == list(self.spec.layout):
            remedy = "Add its place to the layout in [microdata]."
        return f"{no_such_column(name, names)} {remedy}"

    def _periods(self, records: Records, found: Mapping[str, str]) -> pd.arrays.PeriodArray:
        names, context, count = self.spec.period, records.context, len(records.frame)
        if absent := [name for name in names if name not in found]:
            if (period := period_in_name(context.name)) is None or names != ("period",):
                raise context.error(self._absent(absent[0], records.names))
            context.notify("there is no column for the period, so it is taken from the file's name.")
            return pd.PeriodIndex([period]).repeat(count).array
        if len(names) == 1:
            periods = records.periods(found[names[0]])
            if (blank := periods.isna()).any():
                raise context.error("the period is blank. Fill it in.", row=periods.index[blank][0])
            return periods.array
        parts, unit = (12, "M") if self.spec.frequency == "monthly" else (4, "Q")
        year, part = (self._numbers(records, found[name], name).to_numpy() for name in names)
        good = (year >= 1900) & (year < 2200) & (part >= 1) & (part <= parts)
        if not (good := good & (year == year.round()) & (part == part.round())).all():
            raise context.error(
                f"{' and '.join(names)} are not a period. Give a year of four digits and a number from 1 to {parts}.",
                row=records.frame.index[np.argmin(good)],
            )
        ordinals = (year.astype(np.int64) - 1970) * parts + part.astype(np.int64) - 1
        return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(unit))

    def _numbers(self, records: Records, theirs: str, name: str) -> pd.Series:
        values = records.frame[theirs]
        if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "iub" or self._options.missing:
            is_truth = values.dtype.kind == "O" and len(values) and values.iloc[0] in _TRUTH
            values = _typed(values, self._options.missing) if is_truth else records.numbers(theirs)
        if decimals := self.spec.decimals_of(name):
            return self._with_decimals(values, name, decimals, records.context)
        if (
            name == self.spec.weight
            and len(values)
            and np.median(values.to_numpy()[:99]) > _IMPLAUSIBLE_WEIGHT
        ):
            records.context.notify(
                f"a typical record stands for over {_IMPLAUSIBLE_WEIGHT:,} people. If the weight is written without "
                f"its decimal point, add implied_decimals = {{ {name} = N }} to [microdata]."
            )
        return values

    def _with_decimals(self, values: pd.Series, name: str, decimals: int, context: Context) -> pd.Series:
        """An agency's other formats have the decimal point written, and those are left as they are."""
        known = values.dropna()
        if (known != known.round()).any():
            return values
        if name == self.spec.weight and known[known > 0].median() < 10**decimals:
            context.notify(
                f"{name} is taken as it stands: with {decimals} implied decimals it would be under 1."
            )
            return values
        return values / 10**decimals

    def _labels(self, records: Records, theirs: str, name: str) -> pd.Series:
        cells, labels = records.frame[theirs], records.labels.get(theirs, {})
        if name in self._spellings and (labels or name != self.spec.status.column):
            return self._respelled(cells, labels, name, records.context)
        if name == self._place.get("panel"):
            if labels and all(label.strip().isdigit() for label in labels.values()):
                return cells.replace({code: int(label) for code, label in labels.items()})
            return records.numbers(theirs) if cells.dtype.kind == "O" else cells
        as_typed = self.spec.identifiers == "as typed"
        if (
            labels
            and (as_typed or name in self.spec.preparation.columns)
            and cells.dropna().isin(labels).all()
        ):
            return cells.map(labels)
        return cells if cells.dtype.kind != "O" else _typed(cells, self._options.missing)

    def _respelled(
        self, cells: pd.Series, labels: Mapping[object, str], name: str, context: Context
    ) -> pd.Series:
        """Each cell as the model file or the totals spell it, whether they give its label or its code."""
        known = {comparable(spelling): spelling for spelling in self._spellings[name]}
        codes, values = distinct_cells(cells)
        texts = []
        for value in values:
            forms = [*([labels[value]] if value in labels else ()), cell_text(value)]
            exact = [form for form in forms if form in self._spellings[name]]
            matches = exact + [known[comparable(form)] for form in forms if comparable(form) in known]
            if name == self.spec.status.column and len({self.spec.status.meaning(m) for m in matches}) > 1:
                raise context.error(
                    f"the code {forms[1]} of {name} and its label {quote(forms[0])} are under two of "
                    f"{', '.join(STATUSES)}. Correct [microdata.status]."
                )
            texts.append(matches[0] if matches else " = ".join(reversed(forms)))
        return _categories(codes, texts, cells.index)

    def _region(self, records: Records, theirs: str) -> pd.Series:
        """A region has its label for a name, unless earlier files knew it by its code."""
        cells, labels = records.frame[theirs], records.labels.get(theirs, {})
        codes, values = distinct_cells(cells)
        own_labels = {label.strip() for label in labels.values()}
        by_code = {comparable(name): name for name in self._regions.values() if name not in own_labels}
        names = []
        for value in values:
            code, label = cell_text(value), labels.get(value, "").strip()
            if label:
                name = self._regions.get(label) or by_code.get(comparable(code), label)
                self._coded_regions[comparable(code)] = name
            else:
                name = self._regions.get(code) or self._coded_regions.get(comparable(code), code)
            names.append(name)
        if new := [at for at, name in enumerate(names) if name and name not in self._regions]:
            earlier = list(dict.fromkeys(self._regions.values()))
            first_rows = [cells.index[np.argmax(codes == at)] for at in new]
            spelled = pd.Series([*earlier, *(names[at] for at in new)], ["?"] * len(earlier) + first_rows)
            settled = distinct_names(spelled, records.context).iloc[len(earlier) :]
            records.context.problems.raise_if_any()
            for at, name in zip(new, settled, strict=True):
                self._regions[names[at]] = names[at] = name
        return _categories(codes, names, cells.index)


def needed_columns(
    spec: MicrodataSpec, totals: Sequence[pd.DataFrame], *, chain: bool
) -> tuple[list[str], list[str]]:
    """The columns of labels and those of numbers. Some serve only the `chain` of modified regression."""
    steps, regression = spec.preparation, spec.modified_regression
    labels: list[str | None] = [
        *spec.place.values(),
        *spec.strata,
        *spec.cluster,
        *spec.person,
        *spec.interviews_of,
        *steps.columns,
    ]
    numbers = [spec.weight, spec.variable, spec.denominator, spec.replicate_weights, *steps.number_columns]
    numbers += [spec.age] if chain or spec.minimum_age is not None else []
    if spec.calibration:
        labels += [
            *spec.calibration.equal_within,
            *(name for margin in spec.calibration.margins for name in margin),
        ]
    for table in totals:
        labels += [name for name in table if name not in ("total", "variable")]
        numbers += table["variable"].dropna().tolist() if "variable" in table else []
    if chain:
        marks = regression.births, regression.deaths, regression.would_overlap
        labels += [spec.sex, *regression.by, *regression.impute_by, *marks]
        numbers += [*regression.variables, regression.variance_factor]
    made = {"period", "region", "panel"}
    if spec.has_status:
        labels.append(spec.status.column)
        made |= set(DERIVED)
    made -= set(spec.place.values())
    return _distinct(labels, made), _distinct(numbers, made)


def _distinct(names: Iterable[str | None], made: set[str]) -> list[str]:
    return [name for name in dict.fromkeys(names) if name and name not in made]


def _typed(cells: pd.Series, missing: Sequence[str]) -> pd.Series:
    """Whole numbers and truth values get their type. Codes such as 01 stay as they are typed."""
    codes, values = distinct_cells(cells)
    texts = [cell_text(value) for value in values]
    if texts and all(text in _TRUTH for text in texts) and codes.min() >= 0:
        return pd.Series(np.array([_TRUTH[text] for text in texts])[codes], cells.index)
    blank = np.array([*(text in _BLANKS or text in missing for text in texts), True])
    filled = [text for text, is_blank in zip(texts, blank, strict=False) if not is_blank]
    digits = 15 if blank[codes].any() else 18
    if not filled or not re.fullmatch(
        rf"(?:(?:0|-?[1-9][0-9]{{0,{digits - 1}}})(?:\.0+)?\n)+", "\n".join([*filled, ""])
    ):
        return _categories(codes, texts, cells.index)
    numbers = np.zeros(len(blank), np.int64)
    numbers[~blank] = [int(text.partition(".")[0]) for text in filled]
    return pd.Series(np.where(blank, np.nan, numbers)[codes] if digits == 15 else numbers[codes], cells.index)


def _categories(codes: np.ndarray, texts: Sequence[str], index: pd.Index) -> pd.Series:
    distinct = sorted(set(texts) - {""})
    places = {text: at for at, text in enumerate(distinct)}
    merged = np.array([*(places.get(text, -1) for text in texts), -1], np.int32)
    return pd.Series(
        pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=object), validate=False),
        index,
        copy=False,
    )


def with_plain_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Names that Arrow holds make each look-up of a column several times slower, and a month has dozens."""
    frame.columns = pd.Index(frame.columns.tolist(), dtype=object)
    return frame


def period_in_name(name: str) -> pd.Period | None:
    """As in lfs_2024-03.csv, cps202403.parquet or 2024Q1.dta."""
    if not (named := _PERIOD_IN_NAME.search(name)):
        return None
    return pd.Period(f"{named[1]}Q{named[2]}" if named[2] else f"{named[1]}-{named[3]}")
