"""Another run, or an error, comes between two steps of this one."""

import pytest

from lfs_ssm.production import (
    fit_batch,
    list_vintages,
    open_vintage,
    release,
    update_batch,
    update_release,
    withdraw_vintage,
)
from lfs_ssm.production.batches import batch
from lfs_ssm.production.vintages.store import open_store


def test_an_error_inside_the_lock_undoes_what_was_written(folder):
    with open_store(folder) as store, pytest.raises(KeyboardInterrupt), store.locked():
        store.withdraw(1, "half done")
        raise KeyboardInterrupt
    assert list(list_vintages(folder)["status"]) == ["current"]


def test_a_slow_update_does_not_write_its_files_over_a_later_ones(folder, quarter, contents, monkeypatch):
    def overtaken(*arguments, **options):
        monkeypatch.undo()
        update_release(folder, quarter(2), report=False)
        return release.refresh(*arguments, **options)

    monkeypatch.setattr(release, "refresh", overtaken)
    assert update_release(folder, quarter(1), report=False).vintage.number == 2
    assert contents(folder, store=False) == open_vintage(folder, 3).files


def test_a_batch_does_not_build_on_a_vintage_that_was_withdrawn_meanwhile(rows, tmp_path, monkeypatch):
    long, quick = rows.assign(sex="F"), {"workers": 1, "report": False}
    fit_batch(long[long["period"] <= "2021Q2"], tmp_path, by="sex", rotation=3, **quick)
    update_batch(tmp_path, long[long["period"] == "2021Q3"], **quick)
    work = batch._work

    def interrupted(job):
        withdraw_vintage(tmp_path / "sex=F", 2, reason="wrong weights", report=False)
        return work(job)

    monkeypatch.setattr(batch, "_work", interrupted)
    result = update_batch(tmp_path, long[long["period"] == "2021Q4"], **quick)
    assert "Another run changed" in result.failures["error"].item()
    assert list(list_vintages(tmp_path / "sex=F")["status"]) == ["current", "withdrawn"]
