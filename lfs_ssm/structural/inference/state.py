"""Findings to and from their stored form. Renaming a field here cannot change what is stored."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from lfs_ssm.messages import InputError
from lfs_ssm.stored.fit_state import (
    BaselineState,
    BiasState,
    ChoicesState,
    FitState,
    LogScaleState,
    RegressionState,
    SmootherState,
)
from lfs_ssm.stored.migrations import current_format, migrate
from lfs_ssm.structural.inference.benchmarking import BiasMoments
from lfs_ssm.structural.inference.findings import Findings
from lfs_ssm.structural.prepare.baseline import Baseline
from lfs_ssm.structural.prepare.design_se import SeRegression, SeSmoother
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.choices import Choices
from lfs_ssm.structural.toolkit.scale import LogScale


def to_state(model: Specification, findings: Findings) -> dict[str, Any]:
    biases = findings.bias_moments
    return FitState(
        model=model.to_dict(),
        format=current_format("fit"),
        regions=list(findings.regions),
        first_period=findings.first_period,
        estimated_to=findings.estimated_to,
        design=findings.design,
        choices=ChoicesState(**vars(findings.choices)),
        baseline=_store_baseline(findings.baseline),
        parameters=findings.parameters,
        parameter_se=findings.parameter_se,
        variants=list(findings.variants),
        drawn=findings.drawn,
        bias_moments=BiasState(mean=biases.mean, covariance=biases.covariance) if biases else None,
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
        choices=Choices(**dict(state.choices)),
        baseline=_load_baseline(state.baseline),
        parameters=state.parameters,
        parameter_se=state.parameter_se,
        variants=tuple(state.variants),
        drawn=state.drawn,
        bias_moments=BiasMoments(biases.mean, biases.covariance) if biases else None,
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
        se_factor=baseline.se_factor,
        panel_spread=baseline.panel_spread,
        columns=baseline.columns,
        smoothers=[SmootherState(**vars(smoother)) for smoother in baseline.smoothers],
        regression=RegressionState(**vars(regression)) if regression else None,
        log_scale=LogScaleState(**vars(baseline.log_scale)) if baseline.log_scale else None,
    )


def _load_baseline(state: BaselineState) -> Baseline:
    return Baseline(
        unit=state.unit,
        centre=state.centre,
        size=state.size,
        typical_se=state.typical_se,
        se_factor=state.se_factor,
        panel_spread=state.panel_spread,
        columns=state.columns,
        smoothers=tuple(SeSmoother(**dict(smoother)) for smoother in state.smoothers),
        regression=SeRegression(**dict(state.regression)) if state.regression else None,
        log_scale=LogScale(**dict(state.log_scale)) if state.log_scale else None,
    )
