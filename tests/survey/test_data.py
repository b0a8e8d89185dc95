import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.messages import InputError
from lfs_ssm.survey import Survey

TABLE = pd.DataFrame(
    [
        ("2024Q3", "B", 1, 0.0, 0.0, 10.0),
        ("2024Q1", "A", 2, 8.0, np.nan, 30.0),
        ("2024Q1", "A", 1, 4.0, 1.0, 10.0),
        ("2024Q3", "A", 1, np.nan, np.nan, 10.0),
        ("2024Q3", "A", 2, 5.0, 1.0, 20.0),
    ],
    columns=["period", "region", "panel", "estimate", "se", "labour_force"],
    index=range(2, 7),
)
NAN = np.nan


def test_the_grid_has_every_period_and_keeps_what_was_given():
    survey = Survey.from_table(TABLE, rotation=2)
    assert (survey.regions, list(map(str, survey.periods))) == (("A", "B"), ["2024Q1", "2024Q2", "2024Q3"])
    np.testing.assert_array_equal(survey.se[:, :, 0], [[1, NAN, NAN], [NAN, NAN, 0]])
    np.testing.assert_array_equal(survey.weight[0], [[10, 30], [0, 0], [0, 20]])
    assert survey.notices == ("data: there are no estimates for 2024Q2.",)


def test_rates_are_weighted_and_totals_add_up():
    np.testing.assert_array_equal(Survey.from_table(TABLE).direct, [[7, NAN, 5], [NAN, NAN, 0]])
    np.testing.assert_array_equal(
        Survey.from_table(TABLE, kind="total").direct, [[12, NAN, 10], [NAN, NAN, 0]]
    )


def test_absent_weights_and_rotation_get_notices():
    survey = Survey.from_table(TABLE.drop(columns="labour_force"))
    assert (survey.direct[0, 0], str(survey.rotation)) == (6, "2")
    assert "consecutive" in survey.notices[0]
    assert "equal weights" in survey.notices[1]


def test_a_rate_for_nobody_is_missing():
    survey = Survey.from_table(TABLE.assign(labour_force=[10, 0, 10, 10, 20]), rotation=2)
    assert np.isnan(survey.estimate[0, 0, 1])
    assert "missing in row 3" in survey.notices[0]


@pytest.mark.parametrize("table", [TABLE, TABLE.iloc[[1], [0, 3]], TABLE.iloc[[0, 1], [0, 1, 3, 4]]])
def test_the_table_round_trips(table):
    survey = Survey.from_table(table, rotation=2)
    again = Survey.from_table(survey.table, rotation=survey.rotation)
    pd.testing.assert_frame_equal(again.table, survey.table)
    assert (list(survey.table.columns), len(survey.table)) == (list(table.columns), len(table))
    assert survey.estimate.shape[2] == (2 if survey.has_panels else 1)


def test_until_and_select():
    survey = Survey.from_table(TABLE)
    assert survey.until("2024 Q2").estimate.shape == (2, 2, 2)
    assert survey.select("B").table["estimate"].tolist() == [0]
    for cut in (
        lambda: survey.until("2023Q4"),
        lambda: survey.until("2024-02"),
        lambda: survey.select(["C"]),
    ):
        with pytest.raises(InputError):
            cut()


def test_arrays_are_read_only_even_in_a_copy():
    survey = Survey.from_table(TABLE)
    for each in (survey, survey.until("2024Q1"), copy.deepcopy(survey), pickle.loads(pickle.dumps(survey))):
        with pytest.raises(ValueError, match="read-only"):
            each.estimate[0, 0, 0] = 1


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.assign(panel=1), {}, r"row 4: A has panel 1 twice in 2024Q1 \(also row 3\)"),
        (TABLE.assign(se="wide"), {}, "row 2: 'wide' in column 'se' is not a number"),
        (TABLE.assign(estimate=np.inf), {}, "row 2: estimate is inf"),
        (TABLE.drop(columns="estimate"), {}, "no column 'estimate'"),
        (TABLE[:0], {}, "no rows"),
        (TABLE.assign(panel=range(100, 105)), {}, "panel 100 is outside the possible interviews"),
        (TABLE, {"rotation": "canada"}, "monthly design"),
        (TABLE, {"kind": "count"}, "'total' for counts"),
    ],
)
def test_refusals_survive_a_worker_process(table, options, message):
    with pytest.raises(InputError, match=message) as caught:
        Survey.from_table(table, **options)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_standard_error_of_rounding_size_is_zero():
    table = pd.DataFrame(
        {"period": ["2024Q1", "2024Q2", "2024Q3"], "estimate": [5, 0, 5], "se": [2e-15, 1e-17, 0.4]}
    )
    assert Survey.from_table(
        pd.concat([table, table.assign(period=["2025Q1", "2025Q2", "2025Q3"], se=0.4)])
    ).se[0, :3, 0].tolist() == [0, 0, 0.4]
