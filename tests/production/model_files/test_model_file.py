import re

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.messages import InputError
from lfs_ssm.production import fit_release, open_vintage, read_model_file, update_release
from lfs_ssm.structural import Model

PARTS = '[model]\ncomponents = [{type = "trend"}, {type = "seasonal"}, {type = "irregular"}, %s]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rotaton = 3", "no key 'rotaton'. Did you mean 'rotation'"),
        ("rotation = '4-8'", "not a rotation pattern"),
        ("kind = 'count'", 'kind cannot be .count.. It is "rate", "mean" or "total"'),
        ("data = 3", 'Write data = "FILE"'),
        ("joint = false", "Move it under .model."),
        ("publication = 1", "starts with the line .publication."),
        ("[model]\nrotation = 3", "'rotation' belongs at the top"),
        ("[model]\njiont = false", "jiont"),
        ("[read]\ndecimals = ','", "Did you mean 'decimal'"),
        ("[publication]\nrevisions = -1", r"\[publication\]: revisions cannot be '-1'"),
        ("[publication]\nrevisions = true", "revisions cannot be"),
        ("[publication]\nrotation = 3", "belongs at the top"),
        ("[microdata.status]\nemplyed = 1", r"\[microdata.status\]: .* Did you mean 'employed'"),
        ("[microdata]\nmeasure = 'mean'", r"\[microdata\]: variable goes with"),
        ("kind = 'total'\n[microdata]", r"\[microdata\] gives rates"),
        (PARTS % '{type = "regressors", data = "absent.csv"}', "absent.csv"),
        ("rotation = ", "not valid TOML"),
    ],
)
def test_a_fault_is_named_with_its_file_and_remedy(save, text, message):
    with pytest.raises(InputError, match=f"^m.toml.*{message}"):
        read_model_file(save(text, "m.toml"))


def test_data_are_found_beside_the_file_and_can_be_overridden(save, history, cli, tmp_path, fitted):
    model = save("data = '..\\data\\panels.csv'\nrotation = 3", "models/m.toml")
    result = cli("fit", model, "--out", tmp_path / "out")
    assert result.code == 2 and "relative to the model file" in result.err
    save(history.iloc[:90], "data/panels.csv")
    assert len(read_model_file(model).read_survey().periods) == 10
    assert cli("fit", model, "--data", save(history), "--out", tmp_path / "out", "--no-report").code == 0
    pd.testing.assert_frame_equal(open_vintage(tmp_path / "out").table, open_vintage(fitted).table)


def test_init_writes_the_default_model_and_examples_that_all_work(save, history, cli, tmp_path):
    data = save(history.rename(columns={"estimate": 'rate "all"'}), "my data/panels.csv")
    command = ("init", data, "--out", tmp_path / "m.toml", "--read", 'estimate=rate "all"')
    assert cli(*command).code == 0
    written, text = read_model_file(tmp_path / "m.toml"), (tmp_path / "m.toml").read_text()
    assert written.model == Model() and 'data = "my data/panels.csv"' in text and "GUESS" in text
    np.testing.assert_allclose(written.read_survey().table["estimate"], history["estimate"], 1e-14)
    examples = read_model_file(save(re.sub(r"(?m)^# (\w+ = |    |\])", r"\1", text), "all.toml"))
    assert len(examples.model.components) == 4 and examples.settings.publication.decimals == 1
    assert cli(*command).code == 2 and (tmp_path / "m.toml").read_text() == text


def test_an_update_takes_newer_auxiliary_tables_and_guards_the_past(save, rows, history, quarter, tmp_path):
    claims = pd.DataFrame({"period": rows["period"].unique(), "claims": np.sin(np.arange(28.0))})
    save(claims.iloc[:24], "claims.csv", sep=";", decimal=",")
    regressors = '{type = "regressors", data = "claims.csv", read = {decimal = "comma"}}'
    model, out = save("rotation = 3\n" + PARTS % regressors, "m.toml"), tmp_path / "out"
    fit_release(model, out, data=history, report=False)
    with pytest.raises(InputError, match="--model"):
        update_release(out, quarter(1), report=False)
    save(claims, "claims.csv", sep=";", decimal=",")
    statuses = [update_release(out, quarter(1), model_file=model, report=False).status for _ in range(2)]
    assert statuses == ["stored", "unchanged"]
    claims.loc[20, "claims"] += 3
    save(claims, "claims.csv", sep=";", decimal=",")
    with pytest.raises(InputError, match="past real-time figures, from 2020Q1.*--revise"):
        update_release(out, quarter(2), model_file=model, report=False)
    assert update_release(out, quarter(2), model_file=model, revise=True, report=False).status == "stored"


def test_an_event_is_declared_with_its_period_and_remembered(folder, save, quarter):
    model = save(PARTS % '{type = "outlier", period = "2021Q1", region = "NA", panel = 2}', "m.toml")
    update_release(folder, quarter(1), model_file=model, report=False)
    events = update_release(folder, quarter(2), report=False).vintage.read("events").query("declared")
    assert list(events["period"].astype(str)) == ["2021Q1"]


def test_another_model_needs_a_refit_and_another_design_a_fit(folder, save, quarter):
    other = save("[model]\njoint = false", "m.toml")
    with pytest.raises(InputError, match="--refit"):
        update_release(folder, quarter(1), model_file=other, report=False)
    assert not update_release(folder, model_file=other, refit=True, report=False).fit.model.joint
    with pytest.raises(InputError, match="another rotation or kind"):
        update_release(folder, quarter(1), model_file=save("rotation = '1-1(3)'", "m.toml"))


def test_counts_and_their_rate_are_released_together(simulate, save, tmp_path):
    keys = ["period", "region", "panel"]
    jobless, working = (
        simulate(seed, kind="total", level=level).set_index(keys)[["estimate", "se"]] * 1000
        for seed, level in ((1, 40.0), (2, 500.0))
    )
    counts = (
        pd.concat([jobless, working], axis=1).set_axis(["u", "u_se", "employed", "sd"], axis=1).reset_index()
    )
    tables = '[labour_force]\nunemployed = "u"\nemployed_se = "sd"\n'
    tables += "[publication]\ndecimals = -2\nrate_decimals = 1"
    full = counts[["period", "region"]].drop_duplicates().assign(unemployed_se=2000.0, employed_se=2500.0)
    save(full, "full.csv")
    model = save(f'rotation = 3\n{tables}\n[model.errors]\ndata = "full.csv"', "m.toml")
    out = tmp_path / "out"
    fit_release(model, out, data=counts[counts["period"] < "2021Q4"], report=False)
    vintage = update_release(out, save(counts)).vintage
    for table, slack in (("smoothed", 1e-9), ("filtered", 1e-9), ("forecast", 1e-9), ("published", 0.2)):
        u, e, force = (
            vintage.read(f"{s}_{table}")["estimate"] for s in ("unemployed", "employed", "labour_force")
        )
        np.testing.assert_allclose(u + e, force, rtol=1e-12)
        np.testing.assert_allclose(vintage.read(table)["estimate"], 100 * u / force, atol=slack)
    total = vintage.read("unemployed_smoothed").query("region == 'Total'")["estimate"]
    np.testing.assert_allclose(total, counts.groupby("period")["u"].sum())
    assert 'href="employed_report.html"' in (out / "report.html").read_text("utf-8")
    assert (out / "employed_report.html").exists() and "not used" not in str(vintage.summary)
    for count in ("unemployed", "employed"):
        assert set(getattr(vintage.fit, count).model.errors.data.columns["se"]) == set(full[f"{count}_se"])
    assert update_release(out, counts, model_file=model, report=False).status == "unchanged"
    with pytest.raises(InputError, match="bounds cannot suit both"):
        fit_release(model, out, data=counts, model=Model(bounds="percent"))


def test_fit_and_update_run_from_person_records(save, tmp_path):
    from lfs_ssm.simulate.persons import simulate_persons

    persons = simulate_persons(regions=2, periods=17, dwellings=40, rotation=3, start="2017Q1").table
    persons = persons.rename(columns={"weight": "pondera"})
    last = persons["period"] == persons["period"].max()
    save(persons[~last], "persons.csv")
    model = save(
        'data = "persons.csv"\nrotation = 3\n[microdata]\nweight = "pondera"\nbootstrap = 20', "m.toml"
    )
    fit_release(model, tmp_path / "out", report=False)
    model.unlink()
    smoothed = update_release(tmp_path / "out", save(persons[last]), report=False).vintage.read("smoothed")
    weights = persons[last].groupby("status", observed=True)["pondera"].sum()
    rate = 100 * weights["unemployed"] / (weights["unemployed"] + weights["employed"])
    assert smoothed.query("region == 'Total'")["direct"].iloc[-1] == pytest.approx(rate)
    assert update_release(tmp_path / "out", persons, report=False).status == "unchanged"
