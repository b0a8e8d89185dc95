"""Embargoed files, drives without locks, read-only and full drives, and names in Latin-1."""

import errno
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from lfs_ssm.production import (
    fit_batch,
    forecast_release,
    list_vintages,
    open_vintage,
    update_batch,
    update_release,
)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs the modes, locks and names of Linux")
NO_LOCKS = """
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>
int refuse(int file, int command, void *argument) {
    if (command != F_SETLK && command != F_SETLKW && command != F_GETLK)
        return syscall(SYS_fcntl, file, command, argument);
    errno = ENOLCK;
    return -1;
}
int fcntl(int, int, ...) __attribute__((alias("refuse")));
int fcntl64(int, int, ...) __attribute__((alias("refuse")));
"""


def modes(folder):
    return {path.name: stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir() if path.is_file()}


def test_embargoed_results_stay_private_and_new_ones_follow_them(folder, quarter, monkeypatch):
    monkeypatch.setattr("lfs_ssm.report.write_report", lambda fit, path, **_: path.write_text("</html>"))
    (folder / "report.html").write_text("</html>")
    for path in folder.iterdir():
        path.chmod(0o600)
    (folder / "report.html").chmod(0o400)
    (folder / "published.csv").chmod(0o644)
    before = modes(folder)
    update_release(folder, quarter(1))
    forecast_release(folder, steps=2)
    after = modes(folder)
    assert "revisions.csv" in after and after == dict.fromkeys(after, 0o600) | before


def test_a_batchs_overview_keeps_its_mode(history, quarter, tmp_path):
    quick = {"workers": 1, "report": False}
    fit_batch(history.query("region == '01'").assign(sex="F"), tmp_path, by="sex", rotation=3, **quick)
    (tmp_path / "published.csv").chmod(0o600)
    update_batch(tmp_path, quarter(1).query("region == '01'").assign(sex="F"), **quick)
    assert modes(tmp_path)["published.csv"] == 0o600


def test_a_release_works_on_a_drive_without_locks(folder, save, quarter, tmp_path):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler, to take the locks away")
    library = tmp_path / "no_locks.so"
    subprocess.run(["cc", "-w", "-shared", "-fPIC", "-o", library, save(NO_LOCKS, "no_locks.c")], check=True)
    command = [sys.executable, "-m", "lfs_ssm", "update", folder, save(quarter(1)), "--no-report"]
    environment = os.environ | {"LD_PRELOAD": str(library)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=50)
    assert done.returncode == 0, done.stderr
    assert len(list_vintages(folder, check=True)) == 2 and not (folder / "vintages.sqlite.lock").exists()


def test_the_lock_that_a_killed_run_leaves_on_such_a_drive_is_named(folder, cli, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.lockf", refuse)
    monkeypatch.setattr("lfs_ssm.production.vintages.store._READ_WAIT_SECONDS", 0.05)
    (folder / "vintages.sqlite.lock").mkdir()
    done = cli("vintages", folder)
    assert done.code == 1 and f"remove {folder / 'vintages.sqlite.lock'}" in done.err
    (folder / "vintages.sqlite.lock").rmdir()
    assert cli("vintages", folder).code == 0


@pytest.mark.parametrize("fault", [errno.EROFS, errno.ENOSPC])
@pytest.mark.parametrize("command", ["export", "composite"])
def test_a_read_only_or_full_target_is_named(
    command, fault, folder, history, save, cli, tmp_path, monkeypatch
):
    out = tmp_path / "target"

    def failing(call):
        def attempt(path, *arguments, **options):
            if Path(path).parent == out:
                raise OSError(fault, os.strerror(fault), str(path))
            return call(path, *arguments, **options)

        return attempt

    source = folder if command == "export" else save(history)
    for function in ("replace", "unlink") if fault == errno.EROFS else ("replace",):
        monkeypatch.setattr(os, function, failing(getattr(os, function)))
    done = cli(command, source, "--out", out)
    error = done.err.splitlines()[-1]
    assert done.code == 1 and os.strerror(fault) in error and "draft" not in error and ".tmp" not in error
    assert f"{out}{os.sep}" in error


def test_names_in_latin_1_work_or_get_a_remedy(history, quarter, save, tmp_path):
    name = os.fsdecode("données".encode("latin-1"))
    save(history.query("region == '01'"), f"{name}/{name}.csv")
    save("rotation = 3\ndata = '*.csv'", f"{name}/{name}.toml")
    save(quarter(1).query("region == '01'"), f"{name}.csv")
    script = f"""
from lfs_ssm.cli.app import run
name = {name!r}
print("statuses", [run(command.replace("N", name).split()) for command in (
    "fit N --rotation 3 --title N --no-report --out N-out",
    "update N-out N.csv --no-report",
    "withdraw N-out 2 --reason N --no-report",
    "batch N --workers 1 --no-report --out all",
    "init N.csv",
)])"""
    environment = os.environ | {
        "PYTHONIOENCODING": "utf-8:backslashreplace",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert "statuses [0, 0, 0, 0, 2]" in done.stdout, done.stderr
    vintage = open_vintage(tmp_path / f"{name}-out")
    assert (vintage.summary["source"], vintage.settings.title) == ("données.csv", "données")
    assert (tmp_path / "all/données/published.csv").exists()
