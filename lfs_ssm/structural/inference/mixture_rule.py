"""Weighs each period's surprise in real time: volatility that has moved, a sudden event, or nothing.

Volatility is a Markov chain, filtered as data arrive. There is one for the common shocks, one for the own shocks of
all regions together, and one for each region. The period's variances are then set so that the Gaussian model has
the mixture's mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from lfs_ssm.structural.equations.jumps import BROADEST, EXPLANATIONS, Jumps, Place
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.surprise_priors import VOLATILITIES, Yardsticks, transitions
from lfs_ssm.structural.inference.weighing import Explanations, Verdicts, weigh

_SURPRISING = 3.0
"""Nothing is marked within this many calm standard errors of its prediction."""
_UNFORESEEN = 4.0
"""Anything is marked that lies this many standard errors off, even allowing for the volatility so far."""
_ODD_ONE_OUT = 0.005
"""The chance that a region has a surprise of its own, which keeps any one from swaying the spread of all."""
_CRISIS_SPREAD, _CRISIS_SPREAD_SD = 0.8, 1.0
"""The regions' own variance in a crisis, over the common one: lognormal."""
_HALF_LIFE, _IMAGINED = 2.0, 4.0
"""The years over which a prediction error loses half its weight, and the errors of just the stated size added."""
_MOST_APART = 3


@dataclass(frozen=True)
class Evidence:
    """On a shift in each region: the `score`, and the information diag(within) - spread spread'."""

    score: np.ndarray
    within: np.ndarray
    spread: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        return np.asarray(np.maximum(self.within - (self.spread**2).sum(axis=1), 0.0))

    def times(self, direction: np.ndarray) -> np.ndarray:
        return np.asarray(self.within * direction - self.spread @ (direction @ self.spread))

    def along(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and information, [1], of a shift in that direction."""
        return np.array([self.score @ direction]), np.array([max(direction @ self.times(direction), 0.0)])

    def allowing(self, direction: np.ndarray, variance: float) -> "Evidence":
        """What is left once a shift in that direction may happen."""
        product = self.times(direction)
        share = variance / (1 + variance * max(direction @ product, 0.0))
        spread = np.column_stack((self.spread, product * np.sqrt(share)))
        return Evidence(self.score - product * share * (self.score @ direction), self.within, spread)


class MixtureRule:
    """Called once a period. Rows are the common part, then the regions."""

    def __init__(self, system: System, vector: np.ndarray) -> None:
        self._system = system
        self._yardsticks = yardsticks = Yardsticks(system, vector)
        (regions, periods, _), year = system.sample.shape, system.places.year
        self._jumps = replace(
            Jumps.none(regions, periods), calm=yardsticks.unit, volatile=yardsticks.volatile
        )
        self._common = yardsticks.explanations(np.zeros(1, dtype=int))
        self._regional = yardsticks.explanations(1 + np.arange(regions))
        self._crisis_chance = yardsticks.explanations(1 + np.arange(regions), "crisis").chance
        nothing = np.zeros((regions, 1))
        self._volatile = Explanations(
            self._regional.volatile, nothing, nothing + 1, np.array([Place.LEVEL]), np.zeros(regions)
        )
        self._general_moves = transitions("general", year)
        self._regional_moves = transitions(yardsticks.kind(1), year)
        # The chains' predictions: for the common shocks, for all regions' own, and for each region's.
        self._prior, self._spread = np.zeros((1 + regions, len(VOLATILITIES))), np.zeros(len(VOLATILITIES))
        self._prior[:, 0] = self._spread[0] = 1.0
        self._verdicts = Verdicts.empty((periods, 1 + regions), len(VOLATILITIES))
        self._verdicts.posterior[..., 0] = 1.0
        self._spreads = np.tile(self._spread, (periods, 1))
        self._score, self._information = np.zeros((2, periods, 1 + regions))
        immediate = [place for place in yardsticks.volatile if place != Place.SLOPE]
        self._immediate = (yardsticks.calm[immediate] / np.maximum(yardsticks.reach[immediate], 1e-300)).sum(
            axis=0
        )

    def __call__(
        self, period: int, score: np.ndarray, within: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        sample = self._system.sample
        if period >= sample.shape[1] or period == 0 or not sample.watched[period]:
            return np.empty(0, dtype=int), np.empty(0)
        evidence = Evidence(score, within, spread)
        self._regional.noise[:] = self._yardsticks.noise[1:, period]
        self._prior[1:] = self._prior[1:] @ self._regional_moves
        if self._yardsticks.has_common:
            self._weigh_jointly(period, evidence)
        else:
            self._weigh_regions(period, evidence.score, evidence.diagonal)
        return self._widen(period)

    def _weigh_regions(
        self, period: int, score: np.ndarray, information: np.ndarray, crisis: float = 0.0
    ) -> None:
        chance = (1 - crisis) * self._regional.chance + crisis * self._crisis_chance
        regional = weigh(replace(self._regional, chance=chance), self._prior[1:], score, information)
        self._verdicts.table[period, 1:], self._prior[1:] = regional.table, regional.posterior
        self._score[period, 1:], self._information[period, 1:] = score, information

    def _weigh_jointly(self, period: int, evidence: Evidence) -> None:
        """The common shift, then the regions' spread around it, then what is left in each."""
        common, score, information = self._weigh_common(period, evidence)
        # Regions never move quite alike in a general crisis, so their spread then follows its size.
        crisis, general = common.eventful.sum(), common.variance[0] * (self._yardsticks.loading**2).sum()
        share = self._yardsticks.unit[1:].sum() * VOLATILITIES / max(general, 1e-300)
        distance = (np.log(share / _CRISIS_SPREAD) / _CRISIS_SPREAD_SD) ** 2
        following = np.exp(-0.5 * (distance - distance.min())) + 1e-6
        prior = (1 - crisis) * (self._spread @ self._general_moves) + crisis * following / following.sum()
        left = 1 / (1 + self._regional.volatile * information[:, None])
        each = 0.5 * (score[:, None] ** 2 * self._regional.volatile * left + np.log(left))
        each = np.exp(each - each.max(axis=1, keepdims=True))
        evidence_of_all = np.log(each + _ODD_ONE_OUT * each.mean(axis=1, keepdims=True)).sum(axis=0)
        posterior = prior * np.exp(evidence_of_all - evidence_of_all.max())
        self._spreads[period] = self._spread = posterior / posterior.sum()
        spread = weigh(self._volatile, np.tile(self._spread, (len(score), 1)), score, information, known=True)
        kept = 1 / (1 + spread.volatile * information)
        self._weigh_regions(period, score * kept, information * kept, crisis)
        self._verdicts.volatile[period, 1:] += spread.volatile
        self._verdicts.doubt[period, 1:] += spread.doubt

    def _weigh_common(self, period: int, evidence: Evidence) -> tuple[Verdicts, np.ndarray, np.ndarray]:
        """Also returns each region's score and information, given the common shift."""
        loading, prior = self._yardsticks.loading, self._prior[:1] @ self._general_moves
        apart = np.zeros(len(loading))
        # A region that explains the surprise better is allowed for first, so that it does not move the others.
        while True:
            score, information = evidence.along(loading)
            common, diagonal = weigh(self._common, prior, score, information), evidence.diagonal
            odd = (evidence.score**2 > _SURPRISING**2 * diagonal) & (apart == 0)
            if not odd.any() or np.count_nonzero(apart) == _MOST_APART:
                break
            regional = weigh(self._regional, self._prior[1:], evidence.score, diagonal)
            best = int(np.where(odd, regional.log_evidence, -np.inf).argmax())
            if regional.log_evidence[best] <= max(common.log_evidence[0], 1.0):
                break
            apart[best] = regional.variance[best]
            evidence = evidence.allowing(1.0 * (np.arange(len(apart)) == best), apart[best])
        self._verdicts.table[period, :1], self._prior[:1] = common.table, common.posterior
        self._score[period, :1], self._information[period, :1] = score, information
        evidence = evidence.allowing(loading, float(common.variance[0]))
        diagonal = evidence.diagonal
        # Each region is judged without its own allowance.
        kept = np.maximum(1 - apart * diagonal, 1e-12)
        return common, evidence.score / kept, diagonal / kept

    def _widen(self, period: int) -> tuple[np.ndarray, np.ndarray]:
        """Volatility multiplies the calm variances, and the level takes what that leaves."""
        yardsticks, volatile = self._yardsticks, self._verdicts.volatile[period]
        factor, extra = self._jumps.factor[:, :, period], self._jumps.extra[:, :, period]
        factor[yardsticks.volatile] = broad = np.minimum(1 + volatile / yardsticks.unit, BROADEST)
        extra[:EXPLANATIONS] = self._verdicts.sudden[period].T
        extra[Place.LEVEL] += np.maximum(volatile - (broad - 1) * self._immediate[:, period], 0.0)
        extra *= yardsticks.reach[:, :, period]
        added, present = (
            yardsticks.calm[:, :, period] * (factor - 1) + extra,
            yardsticks.present[:, :, period],
        )
        return self._system.places.variables[:, :, period][present], added[present]

    @property
    def jumps(self) -> Jumps:
        jumps, verdicts, yardsticks = self._jumps, self._verdicts, self._yardsticks
        # A mean of roots is not ruled by a slight chance of a crisis.
        jumps.outlook[:] = ((verdicts.posterior @ np.sqrt(VOLATILITIES)) ** 2).T
        jumps.outlook[1:] += (self._spreads @ np.sqrt(VOLATILITIES)) ** 2 - 1
        information = self._information.T
        distance = np.abs(self._score.T) / np.sqrt(np.maximum(information, 1e-300)) * (information > 1e-12)
        expected = (np.roll(jumps.outlook, 1, axis=1) - 1) * yardsticks.unit[:, None]
        standardised = distance / np.sqrt(1 + expected * information)
        marked = ((verdicts.eventful.sum(axis=2).T > 0.5) & (distance > _SURPRISING)) | (
            standardised > _UNFORESEEN
        )
        jumps.mark[marked] = verdicts.eventful.argmax(axis=2).T[marked]
        jumps.size[marked] = (verdicts.variance / yardsticks.total).T[marked]
        if self._system.sample.model.uncertainty != "none":
            jumps.doubt[Place.LEVEL] = verdicts.doubt.T * (distance > _SURPRISING)
        if self._system.declared.errors is not None:
            return jumps
        return replace(jumps, calibration=_recent_mean_square(standardised[1:], yardsticks.year))


def _recent_mean_square(standardised: np.ndarray, year: int) -> float:
    """Volatility never falls below calm, so this is what lets a series that has quietened have narrower forecasts."""
    weight = (standardised > 0) * 0.5 ** (np.arange(standardised.shape[1])[::-1] / (_HALF_LIFE * year))
    squares = np.minimum(standardised, _SURPRISING) ** 2
    return float(((weight * squares).sum() + _IMAGINED) / (weight.sum() + _IMAGINED))
