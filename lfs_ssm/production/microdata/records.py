"""From an office's person file to estimates, as a model file's `[microdata]` table describes it."""

import fnmatch
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.composite import CompositeControls, modified_regression
from lfs_ssm.composite.regression import ModifiedRegression
from lfs_ssm.io import ReadOptions, read_table
from lfs_ssm.io.parsing.columns import standard_name
from lfs_ssm.messages import InputError, notify
from lfs_ssm.production.microdata.spec import MEASURES, STATUSES, MicrodataSpec, plain_code
from lfs_ssm.survey import Rotation, Survey, parse_period
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.problems import listing, quote
from lfs_ssm.weighting import PanelDesign, records, tabulate
from lfs_ssm.weighting.adjustments.steps import apply_steps
from lfs_ssm.weighting.tabulation import Tabulation
from lfs_ssm.weighting.waves import periods_of, totals_of_weights

_REPLICATES = 200
_USUAL_COLUMNS = ("stratum", "cluster", "dwelling", "household", "person", "sex", "age")


@dataclass(frozen=True, eq=False)
class Microdata:
    """Person records under the standard names, with their design."""

    persons: pd.DataFrame
    design: PanelDesign
    spec: MicrodataSpec
    rotation: Rotation | None
    source: str

    def tabulate(self) -> Tabulation:
        with _naming(self.source):
            return tabulate(self.persons, self.spec.statistic, design=self.design)

    def survey(self, tabulation: Tabulation) -> Survey:
        unit = "%" if self.spec.statistic.percent else None
        return Survey.from_table(
            tabulation.table, rotation=self.rotation, kind=tabulation.kind, source=self.source, unit=unit
        )

    def modified_regression(self, *, resume: Any = None) -> ModifiedRegression:
        options = self.spec.modified_regression.model_dump()
        options["lag"] = options["lag"] or (self.rotation.replacement_lag if self.rotation else 1)
        controls = CompositeControls(**options, sex=self.spec.sex, age=self.spec.age)
        design = replace(self.design, replicates=self.design.replicates or _REPLICATES)
        with _naming(self.source):
            return modified_regression(
                self.persons, self.spec.statistic, design=design, controls=controls, resume=resume
            )


@contextmanager
def _naming(source: str) -> Iterator[None]:
    """Put the file's name in messages about its records."""
    try:
        yield
    except InputError as error:
        if "Records, row" not in str(error):
            raise
        raise InputError(str(error).replace("Records, row", f"{source}, row")) from None


def tabulate_source(
    source: Any,
    spec: MicrodataSpec,
    *,
    rotation: str | int | Rotation | None = None,
    read_options: ReadOptions | None = None,
) -> pd.DataFrame:
    """Panel estimates from a person file or DataFrame, in the input format of `fit`, of kind `spec.kind`."""
    return read_microdata(source, spec, rotation=rotation, read_options=read_options).tabulate().table


def read_microdata(
    source: Any,
    spec: MicrodataSpec,
    *,
    rotation: str | int | Rotation | None = None,
    read_options: ReadOptions | None = None,
) -> Microdata:
    """Read person records and add `period`, `region`, `panel` and the indicators of status."""
    options = read_options or ReadOptions.build({})
    if spec.frequency:
        options = options.model_copy(update={"frequency": spec.frequency})
    numeric = [spec.weight, *filter(None, (spec.age, spec.variable, spec.denominator))]
    numeric += spec.preparation.number_columns
    guessed = _left_to_guess(spec)
    persons = read_table(
        source,
        text=[*filter(None, (spec.region, spec.panel)), *guessed],
        optional=guessed,
        numbers=[name for name in numeric if name not in ("active", *STATUSES)],
        periods=spec.period if len(spec.period) == 1 else (),
        options=options,
    )
    folder, name = (
        (Path(), "data") if isinstance(source, pd.DataFrame) else (Path(source).parent, Path(source).name)
    )
    if persons.empty:
        raise InputError(f"{name} has no records.")
    with _naming(name):
        return _prepare(persons, spec, rotation, folder, name)


def _left_to_guess(spec: MicrodataSpec) -> list[str]:
    """Region and panel are found under names such as province and wave, unless those serve another key."""

    def words(value: Any) -> Iterator[str]:
        if isinstance(value, str):
            yield value
        elif isinstance(value, dict | list | tuple):
            for item in value.values() if isinstance(value, dict) else value:
                yield from words(item)

    named = set(words(spec.model_dump(exclude_unset=True))) - {"region", "panel"}
    taken = set(map(standard_name, named))
    return [name for name in ("region", "panel") if getattr(spec, name) is None and name not in taken]


def _prepare(
    persons: pd.DataFrame, spec: MicrodataSpec, rotation: str | int | Rotation | None, folder: Path, name: str
) -> Microdata:
    persons = _respelled(persons, spec)
    persons = persons.assign(period=_periods(persons, spec))
    for ours, theirs in (("region", spec.region), ("panel", spec.panel)):
        if theirs is not None:
            persons[ours] = persons[records.require(persons, theirs)[0]]
        elif ours not in persons:
            notify(f"The records have no column {ours!r}, so they are taken as one {ours}.")
    frequency = frequency_of(persons["period"].array)
    pattern = None if rotation is None else Rotation.parse(rotation, periods_per_year=frequency)
    spec = _with_usual_columns(spec, persons)
    replicates = _replicate_columns(persons, spec)
    sampling: dict[str, Any] = {"weight": spec.weight, "strata": spec.strata, "cluster": spec.cluster}
    persons = _in_scope(apply_steps(persons, spec.preparation, replicates=replicates, **sampling), spec)
    if persons.empty:
        raise InputError("No record is in scope. Check minimum_age and the codes of status.")
    if spec.first_interview:
        persons = persons.assign(panel=_interview_numbers(persons, spec.first_interview, pattern))
    if pattern is not None and "panel" in persons:
        beyond = records.numbers(persons, "panel") > pattern.panels
        remedy = "Correct the rotation, or set first_interview if the column holds labels."
        records.refuse(persons, beyond, f"the panel is beyond the {pattern.panels} of the rotation", remedy)
    return Microdata(persons, _design(persons, spec, replicates, folder), spec, pattern, name)


def _respelled(persons: pd.DataFrame, spec: MicrodataSpec) -> pd.DataFrame:
    """Columns that differ from a wanted name only in case or spaces are known by that name too."""
    named = [
        *spec.period,
        *spec.strata,
        *spec.cluster,
        *spec.person,
        spec.status.column,
        *filter(None, [spec.sex]),
    ]
    wanted = [*named, *_USUAL_COLUMNS]
    absent = {name.casefold(): name for name in reversed(wanted) if name not in persons}
    keys = [str(column).strip().casefold() for column in persons.columns]
    taken = {*named, spec.region, spec.panel, spec.weight, spec.age, spec.variable, spec.denominator}
    spellings = {
        column: absent[key]
        for column, key in zip(persons.columns, keys, strict=True)
        if key in absent and keys.count(key) == 1 and column not in taken
    }
    return persons.assign(**{ours: persons[theirs] for theirs, ours in spellings.items()})


def _periods(persons: pd.DataFrame, spec: MicrodataSpec) -> pd.Series:
    if len(spec.period) == 1:
        return periods_of(persons[list(spec.period)].set_axis(["period"], axis=1), "Records")
    count, unit = (12, "M") if spec.frequency == "monthly" else (4, "Q")
    year, part = (records.numbers(persons, name) for name in spec.period)
    bad = ~np.isin(year, range(1900, 2200)) | ~np.isin(part, range(1, count + 1))
    remedy = f"Give a year of four digits and a number from 1 to {count}."
    records.refuse(persons, bad, f"{' and '.join(spec.period)} are not a period", remedy)
    ordinals = ((year - 1970) * count + part - 1).astype(np.int64)
    return pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=unit), index=persons.index)


def _decode(persons: pd.DataFrame, column: str, meanings: dict[str, int], remedy: str) -> np.ndarray:
    position, labels = pd.factorize(records.text(persons[records.require(persons, column)[0]]))
    decoded = np.array([meanings.get(plain_code(label), -1) for label in labels])[position]
    unknown = listing(quote(label) for label in labels if plain_code(label) not in meanings)
    records.refuse(persons, decoded < 0, f"{column} has a code with no meaning: {unknown}", remedy)
    return decoded


def _in_scope(persons: pd.DataFrame, spec: MicrodataSpec) -> pd.DataFrame:
    if spec.minimum_age is not None and spec.age:
        young = records.numbers(persons, spec.age) < spec.minimum_age
        if young.any():
            notify(f"Records under the age of {spec.minimum_age:g}, left out: {young.sum():,}.")
        persons = persons[~young]
    needed = spec.measure in MEASURES or "status" in spec.model_fields_set
    if not needed and not {spec.variable, spec.denominator} & ({"active", *STATUSES} - set(persons.columns)):
        return persons
    meanings = {plain_code(code): k for k, name in enumerate(STATUSES) for code in getattr(spec.status, name)}
    remedy = f"List it in [microdata.status] under {', '.join(STATUSES[:-1])} or {STATUSES[-1]}."
    status = _decode(persons, spec.status.column, meanings, remedy)
    if (status == 3).any():
        notify(f"Records whose status is out of scope, left out: {(status == 3).sum():,}.")
    persons = persons.assign(
        employed=status == 0, unemployed=status == 1, inactive=status == 2, active=status < 2
    )
    return persons[status < 3]


def _interview_numbers(
    persons: pd.DataFrame, first_interview: dict[str, str], rotation: Rotation | None
) -> np.ndarray:
    """From the labels of rotation groups, which take turns to start a new panel."""
    if rotation is None or len({offset % rotation.panels for offset in rotation.offsets}) < rotation.panels:
        raise InputError(
            "first_interview needs a rotation whose labels come round in turn, such as 6 or 4-8-4."
        )
    frequency = frequency_of(persons["period"].array)
    entries = {
        plain_code(label): parse_period(period, periods_per_year=frequency).ordinal % rotation.panels
        for label, period in first_interview.items()
    }
    if len(set(entries.values())) < len(entries):
        raise InputError("first_interview has two labels that enter in the same periods. Correct one.")
    entry = _decode(persons, "panel", entries, "Add it to first_interview.")
    interview = np.argsort(np.array(rotation.offsets) % rotation.panels) + 1
    return interview[(persons["period"].array.asi8 - entry) % rotation.panels]


def _with_usual_columns(spec: MicrodataSpec, persons: pd.DataFrame) -> MicrodataSpec:
    """Fill the keys that were not given from columns with the usual names."""

    def present(*names: str) -> tuple[str, ...]:
        return tuple(name for name in names if name in persons)

    usual: dict[str, Any] = {
        "strata": present("stratum"),
        "cluster": present("cluster", "dwelling", "household")[:1],
        "person": present("dwelling", "household", "person") if "person" in persons else (),
        "sex": "sex" if "sex" in persons else None,
        "age": "age" if "age" in persons else None,
    }
    found = {key: value for key, value in usual.items() if value and key not in spec.model_fields_set}
    if found:
        listed = "; ".join(f"{key} = {', '.join(records.as_list(value))}" for key, value in found.items())
        notify(f"Taken from the columns' names: {listed}.")
    return spec.model_copy(update=found)


def _replicate_columns(persons: pd.DataFrame, spec: MicrodataSpec) -> list[str] | None:
    if not spec.replicate_weights:
        return None
    names = [name for name in map(str, persons.columns) if name != spec.weight]
    names = [name for name in names if fnmatch.fnmatchcase(name, spec.replicate_weights)]
    if len(names) < 2:
        raise InputError(f"replicate_weights = {spec.replicate_weights!r} matches fewer than two columns.")
    return names


def _design(
    persons: pd.DataFrame, spec: MicrodataSpec, replicates: list[str] | None, folder: Path
) -> PanelDesign:
    weighting: dict[str, Any] = {}
    if (calibration := spec.calibration) is not None:
        totals = [read_table(folder / name, numbers=["total"]) for name in calibration.totals]
        weighting = {
            "totals": totals + totals_of_weights(persons, calibration.margins, spec.weight),
            "method": calibration.method,
            "bounds": calibration.bounds,
            "household": calibration.equal_within,
        }
    return PanelDesign(
        weight=spec.weight,
        strata=spec.strata,
        cluster=spec.cluster,
        person=spec.person,
        replicates=replicates or spec.bootstrap,
        replicate_factor=spec.replicate_factor,
        single_cluster=spec.single_cluster,
        seed=spec.seed,
        **weighting,
    )
