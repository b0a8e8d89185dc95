"""Folders that earlier versions stored must keep opening. `make_stored_folder.py` made them."""

import hashlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from lfs_ssm import Model
from lfs_ssm.production import (
    fit_release,
    list_vintages,
    open_vintage,
    read_model_file,
    report_release,
    update_release,
)

STORED = Path(__file__).with_name("stored")


def folders_with(name):
    return sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.glob(f"*/*/{name}"))


@pytest.fixture(params=folders_with("vintages.sqlite"))
def old(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / "old")


def assert_same_figures(table, expected):
    """To 1e-5 of a standard error, which allows for rounding on other machines."""
    numbers = expected.select_dtypes("float").columns
    slack = 1e-5 * max(expected["se"].max(), 1)
    pd.testing.assert_frame_equal(
        table[numbers].reset_index(drop=True), expected[numbers], check_dtype=False, rtol=1e-9, atol=slack
    )


def test_it_is_exported_as_published(old, tmp_path):
    assert list_vintages(old, check=True)["status"].iloc[-1] == "current"
    exported = open_vintage(old).export(tmp_path / "exported")
    for name, checksum in json.loads((old / "checksums.json").read_text()).items():
        assert hashlib.sha256((exported / name).read_bytes()).hexdigest() == checksum, name


@pytest.mark.parametrize("table", ["smoothed", "filtered"])
def test_its_fit_is_rebuilt_with_the_stored_figures(old, table):
    vintage = open_vintage(old)
    rebuilt = getattr(vintage.fit, table)
    if "series" in rebuilt:
        rebuilt = rebuilt[rebuilt["series"] == "rate"]
    assert_same_figures(rebuilt, vintage.read(table))


def test_it_is_updated_as_its_own_version_would_have(old):
    before = open_vintage(old)
    release = update_release(old, old / "next.csv", report=False)
    assert release.vintage.number == before.number + 1
    assert not any("reproduce" in flag for flag in release.flags)
    for path in old.glob("next_*.csv"):
        expected = pd.read_csv(path)
        table = release.vintage.read(path.stem.removeprefix("next_"))
        assert_same_figures(table.tail(len(expected)), expected)
    past = before.read("filtered")
    assert release.vintage.read("filtered")[past.columns].head(len(past)).equals(past)
    # Columns that its version lacked are filled in for the past too.
    filtered, rebuilt = release.vintage.read("filtered"), open_vintage(old).fitted.filtered[""]
    assert filtered.notna().sum().equals(rebuilt.notna().sum())
    assert update_release(old, old / "next.csv", report=False).status == "unchanged"


@pytest.mark.parametrize("name", ["0.1.0/no_se", "0.1.0/shock"])
def test_a_refit_gives_todays_default_even_with_no_new_data(name, tmp_path):
    old = shutil.copytree(STORED / name, tmp_path / "old")
    before = open_vintage(old)
    refitted = update_release(old, refit=True, report=False).vintage
    fresh = fit_release(before.surveys[""], tmp_path / "new", report=False).vintage
    assert refitted.number == 2 and refitted.fit.model == Model()
    assert_same_figures(refitted.read("smoothed"), fresh.read("smoothed"))
    assert update_release(old, refit=True, report=False).status == "unchanged"


def test_a_growing_seasonal_stays_additive_until_a_refit(tmp_path):
    old = shutil.copytree(STORED / "0.1.0/no_se", tmp_path / "old")
    assert update_release(old, old / "next.csv", report=False).vintage.summary["scale"] == "additive"
    assert update_release(old, refit=True, report=False).vintage.summary["scale"] == "multiplicative"


def test_its_own_model_file_changes_nothing_and_a_refit_keeps_what_that_chose(tmp_path):
    old = shutil.copytree(STORED / "0.1.0/rates", tmp_path / "old")
    (old / "model.toml").write_text(
        '[model]\ncomponents = [{ type = "trend" }, { type = "seasonal" }, { type = "irregular" },'
        ' { type = "level_shift", period = "2018Q1", region = "01" }]'
    )
    vintage = update_release(old, old / "next.csv", model_file=old / "model.toml", report=False).vintage
    assert_same_figures(vintage.read("smoothed").tail(12), pd.read_csv(old / "next_smoothed.csv"))
    refitted = update_release(old, refit=True, report=False).fit
    assert refitted.model == read_model_file(old / "model.toml").model


@pytest.mark.parametrize("version", sorted(path.name for path in STORED.iterdir() if path.is_dir()))
def test_its_history_is_listed_and_its_report_is_written(version, tmp_path):
    old = shutil.copytree(STORED / version / "rates", tmp_path / "old")
    assert list(list_vintages(old)["status"]) == ["superseded", "withdrawn", "current"]
    assert "Île" in report_release(old).read_text("utf-8")


@pytest.mark.parametrize("name", folders_with("composite_state.npz"))
def test_its_chain_of_modified_regression_goes_on(name, cli, tmp_path):
    old = shutil.copytree(STORED / name, tmp_path / "old")
    result = cli(
        "composite",
        old / "model.toml",
        "--method",
        "mr",
        "--resume",
        "--data",
        old / "next.csv",
        "--out",
        old,
    )
    assert result.code == 0, result.err
    assert_same_figures(pd.read_csv(old / "composite.csv"), pd.read_csv(old / "next_composite.csv"))
