from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.composite import CompositeControls, modified_regression
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.simulate.persons import simulate_persons
from lfs_ssm.weighting import Measure, PanelDesign

RATE = Measure("unemployed", denominator="active", percent=True)
DESIGN = PanelDesign(cluster="dwelling", person=["dwelling", "person"], replicates=10)
CONTROLS = CompositeControls(variables=["unemployed", "active"], sex="sex", age="age")


def simulate(**options):
    result = simulate_persons(**{"regions": 2, "periods": 4, "dwellings": 60, "rotation": 4} | options)
    status = result.table["status"]
    return replace(
        result, table=result.table.assign(unemployed=status == "unemployed", active=status != "inactive")
    )


@pytest.fixture(scope="module")
def persons():
    return simulate().table


def run(persons, design=DESIGN, resume=None, **controls):
    return modified_regression(
        persons, RATE, design=design, controls=replace(CONTROLS, **controls), resume=resume
    )


@pytest.mark.parametrize(
    ("method", "share", "greg_share"),
    [("mr1", 0, 0), ("mr2", 1, 0), ("mixed", 2 / 3, 0), ("mrp", None, 0.25)],
)
def test_weights_equal_the_textbook_chain(persons, method, share, greg_share):
    found = run(persons, method=method, greg_share=greg_share).weights
    keys, before = ["unemployed", "active"], None
    for _, now in persons[persons["region"] == "Region B"].groupby("period"):
        d, y = now["weight"].to_numpy(), now[keys].to_numpy(float)
        w = d
        if before is not None:
            earlier = now[["dwelling", "person"]].merge(before, how="left")[keys].to_numpy(float)
            m = ~np.isnan(earlier[:, :1])
            step = np.nan_to_num(earlier - y)
            target, size = before["final"] @ before[keys].astype(float), before["weight"].sum()
            if method == "mrp":
                z = np.where(m, earlier, y + d @ step / (d @ m))
            else:
                z = (1 - share) * np.where(m, earlier, target / size) + share * (y + d.sum() / (d @ m) * step)
            x = np.c_[np.ones(len(d)), z * size / d.sum()]
            w = d * (
                1 + (1 - greg_share) * x @ np.linalg.solve((x.T * d) @ x, np.r_[d.sum(), target] - d @ x)
            )
        np.testing.assert_allclose(found[now.index], w, rtol=1e-8)
        before = now.assign(final=w)


@pytest.mark.parametrize("weighting", [{}, {"method": "logit", "bounds": (0.2, 4), "household": "dwelling"}])
def test_each_replicate_goes_through_the_whole_chain(weighting):
    simulated = simulate()
    noise = np.random.default_rng(0).uniform(0.5, 1.5, (8, simulated.table["dwelling"].max() + 1))
    columns = {
        f"r{k}": simulated.table["weight"] * row[simulated.table["dwelling"]] for k, row in enumerate(noise)
    }
    persons = simulated.table.assign(**columns)
    design = replace(DESIGN, replicates=list(columns), totals=simulated.totals, **weighting)
    whole, alone = run(persons, design), run(persons, replace(design, weight="r3"))
    deviation = whole.state.deviations[(whole.state.history["region"] != "Total").to_numpy(), 3] * np.sqrt(8)
    np.testing.assert_allclose(whole.table["estimate"] + deviation, alone.table["estimate"], rtol=1e-7)
    counts = whole.weights.groupby([persons["period"], persons["region"], persons["age_group"]]).sum()
    np.testing.assert_allclose(counts, np.tile(simulated.totals["total"], 4))
    if weighting:
        assert whole.weights.groupby([persons["period"], persons["dwelling"]]).std().max() < 1e-8


@pytest.mark.parametrize(("rotation", "lag"), [("2-2-2", 1), ("1-2(5)", 3)])
def test_resuming_from_a_file_equals_one_run(tmp_path, rotation, lag):
    persons = simulate(rotation=rotation, periods=7).table
    whole, old = run(persons, lag=lag), persons["period"] <= "2020-04"
    run(persons[old], lag=lag).state.save(tmp_path / "state.npz")
    later = persons[~old].sample(frac=1, random_state=0).astype({"dwelling": str, "period": str})
    resumed = run(later, resume=tmp_path / "state.npz", lag=lag)
    pd.testing.assert_frame_equal(resumed.table, whole.table, rtol=1e-7)
    np.testing.assert_allclose(resumed.weights, whole.weights[later.index], rtol=1e-7)


def test_a_state_refuses_other_settings_old_periods_and_damage(persons, tmp_path):
    state, new = run(persons[persons["period"] < "2020-04"]).state, persons[persons["period"] == "2020-04"]
    with pytest.raises(InputError, match="made with method = mixed, not mr1"):
        run(new, resume=state, method="mr1")
    with pytest.raises(InputError, match="already reaches 2020-03"):
        run(persons, resume=state)
    state.save(tmp_path / "state.npz")
    (tmp_path / "state.npz").write_bytes((tmp_path / "state.npz").read_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        run(new, resume=tmp_path / "state.npz")


def test_links_that_disagree_are_cut_and_counted(persons):
    last = persons[persons["period"] == "2020-04"].reset_index()
    rows = last.merge(persons.loc[persons["period"] == "2020-03", ["dwelling", "person"]])["index"][:5]
    wrong, renamed = persons.copy(), persons.copy()
    wrong.loc[rows[:2], "sex"] = 9
    wrong.loc[rows[2:], "age"] += 20
    renamed.loc[rows, "person"] += 50
    with collect_notices(quiet=True) as notices:
        found = run(wrong)
    assert any("disagree on sex or age" in notice and notice.endswith(": 5.") for notice in notices)
    np.testing.assert_allclose(found.weights, run(renamed).weights)


def test_a_missing_period_restarts_the_chain_and_no_links_is_an_error(persons):
    gapped = persons[persons["period"] != "2020-03"]
    with collect_notices(quiet=True) as notices:
        found = run(gapped)
    last = gapped["period"] == "2020-04"
    np.testing.assert_allclose(found.weights[last], gapped["weight"][last])
    assert "2020-04: the earlier period has no records" in notices[0]
    with pytest.raises(InputError, match="Nobody is linked"):
        run(simulate(rotation="1-2(5)").table)


@pytest.mark.parametrize("method", ["mr1", "mr2", "mrp"])
def test_births_and_deaths_leave_a_census_of_a_changing_frame_unchanged(method):
    values = np.random.default_rng(0).lognormal(size=(2, 30))
    first = pd.DataFrame({"period": "2020Q1", "unit": range(20), "y": values[0, :20], "birth": 0, "death": 0})
    second = pd.DataFrame({"period": "2020Q2", "unit": range(30), "y": values[1]})
    second = second.assign(birth=second["unit"] >= 20, death=second["unit"] < 4)
    units = pd.concat([first, second], ignore_index=True).assign(weight=1.0, overlap=1)
    design = PanelDesign(person="unit", replicates=["weight", "weight"])
    marks = {"births": "birth", "deaths": "death", "would_overlap": "overlap"}

    def total(records, **marks):
        controls = CompositeControls(variables=["y"], method=method, **marks)
        return modified_regression(records, Measure("y", total=True), design=design, controls=controls).table[
            "estimate"
        ][1]

    assert total(units, **marks) == pytest.approx(values[1, 4:].sum())
    assert total(units[units["death"] == 0]) != pytest.approx(values[1, 4:].sum(), rel=1e-3)


def test_replicate_errors_match_the_spread_around_the_truth():
    simulated = simulate(regions=20, periods=24, dwellings=80, seed=3)
    truth = simulated.truth.rename(columns={"estimate": "truth"})
    found = run(simulated.table, replace(DESIGN, replicates=16)).table.merge(truth)
    change_error = found["change"] - found.groupby("region")["truth"].diff()
    assert ((found["estimate"] - found["truth"]) ** 2).mean() / (found["se"] ** 2).mean() == pytest.approx(
        1, abs=0.3
    )
    assert (change_error**2).mean() / (found["change_se"] ** 2).mean() == pytest.approx(1, abs=0.2)


def test_the_aggregate_has_no_change_when_a_region_comes_or_goes(persons):
    absent = (persons["period"] == "2020-02") & (persons["region"] == "Region B")
    whole = run(persons[~absent]).aggregate
    assert whole["estimate"].notna().all()
    for column in ("change", "change_se"):
        assert whole[column].notna().tolist()[:4] == [False, False, False, True]


def test_people_may_age_by_the_years_between_their_interviews(persons):
    pair = persons[persons["period"] <= "2020-02"]
    later = pair["period"] == "2020-02"
    spaced = pair.assign(period=np.where(later, "2023", "2020"), age=pair["age"] + 3 * later)
    np.testing.assert_allclose(run(spaced, lag=3).weights, run(pair).weights)


@pytest.mark.parametrize(
    "spell", [lambda ids: ids.astype(str).str.zfill(9), lambda ids: ids.astype(float).astype(str)]
)
def test_identifiers_link_whatever_their_padding(persons, spell):
    respelled = spell(persons["dwelling"]).where(persons["period"].dt.month % 2 == 0, persons["dwelling"])
    pd.testing.assert_frame_equal(run(persons.assign(dwelling=respelled)).table, run(persons).table)
