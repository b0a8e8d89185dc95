"""A graph as the dense time-varying matrices that other packages expect."""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.kalman.graph import Graph, Numbers
from lfs_ssm.kalman.grouping import Layout
from lfs_ssm.kalman.kernels.steps import ASSIGN, OBSERVE
from lfs_ssm.kalman.tape import make_tape


@dataclass(frozen=True)
class Matrices:
    """As in `StateSpace`, with R the identity. The states are the slots, then the diffuse constants."""

    y: np.ndarray
    Z: np.ndarray
    H: np.ndarray
    T: np.ndarray
    Q: np.ndarray
    P1: np.ndarray
    diffuse: np.ndarray


def to_matrices(
    graph: Graph, numbers: Numbers, probes: np.ndarray, unit: float
) -> tuple[Matrices, np.ndarray, np.ndarray]:
    """The matrices, and each probe's loadings on its period's states and intercept, all multiplied by `unit`."""
    tape = make_tape(Layout.as_one(graph), readings=probes)
    segments = tape.by_period()
    steps, loaded, slots, width = tape.steps, tape.load(numbers), int(tape.slots[0]), tape.columns.width
    periods, states = len(segments), slots + width - 1
    series = max(segment.observed.stop for segment in segments)
    y, H = np.full((periods, series), np.nan), np.zeros((periods, series, series))
    Z, T, Q = (
        np.zeros((periods, series, states)),
        np.tile(np.eye(states), (periods + 1, 1, 1)),
        np.zeros((periods + 1, states, states)),
    )
    loadings, intercepts = np.zeros((len(probes), states)), np.zeros(len(probes))
    # The constants' effects on the slots are known in advance, so they go in Z and not in the states.
    A = np.zeros((slots, width))
    for t, segment in enumerate(segments):
        first, last = segment.first[0], segment.last[0]
        # Each slot in terms of the last period's slots, then of this period's shocks.
        made_of = np.eye(slots, slots + last - first)
        for step in range(first, last):
            z, a = np.zeros(slots), np.zeros(width)
            for term in range(steps.start[step], steps.start[step + 1]):
                source = steps.source[term]
                (z if source >= 0 else a)[max(source, -1 - source)] += loaded.coefficient[term]
            a += z @ A
            if steps.action[step] == ASSIGN:
                slot = steps.place[step]
                made_of[slot], A[slot] = z @ made_of, a
                made_of[slot, slots + step - first] = unit * np.sqrt(loaded.variance[step])
            elif steps.action[step] == OBSERVE:
                row = segment.output[step]
                y[t, row], Z[t, row], H[t, row, row] = (
                    unit * a[-1],
                    -np.append(z, a[:-1]),
                    unit**2 * loaded.variance[step],
                )
            else:
                probe = tape.step_variable[step]
                loadings[probe], intercepts[probe] = np.append(z, a[:-1]), unit * a[-1]
        T[t, :slots, :slots], Q[t, :slots, :slots] = (
            made_of[:, :slots],
            made_of[:, slots:] @ made_of[:, slots:].T,
        )
    return Matrices(y, Z, H, T[1:], Q[1:], Q[0], np.arange(states) >= slots), loadings, intercepts
