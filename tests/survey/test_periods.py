import datetime as dt

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lfs_ssm.messages import InputError
from lfs_ssm.survey import parse_period
from lfs_ssm.survey.periods import date_cells, parse_periods
from lfs_ssm.survey.problems import Problems

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
MARCH = (
    "2024-03|2024-3|2024/03|2024M03|2024-M3|202403|202403.0|03/2024|Mar 2024|March, 2024|Mar-24|2024 MAR|"
    "mars 2024|März 2024|marzo de 2024|março/2024|2024MM03|2024-03-31|2024-03-01T00:00:00Z|20240301|"
    "01/03/2024|3/1/2024|31.03.24|1 March 2024|01mar2024|March 31st, 2024|45352|Mar 2024 (p)|２０２４－０３"
)
THIRD_QUARTER = (
    "2024Q3|2024 q3|2024-Q3|2024T3|Q3 2024|3Q24|T3-2024|20243|2024KW03|3º trimestre 2024|3e trimestre 2024|"
    "3rd quarter 2024|Jul-Sep 2024|2024-III|III trimestre de 2024"
)


@pytest.mark.parametrize(
    "value", [*MARCH.split("|"), 202403, dt.date(2024, 3, 1), pd.Timestamp("2024-03-31")]
)
def test_months(value):
    assert parse_period(value) == pd.Period("2024-03")


@pytest.mark.parametrize("text", THIRD_QUARTER.split("|"))
def test_quarters(text):
    assert parse_period(text) == pd.Period("2024Q3")


@pytest.mark.parametrize(
    "value",
    [
        "",
        None,
        pd.NaT,
        "2020-2024",
        "20240",
        "20240-01",
        "0224-01",
        "2024-13",
        "2024Q5",
        "2024-02-30",
        "jui 2024",
        "Feb-Apr 2024",
        "2024.1",
        "05/06/2024",
        pd.Period("2024Q1", "Q-MAR"),
    ],
)
def test_what_is_no_period(value):
    with pytest.raises(InputError, match="2024Q1"):
        parse_period(value)


def test_the_frequency_that_the_caller_needs():
    assert parse_period("2024-06-30", periods_per_year=4) == pd.Period("2024Q2")
    with pytest.raises(InputError, match="is a month, but the data are quarterly"):
        parse_period("2024-06", periods_per_year=4)


@pytest.mark.parametrize(
    ("cells", "frequency", "expected"),
    [
        ("2023-10 2024-01 2024-04 2024-07", None, "2023Q4 2024Q1 2024Q2 2024Q3"),
        ("2023-10 2024-01 2024-04 2024-07", 12, "2023-10 2024-01 2024-04 2024-07"),
        ("2024-01 2024-04", None, "2024-01 2024-04"),
        ("2024-03 2024-04 2025-01", 4, "2024Q3 2024Q4 2025Q1"),
        ("12/01/2024 12/02/2024 12/03/2024", None, "2024-01 2024-02 2024-03"),
        ("2022-01-01 2023-01-01 2024-01-01", None, "2022 2023 2024"),
    ],
)
def test_what_only_the_whole_column_shows(cells, frequency, expected):
    problems = Problems("data")
    periods, _ = date_cells(pd.Series(cells.split()), problems, periods_per_year=frequency, declared=True)
    assert (list(periods.astype(str)), problems.found) == (expected.split(), [])


@pytest.mark.parametrize(
    ("cell", "declared", "fits"),
    [
        ("2024-06-30", False, True),
        ("2024-06", False, False),
        ("2024-06", True, True),
        ("202404", True, False),
    ],
)
def test_a_lone_period_is_taken_as_a_quarter_only_when_that_is_safe(cell, declared, fits):
    problems = Problems("data")
    periods, _ = date_cells(pd.Series([cell]), problems, periods_per_year=4, declared=declared)
    assert (not problems.found) == fits
    assert not fits or periods[0] == pd.Period("2024Q2")


@seeded
@given(
    st.integers(-600, 800),
    st.integers(2, 30),
    st.sampled_from("MQ"),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y"]),
    st.booleans(),
)
def test_a_column_of_dates_comes_back_in_either_day_order(start, count, frequency, layout, at_end):
    periods = pd.period_range(pd.Period(ordinal=start // 3, freq=frequency), periods=count)
    cells = pd.Series((periods.end_time if at_end else periods.start_time).strftime(layout))
    assert list(parse_periods(cells, Problems("data"))) == list(periods)


@seeded
@given(st.text("0124-/.QM mar", max_size=12) | st.text(max_size=8))
def test_any_text_gives_a_period_or_a_clear_error(text):
    try:
        assert 1800 <= parse_period(text).year < 2200
    except InputError as error:
        assert "Write 2024-03" in str(error)
