"""The model that users choose and fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lfs_ssm.structural.components.biases import RotationBiases
from lfs_ssm.structural.components.irregular import Irregular
from lfs_ssm.structural.components.seasonal import Seasonal
from lfs_ssm.structural.components.trend import Trend
from lfs_ssm.structural.spec.parts import PanelErrors
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.component import Component
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    from lfs_ssm.structural.fit import Fit


class Model(Specification):
    """A model of a rotating-panel survey. `Model()` is the default, which needs no tuning.

    scale        "additive", "multiplicative", or "auto" to let the data choose
    errors       the survey errors; "auto" suits the data, and None means that there are none
    design_se    "smooth", the paper's "regression", or as "given"
    joint        whether regions borrow strength; if not, each is fitted by itself
    pooled       whether regions share parameters, with small deviations, or each has its own
    loadings     whether each pooled region follows the common shocks by a factor loading of its own
    priors       whether weak priors steady the parameters; if not, the fit is maximum likelihood
    groups       names for sets of regions, each published as a row of its own but not benchmarked
    uncertainty  how parameter uncertainty enters standard errors; "draws" is Hamilton's method
    bounds       "percent" or "proportion" keeps estimates and intervals in range; "none" lets a count go below 0
    fixed        parameter values by name, each one figure or one for each named region
    solver       "joint" filters all regions as one block and "split" each apart; the results are the same
    """

    def __init__(self, components: Any = None, **settings: Any) -> None:
        if components is not None:
            settings["components"] = (components,) if isinstance(components, Component) else components
        super().__init__(**settings)

    @classmethod
    def paper(cls, *, panels: int = 6) -> "Model":
        """Pfeffermann and Bleuer's specification, with their orders extended or cut to `panels`."""
        return cls(
            Trend(slope="random") + Seasonal(form="dummy", shrink=False) + Irregular(),
            scale="additive",
            errors=PanelErrors(
                order=((1, 2, 2) + (3,) * panels)[:panels], by_panel=True, shared_from=min(4, panels)
            ),
            biases=RotationBiases(shrink=False),
            design_se="regression",
            pooled=False,
            priors=False,
            shocks=None,
        )

    def fit(self, survey: Survey, *, progress: Callable[[str, float], None] | None = None) -> "Fit":
        """Estimate the parameters. `progress(stage, fraction)` is called along the way."""
        # Imported here, so that reading a model file does not load the compiler.
        from lfs_ssm.structural.fit import Fit
        from lfs_ssm.structural.search.fitting import search

        system, findings, jumps = search(self, survey, progress or (lambda stage, fraction: None))
        return Fit(self, system, findings, jumps, ())
