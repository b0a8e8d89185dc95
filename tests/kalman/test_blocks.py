"""Graphs of several blocks against dense calculations, however the work is divided."""

from dataclasses import replace

import numba
import numpy as np
import pytest

from lfs_ssm.kalman import chunks, likelihood
from lfs_ssm.kalman.graph import PROBE, STATE, TRIAL, GraphBuilder, Numbers
from lfs_ssm.kalman.grouping import choose_layout
from lfs_ssm.kalman.information import Constraints
from lfs_ssm.kalman.likelihood import Likelihood
from lfs_ssm.kalman.realtime import RealTime, ShiftMonitor
from lfs_ssm.kalman.smoothing import Smoother
from tests.kalman.dense import Dense, random_graph


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.fixture(params=["as one", "one chunk", "chunks", "chunks in batches, filtered again"])
def apart(request, monkeypatch):
    monkeypatch.setattr(chunks, "_COLUMNS_A_SLOT", 99 if request.param == "one chunk" else 0.7)
    if "batches" in request.param:
        monkeypatch.setattr(chunks, "_BATCH_NUMBERS", 1000)
        monkeypatch.setattr(likelihood, "_RECORD_NUMBERS", 0)
    return request.param != "as one"


@pytest.fixture(params=[1, 12], ids=["one common series", "twelve"])
def case(request):
    return random_graph(request.param, series=request.param, periods=20)


def moved(numbers, seed, step):
    random = np.random.default_rng(seed)
    return Numbers(
        *(array + step * random.standard_normal(len(array)) * array for array in vars(numbers).values())
    )


def test_likelihood_and_gradient(case, apart):
    graph, numbers = case.graph, case.numbers
    ours = Likelihood(graph, varying=np.ones(len(graph.child), dtype=bool), apart=apart)
    value, gradient = ours.gradient(numbers)
    close([value, ours.value(numbers)], Dense(graph, numbers).loglik)
    for name in ("coefficient", "variance"):
        up, down = (
            replace(numbers, **{name: getattr(moved(numbers, 0, step), name)}) for step in (1e-5, -1e-5)
        )
        expected = Dense(graph, up).loglik - Dense(graph, down).loglik
        assert getattr(gradient, name) @ (getattr(up, name) - getattr(down, name)) == pytest.approx(
            expected, rel=1e-5
        )
    # A variance of zero has a derivative too.
    dense, calm = Dense(graph, numbers), case.level[numbers.variance[case.level] == 0]
    loading = dense.response[np.ix_(dense.seen, calm)]
    score = loading.T @ dense.precision @ dense.response[dense.seen, 0]
    close(gradient.variance[calm], (score**2 - (loading * (dense.precision @ loading)).sum(axis=0)) / 2)


def test_smoother(case, apart):
    probes, dense = case.probes.ravel(), Dense(case.graph, case.numbers)
    constraints = Constraints(case.constrained, case.error)
    smoother = Smoother(case.graph, probes, constrained=case.constrained, apart=apart)
    found = smoother.run(case.numbers, constraints)
    mean, conditional, added = dense.constrained(probes, case.constrained, case.error)
    close([found.mean, smoother.means(case.numbers, constraints)], [mean, mean])
    close([found.conditional_variance, found.constraint_variance], [conditional.diagonal(), added.diagonal()])
    close(found.unconstrained_mean, dense.mean[probes])
    close(found.unconstrained_variance, dense.covariance[probes, probes])
    covariance = smoother.covariances(case.numbers, constraints)
    for some in (slice(20, 40), slice(55, 70)):
        close(covariance(probes[some]), (conditional + added)[some, some])
    other = moved(case.numbers, 1, 0.05)
    theirs = Dense(case.graph, other)
    change = theirs.gain(probes, case.constrained) @ (theirs.mean - dense.mean)[case.constrained]
    close(smoother.means(other, constraints, found.gaps), theirs.mean[probes] - change)
    free = probes % 3 == 0
    close(smoother.means(other, constraints, found.gaps, free), theirs.mean[probes] - change * ~free)


@pytest.mark.parametrize("apart", [False, True])
def test_real_time(case, apart):
    constraints, other = Constraints(case.constrained, case.error), moved(case.numbers, 1, 0.05)
    passing = RealTime(case.graph, case.probes.ravel(), constrained=case.constrained, apart=apart)
    found = passing.run(case.numbers, constraints)
    others = passing.means(other, constraints, found.gaps)
    for period in (0, 6, 19):
        dense, theirs = (Dense(case.graph, numbers, period) for numbers in (case.numbers, other))
        probes, now = case.probes[:, period], slice(period, None, 20)
        binding = case.graph.time[case.constrained] <= period
        bound = case.constrained[binding]
        mean, conditional, added = dense.constrained(probes, bound, case.error[np.ix_(binding, binding)])
        close([found.mean[now], found.unconstrained_mean[now]], [mean, dense.mean[probes]])
        close(found.unconstrained_variance[now], dense.covariance[probes, probes])
        close(found.conditional_variance[now], conditional.diagonal())
        close(found.constraint_variance[now], added.diagonal())
        close(
            others[now], theirs.mean[probes] - theirs.gain(probes, bound) @ (theirs.mean - dense.mean)[bound]
        )


def test_real_time_without_constraints(case):
    passes = [RealTime(case.graph, case.probes.ravel(), apart=apart) for apart in (False, True)]
    as_one, by_block = (passing.run(case.numbers) for passing in passes)
    close([as_one.mean, as_one.variance], [by_block.mean, by_block.variance])
    close(passes[0].means(case.numbers)[6::20], Dense(case.graph, case.numbers, 6).mean[case.probes[:, 6]])


@pytest.mark.parametrize("first", [1, 17, 19])
def test_late_probes_give_what_a_whole_pass_does(case, apart, first):
    constraints, other = Constraints(case.constrained, case.error), moved(case.numbers, 1, 0.05)
    results = []
    for solver, probes in (
        (RealTime, case.probes),
        (Smoother if first == 19 else RealTime, case.probes[:, first:]),
    ):
        passing = solver(case.graph, probes.ravel(), constrained=case.constrained, apart=apart)
        found = passing.run(case.numbers, constraints)
        arrays = [
            found.mean,
            found.variance,
            found.unconstrained_mean,
            passing.means(other, constraints, found.gaps),
        ]
        results.append(np.reshape(arrays, (4, *probes.shape)))
    close(results[1], results[0][:, :, first:])


def test_threads_change_no_digit(monkeypatch):
    case, results = random_graph(0, blocks=40, periods=170, series=1), []
    monkeypatch.setattr(chunks, "_BATCH_NUMBERS", 20_000)
    constraints = Constraints(case.constrained, case.error)
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        results.append([Likelihood(case.graph).gradient(case.numbers)[1].variance])
        for solver, probes in ((Smoother, case.probes), (RealTime, case.probes[:, -9:])):
            passing = solver(case.graph, probes.ravel(), constrained=case.constrained)
            results[-1].append(passing.run(case.numbers, constraints).variance)
    np.testing.assert_array_equal(*map(np.concatenate, results))


@pytest.mark.parametrize("apart", [False, True])
def test_the_monitor_sees_each_period_after_the_variance_added_before(case, apart):
    seen = {}

    def decide(period, score, within, spread):
        assert spread.shape[1] <= len(score)
        seen[period] = score, np.diag(within) - spread @ spread.T
        widened = np.array([case.level[period % 3, period], case.common[0, period]])[: period % 5]
        return widened, np.full(len(widened), 2.0)

    added = ShiftMonitor(case.graph, apart=apart).scan(case.numbers, decide)
    assert added.sum() == 2.0 * 28
    for period in (2, 6, 19):
        variance = case.numbers.variance + added * (case.graph.time < period)
        dense = Dense(case.graph, replace(case.numbers, variance=variance), period)
        loading = dense.response[np.ix_(dense.seen, case.level[:, period])]
        close(seen[period][0], -loading.T @ dense.precision @ dense.response[dense.seen, 0])
        close(seen[period][1], loading.T @ dense.precision @ loading)


def test_the_order_of_blocks_does_not_matter(case, apart):
    renamed = replace(case.graph, block=np.array([0, 3, 1, 2])[case.graph.block])
    first, second = (
        Smoother(graph, case.probes.ravel(), apart=apart).run(case.numbers) for graph in (case.graph, renamed)
    )
    close([first.mean, first.variance], [second.mean, second.variance])


def test_blocks_that_depend_on_each_other_are_filtered_as_one(case):
    builder = GraphBuilder(case.graph)
    builder.link(case.level[0, 1:], case.level[1, :-1], 0.1)
    graph = builder.build()
    numbers = graph.numbers(np.ones(1))
    close(Likelihood(graph, apart=True).value(numbers), Dense(graph, numbers).loglik)


def test_many_blocks_are_kept_apart_and_a_few_long_ones_are_not():
    wide, long = random_graph(0, blocks=200).graph, random_graph(0, blocks=2, periods=2000).graph
    assert (wide.kind == TRIAL).sum() == 200
    for options in ({}, {"real_time_probes": 1000}):
        assert choose_layout(wide, **options).apart and not choose_layout(long, **options).apart


@pytest.mark.parametrize("periods", [1, 3])
def test_blocks_without_data_and_probes_without_terms(apart, periods):
    builder, time = GraphBuilder(), np.arange(periods)
    common = builder.add(STATE, time, 0, 2.0)
    own = builder.add(STATE, time, np.array([[1], [2], [4]]), 1.0)
    builder.link(own, common)
    probes = builder.add(PROBE, time, np.zeros((4, 1), dtype=int))
    builder.link(probes[:3], own)
    graph = builder.build()
    numbers, expected = graph.numbers(np.ones(1)), np.repeat([3.0, 3.0, 3.0, 0.0], periods)
    assert Likelihood(graph, apart=apart).gradient(numbers)[0] == pytest.approx(0, abs=1e-12)
    for solver in (Smoother, RealTime):
        close(solver(graph, probes.ravel(), apart=apart).run(numbers).variance, expected)
        assert solver(graph, probes[:0, 0], apart=apart).run(numbers).mean.shape == (0,)
    covariance = Smoother(graph, probes.ravel(), apart=apart).covariances(numbers)
    close(covariance(probes[1:, 0]), [[3, 2, 0], [2, 3, 0], [0, 0, 0]])
    close(covariance(probes[3]), np.zeros((periods, periods)))
