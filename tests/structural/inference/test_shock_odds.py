"""The size given to a general shock, against Bayes' rule on dense normal densities."""

import numpy as np
from scipy.stats import multivariate_normal

from lfs_ssm import Model
from lfs_ssm.structural.inference import threshold_rule
from lfs_ssm.structural.search.fitting import prepare
from tests.structural.support import small_survey


def test_a_general_shock_gets_its_posterior_mean_size_and_share():
    system, space = prepare(Model(), small_survey())
    parameters = space.natural(np.random.default_rng(0).normal(0, 1, space.size))[0]
    judge = threshold_rule.ThresholdRule(system, system.values.evaluate(parameters))
    calm, loading = judge.calm, judge.loading
    noise = np.diag(calm) * 3 + 0.2 * calm.mean()
    surprise = np.sqrt(calm) * [16.0, 12.0, 14.0]

    judge(
        5,
        np.linalg.solve(noise, surprise),
        np.full(3, top := 1 / calm.min()),
        np.linalg.cholesky(top * np.eye(3) - np.linalg.inv(noise)),
    )

    common = np.outer(loading, loading) * calm.sum() / (loading @ loading)
    weight = np.array(
        [
            [
                0.5**rank
                * multivariate_normal(cov=noise + size * (share * common + (1 - share) * np.diag(calm))).pdf(
                    surprise
                )
                for rank, size in enumerate(threshold_rule.MULTIPLIERS)
            ]
            for share in threshold_rule.COMMON_SHARES
        ]
    )
    weight /= weight.sum()
    size = np.exp(weight.sum(axis=0) @ np.log(threshold_rule.MULTIPLIERS))
    np.testing.assert_allclose(judge.jumps.size[:, 5], [size, 0, 0, 0], rtol=1e-9)
    own_share = 1 - weight.sum(axis=1) @ threshold_rule.COMMON_SHARES
    np.testing.assert_allclose(judge.jumps.extra[0, 1:, 5], size * own_share * calm, rtol=1e-9)
