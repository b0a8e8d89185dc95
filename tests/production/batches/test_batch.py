import os
import shutil
import signal

import pandas as pd
import pytest

from lfs_ssm.messages import InputError
from lfs_ssm.production import fit_batch, list_vintages, open_vintage, update_batch, update_release

GROUPS = ("15/24", "25+", "all")
QUICK = {"by": "age", "rotation": 3, "report": False}


@pytest.fixture(scope="module")
def long(simulate, rows):
    tables = simulate(2, regions=("a", "b")), simulate(3, regions=("a",)), rows
    return pd.concat([t.assign(age=age) for age, t in zip(GROUPS, tables, strict=True)], ignore_index=True)


@pytest.fixture(scope="module")
def past(long):
    return long[long["period"] <= "2020Q4"]


@pytest.fixture(scope="module")
def serial(past, tmp_path_factory):
    return fit_batch(past, tmp_path_factory.mktemp("serial"), workers=1, **QUICK)


def figures(batch):
    return (batch.folder / "published.csv").read_bytes()


def test_each_series_is_what_a_fit_of_it_alone_gives(serial, fitted):
    assert list(serial.table["age"]) == list(GROUPS) and set(serial.table["status"]) == {"stored"}
    assert (serial.folder / "age=all/smoothed.csv").read_bytes() == (fitted / "smoothed.csv").read_bytes()
    assert {path.name for path in serial.folder.iterdir() if path.is_dir()} == set(serial.table["series"])
    combined = pd.read_csv(serial.folder / "published.csv")
    assert combined.groupby("age").size().tolist() == [24 * 3, 24, 24 * 4]


def test_local_processes_equal_the_serial_run(serial, past, tmp_path):
    assert figures(fit_batch(past, tmp_path, workers=2, **QUICK)) == figures(serial)


def test_a_dask_cluster_that_loses_a_worker_equals_the_serial_run(serial, past, tmp_path):
    distributed = pytest.importorskip("distributed")
    # Each node opens a status port even with no dashboard, and that too must stay on this machine.
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = {"cls": distributed.Nanny, "options": {"nthreads": 1, "local_directory": str(tmp_path), **local}}
    scheduler = {"cls": distributed.Scheduler, "options": {"port": 0, **local}}
    with distributed.SpecCluster({0: worker, 1: worker}, scheduler, silence_logs=50) as cluster:
        killed = []

        class KillFirstBusyWorker(distributed.SchedulerPlugin):
            def transition(self, key, start, finish, *arguments, **options):
                if finish == "processing" and not killed:
                    address = cluster.scheduler.tasks[key].processing_on.address
                    (pid,) = [n.pid for n in cluster.workers.values() if n.worker_address == address]
                    os.kill(pid, signal.SIGKILL)
                    killed.append(pid)

        cluster.scheduler.add_plugin(KillFirstBusyWorker())
        batch = fit_batch(past, tmp_path / "out", scheduler=cluster.scheduler_address, **QUICK)
    assert killed and figures(batch) == figures(serial)


def test_a_bad_series_is_reported_and_the_rest_go_on(past, save, cli, tmp_path):
    broken = past.reset_index(drop=True).astype({"se": object})
    broken.loc[3, "se"] = "high"
    broken = broken[(broken["age"] != "25+") | (broken["period"] <= "2015Q2")]
    options = ("--by", "age", "--rotation", 3, "--workers", 1, "--no-report")
    result = cli("batch", save(broken, "long.csv"), "--out", tmp_path / "out", *options)
    assert result.code == 2 and "long.csv, row 5: 'high'" in result.err and "Error in age=25+" in result.err
    assert list(pd.read_csv(tmp_path / "out/batch.csv")["status"]) == ["refused", "refused", "stored"]


def test_an_interrupted_batch_resumes(serial, past, tmp_path):
    def interrupt(stage, fraction):
        if fraction > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit_batch(past, tmp_path, workers=1, progress=interrupt, **QUICK)
    resumed = fit_batch(past, tmp_path, workers=1, **QUICK)
    assert list(resumed.table["status"]) == ["unchanged", "unchanged", "stored"]
    assert figures(resumed) == figures(serial)
    changed = past.assign(estimate=past["estimate"] + (past["age"] == "25+"))
    assert list(fit_batch(changed, tmp_path, workers=1, **QUICK).table["vintage"]) == [1, 2, 1]


def test_a_batch_is_updated_like_its_series(serial, long, save, tmp_path):
    out = shutil.copytree(serial.folder, tmp_path / "out")
    alone = shutil.copytree(out / "age=all", tmp_path / "alone")
    new = long[long["period"] == "2021Q1"].replace({"age": {"25+": "25 plus"}}).rename(columns=str.upper)
    table = update_batch(out, save(new), workers=1, report=False).table.set_index("series")
    assert (
        "Fit it first" in table.loc["age=25 plus", "error"]
        and "not in the source" in table.loc["age=25+", "error"]
    )
    expected = update_release(alone, save(new), report=False).vintage.table
    pd.testing.assert_frame_equal(open_vintage(out / "age=all").table, expected)
    again = update_batch(out, save(new), workers=1, report=False).table
    assert set(again["status"]) == {"unchanged", "refused"} and len(list_vintages(out / "age=all")) == 2


def test_a_folder_of_model_files_is_fitted_and_updated(history, rows, save, cli, tmp_path):
    save('data = "../panels.csv"\nrotation = 3\n[read]\nselect = "region=NA"', "models/north.toml")
    save("rotaton = 3", "models/typo.toml")
    command = ("batch", tmp_path / "models", "--out", tmp_path / "out", "--workers", 1)
    save(history, "panels.csv")
    assert "Did you mean 'rotation'" in cli(*command).err and (tmp_path / "out/north/report.html").exists()
    (tmp_path / "models/typo.toml").unlink()
    save(rows, "panels.csv")
    assert cli(*command, "--update", "--no-report").code == 0
    assert list(list_vintages(tmp_path / "out/north")["last_period"]) == ["2020Q4", "2021Q4"]
    assert cli(*command, "--refit").code == cli(*command, "--update", "--separate").code == 2


@pytest.mark.parametrize(
    ("alter", "options", "message"),
    [
        (lambda t: t, {"by": "ages"}, "Is it 'age'"),
        (lambda t: t, {"by": ()}, "--by"),
        (lambda t: t, {"workers": 0}, "1 or more"),
        (lambda t: t.replace({"age": {"25+": "ALL"}}), {}, "differ only in case"),
        (lambda t: t.replace({"age": {"25+": ""}}), {}, "age is blank"),
    ],
)
def test_a_bad_batch_writes_nothing(past, tmp_path, alter, options, message):
    with pytest.raises(InputError, match=message):
        fit_batch(alter(past), tmp_path / "out", **QUICK | options)
    assert not (tmp_path / "out").exists()


def test_series_keep_their_folders_however_the_column_is_spelled(serial, past, tmp_path):
    out, shouted = shutil.copytree(serial.folder, tmp_path / "all"), past.rename(columns={"age": "AGE"})
    again = fit_batch(shouted, out, workers=1, **QUICK | {"by": "AGE"})
    updated = update_batch(out, shouted, by="Age", workers=1, report=False)
    for batch in (again, updated):
        assert list(batch.table["series"]) == list(serial.table["series"])
        assert set(batch.table["status"]) == {"unchanged"}


def test_region_names_the_column_of_regions_whatever_the_file_calls_it(long, tmp_path):
    table = long[long["age"] == "15/24"].drop(columns="age").rename(columns={"region": "Province"})
    first = fit_batch(table[table["period"] <= "2020Q4"], tmp_path, workers=1, **QUICK | {"by": "region"})
    later = update_batch(tmp_path, table, workers=1, report=False)
    assert list(first.table["series"]) == list(later.table["series"]) == ["region=a", "region=b"]
    assert set(later.table["status"]) == {"stored"}
