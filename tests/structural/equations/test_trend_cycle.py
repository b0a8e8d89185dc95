"""The trend-cycle's ends, which the model's own equations carry past the data."""

import numpy as np
import pandas as pd

from lfs_ssm import Irregular, LevelShift, Model, Survey, Trend
from lfs_ssm.structural.equations.trend_cycle import weights

VALUES = 50 + np.random.default_rng(0).normal(0.2, 1, 40).cumsum()
FIXED = {"level_sd": 0.5, "slope_sd": 0.2, "damping": 0.8, "growth_sd": 0.3, "irregular_sd": 0.4}


def smoothed(values, *parts):
    table = pd.DataFrame(
        {"period": pd.period_range("2010-01", periods=len(values), freq="M"), "estimate": values}
    )
    model = Model((Trend(growth=True), Irregular(), *parts), fixed=FIXED, shocks=None)
    return model.fit(Survey.from_table(table)).smoothed


def test_the_ends_are_what_blank_periods_around_the_data_give():
    short, padded = smoothed(VALUES), smoothed(np.pad(VALUES, 7, constant_values=np.nan))[7:-7]
    columns = short.filter(like="trend_cycle").columns
    np.testing.assert_allclose(short[columns][1:], padded[columns][1:], atol=1e-7)
    np.testing.assert_allclose(short["trend_cycle"][6:-6], np.convolve(VALUES, weights(12), "valid"))
    assert short["trend_cycle_se"].iloc[-1] > 0.2 and short["trend_cycle_se"][20] == 0


def test_a_declared_shift_is_a_step():
    step, shift = 30.0 * (np.arange(40) >= 20), LevelShift(period="2011-09")
    moved = smoothed(VALUES + step, shift)["trend_cycle"] - smoothed(VALUES, shift)["trend_cycle"]
    np.testing.assert_allclose(moved, step, atol=1e-7)
