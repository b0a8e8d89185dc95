"""`allocate`: from a frame with predictions and precision targets to probabilities and a sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfs_ssm.allocation.cube import draw_balanced, variance_of_draw
from lfs_ssm.allocation.optimum import least_cost
from lfs_ssm.allocation.population import Partitions, Population, numbers, read_population, refuse
from lfs_ssm.allocation.variance import AnticipatedVariance
from lfs_ssm.checks import as_floats
from lfs_ssm.messages import InputError, notify


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """`table` has each total's anticipated precision, and `sizes` each planned domain's sample."""

    table: pd.DataFrame
    sizes: pd.DataFrame
    probabilities: pd.Series
    cost: float
    _population: Population

    def __repr__(self) -> str:
        units, sample = self.sizes.iloc[0][["units", "n"]]
        table = (
            self.table.drop(columns="variance").round({"n": 1, "cv": 4}).to_string(index=False, max_rows=40)
        )
        return f"A sample of {sample:,.0f} from {units:,.0f} units, at a cost of {self.cost:,.0f}\n{table}"

    def draw(self, *, seed: int = 0) -> pd.Series:
        """A balanced sample: how many units to take from each row of the frame (0 or 1 without `count`)."""
        population = self._population
        pattern, planned = population.pattern[population.cell_of_row], population.planned.to_numpy()
        expected = self.probabilities.to_numpy() * population.row_counts
        selected = draw_balanced(expected, pattern, planned, np.random.default_rng(seed))
        missed = np.abs(np.bincount(pattern, selected - expected) @ planned)
        if (missed >= 1 - 1e-3).any():
            notify(
                f"The sample misses the planned size of {(missed > 0.999).sum()} domains by up to "
                f"{missed.max():.0f}: with three or more overlapping partitions an exact one may not exist."
            )
        return pd.Series(selected, index=self.probabilities.index, name="selected")


def allocate(
    frame: pd.DataFrame,
    variables: str | Sequence[str],
    *,
    cv: float | None = None,
    targets: pd.DataFrame | None = None,
    domains: Partitions = (),
    planned: Partitions | None = None,
    count: str | None = None,
    cost: str | None = None,
    minimum: int = 2,
    design_effect: float = 1.0,
    whole: bool = True,
) -> Allocation:
    """Find the cheapest inclusion probabilities at which every total meets its target.

    Parameters
    ----------
    frame : DataFrame
        One row for each unit, or for each group of identical units.
    variables : str or list of str
        Columns of predicted values. `NAME_variance` holds each unit's variance about its prediction; without
        it a prediction is a probability.
    cv : float, optional
        The largest coefficient of variation of any total, as a fraction such as 0.05.
    targets : DataFrame, optional
        Exceptions to `cv`, with the columns `variable`, `domain` (`Total`, `region=North`) and `cv`.
    domains : str or list, optional
        The partitions to publish. An inner list is crossed. The `Total` is always included.
    planned : str or list, optional
        The partitions whose sample sizes are fixed; by default `domains`.
    count, cost : str, optional
        The columns with a row's number of units and the cost of observing one; by default 1.
    minimum : int, default 2
        The least sample in a planned domain.
    design_effect : float, default 1
        A factor on all variances, for clustering or nonresponse.
    whole : bool, default True
        Round the planned domains' sizes up to whole numbers.

    Returns
    -------
    Allocation
        `table` (`domain, variable, n, total, variance, se, cv, target_cv`), `sizes`, `probabilities`, `cost`
        and `draw()`.

    Raises
    ------
    InputError
        If a value or a target is unusable.
    ConvergenceError
        If no design is found that meets the targets.
    """
    if minimum < 1:
        raise InputError(f"minimum is {minimum}, but every planned domain needs a unit. Use 1 or more.")
    population = read_population(frame, variables, domains, planned, count, cost)
    variance = _variance(population, design_effect)
    wanted = _targets(population, cv, targets)
    limits = np.where(np.isnan(wanted), np.inf, (wanted * population.totals) ** 2)
    probabilities = least_cost(variance, limits, minimum, whole)
    variances = design_effect * variance_of_draw(population, probabilities)
    sizes = population.sizes(probabilities)
    return Allocation(
        _precision(population, probabilities, variances).assign(target_cv=wanted.ravel()),
        pd.DataFrame(
            {
                "domain": population.planned.columns,
                "units": population.sizes(np.ones(len(probabilities))).astype(int),
                "n": np.rint(sizes).astype(int) if whole else sizes,
            }
        ),
        pd.Series(probabilities[population.cell_of_row], index=frame.index, name="probability"),
        float(population.count * population.cost @ probabilities),
        population,
    )


def anticipated_variance(
    frame: pd.DataFrame,
    variables: str | Sequence[str],
    *,
    probability: str = "probability",
    domains: Partitions = (),
    planned: Partitions | None = None,
    count: str | None = None,
    design_effect: float = 1.0,
) -> pd.DataFrame:
    """The precision of given probabilities, by Falorsi and Righi's formula.

    It is for a sample balanced on the planned domains alone. `allocate` reports that of its own, tighter
    draw.

    Parameters
    ----------
    frame, variables, domains, planned, count, design_effect
        As in `allocate`.
    probability : str, default "probability"
        The column of inclusion probabilities.

    Returns
    -------
    DataFrame
        `domain, variable, n, total, variance, se, cv`.

    Raises
    ------
    InputError
        If a value is unusable, or a probability is not above 0 and at most 1.
    """
    given = numbers(frame, probability)
    refuse(frame, (given <= 0) | (given > 1), f"{probability} is not above 0 and at most 1")
    population = read_population(frame, variables, domains, planned, count, None, apart=given)
    probabilities = np.empty(len(population.count))
    probabilities[population.cell_of_row] = given
    return _precision(population, probabilities, _variance(population, design_effect).in_full(probabilities))


def _variance(population: Population, design_effect: float) -> AnticipatedVariance:
    if not 0 < design_effect < np.inf:
        raise InputError(f"The design effect is {design_effect}. Give a positive number.")
    return AnticipatedVariance(population, design_effect)


def _targets(population: Population, cv: float | None, targets: pd.DataFrame | None) -> np.ndarray:
    """Coefficients of variation by domain and variable; NaN where there is no target."""
    wanted = pd.DataFrame(
        np.nan if cv is None else float(cv), population.domains.columns, population.variables
    )
    given = [] if cv is None else [cv]
    if targets is not None:
        if not {"variable", "domain", "cv"} <= set(targets.columns):
            raise InputError("The targets need the columns variable, domain and cv.")
        values = as_floats(targets["cv"])
        twice = targets.duplicated(["variable", "domain"])
        for row, variable, domain, value, again in zip(
            targets.index, targets["variable"], targets["domain"], values, twice, strict=True
        ):
            if again or variable not in wanted.columns or domain not in wanted.index:
                problem = "has two targets" if again else "is not among the totals"
                example = f"{population.variables[0]} and {wanted.index[-1]}"
                raise InputError(
                    f"Targets, row {row}: {variable} in {domain} {problem}. Write each once, like {example}."
                )
            wanted.loc[domain, variable] = value
        given += list(values)
    if not given or not all(1e-4 <= value < 1 for value in given):
        raise InputError("Give each cv as a fraction from 0.0001 to under 1, such as 0.05 for 5%.")
    empty = (population.totals == 0) & wanted.notna().to_numpy()
    if empty.any():
        domain, variable = np.argwhere(empty)[0]
        notify(
            f"Totals predicted to be zero have no cv, and so no target: {empty.sum()}, such as "
            f"{population.variables[variable]} in {wanted.index[domain]}."
        )
    return np.where(empty, np.nan, wanted)


def _precision(population: Population, probabilities: np.ndarray, variances: np.ndarray) -> pd.DataFrame:
    domains, width = population.domains.to_numpy(), len(population.variables)
    sampled = domains.T @ population.by_pattern(1.0 * (probabilities < 1)) > 0
    variances = (np.maximum(variances, 0) * sampled[:, None]).ravel()
    totals = population.totals.ravel()
    return pd.DataFrame(
        {
            "domain": np.repeat(population.domains.columns, width),
            "variable": population.variables * domains.shape[1],
            "n": np.repeat(domains.T @ population.by_pattern(probabilities), width),
            "total": totals,
            "variance": variances,
            "se": np.sqrt(variances),
            "cv": np.sqrt(variances) / np.where(totals != 0, np.abs(totals), np.nan),
        }
    )
