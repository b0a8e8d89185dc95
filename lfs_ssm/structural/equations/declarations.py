"""Asks every part of a model for its parameters."""

from lfs_ssm.structural.components.irregular import IrregularEquations
from lfs_ssm.structural.components.seasonal import SeasonalEquations
from lfs_ssm.structural.components.trend import TrendEquations
from lfs_ssm.structural.equations.error_parameters import declare_errors
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.toolkit.catalogue import Catalogue


class Declarations:
    """The catalogue of parameters and values, and each part's equations in terms of them."""

    def __init__(self, sample: Sample) -> None:
        model = sample.model
        self.catalogue = catalogue = Catalogue(sample.context)
        ranked = sorted(model.components, key=lambda part: part.rank)
        self.components = [part.declare(catalogue) for part in ranked]
        assert isinstance(self.components[0], TrendEquations)
        self.trend: TrendEquations = self.components[0]
        self.irregular = next(
            (one.shock for one in self.components if isinstance(one, IrregularEquations)), None
        )
        seasonals = (one for one in self.components if isinstance(one, SeasonalEquations))
        self.seasonal_break = next((one.shock for one in seasonals if one.persistence is not None), None)
        """The shock that moves one period's seasonal effect for good, if the seasonal's form has one."""
        catalogue.add_pooling(loadings=model.loadings)
        self.biases = None if model.biases is None else model.biases.declare(catalogue)
        self.errors = None if sample.process is None else declare_errors(catalogue, sample, sample.process)
