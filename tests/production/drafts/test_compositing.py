"""The composite estimate as part of a release."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import InputError
from lfs_ssm.analysis import benchmark_to_composite, fit_composite
from lfs_ssm.composite import composite_estimates
from lfs_ssm.production import fit_release, list_vintages, open_vintage, update_release, withdraw_vintage
from lfs_ssm.simulate import simulate_persons

RECORDS = 'rotation = 3\n[microdata]\nbootstrap = 8\n[composite]\nmethod = "mr"\ngreg_share = 0.1\n'


@pytest.fixture(scope="module")
def quarters(tmp_path_factory):
    """A folder of 14 quarterly files, and a release of the first 12."""
    root = tmp_path_factory.mktemp("records")
    persons = simulate_persons(regions=2, periods=14, dwellings=30, rotation=3, start="2018Q1").table
    (root / "files").mkdir()
    for period, rows in persons.groupby("period"):
        rows.to_csv(root / f"files/{period}.csv", index=False)
    (root / "model.toml").write_text(RECORDS)
    fit_release(
        root / "model.toml", root / "out", data=[root / "files/201*", root / "files/2020*"], report=False
    )
    return root


@pytest.fixture
def root(quarters, tmp_path):
    return shutil.copytree(quarters, tmp_path / "root")


def assert_as_one_run(cli, root, *options):
    assert (
        cli("composite", root / "model.toml", "--data", root / "files", *options, "--out", root / "one").code
        == 0
    )
    exported = open_vintage(root / "out").export(root / "exported")
    for name in ("composite.csv", "composite_total.csv", "links.csv"):
        expected = pd.read_csv(root / "one" / name)
        for folder in (root / "out", exported):
            pd.testing.assert_frame_equal(pd.read_csv(folder / name), expected, rtol=1e-10)
    assert not list(exported.glob("*.npz"))


def test_modified_regression_by_fit_and_updates_equals_one_run(root, cli):
    wrong = pd.read_csv(root / "files/2021Q1.csv")
    update_release(root / "out", wrong.assign(status=wrong["status"][::-1].to_numpy()), report=False)
    withdraw_vintage(root / "out", 2, reason="wrong file", report=False)
    assert cli("update", root / "out", root / "files/2021Q1.csv", "--no-report").code == 0
    assert cli("update", root / "out", "--data", root / "files", "--no-report").code == 0
    assert_as_one_run(cli, root)
    assert update_release(root / "out", root / "files", revise=True, report=False).status == "unchanged"


def test_a_revision_runs_the_chain_again_and_so_needs_every_period(root, cli):
    path = root / "files/2019Q2.csv"
    rows = pd.read_csv(path)
    rows.assign(weight=rows["weight"] * (1 + rows["sex"] / 10)).to_csv(path, index=False)
    with pytest.raises(InputError, match="needs the records of every period from 2018Q1"):
        update_release(root / "out", path, revise=True, report=False)
    assert len(list_vintages(root / "out")) == 1
    update_release(root / "out", root / "files", revise=True, report=False)
    assert_as_one_run(cli, root)


def test_other_settings_for_the_chain_need_a_revision(root, cli):
    (root / "model.toml").write_text(RECORDS.replace('"mr"', '"mr1"'))
    command = "update", root / "out", root / "model.toml", root / "files", "--no-report"
    assert "Add --revise" in cli(*command).err
    assert cli(*command, "--revise").code == 0
    assert_as_one_run(cli, root, "--method", "mr1")


def test_the_model_takes_modified_regression_as_its_input(root, monkeypatch):
    (root / "model.toml").write_text(RECORDS + 'use = "input"')
    fit_release(
        root / "model.toml",
        root / "out",
        data=root / "files",
        options={"select": "period<=2021Q1"},
        report=False,
    )
    shown = {}
    monkeypatch.setattr(
        "lfs_ssm.report.write_report", lambda fit, path, **given: shown.update(given) or path.touch()
    )
    release = update_release(root / "out", root / "files/2021Q2.csv")
    vintage, regions = release.vintage, shown["composite"].query("region != 'Total'")
    np.testing.assert_allclose(regions["direct"], vintage.surveys[""].direct.T.ravel())
    np.testing.assert_allclose(regions["estimate"], vintage.read("composite")["estimate"])
    assert "Modified regression for Total" in repr(release)
    np.testing.assert_allclose(vintage.fit.survey.table["estimate"], vintage.read("composite")["estimate"])
    assert not any("reproduce" in flag for flag in vintage.flags) and "panel" in vintage.read("data")


@pytest.mark.parametrize("use", ["beside", "input", "benchmark"])
def test_a_composite_of_panels_is_released_and_used_as_asked(use, history, rows, quarter, save, tmp_path):
    model = save(f'rotation = 3\n[composite]\nmethod = "ak"\noptimise = "change"\nuse = "{use}"', "m.toml")
    first = fit_release(model, tmp_path / "out", data=history, report=False).vintage
    panels = first.surveys[""]
    composite = composite_estimates(panels, method="ak", optimise="change")
    if use != "beside":
        expected = (
            fit_composite(composite) if use == "input" else benchmark_to_composite(composite).fit(panels)
        )
        np.testing.assert_allclose(
            first.read("smoothed")[["estimate", "se"]], expected.smoothed[["estimate", "se"]]
        )
    update_release(tmp_path / "out", quarter(1), report=False)
    restated = save(model.read_text() + "\n[model]\nbounds = 'percent'", "n.toml")
    update_release(tmp_path / "out", quarter(2), model_file=restated, report=False)
    vintage = open_vintage(tmp_path / "out")
    assert not any("reproduce" in flag for flag in vintage.flags)
    rebuilt = vintage.fit.filtered["estimate"][: len(first.read("filtered"))]
    np.testing.assert_allclose(rebuilt, first.read("filtered")["estimate"], rtol=1e-8)
    whole = composite_estimates(vintage.surveys[""], method="ak", optimise="change").table
    pd.testing.assert_frame_equal(vintage.read("composite"), whole, check_dtype=False)
    assert json.loads((tmp_path / "out/summary.json").read_text())["composite"] == {
        "method": "ak",
        "use": use,
    }


def test_a_composite_can_be_added_to_a_folder_but_not_made_its_input(folder, save):
    with pytest.raises(InputError, match="run `lfs-ssm fit`"):
        update_release(folder, model_file=save('[composite]\nuse = "input"', "m.toml"), report=False)
    vintage = update_release(
        folder, model_file=save("[composite]\nrho = 0.5", "m.toml"), report=False
    ).vintage
    expected = composite_estimates(vintage.surveys[""], rho=0.5).table
    np.testing.assert_allclose(pd.read_csv(folder / "composite.csv")["estimate"], expected["estimate"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[composite]\nmethod = "mr"', "needs person records"),
        ("[composite]\nk = 0.4", "no use for k"),
        ("[composite]\ngreg_share = 0.4", "no use for greg_share"),
        ('[microdata]\n[composite]\nmethod = "mr"\nuse = "benchmark"', 'use = "input"'),
        ('[composite]\nuse = "benchmark"\n[model]\nbenchmark = false', "switched off"),
        ('[composite]\nuse = "input"\n[model]\nerrors = false', "Remove errors"),
        ("[composite]\n[labour_force]", "one series"),
    ],
)
def test_contradictions_are_refused_before_anything_is_written(text, message, history, save, tmp_path):
    with pytest.raises(InputError, match=message):
        fit_release(save("rotation = 3\n" + text, "m.toml"), tmp_path / "out", data=history)
    assert not (tmp_path / "out").exists()
