"""A whole release on simulated data."""

import os
from pathlib import Path

from lfs_ssm.io import write_csv
from lfs_ssm.messages import InputError
from lfs_ssm.production.release import check_destination, current, fit_release, update_release
from lfs_ssm.production.sources import Progress
from lfs_ssm.production.vintages.folder import remove_report, write_file
from lfs_ssm.production.vintages.outcome import Release
from lfs_ssm.production.vintages.store import STORE_NAME, open_store
from lfs_ssm.simulate import atlantic_example

INPUTS = "simulated"
NEXT_MONTH = "next_month.csv"
_MONTHS = 96
_MODEL_FILE = """\
# The demo's model file. Its data are simulated; `lfs-ssm init` writes a fuller one for your own.
data = "history.csv"
rotation = "canada"
title = "Unemployment rate, Atlantic provinces"
unit = "%"
simulated = true

[publication]
decimals = 1
"""


def run_demo(
    out: str | os.PathLike[str] = "demo", *, seed: int = 0, report: bool = True, progress: Progress = None
) -> Release:
    """Fit eight years of a simulated monthly survey, all but the last month, and then release that month.

    The inputs go to the folder `simulated` inside `out`, with the truth and one more month to update with.
    """
    out = Path(out)
    _refuse_real_releases(out)
    simulation = atlantic_example(seed, periods=_MONTHS + 1)
    table, inputs = simulation.table, out / INPUTS
    released = table["period"].max() - 1
    write_csv(table[table["period"] < released], inputs / "history.csv")
    write_csv(table[table["period"] == released], inputs / "this_month.csv")
    write_csv(table[table["period"] > released], inputs / NEXT_MONTH)
    write_csv(simulation.truth, inputs / "truth.csv")
    write_file(inputs / "model.toml", _MODEL_FILE.encode())
    remove_report(out)
    fit_release(inputs / "model.toml", out, report=False, progress=progress)
    return update_release(out, inputs / "this_month.csv", report=report, progress=progress)


def _refuse_real_releases(out: Path) -> None:
    check_destination(out)
    if (out / STORE_NAME).exists():
        with open_store(out) as store:
            vintage = current(store)
        if vintage is not None and not vintage.settings.simulated:
            raise InputError(f"{out} holds a real release. Give the demo another folder with --out.")
