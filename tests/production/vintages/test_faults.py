"""Killed processes, full disks, races and damaged stores."""

import json
import os
import re
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from lfs_ssm.production import fit_release, list_vintages, open_vintage, update_release
from lfs_ssm.simulate import simulate_persons


@pytest.fixture(scope="module")
def wrecks(tmp_path_factory):
    """Folders in which an update was cut short. LFS_SSM_KILL_STRIDE=1 kills one at every step.

    The release has modified regression beside the model, so its chain must survive too.
    """
    if not hasattr(os, "fork"):
        pytest.skip("needs fork")
    scratch = tmp_path_factory.mktemp("wrecks")
    persons = simulate_persons(regions=2, periods=13, dwellings=20, rotation=3, start="2018Q1").table
    (scratch / "m.toml").write_text('rotation = 3\n[microdata]\nbootstrap = 4\n[composite]\nmethod = "mr"')
    fitted, new = scratch / "before", persons["period"] == "2021Q1"
    fit_release(scratch / "m.toml", fitted, data=persons[~new], report=False)
    persons[new].to_csv(scratch / "new.csv", index=False)
    script, stride = Path(__file__).with_name("kill_updates.py"), os.environ.get("LFS_SSM_KILL_STRIDE", "3")
    command = [sys.executable, script, fitted, scratch / "new.csv", scratch, stride]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return scratch, [json.loads(line) for line in done.stdout.splitlines()], done.stderr


def runs_of(wrecks, kind):
    return [(wrecks[0] / run["name"], run["code"]) for run in wrecks[1] if run["name"].startswith(kind)]


@pytest.fixture
def recover(wrecks, contents):
    """Checks that nothing is lost, runs the update again, and tells how many vintages had survived."""
    old, new = (contents(wrecks[0] / name, store=False) for name in ("before", "whole"))
    assert old["composite.csv"] != new["composite.csv"]

    def check(folder):
        for name in old:
            assert (folder / name).read_bytes() in (old[name], new[name])
        survivors = len(list_vintages(folder, check=True))
        assert open_vintage(folder, 1).files == old
        assert open_vintage(folder).files == (old, new)[survivors - 1]
        update_release(folder, wrecks[0] / "new.csv", report=False)
        assert contents(folder, store=False) == new and len(list_vintages(folder)) == 2
        return survivors

    return check


def test_an_update_killed_at_any_step_loses_nothing(wrecks, recover):
    *killed, (_, last) = runs_of(wrecks, "killed")
    assert len(killed) >= 12 and last == 0
    assert {recover(folder) for folder, _ in killed} == {1, 2}


def test_an_update_killed_in_the_middle_of_its_commit_loses_nothing(wrecks, recover):
    torn = runs_of(wrecks, "torn")
    assert {code for _, code in torn} == {-signal.SIGXFSZ}
    assert all((folder / "vintages.sqlite-journal").exists() for folder, _ in torn)
    assert {recover(folder) for folder, _ in torn} == {1}


def test_a_full_disk_gets_a_message_and_loses_nothing(wrecks, recover):
    full = runs_of(wrecks, "full")
    assert [code for _, code in full] == [1, 1, 1]
    assert "free space" in wrecks[2] and "Traceback" not in wrecks[2]
    assert {recover(folder) for folder, _ in full} == {1}


def test_three_updates_at_once_store_one_vintage(wrecks, contents):
    raced = runs_of(wrecks, "raced")
    assert [code for _, code in raced] == [0, 0, 0]
    assert len(list_vintages(raced[0][0])) == 2
    assert contents(raced[0][0], store=False) == contents(wrecks[0] / "whole", store=False)


def test_a_disk_that_fills_after_the_commit_is_repaired(folder, cli, save, quarter, monkeypatch, contents):
    def no_space(descriptor):
        raise OSError(28, "No space left on device")

    command, before = ("update", folder, save(quarter(1)), "--no-report"), contents(folder, store=False)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", no_space)
        result = cli(*command)
    assert result.code == 1 and "Vintage 2 is safely stored" in result.err
    assert contents(folder, store=False) == before
    assert "Repaired" in cli(*command).out
    assert contents(folder, store=False) == open_vintage(folder, 2).files


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def flip_a_stored_bit(path):
    with closing(sqlite3.connect(path)) as connection:
        (blob,) = connection.execute("SELECT content FROM file WHERE name = 'filtered.csv'").fetchone()
    content = bytearray(path.read_bytes())
    content[content.index(blob[-40:])] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("harm", "remedy"),
    [
        (lambda path: path.write_bytes(b"period,region\n" * 500), "damaged.*backup"),
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "damaged.*backup"),
        (lambda path: path.write_bytes(b""), "holds no vintage"),
        (lambda path: path.unlink(), "has no vintages.sqlite"),
        (flip_a_stored_bit, "filtered.csv of vintage 1 fails its checksum"),
        (lambda path: execute(path, "DROP TABLE file"), "damaged.*backup"),
        (lambda path: execute(path, "DELETE FROM file WHERE name = 'manifest.json'"), "damaged.*backup"),
        (lambda path: execute(path, "DELETE FROM file WHERE name = 'summary.json'"), "damaged.*backup"),
        (
            lambda path: execute(path, "UPDATE file SET name = '../x.csv' WHERE name = 'smoothed.csv'"),
            "damaged",
        ),
        (lambda path: execute(path, "PRAGMA application_id = 7"), "not a store of vintages"),
        (lambda path: execute(path, "PRAGMA user_version = 2"), "newer lfs-ssm.*Upgrade"),
    ],
)
def test_a_damaged_or_newer_store_gets_a_remedy(folder, cli, save, quarter, contents, harm, remedy):
    harm(folder / "vintages.sqlite")
    before = contents(folder)
    for command in (("update", save(quarter(1))), ("forecast", "--steps", 2), ("report",)):
        result = cli(command[0], folder, *command[1:])
        assert result.code == 2 and re.search(remedy, result.err), result.err
    assert contents(folder) == before


def test_a_fit_completes_a_store_whose_first_fit_was_killed(tmp_path, history):
    (tmp_path / "vintages.sqlite").touch()
    assert fit_release(history, tmp_path, rotation=3, report=False).vintage.number == 1


def test_a_failing_report_does_not_lose_the_vintage(folder, cli, save, quarter, monkeypatch):
    def broken(*arguments, **options):
        raise ZeroDivisionError("in a chart")

    (folder / "report.html").write_text("last quarter's figures")
    monkeypatch.setattr("lfs_ssm.report.write_report", broken)
    result = cli("update", folder, save(quarter(1)))
    assert result.code == 1 and "in a chart" in result.err and "Stored as vintage 2" in result.out
    assert "2021Q1" in (folder / "smoothed.csv").read_text() and not (folder / "report.html").exists()
