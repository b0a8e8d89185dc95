"""How often an aggregate row is found from its numbers alone, and how often a region is taken for one.

Tables are random regions and spans of real surveys, with rates rounded to one decimal.
"""

import logging
import os
from pathlib import Path

import numpy as np
import pandas as pd

from lfs_ssm.io import read_survey

DATA = Path(os.environ.get("LFS_SSM_SHARED", "../shared"), "data")
DRAWS = 40
FORMS = ("counts", "rates with labour_force", "rates alone")
COUNTS = ["unemployed", "labour_force"]


def surveys():
    for name in ("us_states/laus.csv", "canada/provinces_adjusted.csv", "minas_gerais/direct.csv"):
        yield pd.read_csv(DATA / name)
    areas = pd.read_csv(DATA / "argentina/areas.csv")
    yield areas.assign(region="area " + areas["area"].astype(str))
    panels = pd.read_csv(DATA / "us_cps/panels.csv")
    panels["unemployed"] = panels["estimate"] * panels["labour_force"] / 100
    yield panels.groupby(["period", "region"], as_index=False)[COUNTS].sum()


def read(table, form):
    values = table["unemployed"] if form == "counts" else 100 * table["unemployed"] / table["labour_force"]
    columns = ["period", "region"] + ["labour_force"] * ("labour_force" in form)
    table = table[columns].assign(estimate=values.round(1))
    # Areas that joined a survey are not the question here.
    return read_survey(table, kind="total" if form == "counts" else "rate", options={"borders": "keep"})


def main():
    logging.disable()
    random, rows = np.random.default_rng(2), []
    for survey in surveys():
        regions, periods = survey["region"].unique(), np.sort(survey["period"].unique())
        for _ in range(DRAWS):
            chosen = random.choice(regions, random.integers(4, len(regions) + 1), replace=False)
            length = min(random.choice([12, 40, 120]), len(periods))
            span = periods[random.integers(len(periods) - length + 1) :][:length]
            table = survey[survey["region"].isin(chosen) & survey["period"].isin(span)]
            whole = table.groupby("period", as_index=False)[COUNTS].sum().assign(region="Zed")
            for form in FORMS:
                found = read(pd.concat([whole, table]), form).aggregate
                rows.append(
                    (form, 1, bool(found and found.name == "Zed"), bool(read(table, form).annotations))
                )
    results = pd.DataFrame(rows, columns=["form", "tables", "found", "false alarms"])
    print(results.groupby("form", sort=False).sum())


if __name__ == "__main__":
    main()
