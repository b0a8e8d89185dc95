"""Random graphs of several blocks, and their likelihood and estimates by dense linear algebra."""

from types import SimpleNamespace

import numpy as np

from lfs_ssm.kalman.graph import COMMON, DIFFUSE, OBSERVED, ONE, PROBE, STATE, TRIAL, GraphBuilder


def random_graph(seed, blocks=3, periods=26, series=2):
    """Levels, cycles and a regressor in each block, with coefficients and variances that differ everywhere.

    The blocks load on several common series, on their lags and on a common constant. Some data are missing.
    """
    random, builder = np.random.default_rng(seed), GraphBuilder()
    time, block, shape = np.arange(periods), 1 + np.arange(blocks)[:, None], (blocks, periods)

    def vary(*size):
        return random.uniform(0.3, 1.0, size)

    lasting = builder.add(STATE, 0, COMMON, 1.0)
    common = builder.add(STATE, time, COMMON, vary(series, periods))
    builder.link(common[:, 1:], common[:, :-1], vary(series, periods - 1))
    start, effect = builder.add(DIFFUSE, 0, np.stack((block, block)))
    level = builder.add(STATE, time, block, vary(*shape) * (random.random(shape) < 0.8))
    builder.link(level[:, :1], start)
    builder.link(level[:, 1:], level[:, :-1])
    builder.link(level[:, 1:], builder.add(TRIAL, 0, block))
    cycle = builder.add(STATE, time, block, vary(*shape))
    builder.link(cycle[:, 3:], cycle[:, :-3], -vary(blocks, periods - 3))
    builder.link(cycle[:, 2:], common[0, :-2], vary(blocks, periods - 2))
    value = builder.add(STATE, time, block, 0.1 * vary(*shape))
    builder.link(value, [level, cycle])
    builder.link(value, common[:, None], vary(series, *shape))
    builder.link(value, lasting, random.standard_normal(shape))
    builder.link(value, effect, random.standard_normal(shape) * (time > 4))
    seen = (random.random((2, *shape)) < 0.7) | (time == 0) | (time == 5)
    observed = builder.add(OBSERVED, time, block, vary(2, *shape), where=seen)
    builder.link(observed, value, -1.0)
    builder.link(observed, ONE, 5 + random.standard_normal(observed.shape))

    probes = builder.add(PROBE, time, np.zeros((blocks + 1, 1), dtype=int))
    for lag in (0, 1, 13):
        builder.link(probes[:-1, lag:], level[:, : periods - lag], vary(1))
    builder.link(probes[:-1], [effect * (time > 4) - (time <= 4), np.broadcast_to(common[-1], shape)])
    builder.link(probes[-1], value, vary(*shape))
    constrained = builder.add(
        PROBE, time, np.zeros((2, 1), dtype=int), where=random.random((2, periods)) < 0.8
    )
    builder.link(constrained[0], value, vary(*shape) / blocks)
    builder.link(constrained[1], value[0])
    builder.link(constrained, ONE, -5.0)
    graph, constrained = builder.build(), constrained[constrained >= 0]
    error = random.standard_normal((len(constrained), 5))
    return SimpleNamespace(
        graph=graph,
        numbers=graph.numbers(np.ones(1)),
        probes=probes,
        constrained=constrained,
        error=0.1 * error @ error.T,
        level=level,
        common=common,
    )


class Dense:
    """Every variable as a sum of shocks, diffuse constants and one, given the observations up to `last`."""

    def __init__(self, graph, numbers, last=np.inf):
        count = len(graph.kind)
        terms = np.zeros((count, count))
        np.add.at(terms, (graph.child, graph.parent), numbers.coefficient)
        self.response = response = np.linalg.inv(np.eye(count) - terms)
        self.seen = seen = np.flatnonzero((graph.kind == OBSERVED) & (graph.time <= last))
        prior, loading = (response * numbers.variance) @ response.T, response[:, graph.kind == DIFFUSE]
        loading = loading[:, np.abs(loading[seen]).max(axis=0) > 1e-12]
        precision, X, residual = np.linalg.inv(prior[np.ix_(seen, seen)]), loading[seen], response[seen, ONE]
        of_constants = np.linalg.inv(X.T @ precision @ X)
        self.precision = precision - precision @ X @ of_constants @ X.T @ precision
        gain = prior[:, seen] @ precision
        left = loading - gain @ X
        self.mean = response[:, ONE] - (gain + left @ of_constants @ X.T @ precision) @ residual
        self.covariance = prior - gain @ prior[seen] + left @ of_constants @ left.T
        self.loglik = 0.5 * (
            np.linalg.slogdet(precision)[1]
            + np.linalg.slogdet(of_constants)[1]
            - residual @ self.precision @ residual
            - (len(seen) - X.shape[1]) * np.log(2 * np.pi)
        )

    def gain(self, probes, constrained):
        return np.linalg.solve(
            self.covariance[np.ix_(constrained, constrained)], self.covariance[np.ix_(constrained, probes)]
        ).T

    def constrained(self, probes, constrained, error):
        """The mean, the covariance if the constraints were true, and what their error adds."""
        gain = self.gain(probes, constrained)
        return (
            self.mean[probes] - gain @ self.mean[constrained],
            self.covariance[np.ix_(probes, probes)] - gain @ self.covariance[np.ix_(constrained, probes)],
            gain @ error @ gain.T,
        )
