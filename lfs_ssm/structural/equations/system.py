"""A model and a sample written out as one graph, with the solver that suits its size."""

from functools import cached_property

import numpy as np

from lfs_ssm.kalman.graph import DIFFUSE, OBSERVED, Graph, GraphBuilder, Numbers
from lfs_ssm.kalman.likelihood import Likelihood
from lfs_ssm.kalman.reduction import Reduction
from lfs_ssm.structural.equations.declarations import Declarations
from lfs_ssm.structural.equations.measurement import (
    ErrorEquations,
    Redesigns,
    bias_terms,
    panel_residuals,
    write_measured_value,
)
from lfs_ssm.structural.equations.population import Population, shares_components
from lfs_ssm.structural.equations.solver_choice import Solver
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.spec.parts import DirectErrors
from lfs_ssm.structural.toolkit.site import Site
from lfs_ssm.structural.toolkit.sums import Term, add_up
from lfs_ssm.structural.toolkit.unknowns import Named
from lfs_ssm.structural.toolkit.values import Values


class System:
    """`jumps` are extra level variances [1 + region, period], the common one first.

    A `plain` system keeps every survey error as a variable, as a textbook would. It is slow, and serves export.
    """

    def __init__(
        self,
        sample: Sample,
        example: dict[str, np.ndarray],
        solver: Solver,
        *,
        periods: int = 0,
        plain: bool = False,
    ) -> None:
        model, observed_periods = sample.model, sample.shape[1]
        self.sample, self.solver, self.periods = sample, solver, max(periods, observed_periods)
        self.declared = declared = Declarations(sample)
        self.values = Values(declared.catalogue.values, example, sample.shape[0])
        vector, builder = self.values.evaluate(example), GraphBuilder()
        site = Site(builder, sample.context, self.values, vector, self.periods, coupled=True)
        self.coefficients = site.coefficients
        share = solver.split and sample.shape[0] > 1 and shares_components(model)
        self.population = population = Population(site, declared, share)
        biases = declared.biases.write(site) if declared.biases else None
        constant_biases, drift = bias_terms(biases)
        self.biases = constant_biases + drift
        constants = np.empty(0, dtype=int) if biases is None else biases.constants.ravel()
        self.redesigns = Redesigns(site, sample)
        self.constants = np.append(constants, self.redesigns.constants).astype(int)
        opening = declared.biases.opening if declared.biases else None
        loose = model.priors and opening is not None and vector[self.values.index(opening.own)].min() > 1e-6
        self._loose_constants = constants if loose else constants[:0]
        window = model.errors.window if isinstance(model.errors, DirectErrors) else 1
        self.measured = write_measured_value(site, population.value, window)
        offsets = self.biases + self.redesigns.shifts
        residuals = panel_residuals(site, sample, declared.errors, self.measured, offsets)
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
        self.jump_variables = np.vstack((population.common_level, population.level))[:, :observed_periods]
        count = sample.used.sum(axis=2)
        self._mean_precisions = np.empty(0, dtype=int)
        if declared.errors is not None and declared.errors.mean_precision is not None:
            self._mean_precisions = np.take_along_axis(
                self.values.index(declared.errors.mean_precision), count - 1, 1
            )[count > 0]

    def with_jumps(self, numbers: Numbers, jumps: np.ndarray | None) -> Numbers:
        if jumps is not None:
            numbers.variance[self.jump_variables[jumps > 0]] += jumps[jumps > 0]
        return numbers

    @cached_property
    def reduction(self) -> Reduction:
        return Reduction(self.graph, self.measured, self.constants, self._loose_constants)

    def reduced_numbers(self, extended: Graph, parameters: Named, jumps: np.ndarray | None) -> Numbers:
        """The numbers of a graph that is the reduced one with probes added."""
        vector = self.values.evaluate(parameters)
        reduced, _ = self.reduction.reduce(self.with_jumps(self.graph.numbers(vector), jumps))
        numbers = extended.numbers(vector)
        numbers.coefficient[: len(reduced.coefficient)] = reduced.coefficient
        numbers.variance[: len(reduced.variance)] = reduced.variance
        return numbers

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.reduction.graph, split=self.solver.split, varying=self.reduction.varying)

    def _jacobian(self, vector: np.ndarray) -> float:
        return float(np.log(vector[self._mean_precisions]).sum()) - self._log_sd

    def loglik(self, parameters: Named, jumps: np.ndarray | None = None) -> float:
        """Of the standardised data."""
        vector = self.values.evaluate(parameters)
        reduced, constant = self.reduction.reduce(self.with_jumps(self.graph.numbers(vector), jumps))
        return self._likelihood.value(reduced) + constant + self._jacobian(vector)

    def loglik_in_data_units(self, parameters: Named, jumps: np.ndarray | None) -> float:
        standardised = self.loglik(parameters, jumps)
        informative = self.sample.used.sum() - self._likelihood.identified + self.reduction.twins
        return standardised - float(informative * np.log(self.sample.baseline.unit))

    def has_unidentified_constants(self) -> bool:
        """As of the last likelihood."""
        return self._likelihood.identified < int((self.reduction.graph.kind == DIFFUSE).sum())

    def gradient(
        self, parameters: Named, names: list[str], jumps: np.ndarray | None = None
    ) -> tuple[float, dict[str, np.ndarray]]:
        vector = self.values.evaluate(parameters)
        numbers = self.with_jumps(self.graph.numbers(vector), jumps)
        reduced, constant = self.reduction.reduce(numbers)
        value, slope = self._likelihood.gradient(reduced)
        by_value = self.graph.pull_back(vector, self.reduction.pull_back(numbers, reduced, slope))
        np.add.at(by_value, self._mean_precisions, 1 / vector[self._mean_precisions])
        return value + constant + self._jacobian(vector), self.values.pull_back(parameters, names, by_value)
