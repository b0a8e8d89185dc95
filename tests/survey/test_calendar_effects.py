import calendar
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import InputError
from lfs_ssm.survey.calendar_effects import calendar_regressors

MONTHS = pd.period_range("1990-01", "2045-12", freq="M")
EVERY = ["trading_days", "leap_year", "easter"]


def test_day_counts_agree_with_the_standard_librarys_calendar():
    found = calendar_regressors(MONTHS, "trading_days").join(calendar_regressors(MONTHS, "working_days"))
    for period, row in zip(MONTHS, found.to_numpy(), strict=True):
        days = Counter(
            day for date, day in calendar.Calendar().itermonthdays2(period.year, period.month) if date
        )
        working = sum(days[day] for day in range(5)) - 2.5 * (days[5] + days[6])
        assert row == pytest.approx([*(days[day] - days[6] for day in range(6)), working])


def test_only_february_has_a_leap_year_effect():
    found = calendar_regressors(MONTHS, "leap_year")["leap_year"]
    assert [found["2000-02"], found["2023-02"], found["2024-02"]] == [0.75, -0.25, 0.75]
    assert not found[MONTHS.month != 2].any()


@pytest.mark.parametrize("sunday", ["2008-03-23", "2011-04-24", "2015-04-05", "2018-04-01", "2024-03-31"])
@pytest.mark.parametrize("days", [1, 8, 25])
def test_easters_window_ends_on_the_saturday(sunday, days):
    found = calendar_regressors(MONTHS, "easter", easter_days=days)["easter"]
    window = pd.date_range(end=pd.Timestamp(sunday) - pd.Timedelta(days=1), periods=days)
    expected = np.bincount(window.month - 1, minlength=12) / days
    # Easter 2038 is on 25 April, the latest possible. Its window of 25 days starts on 31 March.
    latest = np.bincount(pd.date_range(end="2038-04-24", periods=days).month - 1, minlength=12) / days
    own, base = (found[MONTHS.year == year].to_numpy() for year in (int(sunday[:4]), 2038))
    np.testing.assert_allclose(own - base, expected - latest, atol=1e-12)


def test_every_column_averages_zero_in_each_calendar_month_in_the_long_run():
    long_run = pd.period_range("1600-01", "2099-12", freq="M")
    assert calendar_regressors(long_run, "easter").groupby(long_run.month).mean().abs().max().max() < 1e-12
    assert calendar_regressors(MONTHS, EVERY[:2]).groupby(MONTHS.month).mean().abs().max().max() < 1e-12


@pytest.mark.parametrize("frequency", ["Q", "Q-JUN", "Q-NOV", "Q-JAN"])
def test_a_quarter_is_the_sum_of_its_months(frequency):
    summed = calendar_regressors(MONTHS, EVERY).groupby(MONTHS.asfreq(frequency)).sum()[1:-1]
    np.testing.assert_allclose(calendar_regressors(summed.index, EVERY), summed, atol=1e-12)


@pytest.mark.parametrize(
    ("periods", "effects", "days", "message"),
    [
        (pd.period_range("2000", periods=5, freq="Y"), "easter", 8, "monthly or quarterly"),
        (MONTHS, "ramadan", 8, "Choose from trading_days"),
        (MONTHS, ["trading_days", "working_days"], 8, "Keep one"),
        (MONTHS, "easter", 0, "from 1 to 25"),
        (MONTHS, "easter", 2.5, "from 1 to 25"),
    ],
)
def test_bad_requests_are_refused(periods, effects, days, message):
    with pytest.raises(InputError, match=message):
        calendar_regressors(periods, effects, easter_days=days)
