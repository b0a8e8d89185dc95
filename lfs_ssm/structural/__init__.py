"""The joint rotating-panel model."""

from typing import TYPE_CHECKING

from lfs_ssm.exports import on_first_use
from lfs_ssm.structural.components import (
    Calendar,
    Companion,
    Discontinuity,
    Irregular,
    LevelShift,
    Outlier,
    Regressors,
    Seasonal,
    Trend,
)
from lfs_ssm.structural.components.biases import RotationBiases
from lfs_ssm.structural.denton import denton
from lfs_ssm.structural.model import Model
from lfs_ssm.structural.spec.parts import Benchmark, DirectErrors, PanelErrors, Shocks

if TYPE_CHECKING:
    from lfs_ssm.structural.fit import Fit
    from lfs_ssm.structural.labour_force import LabourForce, fit_labour_force

__all__ = [
    "Benchmark",
    "Calendar",
    "Companion",
    "DirectErrors",
    "Discontinuity",
    "Fit",
    "Irregular",
    "LabourForce",
    "LevelShift",
    "Model",
    "Outlier",
    "PanelErrors",
    "Regressors",
    "RotationBiases",
    "Seasonal",
    "Shocks",
    "Trend",
    "denton",
    "fit_labour_force",
]
# These load the compiler, which reading a model file has no use for.
__getattr__, __dir__ = on_first_use(
    globals(), {"fit": ["Fit"], "labour_force": ["LabourForce", "fit_labour_force"]}
)
