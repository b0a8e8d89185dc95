"""A fitted model and its results."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from lfs_ssm.kalman.compiling import one_thread
from lfs_ssm.kalman.smoothing import Smoother
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.structural.equations.jumps import Jumps
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.equations.targets import CYCLE
from lfs_ssm.structural.inference.benchmarking import Benchmarks
from lfs_ssm.structural.inference.estimates import Estimates, Problem, solve
from lfs_ssm.structural.inference.findings import Averaging, Findings
from lfs_ssm.structural.inference.hindsight import with_hindsight
from lfs_ssm.structural.inference.reuse import append_periods, check_same_parameters, system_for
from lfs_ssm.structural.inference.shocks import ShockFinder
from lfs_ssm.structural.inference.state import from_state, to_state
from lfs_ssm.structural.model import Model
from lfs_ssm.structural.results import effects, news, tables
from lfs_ssm.structural.results.printing import describe, records
from lfs_ssm.survey import Survey, limits, parse_period
from lfs_ssm.survey.jumps import far_from_forecast, unit_changes

if TYPE_CHECKING:
    from lfs_ssm.structural.results.export import Exported

Result = TypeVar("Result")
_COMPONENTS = ("estimate", "trend", "seasonal", "adjusted", "trend_cycle")


def _once(compute: Callable[["Fit"], Result]) -> Callable[["Fit"], Result]:
    """Computes on first use. A table is handed out as a copy, so that editing it cannot change the fit."""

    @wraps(compute)
    def get(fit: "Fit") -> Result:
        if compute.__name__ not in fit._results:
            with one_thread():
                fit._results[compute.__name__] = compute(fit)
        result: Any = fit._results[compute.__name__]
        return result.copy() if isinstance(result, pd.DataFrame) else result

    return get


def _is_count(value: object, most: int) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and 1 <= int(value) <= most


class Fit:
    """What `Model.fit` returns. It never changes: `update` and `apply` return new fits."""

    def __init__(
        self,
        model: Model,
        system: System,
        findings: Findings,
        jumps: Jumps,
        notices: tuple[str, ...],
    ) -> None:
        self._model, self._system, self._findings, self._jumps = model, system, findings, jumps
        self._sample, self._results = system.sample, dict[str, Any]()
        self._averaging = Averaging(findings, system)
        with collect_notices() as later:
            self._benchmarks = Benchmarks(system.sample, model.benchmark)
        self._notices = tuple(dict.fromkeys((*self.survey.notices, *findings.notices, *notices, *later)))

    @classmethod
    def _reuse(cls, model: Model, survey: Survey, findings: Findings) -> "Fit":
        with one_thread():
            with collect_notices(quiet=True) as notices:
                system = system_for(model, survey, findings)
            for notice in notices:
                if notice not in findings.notices:
                    notify(notice)
            return cls(model, system, findings, ShockFinder(system).find(findings.parameters), tuple(notices))

    def state(self) -> dict[str, Any]:
        """Plain data from which `restore` rebuilds this fit, given its survey."""
        return to_state(self._model, self._findings)

    @classmethod
    def restore(cls, state: dict[str, Any], survey: Survey) -> "Fit":
        settings, findings = from_state(state)
        return cls._reuse(Model.from_dict(settings), survey, findings)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit.restore, (self.state(), self.survey)

    def update(self, new: Survey | pd.DataFrame | str | PathLike[str], *, allow_jump: bool = False) -> "Fit":
        """Append later periods with the parameters held. No earlier row of `filtered` changes."""
        survey = append_periods(self.survey, new)
        fit = self._reuse(self._model, survey, self._findings)
        if not allow_jump:
            for fault in unit_changes(self.survey, survey) or far_from_forecast(
                fit.innovations, self.survey.periods[-1]
            ):
                raise InputError(
                    f"{fault}. Check its unit and column, or pass allow_jump=True if it is real."
                )
        return fit

    def apply(self, survey: Survey, *, model: Model | None = None) -> "Fit":
        """The held parameters on other data of the same design, or under a model with the same parameters."""
        findings = self._findings
        if model is not None and model.uncertainty == "none":
            findings = replace(findings, variants=(), drawn=False)
        if model is not None:
            check_same_parameters(self._model, model)
        return self._reuse(model or self._model, survey, findings)

    def without_benchmark(self) -> "Fit":
        """The same parameters and shocks, not held to the benchmark."""
        if not self._benchmarks.active.any():
            return self
        model = self._model.replace(benchmark=None, groups=self._model.all_groups or None)
        return Fit(model, self._system, self._findings, self._jumps, self._notices)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def survey(self) -> Survey:
        return self._sample.survey

    @property
    def notices(self) -> tuple[str, ...]:
        return self._notices

    @property
    def converged(self) -> bool:
        return self._findings.converged

    @property
    @_once
    def loglik(self) -> float:
        """The exact diffuse log-likelihood in the data's unit, without the priors or the benchmark."""
        return self._system.loglik_in_data_units(self._findings.parameters, self._settled)

    @property
    @_once
    def _settled(self) -> Jumps:
        return with_hindsight(self._system, self._findings.parameters, self._jumps)

    @_once
    def _benchmark_error(self) -> np.ndarray:
        vector = self._system.values.evaluate(self._findings.parameters)
        return self._benchmarks.error(self._system, vector, self._jumps, self._findings.bias_moments)

    def _problem(self, system: System | None = None, **options: Any) -> Problem:
        jumps = self._jumps if options.get("real_time") else self._settled
        return Problem(system or self._system, jumps, self._benchmarks, self._findings.parameters, **options)

    @cached_property
    def _smoothed_problem(self) -> Problem:
        return self._problem()

    @_once
    def _smoothed_estimates(self) -> Estimates:
        return solve(self._smoothed_problem, self._averaging, self._benchmark_error())

    @property
    @_once
    def smoothed(self) -> pd.DataFrame:
        """Estimates from all the data, for every period and region."""
        return tables.estimate_table(
            self._sample, self._smoothed_estimates(), self._findings.parameters, real_time=False
        )

    @property
    @_once
    def filtered(self) -> pd.DataFrame:
        """Real-time estimates: each from the data up to its own period."""
        return self.latest_filtered(self._sample.shape[1])

    def latest_filtered(self, periods: int) -> pd.DataFrame:
        """The last `periods` of `filtered`. For a few of many, that takes a small part of the whole table's time."""
        if not _is_count(periods, self._sample.shape[1]):
            raise InputError(
                f"periods is {periods!r}. Give a whole number from 1 to {self._sample.shape[1]}."
            )
        rows, first = periods * len(self._sample.names), self._sample.shape[1] - periods
        if len(self._results.get("latest filtered", ())) < rows:
            with one_thread():
                problem = self._problem(real_time=True, first=first)
                found = solve(problem, self._averaging, self._benchmark_error()).padded(first)
            table = tables.estimate_table(self._sample, found, self._findings.parameters, real_time=True)
            self._results["latest filtered"] = table[-rows:]
        return self._results["latest filtered"][-rows:].reset_index(drop=True)

    def forecast(self, steps: int) -> pd.DataFrame:
        """The population value and the trend for the next `steps` periods, with 95% limits."""
        if not _is_count(steps, limits.MAX_FORECAST_STEPS):
            raise InputError(f"A forecast needs from 1 to {limits.MAX_FORECAST_STEPS} steps, not {steps!r}.")
        observed = self._sample.shape[1]
        with one_thread():
            system = System(self._sample, self._findings.parameters, periods=observed + steps)
            problem = self._problem(system, quantities=("estimate", "trend"), first=observed)
            estimates = solve(
                problem, Averaging(self._findings, system, forecasting=True), self._benchmark_error()
            )
            estimates = replace(estimates, variance=estimates.variance * self._jumps.calibration)
            return tables.forecast_table(self._sample, estimates)

    def changes(self, span: int) -> pd.DataFrame:
        """The smoothed `change` in the adjusted series over `span` periods, and its `change_se`, in every period."""
        return self._changes(span, span)

    def latest_change(self, span: int) -> pd.DataFrame:
        """The last period's rows of `changes`."""
        return self._changes(span, self._sample.shape[1] - 1)

    def _changes(self, span: int, first: int) -> pd.DataFrame:
        last = self._sample.shape[1] - 1
        if not _is_count(span, last):
            raise InputError(f"span is {span!r}. Give a whole number from 1 to {last}.")
        with one_thread():
            problem = self._problem(quantities=("change",), first=first, span=span)
            found = solve(problem, self._averaging, self._benchmark_error())
        change = found.mean[:, 0]
        if tables.top_of(self._sample) is not None:
            adjusted = self.smoothed["adjusted"].to_numpy().reshape(last + 1, -1).T
            change = np.where(
                np.isnan(change), np.nan, adjusted[:, first:] - adjusted[:, first - span : -span]
            )
        columns = {"change": change, "change_se": np.sqrt(found.variance[:, 0])}
        return tables.long_table(self.survey.periods[first:], self._sample.names, columns)

    def _covariances(self, benchmarked: bool) -> Callable[[np.ndarray], np.ndarray]:
        key, problem = f"covariances {benchmarked}", self._smoothed_problem
        if key not in self._results:
            numbers = problem.numbers(self._averaging.typical)
            constraints = problem.constraints(self._benchmark_error()) if benchmarked else None
            assert isinstance(problem.solver, Smoother)
            self._results[key] = problem.solver.covariances(numbers, constraints)
        covariances: Callable[[np.ndarray], np.ndarray] = self._results[key]
        return covariances

    def covariance(
        self, component: str, region: str, *, first: str | pd.Period | None = None
    ) -> pd.DataFrame:
        """The errors' covariance over time of a smoothed column, from period `first` on."""
        estimates, names, periods = self._smoothed_estimates(), self._sample.names, self.survey.periods
        for kind, name, known in (("component", component, _COMPONENTS), ("region", region, names)):
            if name not in known:
                raise InputError(f"There is no {kind} {name!r}. Choose from {', '.join(known[:20])}.")
        kept = periods >= (
            periods[0]
            if first is None
            else parse_period(first, periods_per_year=self.survey.periods_per_year)
        )
        if not kept.any():
            raise InputError(f"first is {first}, but the fit ends in {periods[-1]}. Give an earlier period.")
        row, i = names.index(region), estimates.quantities.index(component)
        at, targets = (row, i, kept), self._smoothed_problem.targets
        with one_thread():
            given = self._covariances(component not in CYCLE)(targets.probes[at]) * targets.unit**2
        deviations = np.vstack((estimates.deviations[:, row, i], targets.unseen(row, i)))[:, kept]
        matrix = given + deviations.T @ deviations
        if self._averaging.over:
            # The variances are averages over parameter values; the correlations are those at one of them.
            scale = np.sqrt(estimates.variance[at] / np.maximum(matrix.diagonal(), 1e-300))
            matrix *= np.outer(scale, scale)
        blank = np.isnan(estimates.variance[at])
        periods = periods[kept].rename("period")
        return pd.DataFrame(np.where(blank | blank[:, None], np.nan, matrix), periods, periods)

    def draws(
        self,
        component: str,
        region: str,
        *,
        count: int = 1000,
        seed: int = 0,
        first: str | pd.Period | None = None,
    ) -> pd.DataFrame:
        """Paths of a component, periods by draws, with the smoothed mean and `covariance`."""
        if count < 1 or seed < 0:
            raise InputError(
                f"draws needs a count of 1 or more and a seed of 0 or more, not {count} and {seed}."
            )
        covariance = self.covariance(component, region, first=first)
        with one_thread():
            strength, axes = np.linalg.eigh(covariance.fillna(0.0).to_numpy())
            root = (axes * np.sqrt(np.maximum(strength, 0.0))) @ axes.T
            noise = root @ np.random.default_rng(seed).standard_normal((len(root), count))
        smoothed = self.smoothed
        mean = smoothed.loc[smoothed["region"] == region, component].to_numpy()[-len(covariance) :]
        paths = pd.DataFrame(mean[:, None] + noise, covariance.index).rename_axis(columns="draw")
        top = tables.top_of(self._sample)
        if top == np.inf and not self._sample.floored(False)[-1]:
            top = None
        return paths if top is None or component == "seasonal" else paths.clip(0, top)

    @property
    def weights(self) -> pd.DataFrame:
        """Total is the sum of the regions times these."""
        weight = self._sample.aggregate_weights(np.ones(self._sample.shape[0], dtype=bool))
        return tables.long_table(self.survey.periods, self.survey.regions, {"weight": weight})

    @property
    def parameters(self) -> pd.DataFrame:
        """By name, with `region` blank for a shared one. Sizes (`_sd`) are in the data's unit."""
        return tables.parameter_table(self._findings, self._system.declared.catalogue.entries)

    @property
    @_once
    def biases(self) -> pd.DataFrame:
        """Each interview's rotation bias, in the last period if it drifts."""
        return effects.bias_table(self._system, self._averaging, self._settled)

    @property
    @_once
    def coefficients(self) -> pd.DataFrame:
        """Of the regressors, discontinuities, and declared level shifts and outliers."""
        return effects.coefficient_table(self._system, self._averaging, self._settled)

    @property
    @_once
    def events(self) -> pd.DataFrame:
        """Every shock and wild panel that was found, and every event that was declared."""
        return tables.event_table(self._sample, self._settled)

    @property
    def design_se(self) -> pd.DataFrame:
        """The design standard errors as given, and as used."""
        return tables.design_se_table(self._sample)

    @property
    @_once
    def error_correlations(self) -> pd.DataFrame:
        """The model's correlation of each panel's error with its earlier interviews and their predecessors."""
        return tables.error_correlation_table(self._sample, self._findings.parameters)

    @property
    @_once
    def innovations(self) -> pd.DataFrame:
        """One-step prediction errors without the benchmark. Panel 0 is the region's direct estimate."""
        return news.innovation_table(self._system, self._findings.parameters, self._jumps)

    @_once
    def contributions(self) -> pd.DataFrame:
        """Why the last period's estimates differ from their forecasts. The parts add up exactly."""
        estimate = self.latest_filtered(1)["estimate"].to_numpy()
        return news.contribution_table(
            self._system, self._findings.parameters, self._jumps, self._benchmarks, estimate
        )

    def summary(self) -> dict[str, Any]:
        """The main facts as plain data."""
        survey = self.survey
        return {
            "loglik": self.loglik,
            "converged": self.converged,
            "first_period": str(survey.periods[0]),
            "last_period": str(survey.periods[-1]),
            "estimated_to": self._findings.estimated_to,
            "regions": list(survey.regions),
            "rotation": survey.rotation and str(survey.rotation),
            "kind": survey.kind,
            "scale": self._findings.choices.scale,
            "joint": self._sample.context.joint,
            "benchmarked": bool(self._benchmarks.active.any()),
            "solver": self._model.solver,
            "uncertainty": self._model.uncertainty,
            "evaluations": self._findings.evaluations,
            "parameters": records(self.parameters),
            "events": records(self.events),
            "notices": list(self.notices),
        }

    def to_statsmodels(self) -> "Exported":
        """The model at these parameters, without the benchmark, as a statsmodels `MLEModel`."""
        from lfs_ssm.structural.results.export import to_statsmodels

        return to_statsmodels(self._sample, self._findings.parameters, self._settled)

    def to_filterpy(self) -> "Exported":
        """The same as a filterpy `KalmanFilter`, started where the diffuse states are first identified."""
        from lfs_ssm.structural.results.export import to_filterpy

        return to_filterpy(self._sample, self._findings.parameters, self._jumps)

    def __repr__(self) -> str:
        return describe(self.summary(), self.smoothed)
