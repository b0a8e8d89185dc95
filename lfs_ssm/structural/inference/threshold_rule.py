"""The rule of fits stored in format 1, which they keep until a refit: the level jumped, or nothing happened.

A jump multiplies the calm variance of the level's shock. Each multiplier is weighed by a sticky Markov prior and
by the period's innovations. Where a jump is more likely than not, its variance is then treated as known, so the
model stays Gaussian and the jump does not inflate the variances of calm years.
"""

import numpy as np

from lfs_ssm.kalman.graph import ABSENT
from lfs_ssm.structural.equations.jumps import Jumps, Place
from lfs_ssm.structural.equations.system import System

MULTIPLIERS = 4.0 ** np.arange(1, 7)
COMMON_SHARES = (0.98, 0.6)
"""How much of a general jump's variance the regions share."""
ONSETS_A_YEAR = {"general": 0.06, "regional": 0.01}
PERSISTENCE = 0.73
"""The chance that jumps go on for another quarter."""


class _Regime:
    """Probabilities of each multiplier, for one or more series; calm takes the rest."""

    def __init__(self, series: int, onsets: float, periods_per_year: int) -> None:
        rank, onset = np.arange(len(MULTIPLIERS)), onsets / periods_per_year
        self._onset = onset * 0.5**rank / (0.5**rank).sum()
        # After a jump, the next is likeliest to be one step smaller.
        moves = 0.4 ** np.abs(rank[None] - rank[:, None] + 0.5)
        self._moves = PERSISTENCE ** (4 / periods_per_year) * moves / moves.sum(axis=1, keepdims=True)
        self.probability = np.zeros((series, len(rank)))

    def log_odds(self, log_evidence: np.ndarray) -> np.ndarray:
        """Each multiplier against calm."""
        prior = (
            1 - self.probability.sum(axis=1, keepdims=True)
        ) * self._onset + self.probability @ self._moves
        return np.asarray(np.log(prior / (1 - prior.sum(axis=1, keepdims=True))) + log_evidence)

    def settle(self, log_odds: np.ndarray) -> None:
        self.probability = np.exp(log_odds - np.logaddexp(0, _total(log_odds))[:, None])


def _total(log_odds: np.ndarray) -> np.ndarray:
    return np.asarray(np.logaddexp.reduce(log_odds, axis=-1))


def _typical(log_odds: np.ndarray) -> float:
    return float(np.exp(np.exp(log_odds - _total(log_odds)) @ np.log(MULTIPLIERS)))


class ThresholdRule:
    def __init__(self, system: System, vector: np.ndarray) -> None:
        values, self._system = system.values, system
        regions, periods, _ = system.sample.shape
        self.calm, self.loading = np.zeros(regions), np.zeros(regions)
        trend = system.declared.trend
        for shock in filter(None, (trend.level, trend.opening_slope)):
            self.calm += vector[values.index(shock.own)]
            if shock.common is not None and shock.loading is not None:
                self.calm += vector[values.index(shock.common)] * vector[values.index(shock.loading)] ** 2
        if trend.level.loading is not None:
            self.loading = vector[values.index(trend.level.loading)]
        # Maximum likelihood can put the calm variance at zero, and no multiple of that would be a jump.
        baseline = system.sample.baseline
        self.calm = np.maximum(
            self.calm, np.maximum(0.1 * baseline.typical_se / baseline.unit, 0.05 * baseline.size) ** 2
        )
        self.has_common = (
            bool((system.places.variables[Place.LEVEL, 0, 1:] != ABSENT).all()) and self.loading.any()
        )
        if self.has_common:
            self.common_calm = self.calm.sum() / (self.loading**2).sum()
            variances = [self._general_variance(share) for share in COMMON_SHARES]
            self._general_roots = np.linalg.cholesky(variances)
        year = system.sample.survey.periods_per_year
        alone = not self.has_common
        self.general = _Regime(1, ONSETS_A_YEAR["general"], year)
        self.regional = _Regime(regions, ONSETS_A_YEAR["general" if alone else "regional"], year)
        self.jumps = Jumps.none(regions, periods)

    def _general_variance(self, share: float) -> np.ndarray:
        return share * self.common_calm * np.outer(self.loading, self.loading) + (1 - share) * np.diag(
            self.calm
        )

    def _general_odds(self, score: np.ndarray, information: np.ndarray) -> np.ndarray:
        """[share, multiplier]"""
        if not self.has_common:
            return np.full((1, len(MULTIPLIERS)), -np.inf)
        roots = self._general_roots
        strength, axes = np.linalg.eigh(roots.transpose(0, 2, 1) @ information @ roots)
        evidence = _evidence(((score @ roots)[:, None] @ axes)[:, 0], strength, 1.0).sum(axis=1)
        return self.general.log_odds(evidence) - np.log(len(COMMON_SHARES))

    def __call__(
        self, period: int, score: np.ndarray, within: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        sample = self._system.sample
        if period >= sample.shape[1] or period == 0 or not sample.watched[period]:
            return np.empty(0, dtype=int), np.empty(0)
        information = np.diag(within) - spread @ spread.T
        variance, multiplier = self.jumps.extra[Place.LEVEL, :, period], self.jumps.size[:, period]
        regional_odds = np.zeros((len(score), len(MULTIPLIERS)))
        general_odds = None
        # Take the likeliest jump, allow for it, and look again, so that one cause is not counted twice.
        while True:
            open_regions = multiplier[1:] == 0
            evidence = _evidence(score, information.diagonal(), self.calm[:, None])
            regional_odds[open_regions] = self.regional.log_odds(evidence)[open_regions]
            totals = np.where(open_regions, _total(regional_odds), -np.inf)
            if not multiplier[0]:
                general_odds = self._general_odds(score, information)
            assert general_odds is not None
            general_total = -np.inf if multiplier[0] else float(_total(general_odds.ravel()))
            if max(totals.max(), general_total) <= 0:
                break
            if general_total > totals.max():
                multiplier[0] = _typical(_total(general_odds.T))
                share = float(np.exp(_total(general_odds) - general_total) @ COMMON_SHARES)
                variance[0] = multiplier[0] * share * self.common_calm
                variance[1:] += multiplier[0] * (1 - share) * self.calm
                added = multiplier[0] * self._general_variance(share)
                shrink = np.linalg.solve(
                    np.eye(len(score)) + information @ added, np.column_stack((score, information))
                )
                score, information = shrink[:, 0], shrink[:, 1:]
            else:
                region = int(totals.argmax())
                multiplier[1 + region] = _typical(regional_odds[region])
                extra = multiplier[1 + region] * self.calm[region]
                variance[1 + region] += extra
                gain = information[:, region] * extra / (1 + extra * information[region, region])
                score, information = (
                    score - gain * score[region],
                    information - np.outer(gain, information[region]),
                )
        self.regional.settle(regional_odds)
        if self.has_common:
            self.general.settle(_total(general_odds.T)[None])
        self.jumps.mark[multiplier > 0, period] = Place.LEVEL
        return self._system.places.variables[Place.LEVEL, variance > 0, period], variance[variance > 0]


def _evidence(score: np.ndarray, information: np.ndarray, calm: np.ndarray | float) -> np.ndarray:
    """[..., shift, multiplier]: the log Bayes factor for a normal shift against none."""
    variance = calm * MULTIPLIERS
    spread = 1 + variance * np.maximum(information, 0)[..., None]
    return np.asarray(0.5 * (score[..., None] ** 2 * variance / spread - np.log(spread)))
