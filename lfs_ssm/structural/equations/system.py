"""A model and a sample written out as one graph, with its likelihood."""

from functools import cached_property

import numpy as np

from lfs_ssm.kalman.graph import ABSENT, DIFFUSE, OBSERVED, Graph, GraphBuilder, Numbers
from lfs_ssm.kalman.likelihood import Likelihood
from lfs_ssm.kalman.reduction import Reduction
from lfs_ssm.structural.components.events import LevelShift
from lfs_ssm.structural.equations.declarations import Declarations
from lfs_ssm.structural.equations.jumps import PLACES, Jumps, Place, Places
from lfs_ssm.structural.equations.measurement import (
    ErrorEquations,
    Redesigns,
    bias_terms,
    measured_value,
    panel_residuals,
)
from lfs_ssm.structural.equations.population import Population, shares_components
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.toolkit.lookups import period_position, region_mask
from lfs_ssm.structural.toolkit.site import Site
from lfs_ssm.structural.toolkit.sums import Term, add_up
from lfs_ssm.structural.toolkit.unknowns import Named
from lfs_ssm.structural.toolkit.values import Values


def _places(site: Site, declared: Declarations, reported: np.ndarray | None) -> Places:
    variables = np.full((PLACES, 1 + site.context.regions, site.periods), ABSENT)
    shocks = {
        Place.LEVEL: declared.trend.level,
        Place.SLOPE: declared.trend.slope,
        Place.IRREGULAR: declared.irregular,
        Place.SEASONAL: declared.seasonal_break,
    }
    for place, shock in shocks.items():
        if shock is not None:
            variables[place] = site.shock_variables.get(shock, ABSENT)
    if reported is not None:
        variables[Place.ERROR, 1:] = reported
    return Places(variables, site.context.year)


class System:
    """`measured` is what the estimates are of, and `reported` that plus any outlying error that all panels share.

    A `plain` system keeps every survey error as a variable, as a textbook would. It is slow, and serves export.
    """

    def __init__(
        self,
        sample: Sample,
        example: dict[str, np.ndarray],
        *,
        periods: int = 0,
        plain: bool = False,
    ) -> None:
        model, observed_periods = sample.model, sample.shape[1]
        self.sample, self.periods = sample, max(periods, observed_periods)
        self.apart = {"auto": None, "split": True, "joint": False}[model.solver]
        self.declared = declared = Declarations(sample)
        self.values = Values(declared.catalogue.values, example, sample.shape[0])
        vector, builder = self.values.evaluate(example), GraphBuilder()
        site = Site(builder, sample.context, self.values, vector, self.periods, coupled=True)
        self.coefficients = site.coefficients
        share = model.solver != "joint" and not plain and sample.shape[0] > 1 and shares_components(model)
        self.population = population = Population(site, declared, share)
        biases = declared.biases.write(site) if declared.biases else None
        constant_biases, drift = bias_terms(biases)
        self.biases = constant_biases + drift
        constants = np.empty(0, dtype=int) if biases is None else biases.constants.ravel()
        self.line = sample.line(self.periods)
        self.redesigns = Redesigns(site, sample, self.line.gain)
        self.constants = np.append(constants, self.redesigns.constants).astype(int)
        opening = declared.biases.opening if declared.biases else None
        loose = model.priors and opening is not None and vector[self.values.index(opening.own)].min() > 1e-6
        self._loose_constants = constants if loose else constants[:0]
        self.measured = measured_value(site, sample, population.value, self.line)
        self.reported = population.value
        outlying = model.shocks is not None and declared.errors is not None
        if outlying or sample.window > 1 or sample.context.multiplicative:
            self.reported = site.exact(site.time)[:, :, 0]
            add_up(builder, self.reported, self.measured)
        self.places = _places(site, declared, self.reported if outlying else None)
        offsets = self.biases + self.redesigns.shifts
        residuals = panel_residuals(site, sample, declared.errors, self.reported, offsets)
        self._log_sd = 0.0
        if declared.errors is None or plain:
            if declared.errors is not None:
                errors = ErrorEquations(site, sample, declared.errors, np.zeros(sample.shape, dtype=bool))
                residuals.append(Term(errors.variables, -sample.sd))
            time = np.arange(observed_periods)[:, None]
            self.cells = builder.add(OBSERVED, time, site.blocks[:, None, None], where=sample.used)
            add_up(builder, self.cells, residuals)
        else:
            equations = ErrorEquations(site, sample, declared.errors, sample.used)
            equations.observe(residuals, sample.sd)
            self.cells, self._log_sd = equations.variables, float(np.log(sample.sd[sample.used]).sum())
        self.graph = builder.build()
        count = sample.used.sum(axis=2)
        self._mean_precisions = np.empty(0, dtype=int)
        if declared.errors is not None and declared.errors.mean_precision is not None:
            self._mean_precisions = np.take_along_axis(
                self.values.index(declared.errors.mean_precision), count - 1, 1
            )[count > 0]

    def with_jumps(self, numbers: Numbers, jumps: Jumps | None) -> Numbers:
        if jumps is not None:
            self.places.widen(numbers, jumps)
        return numbers

    @property
    def declared_steps(self) -> np.ndarray:
        """[region, period]: where the model declares a level shift."""
        survey = self.sample.survey
        steps = np.zeros((len(survey.regions), self.periods), dtype=bool)
        for part in self.sample.model.parts(LevelShift):
            when = np.arange(self.periods) == period_position(survey, part.period, "LevelShift")
            steps |= region_mask(survey, part.region, "LevelShift")[:, None] & when
        return steps

    @cached_property
    def reduction(self) -> Reduction:
        return Reduction(self.graph, self.reported, self.constants, self._loose_constants)

    def reduced_numbers(self, extended: Graph, parameters: Named, jumps: Jumps | None) -> Numbers:
        """The numbers of a graph that is the reduced one with probes added."""
        vector = self.values.evaluate(parameters)
        reduced, _ = self.reduction.reduce(self.with_jumps(self.graph.numbers(vector), jumps))
        numbers = extended.numbers(vector)
        numbers.coefficient[: len(reduced.coefficient)] = reduced.coefficient
        numbers.variance[: len(reduced.variance)] = reduced.variance
        return numbers

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.reduction.graph, apart=self.apart, varying=self.reduction.varying)

    def _jacobian(self, vector: np.ndarray) -> float:
        return float(np.log(vector[self._mean_precisions]).sum()) - self._log_sd

    def loglik(self, parameters: Named, jumps: Jumps | None = None) -> float:
        """Of the standardised data."""
        vector = self.values.evaluate(parameters)
        reduced, constant = self.reduction.reduce(self.with_jumps(self.graph.numbers(vector), jumps))
        return self._likelihood.value(reduced) + constant + self._jacobian(vector)

    def loglik_in_data_units(self, parameters: Named, jumps: Jumps | None) -> float:
        standardised = self.loglik(parameters, jumps)
        informative = self.sample.used.sum() - self._likelihood.identified + self.reduction.twins
        return standardised - float(informative * np.log(self.sample.baseline.unit))

    def has_unidentified_constants(self) -> bool:
        """As of the last likelihood."""
        return self._likelihood.identified < int((self.reduction.graph.kind == DIFFUSE).sum())

    def gradient(
        self, parameters: Named, names: list[str], jumps: Jumps | None = None
    ) -> tuple[float, dict[str, np.ndarray]]:
        vector = self.values.evaluate(parameters)
        numbers = self.with_jumps(self.graph.numbers(vector), jumps)
        reduced, constant = self.reduction.reduce(numbers)
        value, slope = self._likelihood.gradient(reduced)
        slope = self.reduction.pull_back(numbers, reduced, slope)
        if jumps is not None:
            self.places.pull_back(slope, jumps)
        by_value = self.graph.pull_back(vector, slope)
        np.add.at(by_value, self._mean_precisions, 1 / vector[self._mean_precisions])
        return value + constant + self._jacobian(vector), self.values.pull_back(parameters, names, by_value)
