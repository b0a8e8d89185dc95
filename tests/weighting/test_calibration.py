import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.weighting import Design, calibrate
from lfs_ssm.weighting.solver import calibrate_weights

METHODS = [
    ("linear", None),
    ("raking", None),
    ("logit", (0.4, 2.5)),
    ("truncated", (0.4, 2.5)),
    ("raking", (0.4, 2.5)),
]
SEX = {"F": 2100, "M": 1900}


@pytest.fixture
def people():
    generator = np.random.default_rng(1)
    home = np.repeat(np.arange(100), 2)
    return pd.DataFrame(
        {
            "home": home,
            "weight": generator.uniform(15, 25, 100)[home],
            "sex": generator.choice(["F", "M"], 200),
            "band": generator.integers(1, 4, 200),
            "y": generator.normal(10, 3, 200),
        }
    )


def feasible(seed, columns=1):
    generator = np.random.default_rng(seed)
    x = np.c_[
        np.eye(5)[generator.integers(5, size=300)],
        generator.lognormal(size=300) * 10.0 ** generator.integers(-6, 9),
    ]
    d = generator.uniform(1, 9, (300, columns))
    return (
        d,
        x,
        x.T @ (d * np.clip(1 + 0.8 * generator.normal(size=6) @ (x / x.max(axis=0)).T, 0.45, 2.4)[:, None]),
    )


@pytest.mark.parametrize(("method", "bounds"), METHODS)
def test_any_reachable_totals_are_met_within_the_bounds(method, bounds):
    for seed in range(25):
        d, x, totals = feasible(seed)
        weights = calibrate_weights(d, x, totals, method=method, bounds=bounds).weights
        np.testing.assert_allclose(x.T @ weights, totals, rtol=1e-8)
        if bounds:
            assert bounds[0] - 1e-12 <= (weights / d).min() and (weights / d).max() <= bounds[1] + 1e-12


@pytest.mark.parametrize(("method", "bounds"), METHODS)
def test_many_columns_equal_one_at_a_time(method, bounds):
    d, x, totals = feasible(3, columns=9)
    together = calibrate_weights(d, sparse.csr_array(x), totals, method=method, bounds=bounds).weights
    for column in (0, 8):
        alone = calibrate_weights(d[:, column], x, totals[:, column], method=method, bounds=bounds).weights
        np.testing.assert_allclose(together[:, column], alone, rtol=1e-7)


def test_instruments_and_scale_factors_follow_the_closed_form():
    d, x, totals = feasible(4, columns=8)
    generator = np.random.default_rng(0)
    z, q = x * generator.uniform(0.5, 1.5, x.shape), generator.uniform(0.5, 2, 300)
    weights = calibrate_weights(d, x, totals, instruments=z, scale=q).weights
    step = np.linalg.solve((x.T * d[:, 2] * q) @ z, totals[:, 2] - x.T @ d[:, 2])
    np.testing.assert_allclose(weights[:, 2], d[:, 2] * (1 + q * (z @ step)), rtol=1e-7)


def test_tables_are_matched_by_name_in_any_layout(people):
    bands = {3: 1000, 1: 1500, 2: 1500}
    expected = calibrate(Design.of(people), {"sex": SEX, "band": bands}, method="raking").weights
    long = pd.DataFrame(
        {
            "band": ["2", None, "3", "1", None],
            "sex": [None, "M", None, None, "F"],
            "total": [1500, 1900, 1000, 1500, 2100],
        }
    )
    np.testing.assert_allclose(
        calibrate(Design.of(people), long, method="raking").weights, expected, rtol=1e-8
    )
    assert expected.groupby(people["band"]).sum().to_dict() == pytest.approx(bands)


def test_a_household_shares_one_weight_and_its_variance_matches_the_jackknife(people):
    design = Design.of(people, cluster="home")
    result = calibrate(design, {"sex": SEX}, household="home")
    assert result.weights.groupby(people["home"]).std().max() < 1e-10
    assert result.weights.groupby(people["sex"]).sum().to_dict() == pytest.approx(SEX)
    replicated = calibrate(design.jackknife(), {"sex": SEX}, household="home").design
    assert result.design.total("y")["se"][0] == pytest.approx(replicated.total("y")["se"][0], rel=0.03)


def test_impossible_bounds_suggest_ones_that_work(people):
    totals = {"sex": {"F": 3000, "M": 1500}}
    with pytest.raises(InputError, match="bounds are impossible.*sex=F") as error:
        calibrate(Design.of(people), totals, method="logit", bounds=(0.9, 1.1))
    wider = tuple(map(float, re.search(r"Bounds of \((.*), (.*)\) would", str(error.value)).groups()))
    result = calibrate(Design.of(people), totals, method="logit", bounds=wider)
    np.testing.assert_allclose(result.table["after"], [3000, 1500])


@pytest.mark.parametrize(
    ("totals", "options", "message"),
    [
        ({"sex": SEX | {"X": 5}}, {}, "sex=X has a total of 5 but no record"),
        ({"sex": {"F": 2100}}, {}, "no total for sex=M"),
        ({"sex": {"F": 2100, "M": 0}}, {}, "sex=M has a total of 0"),
        ({"sex": {"F": 2100, "M": np.nan}}, {}, "total of sex=M is nan"),
        ({"sex": SEX, "band": {1: 1000, 2: 1000, 3: 1000}}, {}, "collinear and their totals disagree"),
        ({"sx": SEX}, {}, "Did you mean 'sex'"),
        ({"sex": SEX}, {"method": "logit"}, "needs bounds"),
        ({"sex": SEX}, {"bounds": (0.5, 2)}, "linear method has no bounds"),
        ({"sex": SEX}, {"method": "truncated", "bounds": (1.2, 2)}, "impossible"),
        ({"sex": SEX, "y": 1e6}, {"method": "raking"}, "no factors between 0 and inf"),
    ],
)
def test_bad_totals_and_options_are_named(people, totals, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(Design.of(people), totals, **options)


def test_negative_weights_and_collinear_controls_are_counted(people):
    with collect_notices(quiet=True) as notices:
        result = calibrate(Design.of(people), {"sex": SEX, "band": {1: 1000, 2: 1000, 3: 2000}, "y": 50000})
    assert f"below zero: {(result.weights < 0).sum()}." in " ".join(notices)
    assert "Collinear controls, met through the others: 1" in " ".join(notices)


def test_a_failed_column_is_named():
    d, x = np.array([[1.0, 1], [1, 0], [1, 1]]), np.array([[1.0, 0], [0, 1], [1, 0]])
    with pytest.raises(InputError, match="1 of 2 columns.*control 2"):
        calibrate_weights(d, x, [4, 2])


def test_household_numbers_may_start_again_in_each_stratum():
    persons = pd.DataFrame({"region": list("AAAABBBB"), "home": [1, 1, 2, 2] * 2, "sex": list("FMFFMMFM")})
    persons["weight"] = [10.0] * 4 + [50.0] * 4
    totals = {"region": {"A": 44, "B": 200}, "sex": {"F": 90, "M": 154}}

    def weights(data):
        design = Design.of(data, strata="region", cluster="home")
        return calibrate(design, totals, household="home").weights

    np.testing.assert_allclose(weights(persons), weights(persons.assign(home=[1, 1, 2, 2, 3, 3, 4, 4])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"home": ["1", "2", " ", " "]}, "row 2: home is blank"),
        ({"weight": pd.date_range("2020-01-01", periods=4)}, "row 0: weight is blank or not a number"),
    ],
)
def test_blank_text_is_no_cluster_and_a_date_no_weight(change, message):
    with pytest.raises(InputError, match=message):
        Design.of(pd.DataFrame({"home": range(4), "weight": 1.0} | change), cluster="home")


def test_a_finite_population_beside_replicates_is_not_ignored_in_silence():
    persons = pd.DataFrame({"weight": 2.0, "size": 4, "r1": [4.0, 0], "r2": [0, 4.0]})
    with collect_notices() as notices:
        Design.of(persons, population="size", replicates=["r1", "r2"])
    assert "size does not correct" in notices[0]


def test_a_heading_that_is_a_column_is_told_apart_by_its_size():
    data = pd.DataFrame({"sex": list("FFFMMM"), "pay": [50.0, 70, 90, 60, 80, 130], "weight": 10.0})
    population = data.loc[data.index.repeat([9, 11, 12, 10, 10, 11])]
    sums, counts = population.groupby("sex").pay.sum(), population.groupby("sex").pay.count()
    design = Design.of(data.assign(share=0.9))
    assert (calibrate(design, sums).weights * data["pay"]).groupby(
        data["sex"]
    ).sum().tolist() == pytest.approx(list(sums))
    assert calibrate(design, counts).weights.groupby(data["sex"]).sum().tolist() == pytest.approx([32, 31])
    with pytest.raises(InputError, match="could be counts or sums"):
        calibrate(design, counts.rename("share"))
    with collect_notices() as notices:
        calibrate(design, counts.rename("thousands") / 1000)
    assert "Check the totals' unit" in notices[0]
