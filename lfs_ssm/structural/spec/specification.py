"""A choice of parts, with no data in it but auxiliary tables."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, field_validator, model_validator

from lfs_ssm.messages import InputError
from lfs_ssm.structural.components import AnyComponent
from lfs_ssm.structural.components.biases import RotationBiases
from lfs_ssm.structural.components.irregular import Irregular
from lfs_ssm.structural.components.seasonal import Seasonal
from lfs_ssm.structural.components.trend import Trend
from lfs_ssm.structural.spec.parts import Benchmark, DirectErrors, PanelErrors, Shocks
from lfs_ssm.structural.toolkit.choices import Scale
from lfs_ssm.structural.toolkit.component import Component
from lfs_ssm.structural.toolkit.settings import Settings

Part = TypeVar("Part", bound=Component)
_OPTIONAL = ("errors", "biases", "benchmark", "shocks")


class Specification(Settings):
    """The fields of `Model`, which documents them and adds `fit`."""

    components: tuple[AnyComponent, ...] = (Trend(), Seasonal(), Irregular())
    scale: Literal["auto"] | Scale = "auto"
    errors: PanelErrors | DirectErrors | Literal["auto"] | None = "auto"
    biases: RotationBiases | None = RotationBiases()
    design_se: Literal["smooth", "regression", "given"] = "smooth"
    joint: bool = True
    pooled: bool = True
    loadings: bool = True
    priors: bool = True
    benchmark: Benchmark | None = Benchmark()
    groups: dict[str, tuple[str, ...]] | None = None
    shocks: Shocks | None = Shocks()
    uncertainty: Literal["first-order", "draws", "none"] = "first-order"
    draws: Annotated[int, Field(ge=2, le=10_000)] = 100
    seed: Annotated[int, Field(ge=0)] = 0
    bounds: Literal["percent", "proportion", "none"] | None = None
    fixed: dict[str, float | dict[str, float]] = Field(default_factory=dict)
    solver: Literal["auto", "joint", "split"] = "auto"

    @field_validator(*_OPTIONAL, mode="before")
    @classmethod
    def _switch(cls, value: Any, field: Any) -> Any:
        # TOML has no None, so files say false.
        if isinstance(value, bool):
            return cls.model_fields[field.field_name].default if value else None
        if field.field_name == "errors" and isinstance(value, Mapping):
            direct = value.get("type", "direct" if "window" in value else "panel") == "direct"
            return (DirectErrors if direct else PanelErrors)(**value)
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.parts(Trend)) != 1 or len(self.parts(Seasonal)) > 1 or len(self.parts(Irregular)) > 1:
            raise InputError("Model: components need one trend, and at most one seasonal and one irregular.")
        for name, members in (self.groups or {}).items():
            if set(members) != set(self.all_groups[name]):
                raise InputError(
                    f"Model: the group {name!r} has other members in the benchmark. Give it once."
                )
        return self

    @property
    def all_groups(self) -> dict[str, tuple[str, ...]]:
        """The groups of regions that get rows of their own, benchmarked or not."""
        return (self.groups or {}) | ((self.benchmark and self.benchmark.groups) or {})

    def parts(self, kind: type[Part]) -> list[Part]:
        return [part for part in self.components if isinstance(part, kind)]

    def replace(self, **changes: Any) -> Self:
        return type(self)(**{**dict(self), **changes})

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON or TOML. A part that is switched off is `False`."""
        data = self.model_dump(mode="json", exclude_none=True)
        return data | {name: False for name in _OPTIONAL if getattr(self, name) is None}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls(**data)
