"""Uses later data to settle what each marked surprise was. Only smoothed figures and forecasts use the result.

The smoothed means m and covariance C of shocks with variances Q give their score u = m / Q and information
N = (Q - C) / Q Q. For other variances Q + D, the log-likelihood gains

    (u' D (I + N D)^-1 u - log det(I + N D)) / 2
"""

from copy import deepcopy

import numpy as np
from scipy.special import softmax

from lfs_ssm.kalman.graph import PROBE, GraphBuilder
from lfs_ssm.kalman.smoothing import Smoother
from lfs_ssm.structural.equations.jumps import BROADEST, EXPLANATIONS, FADING, UNMARKED, Jumps, Place
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.surprise_priors import Yardsticks, leaps
from lfs_ssm.structural.inference.weighing import Explanations, weigh
from lfs_ssm.structural.toolkit.unknowns import Named


def _episodes(jumps: Jumps, year: int) -> list[tuple[int, slice]]:
    """Each row's surprises that follow calm and have data after them, with the half year that follows."""
    marked, found = jumps.mark != UNMARKED, []
    for row in np.flatnonzero(marked.any(axis=1)):
        onsets = 1 + np.flatnonzero(marked[row, 1:] & ~marked[row, :-1])
        for start, following in zip(onsets, [*onsets[1:], marked.shape[1]], strict=True):
            # Amid turbulence, one event followed by calm is no rival explanation.
            around = max(jumps.outlook[row, start - 1], jumps.outlook[0, start - (row == 0)])
            if start + 1 < marked.shape[1] and around < BROADEST:
                found.append((int(row), slice(start, min(start + 1 + max(2, year // 2), following))))
    return found


def with_hindsight(system: System, parameters: Named, jumps: Jumps) -> Jumps:
    episodes = _episodes(jumps, system.places.year)
    if not episodes or system.sample.choices.shock_rule == "threshold":
        return jumps
    yardsticks = Yardsticks(system, system.values.evaluate(parameters))
    asked = np.zeros(jumps.extra.shape, dtype=bool)
    for row, window in episodes:
        asked[:EXPLANATIONS, row, window] = yardsticks.present[:EXPLANATIONS, row, window]
    # A shock with no variance would show nothing of its score.
    probed = deepcopy(jumps)
    for window in (window for row, window in episodes if row == 0):
        _pass_regions_moves(probed, yardsticks, window, lasting=0.0)
    probed.extra[asked] += (0.1 * yardsticks.total[:, None] * yardsticks.reach)[asked]
    variance = yardsticks.calm * probed.factor + probed.extra

    builder, variables = GraphBuilder(system.reduction.graph), system.places.variables
    probes = builder.add(PROBE, np.arange(variance.shape[-1]), 0, where=asked)
    builder.link(probes, variables)
    builder.copy_terms(system.reduction.graph, probes[asked], variables[asked], -1.0)
    graph = builder.build()
    smoother = Smoother(graph, probes[asked], apart=system.apart)
    numbers, mean = system.reduced_numbers(graph, parameters, probed), np.zeros(asked.shape)
    mean[asked], covariance = smoother.means(numbers), smoother.covariances(numbers)

    settled = deepcopy(jumps)
    for row in dict.fromkeys(row for row, _ in episodes):
        place, period = np.nonzero(asked[:, row])
        prior = variance[place, row, period]
        score = mean[place, row, period] / prior
        information = (np.diag(prior) - covariance(probes[place, row, period])) / np.outer(prior, prior)
        for window in (window for owner, window in episodes if owner == row):
            inside = (period >= window.start) & (period < window.stop)
            shocks = place[inside], row, period[inside]
            evidence = np.nan_to_num(score[inside]), np.nan_to_num(information[np.ix_(inside, inside)])
            _settle(settled, yardsticks, shocks, prior[inside], *evidence)
    return settled


def _pass_regions_moves(jumps: Jumps, yardsticks: Yardsticks, window: slice, lasting: float) -> None:
    """The regions' spread around a general surprise lasts only as far as the surprise does."""
    passing = (
        (1 - lasting) * jumps.extra[Place.LEVEL, 1:, window] * yardsticks.present[Place.IRREGULAR, 1:, window]
    )
    jumps.extra[Place.LEVEL, 1:, window] -= passing
    jumps.extra[Place.IRREGULAR, 1:, window] += passing


def _settle(
    jumps: Jumps,
    yardsticks: Yardsticks,
    shocks: tuple[np.ndarray, int, np.ndarray],
    variance: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> None:
    """Weighs one sudden event followed by calm against turbulence, in which the real-time variances stand."""
    place, row, period = shocks
    start, window, reach = period.min(), slice(period.min(), period.max() + 1), yardsticks.reach[shocks]
    usual, identity = jumps.factor[Place.LEVEL, row, start - 1], np.eye(len(score))
    calm = yardsticks.calm[shocks] * np.where(np.isin(place, jumps.volatile), usual, 1.0)
    # The evidence as it would be had nothing happened, on shifts of the level's size.
    undo = np.linalg.inv(identity + information * (calm - variance))
    root = np.sqrt(reach)
    score, information = undo @ score * root, undo @ information * np.outer(root, root)

    first = (period == start) & (place == np.arange(EXPLANATIONS)[:, None])
    events = yardsticks.explanations(np.array([row]))
    sizes = events.sudden[0] * np.where(events.place == Place.ERROR, yardsticks.noise[row, start], 1.0)
    leap = events.volatile[0]
    fading = (place == Place.LEVEL) * FADING ** ((period - start) * 4 / yardsticks.year)
    added = np.vstack((sizes[:, None] * first[events.place], leap[:, None] * fading))
    spread = identity + information * added[:, None]
    pulled = np.linalg.solve(spread, np.broadcast_to(score[:, None], (len(added), len(score), 1)))[..., 0]
    evidence = 0.5 * ((added * pulled) @ score - np.linalg.slogdet(spread)[1])
    prior = np.append(events.chance[0], leaps(yardsticks.kind(row)) * 12 / yardsticks.year)
    probability = softmax(np.log(prior + 1e-300) + evidence)

    places, size = np.append(events.place, [Place.LEVEL] * len(leap)), np.append(sizes, leap)
    by_place = np.bincount(places, probability * (size > 0), EXPLANATIONS)
    if row == 0:
        # The regions' passing moves can stand in for a general one.
        by_place[Place.IRREGULAR] += probability[0]
    likeliest = int(np.where(first.any(axis=1), by_place, -1.0).argmax())
    score, information = score[first[likeliest]], information.diagonal()[first[likeliest]]
    mixture = Explanations(np.zeros((1, 1)), size[None], probability[None], places, np.ones(1))
    verdict = weigh(mixture, np.ones((1, 1)), score, information, known=True)

    turbulent = probability[len(sizes) :].sum()
    if turbulent < 0.5:
        jumps.mark[row, window] = UNMARKED
    jumps.mark[row, start] = likeliest if by_place.sum() > 0.5 else UNMARKED
    jumps.size[row, start] = verdict.variance[0] / yardsticks.total[row]
    allowed = jumps.extra[:EXPLANATIONS, row, start] / np.maximum(
        yardsticks.reach[:EXPLANATIONS, row, start], 1e-300
    )
    if by_place[Place.LEVEL] > 0.5 and allowed[Place.LEVEL] > 0.25 * verdict.variance[0]:
        # Real time left room enough for the jump that it proved to be.
        return
    if row == 0:
        _pass_regions_moves(jumps, yardsticks, window, lasting=by_place[Place.LEVEL])
    doubted = jumps.doubt[:, row, start].any()
    jumps.extra[:, row, window] *= turbulent
    jumps.doubt[:, row, window] *= turbulent
    jumps.factor[jumps.volatile, row, window] = usual + turbulent * (
        jumps.factor[jumps.volatile, row, window] - usual
    )
    jumps.outlook[row, window] = usual + turbulent * (jumps.outlook[row, window] - usual)
    jumps.extra[:EXPLANATIONS, row, start] = verdict.sudden[0] * yardsticks.reach[:EXPLANATIONS, row, start]
    # Doubt about an event that did not last must not reach later periods.
    lasted = likeliest == Place.LEVEL or not first[Place.IRREGULAR].any()
    jumps.doubt[:, row, start] = 0.0
    jumps.doubt[Place.LEVEL if lasted else Place.IRREGULAR, row, start] = verdict.doubt[0] * doubted
