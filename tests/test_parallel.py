import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.parallel import run_tasks


@pytest.mark.parametrize("workers", [1, 2])
def test_outcomes_come_in_order_with_their_errors_and_notices(workers):
    def task(number):
        notify(f"doing {number}")
        if number == 3:
            raise InputError("three is bad")
        return 12 / number

    with collect_notices() as printed:
        outcomes = list(run_tasks(task, range(5), workers=workers))
    assert [outcome.value for outcome in outcomes] == [None, 12, 6, None, 3]
    assert [outcome.notices for outcome in outcomes] == [(f"doing {n}",) for n in range(5)] and not printed
    assert "ZeroDivisionError" in outcomes[0].error and "in task" in outcomes[0].traceback
    with pytest.raises(InputError, match="three is bad"):
        outcomes[3].result()


def test_a_worker_that_dies_costs_only_its_own_task(tmp_path):
    def task(name):
        first_try = not (tmp_path / name).exists()
        (tmp_path / name).touch()
        if name == "always" or (name == "once" and first_try):
            os._exit(1)
        return name, os.environ["OPENBLAS_NUM_THREADS"]

    outcomes = list(run_tasks(task, ["once", "always", "never"], workers=2))
    assert [outcome.value for outcome in outcomes] == [("once", "1"), None, ("never", "1")]
    assert "died" in outcomes[1].error


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("lfs_ssm.parallel._CONNECT_SECONDS", 0.3)
    # A port of this test's own, on which nothing listens.
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            list(run_tasks(abs, [1], scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}"))


def test_a_result_that_cannot_be_unpickled_is_not_blamed_on_memory():
    class Unreadable:
        def __reduce__(self):
            return int, ("not a number",)

    first, second = run_tasks(lambda bad: Unreadable() if bad else 1, [True, False], workers=2)
    assert "un-serialize" in first.error and second.value == 1


def test_a_blas_that_a_task_loads_late_has_one_thread_too():
    script = """
import threadpoolctl
from lfs_ssm.parallel import run_tasks

def task(_):
    import scipy.linalg
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

print(next(run_tasks(task, [0], workers=1)).result() - {1})
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"set()"


@pytest.mark.skipif(sys.platform != "linux", reason="reads the state of processes from /proc")
def test_workers_end_when_their_parent_is_killed(tmp_path):
    script = """
import os, pathlib, time
from lfs_ssm.parallel import run_tasks

def task(folder):
    pathlib.Path(folder, str(os.getpid())).touch()
    time.sleep(60)

list(run_tasks(task, [os.environ["FOLDER"]] * 2, workers=2))
"""

    def eventually(condition, seconds):
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.05)
        return condition()

    def running(worker):
        with suppress(OSError):
            return Path("/proc", worker.name, "stat").read_text().rpartition(")")[2].split()[0] != "Z"

    environment = os.environ | {"FOLDER": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-c", script], env=environment, stderr=subprocess.DEVNULL
    ) as parent:
        started = eventually(lambda: len(list(tmp_path.iterdir())) == 2, 50)
        parent.kill()
    assert started and eventually(lambda: not any(map(running, tmp_path.iterdir())), 10)


def test_a_dask_worker_with_other_code_is_refused(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = {"cls": distributed.Nanny, "options": {"nthreads": 1, "local_directory": str(tmp_path), **local}}
    scheduler = {"cls": distributed.Scheduler, "options": {"port": 0, **local}}

    def downgrade():
        import lfs_ssm

        lfs_ssm.__version__ = "0.0.9"

    with distributed.SpecCluster({0: worker}, scheduler, silence_logs=50) as cluster:
        assert next(run_tasks(abs, [-1], scheduler=cluster.scheduler_address)).result() == 1
        with distributed.Client(cluster, set_as_default=False) as client:
            client.run(downgrade)
        with pytest.raises(InputError, match=r"worker at .* has lfs-ssm 0\.0\.9 .* Install the same"):
            list(run_tasks(abs, [-1], scheduler=cluster.scheduler_address))
