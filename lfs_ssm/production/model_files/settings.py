"""Everything in a model file but the model: how data are read and how results are published."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Literal, get_args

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

from lfs_ssm.io import ReadOptions
from lfs_ssm.io.formats.files import shown
from lfs_ssm.messages import InputError
from lfs_ssm.production.model_files.tables import CompositeTable, LabourForceColumns, Publication
from lfs_ssm.production.sources import Data
from lfs_ssm.survey import Rotation, Survey
from lfs_ssm.survey.problems import listing, quote

if TYPE_CHECKING:
    from lfs_ssm.production.microdata.spec import MicrodataSpec
else:
    # The real class loads the weighting code, a quarter of an update's time. `_person_records` validates it.
    MicrodataSpec = Any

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
    composite: CompositeTable | None = None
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
        given |= {name: shown(given[name]) for name in ("title", "unit") if isinstance(given.get(name), str)}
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
        if self.composite is not None:
            values["composite"] = self.composite.model_dump(mode="json", exclude_unset=True)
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
        if self.composite and self.labour_force:
            raise ValueError("[composite] is for one series, and [labour_force] has two. Use a file for each")
        if self.composite and self.composite.on_records and not self.microdata:
            raise ValueError(f"the composite {self.composite.method} needs person records. Add [microdata]")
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

    @property
    def models_composite(self) -> bool:
        return self.composite is not None and self.composite.use == "input"

    def rounding(self, series: str) -> tuple[int | None, int | None]:
        """The decimals of a series' figures and of their standard errors."""
        decimals, se_decimals = self.publication.decimals, self.publication.se_decimals
        if self.labour_force and series == MAIN:
            decimals, se_decimals = self.publication.rate_decimals, None
        return decimals, decimals + 1 if se_decimals is None and decimals is not None else se_decimals

    def read_surveys(self, data: Data, *, like: Survey | None = None) -> dict[str, Survey]:
        """Each series in `data`. `like` is the stored survey, whose rotation and frequency then hold."""
        from lfs_ssm.production.model_files.reading import read_data

        return read_data(self, data, like=like).surveys

    @property
    def series(self) -> tuple[str, ...]:
        return COUNTS if self.labour_force else (MAIN,)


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
