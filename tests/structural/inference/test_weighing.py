"""The weighing of explanations, against Bayes' rule written out with normal densities."""

import numpy as np
import pytest
from scipy.stats import norm

from lfs_ssm.structural.equations.jumps import Place
from lfs_ssm.structural.inference.mixture_rule import Evidence
from lfs_ssm.structural.inference.surprise_priors import transitions
from lfs_ssm.structural.inference.weighing import Explanations, weigh

PLACES = np.array([Place.LEVEL, Place.LEVEL, Place.IRREGULAR, Place.ERROR])


@pytest.mark.parametrize("surprise", [0.3, -2.5, 4.0, 60.0])
def test_the_matching_gaussian_has_the_mixtures_mean_and_variance(surprise):
    noise, volatile, sudden = 0.8, np.array([0.0, 2.0, 300.0]), np.array([0.0, 20.0, 9.0, 6.0])
    prior, chance = np.array([0.9, 0.09, 0.01]), np.array([0.94, 0.02, 0.01, 0.03])
    explanations = Explanations(volatile[None], sudden[None], chance[None], PLACES, np.ones(1), 2)
    verdict = weigh(explanations, prior[None], np.array([surprise / noise]), np.array([1 / noise]))

    total = volatile[:, None] + sudden
    real = total - sudden * (PLACES == Place.ERROR)
    joint = np.outer(prior, chance) * norm.pdf(surprise, scale=np.sqrt(noise + total))
    weight, means = joint / joint.sum(), surprise * real / (noise + total)
    mean = (weight * means).sum()
    variance = (weight * (real - real**2 / (noise + total) + (means - mean) ** 2)).sum()
    np.testing.assert_allclose(verdict.posterior[0], weight.sum(axis=1), atol=1e-12)
    assert verdict.log_evidence[0] == pytest.approx(
        np.log(joint.sum()) - norm.logpdf(surprise, scale=noise**0.5)
    )

    error = verdict.sudden[0, Place.ERROR]
    matched = verdict.variance[0] - error

    def gaussian_mean(real):
        return surprise * real / (noise + real + error)

    assert gaussian_mean(matched) == pytest.approx(mean)
    doubt = (gaussian_mean(matched + 1e-6 * verdict.doubt[0]) - gaussian_mean(matched)) / 1e-6
    within = matched - matched**2 / (noise + matched + error)
    assert within + doubt**2 == pytest.approx(max(variance, within), rel=1e-4)


def test_allowing_for_a_shift_adds_its_variance():
    random = np.random.default_rng(0)
    spread, direction, surprise = (
        0.2 * random.normal(size=(4, 2)),
        random.normal(size=4),
        random.normal(size=4),
    )
    information = 2 * np.eye(4) - spread @ spread.T
    left = Evidence(information @ surprise, np.full(4, 2.0), spread).allowing(direction, 3.0)
    expected = np.linalg.inv(np.linalg.inv(information) + 3.0 * np.outer(direction, direction))
    np.testing.assert_allclose(left.score, expected @ surprise)
    np.testing.assert_allclose(left.diagonal, expected.diagonal())


@pytest.mark.parametrize("year", [1, 4, 12])
def test_volatility_moves_by_probabilities(year):
    moves = transitions("general", year)
    assert (moves >= 0).all()
    np.testing.assert_allclose(moves.sum(axis=1), 1.0)
