"""Runs real updates in child processes that die, or meet a full disk, at chosen points.

    python kill_updates.py FOLDER DATA SCRATCH [STRIDE]

Each child works on its own copy of FOLDER inside SCRATCH. A line of JSON says how each ended.
Children are forked from this process once it is warm, so that each does not pay for the imports.
"""

import json
import os
import resource
import shutil
import signal
import sqlite3
import sys
from itertools import count
from pathlib import Path

from lfs_ssm.cli.app import run


def watch_steps(folder, on_step):
    """Call `on_step` before each SQL statement that writes and each change to a file of the folder."""
    connect = sqlite3.connect

    def traced(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_trace_callback(lambda sql: sql.startswith(("BEGIN", "INSERT", "COMMIT")) and on_step())
        return connection

    def audit(event, arguments):
        changes = event in ("os.rename", "os.remove") or (event == "open" and arguments[2] & os.O_WRONLY)
        if changes and str(arguments[0]).startswith(str(folder)):
            on_step()

    sqlite3.connect = traced
    sys.addaudithook(audit)


def die_at_step(step):
    steps = count()
    return lambda folder: watch_steps(
        folder, lambda: next(steps) == step and os.kill(os.getpid(), signal.SIGKILL)
    )


def limit_files(size, *, die):
    """No file can grow beyond `size`. The system then kills the writer in mid-write, or refuses the write."""

    def arrange(folder):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if die else signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    return arrange


def main(original, data, scratch, stride="1"):
    def start(name, arrange, copy=True):
        folder = Path(scratch, name)
        if copy:
            shutil.copytree(original, folder)
        if (child := os.fork()) == 0:
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
            arrange(folder)
            code = run(["update", str(folder), data, "--no-report"])
            sys.stdout.flush()
            os._exit(code)
        return name, child

    def finish(name, child):
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        print(json.dumps({"name": name, "code": code}), flush=True)
        return code

    from lfs_ssm.production import update_release

    update_release(shutil.copytree(original, Path(scratch, "whole")), data, report=False)
    for step in count(0, int(stride)):
        if finish(*start(f"killed-{step}", die_at_step(step))) != -signal.SIGKILL:
            break
    before, after = (
        Path(folder, "vintages.sqlite").stat().st_size for folder in (original, f"{scratch}/whole")
    )
    for size in (*range(before - 5000, after, 4000 * int(stride) ** 2), after - 1):
        finish(*start(f"torn-{size}", limit_files(size, die=True)))
    for size in (0, before + 1, after - 1):
        finish(*start(f"full-{size}", limit_files(size, die=False)))
    shutil.copytree(original, Path(scratch, "raced"))
    for racer in [start("raced", lambda folder: None, copy=False) for _ in range(3)]:
        finish(*racer)


if __name__ == "__main__":
    main(*sys.argv[1:])
