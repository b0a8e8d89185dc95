"""Fits a model: measures the baseline, alternates between parameters and shocks, and sizes their uncertainty."""

from collections.abc import Callable

import numpy as np

from lfs_ssm.kalman.compiling import one_thread
from lfs_ssm.kalman.filtering import DegenerateError
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.structural.equations.declarations import Declarations
from lfs_ssm.structural.equations.solver_choice import check_memory, choose_solver
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.constants import bias_moments
from lfs_ssm.structural.inference.estimates import SmoothedProblem
from lfs_ssm.structural.inference.findings import Findings
from lfs_ssm.structural.inference.reuse import describe_design
from lfs_ssm.structural.inference.shocks import Jumps, ShockFinder
from lfs_ssm.structural.prepare.baseline import measure_baseline
from lfs_ssm.structural.prepare.design_se import pseudo_errors, variance_source
from lfs_ssm.structural.prepare.error_process import ERROR_SCALE, UnstableError
from lfs_ssm.structural.prepare.resolving import TOPS, check_length, check_survey, resolve
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.search.optimising import Objective, invert
from lfs_ssm.structural.search.parameters import ParameterSpace
from lfs_ssm.structural.search.uncertainty import (
    drawn_variants,
    first_order_variants,
    forecast_sizes,
    mean_square_sizes,
)
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.unknowns import Named
from lfs_ssm.survey import Survey

_SHOCK_ROUNDS = 3
_CONVERGED = 0.01
"""The fit has converged when a Newton step would gain less log-likelihood than this."""


def prepare(model: Specification, survey: Survey) -> tuple[System, ParameterSpace]:
    """The model's equations for this survey, and its parameters at their starting values."""
    check_survey(survey)
    check_length(model, survey)
    source, top = variance_source(survey, TOPS[model.bounds]) if model.errors is not None else (None, 0.0)
    resolved = resolve(model, survey, source is not None)
    sample = Sample(resolved, survey, measure_baseline(resolved, survey, source, top))
    solver = choose_solver(sample)
    check_memory(sample, solver.split)
    space = ParameterSpace(Declarations(sample).catalogue.entries, sample)
    start = space.natural(np.zeros(space.size))[0]
    try:
        system = System(sample, start, solver)
        system.loglik(start)
    except UnstableError:
        raise InputError("The fixed error coefficients are not stationary. Make them smaller.") from None
    except DegenerateError:
        raise InputError("The fixed variances leave an observation with none. Free one of them.") from None
    _check_identified(system, start)
    return system, space


def _check_identified(system: System, parameters: Named) -> None:
    """A constant that the data cannot fix is harmless only while it has no effect, like a break still to come."""
    if not system.has_unidentified_constants():
        return
    notify("The data do not identify all the model's constants, so some biases or coefficients are blank.")
    sample = system.sample
    calm = Jumps(*np.zeros((2, *system.jump_variables.shape)))
    trend = SmoothedProblem(system, calm, None, quantities=("trend",)).run(parameters, np.empty((0, 0))).mean
    blank = np.isnan(trend.reshape(len(sample.names), -1)[: sample.shape[0]]) & sample.used.any(axis=2)
    if blank.any():
        others = [*system.coefficients, "the seasonal pattern", "the rotation biases"]
        raise InputError(
            f"In {sample.survey.regions[blank.any(axis=1).argmax()]}, the data cannot tell the trend from one of: "
            f"{', '.join(others)}. Remove a regressor or event that is constant or repeats another, or let the "
            "seasonal pattern and the biases shrink."
        )


def _same_jumps(first: Jumps, second: Jumps) -> bool:
    """Close enough that fitting again would hardly move the parameters."""
    return bool(np.abs(np.log1p(first.multiplier / 4) - np.log1p(second.multiplier / 4)).sum() < 1.5)


def _optimise(objective: Objective, finder: ShockFinder) -> tuple[np.ndarray, np.ndarray, bool]:
    """The optimum, its covariance matrix, and whether the search converged."""
    space = objective.space
    x = np.zeros(space.size)
    jumps = finder.find(space.natural(x)[0])
    for turn in range(_SHOCK_ROUNDS):
        objective.jumps = jumps.variance
        x = objective.descend(x, 0.3)
        if turn + 1 < _SHOCK_ROUNDS:
            before, jumps = jumps, finder.find(space.natural(x)[0])
            objective.jumps = jumps.variance
            if _same_jumps(before, jumps):
                break
    for _ in range(4):
        measured_at = x
        hessian = objective.curvature(x, objective(x)[1])
        covariance = invert(hessian, space.prior_precision)
        strength, axes = np.linalg.eigh(hessian)
        if strength[0] < -0.05:
            # Perhaps a saddle, such as a variance stuck at zero: try stepping off it.
            x = min((x, x + axes[:, 0], x - axes[:, 0]), key=lambda point: objective(point)[0])
        x = objective.descend(x, 2e-3, covariance)
        if (np.abs(x - measured_at) < 1.5 * np.sqrt(covariance.diagonal())).all():
            break
    value, gradient = objective(x)
    return x, covariance, bool(value < 1e9 and 0.5 * gradient @ covariance @ gradient < _CONVERGED)


def _standard_errors(space: ParameterSpace, x: np.ndarray, covariance: np.ndarray) -> Named:
    """By the delta method. It fails on a boundary, where half the range within one se is given instead."""
    se = np.sqrt(covariance.diagonal())
    centre, slope = space.natural(x)
    if not space.size:
        return space.scatter(se)
    reach = np.abs([space.gather(space.natural(x + sign * se)[0]) - space.gather(centre) for sign in (1, -1)])
    return space.scatter(
        np.maximum(np.abs(slope) * se, reach.mean(axis=0) * (np.abs(slope) * se < 0.5 * reach.max(axis=0)))
    )


def _give_warnings(sample: Sample, parameters: Named, converged: bool) -> None:
    if not converged:
        notify(
            "The fit did not converge, so its estimates and standard errors may be off. Pool the regions, "
            "keep the priors on, or fix the parameters that have the largest standard errors."
        )
    scale = float(np.median(parameters.get(ERROR_SCALE.name, 1.0)))
    # The standard error of one panel's count overstates its error, often by half, so there this is expected.
    if not 2 / 3 < scale < 1.5 and not getattr(sample.model.errors, "correlated", False):
        notify(
            f"The survey errors behave as if {scale:.2g} times the size that se gives. The model allows for that. "
            "Check that se is each row's own standard error, in the estimate's unit."
        )
    if sample.model.design_se == "given" and sample.shape[2] > 1:
        errors, se = np.nan_to_num(pseudo_errors(sample.survey)), np.nan_to_num(sample.smoothed_se)
        se = (se - (sample.shares * se).sum(axis=2, keepdims=True)) * sample.used
        if abs((errors * se).sum()) > 0.3 * np.linalg.norm(errors) * np.linalg.norm(se) > 0:
            notify(
                "The standard errors move with the panels' estimates, so using them as given biases the results, "
                "perhaps badly. Leave design_se at 'smooth'."
            )


def search(
    model: Specification, survey: Survey, progress: Callable[[str, float], None]
) -> tuple[System, Findings, Jumps]:
    with one_thread(), collect_notices() as notices:
        progress("Preparing", 0.0)
        system, space = prepare(model, survey)
        sample, finder = system.sample, ShockFinder(system)
        expected = 40 + 4 * len(space.free)
        objective: Objective = Objective(
            system,
            space,
            lambda: progress("Estimating", 0.85 * (1 - np.exp(-objective.evaluations / expected))),
        )
        x, covariance, converged = np.zeros(0), np.zeros((0, 0)), True
        if space.size:
            x, covariance, converged = _optimise(objective, finder)
        parameters = space.natural(x)[0]
        jumps = finder.find(parameters)
        progress("Measuring parameter uncertainty", 0.85)
        variants: tuple[Named, ...] = ()
        if space.size and model.uncertainty == "draws":
            variants = drawn_variants(objective, x, covariance)
        elif space.size and model.uncertainty == "first-order":
            problem = SmoothedProblem(system, jumps, None, quantities=("estimate", "trend", "change"))
            variants = first_order_variants(objective, x, covariance, problem)
        _give_warnings(sample, parameters, converged)
        se = _standard_errors(space, x, covariance)
        findings = Findings(
            regions=survey.regions,
            first_period=str(survey.periods[0]),
            estimated_to=str(survey.periods[-1]),
            design=describe_design(survey),
            baseline=sample.baseline,
            parameters=parameters,
            parameter_se=se,
            free={name: 1.0 * ~np.isnan(row) for name, row in space.scatter(x).items()},
            with_unit=tuple(name for name, parameter in space.parameters.items() if parameter.has_unit),
            variants=variants,
            mean_square_parameters=mean_square_sizes(space, parameters, se),
            forecast_parameters=forecast_sizes(space, parameters, se),
            drawn=bool(variants) and model.uncertainty == "draws",
            bias_moments=bias_moments(system, parameters, jumps),
            solver=system.solver,
            converged=converged,
            evaluations=objective.evaluations,
            notices=tuple(notices),
        )
        progress("Done", 1.0)
        return system, findings, jumps
