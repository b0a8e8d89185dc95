"""A chain of modified regression, as the NumPy archive `composite_state.npz` holds it.

The archive has `header` (JSON), `deviations` [row of the history, replicate], `linkK.NAME` for each period
that a later one links to, and `bootstrap.NAME` unless the replicates were supplied.
"""

from typing import Any

import numpy as np

from lfs_ssm.stored.schema import Schema


class ChainSettings(Schema):
    """The keywords of `Measure`, `PanelDesign` and `CompositeControls`, and the pandas frequency."""

    measure: dict[str, Any]
    design: dict[str, Any]
    controls: dict[str, Any]
    frequency: str


class History(Schema):
    """The estimates so far, by column."""

    period: list[str]
    region: list[str]
    estimate: list[float]
    labour_force: list[float]
    n: list[int]


class ChainHeader(Schema):
    format: int
    settings: ChainSettings
    links: int
    history: History


class LinkArrays(Schema):
    """One period. Keys are 64-bit hashes of labels; columns of weights are the sample, then each replicate."""

    ordinal: np.ndarray
    """The period, counted from the start of 1970."""
    persons: np.ndarray
    person_groups: np.ndarray
    values: np.ndarray
    """[person, key variable]"""
    sex: np.ndarray
    age: np.ndarray
    clusters: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray
    """[group, column of weights]"""
    totals: np.ndarray
    """[group, key variable, column of weights]"""


class BootstrapArrays(Schema):
    """For each cluster of the last two years: its key, its multipliers and the last period that held it."""

    keys: np.ndarray
    multipliers: np.ndarray
    last_seen: np.ndarray
