"""Regional estimates from repeated surveys with rotating panels.

The main job's names are here. Other methods are in the subpackages, such as `lfs_ssm.small_area`.
"""

from typing import TYPE_CHECKING

from lfs_ssm.exports import on_first_use
from lfs_ssm.messages import ConvergenceError, InputError

if TYPE_CHECKING:
    from lfs_ssm.io import read_survey
    from lfs_ssm.structural import (
        Benchmark,
        Calendar,
        Companion,
        DirectErrors,
        Discontinuity,
        Fit,
        Irregular,
        LevelShift,
        Model,
        Outlier,
        PanelErrors,
        Regressors,
        RotationBiases,
        Seasonal,
        Shocks,
        Trend,
    )
    from lfs_ssm.survey import Survey

__version__ = "0.1.0"
__all__ = [
    "Benchmark",
    "Calendar",
    "Companion",
    "ConvergenceError",
    "DirectErrors",
    "Discontinuity",
    "Fit",
    "InputError",
    "Irregular",
    "LevelShift",
    "Model",
    "Outlier",
    "PanelErrors",
    "Regressors",
    "RotationBiases",
    "Seasonal",
    "Shocks",
    "Survey",
    "Trend",
    "read_survey",
]
__getattr__, __dir__ = on_first_use(
    globals(),
    {
        "io": ["read_survey"],
        "survey": ["Survey"],
        "structural": [name for name in __all__ if name not in ("read_survey", "Survey")],
    },
)
