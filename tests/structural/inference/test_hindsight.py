"""Events planted in a simulated survey: real time hedges, and later data say which it was."""

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import Fit, Model, Survey
from lfs_ssm.simulate import atlantic_example

WHEN = pd.Period("1987-04")


@pytest.fixture(scope="module")
def calm():
    return Model(benchmark=None, uncertainty="none").fit(atlantic_example(5).survey)


def planted(calm, size, where):
    table = calm.survey.table
    return calm.apply(
        Survey.from_table(
            table.assign(estimate=table["estimate"] + size * where(table["period"])), rotation="6"
        )
    )


def moved(fit, calm, column):
    """The Total's two months before the event, its month, and the two after."""
    ours, theirs = (
        one.smoothed.query("region == 'Total'").set_index("period")[column] for one in (fit, calm)
    )
    return (ours - theirs)[WHEN - 2 : WHEN + 2]


def test_a_one_off_stays_out_of_the_trend(calm):
    fit = planted(calm, 4.0, lambda period: period == WHEN)
    assert fit.events["kind"].tolist() == ["one-off"]
    np.testing.assert_allclose(moved(fit, calm, "trend"), 0, atol=0.3)
    np.testing.assert_allclose(moved(fit, calm, "adjusted"), [0, 0, 4, 0, 0], atol=0.6)


def test_a_jump_is_a_step_in_the_trend_cycle(calm):
    fit = planted(calm, 4.0, lambda period: period >= WHEN)
    assert fit.events["kind"].tolist() == ["shock"]
    np.testing.assert_allclose(moved(fit, calm, "trend_cycle"), [0, 0, 4, 4, 4], atol=0.4)
    np.testing.assert_allclose(moved(fit, calm, "trend_cycle_change"), [0, 0, 4, 0, 0], atol=0.4)


def test_a_surprise_that_comes_back_each_year_is_seasonal(calm):
    fit = planted(calm, 3.0, lambda period: (period >= WHEN - 12) & (period.dt.month == 4))
    assert fit.events["kind"][0] == "seasonal break"
    assert moved(fit, calm, "seasonal")[WHEN] > 2


def test_hindsight_changes_no_real_time_figure(calm):
    fit = planted(calm, 4.0, lambda period: period == WHEN)
    then = fit.apply(fit.survey.until(WHEN)).filtered
    pd.testing.assert_frame_equal(fit.filtered.head(len(then)), then, rtol=1e-8, atol=1e-8)


def test_renaming_a_stored_field_is_an_error_and_not_a_loss(calm):
    state = calm.state()
    state["baseline"]["center"] = state["baseline"].pop("centre")
    with pytest.raises(ValueError, match=r"damaged at baseline\.centre"):
        Fit.restore(state, calm.survey)
