"""The equations that tie the panels' estimates to the population: biases, redesigns and survey errors."""

import numpy as np

from lfs_ssm.kalman.graph import ABSENT, OBSERVED, ONE, STATE
from lfs_ssm.structural.components.biases import Biases
from lfs_ssm.structural.components.discontinuity import Discontinuity
from lfs_ssm.structural.equations.error_parameters import ErrorValues
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.toolkit.scale import Line
from lfs_ssm.structural.toolkit.site import Site
from lfs_ssm.structural.toolkit.sums import Sum, Term, add_up, lagged, scaled


def bias_terms(biases: Biases | None) -> tuple[Sum, Sum]:
    """Each panel's bias as terms [region, period, panel]: those that never change, and any drift."""
    if biases is None:
        return [], []
    constant = [Term(biases.constants[:, :, [k]], column) for k, column in enumerate(biases.basis.T)]
    return constant, [] if biases.drift is None else [Term(biases.drift)]


class Redesigns:
    """`shifts` [region, period, panel] are in the data. `to_new` and `in_force` [region, period] move the
    working value to the newest design's level, and to the level of each period's own design. On the multiplicative
    scale a shift is a proportion, whose size is given for its first period.
    """

    def __init__(self, site: Site, sample: Sample, gain: np.ndarray) -> None:
        self.shifts: Sum = []
        self.to_new: Sum = []
        self.in_force: Sum = []
        self.constants: list[int] = []
        for part in sample.model.parts(Discontinuity):
            for size, start, panels in part.write_shifts(site):
                after = site.time >= start
                self.constants += size[size != ABSENT].tolist()
                working = 1 / gain[:, [min(start, site.periods - 1)]]
                self.shifts.append(Term(size[..., None], (after * working * gain)[..., None] * panels))
                if part.level == "new":
                    # A redesign still to come has no size yet, and cannot move the past.
                    begun = start < sample.shape[1]
                    self.to_new.append(Term(size, working * panels.mean() * (after | begun)))
                    self.in_force.append(Term(size, working * panels.mean() * after))


def measured_value(site: Site, sample: Sample, value: np.ndarray, line: Line) -> Sum:
    """What a period's estimate measures, less the centre: the population value, or its mean over the window."""
    centre, window = sample.baseline.centre[:, None] / sample.baseline.unit, sample.window
    single = [Term(value, line.gain), Term(np.array(ONE), line.offset - centre)]
    lags = [term for lag in range(window) for term in lagged(single, value.shape, lag)]
    return scaled(lags, 1 / np.minimum(site.time + 1, window))


class ErrorEquations:
    """An error, less its regression on its predecessors, is white noise.

    Where the panel is observed, its error is the data less the population value and the bias, so the equation is
    an observation and the error needs no variable. Only missing errors are variables.
    """

    def __init__(self, site: Site, sample: Sample, values: ErrorValues, observed: np.ndarray) -> None:
        process = sample.process
        assert process is not None
        self._builder, self._process, self._observed = site.builder, process, observed
        regions, periods, panels = sample.shape
        time, panel = np.arange(periods)[:, None], np.arange(panels)
        order = (time[:, :, None] >= process.lag[:, 1:]).sum(axis=2)
        self._coefficient = site.values.index(values.coefficients)[:, order, panel]
        self._uses = process.uses[order, panel]
        self.variance = site.values.index(values.innovation)[:, order, panel]
        kind = np.where(observed, OBSERVED, STATE)
        self.variables = site.builder.add(kind, time, site.blocks[:, None, None], 1.0, self.variance)
        self._link_predecessors([Term(np.where(observed, ABSENT, self.variables))], 1.0)

    def _link_predecessors(self, error: Sum, factor: np.ndarray | float) -> None:
        process, shape = self._process, self.variables.shape
        # Observed: 0 = error - regression. Missing: error = regression + noise.
        sign = np.where(self._observed, -1.0, 1.0)
        for step in range(1, process.order + 1):
            time = np.maximum(np.arange(shape[1])[:, None] - process.lag[:, step], 0)
            child = np.where(self._uses[:, :, step - 1], self.variables, ABSENT)
            for term in error:
                variables, base, value = (
                    np.broadcast_to(array, shape)[:, time, process.panel[:, step]]
                    for array in term.times(factor)
                )
                self._builder.link(child, variables, sign * base, self._coefficient[..., step - 1], value)

    def observe(self, error: Sum, sd: np.ndarray) -> None:
        """`error` is each observed panel's error, before dividing by `sd`."""
        factor = self._observed / sd
        add_up(self._builder, self.variables, [term.times(factor) for term in error])
        self._link_predecessors(error, factor)


def panel_residuals(
    site: Site, sample: Sample, errors: ErrorValues | None, measured: np.ndarray, offsets: Sum
) -> Sum:
    """Data less population value less `offsets`, as terms [region, period, panel].

    Correlated panels are made independent by rescaling their mean's part of the residual.
    """
    periods, used = sample.shape[1], sample.used
    y = np.where(used, sample.y, 0.0)
    offsets = [
        Term(*(np.broadcast_to(array, (*measured.shape, used.shape[2]))[:, :periods] for array in term))
        for term in offsets
    ]
    fitted = [Term(measured[:, :periods, None]), *offsets]
    if errors is None or errors.mean_precision is None:
        return [Term(np.array(ONE), y), *(term.times(-1.0) for term in fitted)]
    count = np.maximum(used.sum(axis=2, keepdims=True), 1)
    mean = y.sum(axis=2, keepdims=True) / count
    rescale = np.take_along_axis(site.values.index(errors.mean_precision)[:, None], count - 1, axis=2)
    residual = [
        Term(np.array(ONE), y - mean),
        Term(np.array(ONE), mean, rescale),
        Term(fitted[0].variables, -1.0, rescale),
    ]
    for term in offsets:
        residual.append(term.times(-1.0))
        shared = (term.variables == term.variables[:, :, :1]).all()
        for j in range(1 if shared else used.shape[2]):
            part = np.asarray(term.base) * used / count
            part = part.sum(axis=2, keepdims=True) if shared else part[:, :, [j]]
            residual += [
                Term(term.variables[:, :, [j]], part),
                Term(term.variables[:, :, [j]], -part, rescale),
            ]
    return residual
