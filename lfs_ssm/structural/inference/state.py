"""Findings to and from their stored form. Renaming a field here cannot change what is stored."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from lfs_ssm.messages import InputError
from lfs_ssm.stored.fit_state import (
    BaselineState,
    BiasState,
    FitState,
    RegressionState,
    SmootherState,
    SolverState,
)
from lfs_ssm.stored.migrations import current_format, migrate
from lfs_ssm.structural.equations.solver_choice import Solver
from lfs_ssm.structural.inference.benchmarking import BiasMoments
from lfs_ssm.structural.inference.findings import Findings
from lfs_ssm.structural.prepare.baseline import Baseline
from lfs_ssm.structural.prepare.design_se import SeRegression, SeSmoother
from lfs_ssm.structural.spec.specification import Specification


def to_state(model: Specification, findings: Findings) -> dict[str, Any]:
    biases = findings.bias_moments
    return FitState(
        model=model.to_dict(),
        format=current_format("fit"),
        regions=list(findings.regions),
        first_period=findings.first_period,
        estimated_to=findings.estimated_to,
        design=findings.design,
        baseline=_store_baseline(findings.baseline),
        parameters=findings.parameters,
        parameter_se=findings.parameter_se,
        free=findings.free,
        with_unit=list(findings.with_unit),
        variants=list(findings.variants),
        mean_square_parameters=findings.mean_square_parameters,
        forecast_parameters=findings.forecast_parameters,
        drawn=findings.drawn,
        bias_moments=BiasState(mean=biases.mean, covariance=biases.covariance) if biases else None,
        solver=SolverState(
            split=findings.solver.split, split_in_real_time=findings.solver.split_in_real_time
        ),
        converged=findings.converged,
        evaluations=findings.evaluations,
        notices=list(findings.notices),
    ).model_dump()


def from_state(plain: Mapping[str, Any]) -> tuple[dict[str, Any], Findings]:
    """The model's settings and the findings, from the state of this or any earlier release."""
    try:
        state = FitState.model_validate(migrate("fit", plain))
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))
        raise InputError(f"The fit's state is damaged at {place}: {problem['msg']}. Use a backup.") from None
    biases = state.bias_moments
    return state.model, Findings(
        regions=tuple(state.regions),
        first_period=state.first_period,
        estimated_to=state.estimated_to,
        design=state.design,
        baseline=_load_baseline(state.baseline),
        parameters=state.parameters,
        parameter_se=state.parameter_se,
        free=state.free,
        with_unit=tuple(state.with_unit),
        variants=tuple(state.variants),
        mean_square_parameters=state.mean_square_parameters,
        forecast_parameters=state.forecast_parameters,
        drawn=state.drawn,
        bias_moments=BiasMoments(biases.mean, biases.covariance) if biases else None,
        solver=Solver(state.solver.split, state.solver.split_in_real_time),
        converged=state.converged,
        evaluations=state.evaluations,
        notices=tuple(state.notices),
    )


def _store_baseline(baseline: Baseline) -> BaselineState:
    regression = baseline.regression
    return BaselineState(
        unit=baseline.unit,
        centre=baseline.centre,
        size=baseline.size,
        typical_se=baseline.typical_se,
        panel_spread=baseline.panel_spread,
        columns=baseline.columns,
        smoothers=[SmootherState(**vars(smoother)) for smoother in baseline.smoothers],
        regression=RegressionState(**vars(regression)) if regression else None,
    )


def _load_baseline(state: BaselineState) -> Baseline:
    return Baseline(
        unit=state.unit,
        centre=state.centre,
        size=state.size,
        typical_se=state.typical_se,
        panel_spread=state.panel_spread,
        columns=state.columns,
        smoothers=tuple(SeSmoother(**dict(smoother)) for smoother in state.smoothers),
        regression=SeRegression(**dict(state.regression)) if state.regression else None,
    )
