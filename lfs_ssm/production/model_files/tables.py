"""The tables of a model file that say what is released."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt, model_validator

_Decimals = Annotated[StrictInt, Field(ge=-12, le=12)]


class Publication(BaseModel):
    """A model file's `[publication]` table."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    revisions: Literal["all", "frozen"] | Annotated[StrictInt, Field(ge=0)] = Field(
        default="all",
        description='"all", "frozen", or the number of past periods that each release may revise',
    )
    decimals: _Decimals | None = Field(
        default=None, description="a whole number of decimals; -2 rounds to hundreds"
    )
    se_decimals: _Decimals | None = Field(
        default=None, description="a whole number of decimals for standard errors"
    )
    rate_decimals: _Decimals | None = Field(default=None, description="a whole number of decimals")
    forecast_steps: Annotated[StrictInt, Field(ge=0)] | None = Field(
        default=None, description="the number of periods to forecast, or 0 for none"
    )

    @property
    def open_periods(self) -> int | None:
        """How many periods before the latest may still be revised; None for all."""
        return None if self.revisions == "all" else 0 if self.revisions == "frozen" else self.revisions


class LabourForceColumns(BaseModel):
    """A model file's `[labour_force]` table: the data's columns for the two counts."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    unemployed: str = "unemployed"
    unemployed_se: str | None = None
    employed: str = "employed"
    employed_se: str | None = None

    def columns(self, count: str) -> dict[str, str]:
        name = getattr(self, count)
        return {"estimate": name, "se": getattr(self, f"{count}_se") or f"{name}_se"}


class CompositeTable(BaseModel):
    """A model file's `[composite]` table. The keys of the methods on panels are `composite_estimates`'s."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: Literal["blue", "ak", "k", "direct", "mr", "mr1", "mr2", "mrp"] = "blue"
    use: Literal["beside", "input", "benchmark"] = "beside"
    rho: float | tuple[float, ...] | None = Field(
        default=None, description="a correlation, or one for each lag"
    )
    k: float | None = None
    a: float | None = None
    optimise: Literal["level", "change"] | None = None
    window: StrictInt | None = None
    smooth_se: StrictBool = False
    mr2_share: float | None = Field(default=None, ge=0, le=1)
    greg_share: float | None = Field(default=None, ge=0, le=1)

    @property
    def on_records(self) -> bool:
        return self.method.startswith("mr")

    @property
    def options(self) -> dict[str, Any]:
        """The keys that were given for the estimator."""
        return self.model_dump(exclude_defaults=True, exclude={"method", "use"})

    @model_validator(mode="after")
    def _consistent(self) -> "CompositeTable":
        for name in self.options:
            if name.endswith("_share") != self.on_records or (name == "mr2_share" and self.method != "mr"):
                raise ValueError(f"the method {self.method} has no use for {name}. Leave it out")
        if self.on_records and self.use == "benchmark":
            raise ValueError(
                "modified regression is no weighted sum of panels, so its error cannot be tied to theirs. "
                'With use = "input" the regions are held to its aggregate too'
            )
        return self
