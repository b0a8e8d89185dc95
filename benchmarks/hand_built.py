"""The paper's model as a user would build it in statsmodels, with the smallest state that it allows."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

AR = [[0.15], [0.5, 0.08], [0.52, 0.12], [0.5, 0.12, 0.06], [0.5, 0.12, 0.06], [0.5, 0.12, 0.06]]
INNOVATION = [0.97, 0.72, 0.65, 0.65, 0.65, 0.65]
SD = {"level": 0.15, "slope": 0.012, "seasonal": 0.03, "irregular": 0.07}
CORRELATION = {"level": 0.5, "slope": 0.25, "seasonal": 0.8, "irregular": 0.1}


def fixed_parameters(regions):
    """The same values under this package's names."""
    fixed = {"error_scale": 1.0} | {f"{name}_sd": sd for name, sd in SD.items()}
    if regions > 1:
        fixed |= {f"{name}_correlation": value for name, value in CORRELATION.items()}
    for j in range(4):
        fixed[f"innovation_variance_{j + 1}"] = INNOVATION[j]
        fixed |= {f"ar_{j + 1}_{k + 1}": value for k, value in enumerate(AR[j])}
    return fixed


def _error_block():
    """States (panel, lag), keeping only the lags that some panel still needs."""
    needed = {((j - k - 1) % 6, lag) for j in range(6) for k in range(len(AR[j])) for lag in range(k + 1)}
    states = sorted(needed | {(j, 0) for j in range(6)}, key=lambda state: state[::-1])
    transition = np.zeros((len(states), len(states)))
    for row, (j, lag) in enumerate(states):
        if lag:
            transition[row, states.index((j, lag - 1))] = 1.0
        for k, value in enumerate(AR[j] if lag == 0 else ()):
            transition[row, states.index(((j - k - 1) % 6, k))] = value
    return transition, np.diag(np.append(INNOVATION, np.zeros(len(states) - 6)))


def statsmodels_filter(survey, exact=True):
    """A region's states: level, slope, 11 seasonal, 5 biases (all diffuse), the irregular, then the errors."""
    regions, periods, _ = survey.estimate.shape
    error_transition, error_variance = _error_block()
    size = 19 + len(error_transition)
    transition = np.zeros((size, size))
    transition[0, :2] = transition[1, 1] = 1.0
    transition[2, 2:13] = -1.0
    transition[3:13, 2:12] = np.eye(10)
    transition[13:18, 13:18] = np.eye(5)
    transition[19:, 19:] = error_transition
    shocked = [0, 1, 2, 18, *range(19, 25)]
    shocks = np.kron(np.eye(regions), np.diag([0, 0, 0, 0, *INNOVATION]))
    for i, name in enumerate(SD):
        shocks[i::10, i::10] = SD[name] ** 2 * (CORRELATION[name] + (1 - CORRELATION[name]) * np.eye(regions))
    design = np.zeros((6, size))
    design[:, [0, 2, 18]] = 1.0
    design[:, 13:18] = np.vstack((np.eye(5), -np.ones(5)))
    design = np.repeat(np.kron(np.eye(regions), design)[:, :, None], periods, axis=2)
    for a, j in np.ndindex(regions, 6):
        design[6 * a + j, size * a + 19 + j] = survey.se[a, :, j]
    selection = np.kron(np.eye(regions), np.eye(size)[:, shocked])
    start = selection @ shocks @ selection.T
    for a in range(regions):
        errors = slice(size * a + 19, size * (a + 1))
        start[errors, errors] = solve_discrete_lyapunov(error_transition, error_variance)
    # Diffuse states go first, so that the rest can have one known block.
    diffuse = np.arange(regions * size) % size < 18
    order, count = np.argsort(~diffuse, kind="stable"), int(diffuse.sum())
    initial = Initialization(regions * size)
    initial.set((0, count), "diffuse" if exact else "approximate_diffuse")
    initial.set((count, regions * size), "known", stationary_cov=start[np.ix_(~diffuse, ~diffuse)])
    model = KalmanFilter(6 * regions, regions * size, 10 * regions, initialization=initial)
    model.bind(np.asfortranarray(survey.estimate.transpose(0, 2, 1).reshape(-1, periods)))
    model["design"], model["selection"], model["state_cov"] = design[:, order], selection[order], shocks
    model["transition"] = np.kron(np.eye(regions), transition)[np.ix_(order, order)]
    return model, count
