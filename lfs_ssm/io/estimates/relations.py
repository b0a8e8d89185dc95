"""Which rows of a table are sums or weighted means of others, from their numbers alone.

Arrays are [row, period], with NaN where a row has no figure.
"""

from collections.abc import Iterator

import numpy as np

from lfs_ssm.io.estimates.figures import last_digit

# Beyond this many rows only runs of neighbours, and all the others together, are tried as parts.
MOST_SEARCHED = 150
_RECENT = 120
# A part's sampling noise passes into its whole, so a whole differs from its parts by far less than that.
_SHARE_OF_NOISE = 0.25
_FALSE_ALARMS = 1e-6
_LARGEST_TILT = 3.0


def sums(size: np.ndarray, rate: np.ndarray | None = None) -> dict[int, list[int]]:
    """Each row that is the sum of others, with those others that are no sums themselves.

    With `rate`, the sizes are weights, and the row's rate must also be the weighted mean of theirs.
    """
    level = np.nan_to_num(size)
    if (level < 0).any():
        order = np.argsort(-np.nansum(abs(size), axis=1))[:1]
    else:
        order = np.argsort(level.sum(axis=1) / np.maximum((~np.isnan(size)).sum(axis=1), 1), kind="stable")
    units = last_digit(size), last_digit(rate) if rate is not None else 0.0
    found: dict[int, list[int]] = {}
    free = np.ones(len(size), bool)
    for row in order[-MOST_SEARCHED:]:
        free[row] = False
        periods = np.flatnonzero(~np.isnan(size[row]))[-(_RECENT if len(size) <= MOST_SEARCHED else 12) :]
        sizes, rates = level[:, periods], None if rate is None else rate[:, periods]
        for parts in _likely_parts(sizes, row, free, rates, units) if len(periods) > 2 else ():
            if _adds_up(sizes, rates, row, parts, units):
                found[int(row)] = parts.tolist()
                break
        free[row] = row not in found
    return found


def _likely_parts(
    size: np.ndarray, row: int, free: np.ndarray, rate: np.ndarray | None, units: tuple[float, float]
) -> Iterator[np.ndarray]:
    totals = size.sum(axis=1)
    others = np.flatnonzero(free)
    yield others
    # Tables list a group's parts just below or just above it.
    for run in (others[others > row], others[others < row][::-1]):
        if len(run):
            yield np.sort(run[: np.argmin(abs(np.cumsum(totals[run]) - totals[row])) + 1])
    smaller = others[(size[others] <= size[row]).all(axis=1) & (totals[others] > 0)]
    if len(size) <= MOST_SEARCHED and len(smaller) > 1 and size.shape[1] >= 8:
        figures = size if rate is None else np.hstack([size, size * np.nan_to_num(rate)])
        products = figures[:, -size.shape[1] :]
        rounding = units[0] * np.sqrt(len(smaller)) if rate is None else units[1] * np.median(size[row])
        if not _within_reach(products[smaller], products[row], rounding):
            return
        chosen = _nonnegative_fit(figures[smaller].T, figures[row]) > 0.5
        # Rounding blurs the coefficients of the smallest parts, so try each in and out.
        for _ in range(5):
            gap = figures[row] - figures[smaller[chosen]].sum(axis=0)
            misfit = ((gap + np.where(chosen, 1, -1)[:, None] * figures[smaller]) ** 2).sum(axis=1)
            if misfit.min() >= gap @ gap:
                break
            chosen[np.argmin(misfit)] ^= True
        yield smaller[chosen]


def _adds_up(
    size: np.ndarray, rate: np.ndarray | None, row: int, parts: np.ndarray, units: tuple[float, float]
) -> bool:
    if len(parts) < 2:
        return False
    total = size[parts].sum(axis=0)
    gap, moves = size[row] - total, np.diff(size[row])
    if np.mean(abs(gap) <= units[0] * np.sqrt(len(parts) + 1) + 0.003 * abs(size[row])) < 0.9:
        return False
    if rate is not None:
        mean = (size[parts] * np.nan_to_num(rate[parts])).sum(axis=0) / np.where(total > 0, total, np.nan)
        gap, moves = rate[row] - mean, np.diff(rate[row])
        if np.mean(abs(gap) <= units[1] + 0.003 * abs(rate[row])) < 0.9:
            return False
        # Weights that move and still add up are evidence enough.
        if np.median(abs(size[row] - total)) < 0.05 * np.std(np.diff(size[row])):
            return True
    # Flat or parallel series can add up by chance. A whole follows its parts' every move.
    return bool(np.nanmedian(abs(gap)) < _SHARE_OF_NOISE * np.mean(abs(moves - moves.mean())))


def _within_reach(parts: np.ndarray, whole: np.ndarray, rounding: float) -> bool:
    """Whether any combination of the parts comes near the whole. Most rows fail this quick test."""
    known = ~np.isnan(parts.sum(axis=0) + whole)
    if known.sum() <= len(parts):
        return True
    columns, target = parts[:, known].T, whole[known]
    gap = target - columns @ np.linalg.lstsq(columns, target)[0]
    return bool(np.median(abs(gap)) <= rounding + 0.01 * np.median(abs(target)))


def _nonnegative_fit(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    scale = abs(target).max() or 1.0
    try:
        return nnls(columns / scale, target / scale, maxiter=50 * columns.shape[1])[0]
    except RuntimeError:
        return np.zeros(columns.shape[1])


def shares(parts: np.ndarray, whole: np.ndarray, prior: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """The fixed weights, summing to 1, whose mean of the parts is nearest the whole, and its root mean square gap.

    Where the figures leave them open, the weights stay near `prior`. Recent periods are used, and in them a
    part's gaps are filled with its usual distance from the whole.
    """
    seen = ~np.isnan(parts + whole)
    periods = np.flatnonzero(seen.sum(axis=0) >= max(0.9 * seen.sum(axis=0).max(), 1))[-_RECENT:]
    prior = np.full(len(parts), 1 / len(parts)) if prior is None else prior / prior.sum()
    if not len(periods):
        return prior, np.inf
    apart, seen = (parts - whole)[:, periods], seen[:, periods]
    usual = np.nansum(apart, axis=1) / np.maximum(seen.sum(axis=1), 1)
    apart = np.where(seen, apart, usual[:, None])
    spread = np.sqrt(np.mean(apart**2)) or 1.0
    if len(parts) > 4 * MOST_SEARCHED:
        weights = prior
    else:
        pull = np.diag(0.01 * spread * np.sqrt(prior.mean() / prior))
        rows = np.vstack([apart.T, pull, np.full(len(parts), 1e3 * spread)])
        weights = _nonnegative_fit(rows, np.r_[np.zeros(len(periods)), pull @ prior, 1e3 * spread])
        weights = weights * seen.any(axis=1)
        weights = weights / weights.sum() if weights.any() else prior
    return weights, float(np.sqrt(np.mean((weights @ apart) ** 2)))


def is_mean_of(parts: np.ndarray, whole: np.ndarray, *, false_alarms: float = _FALSE_ALARMS) -> bool:
    """Whether the whole carries the parts' own noise, which a region of similar level would not."""
    if not _within_reach(parts[:, -_RECENT:], whole[-_RECENT:], last_digit(whole)):
        return False
    from scipy.special import fdtri

    weights = shares(parts, whole)[0]
    main = weights > 0.1 / len(parts)
    periods = np.flatnonzero(~np.isnan(parts[main].sum(axis=0) + whole))[-_RECENT:]
    spare = len(periods) - main.sum() - 2
    if main.sum() < 2 or spare < 6:
        return False
    parts, whole = parts[main][:, periods], whole[periods]
    weights, gap = shares(parts, whole)
    # Smooth series resemble each other by chance, so the test is on changes.
    covariance = np.cov(np.diff(parts), ddof=main.sum())
    if np.linalg.cond(covariance) > 1e12 or gap > max(last_digit(whole) / 2, 0.01 * np.median(abs(whole))):
        return False
    # From each part's variance given the others.
    noise = weights**2 @ (1 / np.diag(np.linalg.inv(covariance)))
    unexplained = np.sum(np.diff(whole - weights @ parts) ** 2) / spare
    return bool(unexplained < min(fdtri(spare, spare, false_alarms), _SHARE_OF_NOISE) * noise)


def means(rate: np.ndarray, known: list[int]) -> list[int]:
    """The rows, beside those `known`, that are weighted means of others."""
    found: list[int] = []
    for row in range(len(rate)) if 2 < len(rate) <= MOST_SEARCHED else ():
        others = [at for at in range(len(rate)) if at != row and at not in known and at not in found]
        if row not in known and len(others) > 1 and is_mean_of(rate[others], rate[row]):
            found.append(row)
    # Groups can hide the row above them until they are known.
    return found + means(rate, known + found) if found else found


def tilted(weights: np.ndarray, parts: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The `weights` [part, period], changed least so that each period's weighted mean is the whole.

    Weight i is multiplied by exp(t z_i), where z_i is part i's standardised distance from the whole and t is
    found by bisection. A period stays as it is if it lacks the whole or any part of note.
    """
    seen = ~np.isnan(parts)
    present = np.where(seen, weights, 0)
    apart = np.nan_to_num(parts - whole)
    reach = abs(np.where(present > 0, apart, 0)).max(axis=0)
    off = abs((present * apart).sum(axis=0)) > 1e-10 * reach * present.sum(axis=0)
    complete = present.sum(axis=0) >= 0.99 * weights.sum(axis=0)
    z = apart / np.where(reach > 0, reach, 1)
    low, high = np.full(len(whole), -_LARGEST_TILT), np.full(len(whole), _LARGEST_TILT)
    for _ in range(55):
        middle = (low + high) / 2
        above = (present * np.exp(middle * z) * z).sum(axis=0) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    moved = weights * np.exp(low * z)
    return np.where(off & complete, moved * weights.sum(axis=0) / moved.sum(axis=0), weights)
