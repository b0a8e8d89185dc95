"""What the search finds and an update keeps. With a model and a survey, it determines every table."""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.benchmarking import BiasMoments
from lfs_ssm.structural.prepare.baseline import Baseline
from lfs_ssm.structural.toolkit.catalogue import LOADING, REGIONAL_SEASONAL, REGIONAL_TREND
from lfs_ssm.structural.toolkit.choices import Choices
from lfs_ssm.structural.toolkit.unknowns import Named

STEP = 1e-3
"""First-order variants lie this many standard errors away."""


@dataclass(frozen=True)
class Findings:
    """Parameters are standardised, each with one value or one for each region. A fixed one has an se of NaN.

    `variants` are other parameter values that measure their uncertainty: first-order steps or, if `drawn`,
    Hamilton's draws.
    """

    regions: tuple[str, ...]
    first_period: str
    estimated_to: str
    design: str
    choices: Choices
    baseline: Baseline
    parameters: Named
    parameter_se: Named
    variants: tuple[Named, ...]
    drawn: bool
    bias_moments: BiasMoments | None
    converged: bool
    evaluations: int
    notices: tuple[str, ...]


class Averaging:
    """How the parameters' uncertainty enters a variance.

    `weight` times the sum of the squared changes in an estimate, over the `variants`, is added to it. The variance
    itself is the mean of those at the parameter values `over`, if there are any; `typical` is one set that stands
    for them.
    """

    def __init__(self, findings: Findings, system: System, *, forecasting: bool = False) -> None:
        self.parameters, self.variants = findings.parameters, findings.variants
        sizes = _mean_square_sizes(findings, system, forecasting) if self.variants else {}
        self.typical = self.parameters | sizes
        if findings.drawn:
            self.over, self.weight = self.variants, 1 / len(self.variants)
        elif forecasting and _is_bounded_by_data(system):
            self.over, self.weight = (), 1 / STEP**2
        elif sizes:
            self.over, self.weight = (self.typical,), 1 / STEP**2
        else:
            # As in Prasad and Rao's estimator, the term counts twice: the variance at estimated parameters is too
            # small by about as much.
            self.over, self.weight = (), 2 / STEP**2


def _is_bounded_by_data(system: System) -> bool:
    """Exact data rule out large sizes, so a wide doubt about one is doubt about how small it is."""
    sample = system.sample
    return sample.model.errors is None and sample.model.priors and sample.choices.shock_rule == "mixture"


def _mean_square_sizes(findings: Findings, system: System, forecasting: bool) -> Named:
    """The root mean squares of sizes that have no prior, whose estimates may be zero.

    A forecast takes those of all the population's sizes. Its variance is linear in their squares, and a size that
    is poorly known is more often far above its estimate than far below.
    """
    sizes = {}
    for entry in system.declared.catalogue.entries:
        name = entry.unknown.name
        value, se = findings.parameters[name], findings.parameter_se[name]
        if np.isnan(se).all():
            continue
        if entry.yardstick is not None and not (system.sample.model.priors or entry.unknown.prior.firm):
            sizes[name] = np.hypot(value, np.nan_to_num(se))
        elif forecasting and (
            name.endswith("_sd") or entry.unknown in (REGIONAL_TREND, REGIONAL_SEASONAL, LOADING)
        ):
            log_se = np.nan_to_num(se) / np.maximum(value, 1e-300)
            sizes[name] = value * np.exp(np.minimum(log_se, 1.0) ** 2)
    return sizes
