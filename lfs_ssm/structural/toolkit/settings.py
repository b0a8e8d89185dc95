"""The base of every model part: frozen, checked, and convertible to plain data."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from lfs_ssm.messages import InputError
from lfs_ssm.survey import parse_period


def _describe(error: ValidationError, owner: type[BaseModel]) -> str:
    problems = []
    for problem in error.errors():
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return str(cause)
        key = problem["loc"][0] if problem["loc"] else ""
        if problem["type"] == "extra_forbidden":
            known = ", ".join(name for name in owner.model_fields if name != "type")
            problems.append(f"unknown key {key!r}. The keys are: {known}")
        elif problem["type"] == "missing":
            problems.append(f"{key} is required")
        else:
            problems.append(f"{key} = {problem['input']!r} is not accepted. {problem['msg']}")
    return f"{owner.__name__}: {'; '.join(dict.fromkeys(problems))}."


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise InputError(_describe(error, type(self))) from None


Period = Annotated[str, BeforeValidator(lambda value: str(parse_period(value)))]


class Table(Settings):
    """Numbers by period, and perhaps by region. Give a DataFrame wherever a part takes `data`."""

    period: tuple[str, ...]
    region: tuple[str, ...] | None = None
    columns: dict[str, tuple[float | None, ...]]

    @model_validator(mode="after")
    def _no_duplicates(self) -> "Table":
        keys = pd.Series(list(zip(self.period, self.region or [""] * len(self.period), strict=True)))
        if keys.duplicated().any():
            period, region = keys[keys.duplicated()].iloc[0]
            raise InputError(f"An auxiliary table has {f'{region} {period}'.strip()} twice. Remove one row.")
        return self

    def __repr__(self) -> str:
        return f"Table({len(self.period)} rows of {', '.join(self.columns)})"

    def grid(self, column: str, regions: Sequence[str], periods: pd.PeriodIndex, owner: str) -> np.ndarray:
        """One column as [region, period], NaN where absent. Without regions, a row serves them all."""
        if column not in self.columns:
            raise InputError(f"{owner} needs a column {column!r}; its data have {', '.join(self.columns)}.")
        if ("Q" in self.period[0]) != periods.freqstr.startswith("Q"):
            raise InputError(
                f"{owner} has periods such as {self.period[0]}; the survey's are like {periods[0]}."
            )
        time = pd.Index(periods.astype(str)).get_indexer(self.period)
        values, inside = np.array(self.columns[column], dtype=float), time >= 0
        grid = np.full((len(regions), len(periods)), np.nan)
        if self.region is None:
            grid[:, time[inside]] = values[inside]
            return grid
        place = pd.Index(regions).get_indexer(self.region)
        if (place < 0).any():
            raise InputError(
                f"{owner} has a region {self.region[place.argmin()]!r} that is not one of "
                f"{', '.join(regions[:20])}. Rename it, or remove its rows."
            )
        grid[place[inside], time[inside]] = values[inside]
        return grid


def _as_table(data: Any) -> Any:
    if not isinstance(data, pd.DataFrame):
        return data
    if "period" not in data or data.empty:
        raise InputError("An auxiliary table needs rows and a column named period.")
    labels = {period: str(parse_period(period)) for period in data["period"].unique()}
    numbers = data.drop(columns=["period", "region"], errors="ignore")
    for name in numbers:
        if not pd.api.types.is_numeric_dtype(numbers[name]):
            raise InputError(f"An auxiliary table's column {name!r} holds text. Correct it or leave it out.")
    return Table(
        period=tuple(labels[period] for period in data["period"]),
        region=data["region"].astype(str).tolist() if "region" in data else None,
        columns={
            str(name): tuple(None if pd.isna(x) else float(x) for x in numbers[name]) for name in numbers
        },
    )


Data = Annotated[Table, BeforeValidator(_as_table)]
