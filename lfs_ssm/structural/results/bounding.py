"""Keeps estimates of a percentage, a proportion or a count in range, with aggregates and components still adding up."""

from dataclasses import replace

import numpy as np

from lfs_ssm.structural.inference.estimates import Estimates
from lfs_ssm.structural.prepare.sample import Sample


def _clip_keeping_total(
    value: np.ndarray, variance: np.ndarray, weight: np.ndarray, top: float, total: np.ndarray | None = None
) -> np.ndarray:
    """[region, period]. What clipping adds to the total is taken from the other regions, by their variance."""
    total = np.clip(
        np.nansum(weight * value, axis=0) if total is None else total,
        0,
        np.where(weight > 0, top, 0.0).max(axis=0) * np.maximum(weight.sum(axis=0), 1e-300),
    )
    for _ in range(len(value)):
        value = np.clip(value, 0, top)
        gap = total - np.nansum(weight * value, axis=0)
        share = np.nan_to_num(variance) * weight * np.where(gap < 0, value > 0, value < top)
        reach = (share * weight).sum(axis=0)
        value = value + share * gap / np.where(reach > 0, reach, np.inf)
        if not ((value < 0) | (value > top)).any():
            break
    return np.clip(value, 0, top)


def keep_in_range(
    estimates: Estimates, sample: Sample, top: float, periods: np.ndarray, bounded: np.ndarray
) -> Estimates:
    """`periods` are the positions whose weights apply, and `bounded` says in which of them the range holds."""
    regions, at = sample.shape[0], {name: i for i, name in enumerate(estimates.quantities)}
    levels = [name for name in ("estimate", "trend", "adjusted", "trend_cycle") if name in at]
    original = estimates.mean
    outside = bounded & np.any(
        [(original[:regions, at[name]] < 0) | (original[:regions, at[name]] > top) for name in levels],
        axis=(0, 1),
    )
    if not outside.any():
        return estimates
    weights = [sample.aggregate_weights(members)[:, periods] for members in sample.aggregates.values()]
    whole = weights[-1] if weights else np.ones((1, len(periods)))
    # Regions that are in the same groups share among themselves first, so that the groups stand too.
    cell = np.unique(np.array([*sample.aggregates.values(), np.ones(regions)]), axis=1, return_inverse=True)[
        1
    ].ravel()
    move = np.zeros(original.shape)
    for name in levels:
        value = original[:regions, at[name]]
        inside, variance = value.copy(), estimates.variance[:regions, at[name]]
        for members in cell == np.arange(cell.max() + 1)[:, None]:
            inside[members] = _clip_keeping_total(value[members], variance[members], whole[members], top)
        inside = _clip_keeping_total(inside, variance, whole, top, np.nansum(whole * value, axis=0))
        move[:regions, at[name]] = np.nan_to_num(inside - value) * outside
        for row, weight in enumerate(weights, start=regions):
            move[row, at[name]] = (weight * move[:regions, at[name]]).sum(axis=0)
    if "seasonal" in at:
        move[:, at["seasonal"]] = move[:, at["estimate"]] - move[:, at["adjusted"]]
        for change, level in (
            ("change", "adjusted"),
            ("trend_change", "trend"),
            ("trend_cycle_change", "trend_cycle"),
        ):
            move[:, at[change], 1:] = np.diff(move[:, at[level]])
    mean, rows = original + move, [at[name] for name in levels]
    # Only rounding error is left to clip.
    mean[:, rows] = np.where(bounded, np.clip(mean[:, rows], 0, top), mean[:, rows])
    return replace(estimates, mean=mean)
