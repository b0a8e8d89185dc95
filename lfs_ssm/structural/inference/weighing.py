"""Weighs the explanations of a surprise, and finds the Gaussian that stands for their mixture.

A shift x has the log-likelihood s x - I x^2 / 2, with score s and information I. An explanation gives it a normal
prior of variance v. With k = 1 / (1 + v I),

    Bayes factor = sqrt(k) exp(s^2 v k / 2),      E[x] = s v k,      Var[x] = v k

So the variance E[v k] / E[k] gives the mixture's mean exactly, and its parts by place give each part's mean. What
it leaves out of the real shift's variance is carried by the `doubt`: the change of v that moves the mean by the root
of that.
"""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.kalman.compiling import compiled
from lfs_ssm.structural.equations.jumps import EXPLANATIONS, Place

_ERROR = Place.ERROR
# The columns of a verdict. A probability for each volatility follows them.
_VOLATILE, _DOUBT, _LOG_EVIDENCE, _SUDDEN = range(4)
_EVENTFUL = _SUDDEN + EXPLANATIONS
_POSTERIOR = _EVENTFUL + EXPLANATIONS


@dataclass(frozen=True)
class Explanations:
    """Any one volatility goes with any one sudden event, the first of which is that nothing happened.

    volatile    [row, volatility]: the variance that each adds
    sudden      [row, event]: the same. That of an outlying error is a multiple of the row's `noise`
    chance      [row, event]: their prior probabilities
    place       [event]
    noise       [row]
    turbulent   the first volatility at which a move counts as a jump
    """

    volatile: np.ndarray
    sudden: np.ndarray
    chance: np.ndarray
    place: np.ndarray
    noise: np.ndarray
    turbulent: int = 1


class Verdicts:
    """Views of one table, with any leading axes.

    volatile, sudden    the matching variance of volatility, and that of sudden events [..., place]
    eventful            [..., place]: the probability that something happened there
    posterior           [..., volatility]
    """

    def __init__(self, table: np.ndarray) -> None:
        self.table = table
        self.volatile, self.doubt = table[..., _VOLATILE], table[..., _DOUBT]
        self.log_evidence, self.sudden = table[..., _LOG_EVIDENCE], table[..., _SUDDEN:_EVENTFUL]
        self.eventful, self.posterior = table[..., _EVENTFUL:_POSTERIOR], table[..., _POSTERIOR:]

    @classmethod
    def empty(cls, shape: tuple[int, ...], volatilities: int) -> "Verdicts":
        return cls(np.zeros((*shape, _POSTERIOR + volatilities)))

    @property
    def variance(self) -> np.ndarray:
        return np.asarray(self.volatile + self.sudden.sum(axis=-1))


def weigh(
    explanations: Explanations,
    prior: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    *,
    known: bool = False,
) -> Verdicts:
    """`prior` [row, volatility]. If the probabilities are `known`, the evidence does not change them."""
    verdicts, one = Verdicts.empty(score.shape, prior.shape[1]), explanations
    _weigh(
        one.volatile,
        one.sudden,
        one.chance,
        one.place,
        one.noise,
        one.turbulent,
        prior,
        score,
        information,
        known,
        verdicts.table,
    )
    return verdicts


@compiled
def _weigh(
    volatile: np.ndarray,
    sudden: np.ndarray,
    chance: np.ndarray,
    place: np.ndarray,
    noise: np.ndarray,
    turbulent: int,
    prior: np.ndarray,
    scores: np.ndarray,
    informations: np.ndarray,
    known: bool,
    out: np.ndarray,
) -> None:
    for row in range(len(scores)):
        s, information = scores[row], informations[row]
        if not information > 1e-12:
            for j in range(prior.shape[1]):
                out[row, _POSTERIOR + j] = prior[row, j]
            continue
        # Bayes factors are taken relative to the widest volatility's, so that none overflows.
        square, least = s * s / information, 1 / (1 + volatile[row, -1] * information)
        total = mean_left = mean_square = within = 0.0
        for j in range(prior.shape[1]):
            for e in range(len(place)):
                event = sudden[row, e] * noise[row] if place[e] == _ERROR else sudden[row, e]
                left = 1 / (1 + (volatile[row, j] + event) * information)
                weight = prior[row, j] * chance[row, e]
                if not known:
                    weight *= np.sqrt(left) * np.exp(min(0.5 * square * (least - left), 300.0))
                real = volatile[row, j] + (0.0 if place[e] == _ERROR else event)
                total += weight
                mean_left += weight * left
                mean_square += weight * (real * left) ** 2
                within += weight * real * (1 - real * left * information)
                out[row, _VOLATILE] += weight * left * volatile[row, j]
                out[row, _SUDDEN + place[e]] += weight * left * event
                out[row, _POSTERIOR + j] += weight
                if event > 0.0 or j >= turbulent:
                    out[row, _EVENTFUL + place[e]] += weight
        out[row, _LOG_EVIDENCE] = np.log(total) + 0.5 * square * (1 - least)
        out[row, _VOLATILE] /= mean_left
        matched = out[row, _VOLATILE]
        for column in range(_SUDDEN, _EVENTFUL):
            out[row, column] /= mean_left
            matched += out[row, column]
        for column in range(_EVENTFUL, out.shape[1]):
            out[row, column] /= total
        error, left = out[row, _SUDDEN + _ERROR], mean_left / total
        real = matched - error
        between = mean_square / total - (real * left) ** 2
        missing = s * s * between + within / total - real * (1 - real * left * information)
        slope = max(abs(s), 0.1 * np.sqrt(information)) * (1 + error * information) * left * left
        out[row, _DOUBT] = np.sqrt(max(missing, 0.0)) / slope
