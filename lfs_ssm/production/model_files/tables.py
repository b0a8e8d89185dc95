"""The tables of a model file that say what is released."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt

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
