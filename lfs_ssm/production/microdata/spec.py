"""The `[microdata]` table of a model file."""

import fnmatch
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from lfs_ssm.io.parsing.columns import standard_name
from lfs_ssm.messages import notify
from lfs_ssm.survey.problems import listing
from lfs_ssm.weighting import Measure
from lfs_ssm.weighting.adjustments.steps import PreparationSteps
from lfs_ssm.weighting.identifiers import plain_code

STATUSES = ("employed", "unemployed", "inactive", "out_of_scope")
DERIVED = ("employed", "unemployed", "inactive", "active")
_ONE_COLUMN = ("region", "panel", "weight", "sex", "age", "variable", "denominator")
MEASURES = {
    "unemployment_rate": Measure("unemployed", denominator="active", percent=True),
    "employment_rate": Measure("employed", percent=True),
    "participation_rate": Measure("active", percent=True),
    "unemployed": Measure("unemployed", total=True),
    "employed": Measure("employed", total=True),
    "active": Measure("active", total=True),
}


def _labels(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    return [str(item) if isinstance(item, int | float) else item for item in values]


def comparable(label: str) -> str:
    """Codes are compared without case, spaces or leading zeros."""
    return plain_code(label).casefold()


Labels = Annotated[tuple[str, ...], BeforeValidator(_labels)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class StatusSpec(_Table):
    """The column of labour force status, and its codes. `""` is a blank."""

    column: str = "status"
    employed: Labels = ("employed",)
    unemployed: Labels = ("unemployed",)
    inactive: Labels = ("inactive",)
    out_of_scope: Labels = ()

    def meaning(self, code: str) -> str | None:
        return next((name for name in STATUSES if code in getattr(self, name)), None)

    @model_validator(mode="after")
    def _one_meaning(self) -> "StatusSpec":
        codes = [code for status in STATUSES for code in {comparable(c) for c in getattr(self, status)}]
        if twice := {code for code in codes if codes.count(code) > 1}:
            raise ValueError(f"the code {listing(sorted(twice))} has two meanings")
        return self


class CalibrationSpec(_Table):
    """Known `totals` (files, found beside the person file), or `margins` that the weights already meet."""

    totals: Labels = ()
    margins: tuple[Labels, ...] = ()
    method: Literal["linear", "raking", "logit", "truncated"] = "linear"
    bounds: tuple[float, float] | None = None
    equal_within: Labels = ()


class RegressionSpec(_Table):
    """As `CompositeControls`. `lag` defaults to the rotation's shortest step."""

    variables: Labels = ("employed", "unemployed")
    by: Labels = ("region",)
    impute_by: Labels = ()
    method: Literal["mr1", "mr2", "mixed", "mrp"] = "mixed"
    mr2_share: float | None = Field(default=None, ge=0, le=1)
    greg_share: float = Field(default=0.0, ge=0, le=1)
    lag: int | None = Field(default=None, ge=1)
    births: str | None = None
    deaths: str | None = None
    would_overlap: str | None = None
    variance_factor: str | None = None


class MicrodataSpec(_Table):
    """The file's names for columns, and what to estimate. See docs/microdata.md."""

    period: Labels = Field(default=("period",), min_length=1, max_length=2)
    frequency: Literal["monthly", "quarterly"] | None = None
    region: str | None = None
    panel: str | None = None
    first_interview: dict[str, str] = {}
    interviews_of: Labels = ()
    weight: str = "weight"
    strata: Labels = ()
    cluster: Labels = ()
    person: Labels = ()
    identifiers: Literal["plain", "as typed"] = "plain"
    minimum_link_rate: float | None = Field(default=None, ge=0, le=1)
    other_names: dict[str, Labels] = {}
    layout: dict[str, tuple[int, int]] = {}
    implied_decimals: dict[str, Annotated[int, Field(ge=0, le=15)]] = {}
    sex: str | None = None
    age: str | None = None
    minimum_age: float | None = None
    status: StatusSpec = StatusSpec()
    measure: Literal[
        "unemployment_rate",
        "employment_rate",
        "participation_rate",
        "unemployed",
        "employed",
        "active",
        "mean",
        "total",
        "ratio",
    ] = "unemployment_rate"
    variable: str | None = None
    denominator: str | None = None
    bootstrap: int | None = Field(default=None, ge=2, le=10_000)
    replicate_weights: str | None = None
    replicate_factor: float | None = Field(default=None, gt=0)
    single_cluster: Literal["collapse", "certainty", "error"] = "collapse"
    seed: int = Field(default=0, ge=0)
    preparation: PreparationSteps = PreparationSteps()
    calibration: CalibrationSpec | None = None
    modified_regression: RegressionSpec = RegressionSpec()

    @model_validator(mode="before")
    @classmethod
    def _several_names(cls, values: Any) -> Any:
        """A list where one column is meant is its name, followed by its other names."""
        if not isinstance(values, Mapping) or not isinstance(values.get("other_names", {}), Mapping):
            return values
        values, others = dict(values), dict(values.get("other_names", {}))
        places = [(values, key) for key in _ONE_COLUMN]
        if isinstance(values.get("status"), Mapping):
            values["status"] = dict(values["status"])
            places.append((values["status"], "column"))
        for table, key in places:
            if isinstance(names := table.get(key), list | tuple) and names and isinstance(names[0], str):
                table[key] = names[0]
                others[names[0]] = [*names[1:], *_labels(others.get(names[0], ()))]
        return values | ({"other_names": others} if others else {})

    @model_validator(mode="after")
    def _consistent(self) -> "MicrodataSpec":
        faults = {
            "variable goes with the measures mean, total and ratio": (self.variable is None)
            == (self.measure not in MEASURES),
            "denominator goes with the measure ratio": (self.denominator is None)
            == (self.measure == "ratio"),
            "give bootstrap or replicate_weights, not both": self.bootstrap and self.replicate_weights,
            "replicate_factor needs replicate_weights": self.replicate_factor and not self.replicate_weights,
            "minimum_age needs the column age": self.minimum_age is not None and not self.age,
            "a period in two columns needs frequency": len(self.period) == 2 and not self.frequency,
            "give panel or interviews_of, not both": self.interviews_of
            and (self.panel or self.first_interview),
            "calibration needs totals or margins": self.calibration
            and not (self.calibration.totals or self.calibration.margins),
        }
        for fault, found in faults.items():
            if found:
                raise ValueError(fault)
        return self

    def completed(self, names: Sequence[str]) -> "MicrodataSpec":
        """With the keys that were not given filled from those of a file's columns that have the usual names."""
        taken = set(self._words())

        def present(*usual: str) -> tuple[str, ...]:
            spellings = [name.strip().casefold() for name in names if name not in taken]
            return tuple(name for name in usual if name in names or spellings.count(name) == 1)

        usual: dict[str, Any] = {
            "strata": present("stratum"),
            "cluster": present("cluster", "dwelling", "household")[:1],
            "person": present("person") and present("dwelling", "household", "person"),
            "sex": "".join(present("sex")),
            "age": "".join(present("age")),
        }
        found = {key: value for key, value in usual.items() if value and key not in self.model_fields_set}
        if found:
            listed = "; ".join(f"{key} = {', '.join(_labels(value))}" for key, value in found.items())
            notify(f"Taken from the columns' names: {listed}.")
        asked = {self.variable, self.denominator} & set(DERIVED) - set(names)
        return self.model_copy(update=found | ({"status": self.status} if asked else {}))

    def _words(self) -> Iterator[str]:
        """All the text in the keys that were given, which includes every column that they name."""
        values: list[Any] = [self.model_dump(exclude_unset=True, exclude={"layout"})]
        while values:
            if isinstance(value := values.pop(), str):
                yield value
            elif isinstance(value, dict | list | tuple):
                values += value.values() if isinstance(value, dict) else value

    @property
    def guessed(self) -> list[str]:
        """Region and panel are found under names such as province and wave, unless those serve another key."""
        taken = set(map(standard_name, set(self._words()) - {"region", "panel"}))
        taken |= {"panel"} if self.interviews_of else set()
        return [name for name in ("region", "panel") if getattr(self, name) is None and name not in taken]

    @property
    def place(self) -> dict[str, str]:
        """The columns to look for as the region and as the panel."""
        return {"region": self.region or "region"} | (
            {} if self.interviews_of else {"panel": self.panel or "panel"}
        )

    @property
    def has_status(self) -> bool:
        return self.measure in MEASURES or "status" in self.model_fields_set

    def decimals_of(self, column: str) -> int:
        """The column's implied decimals, which a pattern may give for many, such as replicate weights."""
        patterns = self.implied_decimals.items()
        return next(
            (count for name, count in patterns if fnmatch.fnmatchcase(column.lower(), name.lower())), 0
        )

    @property
    def kind(self) -> str:
        """The `kind` of the panel estimates: rate or total."""
        return self.statistic.kind

    @property
    def statistic(self) -> Measure:
        if self.variable is None:
            return MEASURES[self.measure]
        return Measure(self.variable, denominator=self.denominator, total=self.measure == "total")
