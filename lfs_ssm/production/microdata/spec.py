"""The `[microdata]` table of a model file."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from lfs_ssm.survey.problems import listing
from lfs_ssm.weighting import Measure
from lfs_ssm.weighting.adjustments.steps import PreparationSteps

STATUSES = ("employed", "unemployed", "inactive", "out_of_scope")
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


def plain_code(label: str) -> str:
    """Codes are compared without case, spaces or leading zeros."""
    label = label.strip().casefold()
    return (label.lstrip("0") or "0") if label.isdigit() else label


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

    @model_validator(mode="after")
    def _one_meaning(self) -> "StatusSpec":
        codes = [code for status in STATUSES for code in {plain_code(c) for c in getattr(self, status)}]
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
    weight: str = "weight"
    strata: Labels = ()
    cluster: Labels = ()
    person: Labels = ()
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
            "calibration needs totals or margins": self.calibration
            and not (self.calibration.totals or self.calibration.margins),
        }
        for fault, found in faults.items():
            if found:
                raise ValueError(fault)
        return self

    @property
    def kind(self) -> str:
        """The `kind` of the panel estimates: rate or total."""
        return self.statistic.kind

    @property
    def statistic(self) -> Measure:
        if self.variable is None:
            return MEASURES[self.measure]
        return Measure(self.variable, denominator=self.denominator, total=self.measure == "total")
