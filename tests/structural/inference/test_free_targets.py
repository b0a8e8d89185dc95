"""The trend-cycle is published as it is before benchmarking, with all of its standard error."""

import pandas as pd
import pytest

from lfs_ssm import Model
from tests.structural.support import small_survey

COLUMNS = ["trend_cycle", "trend_cycle_se", "trend_cycle_change", "trend_cycle_change_se"]


@pytest.mark.parametrize("solver", ["joint", "split"])
def test_the_benchmark_does_not_reach_the_trend_cycle(solver):
    fit = Model(solver=solver).fit(small_survey())
    free = fit.without_benchmark()
    for ours, theirs in ((fit.smoothed, free.smoothed), (fit.filtered, free.filtered)):
        assert (ours["estimate"] - theirs["estimate"]).abs().max() > 0.01
        pd.testing.assert_frame_equal(ours[COLUMNS], theirs[COLUMNS], rtol=1e-7, atol=1e-9)
