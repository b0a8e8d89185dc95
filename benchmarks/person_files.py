"""The real CPS person files: the cost of a release from them, and each estimator's error.

    python benchmarks/person_files.py cost
    python benchmarks/person_files.py errors

`errors` estimates from each of four random quarters of the households, and scores against the other three.
"""

import logging
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_table import markdown_table, with_error

from lfs_ssm.composite import composite_estimates
from lfs_ssm.production import read_model_file
from lfs_ssm.production.microdata import read_microdata

ROOT = Path(__file__).resolve().parent.parent
MONTHS = Path(os.environ.get("LFS_SSM_SHARED", ROOT.parent / "shared")) / "data/us_cps/months"
FILES = sorted(MONTHS.glob("*.parquet"))
KEYS = ["period", "region"]
SETTLED = pd.Period("2007-01")
MODEL_FILE = """
rotation = "us-cps"

[microdata]
period = ["HRYEAR4", "HRMONTH"]
frequency = "monthly"
region = "GESTFIPS"
panel = "HRMIS"
weight = "PWSSWGT"
cluster = "HOUSEHOLD"
person = ["HOUSEHOLD", "PULINENO"]
sex = "PESEX"
age = "PRTAGE"
minimum_age = 16
status = { column = "PEMLR", employed = [1, 2], unemployed = [3, 4], inactive = [5, 6, 7] }
"""


def with_pandas():
    columns = [
        "HRYEAR4",
        "HRMONTH",
        "GESTFIPS",
        "HRMIS",
        "HOUSEHOLD",
        "PULINENO",
        "PRTAGE",
        "PEMLR",
        "PWSSWGT",
    ]
    for path in FILES:
        persons = pd.read_parquet(path, columns=columns)
        weight, status = persons["PWSSWGT"], persons["PEMLR"]
        persons = persons.assign(unemployed=weight * status.isin([3, 4]), active=weight * (status < 5))
        persons.groupby(columns[:4])[["unemployed", "active"]].sum()


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def command(*arguments):
    """CPU seconds and peak memory in MB."""
    words = [sys.executable, "-m", "lfs_ssm", *map(str, arguments), "--no-report"]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return f"{usage.ru_utime + usage.ru_stime:.1f}", f"{usage.ru_maxrss / 1000:.0f}"


def cost(scratch):
    model, chain = scratch / "model.toml", scratch / "chain.toml"
    chain.write_text(MODEL_FILE + '[composite]\nmethod = "mr"\n')
    rows = [
        ["fit, 24 months", *command("fit", model, "--data", MONTHS / "cps200[56]*", "--out", scratch / "a")],
        ["fit, 97 months", *command("fit", model, "--data", MONTHS, "--out", scratch / "b")],
        [
            "fit with mr, 24 months",
            *command("fit", chain, "--data", MONTHS / "cps200[56]*", "--out", scratch / "c"),
        ],
        ["update with mr", *command("update", scratch / "c", FILES[24])],
    ]
    print(markdown_table(["Command", "CPU seconds", "Peak MB"], rows))
    print(f"The store with mr: {(scratch / 'c/vintages.sqlite').stat().st_size / 2e6:.0f} MB a vintage.")
    described = read_model_file(model)
    described.read_survey(FILES[:2])
    pairs = [(seconds(lambda: described.read_survey(MONTHS)), seconds(with_pandas)) for _ in range(5)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    print(f"Reading and tabulating: {ours:.2f} s, {ours / theirs:.2f} times the {theirs:.2f} s of pandas.")


def split(quarter, folder):
    """Write the quarter's records, and return the rates of the rest."""
    quarters = np.random.default_rng(0).integers(4, size=2_000_000)
    folder.mkdir()
    rest = []
    for path in FILES:
        persons = pd.read_parquet(path)
        chosen = quarters[persons["HOUSEHOLD"]] == quarter
        persons[chosen].to_parquet(folder / path.name, index=False)
        others = persons[~chosen & (persons["PEMLR"] < 5)]
        sums = (
            others.assign(top=others["PWSSWGT"] * (others["PEMLR"] > 2))
            .groupby("GESTFIPS")[["top", "PWSSWGT"]]
            .sum()
        )
        rest.append(
            (100 * sums["top"] / sums["PWSSWGT"]).rename(pd.Period(f"{path.stem[3:7]}-{path.stem[7:]}"))
        )
    return pd.DataFrame(rest)


def estimates(described, folder):
    """Each method's real-time estimates, by period and region. Replicates would give only standard errors."""
    spec, rotation = described.settings.microdata, described.settings.rotation
    survey = described.read_survey(folder)
    chain = read_microdata(folder, spec.model_copy(update={"bootstrap": 2}), rotation=rotation)
    tables = {
        "Direct": composite_estimates(survey, method="direct").table,
        "AK, K = 0.4 and A = 0.3": composite_estimates(survey, method="ak", k=0.4, a=0.3).table,
        "BLUE, with `smooth_se`": composite_estimates(survey, smooth_se=True).table,
        "Modified regression": chain.modified_regression().table,
        "Model": described.model.fit(survey).filtered,
    }
    return {
        name: table.pivot(index="period", columns="region", values="estimate")
        for name, table in tables.items()
    }


def errors(scratch):
    described, gaps = read_model_file(scratch / "model.toml"), {}
    for quarter in range(4):
        rest = split(quarter, scratch / "quarter")
        for name, table in estimates(described, scratch / "quarter").items():
            gaps.setdefault(name, []).append(table[rest.columns] - rest)
        shutil.rmtree(scratch / "quarter")

    def squares(name, of):
        """The mean squared gap of each state."""
        return np.mean([(of(gap).loc[SETTLED:] ** 2).mean() for gap in gaps[name]], axis=0)

    def ratio(name, of):
        # The direct estimate has three times the variance of the rest, which so makes a quarter of their gap.
        own, direct = squares(name, of), squares("Direct", of)
        ratios = (own - direct / 4) / (3 * direct / 4)
        value = np.sqrt(ratios.mean())
        return with_error(value, ratios.std(ddof=1) / np.sqrt(len(ratios)) / (2 * value), ".2f")

    rows = [
        [
            name,
            *(ratio(name, of) for of in (lambda gap: gap, pd.DataFrame.diff, lambda gap: gap.diff(12))),
            f"{np.mean([gap.loc[SETTLED:] for gap in gaps[name]]):+z.2f}",
        ]
        for name in gaps
    ]
    print(markdown_table(["Estimator", "Level", "Monthly change", "Yearly change", "Mean gap, points"], rows))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.toml").write_text(MODEL_FILE)
        {"cost": cost, "errors": errors}[sys.argv[1]](Path(folder))
