"""Every solver on a dozen awkward models, and the gradient against finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import (
    Benchmark,
    Calendar,
    Companion,
    DirectErrors,
    Discontinuity,
    Irregular,
    LevelShift,
    Model,
    Outlier,
    PanelErrors,
    Regressors,
    RotationBiases,
    Seasonal,
    Survey,
    Trend,
)
from lfs_ssm.kalman import StateSpace
from lfs_ssm.kalman.likelihood import Likelihood
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.shocks import ShockFinder
from lfs_ssm.structural.search.fitting import prepare
from lfs_ssm.structural.search.optimising import Objective
from tests.structural.support import fit_at_start, small_survey, small_table

MATRICES = {"Z": "design", "H": "obs_cov", "T": "transition", "Q": "state_cov"}
USUAL = Trend() + Seasonal() + Irregular()


def edited(change, rotation="4", **options):
    return Survey.from_table(change(small_table(rotation=rotation, **options)), rotation=rotation)


def direct_only(table):
    return table.query("panel == 1").drop(columns="panel")


def auxiliary(**columns):
    table = direct_only(small_table(seed=9, periods=29))
    return table[["period", "region"]].assign(**{name: make(table) for name, make in columns.items()})


def shocked(table):
    jump = 6.0 * (table["period"] >= "2014Q2") + 7.0 * (
        (table["period"] >= "2012Q1") & (table["region"] == "A")
    )
    wild = 9.0 * (table.index == 150)
    return table.assign(estimate=table["estimate"] + jump + wild)


CASES = {
    "default": lambda: (Model(), small_survey()),
    "paper, monthly": lambda: (Model.paper(), small_survey(2, 30, rotation="6", start="2010-03")),
    "half the panels missing": lambda: (Model(), small_survey(missing=0.5)),
    "gapped rotation": lambda: (Model.paper(panels=4), small_survey(rotation="2-2-2", missing=0.1)),
    "4-8-4, trigonometric": lambda: (
        Model(Trend() + Seasonal(form="trigonometric"), loadings=True),
        small_survey(2, 26, rotation="4-8-4", start="2010-01"),
    ),
    "multiplicative, calendar": lambda: (
        Model(USUAL + Calendar(effects=("easter", "leap_year")), scale="multiplicative"),
        small_survey(missing=0.2),
    ),
    "late region": lambda: (Model(), edited(lambda table: table.query("region != 'B' or period > '2013Q1'"))),
    "shocks": lambda: (Model(benchmark=Benchmark(cleaned=True)), edited(shocked)),
    "totals in groups": lambda: (
        Model(benchmark=Benchmark(groups={"AB": ("A", "B"), "rest": ("C",)})),
        small_survey(kind="total", missing=0.05),
    ),
    "direct, averaged": lambda: (Model(errors=DirectErrors(window=3)), edited(direct_only, start="2010-01")),
    "no survey error": lambda: (Model(), edited(lambda table: direct_only(table).drop(columns="se"))),
    "separate, level only": lambda: (Model(Trend(slope="none"), joint=False, biases=None), small_survey()),
    "drifting biases": lambda: (
        Model(
            Trend() + Seasonal(variance_power={"A": -1.0}) + Irregular(follow_errors=True),
            biases=RotationBiases(drift=True, anchor="first"),
            errors=PanelErrors(order=1, replacement=False),
        ),
        small_survey(),
    ),
    "late regressor, companion": lambda: (
        Model(
            USUAL
            + Regressors(data=auxiliary(law=lambda table: 1.0 * (table["period"] > "2015Q1")))
            + Companion(data=auxiliary(claims=lambda table: table["estimate"]))
        ),
        small_survey(),
    ),
    "declared events": lambda: (
        Model(
            USUAL
            + Discontinuity(period="2013Q1", panels=(1, 2), by_panel=True)
            + Discontinuity(period="2015Q1", size={"A": 0.5, "B": 0.2}, se=0.1)
            + LevelShift(period="2012Q1", region="A")
            + Outlier(period="2011Q3")
            + Outlier(period="2014Q1", region="C", panel=2)
        ),
        small_survey(),
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


def test_likelihoods_agree(case):
    system, space = prepare(*case)
    parameters = space.natural(np.random.default_rng(0).normal(0, 0.5, space.size))[0]
    jumps = ShockFinder(system).find(parameters)
    values = []
    for solver in ("joint", "split"):
        sample = replace(system.sample, model=system.sample.model.replace(solver=solver))
        values.append(System(sample, parameters, plain=True).loglik(parameters, jumps))
        other = System(sample, parameters)
        values.append(other.loglik(parameters, jumps))
        vector = other.values.evaluate(parameters)
        unreduced = Likelihood(other.graph, apart=other.apart).value(
            other.with_jumps(other.graph.numbers(vector), jumps)
        )
        values.append(unreduced + other._jacobian(vector))
    np.testing.assert_allclose(values, values[0], rtol=1e-8)


@pytest.mark.parametrize("solver", ["joint", "split"])
def test_gradient(case, solver):
    model, survey = case
    system, space = prepare(model.replace(solver=solver), survey)
    random, objective = np.random.default_rng(1), Objective(system, space, lambda: None)
    x = random.normal(0, 0.3, space.size)
    objective.jumps = ShockFinder(system).find(space.natural(x)[0])
    gradient = objective(x)[1]

    def value(point):
        return 0.5 * point @ (space.prior_precision * point) - system.loglik(
            space.natural(point)[0], objective.jumps
        )

    for name, entries in space.slices.items():
        step = np.zeros(space.size)
        step[entries] = 1e-4 * random.uniform(0.5, 1.5, entries.stop - entries.start)
        assert gradient @ step == pytest.approx(
            (value(x + step) - value(x - step)) / 2, rel=1e-5, abs=2e-9
        ), name


def test_tables_agree(case):
    model, survey = case
    joint, split = (fit_at_start(model.replace(solver=solver), survey) for solver in ("joint", "split"))
    for table in (
        lambda fit: fit.smoothed,
        lambda fit: fit.filtered,
        lambda fit: fit.forecast(3),
        lambda fit: fit.events,
        lambda fit: fit.contributions(),
    ):
        ours, theirs = (
            table(fit).apply(lambda x: x**2 if x.name.endswith("se") else x) for fit in (joint, split)
        )
        # A limit is the root of a variance that may be zero, which doubles the digits lost.
        ours, theirs = (frame.drop(columns=["lower", "upper"], errors="ignore") for frame in (ours, theirs))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8, atol=1e-8)
    # Hindsight on a surprise reaches the smoothed table alone, so the last rows are compared without any.
    calm = split.apply(survey, model=split.model.replace(shocks=None))
    smoothed, filtered = (
        table[table["period"] == survey.periods[-1]] for table in (calm.smoothed, calm.filtered)
    )
    if model.scale == "multiplicative":
        # Earlier periods are made linear around other first estimates, which shows in the second order.
        assert (abs(smoothed["change"] - filtered["change"]) < 0.02 * filtered["change_se"]).all()
        smoothed, filtered = (table.filter(regex="^(?!.*(change|cycle))") for table in (smoothed, filtered))
    pd.testing.assert_frame_equal(smoothed, filtered, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["default", "gapped rotation", "shocks", "direct, averaged", "declared events"]
)
def test_statsmodels_agrees(name):
    model, survey = CASES[name]()
    components = [part for part in model.components if not isinstance(part, Discontinuity)]
    fit = fit_at_start(model.replace(components=components, benchmark=None, uncertainty="none"), survey)
    exported = fit.to_statsmodels()
    result = exported.model.smooth([])
    diffuse = (result.filter_results.forecasts_error_diffuse_cov.diagonal() > 1e-10).sum()
    assert result.llf + diffuse * np.log(2 * np.pi) / 2 == pytest.approx(fit.loglik, rel=1e-8)
    theirs = exported.table(result.smoothed_state.T, result.smoothed_state_cov.transpose(2, 0, 1))
    ours, settled = fit.smoothed[theirs.columns], theirs["period"] >= survey.periods[result.nobs_diffuse]
    pd.testing.assert_frame_equal(theirs[settled], ours[settled], rtol=1e-5, atol=1e-6)
    # statsmodels' diffuse smoother mistimes a varying transition. The same matrices are right in every period.
    matrices = {name: np.moveaxis(exported.model[key], -1, 0) for name, key in MATRICES.items()}
    diffuse = result.filter_results.initial_diffuse_state_cov.diagonal() > 0
    start = {"P1": result.filter_results.initial_state_cov, "diffuse": diffuse, "R": np.eye(len(diffuse))}
    states = StateSpace(exported.model.endog, **matrices, **start).smooth().mean
    again = exported.table(states, result.smoothed_state_cov.transpose(2, 0, 1))
    np.testing.assert_allclose(again["estimate"], ours["estimate"], rtol=1e-8)


@pytest.mark.parametrize("name", ["default", "gapped rotation"])
def test_filterpy_agrees(name):
    pytest.importorskip("filterpy")
    model, survey = CASES[name]()
    fit = fit_at_start(model.replace(benchmark=None), survey)
    exported, states, variances = fit.to_filterpy(), [], []
    for predict, update in exported.steps:
        exported.model.predict(**predict)
        exported.model.update(**update)
        states.append(exported.model.x.copy())
        variances.append(exported.model.P.copy())
    theirs = exported.table(np.array(states), np.array(variances))
    ours = fit.filtered[theirs.columns].tail(len(theirs)).reset_index(drop=True)
    pd.testing.assert_frame_equal(theirs, ours, rtol=1e-6, atol=1e-7)
