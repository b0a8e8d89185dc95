"""A survey made ready for the model: standardised, with smoothed standard errors and wild panels down-weighted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfs_ssm.structural.components.discontinuity import Discontinuity
from lfs_ssm.structural.components.events import Outlier
from lfs_ssm.structural.components.trend import Trend
from lfs_ssm.structural.prepare.baseline import (
    Baseline,
    design_se,
    direct_variance,
    panel_surprises,
    raw_variances,
    working_direct,
)
from lfs_ssm.structural.prepare.design_se import panel_estimates, panel_shares
from lfs_ssm.structural.prepare.error_process import ErrorProcess
from lfs_ssm.structural.prepare.resolving import TOTAL, window_of
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.averages import moving_average
from lfs_ssm.structural.toolkit.choices import Choices
from lfs_ssm.structural.toolkit.context import Context
from lfs_ssm.structural.toolkit.lookups import period_position, region_mask
from lfs_ssm.structural.toolkit.scale import Line
from lfs_ssm.survey import Survey
from lfs_ssm.survey.aggregate import Aggregate

WILD = 4.5
"""A panel this many standard errors from the others of its period is wild."""


@dataclass(frozen=True)
class Sample:
    """Arrays are [region, period, panel] unless they say otherwise. `model` is the resolved one."""

    model: Specification
    survey: Survey
    baseline: Baseline
    choices: Choices

    @property
    def shape(self) -> tuple[int, ...]:
        return self.survey.estimate.shape

    @property
    def window(self) -> int:
        return window_of(self.model.errors, self.survey)

    @property
    def can_benchmark(self) -> bool:
        return self.model.errors is not None and self.window == 1

    @cached_property
    def context(self) -> Context:
        model, baseline, scale = self.model, self.baseline, self.baseline.log_scale
        return Context(
            survey=self.survey,
            direct=working_direct(self.survey, scale, self.first_estimates) / baseline.unit,
            grows=bool(model.parts(Trend)[0].growth),
            multiplicative=scale is not None,
            relative_level=np.ones(self.shape[:2])
            if scale is None
            else scale.relative_level(self.first_estimates),
            unit=baseline.unit,
            size=baseline.size,
            typical_se=baseline.typical_se,
            columns=baseline.columns,
            joint=model.joint and self.shape[0] > 1,
            pooled=model.joint and model.pooled,
            error_variance=None if model.errors is None else self._working_variance,
        )

    @cached_property
    def _direct_variance(self) -> np.ndarray:
        return direct_variance(self.survey, self.smoothed_se * self.baseline.se_factor)

    def _working_variance(self) -> np.ndarray:
        return np.asarray(self._direct_variance / self.line(self.shape[1]).gain ** 2)

    @cached_property
    def first_estimates(self) -> np.ndarray:
        """[region, period]: where the multiplicative scale is made linear. A wrong estimate has no say in it."""
        if self.baseline.log_scale is None:
            return self.survey.direct
        direct = np.where(self.declared_wrong.any(axis=2), np.nan, self.survey.direct)
        return self.baseline.log_scale.first_estimates(
            direct, direct_variance(self.survey, self._first_se * self.baseline.se_factor)
        )

    def line(self, periods: int) -> Line:
        """From the working value to the population value; periods after the data keep the last."""
        baseline, shape = self.baseline, (self.shape[0], periods)
        centre, scale = baseline.centre[:, None], baseline.log_scale
        if scale is None:
            return Line(np.ones(shape), np.broadcast_to(centre / baseline.unit, shape))
        first = self.first_estimates[:, np.minimum(np.arange(periods), self.shape[1] - 1)]
        gain = first / scale.reference[:, None]
        return Line(gain, (first - gain * (scale.working(first) - centre)) / baseline.unit)

    @property
    def anchored(self) -> np.ndarray:
        """[region, period]: where the value is observed, or is part of a benchmark's figure."""
        supplied = self.model.benchmark is not None and self.model.benchmark.data is not None
        return np.asarray(self.used.any(axis=2) | supplied) & (self.window == 1)

    def floored(self, real_time: bool) -> np.ndarray:
        """[period]: where a count is kept from going below zero. A negative estimate shows that it can."""
        negative = np.logical_or.accumulate((self.survey.direct < 0).any(axis=0))
        return np.asarray(
            self.choices.floor & ~(negative if real_time else np.full(len(negative), negative[-1]))
        )

    @cached_property
    def process(self) -> ErrorProcess | None:
        errors = self.model.errors
        return None if errors is None or isinstance(errors, str) else ErrorProcess(errors, self.survey)

    @cached_property
    def y(self) -> np.ndarray:
        return (panel_estimates(self.survey) - self.baseline.centre[:, None, None]) / self.baseline.unit

    @cached_property
    def shares(self) -> np.ndarray:
        return panel_shares(self.survey)

    @cached_property
    def smoothed_se(self) -> np.ndarray:
        """In the data's unit."""
        if self.model.errors is None or self.baseline.log_scale is None:
            return self._first_se
        baseline = self.baseline
        return design_se(
            self.model, self.survey, baseline.smoothers, baseline.regression, self.first_estimates
        )

    @cached_property
    def _first_se(self) -> np.ndarray:
        if self.model.errors is None:
            return np.where(np.isnan(self.y), np.nan, 0.0)
        return design_se(self.model, self.survey, self.baseline.smoothers, self.baseline.regression)

    @cached_property
    def raw_se(self) -> np.ndarray:
        """As given, in the data's unit; smoothed where none was given."""
        if self.model.errors is None:
            return np.full(self.shape, np.nan)
        if self.baseline.smoothers[0].source == "spread":
            return self.smoothed_se
        given = np.sqrt(raw_variances(self.baseline.smoothers, self.survey))
        return np.where(np.isnan(given), self.smoothed_se, given)

    @cached_property
    def declared_wrong(self) -> np.ndarray:
        wrong = np.zeros(self.shape, dtype=bool)
        for outlier in self.model.parts(Outlier):
            period = period_position(self.survey, outlier.period, "Outlier")
            if outlier.panel is not None and period < self.shape[1]:
                wrong[region_mask(self.survey, outlier.region, "Outlier"), period, outlier.panel - 1] = True
        return wrong & ~np.isnan(self.y)

    @cached_property
    def used(self) -> np.ndarray:
        return ~np.isnan(self.y) & ~self.declared_wrong

    @cached_property
    def watched(self) -> np.ndarray:
        """[period]: where shocks and wild panels may be flagged."""
        ignored = self.model.shocks.ignore if self.model.shocks else ()
        positions = [period_position(self.survey, period, "Shocks") for period in ignored]
        return ~np.isin(np.arange(self.shape[1]), positions)

    @property
    def _redesigned(self) -> np.ndarray:
        """[period, panel]: where a declared discontinuity sets a panel apart, so that it cannot be called wild."""
        apart = np.zeros(self.shape[1:], dtype=bool)
        for part in self.model.parts(Discontinuity):
            if part.by_panel or part.panels:
                panels = np.subtract(part.panels, 1) if part.panels else slice(None)
                apart[period_position(self.survey, part.period, "Discontinuity") :, panels] = True
        return apart

    @cached_property
    def surprise(self) -> np.ndarray:
        """For a wild or declared panel, its distance from the others in standard errors; elsewhere zero."""
        if self.shape[2] < 3:
            return np.zeros(self.shape)

        def distances(among: np.ndarray) -> np.ndarray:
            # A panel's own se grows with its estimate, which allows for the skewness of small counts.
            se = (
                np.where(among, np.fmax(self.smoothed_se, self.raw_se), np.nan)
                * self.baseline.panel_spread[:, None, None]
            )
            return np.nan_to_num(panel_surprises(self.survey, se, self.baseline.smoothers))

        surprise = distances(~np.isnan(self.y)) * self.declared_wrong
        if self.model.shocks is not None and self.model.shocks.panels:
            distance = distances(self.used & ~self._redesigned)
            worst = np.abs(distance) >= np.abs(distance).max(axis=2, keepdims=True)
            # Beside a panel in which nobody has the trait, a few people who do are no surprise.
            worst &= (distance < 0) | ~(self.survey.estimate == 0).any(axis=2, keepdims=True)
            surprise += distance * (worst & (np.abs(distance) > WILD) & self.watched[:, None])
        return surprise

    @cached_property
    def inflation(self) -> np.ndarray:
        """The factor on a wild panel's standard error, which makes its error an ordinary one."""
        return np.maximum(np.abs(self.surprise), 1.0)

    @cached_property
    def sd(self) -> np.ndarray:
        """Standardised. It is 1 where no error is observed, so that it can always divide."""
        sd = self.smoothed_se * self.inflation / self.baseline.unit
        return np.where(sd > 0, sd, 1.0)

    @cached_property
    def weights(self) -> np.ndarray:
        """[region, period]: a region not observed keeps its last weight, and has none before it starts."""
        observed = self.shares.any(axis=2)
        weight = self.survey.weight.sum(axis=2) if self.survey.kind == "rate" else np.ones(observed.shape)
        last = moving_average(np.where(observed, weight, np.nan), np.zeros(len(weight)), 1.0)[:, 1:]
        return np.where(observed, weight, last)

    def aggregate_weights(self, members: np.ndarray, *, among: np.ndarray | None = None) -> np.ndarray:
        """[region, period]: shares for rates, ones for totals. A region counts if a panel is `among` these."""
        weight = self.weights * members[:, None] * (1 if among is None else among.any(axis=2))
        total = weight.sum(axis=0) if self.survey.kind == "rate" else np.ones(1)
        return np.asarray(weight / np.where(total > 0, total, 1))

    @cached_property
    def aggregates(self) -> dict[str, np.ndarray]:
        """The published groups of regions, the whole last, each as a mask."""
        in_file = {whole.name: whole.members for whole in self.survey.aggregates if whole.members}
        in_file.pop(TOTAL, None)
        groups = in_file | self.model.all_groups
        masks = {name: region_mask(self.survey, members, name) for name, members in groups.items()}
        return masks | ({TOTAL: np.ones(self.shape[0], dtype=bool)} if self.shape[0] > 1 else {})

    def given_aggregate(self, name: str) -> Aggregate | None:
        """The file's own row for that group."""
        members = set(np.array(self.survey.regions)[self.aggregates[name]])
        return next((whole for whole in self.survey.aggregates if set(whole.members) == members), None)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.survey.regions, *self.aggregates)
