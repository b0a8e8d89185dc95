"""Benchmarks as constraints on a graph, with the covariance of their own errors."""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.kalman.graph import ONE, PROBE, STATE, GraphBuilder
from lfs_ssm.kalman.smoothing import Smoother
from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.equations.jumps import Jumps, Place
from lfs_ssm.structural.equations.measurement import ErrorEquations, bias_terms
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.prepare.resolving import TOTAL
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.spec.parts import Benchmark
from lfs_ssm.structural.toolkit.averages import masked_mean
from lfs_ssm.structural.toolkit.site import Site
from lfs_ssm.structural.toolkit.sums import Sum, Term, add_up, scaled


@dataclass(frozen=True)
class BiasMoments:
    """The estimated diffuse biases, [region, panel], and their covariances, standardised."""

    mean: np.ndarray
    covariance: np.ndarray


class Benchmarks:
    """`weights[benchmark, region, period]` of the population values must meet `targets[benchmark, period]`.

    A survey-based target is also a weighted sum of panels: `panel_weights[lag, region, period, panel]`.
    """

    def __init__(self, sample: Sample, benchmark: Benchmark | None) -> None:
        self._sample = sample
        regions, periods, _ = sample.shape
        benchmark = benchmark and sample.model.benchmark if sample.can_benchmark else None
        self.weights, self.targets = np.zeros((0, regions, periods)), np.zeros((0, periods))
        self._names: tuple[str, ...] = ()
        self._supplied_variance: np.ndarray | None = None
        self.panel_weights = sample.shares[None]
        # If only first interviews are unbiased, the direct estimate is met net of its estimated bias.
        self._anchored = sample.model.biases is not None and sample.model.biases.anchor == "first"
        if benchmark is not None and benchmark.data is not None:
            self._from_supplied(benchmark)
        elif benchmark is not None:
            self._from_survey(benchmark)
        self.active = self.weights.any(axis=1) & ~np.isnan(self.targets)
        self._drop_implied()

    def _drop_implied(self) -> None:
        """A benchmark that follows from the others of its period, such as the sum of all groups, adds nothing."""
        for period in np.flatnonzero(self.active.sum(axis=0) > 1):
            for last in np.flatnonzero(self.active[:, period])[1:]:
                rows = self.weights[: last + 1, :, period][self.active[: last + 1, period]]
                if np.linalg.matrix_rank(rows, tol=1e-9) < len(rows):
                    self.active[last, period] = False
                    if self._supplied_variance is not None:
                        notify(
                            "A supplied benchmark is implied by the others of its period, so it is not used."
                        )

    def _members(self, benchmark: Benchmark) -> dict[str, np.ndarray]:
        """The regions of each aggregate that is held to a figure, the whole last."""
        groups = () if benchmark.staged else benchmark.groups or ()
        whole = np.ones(self._sample.shape[0], dtype=bool)
        return {name: self._sample.aggregates[name] for name in groups} | {TOTAL: whole}

    def _from_supplied(self, benchmark: Benchmark) -> None:
        sample, data = self._sample, benchmark.data
        assert data is not None
        masks = self._members(benchmark)
        masks = masks if data.region is not None else {TOTAL: masks[TOTAL]}
        targets = data.grid("estimate", list(masks), sample.survey.periods, "Benchmark")
        if "se" in data.columns:
            se = data.grid("se", list(masks), sample.survey.periods, "Benchmark")
            if not (se[~np.isnan(targets)] >= 0).all():
                raise InputError(
                    "A supplied benchmark has a blank or negative se. Give 0 for an exact figure."
                )
        else:
            notify("The supplied benchmark has no se, so the standard errors take it as exact.")
            se = np.zeros(targets.shape)
        early = np.array([(sample.weights[members] == 0).any(axis=0) for members in masks.values()])
        if (early & ~np.isnan(targets)).any():
            notify("A supplied benchmark is not used before all of its regions have started.")
        if gaps := int(np.isnan(targets).all(axis=0).sum()):
            notify(f"The supplied benchmark has no figure for {gaps} periods, which are not benchmarked.")
        self.weights = np.array([sample.aggregate_weights(members) for members in masks.values()])
        self.targets = (targets - sample.baseline.centre @ self.weights) / sample.baseline.unit
        self.targets[early] = np.nan
        direct = (self.weights * sample.survey.direct).sum(axis=1)
        gap = masked_mean(np.abs(targets - direct)[~early], None)
        if gap > max(0.5 * masked_mean(np.abs(direct), None), 10 * sample.baseline.typical_se.max()):
            raise InputError(
                f"The supplied benchmark differs from the aggregate direct estimate by {gap:.3g} on average. "
                "Give it in the estimates' unit, for the same population."
            )
        self._supplied_variance = (se / sample.baseline.unit) ** 2

    def _from_survey(self, benchmark: Benchmark) -> None:
        sample = self._sample
        if self._anchored:
            notify(
                "Biases are anchored on the first interview, so the benchmark is met net of its estimated bias."
            )
        self._names, masks = zip(*self._members(benchmark).items(), strict=True)
        # A region whose every estimate is declared wrong would pass its error on to the others.
        self.weights = np.array([sample.aggregate_weights(members, among=sample.used) for members in masks])
        trust = sample.used / sample.inflation**2 if benchmark.cleaned else 1.0 * ~np.isnan(sample.y)
        current = sample.shares * trust
        earlier = []
        if benchmark.panel_weights is not None:
            table = benchmark.panel_weights
            if {len(row) for row in table} != {sample.shape[2]}:
                raise InputError(
                    f"Benchmark: each row of panel_weights needs {sample.shape[2]} weights, one a panel."
                )
            sums = np.sum(table, axis=1)
            if not np.allclose(sums, np.arange(len(sums)) == 0, atol=1e-6):
                raise InputError(
                    "Benchmark: panel_weights must sum to one at lag 0, and to zero at every other lag."
                )
            for lag, row in enumerate(table[: sample.shape[1]]):
                # Where panels are missing, the rest share the difference, which keeps the composite unbiased.
                weight = np.array(row) * trust
                weight += (
                    trust
                    * (sums[lag] - weight.sum(axis=2, keepdims=True))
                    / np.maximum(trust.sum(axis=2, keepdims=True), 1e-300)
                )
                earlier.append(weight)
            current = earlier.pop(0)
        total = current.sum(axis=2, keepdims=True)
        self.panel_weights = np.array(
            [np.where(total > 0, current / np.where(total > 0, total, 1), sample.shares), *earlier]
        )
        self.targets = self._combine(np.nan_to_num(sample.y)).sum(axis=1)

    def _pieces(self) -> list[tuple[slice, slice, np.ndarray]]:
        """By lag: the benchmarks' periods, the panels' periods, and weights [benchmark, region, period, panel]."""
        periods = self._sample.shape[1]
        return [
            (
                slice(lag, periods),
                slice(0, periods - lag),
                self.weights[:, :, lag:, None] * weight[:, : periods - lag],
            )
            for lag, weight in enumerate(self.panel_weights)
        ]

    def _combine(self, cells: np.ndarray) -> np.ndarray:
        total = np.zeros(self.weights.shape)
        for now, then, weight in self._pieces():
            total[:, :, now] += (weight * cells[:, then]).sum(axis=3)
        return total

    def _link_cells(self, builder: GraphBuilder, probes: np.ndarray, terms: Sum, periods: int) -> None:
        regions, _, panels = self._sample.shape
        for now, then, weight in self._pieces():
            for term in terms:
                variables, base, value = (
                    np.broadcast_to(array, (regions, periods, panels))[:, then] for array in term
                )
                builder.link(probes[:, None, now, None], variables, weight * base, value)

    def _new_probes(self, builder: GraphBuilder) -> np.ndarray:
        return builder.add(PROBE, np.arange(self._sample.shape[1]), 0, where=self.active)

    def write(self, builder: GraphBuilder, system: System) -> np.ndarray:
        """Probes that are zero when the benchmarks are met."""
        probes, periods = self._new_probes(builder), self._sample.shape[1]
        builder.link(probes, ONE, -self.targets)
        regional = system.measured
        if self._supplied_variance is None:
            self._link_cells(
                builder, probes, system.redesigns.shifts + system.biases * self._anchored, system.periods
            )
        else:
            regional = regional + scaled(system.redesigns.in_force, system.line.gain)
        for term in regional:
            variables, base, _ = (
                np.broadcast_to(array, system.reported.shape)[:, :periods] for array in term
            )
            builder.link(probes[:, None], variables, self.weights * base)
        return probes[self.active]

    def error(
        self, system: System, vector: np.ndarray, jumps: Jumps, moments: BiasMoments | None
    ) -> np.ndarray:
        """The mean square matrix of the benchmarks' errors: survey error, and biases that do not cancel."""
        sample = self._sample
        if self._supplied_variance is not None or not self.active.any():
            return np.diag(
                (self.targets if self._supplied_variance is None else self._supplied_variance)[self.active]
            )
        declared = system.declared
        assert declared.errors is not None
        builder, (regions, periods, panels) = GraphBuilder(), sample.shape
        site = Site(builder, sample.context, system.values, vector, periods, coupled=True)
        constant, drift = bias_terms(
            None if self._anchored or not declared.biases else declared.biases.write(site)
        )
        moments = None if self._anchored else moments
        errors = ErrorEquations(site, sample, declared.errors, np.zeros(sample.shape, dtype=bool)).variables
        outlying = jumps.extra[Place.ERROR, 1:]
        shared = builder.add(STATE, site.time, site.blocks[:, None], outlying, where=outlying > 0)
        terms = [Term(errors, sample.sd), Term(shared[..., None])]
        if declared.errors.mean_sd is not None:
            present = ~np.isnan(sample.y)
            count = np.maximum(present.sum(axis=2, keepdims=True), 1)
            mean = site.exact(np.arange(periods))
            add_up(builder, mean, [Term(errors, sample.sd * present / count)])
            terms += [
                Term(mean, -1.0),
                Term(
                    mean,
                    1.0,
                    np.take_along_axis(system.values.index(declared.errors.mean_sd)[:, None], count - 1, 2),
                ),
            ]
        probes = self._new_probes(builder)
        self._link_cells(builder, probes, terms + (constant if moments is None else []) + drift, periods)
        graph = builder.build()
        square = Smoother(graph, probes, apart=True).covariances(graph.numbers(vector))(probes[self.active])
        if moments is not None:
            # [constraint, region, panel]
            loading = np.stack(
                [self._combine(np.broadcast_to(unit, sample.shape)) for unit in np.eye(panels)], axis=3
            )
            loading = loading.transpose(0, 2, 1, 3)[self.active]
            shift = np.einsum("caj,aj->c", loading, moments.mean)
            spread = np.einsum("caj,ajk->cak", loading, moments.covariance).reshape(
                len(loading), regions * panels
            )
            square = square + np.outer(shift, shift) + spread @ loading.reshape(spread.shape).T
        return self._as_given(square)

    def _as_given(self, square: np.ndarray) -> np.ndarray:
        """An aggregate's own standard error allows for the correlation between regions, so it sets the size."""
        given = np.full(self.active.shape, np.nan)
        for row, name in enumerate(self._names):
            if (whole := self._sample.given_aggregate(name)) is not None:
                given[row] = whole.se * self._sample.baseline.se_factor / self._sample.baseline.unit
        scale = np.nan_to_num(given[self.active] / np.sqrt(square.diagonal()), nan=1.0)
        return np.asarray(square * np.outer(scale, scale))
