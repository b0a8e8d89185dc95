import numpy as np
import pandas as pd
import pytest

from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.production.drafts.incoming import receive
from lfs_ssm.survey import Survey


def survey(table):
    return Survey.from_table(table, rotation=3, source="new.csv")


@pytest.fixture
def deliver(history):
    def call(table, stored=history, **allowed):
        refused = dict.fromkeys(("revise", "refit", "allow_missing", "allow_jump"), False)
        return receive(survey(stored), survey(table), **refused | allowed)

    return call


def test_new_rows_and_the_whole_file_give_the_same_survey(deliver, rows, quarter):
    alone, whole = deliver(quarter(1, 2, 3, 4)), deliver(rows.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(alone.survey.table, survey(rows).table)
    pd.testing.assert_frame_equal(whole.survey.table, survey(rows).table)
    assert list(map(str, whole.new_periods)) == ["2021Q1", "2021Q2", "2021Q3", "2021Q4"]
    assert whole.changes.empty and not whole.flags


def test_old_data_are_nothing_new_even_after_a_spreadsheet_kept_15_digits(deliver, history, quarter):
    resaved = history.assign(estimate=[float(f"{value:.15g}") for value in history["estimate"]])
    assert not resaved["estimate"].equals(history["estimate"])
    for table in (resaved, quarter(0), history[history["period"] < "2018Q1"]):
        assert deliver(table).is_empty


@pytest.mark.parametrize("column", ["estimate", "se", "labour_force"])
def test_a_changed_past_value_needs_revise(deliver, rows, column):
    changed = rows.copy()
    changed.loc[4, column] *= 1.0001
    with pytest.raises(InputError, match=f"{column} of NA, panel 2 in 2015Q1 was .* --revise"):
        deliver(changed)
    (change,) = deliver(changed, revise=True).changes.to_dict("records")
    assert (change["previous"], change["current"]) == (rows.loc[4, column], changed.loc[4, column])


def test_a_row_left_out_of_the_whole_file_is_a_revision(deliver, rows):
    with pytest.raises(InputError, match="is now blank"):
        deliver(rows.drop(index=4))
    assert np.isnan(deliver(rows.drop(index=4), revise=True).survey.estimate[1, 0, 1])


def test_a_file_of_corrections_leaves_other_rows_alone(deliver, history):
    corrections = history.iloc[[0, -1]].assign(estimate=[9.5, np.nan])
    with collect_notices() as notices:
        merged = deliver(corrections, revise=True).survey.estimate
    expected = survey(history).estimate.copy()
    expected[0, 0, 0], expected[-1, -1, -1] = 9.5, np.nan
    np.testing.assert_array_equal(merged, expected)
    assert any("stored rows are kept" in notice for notice in notices)


def test_a_missing_region_or_period_needs_confirming(deliver, quarter):
    for table, gap in ((quarter(1).query("region != 'NA'"), "NA in 2021Q1"), (quarter(3), "2021Q1, 2021Q2")):
        with pytest.raises(InputError, match=f"no data for {gap}.*--allow-missing"):
            deliver(table)
        assert gap in deliver(table, allow_missing=True).flags[0]


def test_a_missing_panel_is_only_flagged(deliver, quarter):
    assert deliver(quarter(1).iloc[1:]).flags == ("There is no estimate for 01 panel 1 in 2021Q1.",)


@pytest.mark.parametrize("column", ["estimate", "se", "labour_force"])
@pytest.mark.parametrize("factor", [0.01, 0.1, 10, 1000])
def test_a_change_of_unit_needs_confirming(deliver, quarter, column, factor):
    table = quarter(1)
    table[column] *= factor
    with pytest.raises(InputError, match=f"{column} in 2021Q1 is about .* --allow-jump"):
        deliver(table)
    assert "accepted as real" in deliver(table, allow_jump=True).flags[0]


def test_a_change_of_unit_is_caught_in_one_region_a_later_period_and_the_whole_history(
    deliver, rows, quarter
):
    for table, wrong in (
        (quarter(1), quarter(1)["region"] == "NA"),
        (quarter(1, 2), quarter(1, 2)["period"] == "2021Q2"),
        (rows.copy(), rows["period"].notna()),
    ):
        table.loc[wrong, "estimate"] /= 100
        with pytest.raises(InputError, match="change of unit"):
            deliver(table, revise=True)


def test_a_crisis_or_a_region_of_zeros_is_no_change_of_unit(deliver, quarter):
    table = quarter(1)
    table["estimate"] *= 3.5
    table.loc[table["region"] == "NA", ["estimate", "se"]] = 0.0
    assert not deliver(table).flags


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda t: t.replace({"region": {"São Paulo": "Sao Paulo"}}), "Did you mean 'São Paulo'"),
        (lambda t: t.replace({"region": {"01": "1"}}), "no region '1'"),
        (lambda t: t.drop(columns="se"), "column 'se'"),
        (lambda t: t.drop(columns="labour_force"), "column 'labour_force'"),
        (lambda t: t.assign(period="2021-01"), "monthly, but the stored ones are quarterly"),
        (lambda t: t.assign(period="2014Q4"), "--revise --refit"),
    ],
)
def test_another_design_is_refused(deliver, quarter, alter, message):
    with pytest.raises(InputError, match=message):
        deliver(alter(quarter(1)))


def test_accents_stored_apart_name_the_same_region(deliver, quarter):
    apart = quarter(1).replace({"region": {"São Paulo": "Sa\u0303o Paulo"}})
    pd.testing.assert_frame_equal(deliver(apart).survey.table, deliver(quarter(1)).survey.table)


def test_a_single_series_needs_no_region_column(deliver, history, quarter):
    def one(table):
        return table.query("region == 'NA' and panel == 1").drop(columns="panel")

    merged = deliver(one(quarter(1)).drop(columns="region"), stored=one(history)).survey
    assert merged.regions == ("NA",) and merged.estimate[0, -1, 0] == one(quarter(1))["estimate"].item()


def test_blank_and_zero_standard_errors_are_flagged(deliver, quarter):
    table = quarter(1).reset_index(drop=True)
    table.loc[[0, 4], "se"] = np.nan, 0.0
    blank, zero = deliver(table).flags
    assert "no se for 01 panel 1 in 2021Q1" in blank and "zero for NA panel 2 in 2021Q1" in zero
    assert "no se for" in deliver(table.assign(se=np.nan)).flags[0]
    table.loc[[0, 4], ["estimate", "se"]] = 0.0
    assert not deliver(table).flags


def test_the_last_file_under_a_new_date_is_flagged(deliver, history, quarter):
    again = quarter(0).assign(period=quarter(1)["period"].iloc[0])
    assert "01 in 2021Q1, NA in 2021Q1, São Paulo in 2021Q1 repeat" in deliver(again).flags[0]
    mixed = pd.concat([again.query("region == 'NA'"), quarter(1).query("region != 'NA'")])
    assert "for NA in 2021Q1 repeat" in deliver(mixed).flags[0]
    # A rounded direct estimate often stays the same.
    direct = history.query("panel == 1").drop(columns="panel").round({"estimate": 1})
    assert not deliver(direct.tail(3).assign(period=again["period"].iloc[0]), stored=direct).flags


def test_a_leap_in_one_regions_weight_is_flagged(deliver, quarter):
    table = quarter(1)
    table.loc[table["region"] == "NA", "labour_force"] *= 3
    (flag,) = deliver(table).flags
    assert "labour_force of NA in 2021Q1" in flag
