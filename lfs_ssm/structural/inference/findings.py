"""What the search finds and an update keeps. With a model and a survey, it determines every table."""

from dataclasses import dataclass, replace

from lfs_ssm.structural.equations.solver_choice import Solver
from lfs_ssm.structural.inference.benchmarking import BiasMoments
from lfs_ssm.structural.prepare.baseline import Baseline
from lfs_ssm.structural.toolkit.unknowns import Named

STEP = 1e-3
"""First-order variants lie this many standard errors away."""


@dataclass(frozen=True)
class Findings:
    """Parameters are standardised, each with one value or one for each region.

    `variants` are other parameter values that measure their uncertainty: `variant_weight` times the sum of squared
    changes in an estimate is added to its variance. With `drawn`, they are Hamilton's draws, whose variances
    are averaged too. `mean_square_parameters` stand in for that average where a size may be estimated at zero,
    and `forecast_parameters` do so for every size in forecasts.
    """

    regions: tuple[str, ...]
    first_period: str
    estimated_to: str
    design: str
    baseline: Baseline
    parameters: Named
    parameter_se: Named
    free: Named
    with_unit: tuple[str, ...]
    variants: tuple[Named, ...]
    mean_square_parameters: Named
    forecast_parameters: Named
    drawn: bool
    bias_moments: BiasMoments | None
    solver: Solver
    converged: bool
    evaluations: int
    notices: tuple[str, ...]

    @property
    def averaged_over(self) -> tuple[Named, ...]:
        """The parameters at which variances are taken, if not at the estimates."""
        if self.drawn:
            return self.variants
        return (self.typical_parameters,) if self.variants and self.mean_square_parameters else ()

    @property
    def typical_parameters(self) -> Named:
        """One set of parameters whose variances stand for the average."""
        return self.parameters | (self.mean_square_parameters if self.variants else {})

    @property
    def variant_weight(self) -> float:
        """Unless variances are averaged over the parameters, the first-order term counts twice, as in Prasad and
        Rao's estimator: the variance at estimated parameters is too small by about as much.
        """
        if self.drawn:
            return 1 / len(self.variants)
        return (1 if self.mean_square_parameters else 2) / STEP**2

    def for_forecasts(self) -> "Findings":
        return replace(self, mean_square_parameters=self.forecast_parameters)
