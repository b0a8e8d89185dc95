"""What the adjustments share: response flags, and a design whose variances allow for the adjustment."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lfs_ssm.messages import InputError
from lfs_ssm.weighting import records
from lfs_ssm.weighting.design import Design


def respondents(design: Design, column: str) -> np.ndarray:
    responded = records.flags(design.data, column)
    if not design.weights[responded].sum() > 0:
        raise InputError(f"No record with a weight has {column} = 1, so there is nobody to reweight.")
    return responded


def require_plain(design: Design, remedy: str) -> None:
    if design.calibrations or isinstance(design, AdjustedDesign):
        raise InputError(f"The design has been reweighted already. {remedy}")


@dataclass(frozen=True, eq=False, repr=False)
class AdjustedDesign(Design):
    """Records with adjusted weights. From their weighted values, `propagate` gives deviations and
    `linearise` each cluster's part in the error.
    """

    propagate: Callable[[np.ndarray], np.ndarray] | None = None
    linearise: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def within(
        cls,
        design: Design,
        kept: np.ndarray,
        weights: np.ndarray,
        replicated: np.ndarray | None,
        propagate: Callable[[np.ndarray], np.ndarray] | None,
        linearise: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> "AdjustedDesign":
        replicates = design.replicates
        if replicates is not None and replicated is not None:
            replicates = replace(replicates, weights=replicated)
        parts = design.data[kept], weights, design.cluster[kept], design.stratum, design.unsampled
        return cls(*parts, replicates, (), propagate, linearise)

    def _require_uncalibrated(self) -> None:
        raise InputError("Make the replicates before adjusting the weights, so that each is adjusted too.")

    def _cluster_totals(self, values: np.ndarray) -> np.ndarray:
        if self.linearise is None:
            return super()._cluster_totals(values)
        return self.linearise(self.weights[:, None] * self._residuals(values))

    def deviations(self, values: np.ndarray) -> np.ndarray:
        if self.replicates is not None or self.propagate is None:
            return super().deviations(values)
        return self.propagate(self.weights[:, None] * self._residuals(values))


def divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, and zero where `bottom` is: a record with no weight has no influence."""
    return np.where(bottom != 0, top / np.where(bottom != 0, bottom, 1), 0.0)
