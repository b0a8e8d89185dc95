"""One-year forecasts of real series without standard errors, beside statsforecast's AutoETS."""

import hashlib
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.markdown_table import markdown_table
from benchmarks.yardstick import real_series
from benchmarks.yardstick.runs import cache_file, marked_share
from lfs_ssm import InputError

SETS = {
    "m3_monthly": partial(real_series.competition, "M3", "monthly"),
    "m3_quarterly": partial(real_series.competition, "M3", "quarterly"),
    "tourism_monthly": partial(real_series.competition, "Tourism", "monthly"),
    "tourism_quarterly": partial(real_series.competition, "Tourism", "quarterly"),
    "australia": real_series.australia,
    "agencies": real_series.agencies,
}


def autoets(every):
    """The mean and 95% limits for each series. LFS_SSM_PEERS names a Python that has statsforecast."""
    inputs = [json.dumps([series.history.tolist(), len(series.future)]) for series in every]
    files = [cache_file(f"autoets_{hashlib.sha256(text.encode()).hexdigest()[:20]}.json") for text in inputs]
    if missing := {file: text for file, text in zip(files, inputs, strict=True) if not file.exists()}:
        command = [os.environ.get("LFS_SSM_PEERS", sys.executable), Path(__file__).with_name("autoets.py")]
        done = subprocess.run(
            command, input=f"[{','.join(missing.values())}]", capture_output=True, text=True
        )
        if done.returncode:
            raise InputError(
                f"AutoETS failed: {done.stderr.strip()[-200:]}\nSet LFS_SSM_PEERS to a Python with statsforecast."
            )
        for file, forecast in zip(missing, json.loads(done.stdout), strict=True):
            file.write_text(json.dumps(forecast))
    return [np.array(json.loads(file.read_text())) for file in files]


def scores(future, mean, lower, upper):
    """The mean absolute error, Gneiting and Raftery's interval score at 95%, and the coverage."""
    outside = np.maximum(lower - future, 0) + np.maximum(future - upper, 0)
    return np.abs(future - mean).mean(), (upper - lower + 2 / 0.05 * outside).mean(), (outside == 0).mean()


def _compared(run, task):
    series, peer = task
    try:
        fit = run.model.fit(series.survey)
        own = fit.forecast(len(series.future))[["estimate", "lower", "upper"]].to_numpy().T
        if not np.isfinite(own).all():
            raise ValueError("the forecast has blanks")
    except Exception as error:  # One failure must not lose a long run. The output lists every one.
        return {"name": series.name, "failure": f"{type(error).__name__}: {error}"}
    mine, theirs = scores(series.future, *own), scores(series.future, *peer)
    return {
        "name": series.name,
        "failure": None,
        "error": mine[0] / theirs[0],
        "interval": mine[1] / theirs[1],
        "coverage": mine[2],
        "peer_coverage": theirs[2],
        "marked": marked_share(fit),
    }


def _row(name, table):
    table = table[table["failure"].isna()].reindex(
        columns=["error", "interval", "coverage", "peer_coverage", "marked"]
    )
    logs = np.log(table[["error", "interval"]])
    ratios = [f"{np.exp(log.mean()):.3f} ± {np.exp(log.mean()) * log.sem():.3f}" for _, log in logs.items()]
    return [name, len(table), *ratios, *(f"{100 * share:.1f}" for share in table.iloc[:, 2:].mean())]


def forecasts(run):
    """Geometric means of each series' ratios to AutoETS."""
    tables, notes = {}, []
    for name in run.sets or SETS:
        every = SETS[name](run.split)[: run.count or 40]
        table = tables[name] = pd.DataFrame(run.each(_compared, zip(every, autoets(every), strict=True)))
        notes += [
            f"- Failed: {row.name}. {row.failure}" for row in table.dropna(subset="failure").itertuples()
        ]
        if run.worst and "error" in table:
            worst = table.nlargest(run.worst, "error").itertuples()
            notes.append(f"- Worst of {name}: " + "; ".join(f"{row.name} {row.error:.2f}" for row in worst))
    rows = [_row(name, table) for name, table in (tables | {"all": pd.concat(tables.values())}).items()]
    header = ["Set", "Series", "Error over AutoETS", "Interval score over AutoETS", "Coverage %"]
    return "\n".join([markdown_table([*header, "AutoETS's %", "Marked %"], rows), *notes])
