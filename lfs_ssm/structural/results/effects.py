"""Tables of the estimated constants."""

import numpy as np
import pandas as pd

from lfs_ssm.kalman.graph import ABSENT
from lfs_ssm.structural.equations.jumps import Jumps
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.constants import latest_biases, smooth_constants
from lfs_ssm.structural.inference.findings import Averaging
from lfs_ssm.structural.toolkit.sums import Term


def bias_table(system: System, averaging: Averaging, jumps: Jumps) -> pd.DataFrame:
    sample = system.sample
    regions, panels = sample.shape[0], sample.shape[2] * bool(system.biases)
    index = pd.MultiIndex.from_product(
        (sample.survey.regions, range(1, panels + 1)), names=("region", "panel")
    )
    mean, variance = np.zeros((2, 0))
    if panels:
        mean, variance = smooth_constants(
            system, latest_biases(system), (regions, panels), jumps, averaging.parameters, averaging
        )
    unit = sample.baseline.unit
    return pd.DataFrame(
        {"estimate": mean.ravel() * unit, "se": np.sqrt(variance).ravel() * unit}, index
    ).reset_index()


def coefficient_table(system: System, averaging: Averaging, jumps: Jumps) -> pd.DataFrame:
    sample, named = system.sample, system.coefficients
    index = pd.MultiIndex.from_product((list(named), sample.survey.regions), names=("name", "region"))
    table = pd.DataFrame({"estimate": np.nan, "se": np.nan}, index).reset_index()
    if not named:
        return table
    variables, unit = (np.concatenate([pair[i] for pair in named.values()]) for i in (0, 1))
    mean, variance = smooth_constants(
        system, [Term(variables)], variables.shape, jumps, averaging.parameters, averaging
    )
    unit = unit * sample.baseline.unit
    table = table.assign(estimate=mean * unit, se=np.sqrt(variance) * unit)
    return table[variables != ABSENT].reset_index(drop=True)
