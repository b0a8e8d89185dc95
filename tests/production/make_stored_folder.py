"""Makes the stored folders that every later version must open. Their data are simulated.

    python tests/production/make_stored_folder.py

They go into stored/VERSION, one for each kind of release. A folder that exists is never made again.
Beside its store, each has the checksums of what it published, its next period's data, and the end of the
tables that this version makes from those.
"""

import hashlib
import json
import shutil
import tempfile
from pathlib import Path

import pandas as pd

from lfs_ssm import __version__
from lfs_ssm.cli.app import run
from lfs_ssm.io import write_csv
from lfs_ssm.production import fit_release, forecast_release, open_vintage, update_release, withdraw_vintage
from lfs_ssm.simulate import AutoregressiveErrors, Simulator, StructuralTruth, simulate_persons

LAST = pd.Period("2021Q2")
RATES = """
rotation = 3
title = "Simulated survey"
unit = "%"

[read]
columns = { estimate = "rate" }

[model]
components = [
    { type = "trend" },
    { type = "seasonal" },
    { type = "irregular" },
    { type = "level_shift", period = "2018Q1", region = "01" },
]

[publication]
revisions = 2
decimals = 1
"""
RECORDS = """
rotation = 3

[microdata]
cluster = "dwelling"
person = ["dwelling", "person"]
bootstrap = 10
"""


def simulated(seed=0, se=0.9, **settings):
    settings = {"labour_force": {"01": 900, "Île": 400}, "level_sd": 0.3} | settings
    truth = StructuralTruth(start="2016Q1", periods=22, **settings)
    return Simulator(truth, AutoregressiveErrors(se=se), rotation=3).run(seed)


def counts(seed, level):
    settings = {"level": level, "slope": level / 60, "level_sd": level / 50, "seasonal_amplitude": level / 9}
    sizes = {"01": 9e4, "Île": 4e4}
    return simulated(seed, level / 15, kind="total", labour_force=sizes, **settings).table


def persons(periods):
    table = simulate_persons(
        regions=2, periods=periods, dwellings=25, rotation=3, start=str(LAST - periods + 1)
    )
    return table.table.assign(dwelling=table.table["dwelling"].astype(str).str.zfill(12))


def fit(model_file, rows, out):
    model = out.with_name("model.toml")
    model.write_text(f"simulated = true\n{model_file}", encoding="utf-8")
    fit_release(model, out, data=rows, report=False)


def rates(out):
    """With a declared event, a revision policy, a withdrawn vintage and a later forecast."""
    rows = simulated().table.round({"estimate": 4, "labour_force": 1}).rename(columns={"estimate": "rate"})
    fit(RATES, rows[rows["period"] < LAST - 1], out)
    first = rows[rows["period"] == LAST - 1]
    update_release(out, first.assign(rate=first["rate"] + 1), report=False)
    withdraw_vintage(out, 2, reason="wrong weights", report=False)
    update_release(out, first, report=False)
    forecast_release(out, steps=2, report=False)
    return rows[rows["period"] == LAST]


def fitted_once(model_file, rows, out):
    fit(model_file, rows[rows["period"] < LAST], out)
    return rows[rows["period"] == LAST]


def totals(out):
    return fitted_once('rotation = 3\nkind = "total"\n[publication]\ndecimals = 0', counts(1, 3000), out)


def direct(out):
    return fitted_once("rotation = 3", simulated(2).direct_survey.table, out)


def no_se(out):
    """One series with a growing seasonal and no standard errors."""
    time = pd.Series(range(26))
    noise = simulated(5).table["estimate"][:26] / 1000
    estimate = 100 * 1.04**time * (1 + 0.1 * (time % 4 - 1.5) + noise)
    rows = pd.DataFrame({"period": pd.period_range(end=LAST, periods=26), "estimate": estimate})
    return fitted_once('kind = "total"', rows, out)


def labour_force(out):
    unemployed, employed = counts(3, 3000), counts(4, 20_000)
    rows = unemployed.rename(columns={"estimate": "unemployed", "se": "unemployed_se"})
    rows = rows.assign(employed=employed["estimate"], employed_se=employed["se"])
    return fitted_once("rotation = 3\n[labour_force]", rows, out)


def shock(out):
    """A jump and a wild panel in the history, and another jump in the next period."""
    rows = simulated(6, se=0.5).table
    wild = (rows["period"] == "2018Q3") & (rows["region"] == "01") & (rows["panel"] == 2)
    rows["estimate"] += 7 * (rows["period"] >= "2020Q2") + 8 * wild - 5 * (rows["period"] == LAST)
    following = fitted_once("rotation = 3", rows, out)
    assert len(open_vintage(out).read("events")) >= 2
    return following


def records(out):
    return fitted_once(RECORDS, persons(14), out)


def store(make, scratch, target):
    out = scratch / "out"
    write_csv(make(out), scratch / "next.csv")
    following = update_release(out, scratch / "next.csv", dry_run=True).vintage
    for name in following.names:
        if name.endswith(("smoothed", "filtered", "forecast")):
            write_csv(following.read(name).tail(9), target / f"next_{name}.csv")
    for path in (out / "vintages.sqlite", scratch / "next.csv"):
        shutil.copy(path, target)
    write_checksums(out, target)


def write_checksums(out, target):
    files = open_vintage(out).record.published
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    (target / "checksums.json").write_text(json.dumps(checksums, indent=1) + "\n")


def store_composite(scratch, target):
    """A chain of modified regression, whose identifiers have leading zeros."""
    rows, out = persons(4), scratch / "out"
    write_csv(rows[rows["period"] < LAST], scratch / "history.csv")
    write_csv(rows[rows["period"] == LAST], target / "next.csv")
    (target / "model.toml").write_text(RECORDS.lstrip())
    command = ["composite", str(target / "model.toml"), "--method", "mr", "--out", str(out), "--data"]
    assert run([*command, str(scratch / "history.csv")]) == 0
    shutil.copy(out / "composite_state.npz", target)
    assert run([*command, str(target / "next.csv"), "--resume"]) == 0
    shutil.copy(out / "composite.csv", target / "next_composite.csv")


def main():
    for make in (rates, totals, direct, no_se, labour_force, shock, records, None):
        target = Path(__file__).with_name("stored") / __version__ / (make.__name__ if make else "composite")
        if target.exists():
            continue
        with tempfile.TemporaryDirectory() as scratch:
            if make:
                store(make, Path(scratch), target)
            else:
                store_composite(Path(scratch), target)
        print(f"Wrote {target}")


if __name__ == "__main__":
    main()
