"""Made-up series of kinds that people bring, each fitted by the command with no tuning."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import Irregular, Model, Outlier, Seasonal, Trend, read_survey

CASES = Path(__file__).with_name("cases")
COUNT = ("--kind", "total", "--rotation", "4")


@pytest.fixture
def fitted(cli, tmp_path):
    def fit(name, *options):
        out = tmp_path / name
        result = cli("fit", CASES / name, "--out", out, "--no-report", *options)
        assert result.code == 0, result.err
        result.smoothed, result.forecast = (
            pd.read_csv(out / f"{table}.csv") for table in ("smoothed", "forecast")
        )
        result.summary = json.loads((out / "summary.json").read_text())
        return result

    return fit


def errors(smoothed, truth):
    table = smoothed.merge(pd.read_csv(CASES / truth))
    return (table[["direct", "estimate"]].sub(table["truth"], axis=0) ** 2).groupby(
        table["region"]
    ).mean() ** 0.5


def test_a_shrinking_seasonal(fitted):
    fit = fitted("shrinking_seasonal.csv", *COUNT)
    np.testing.assert_allclose(fit.smoothed["adjusted"].tail(4), [397, 365, 332, 300], rtol=0.02)
    assert fit.forecast["estimate"][2] == pytest.approx(406, rel=0.1)
    assert fit.summary["scale"] == "multiplicative" and not fit.summary["events"]


def test_a_growing_seasonal(fitted):
    adjusted = fitted("growing_seasonal.csv", *COUNT).smoothed["adjusted"].tail(12)
    np.testing.assert_allclose(adjusted, np.linspace(1824, 1908, 12), rtol=0.005)
    assert (adjusted.diff().dropna() > 0).all()


def test_a_growing_seasonal_without_standard_errors(fitted):
    fit = fitted("growing_seasonal_no_se.csv")
    # The data have an irregular of their own, which an adjusted series keeps.
    growth = fit.smoothed.set_index("period")["adjusted"].pct_change()
    assert growth["2022-11":"2023-10"].mean() == pytest.approx(0.01, abs=0.004)
    assert (growth["2022-11":"2023-01"] - 0.01).abs().max() < 0.035 and not fit.summary["events"]


def test_a_spike_is_settled_by_the_next_month(fitted):
    fit = fitted("one_month_spike.csv", "--rotation", "us-cps")
    spike = fit.smoothed.query("region == 'R0' and period == '2018-05'").iloc[0]
    assert spike["direct"] > 13 and spike["estimate"] == pytest.approx(10, abs=0.8)
    assert [event["kind"] for event in fit.summary["events"]] == ["survey error"]


@pytest.mark.parametrize("case", [("mid_crisis.csv", "--rotation", "4"), ("forecast_in_shock.csv",)], ids=str)
def test_a_forecast_made_in_a_crisis_is_wide(fitted, case):
    assert 1.5 < fitted(*case).forecast["se"][0] < 10


def test_one_negative_cell_changes_next_to_nothing(fitted):
    zero, negative = (fitted(f"one_{name}.csv", *COUNT).smoothed for name in ("zero", "negative"))
    assert ((negative["estimate"] - zero["estimate"]).abs() < 0.1 * zero["se"]).all()
    assert errors(negative, "one_negative_truth.csv").loc["Mid", "estimate"] < 200


def test_no_region_of_a_net_change_is_worse_than_direct(fitted):
    found = errors(fitted("net_change.csv", *COUNT).smoothed, "net_change_truth.csv")
    assert (found["estimate"] < found["direct"]).all()


def test_standard_errors_in_another_unit_are_allowed_for(fitted):
    fit = fitted("se_as_fraction.csv", "--rotation", "4")
    assert fit.smoothed.query("region != 'Total'")["se"].median() == pytest.approx(0.4, rel=0.2)
    assert "100 times" in fit.err


def test_a_calendar_regressor_does_not_move_the_level(fitted):
    assert fitted("working_days.toml").smoothed["adjusted"].iloc[-1] == pytest.approx(140, abs=2)


def test_a_holiday_is_not_carried_into_the_forecast(fitted):
    fit = fitted("easter.toml")
    # Easter is usually in April, which is the first month forecast.
    np.testing.assert_allclose(fit.forecast["estimate"][1:], 6.0, atol=0.1)
    assert "usual value" in fit.err


def test_a_count_is_not_forecast_below_zero(fitted):
    fit = fitted("falling_count.csv", "--kind", "total")
    assert fit.forecast[["estimate", "trend", "lower", "upper"]].min().min() == 0 and "below zero" in fit.err
    free = Model(bounds="none").fit(read_survey(CASES / "falling_count.csv", kind="total"))
    assert free.forecast(12)["estimate"].iloc[-1] < -500


def test_an_exact_pattern(fitted):
    np.testing.assert_allclose(fitted("exact_pattern.csv").smoothed["adjusted"], 5.0, atol=0.005)


def test_a_value_declared_wrong_does_not_reach_other_regions():
    model = Model(Trend() + Seasonal() + Irregular() + Outlier(period="2022Q1", region="Metro", panel=1))
    table = model.fit(read_survey(CASES / "wrong_value.csv")).smoothed
    table = table[table["period"] == "2022Q1"]
    np.testing.assert_allclose(
        table.set_index("region")["estimate"][["B", "C", "Metro"]], [7, 8, 6], atol=0.5
    )
