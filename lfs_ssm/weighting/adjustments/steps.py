"""The treatments that a model file can switch on before person records are tabulated."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, model_validator

from lfs_ssm.checks import is_blank
from lfs_ssm.editing import reconcile
from lfs_ssm.editing.rules import parse_rules
from lfs_ssm.messages import ConvergenceError, InputError, collect_notices, notify
from lfs_ssm.weighting import records
from lfs_ssm.weighting.adjustments.latent import latent_response
from lfs_ssm.weighting.adjustments.nonresponse import adjust_nonresponse
from lfs_ssm.weighting.adjustments.winsorisation import winsorise
from lfs_ssm.weighting.design import Design, groups_of
from lfs_ssm.weighting.records import Columns
from lfs_ssm.weighting.replicates import replicate_weights, supplied_replicates


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class NonresponseStep(_Table):
    responded: str = "responded"
    classes: tuple[str | tuple[str, ...], ...] = ()
    covariates: tuple[str, ...] = ()
    instruments: dict[str, str] = Field(default_factory=dict)
    lower: float = Field(default=1.0, ge=0)
    upper: float | None = None


class LatentResponseStep(_Table):
    """With `item`, only those who answered it are kept, weighted for item nonresponse too."""

    items: tuple[str, ...] = Field(min_length=3)
    responded: str = "responded"
    item: str | None = None


class EditStep(_Table):
    rules: tuple[str, ...] = Field(min_length=1)
    fixed: tuple[str, ...] = ()
    distance: Literal["ls", "wls", "kl"] = "wls"
    integers: tuple[str, ...] = ()
    keep_unsolvable: bool = False
    seed: int = Field(default=0, ge=0)


class WinsorisationStep(_Table):
    column: str
    by: tuple[str, ...] = ()
    method: Literal["dalen-tambay", "standard"] = "dalen-tambay"
    adjust: Literal["values", "weights"] = "values"


class PreparationSteps(_Table):
    """Steps run in the order of these fields."""

    nonresponse: NonresponseStep | None = None
    latent_response: LatentResponseStep | None = None
    edit: EditStep | None = None
    winsorisation: WinsorisationStep | None = None

    @model_validator(mode="after")
    def _one_response_model(self) -> Self:
        if self.nonresponse and self.latent_response:
            raise ValueError("nonresponse and latent_response both weight for unit nonresponse; keep one")
        return self

    @property
    def label_columns(self) -> list[str]:
        """The columns that the steps use as categories, which are best read as text."""
        names: list[str] = []
        if step := self.nonresponse:
            names += [step.responded, *(name for margin in step.classes for name in records.as_list(margin))]
            names += [
                column for control, column in step.instruments.items() if control not in step.covariates
            ]
        if self.latent_response:
            names.append(self.latent_response.responded)
        if self.edit:
            names += parse_rules(self.edit.rules).category_columns
        if self.winsorisation:
            names += self.winsorisation.by
        return [name for name in dict.fromkeys(names) if name not in self.number_columns]

    @property
    def number_columns(self) -> list[str]:
        """The columns that the steps need as numbers."""
        names: list[str] = []
        if step := self.nonresponse:
            names += step.covariates
            names += [column for control, column in step.instruments.items() if control in step.covariates]
        if self.edit:
            names += parse_rules(self.edit.rules).numeric_columns
        if self.winsorisation:
            names.append(self.winsorisation.column)
        return list(dict.fromkeys(names))

    @property
    def columns(self) -> list[str]:
        """Every column that the steps use."""
        others = [*(self.latent_response.items if self.latent_response else ())]
        others += self.edit.fixed if self.edit else ()
        return list(dict.fromkeys([*self.label_columns, *self.number_columns, *others]))


def apply_steps(
    data: pd.DataFrame,
    steps: PreparationSteps,
    *,
    period: str | None = "period",
    weight: str = "weight",
    replicates: Sequence[str] | None = None,
    strata: Columns = None,
    cluster: Columns = None,
) -> pd.DataFrame:
    """Treat each period's records on their own, and return those that remain, in their order.

    The result has new values, and new weights in the columns `weight` and `replicates`. Nonrespondents
    are dropped once their weight has been passed on. The index, which errors quote, is kept.
    """
    if not steps.columns or data.empty:
        return data
    records.require(data, steps.columns)
    columns = [weight, *(replicates or ())]
    if not strata and "region" in data:
        strata = "region"  # as in the tabulation
    groups = groups_of(records.codes(data, period))
    parts, positions = [], []
    notices: dict[str, list[str]] = {}
    for rows in groups:
        label = str(data[period].iloc[rows[0]]) if period else "the records"
        try:
            with collect_notices(quiet=True) as collected:
                part, kept = _treat(data.iloc[rows], steps, columns, strata, cluster)
        except (InputError, ConvergenceError) as error:
            raise type(error)(f"Preparing {label}: {error}") from error
        for message in collected:
            notices.setdefault(_kind(message), []).append(f"{label}: {message}")
        parts.append(part)
        positions.append(rows[kept])
    for first, *others in notices.values():
        notify(first + (f" Likewise in {len(others)} more periods." if others else ""))
    result = pd.concat(parts).iloc[np.argsort(np.concatenate(positions))]
    if len(result) < len(data):
        notify(
            f"Nonrespondents dropped after weighting: {len(data) - len(result):,} of {len(data):,} records."
        )
    return result


def _kind(message: str) -> str:
    """A notice without its counts, so that each kind is given once."""
    return " ".join(word for word in message.split() if not word.strip("(),.:").replace(",", "").isdigit())


def _treat(
    data: pd.DataFrame, steps: PreparationSteps, columns: list[str], strata: Columns, cluster: Columns
) -> tuple[pd.DataFrame, np.ndarray]:
    kept = np.arange(len(data))
    reweights = steps.nonresponse or steps.latent_response
    if columns[1:] and (reweights or (steps.winsorisation and steps.winsorisation.adjust == "weights")):
        full = records.numbers(data, columns[0], negative=False)
        data = _with_weights(data, columns[1:], replicate_weights(data, columns[1:], full))
    if reweights:
        # Only weights leave this step, so the sample's structure is not needed.
        numbered = data.assign(_position=kept)
        sample = Design.of(numbered, weight=columns[0])
        if columns[1:]:
            sample = replace(sample, replicates=supplied_replicates(data, columns[1:], None))
        design = _reweight(sample, steps)
        kept, weights = design.data["_position"].to_numpy(), _all_weights(design)
        if steps.latent_response:
            # The latent model's weights fall short of the population, which would shrink every count.
            weights *= _all_weights(sample).sum(axis=0) / weights.sum(axis=0)
        data = _with_weights(data.iloc[kept], columns, weights)
    if steps.edit:
        data = reconcile(data, **steps.edit.model_dump())
    if step := steps.winsorisation:
        blank = is_blank(data[step.column])
        filled = data.assign(**{step.column: data[step.column].astype(object).where(~blank, 0)})
        design = Design.of(filled, weight=columns[0], strata=strata, cluster=cluster)
        result = winsorise(design, step.column, by=step.by, method=step.method)
        if count := result.table["winsorised"].iloc[-1]:
            notify(f"Records whose {step.column} was winsorised: {count:,}.")
        if step.adjust == "values":
            data = data.assign(**{step.column: np.where(blank, np.nan, result.values)})
        else:
            factors = result.weights.to_numpy() / np.where(design.weights > 0, design.weights, 1)
            old = np.column_stack([records.numbers(data, column) for column in columns])
            data = _with_weights(data, columns, old * factors[:, None])
    return data, kept


def _reweight(design: Design, steps: PreparationSteps) -> Design:
    if latent := steps.latent_response:
        return latent_response(design, latent.items, responded=latent.responded).design(latent.item)
    step = steps.nonresponse or NonresponseStep()
    bounds = step.lower, math.inf if step.upper is None else step.upper
    return adjust_nonresponse(design, bounds=bounds, **step.model_dump(exclude={"lower", "upper"})).design


def _all_weights(design: Design) -> np.ndarray:
    replicated = [] if design.replicates is None else [design.replicates.weights]
    return np.column_stack([design.weights, *replicated])


def _with_weights(data: pd.DataFrame, columns: list[str], weights: np.ndarray) -> pd.DataFrame:
    new = pd.DataFrame(weights, index=data.index, columns=columns)
    return pd.concat([data.drop(columns=columns), new], axis=1)[list(data.columns)]
