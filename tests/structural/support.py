"""Small simulated surveys, and fits at given parameters."""

import numpy as np
import pandas as pd

from lfs_ssm import Survey
from lfs_ssm.structural.search.fitting import prepare
from lfs_ssm.survey import Rotation


def small_table(regions=3, periods=28, rotation="4", *, start="2010Q1", seed=0, missing=0.0):
    """Noisy panels with unequal weights around a shared path. No model is meant to be true of them."""
    random, panels = np.random.default_rng(seed), Rotation.parse(rotation).panels
    calendar = pd.period_range(start, periods=periods, freq="Q" if "Q" in start else "M")
    wave = np.sin(2 * np.pi * np.arange(periods) / (4 if "Q" in start else 12))
    truth = 8 + 2 * np.arange(regions)[:, None] + wave + 0.3 * random.standard_normal(periods).cumsum()
    truth = truth + 0.15 * random.standard_normal((regions, periods)).cumsum(axis=1)
    shape = (regions, periods, panels)
    se = random.uniform(0.6, 1.0, shape)
    index = pd.MultiIndex.from_product(
        (list("ABCDEFGHIJKL")[:regions], calendar, range(1, panels + 1)), names=("region", "period", "panel")
    )
    columns = {
        "estimate": truth[..., None] + np.linspace(0.4, -0.4, panels) + se * random.standard_normal(shape),
        "se": se,
        "labour_force": random.uniform(50, 150, shape) * np.arange(1, regions + 1)[:, None, None],
    }
    table = pd.DataFrame({name: array.ravel() for name, array in columns.items()}, index).reset_index()
    return table[random.random(len(table)) >= missing].reset_index(drop=True)


def small_survey(*arguments, rotation="4", kind="rate", **options):
    return Survey.from_table(
        small_table(*arguments, rotation=rotation, **options), rotation=rotation, kind=kind
    )


def fit_at_start(model, survey):
    """A fit with every parameter fixed at its starting value, which needs no search."""
    system, space = prepare(model, survey)
    fixed = {}
    for name, values in space.natural(np.zeros(space.size))[0].items():
        values = values * (system.sample.baseline.unit if space.parameters[name].has_unit else 1)
        fixed[name] = dict(zip(survey.regions, values, strict=True)) if len(values) > 1 else values[0]
    return model.replace(fixed=fixed).fit(survey)


def wide(table, column):
    """[name, period], in the table's own order of names."""
    return table[column].to_numpy().reshape(table["period"].nunique(), -1).T
