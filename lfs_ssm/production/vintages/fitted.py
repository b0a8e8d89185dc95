"""The fits behind a release: one, or the two counts of a labour force with their sum and rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from lfs_ssm import structural
from lfs_ssm.messages import InputError
from lfs_ssm.production.model_files.settings import MAIN
from lfs_ssm.production.sources import Progress
from lfs_ssm.structural import Discontinuity, Model
from lfs_ssm.survey import Survey
from lfs_ssm.survey.validation import AGGREGATE

if TYPE_CHECKING:
    from lfs_ssm.production.sources import Progress
from lfs_ssm.structural import Fit, LabourForce

BySeries = dict[str, pd.DataFrame]
_DETAILS = ("parameters", "biases", "coefficients", "events")


@dataclass(frozen=True)
class FittedSeries:
    """Tables come by series. The main one, which for a labour force is the rate, has an empty name."""

    fits: Mapping[str, "Fit"]

    @classmethod
    def estimate(
        cls, model: Model, surveys: Mapping[str, Survey], progress: Progress = None
    ) -> "FittedSeries":
        def tell(series: str, stage: str, fraction: float) -> None:
            if progress:
                progress(f"{stage} ({series})" if series else stage, fraction)

        models = {name: model_for(name, model) for name in surveys}
        fits = {name: models[name].fit(surveys[name], progress=partial(tell, name)) for name in surveys}
        tell(MAIN, "Making the tables", 0.0)
        return cls(fits)

    @classmethod
    def restore(cls, state: Mapping[str, Any], surveys: Mapping[str, Survey]) -> "FittedSeries":
        return cls({name: structural.Fit.restore(state[name], survey) for name, survey in surveys.items()})

    def state(self) -> dict[str, Any]:
        return {name: fit.state() for name, fit in self.fits.items()}

    def hold(self, surveys: Mapping[str, Survey], model: Model | None = None) -> "FittedSeries":
        """The same parameters on other data."""
        models = {name: model and model_for(name, model) for name in surveys}
        return FittedSeries(
            {name: self.fits[name].apply(surveys[name], model=models[name]) for name in surveys}
        )

    def until(self, period: pd.Period) -> "FittedSeries":
        return self.hold({name: survey.until(period) for name, survey in self.surveys.items()})

    @cached_property
    def fit(self) -> "Fit | LabourForce":
        return self.fits[MAIN] if MAIN in self.fits else structural.LabourForce(**self.fits)

    @property
    def model(self) -> Model:
        return next(iter(self.fits.values())).model

    @property
    def surveys(self) -> dict[str, Survey]:
        return {name: fit.survey for name, fit in self.fits.items()}

    @property
    def survey(self) -> Survey:
        """Any one of the surveys: they share their periods, regions and source."""
        return next(iter(self.fits.values())).survey

    @cached_property
    def smoothed(self) -> BySeries:
        return _by_series(self.fit.smoothed)

    @cached_property
    def filtered(self) -> BySeries:
        return _by_series(self.fit.filtered)

    def latest_filtered(self, periods: int) -> BySeries:
        """At least the last `periods` of `filtered`."""
        return {MAIN: self.fits[MAIN].latest_filtered(periods)} if MAIN in self.fits else self.filtered

    def forecast(self, steps: int) -> BySeries:
        return _by_series(self.fit.forecast(steps))

    @property
    def parts(self) -> dict[str, tuple[str, ...]]:
        """For totals, the regions of each row that is their sum."""
        if self.survey.kind != "total":
            return {}
        return {AGGREGATE: self.survey.regions, **self.model.all_groups}

    def details(self, series: str) -> dict[str, pd.DataFrame]:
        """The model's own tables, where it has any."""
        if (fit := self.fits.get(series)) is None:
            return {}
        tables = {name: getattr(fit, name) for name in _DETAILS} | {"contributions": fit.contributions()}
        return {name: table for name, table in tables.items() if len(table)}

    def summary(self) -> dict[str, Any]:
        summaries = {name: fit.summary() for name, fit in self.fits.items()}
        if MAIN in summaries:
            return summaries[MAIN]
        return {
            "loglik": sum(summary["loglik"] for summary in summaries.values()),
            "converged": all(summary["converged"] for summary in summaries.values()),
            "last_period": str(self.survey.periods[-1]),
            **summaries,
        }


def _by_series(table: pd.DataFrame) -> BySeries:
    if "series" not in table:
        return {MAIN: table}
    return {
        MAIN if name == "rate" else name: rows.drop(columns="series").reset_index(drop=True)
        for name, rows in table.groupby("series", sort=False)
    }


def model_for(series: str, model: Model) -> Model:
    """A count's own model: where a table has figures for both counts, `estimate` and `se` are this one's."""
    if series == MAIN:
        return model
    in_one_unit = {
        "a discontinuity's size": any(part.size is not None for part in model.parts(Discontinuity)),
        "a fixed size": any(name.endswith("_sd") for name in model.fixed),
        "bounds": model.bounds,
    }
    for what in filter(in_one_unit.get, in_one_unit):
        raise InputError(
            f"With [labour_force], one model serves both counts, and {what} cannot suit both. Remove that, "
            "or call `fit_labour_force` with a model for each."
        )
    description = model.to_dict()
    own = {"errors": {"se": f"{series}_se"}, "benchmark": {"estimate": series, "se": f"{series}_se"}}
    for part, names in own.items():
        if getattr(getattr(model, part), "data", None) is None:
            continue
        columns = description[part]["data"]["columns"]
        for ours, theirs in names.items():
            if theirs not in columns:
                raise InputError(f"With [labour_force], the data of {part} need a column {theirs!r}. Add it.")
            columns[ours] = columns[theirs]
    return Model.from_dict(description)
