"""The form in which the recursions read a model, and the loops that put a graph into it."""

from typing import NamedTuple

import numpy as np

from lfs_ssm.kalman.compiling import compiled

ASSIGN, OBSERVE, TILT, READ = range(4)
INDEX = np.int32
"""For arrays with an entry for each term, which are most of the memory."""
ONE = 0
"""The variable that equals one, and also the value that equals one."""


class Steps(NamedTuple):
    """One entry for each step, then `start` and `source` for their terms."""

    action: np.ndarray
    place: np.ndarray  # the slot assigned, or the tilt's column
    size: np.ndarray  # slots in use
    low: np.ndarray  # columns in use
    high: np.ndarray
    start: np.ndarray
    source: np.ndarray  # a slot, or -1 - column


@compiled
def multiply_values(
    base: np.ndarray, first: np.ndarray, second: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(base)):
        out[i] = base[i] * values[first[i]] * values[second[i]]


@compiled
def differentiate_values(
    base: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    values: np.ndarray,
    gradient: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(base)):
        if first[i] != ONE:
            out[first[i]] += gradient[i] * base[i] * values[second[i]]
        if second[i] != ONE:
            out[second[i]] += gradient[i] * base[i] * values[first[i]]


def group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each key's run starts, and the order that puts equal keys together."""
    start, order = np.zeros(count + 2, dtype=np.int64), np.empty(len(keys), dtype=INDEX)
    _place_by_key(keys.astype(INDEX, copy=False), start, order)
    return start[:-1], order


@compiled
def _place_by_key(keys: np.ndarray, cursor: np.ndarray, order: np.ndarray) -> None:
    """A counting sort. Each key's cursor is in the next key's place, where it ends as that key's start."""
    for key in keys:
        cursor[key + 2] += 1
    for place in range(1, len(cursor)):
        cursor[place] += cursor[place - 1]
    for i in range(len(keys)):
        order[cursor[keys[i] + 1]] = i
        cursor[keys[i] + 1] += 1


@compiled
def gather(numbers: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """out = (*numbers, 1, -1)[index], with no copy of either."""
    for i in range(len(index)):
        beyond = index[i] - len(numbers)
        out[i] = numbers[index[i]] if beyond < 0 else 1.0 - 2.0 * beyond


@compiled
def number_pairs(
    order: np.ndarray, major: np.ndarray, minor: np.ndarray, latest: np.ndarray, pair: np.ndarray
) -> int:
    """Number the distinct pairs (major, minor), given an order that groups by major. `latest` starts at -1."""
    count = 0
    for i in order:
        before = latest[minor[i]]
        if before >= 0 and major[before] == major[i]:
            pair[i] = pair[before]
        else:
            pair[i], latest[minor[i]] = count, i
            count += 1
    return count


@compiled
def allocate_slots(
    action: np.ndarray,
    start: np.ndarray,
    source: np.ndarray,
    place: np.ndarray,
    size: np.ndarray,
    last_use: np.ndarray,
    busy: np.ndarray,
) -> None:
    """Give each new variable the lowest free slot, and rewrite `source` from steps to slots."""
    for step in range(len(action)):
        last_use[step] = step
        for j in range(start[step], start[step + 1]):
            if source[j] >= 0:
                last_use[source[j]] = step
    top = 0
    for step in range(len(action)):
        while top > 0 and not busy[top - 1]:
            top -= 1
        for j in range(start[step], start[step + 1]):
            maker = source[j]
            if maker >= 0:
                source[j] = place[maker]
                if last_use[maker] == step:
                    busy[place[maker]] = 0
        if action[step] == ASSIGN:
            slot = 0
            while busy[slot]:
                slot += 1
            place[step] = slot
            busy[slot] = last_use[step] != step
            if slot == top:
                top += 1
        size[step] = top
