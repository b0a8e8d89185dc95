"""Awkward but ordinary inputs, all simulated, each with the result that it must give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lfs_ssm import small_area as sa
from lfs_ssm.kalman import StateSpace
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.weighting import Design, calibrate

CASES = Path(__file__).parent / "cases"


def read(name):
    return pd.read_csv(CASES / f"{name}.csv")


def test_take_all_units_are_not_cut_and_add_no_variance(cli, tmp_path):
    assert cli("tabulate", CASES / "take_all.toml", "--out", tmp_path).code == 0
    direct, sampled = pd.read_csv(tmp_path / "direct.csv"), read("take_all").query("weight > 1")
    assert direct["estimate"][0] == pytest.approx(1_146_385.8)
    assert direct["se"][0] == pytest.approx(25 * np.sqrt(len(sampled)) * sampled["y"].std())


@pytest.mark.parametrize("se", [None, 0.0, 2e-15])
def test_an_area_with_one_cluster_is_not_exact(se):
    direct = Design.of(read("one_cluster_area"), cluster="cluster").mean("y", by="region")
    assert np.isnan(direct["se"][0])
    if se is not None:
        direct.loc[0, "se"] = se
    area = sa.fay_herriot(direct, "estimate ~ 1", smooth="hby").table.iloc[0]
    assert (area["estimate"], area["se"]) == pytest.approx((19.09, 0.80), abs=0.005)


def test_replicate_multipliers_are_not_taken_as_weights():
    data = read("replicate_multipliers")
    with collect_notices() as notices:
        design = Design.of(data, replicates=list(data.filter(like="rep_")))
    assert design.total("y")["se"][0] == pytest.approx(1322, abs=0.5)
    assert len(notices) == 1 and "multipliers" in notices[0]


def test_a_category_with_no_sampled_area_is_named(cli, tmp_path):
    result = cli("small-area", CASES / "new_level.csv", "--formula", "estimate ~ C(type)", "--out", tmp_path)
    assert (
        result.code == 2
        and "'h'" in result.err
        and "'island'" in result.err
        and "collinear" not in result.err
    )


@pytest.mark.parametrize(("smooth", "tolerance"), [("hby", 1e-9), ("rb", 0.1), ("average", 0.1)])
def test_smoothing_counts_the_samples_with_no_case(smooth, tolerance):
    rng, runs = np.random.default_rng(0), []
    for _ in range(25):
        n, x = np.geomspace(5, 300, 200).round(), rng.normal(size=200)
        truth = (0.05 + 0.01 * x + rng.normal(0, 0.015, 200)).clip(0.005)
        p = rng.binomial(n.astype(int), truth) / n
        variance = p * (1 - p) / (n - 1)
        data = pd.DataFrame({"region": range(200), "estimate": p, "se": np.sqrt(variance), "n": n, "x": x})
        smoothed = sa.fay_herriot(data, "estimate ~ x", smooth=smooth).table
        known = sa.fay_herriot(
            data.assign(se=np.sqrt(np.mean(truth * (1 - truth)) / n)), "estimate ~ x"
        ).table
        covered = [
            np.mean((table["lower"] <= truth) & (truth <= table["upper"])) for table in (smoothed, known)
        ]
        runs.append([np.mean(p == 0), (smoothed["smoothed_se"] ** 2).sum() / variance.sum(), *covered])
    zeros, ratio, coverage, coverage_if_known = np.mean(runs, axis=0)
    assert zeros > 0.2
    assert ratio == pytest.approx(1, abs=tolerance)
    assert coverage == pytest.approx(coverage_if_known, abs=0.015)


@pytest.mark.parametrize("method", ["ratio", "additive", "mse"])
def test_a_benchmark_is_met_within_the_possible_range(cli, tmp_path, method):
    options = f"--scale arcsine --percent --smooth hby --benchmark 86 --benchmark-method {method} --no-report"
    result = cli(
        "small-area",
        CASES / "high_rates.csv",
        "--formula",
        "estimate ~ x",
        *options.split(),
        "--out",
        tmp_path,
    )
    table = pd.read_csv(tmp_path / "areas.csv")
    assert result.code == 0 and table["estimate"].mean() == pytest.approx(86)
    assert ((table["unbenchmarked"] < table["estimate"]) & (table["estimate"] < 100)).all()


def test_the_advice_on_skipped_questions_keeps_the_records():
    data = read("skip_pattern")
    with pytest.raises(InputError, match="keep every record.*write 0") as refusal:
        Design.of(data).total("hours")
    assert "drop" not in str(refusal.value)
    design = Design.of(data.fillna({"hours": 0}))
    assert design.total("hours")["se"][0] == pytest.approx(25_915, abs=0.5)
    assert design.ratio("hours", "employed")["estimate"][0] == pytest.approx(data["hours"].mean())


SHAPES = {
    "series": lambda known: known.groupby(["sex", "age"]).weight.sum(),
    "frame": lambda known: known.groupby(["sex", "age"])[["weight"]].sum(),
    "columns": lambda known: known.groupby(["sex", "age"], as_index=False).weight.sum(),
    "indexed total": lambda known: known.groupby(["sex", "age"]).agg(total=("weight", "sum")),
    "crosstab": lambda known: pd.crosstab(known.sex, known.age, known.weight, aggfunc="sum"),
    "margins": lambda known: pd.crosstab(known.sex, known.age, known.weight, aggfunc="sum", margins=True),
    "mapping": lambda known: {("sex", "age"): known.groupby(["sex", "age"]).weight.sum().to_dict()},
    "list": lambda known: [known.groupby("sex").weight.sum(), known.groupby(["age", "sex"]).weight.sum()],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_totals_are_taken_as_pandas_gives_them(shape):
    data = read("skip_pattern")
    growth = 1 + 0.1 * (data["sex"] == "F") + 0.3 * (data["age"] == "old")
    totals = SHAPES[shape](data.assign(weight=data["weight"] * growth))
    assert_allclose(calibrate(Design.of(data), totals).factors, growth)


def test_a_mask_is_missing_data():
    values = np.ma.array([1.0, 2.0, 500.0, 3.0], mask=[0, 0, 1, 0])
    level = dict.fromkeys("ZHTRQ", 1.0)
    assert StateSpace(values, **level).loglik() == StateSpace(values.filled(np.nan), **level).loglik()


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("sqrt(x)", np.sqrt),
        ("log(x)", np.log),
        ("exp(x / 10)", lambda x: np.exp(x / 10)),
        ("center(x)", lambda x: x - x.mean()),
        ("scale(x)", lambda x: (x - x.mean()) / x.std()),
        ("I(x^2 + 2 * x)", lambda x: x**2 + 2 * x),
        ("I(x**3)", lambda x: x**3),
    ],
)
def test_every_function_of_a_formula(term, by_hand):
    data = read("high_rates").eval("x = x + 1")
    found = sa.fay_herriot(data, f"estimate ~ {term}").coefficients
    expected = sa.fay_herriot(data.assign(x=by_hand(data["x"])), "estimate ~ x").coefficients
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-7)
