"""Fits a model: measures the baseline, alternates between parameters and shocks, and sizes their uncertainty."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfs_ssm.kalman.compiling import one_thread
from lfs_ssm.kalman.filtering import DegenerateError
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.structural.equations.declarations import Declarations
from lfs_ssm.structural.equations.jumps import UNMARKED, Jumps
from lfs_ssm.structural.equations.memory import check_memory
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.constants import bias_moments
from lfs_ssm.structural.inference.estimates import Problem
from lfs_ssm.structural.inference.findings import Findings
from lfs_ssm.structural.inference.reuse import describe_design
from lfs_ssm.structural.inference.shocks import ShockFinder
from lfs_ssm.structural.prepare.baseline import measure_baseline
from lfs_ssm.structural.prepare.choosing import choose
from lfs_ssm.structural.prepare.design_se import pseudo_errors, variance_source
from lfs_ssm.structural.prepare.error_process import ERROR_SCALE, UnstableError
from lfs_ssm.structural.prepare.resolving import TOPS, check_length, check_survey, resolve
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.search.curvature import Covariance
from lfs_ssm.structural.search.optimising import Objective
from lfs_ssm.structural.search.parameters import ParameterSpace
from lfs_ssm.structural.search.uncertainty import drawn_variants, first_order_variants
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.unknowns import Named
from lfs_ssm.survey import Survey

_SHOCK_ROUNDS = 4
_CALM_FACTOR = 1.3
_SETTLED = 1.0
"""Shocks are not looked for again once no parameter moves by about this many standard errors."""


def prepare(model: Specification, survey: Survey) -> tuple[System, ParameterSpace]:
    """The model's equations for this survey, and its parameters at their starting values."""
    check_survey(survey)
    check_length(model, survey)
    source, top = variance_source(survey, TOPS[model.bounds]) if model.errors is not None else (None, 0.0)
    choices = choose(model, survey, source is not None)
    resolved = resolve(model, survey, source is not None, choices)
    sample = Sample(resolved, survey, measure_baseline(resolved, survey, source, top), choices)
    check_memory(sample)
    space = ParameterSpace(Declarations(sample).catalogue.entries, sample)
    start = space.natural(np.zeros(space.size))[0]
    try:
        system = System(sample, start)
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
    calm = Jumps.none(*sample.shape[:2])
    trend = Problem(system, calm, None, None, quantities=("trend",)).run(parameters).mean
    blank = np.isnan(trend.reshape(len(sample.names), -1)[: sample.shape[0]]) & sample.used.any(axis=2)
    if blank.any():
        others = [*system.coefficients, "the seasonal pattern", "the rotation biases"]
        raise InputError(
            f"In {sample.survey.regions[blank.any(axis=1).argmax()]}, the data cannot tell the trend from one of: "
            f"{', '.join(others)}. Remove a regressor or event that is constant or repeats another, or let the "
            "seasonal pattern and the biases shrink."
        )


def _for_search(found: Jumps, first: bool) -> Jumps:
    """Variances that follow a period's own surprise would flatter the shocks that have them, so an unmarked period
    takes those of the period before. At the starting values only marked surprises are believed.
    """
    marked = (found.mark != UNMARKED) | (found.mark[0] != UNMARKED)
    if first:
        return replace(found, factor=np.where(marked, found.factor, 1.0), extra=found.extra * marked)
    own = marked | np.roll(marked, 1, axis=1)
    factor, extra = (
        np.where(own, now, np.concatenate((now[..., :1], now[..., :-1]), axis=2))
        for now in (found.factor, found.extra)
    )
    # Volatility that never comes down to calm belongs in the calm variances.
    lasting = np.maximum(np.quantile(factor, 0.25, axis=2, keepdims=True) / _CALM_FACTOR, 1.0)
    return replace(found, factor=factor / lasting, extra=extra)


def _optimise(objective: Objective, finder: ShockFinder) -> tuple[np.ndarray, Covariance, bool]:
    """The optimum, its covariance matrix, and whether the search converged."""
    space = objective.space
    x = np.zeros(space.size)
    for turn in range(_SHOCK_ROUNDS):
        objective.jumps = _for_search(finder.find(space.natural(x)[0]), first=turn == 0)
        before, x = x, objective.descend(x, 0.3)
        if not finder.active or (turn and np.abs(x - before).max() < _SETTLED):
            break
    return objective.settle(x)


def _standard_errors(space: ParameterSpace, x: np.ndarray, se: np.ndarray) -> Named:
    """By the delta method. That fails near a boundary, which a parameter with no prior can reach, so such a
    parameter gets at least its mean move over one se.
    """
    centre, slope = space.natural(x)
    if not space.size:
        return space.scatter(se)
    reach = np.abs([space.gather(space.natural(x + sign * se)[0]) - space.gather(centre) for sign in (1, -1)])
    return space.scatter(np.maximum(np.abs(slope) * se, reach.mean(axis=0) * (space.prior_precision == 0)))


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
            f"The survey errors behave as if {float(f'{scale:.2g}'):,g} times the size that se gives. "
            "The model allows for that. "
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
        x, spread, converged = np.zeros(0), np.zeros(0), True
        if space.size:
            x, covariance, converged = _optimise(objective, finder)
            spread = np.sqrt(covariance.diagonal())
        parameters = space.natural(x)[0]
        jumps = finder.find(parameters)
        progress("Measuring parameter uncertainty", 0.85)
        variants: tuple[Named, ...] = ()
        if space.size and model.uncertainty == "draws":
            variants = drawn_variants(objective, x, covariance)
        elif space.size and model.uncertainty == "first-order":
            problem = Problem(system, jumps, None, None, quantities=("estimate", "trend", "change"))
            variants = first_order_variants(objective, x, covariance, problem)
        _give_warnings(sample, parameters, converged)
        se = _standard_errors(space, x, spread)
        findings = Findings(
            regions=survey.regions,
            first_period=str(survey.periods[0]),
            estimated_to=str(survey.periods[-1]),
            design=describe_design(survey),
            choices=sample.choices,
            baseline=sample.baseline,
            parameters=parameters,
            parameter_se=se,
            variants=variants,
            drawn=bool(variants) and model.uncertainty == "draws",
            bias_moments=bias_moments(system, parameters, jumps),
            converged=converged,
            evaluations=objective.evaluations,
            notices=tuple(notices),
        )
        progress("Done", 1.0)
        return system, findings, jumps
