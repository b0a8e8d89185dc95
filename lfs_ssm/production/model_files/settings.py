"""Everything in a model file but the model: how data are read and how results are published."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import pandas as pd
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StrictBool,
    StrictInt,
    ValidationError,
    field_validator,
    model_validator,
)

from lfs_ssm.io import ReadOptions, read_survey
from lfs_ssm.io.estimates.panels import warn_if_labels
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.production.model_files.tables import LabourForceColumns, Publication
from lfs_ssm.survey import Rotation, Survey
from lfs_ssm.survey.problems import listing, quote

if TYPE_CHECKING:
    from lfs_ssm.production.microdata.spec import MicrodataSpec
else:
    # The real class loads the weighting code, a quarter of an update's time. `_person_records` validates it.
    MicrodataSpec = Any

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Survey
# The series whose files have no prefix: the only one, or a labour force's rate.
MAIN = ""
COUNTS = ("unemployed", "employed")
FORCE = "labour_force"


class Settings(BaseModel):
    """Kept with each vintage, so that an update reads and publishes as the fit did."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    rotation: str | StrictInt | None = Field(
        default=None, description='a pattern such as 6, "4-8-4" or "canada"'
    )
    kind: Literal["rate", "mean", "total"] | None = Field(
        default=None, description='"rate", "mean" or "total"'
    )
    title: str | None = Field(default=None, description="the report's title, in quotes")
    unit: str | None = Field(default=None, description='the unit of the estimates, such as "%"')
    simulated: StrictBool = Field(default=False, description="true or false")
    read: ReadOptions = ReadOptions.build({})
    microdata: MicrodataSpec | None = None
    labour_force: LabourForceColumns | None = None
    publication: Publication = Publication()

    @classmethod
    def build(cls, values: Mapping[str, Any], *, source: str) -> "Settings":
        """Like the constructor, but a bad key or value raises `InputError`."""
        if isinstance(values.get("read"), Mapping):
            values = {**values, "read": ReadOptions.build(values["read"], source=f"{source}, [read]")}
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = dict.fromkeys(_explain(fault) for fault in error.errors())
            raise InputError("\n".join(f"{source}{fault}" for fault in faults)) from None

    def changed(self, **changes: Any) -> "Settings":
        """With those of `changes` that are not None."""
        given = {name: value for name, value in changes.items() if value is not None}
        if isinstance(given.get("rotation"), Rotation):
            given["rotation"] = given["rotation"].name or str(given["rotation"])
        return self.build(
            {name: getattr(self, name) for name in self.model_fields_set} | given, source="Options"
        )

    def updated_by(self, other: "Settings") -> "Settings":
        """With each key or table that `other` states in place of its own."""
        return self.changed(**{name: getattr(other, name) for name in other.model_fields_set})

    def reading(self, options: ReadOptions | Mapping[str, Any] | None) -> "Settings":
        """With `options` laid over the reading options. A selection replaces only those on its own column."""
        if options is None:
            return self
        new = options if isinstance(options, ReadOptions) else ReadOptions.build(options)
        named = set(map(_column_of, new.select))
        merged = {
            "columns": self.read.columns | new.columns,
            "first_interview": self.read.first_interview | new.first_interview,
            "select": (*(item for item in self.read.select if _column_of(item) not in named), *new.select),
        }
        return self.changed(read=self.read.model_copy(update=new.model_dump(exclude_unset=True) | merged))

    def for_later_files(self) -> "Settings":
        """Without a selection of the last period, which would hide every new one."""
        period = {"period", self.read.columns.get("period", "period").casefold()}
        matters = {item: _column_of(item) for item in self.read.select}
        kept = tuple(item for item, matter in matters.items() if matter not in period and matter[-1:] != "<")
        return self.changed(read=self.read.model_copy(update={"select": kept}))

    def to_dict(self) -> dict[str, Any]:
        values = self.model_dump(mode="json", exclude_defaults=True)
        if self.microdata is not None:
            # Whether `status` was given at all decides which records are in scope.
            values["microdata"] = self.microdata.model_dump(mode="json", exclude_unset=True)
        return values

    @field_validator("microdata")
    @classmethod
    def _person_records(cls, table: Any) -> Any:
        return None if table is None else _microdata_type().model_validate(table)

    @model_validator(mode="after")
    def _consistent(self) -> "Settings":
        if self.rotation is not None:
            Rotation.parse(self.rotation)
        if self.kind is not None and (self.kind == "total") != (self.survey_kind == "total"):
            table = "labour_force" if self.labour_force else "microdata"
            raise ValueError(f"kind is {self.kind!r}, but [{table}] gives {self.survey_kind}s. Remove kind")
        if self.publication.rate_decimals is not None and not self.labour_force:
            raise ValueError("rate_decimals goes with [labour_force]. Use decimals")
        if self.labour_force and self.microdata:
            if self.labour_force != LabourForceColumns() or "measure" in self.microdata.model_fields_set:
                raise ValueError(
                    "from person records, the status gives both counts. Leave [labour_force] empty and "
                    "remove measure from [microdata]"
                )
        elif self.labour_force and {"estimate", "se", "variance", "cv"} & set(self.read.columns):
            raise ValueError("name the counts' columns in [labour_force], not in [read]")
        return self

    @property
    def survey_kind(self) -> str:
        if self.labour_force:
            return "total"
        return self.microdata.kind if self.microdata else "total" if self.kind == "total" else "rate"

    def rounding(self, series: str) -> tuple[int | None, int | None]:
        """The decimals of a series' figures and of their standard errors."""
        decimals, se_decimals = self.publication.decimals, self.publication.se_decimals
        if self.labour_force and series == MAIN:
            decimals, se_decimals = self.publication.rate_decimals, None
        return decimals, decimals + 1 if se_decimals is None and decimals is not None else se_decimals

    def read_surveys(self, data: Data, *, like: Survey | None = None) -> dict[str, Survey]:
        """Each series in `data`. `like` is the stored survey, whose rotation and frequency then hold."""
        if isinstance(data, Survey):
            return {MAIN: self._accept(data)}
        if not self.labour_force:
            return {MAIN: self._read(data, MAIN, like)}
        # Each count is read by itself, and the reader would call the other one's columns unused.
        with reworded(_without_unused_columns):
            surveys = {name: self._read(data, name, like) for name in COUNTS}
        return {
            name: replace(survey, notices=tuple(filter(None, map(_without_unused_columns, survey.notices))))
            for name, survey in surveys.items()
        }

    @property
    def series(self) -> tuple[str, ...]:
        return COUNTS if self.labour_force else (MAIN,)

    def _read(self, data: Any, name: str, like: Survey | None) -> Survey:
        rotation = like.rotation if like else self.rotation
        if self.microdata:
            from lfs_ssm.production.microdata import tabulate_source

            spec = self.microdata.model_copy(update={"measure": name}) if name else self.microdata
            options = self.read
            if like and not options.frequency:
                frequency = "monthly" if like.periods_per_year == 12 else "quarterly"
                options = options.model_copy(update={"frequency": frequency})
            survey = Survey.from_table(
                tabulate_source(data, spec, rotation=rotation, read_options=options),
                rotation=rotation,
                kind=self.survey_kind,
                source="data" if isinstance(data, pd.DataFrame) else Path(data).name,
                unit="%" if spec.statistic.percent else None,
            )
            warn_if_labels(survey, "set first_interview in [microdata]")
        else:
            options = self.read
            if self.labour_force:
                columns = options.columns | self.labour_force.columns(name)
                options = options.model_copy(update={"columns": columns})
            survey = read_survey(
                data,
                rotation=rotation,
                kind=self.survey_kind,
                options=options,
                periods_per_year=like.periods_per_year if like else None,
            )
        return replace(survey, unit=self.unit or survey.unit)

    def _accept(self, survey: Survey) -> Survey:
        if self.labour_force:
            raise InputError("[labour_force] needs two counts. Give a file or a DataFrame, not a Survey.")
        frequency = survey.periods_per_year
        rotation = Rotation.parse(self.rotation, periods_per_year=frequency) if self.rotation else None
        if (rotation and rotation != survey.rotation) or (self.kind and self.survey_kind != survey.kind):
            raise InputError(f"{survey!r} has another rotation or kind than was asked for. Read it again.")
        return replace(survey, unit=self.unit or survey.unit)


@contextmanager
def reworded(edit: Callable[[str], str]) -> Iterator[None]:
    """Pass the block's notices, and its `InputError`, through `edit`. An emptied notice is dropped."""
    notices: list[str] = []
    try:
        with collect_notices(quiet=True) as notices:
            yield
    except InputError as error:
        raise InputError(edit(str(error))) from None
    finally:
        for notice in filter(None, map(edit, notices)):
            notify(notice)


def _without_unused_columns(notice: str) -> str:
    rest = re.sub(r"other columns, which are not used: .*?(; |(?=\.$))", "", notice).replace("; .", ".")
    return "" if rest.endswith(" detected .") else rest


def _microdata_type() -> type[BaseModel]:
    from lfs_ssm.production.microdata.spec import MicrodataSpec

    return MicrodataSpec


def _column_of(condition: str) -> str:
    """What a selection is about. Bounds and exclusions are matters of their own, so they add up."""
    parts = re.match(r"(.*?) *(!=.*|>=|<=|=|$)", condition.strip(), re.DOTALL)
    assert parts is not None
    return parts[1].casefold() + parts[2].strip("=")


def _explain(fault: Any) -> str:
    """One of pydantic's faults in the words of a TOML file, to follow the file's name."""
    owner: type[BaseModel] = Settings
    path = [str(part) for part in fault["loc"]]
    tables: list[str] = []
    while path and (inner := _table_type(owner, path[0])) and (path[1:] or fault["type"] == "value_error"):
        owner = inner
        tables.append(path.pop(0))
    place = f", [{'.'.join(tables)}]" if tables else ""
    if not path:
        return f"{place}: {fault['msg'].removeprefix('Value error, ').rstrip('.')}."
    key = path[0]
    if key not in owner.model_fields:
        return f"{place}: {_unknown_key(key, owner)}"
    wanted = owner.model_fields[key].description
    if _table_type(owner, key):
        wanted = f"a table, which starts with the line [{'.'.join([*tables, key])}]"
    remedy = f"It is {wanted}" if wanted else fault["msg"]
    bare = {"int_type": r"-?\d+", "bool_type": "true|false"}.get(fault["type"])
    if bare and isinstance(fault["input"], str) and re.fullmatch(bare, fault["input"]):
        remedy += ". Remove its quotes"
    return f"{place}: {key} cannot be {quote(fault['input'])}. {remedy}."


def _table_type(owner: type[BaseModel], key: str) -> type[BaseModel] | None:
    if (owner, key) == (Settings, "microdata"):
        return _microdata_type()
    annotation = owner.model_fields[key].annotation if key in owner.model_fields else None
    choices = (annotation, *get_args(annotation))
    return next((c for c in choices if isinstance(c, type) and issubclass(c, BaseModel)), None)


def _unknown_key(key: str, owner: type[BaseModel]) -> str:
    known = list(owner.model_fields)
    if owner is Settings:
        known = ["data", *known, "model"]
    elif key in ("data", *Settings.model_fields):
        return f"{quote(key)} belongs at the top of the file. Move it above the first [table]."
    if close := get_close_matches(key, known, n=1):
        return f"there is no key {quote(key)}. Did you mean {close[0]!r}?"
    return f"there is no key {quote(key)}. The keys are {listing(known, 30)}."
