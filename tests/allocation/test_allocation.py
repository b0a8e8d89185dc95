import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from lfs_ssm.allocation import allocate, anticipated_variance
from lfs_ssm.allocation.optimum import cheapest
from lfs_ssm.allocation.population import read_population
from lfs_ssm.allocation.variance import AnticipatedVariance
from lfs_ssm.messages import InputError

STRATA = pd.DataFrame(
    {"stratum": list("ABC"), "units": [40, 60, 100], "y": [5, 9, 20], "y_variance": [4, 9, 25]}
)


def firms(size, seed=0):
    generator = np.random.default_rng(seed)
    staff = np.ceil(generator.lognormal(1, 0.9, size))
    frame = pd.DataFrame(
        {"region": generator.choice(list("NSEW"), size), "trade": generator.choice(list("abc"), size)}
    )
    return frame.assign(pay=30 * staff, pay_variance=200 * staff, jobs=staff**0.5, jobs_variance=1.0)


def dense_variance(frame, probabilities, variable, inside, *, in_full=True):
    """The paper's (4.3), with the matrix that turns values into the residuals of (3.5) written out."""
    member = pd.get_dummies(frame[["region", "trade"]], dtype=float).to_numpy()
    z, weights = member * probabilities[:, None], 1 / probabilities - 1
    residual = np.eye(len(frame)) - z @ np.linalg.pinv(z.T * weights @ z, rcond=1e-11) @ (z.T * weights)
    noise = frame[f"{variable}_variance"].to_numpy() * inside
    expected = (residual @ (frame[variable].to_numpy() * inside)) ** 2 + (
        residual**2 @ noise if in_full else noise
    )
    return len(frame) / (len(frame) - np.linalg.matrix_rank(member)) * weights @ expected


def test_reproduces_the_stratified_check():
    frame = STRATA.assign(probability=np.array([8, 15, 10]) / STRATA.units)
    assert anticipated_variance(frame, "y", planned="stratum", count="units").variance[0] == pytest.approx(
        24_864.97, abs=0.005
    )


def test_overlapping_domains_agree_with_a_dense_calculation():
    frame = firms(60).assign(probability=np.random.default_rng(1).uniform(0.1, 0.9, 60))
    table = anticipated_variance(frame, ["pay", "jobs"], domains=["region", "trade"]).set_index(
        ["domain", "variable"]
    )
    for domain, inside in [("Total", 1), ("region=N", frame.region == "N"), ("trade=b", frame.trade == "b")]:
        expected = dense_variance(frame, frame.probability.to_numpy(), "pay", inside)
        assert table.variance[domain, "pay"] == pytest.approx(expected)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_one_target_gives_neymans_allocation(unit):
    frame = STRATA.assign(
        units=STRATA.units * 1000, y=STRATA.y * unit, y_variance=STRATA.y_variance * unit**2, cost=[1, 4, 2]
    )
    result = allocate(frame, "y", cv=0.005, planned="stratum", count="units", cost="cost", whole=False)
    neyman = frame.units * np.sqrt(frame.y_variance / frame.cost)
    np.testing.assert_allclose(result.sizes.n[1:] / result.sizes.n[0], neyman / neyman.sum(), rtol=1e-4)
    assert result.table.cv[0] == pytest.approx(0.005, rel=1e-5)


def test_no_general_solver_finds_a_cheaper_design():
    frame = firms(30)
    population = read_population(frame, "pay", "region", ["region", "trade"], None, None)
    limits = (0.12 * population.totals) ** 2
    found = cheapest(AnticipatedVariance(population, 1.0), limits, 1)[population.cell_of_row]
    masks = [1, *(frame.region.to_numpy() == region for region in "ENSW")]

    def room(p):
        return 1 - [dense_variance(frame, p, "pay", mask, in_full=False) for mask in masks] / limits[:, 0]

    start = found.clip(max=0.99)
    best = minimize(np.sum, start, bounds=[(0.01, 1 - 1e-7)] * 30, constraints={"type": "ineq", "fun": room})
    assert best.success and found.sum() == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize("most_alike", [1, 2000])
def test_stated_variances_are_those_of_the_draws(most_alike):
    frame = firms(150).assign(units=np.random.default_rng(2).integers(most_alike, size=150) + 1)
    frame["pay"] *= np.where((frame.region == "N") ^ (frame.trade == "a"), 4, 1)
    options = {"domains": ["region", "trade"], "count": "units"}
    targets = pd.DataFrame({"variable": "pay", "domain": ["trade=a"], "cv": 0.025})
    plan = allocate(frame, "pay", cv=0.08, targets=targets, **options)
    member = np.c_[np.ones(150), pd.get_dummies(frame[["region", "trade"]], dtype=float)]
    p, units = plan.probabilities.to_numpy(), frame.units.to_numpy()
    drawn = np.array([plan.draw(seed=seed) for seed in range(200)])
    errors = ((drawn / p - units) * frame.pay.to_numpy()) @ member
    noise = (drawn * (1 / p - 1) ** 2 + units - drawn) * frame.pay_variance.to_numpy() @ member
    squares = pd.DataFrame(errors**2 + noise)
    assert ((plan.table.variance - squares.mean()).abs() < 3 * squares.sem()).all()
    looser = anticipated_variance(frame.assign(probability=p), "pay", **options)
    assert (looser.variance - squares.mean() > 3 * squares.sem()).any()
    assert (plan.table.cv <= plan.table.target_cv * 1.00001).all()


def test_loose_targets_cost_no_more_than_the_minimum_sizes():
    generator = np.random.default_rng(5)
    staff = np.ceil(generator.lognormal(1, 0.9, 150))
    parts = {name: generator.integers(size, size=150) for name, size in {"a": 4, "b": 3, "c": 2}.items()}
    population = read_population(
        pd.DataFrame(parts).assign(y=30 * staff, y_variance=20 * staff), "y", list(parts), None, None, None
    )
    found = cheapest(AnticipatedVariance(population, 1.0), (0.3 * population.totals) ** 2, 2)
    assert population.count @ found == pytest.approx(8, rel=1e-4)


@pytest.mark.parametrize(("seed", "cv"), [(0, 0.3), (1, 0.1), (2, 0.03), (3, 0.002)])
def test_whole_sizes_meet_every_target_and_are_drawn_exactly(seed, cv):
    frame = firms(300, seed)
    result = allocate(frame, ["pay", "jobs"], cv=cv, domains=["region", "trade"])
    assert (result.table.cv <= cv * 1.00001).all() and (result.sizes.n >= 2).all()
    drawn = result.draw(seed=seed)
    counts = [drawn.sum(), *drawn.groupby(frame.region).sum(), *drawn.groupby(frame.trade).sum()]
    assert counts == result.sizes.n.tolist() and set(drawn) <= {0, 1}


def test_draws_respect_the_probabilities_even_with_three_partitions():
    frame = firms(40).assign(kind=np.arange(40) % 3)
    result = allocate(frame, "pay", cv=0.25, domains=["region", "trade", "kind"])
    frequency = np.mean([result.draw(seed=seed) for seed in range(500)], axis=0)
    p = result.probabilities
    assert (np.abs(frequency - p) <= 4 * np.sqrt(p * (1 - p) / 500) + 1e-6).all()


def test_targets_for_single_totals_and_tiny_strata():
    frame = pd.concat([STRATA, pd.DataFrame([["D", 1, 3, 1]], columns=STRATA.columns)], ignore_index=True)
    targets = pd.DataFrame({"variable": ["y"], "domain": ["stratum=B"], "cv": [0.05]})
    result = allocate(frame, "y", targets=targets, domains="stratum", count="units")
    needed = 60 / (1 + (0.05 * 540) ** 2 / (9 * 60))
    assert result.draw().tolist() == [2, np.ceil(needed), 2, 1]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"cv": 5}, "fraction"),
        ({}, {}, "fraction"),
        ({"y_variance": [1, -1, 1]}, {"cv": 0.1}, "row 1: y_variance is negative"),
        ({"units": [1, 2, 2.5]}, {"cv": 0.1}, "row 2: units is not a whole"),
        ({}, {"cv": 0.1, "domains": "area"}, "column 'area'"),
        ({}, {"targets": pd.DataFrame({"variable": ["y"], "domain": ["B"], "cv": [0.1]})}, "not among"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    with pytest.raises(InputError, match=message):
        allocate(STRATA.assign(**change), "y", count="units", **options)


def test_a_design_effect_scales_the_variances_and_a_minimum_raises_the_sizes():
    cells = pd.DataFrame(
        {"region": ["a", "b"], "N": [5000, 300], "y": 10.0, "y_variance": 25.0, "probability": 0.1}
    )
    options = {"planned": "region", "count": "N"}
    plain, clustered = (
        anticipated_variance(cells, "y", design_effect=k, **options)["variance"] for k in (1, 2.5)
    )
    np.testing.assert_allclose(clustered, 2.5 * plain)
    tighter, clustered = (
        allocate(cells, "y", cv=cv, design_effect=k, whole=False, **options).cost
        for cv, k in ((0.025, 1), (0.05, 4))
    )
    assert clustered == pytest.approx(tighter, rel=1e-3)
    assert [
        allocate(cells, "y", cv=0.05, minimum=k, **options).sizes["n"].iloc[-1] < 30 for k in (2, 30)
    ] == [True, False]
