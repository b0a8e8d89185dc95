"""What a user of a fit relies on: invariance, updates, benchmarks, and awkward data."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import Benchmark, Fit, InputError, Model, PanelErrors, Survey, read_survey
from lfs_ssm.simulate import atlantic_example
from lfs_ssm.structural.search import optimising, uncertainty
from tests.structural.support import fit_at_start, small_survey, small_table, wide

NUMBERS = [
    "estimate",
    "se",
    "trend",
    "trend_se",
    "seasonal",
    "seasonal_se",
    "adjusted",
    "change",
    "change_se",
]
MODELS = {"default": Model(), "paper": Model.paper(panels=4), "separate": Model(joint=False)}


def survey_of(table, **options):
    return Survey.from_table(table, rotation="4", **options)


@pytest.fixture(scope="module")
def table():
    return small_table(3, 36, missing=0.05)


@pytest.fixture(scope="module")
def fit(table):
    return Model().fit(survey_of(table))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("unit", [1e-3, 3e5])
def test_unit_row_order_and_names_change_nothing(table, name, unit):
    names = {"A": "z", "B": "01", "C": "m"}
    other = table.assign(
        estimate=table["estimate"] * unit, se=table["se"] * unit, region=table["region"].map(names)
    )
    first, second = (
        MODELS[name].fit(survey_of(one)) for one in (table, other.sample(frac=1, random_state=0))
    )
    assert first.converged and second.converged
    for ours, theirs in ((first.smoothed, second.smoothed), (first.filtered, second.filtered)):
        ours, theirs = (
            one.set_index(["period", "region"])[NUMBERS] for one in (ours.replace({"region": names}), theirs)
        )
        np.testing.assert_allclose(theirs.loc[ours.index] / unit, ours, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_updates_change_no_past_figure_and_add_up(name):
    table = small_table(3, 32, missing=0.05)
    table["estimate"] += 7.0 * (table["period"] >= "2017Q2")
    table = table.query("not ('2017Q3' <= period <= '2017Q3' and region == 'B')")
    before = MODELS[name].fit(survey_of(table.query("period <= '2016Q4'")))
    new = table.query("period > '2016Q4'")
    singly = before
    for _, rows in new.groupby("period"):
        singly = singly.update(rows)
    together = before.update(new)
    pd.testing.assert_frame_equal(singly.filtered, together.filtered)
    pd.testing.assert_frame_equal(
        together.filtered.head(len(before.filtered)), before.filtered, rtol=1e-9, atol=1e-9
    )
    pd.testing.assert_frame_equal(
        together.design_se.head(len(before.design_se)), before.design_se, rtol=1e-13
    )
    pd.testing.assert_frame_equal(together.parameters, before.parameters)
    # A published forecast has hindsight on earlier surprises, which the real-time prediction has not.
    together = together.apply(together.survey, model=together.model.replace(shocks=None))
    moved = together.contributions()
    forecast = together.apply(together.survey.until("2017Q3")).forecast(1)
    np.testing.assert_allclose(moved["forecast"].head(3), forecast["estimate"].head(3), rtol=1e-8)
    np.testing.assert_allclose(moved.iloc[:, 1:5].sum(axis=1), moved["estimate"], rtol=1e-12)


def test_a_stored_fit_is_the_same_fit(fit):
    state = json.loads(json.dumps(fit.state(), allow_nan=False))
    for again in (Fit.restore(state, fit.survey), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.smoothed, fit.smoothed, check_exact=True)
        pd.testing.assert_frame_equal(again.filtered, fit.filtered, check_exact=True)
        assert again.summary() == fit.summary()
    with pytest.raises(InputError, match="newer version"):
        Fit.restore(state | {"format": 99}, fit.survey)


def test_editing_a_table_leaves_the_fit_alone(fit):
    table = fit.smoothed
    table["estimate"] = 0.0
    assert fit.smoothed["estimate"].min() > 0


def test_regions_meet_the_benchmark_and_components_add_up(fit, table):
    direct = table.groupby("period").apply(
        lambda rows: np.average(rows["estimate"], weights=rows["labour_force"])
    )
    for result in (fit.smoothed, fit.filtered):
        weighted = (wide(result, "estimate")[:-1] * wide(fit.weights, "weight")).sum(axis=0)
        for total in (weighted, wide(result, "estimate")[-1], wide(result, "direct")[-1]):
            np.testing.assert_allclose(total, direct, rtol=1e-9)
        np.testing.assert_allclose(
            result["trend"] + result["seasonal"] + result["irregular"], result["estimate"]
        )
        np.testing.assert_allclose(
            np.diff(wide(fit.smoothed, "adjusted")), wide(fit.smoothed, "change")[:, 1:], atol=1e-9
        )


def test_groups_meet_their_own_benchmarks_unless_staged():
    groups = {"AB": ("A", "B")}
    own, staged = (
        fit_at_start(
            Model(benchmark=Benchmark(groups=groups, staged=staged)), small_survey(kind="total")
        ).smoothed
        for staged in (False, True)
    )
    for result in (own, staged):
        estimate = wide(result, "estimate")
        np.testing.assert_allclose(estimate[3], estimate[:2].sum(axis=0))
        np.testing.assert_allclose(estimate[4], wide(result, "direct")[4])
    np.testing.assert_allclose(wide(own, "estimate")[3], wide(own, "direct")[3])
    assert np.abs(wide(staged, "estimate")[3] - wide(staged, "direct")[3]).max() > 0.1


@pytest.mark.parametrize("se", [0.0, 0.3])
def test_a_supplied_benchmark_is_met_with_its_own_error(fit, se):
    figures = pd.DataFrame(
        {"period": fit.survey.periods, "estimate": 10 + np.sin(np.arange(36)), "se": se}
    ).iloc[4:]
    held = fit.apply(fit.survey, model=Model(benchmark=Benchmark(data=figures)))
    for result in (held.smoothed, held.filtered):
        np.testing.assert_allclose(wide(result, "estimate")[-1, 4:], figures["estimate"])
        np.testing.assert_allclose(wide(result, "se")[-1, 4:], se, atol=1e-6)
    assert any("no figure for 4 periods" in notice for notice in held.notices)


def test_separate_regions_equal_single_fits(table):
    survey = survey_of(table)
    together = Model(joint=False, benchmark=None, uncertainty="none").fit(survey).smoothed
    alone = Model(uncertainty="none").fit(survey.select("B"))
    np.testing.assert_allclose(together.query("region == 'B'")[NUMBERS], alone.smoothed[NUMBERS], atol=2e-3)
    assert set(alone.smoothed["region"]) == {"B"} and any("one region" in notice for notice in alone.notices)


def with_one_free(fit, **settings):
    """The fit's model with only `level_sd` free, and a function from its value to the fit at that value."""
    rows = fit.parameters.query("name != 'level_sd'").groupby("name")
    fixed = {
        name: dict(zip(part["region"], part["estimate"], strict=True))
        if len(part) > 1
        else part["estimate"].item()
        for name, part in rows
    }
    model = Model(fixed=fixed, benchmark=None, shocks=None)
    free = model.replace(**settings).fit(fit.survey)
    return free, lambda value: model.replace(fixed=fixed | {"level_sd": value}).fit(fit.survey)


def test_first_order_uncertainty_is_twice_the_delta_method(fit):
    free, at = with_one_free(fit)
    value, se = free.parameters.query("not fixed")[["estimate", "se"]].iloc[0]
    below, centre, above = (at(value + step).filtered for step in (-1e-4, 0, 1e-4))
    slope = (above["estimate"] - below["estimate"]) / 2e-4
    added = free.filtered["se"] ** 2 - centre["se"] ** 2
    assert added.max() > 1e-3
    np.testing.assert_allclose(added, 2 * (slope * se) ** 2, rtol=0.01, atol=1e-6)


def test_forecasts_average_the_variance_over_the_sizes(fit):
    free, at = with_one_free(fit)
    value, se = free.parameters.query("not fixed")[["estimate", "se"]].iloc[0]
    # Gauss-Hermite quadrature over the normal posterior of log(level_sd).
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    tables = [at(value * np.exp(node * se / value)).forecast(12) for node in nodes]
    squares = [table["se"] ** 2 + (table["estimate"] - tables[2]["estimate"]) ** 2 for table in tables]
    expected, found = np.average(squares, axis=0, weights=weights), free.forecast(12)["se"] ** 2
    np.testing.assert_allclose(found, expected, rtol=0.03)
    assert (found / tables[2]["se"] ** 2).max() > 1.06


def test_hamiltons_draws_add_the_spread_to_the_mean_variance(fit):
    free, at = with_one_free(fit, uncertainty="draws", draws=5)
    value, se = free.parameters.query("not fixed")[["estimate", "se"]].iloc[0]
    values = [draw["level_sd"][0] * free.state()["baseline"]["unit"] for draw in free.state()["variants"]]
    assert len(values) == 5 and 0.2 * se < np.std(values) < 2.5 * se
    centre = at(value).filtered["estimate"]
    expected = np.mean(
        [
            table["se"] ** 2 + (table["estimate"] - centre) ** 2
            for table in (at(one).filtered for one in values)
        ],
        axis=0,
    )
    np.testing.assert_allclose(free.filtered["se"] ** 2, expected, rtol=1e-7)


def test_a_few_directions_carry_the_whole_first_order_effect(fit, monkeypatch):
    model = Model(benchmark=None)
    none = fit.apply(fit.survey, model=model.replace(uncertainty="none")).smoothed["se"] ** 2
    few = fit.apply(fit.survey, model=model).smoothed["se"] ** 2 - none
    monkeypatch.setattr(uncertainty, "DIRECTIONS", {"pooled": 100})
    every = model.fit(fit.survey).smoothed["se"] ** 2 - none
    assert few.min() >= 0 and few.sum() == pytest.approx(every.sum(), rel=0.15)


def test_draws_have_the_published_mean_and_se(fit):
    draws, published = fit.draws("trend", "A", count=4000), fit.smoothed.query("region == 'A'")
    np.testing.assert_allclose(
        np.sqrt(np.diag(fit.covariance("trend", "A"))), published["trend_se"], rtol=1e-7
    )
    np.testing.assert_allclose(draws.mean(axis=1), published["trend"], atol=0.03)
    np.testing.assert_allclose(draws.diff().std(axis=1)[1:], published["trend_change_se"][1:], rtol=0.06)


def test_simulated_parameters_are_recovered_and_intervals_cover():
    simulation = atlantic_example(3, periods=144)
    fit = Model.paper().replace(pooled=True, benchmark=None).fit(simulation.survey)
    found = fit.parameters.set_index("name")
    for name, truth in {
        "ar_1_1": 0.15,
        "ar_2_1": 0.5,
        "ar_4_1": 0.5,
        "ar_4_2": 0.12,
        "level_correlation": 0.5,
    }.items():
        assert abs(found.loc[name, "estimate"] - truth) < 3 * found.loc[name, "se"] < 0.75, name
    both = fit.smoothed.merge(simulation.truth, on=["period", "region"], suffixes=("", "_true"))
    assert 0.9 < both["estimate_true"].between(both["lower"], both["upper"]).mean() < 0.99


def test_a_zero_with_zero_se_does_not_pin_the_filter(table):
    table = table.assign(estimate=table["estimate"] - 5.0).query("estimate > 0").copy()
    row = table.query("region == 'A' and '2015Q1' <= period <= '2015Q1'").index[0]
    table.loc[row, ["estimate", "se"]] = 0.0
    for design_se in ("smooth", "given", "regression"):
        result = (
            Model(design_se=design_se)
            .fit(survey_of(table))
            .filtered.query("region == 'A' and '2015Q1' <= period <= '2015Q1'")
        )
        assert result["estimate"].item() > 1 and result["se"].item() > 0.15


def test_a_late_region_is_blank_in_real_time_and_back_cast(table):
    fit = Model().fit(survey_of(table.query("region != 'B' or period >= '2014Q1'")))
    assert np.isnan(wide(fit.filtered, "estimate")[1, :16]).all()
    assert (
        np.isfinite(wide(fit.filtered, "estimate")[[0, 2, 3]]).all() and np.isfinite(fit.smoothed["se"]).all()
    )
    assert wide(fit.smoothed, "se")[1, 0] > 1.5 * wide(fit.smoothed, "se")[1, 20]


@pytest.mark.parametrize("kept", [[], ["n"]])
def test_without_se_the_spread_between_panels_serves(fit, table, kept):
    bare = Model().fit(survey_of(table.assign(n=500).drop(columns=["se", *({"n"} - set(kept))])))
    assert any("spread between panels" in notice for notice in bare.notices)
    assert (bare.smoothed["se"] / fit.smoothed["se"]).median() == pytest.approx(1, abs=0.15)


def test_three_years_of_three_regions_fit():
    survey = atlantic_example(periods=36).survey
    for model in (Model(), Model.paper()):
        fit = model.fit(survey.select(survey.regions[:3]))
        assert fit.converged and np.isfinite(fit.smoothed["se"]).all()


def test_a_failed_search_says_so(table, monkeypatch):
    monkeypatch.setattr(optimising, "MAX_ITERATIONS", 0)
    fit = Model.paper(panels=4).fit(survey_of(table))
    assert fit.summary()["converged"] is False and "DID NOT CONVERGE" in str(fit)
    assert any("did not converge" in notice for notice in fit.notices)


def test_percentages_stay_in_range_and_still_add_up():
    table = small_table(3, 32)
    table["estimate"] = np.maximum(table["estimate"] - np.where(table["region"] == "A", 8.6, 4.0), 0)
    free, bounded = (Model(bounds=bounds).fit(survey_of(table)) for bounds in (None, "percent"))
    assert free.filtered["estimate"].min() < 0
    for result in (bounded.smoothed, bounded.filtered, bounded.forecast(8)):
        assert result[["estimate", "trend", "lower"]].min().min() >= 0
    weighted = (wide(bounded.filtered, "estimate")[:-1] * wide(bounded.weights, "weight")).sum(axis=0)
    np.testing.assert_allclose(weighted, wide(bounded.filtered, "direct")[-1], rtol=1e-9)


def test_minas_gerais(shared):
    folder = shared / "data" / "minas_gerais"
    fit = Model().fit(read_survey(folder / "panels.csv", rotation="5"))
    state, direct = (
        pd.read_csv(folder / "state.csv"),
        pd.read_csv(folder / "direct.csv").sort_values(["period", "region"]),
    )
    weight = wide(direct, "labour_force")
    assert fit.converged
    for result in (fit.smoothed, fit.filtered):
        total = np.average(wide(result, "estimate")[:-1], weights=weight, axis=0)
        np.testing.assert_allclose(total, state["estimate"], atol=1e-6, rtol=0)
    assert np.median(wide(fit.smoothed, "se")[:-1] / wide(direct, "se")) < 0.8


def test_argentina(shared):
    fit = Model().fit(read_survey(shared / "data" / "argentina" / "panels.csv", rotation="2-2-2"))
    gap = fit.smoothed.query("'2007Q3' <= period <= '2007Q3'")
    assert fit.converged and gap["direct"].isna().all() and np.isfinite(fit.smoothed["se"]).all()
    assert gap["estimate"].between(2, 12).all()


@pytest.mark.parametrize("uncertainty", ["first-order", "draws"])
def test_a_region_that_absorbs_the_benchmark_shows_it_in_its_se(uncertainty):
    """Maximum likelihood finds A rigid, so B takes all of A's survey error, though A might well move."""
    table = small_table(2, 24)
    in_a = table["region"] == "A"
    table["labour_force"] = np.where(in_a, 5.0, 1.0)
    noise = np.random.default_rng(0).standard_normal((24, 4))
    table.loc[in_a, "estimate"] = (50 + 10 * (noise - 0.6 * noise.mean(axis=1, keepdims=True))).ravel()
    table.loc[in_a, "se"] = 10.0
    model = Model.paper(panels=4).replace(
        errors=PanelErrors(order=0), design_se="given", uncertainty=uncertainty, draws=10
    )
    smoothed = model.fit(survey_of(table)).smoothed.query("region == 'B'")
    moved = np.sqrt(((smoothed["estimate"] - smoothed["direct"]) ** 2).mean())
    assert moved > 3 * smoothed["direct_se"].mean()
    assert smoothed["se"].mean() > moved
