"""Forward and backward recursions of the mixed hidden Markov model.

Tables of probabilities: `initial[profile, class, state]`, `moves[profile, class, from, to]` and
`errors[indicator, error profile, situation, true, reported]`.
"""

import numpy as np
from numba import njit

from lfs_ssm.kalman.compiling import compiled_with_allocation

# Situations of a report: no report in the period before; the true state has changed since that report;
# it has not, and the report was of state s (UNCHANGED + s).
FIRST, CHANGED, UNCHANGED = 0, 1, 2


@njit(inline="always")
def _situation(previous_report: int, before: int, now: int) -> int:
    if previous_report < 0:
        return FIRST
    return UNCHANGED + previous_report if before == now else CHANGED


@compiled_with_allocation
def forward_backward(
    reports: np.ndarray,
    profile: np.ndarray,
    error_profile: np.ndarray,
    length: np.ndarray,
    weights: np.ndarray,
    initial: np.ndarray,
    moves: np.ndarray,
    errors: np.ndarray,
    count: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each history's log-likelihood and, if `count`, the weighted expected use of each entry of the tables.

    `initial` is the joint probability of class and state.
    """
    histories, periods, indicators = reports.shape
    classes, states = initial.shape[1:]
    loglik = np.zeros(histories)
    initial_counts, move_counts, error_counts = (
        np.zeros_like(initial),
        np.zeros_like(moves),
        np.zeros_like(errors),
    )
    alpha, scale = np.empty((periods, classes, states)), np.empty(periods)
    evidence = np.empty((periods, states, states))
    beta, earlier, pair = np.empty((classes, states)), np.empty((classes, states)), np.empty((states, states))
    for n in range(histories):
        for t in range(length[n]):
            u, v = profile[n, t], error_profile[n, t]
            for a in range(states):
                for b in range(states):
                    chance = 1.0
                    for j in range(indicators):
                        if reports[n, t, j] >= 0:
                            situation = _situation(reports[n, t - 1, j] if t else -1, a, b)
                            chance *= errors[j, v, situation, b, reports[n, t, j]]
                    evidence[t, a, b] = chance
            total = 1e-300
            for k in range(classes):
                for b in range(states):
                    if t == 0:
                        value = initial[u, k, b] * evidence[0, 0, b]
                    else:
                        value = 0.0
                        for a in range(states):
                            value += alpha[t - 1, k, a] * moves[u, k, a, b] * evidence[t, a, b]
                    alpha[t, k, b] = value
                    total += value
            scale[t] = 1 / total
            for k in range(classes):
                for b in range(states):
                    alpha[t, k, b] *= scale[t]
            loglik[n] += np.log(total)
        if not count:
            continue
        beta[:] = weights[n]
        for t in range(length[n] - 1, -1, -1):
            u, v = profile[n, t], error_profile[n, t]
            pair[:] = 0.0
            earlier[:] = 0.0
            for k in range(classes):
                for b in range(states):
                    if t == 0:
                        initial_counts[u, k, b] += alpha[0, k, b] * beta[k, b]
                        pair[0, b] += alpha[0, k, b] * beta[k, b]
                        continue
                    for a in range(states):
                        onward = moves[u, k, a, b] * evidence[t, a, b] * beta[k, b] * scale[t]
                        earlier[k, a] += onward
                        move_counts[u, k, a, b] += alpha[t - 1, k, a] * onward
                        pair[a, b] += alpha[t - 1, k, a] * onward
            beta, earlier = earlier, beta
            for j in range(indicators):
                if reports[n, t, j] >= 0:
                    for a in range(states):
                        for b in range(states):
                            situation = _situation(reports[n, t - 1, j] if t else -1, a, b)
                            error_counts[j, v, situation, b, reports[n, t, j]] += pair[a, b]
    return loglik, initial_counts, move_counts, error_counts


@compiled_with_allocation
def implied_counts(
    reports: np.ndarray,
    profile: np.ndarray,
    error_profile: np.ndarray,
    length: np.ndarray,
    weights: np.ndarray,
    initial: np.ndarray,
    moves: np.ndarray,
    errors: np.ndarray,
    lag: int,
) -> tuple[np.ndarray, np.ndarray]:
    """What the model expects, given only covariates and when there are reports.

    These are the true moves between the first indicator's reports `lag` apart, and each indicator's
    table of true by reported state.
    """
    histories, periods, indicators = reports.shape
    classes, states = initial.shape[1:]
    flows, classified = np.zeros((states, states)), np.zeros((indicators, states, states))
    chance = np.empty((periods, states))
    joint, updated = np.zeros((indicators, states, states)), np.zeros((states, states))
    ahead, further = np.empty((states, states)), np.empty((states, states))
    for n in range(histories):
        for k in range(classes):
            for t in range(length[n]):
                u, v = profile[n, t], error_profile[n, t]
                for b in range(states):
                    chance[t, b] = weights[n] * initial[u, k, b] if t == 0 else 0.0
                    for a in range(states if t else 0):
                        chance[t, b] += chance[t - 1, a] * moves[u, k, a, b]
                for j in range(indicators):
                    if reports[n, t, j] < 0:
                        continue
                    for b in range(states):
                        for c in range(states):
                            if t == 0 or reports[n, t - 1, j] < 0:
                                updated[b, c] = chance[t, b] * errors[j, v, FIRST, b, c]
                                continue
                            updated[b, c] = 0.0
                            for a in range(states):
                                for previous in range(states):
                                    error = errors[j, v, _situation(previous, a, b), b, c]
                                    updated[b, c] += joint[j, a, previous] * moves[u, k, a, b] * error
                    for b in range(states):
                        for c in range(states):
                            joint[j, b, c] = updated[b, c]
                            classified[j, b, c] += updated[b, c]
                if t < lag or reports[n, t, 0] < 0 or reports[n, t - lag, 0] < 0:
                    continue
                ahead[:] = 0.0
                for a in range(states):
                    ahead[a, a] = chance[t - lag, a]
                for s in range(t - lag + 1, t + 1):
                    further[:] = 0.0
                    for a in range(states):
                        for b in range(states):
                            for c in range(states):
                                further[a, c] += ahead[a, b] * moves[profile[n, s], k, b, c]
                    ahead, further = further, ahead
                flows += ahead
    return flows, classified
