"""The components. Each module holds one's options, equations, parameters, priors and state count."""

from typing import Annotated

from pydantic import Field

from lfs_ssm.structural.components.calendar import Calendar
from lfs_ssm.structural.components.companion import Companion
from lfs_ssm.structural.components.discontinuity import Discontinuity
from lfs_ssm.structural.components.events import LevelShift, Outlier
from lfs_ssm.structural.components.irregular import Irregular
from lfs_ssm.structural.components.regressors import Regressors
from lfs_ssm.structural.components.seasonal import Seasonal
from lfs_ssm.structural.components.trend import Trend

AnyComponent = Annotated[
    Trend | Seasonal | Irregular | Regressors | Calendar | Companion | LevelShift | Outlier | Discontinuity,
    Field(discriminator="type"),
]
"""The registry: what a model, or a model file, may hold."""
