import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.structural.denton import denton

MONTHS = pd.period_range("2019-11", "2023-02", freq="M")
SERIES = pd.Series(100 + np.random.default_rng(0).normal(0, 3, len(MONTHS)).cumsum(), MONTHS)
YEARS = pd.Series({2020: 1250.0, 2021: 1100.0, 2022: 1320.0})


@pytest.mark.parametrize(
    "column, options",
    [
        ("cholette_proportional_h1", {}),
        ("cholette_proportional_h2", {"differences": 2}),
        ("cholette_additive_h1", {"method": "additive"}),
        ("cholette_additive_h2", {"method": "additive", "differences": 2}),
        ("cholette_proportional_h1_mean", {"aggregation": "mean"}),
        ("denton_proportional_h1", {"cholette": False}),
    ],
)
def test_agrees_with_tempdisagg(shared, column, options):
    folder = shared / "reference" / "denton_swisspharma"
    quarters = pd.read_csv(folder / "input_quarterly.csv")
    exports = quarters["exports"].set_axis([f"{row.year}Q{row.quarter}" for row in quarters.itertuples()])
    sales = pd.read_csv(folder / "input_annual.csv", index_col="year")["sales"]
    expected = pd.read_csv(folder / "expected.csv")[column]
    np.testing.assert_allclose(denton(exports, sales, **options), expected, rtol=1e-8)


@pytest.mark.parametrize("frequency", ["Q", "Y", "Y-MAR"])
@pytest.mark.parametrize("method", ["proportional", "additive"])
@pytest.mark.parametrize("differences", [1, 2])
def test_meets_the_benchmarks_and_no_allowed_move_is_smoother(frequency, method, differences):
    spans = MONTHS.asfreq(frequency)
    means = SERIES.groupby(spans).mean().iloc[1:-1]
    means *= np.random.default_rng(1).uniform(0.9, 1.1, len(means))
    result = denton(SERIES, means, method=method, differences=differences, aggregation="mean")
    np.testing.assert_allclose(result.groupby(spans).mean()[means.index], means)
    scale = SERIES.to_numpy() if method == "proportional" else np.ones(len(SERIES))
    moves = null_space(np.array([spans == span for span in means.index], dtype=float)) / scale[:, None]
    roughness = np.diff((result - SERIES) / scale, differences)
    np.testing.assert_allclose(roughness @ np.diff(moves, differences, axis=0), 0, atol=1e-10)


@pytest.mark.parametrize("method", ["proportional", "additive"])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_unit_changes_nothing(method, unit):
    scaled = denton(SERIES * unit, YEARS * unit, method=method)
    np.testing.assert_allclose(scaled / unit, denton(SERIES, YEARS, method=method), rtol=1e-10)


def test_table_is_benchmarked_region_by_region_in_its_own_order():
    def stacked(first, second):
        both = pd.concat({"01": first, "1": second}, names=["region", "period"])
        return both.rename("estimate").reset_index()

    table = stacked(SERIES, SERIES.iloc[2:] ** 2).sample(frac=1, random_state=0)
    result = denton(table, stacked(YEARS, YEARS * 90))
    expected = stacked(denton(SERIES, YEARS), denton(SERIES.iloc[2:] ** 2, YEARS * 90))
    pd.testing.assert_series_equal(result["estimate"], expected["estimate"][table.index])
    assert result["unbenchmarked"].equals(table["estimate"])


def test_unusable_benchmarks_are_left_out_with_a_notice():
    with collect_notices() as notices:
        result = denton(SERIES, pd.Series({2019: 5.0, 2020: 1250.0, 2021: np.nan, 2022: 1320.0}))
    pd.testing.assert_series_equal(result, denton(SERIES, YEARS.drop(2021)))
    assert [notice[-5:] for notice in notices] == ["2021.", "2019."]


@pytest.mark.parametrize(
    "series, benchmarks, options, message",
    [
        (SERIES.drop(MONTHS[5]), YEARS, {}, "no value for 2020-04"),
        (SERIES - SERIES.min(), YEARS, {}, "method='additive'"),
        (SERIES, YEARS.iloc[:1], {"differences": 2}, "too few"),
        (SERIES, SERIES, {}, "longer periods"),
        (SERIES, pd.concat([YEARS, YEARS]), {}, "row 2020: this period has a figure already"),
        (SERIES, pd.Series({2020: "many"}), {}, "not a number"),
        (SERIES, pd.DataFrame({"period": [2020], "region": "A", "estimate": 1}), {}, "region A"),
        (SERIES.to_numpy(), YEARS, {}, "Series indexed by period"),
        (SERIES, YEARS, {"aggregation": "median"}, "sum, mean, last or first"),
    ],
)
def test_bad_input_is_named(series, benchmarks, options, message):
    with pytest.raises(InputError, match=message):
        denton(series, benchmarks, **options)


@pytest.mark.parametrize(("aggregation", "month"), [("last", 12), ("first", 1)])
def test_stocks_are_met_and_the_ratio_is_interpolated_between_them(aggregation, month):
    stocks, at = YEARS / 12, np.flatnonzero((MONTHS.month == month) & MONTHS.year.isin(YEARS.index))
    expected = SERIES * np.interp(np.arange(len(MONTHS)), at, stocks.to_numpy() / SERIES.iloc[at].to_numpy())
    years = pd.period_range("2020", "2022", freq="Y")
    for index in (stocks.index, MONTHS[at], years.to_timestamp(), years.to_timestamp(how="end").normalize()):
        np.testing.assert_allclose(denton(SERIES, stocks.set_axis(index), aggregation=aggregation), expected)


def test_a_stock_needs_only_its_own_month_and_may_be_dated_in_any():
    stocks = pd.Series([90.0, 120.0], pd.to_datetime(["2020-06-30", "2022-06-30"]))
    assert denton(SERIES, stocks, aggregation="last")[["2020-06", "2022-06"]].tolist() == pytest.approx(
        [90, 120]
    )
    assert denton(SERIES, pd.Series({2019: 80.0}), aggregation="last")["2019-12"] == pytest.approx(80)


@pytest.mark.parametrize(
    ("rule", "frequency"),
    [("YE", "Y"), ("YS", "Y"), ("QE", "Q"), ("QS", "Q"), ("YE-MAR", "Y-MAR"), ("YS-APR", "Y-MAR")],
)
def test_benchmarks_from_resample(rule, frequency):
    other = SERIES * np.linspace(0.9, 1.2, len(SERIES))
    expected = denton(SERIES, other.groupby(MONTHS.asfreq(frequency)).sum())
    np.testing.assert_allclose(denton(SERIES, other.to_timestamp().resample(rule).sum()), expected)


def test_benchmarks_from_groupby_and_crosstab():
    table = (
        pd.concat({"a": SERIES, "b": SERIES**2}, names=["region", "period"]).rename("estimate").reset_index()
    )
    other = table.assign(
        estimate=table["estimate"] * np.linspace(0.9, 1.2, len(table)), year=table["period"].dt.year
    )
    sums = other.groupby(["region", "year"])["estimate"].sum()
    expected = denton(table, sums.reset_index().rename(columns={"year": "period"}))
    crosstab = pd.crosstab(other["year"], other["region"], other["estimate"], aggfunc="sum", margins=True)
    for benchmarks in (sums, sums.swaplevel(), sums.to_frame(), sums.reset_index(), sums.unstack(), crosstab):
        pd.testing.assert_frame_equal(denton(table, benchmarks), expected)


def test_financial_years_are_not_taken_for_calendar_years():
    with pytest.raises(InputError, match="calendar or a financial year"):
        denton(SERIES, YEARS.set_axis(pd.to_datetime(["2020-03-31", "2021-03-31", "2022-03-31"])))


def test_means_given_as_sums_are_questioned():
    with collect_notices() as notices:
        denton(SERIES, YEARS / 12)
    assert "set aggregation to mean" in notices[0]
