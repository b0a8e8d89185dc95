import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import read_survey
from lfs_ssm.messages import InputError
from lfs_ssm.production import (
    fit_release,
    forecast_release,
    list_vintages,
    open_vintage,
    update_release,
    withdraw_vintage,
)
from lfs_ssm.survey import Survey

KEYS = ["period", "region"]


def update(folder, data=None, **options):
    return update_release(folder, data, report=False, **options)


def test_an_update_holds_the_parameters_and_every_past_real_time_digit(folder, rows, history):
    before, first = (folder / "filtered.csv").read_bytes(), open_vintage(folder)
    release = update(folder, rows)
    assert release.status == "stored" and release.flags == ()
    assert (folder / "filtered.csv").read_bytes().startswith(before)
    pd.testing.assert_frame_equal(release.vintage.read("parameters"), first.read("parameters"))
    direct = first.fit.apply(Survey.from_table(rows, rotation=3))
    for name in ("filtered", "smoothed"):
        pd.testing.assert_frame_equal(release.vintage.read(name), getattr(direct, name), check_dtype=False)
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["last_period"], summary["vintage"], summary["estimated_in_vintage"]) == ("2021Q4", 2, 1)


def test_periods_added_singly_give_the_figures_of_periods_added_together(folder, tmp_path, quarter, save):
    update(folder, model_file=save("[publication]\nrevisions = 1", "policy.toml"))
    other = shutil.copytree(folder, tmp_path / "moved" / "copy")
    together = update(other, quarter(1, 2, 3)).vintage
    singly = [update(folder, quarter(step)).vintage for step in (1, 2, 3)][-1]
    for name in ("published", "smoothed", "filtered", "forecast"):
        pd.testing.assert_frame_equal(singly.read(name), together.read(name), rtol=1e-9, atol=1e-9)


def test_the_same_file_twice_changes_nothing(folder, cli, save, quarter, contents):
    command = ("update", folder, save(quarter(1)), "--no-report")
    assert cli(*command).code == 0
    once = contents(folder)
    again = cli(*command)
    assert (again.code, contents(folder)) == (0, once)
    assert "Nothing new" in again.out


def test_a_refit_equals_a_new_fit_and_is_not_repeated(folder, rows, tmp_path):
    refit = update(folder, rows, refit=True).vintage
    fresh = fit_release(rows, tmp_path / "fresh", rotation=3, report=False).vintage
    pd.testing.assert_frame_equal(refit.read("smoothed"), fresh.read("smoothed"))
    assert not refit.read("parameters").equals(open_vintage(folder, 1).read("parameters"))
    assert update(folder, rows, refit=True).status == "unchanged"


def test_revised_data_need_the_flag_and_are_tabulated(folder, cli, save, rows, contents):
    changed = rows.copy()
    changed.loc[100, "estimate"] += 1
    before, command = contents(folder), ("update", folder, save(changed), "--no-report")
    refused = cli(*command)
    assert (refused.code, contents(folder)) == (2, before) and "--revise" in refused.err
    assert cli(*command, "--revise").code == 0
    old, new = open_vintage(folder, 1), open_vintage(folder, 2)
    (cell,) = new.read("data_revisions").to_dict("records")
    assert cell["current"] - cell["previous"] == pytest.approx(1)
    listed = new.read("revisions").query("table == 'filtered' and column == 'estimate'")
    assert listed["period"].min() == rows.loc[100, "period"]
    for vintage, column in ((old, "previous"), (new, "current")):
        stored = listed[KEYS].merge(vintage.read("filtered"), on=KEYS)["estimate"]
        np.testing.assert_array_equal(stored, listed[column])


@pytest.mark.parametrize(
    ("shocks", "flag"), [("true", "Panel 2 of NA"), ("false", "2021Q1: NA, panel 2, is")]
)
def test_a_surprising_panel_is_flagged_on_screen_and_on_record(folder, cli, save, quarter, shocks, flag):
    new = quarter(1)
    new.loc[(new["region"] == "NA") & (new["panel"] == 2), "estimate"] += 8
    model = save(f"[model]\nshocks = {shocks}", "m.toml")
    result = cli("update", folder, save(new), "--model", model, "--refit", "--no-report")
    assert result.code == 0 and flag in result.out
    assert flag in open_vintage(folder).flags[0]


def test_a_skipped_period_is_estimated_once_confirmed(folder, cli, save, quarter):
    command = ("update", folder, save(quarter(2)), "--no-report")
    assert cli(*command).code == 2
    assert cli(*command, "--allow-missing").code == 0
    skipped = open_vintage(folder).read("smoothed").astype({"period": str}).query("period == '2021Q1'")
    assert len(skipped) == 4 and skipped["direct"].isna().all() and skipped["estimate"].notna().all()


def test_a_dry_run_shows_the_release_and_stores_nothing(folder, quarter, contents):
    before = contents(folder)
    trial = update_release(folder, quarter(1), dry_run=True)
    assert contents(folder) == before and "Nothing was stored" in repr(trial)
    pd.testing.assert_frame_equal(trial.table, update(folder, quarter(1)).table)


def test_a_withdrawn_vintage_stays_on_record_and_leaves_no_trace_in_the_next(folder, cli, quarter, contents):
    before = contents(folder, store=False)
    expected = update_release(folder, quarter(1), dry_run=True).vintage.read("smoothed")
    wrong = update(folder, quarter(1).assign(estimate=12.0)).vintage
    assert cli("withdraw", folder, 2, "--reason", "wrong weights", "--no-report").code == 0
    assert contents(folder, store=False) == before
    pd.testing.assert_frame_equal(update(folder, quarter(1)).vintage.read("smoothed"), expected)
    assert list(list_vintages(folder)["status"]) == ["superseded", "withdrawn", "current"]
    assert "wrong weights" in cli("vintages", folder, "--check").out
    pd.testing.assert_frame_equal(open_vintage(folder, 2).table, wrong.table)


def test_with_every_vintage_withdrawn_no_figures_are_left_in_the_folder(folder, quarter, contents):
    (folder / "notes.csv").write_text("mine")
    assert withdraw_vintage(folder, 1, reason="test run") is None
    assert set(contents(folder)) == {"vintages.sqlite", "notes.csv"}
    with pytest.raises(InputError, match="Every vintage .* is withdrawn"):
        update(folder, quarter(1))


def test_a_second_fit_adds_a_vintage_and_the_first_exports_as_published(
    folder, rows, cli, tmp_path, contents
):
    published = contents(folder, store=False)
    fit_release(rows.query("region == 'NA'"), folder, rotation=3, report=False)
    forecast_release(folder, steps=2, report=False)
    assert cli("export", folder, "--vintage", 1, "--out", tmp_path / "first").code == 0
    exported = contents(tmp_path / "first")
    assert exported.pop("data.csv") and exported == published
    assert cli("export", folder, "--out", tmp_path / "first").code == 2
    assert cli("export", folder, "--vintage", 3, "--out", tmp_path / "third").code == 2


def test_a_vintage_reopens_with_its_data_and_fit(fitted, history, tmp_path):
    vintage = open_vintage(fitted)
    assert vintage.fit.survey.regions == ("01", "NA", "São Paulo")
    np.testing.assert_array_equal(vintage.read("data")["estimate"], history["estimate"])
    pd.testing.assert_frame_equal(vintage.fit.smoothed, vintage.read("smoothed"), check_dtype=False)
    pytest.importorskip("python_calamine")
    sheet = pd.read_excel(
        vintage.export(tmp_path / "v.xlsx"),
        "smoothed",
        engine="calamine",
        keep_default_na=False,
        dtype=object,
    )
    assert list(sheet["region"]) == list(vintage.read("smoothed")["region"])
    np.testing.assert_allclose(sheet["estimate"].astype(float), vintage.read("smoothed")["estimate"], 1e-14)


def test_a_forecast_horizon_outlasts_repairs_and_updates(folder, cli, quarter):
    assert cli("forecast", folder, "--steps", 7, "--no-report").code == 0
    table = pd.read_csv(folder / "forecast.csv")
    np.testing.assert_allclose(table["estimate"], open_vintage(folder).fit.forecast(7)["estimate"])
    assert update(folder, quarter(0)).repaired == ()
    assert open_vintage(folder).read("forecast")["period"].nunique() == 4
    periods = update(folder, quarter(1)).vintage.read("forecast")["period"]
    assert (str(periods.min()), periods.nunique()) == ("2021Q2", 7)
    assert cli("forecast", folder, "--steps", 0).code == 2


def test_an_update_reads_as_the_fit_did_but_for_its_last_period(cli, save, rows, tmp_path):
    both = pd.concat([rows.assign(sex="F"), rows.assign(sex="M", estimate=1.0)])
    path = save(both.rename(columns={"estimate": "taxa"}), sep=";", decimal=",")
    reading = ("--read", "estimate=taxa", "--select", "sex=F", "--select", "period<=2020Q4")
    assert cli("fit", path, "--out", tmp_path / "out", "--rotation", 3, "--no-report", *reading).code == 0
    assert cli("update", tmp_path / "out", path, "--no-report", "--select", "period=2021Q1").code == 0
    assert cli("update", tmp_path / "out", path, "--no-report").code == 0
    assert list(list_vintages(tmp_path / "out")["last_period"]) == ["2020Q4", "2021Q1", "2021Q4"]
    np.testing.assert_allclose(
        open_vintage(tmp_path / "out").read("data")["estimate"], rows["estimate"], 1e-14
    )


def test_real_time_figures_that_another_version_would_move_are_kept_and_flagged(folder, quarter, monkeypatch):
    from lfs_ssm.production import Vintage

    read = Vintage.read

    def as_an_older_version_made_it(vintage, name):
        table = read(vintage, name)
        return table.assign(estimate=table["estimate"] + 0.1) if name == "filtered" else table

    monkeypatch.setattr(Vintage, "read", as_an_older_version_made_it)
    stored = open_vintage(folder).read("filtered")
    release = update(folder, quarter(1))
    assert "does not reproduce the real-time figures" in release.flags[0]
    pd.testing.assert_frame_equal(read(release.vintage, "filtered").iloc[: len(stored)], stored)


def test_minas_gerais_is_updated_quarter_by_quarter(shared, tmp_path):
    panels, out = shared / "data/minas_gerais/panels.csv", tmp_path / "out"
    fit_release(panels, out, rotation=5, options={"select": "period<=2024Q2"}, report=False)
    for step in (3, 4):
        before = (out / "filtered.csv").read_bytes()
        release = update(out, panels, options={"select": f"period=2024Q{step}"})
        assert (out / "filtered.csv").read_bytes().startswith(before)
    state = pd.read_csv(shared / "data/minas_gerais/state.csv")["estimate"]
    for name in ("smoothed", "filtered"):
        total = release.vintage.read(name).query("region == 'Total'")["estimate"]
        np.testing.assert_allclose(total, state, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("step", "closed"), [(0, False), (-1, True)])
def test_a_revision_that_the_policy_keeps_out_is_flagged(folder, save, quarter, step, closed):
    policy = save("[publication]\nrevisions = 1\n", "policy.toml")
    table = quarter(step).assign(estimate=lambda rows: rows["estimate"] + 0.5)
    release = update_release(folder, table, model_file=policy, revise=True, report=False)
    before, after = (
        one.table[one.table["period"].isin(table["period"])]
        for one in (open_vintage(folder, 1), release.vintage)
    )
    assert before.equals(after) == closed == any("policy has closed" in flag for flag in release.flags)


@pytest.mark.parametrize(("factor", "regions"), [(4.2, ["01", "NA", "São Paulo"]), (-1, ["01"])])
def test_a_period_far_outside_its_forecast_is_questioned_before_it_is_stored(
    folder, quarter, factor, regions
):
    new = quarter(1)
    new.loc[new["region"].isin(regions), "estimate"] *= factor
    with pytest.raises(InputError, match="in 2021Q1 is .* was expected.* --allow-jump"):
        update_release(folder, new, report=False)
    assert open_vintage(folder).number == 1
    assert any(
        "accepted as real" in flag
        for flag in update_release(folder, new, allow_jump=True, report=False).flags
    )


def test_a_crisis_is_flagged_and_stored(folder, quarter):
    new = quarter(1)
    release = update_release(folder, new.assign(estimate=new["estimate"] * 3), report=False)
    assert release.status == "stored" and release.flags


@pytest.mark.parametrize(
    ("name", "last"),
    [
        ("downloads/annual.tsv", "2020"),
        ("downloads/moving_quarters_se.csv", "2020-03"),
        ("geography/national_row_ine.csv", "2021Q2"),
    ],
)
def test_what_a_file_said_beside_its_rows_outlives_the_store_and_an_update(name, last, tmp_path):
    path = Path(__file__).parents[1] / "io/cases" / name
    fit_release(path, tmp_path, options={"select": f"period<={last}"}, report=False)
    assert (
        update_release(
            tmp_path, path, options={"select": f"period>={pd.Period(last) + 1}"}, report=False
        ).status
        == "stored"
    )
    stored, whole = open_vintage(tmp_path).surveys[""], read_survey(path)
    assert stored.periods.equals(whole.periods) and stored.annotations == whole.annotations
