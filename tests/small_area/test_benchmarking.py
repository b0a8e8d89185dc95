import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lfs_ssm import small_area as sa
from lfs_ssm.messages import InputError, collect_notices


@pytest.mark.parametrize("method", ["additive", "mse"])
@pytest.mark.parametrize("kind", ["direct", "exact", "independent", "efficient"])
def test_the_mse_equals_a_dense_calculation(make_areas, method, kind):
    """Every error is written as linear in the area effects, the survey errors and one more noise."""
    m, data = 400, make_areas(400).assign(part=np.arange(400) // 4)
    fit = sa.fay_herriot(data, "estimate ~ x")
    variance, psi, x = (
        fit.parameters["area_variance"],
        data["se"].to_numpy() ** 2,
        np.c_[np.ones(m), data["x"]],
    )
    weighted = x.T / (variance + psi)
    own = np.diag(variance / (variance + psi))
    smoother = own + (np.eye(m) - own) @ x @ np.linalg.solve(weighted @ x, weighted)
    error = np.c_[(smoother - np.eye(m)) * np.sqrt(variance), smoother * np.sqrt(psi), np.zeros(m)][:4]
    share = (data["labour_force"] / data["labour_force"][:4].sum()).to_numpy()[:4]
    direct, noise = np.zeros((2, 2 * m + 1))
    direct[m : m + 4], noise[-1] = share * np.sqrt(psi[:4]), np.sqrt(share**2 @ psi[:4])
    # An efficient total averages the direct one with an outside estimate that is just as good.
    total = {"direct": direct, "exact": 0 * direct, "independent": noise, "efficient": (direct + noise) / 2}[
        kind
    ]
    spread = np.ones(4) if method == "additive" else fit.table["se"].to_numpy()[:4] ** 2
    expected = error + np.outer(spread / (share @ spread), total - share @ error)

    totals = pd.DataFrame({"region": range(100), "estimate": 20.0, "se": np.linalg.norm(total)})
    options = {"method": method, "within": "part", "independent": kind == "independent"}
    result = sa.benchmark(fit, None if kind == "direct" else totals, **options)
    assert_allclose(result.table["se"][:4] ** 2, (expected**2).sum(axis=1), rtol=0.02)
    assert not np.allclose(result.table["se"][:4], fit.table["se"][:4], rtol=0.02)


def test_areas_regions_and_nation_agree(make_areas):
    data = make_areas(unsampled=5).assign(part=["01", "1", "x"] * 20)
    rates = data.groupby("part")["truth"].mean()
    rates["Total"] = np.average(rates, weights=data.groupby("part")["labour_force"].sum())
    last = pd.DataFrame({"period": "2024-10", "region": rates.index, "estimate": rates, "se": 0.1})
    totals = pd.concat([last, last.assign(period="2024-09", estimate=rates + [0.5, 0.5, 0.5, 0])])
    fit = sa.fay_herriot(data, "estimate ~ x")
    with collect_notices(quiet=True) as notices:
        counts = sa.benchmark(fit, totals, within="part").table["estimate"] * data["labour_force"]
    assert_allclose(
        counts.groupby(data["part"]).sum() / data.groupby("part")["labour_force"].sum(), rates[:3]
    )
    assert notices == ["The areas are benchmarked to the last period of totals, 2024-10."]
    national = sa.benchmark(fit, totals).table["estimate"]
    assert np.average(national, weights=data["labour_force"]) == pytest.approx(rates["Total"])
    with collect_notices(quiet=True) as notices:
        sa.benchmark(fit, totals, within="part", period="2024M09")
    assert "for the nation" in notices[-1]


@pytest.mark.parametrize(
    ("method", "formula"), [("unit", "y ~ x"), ("synthetic", "y ~ x"), ("poisson", "events ~ x")]
)
def test_other_methods_are_benchmarked_within_the_regions_of_a_census(make_people, method, formula):
    sample, census = make_people(12)
    census["part"] = np.where(census["region"] < "a4", "west", "east")
    sums, options = method == "poisson", {"replicates": 20} if method == "poisson" else {}
    how = "sum" if sums else "mean"
    totals = (
        census.groupby("part")[formula.split()[0]].agg(how).rename_axis("region").reset_index(name="estimate")
    )
    fit = sa.estimate_areas(sample, formula, method=method, population=census, **options)
    table = sa.benchmark(fit, totals, within="part", sums=sums).table
    assert_allclose(table.groupby(table["region"] < "a4")["estimate"].agg(how), totals["estimate"])
    assert 0.5 < (table["se"] ** 2).sum() / (table["unbenchmarked_se"] ** 2).sum() < 1


def test_bad_benchmarks(make_areas):
    fit = sa.fay_herriot(make_areas().assign(part="north"), "estimate ~ x")
    totals = pd.DataFrame({"region": ["south", "east"], "estimate": 20.0, "se": 0.1})
    cases = [
        (fit, totals, {"within": "part"}, "no estimate and se for region 'north'"),
        (fit, totals.assign(region="north"), {"within": "part"}, "twice"),
        (fit, totals, {}, "region 'Total'"),
        (fit, None, {"within": "region"}, "areas themselves"),
        (fit, -3.0, {}, "Use additive"),
        (fit, 20.0, {"period": "2024-01"}, "no column 'period'"),
        (fit, 20.0, {"sums": True, "weight": "n"}, "not both"),
        (sa.benchmark(fit), 20.0, {}, "already"),
    ]
    for result, target, options, words in cases:
        with pytest.raises(InputError, match=words):
            sa.benchmark(result, target, **options)
    with collect_notices(quiet=True) as notices:
        sa.benchmark(fit, 0.2)
    assert "unit and period" in notices[0]


def test_totals_are_taken_as_pandas_gives_them(make_areas):
    areas = make_areas().assign(province=[1, 2, 3] * 20)
    fit, means = (
        sa.fay_herriot(areas.set_index("region"), "estimate ~ x"),
        areas.groupby("province")["truth"].mean(),
    )
    table = pd.DataFrame({"region": ["1", "2", "3"], "estimate": means.to_numpy(), "se": 0.0})
    expected = sa.benchmark(fit, table, within="province").table
    by_period = pd.concat({"2024Q1": means * 2, "2024Q2": means}, names=["period"])
    shapes = (means, means.to_dict(), means.to_frame(), means.reset_index(), table.set_index("region"))
    for totals in (*shapes, by_period, by_period.unstack()):
        pd.testing.assert_frame_equal(sa.benchmark(fit, totals, within="province").table, expected)


def test_a_total_out_of_range_is_refused(make_people):
    sample, census = make_people(m=8)
    fit = sa.nested_error(sample, "yes ~ x", population=census)
    with pytest.raises(InputError, match="outside the possible range of 0 to 1"):
        sa.benchmark(fit, 25.0)
    low = sa.benchmark(fit, 0.01, method="additive").table
    assert low["estimate"].mean() == pytest.approx(0.01) and (low["estimate"] > 0).all()
