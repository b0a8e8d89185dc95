"""Random quarters of the households in the US Current Population Survey, with the rest as the reference."""

import os
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.scenarios import HELD_OUT_SEEDS, SPLITS, Case, data_file
from benchmarks.yardstick.runs import cache_file
from lfs_ssm import Survey
from lfs_ssm.analysis.evaluation import score_half
from lfs_ssm.analysis.halves import Half

KEYS = ["period", "region"]


@cache
def households():
    """Each household's weighted labour force and unemployed in each month."""
    states = pd.read_csv(data_file("us_cps/states.csv"), dtype=str).set_index("fips")["state"]
    months = []
    for path in sorted(data_file("us_cps/months").glob("*.parquet")):
        persons = pd.read_parquet(path).query("PEMLR <= 4")
        weight = persons["PWSSWGT"].astype(float)
        persons = persons.assign(labour_force=weight, unemployed=weight * (persons["PEMLR"] >= 3), n=1)
        homes = persons.groupby(["HRYEAR4", "HRMONTH", "GESTFIPS", "HRMIS", "HOUSEHOLD"], as_index=False)
        months.append(homes[["labour_force", "unemployed", "n"]].sum())
    table = pd.concat(months, ignore_index=True)
    return table.assign(
        period=pd.PeriodIndex.from_ordinals(12 * (table["HRYEAR4"] - 1970) + table["HRMONTH"] - 1, freq="M"),
        region=table["GESTFIPS"].map(states).astype("category"),
        panel=table["HRMIS"].astype(int),
    )[[*KEYS, "panel", "HOUSEHOLD", "labour_force", "unemployed", "n"]]


def rates(homes, keys):
    """The unemployment rate in percent, and its linearised standard error with the household as cluster."""
    base, top = homes["labour_force"], homes["unemployed"]
    products = homes.assign(tt=top**2, tb=top * base, bb=base**2, homes=1)
    sums = products.groupby(keys, observed=True)[
        ["labour_force", "unemployed", "n", "tt", "tb", "bb", "homes"]
    ].sum()
    rate = sums["unemployed"] / sums["labour_force"]
    squares = (sums["tt"] - 2 * rate * sums["tb"] + rate**2 * sums["bb"]).clip(lower=0)
    se = np.sqrt(squares * sums["homes"] / (sums["homes"] - 1)) / sums["labour_force"]
    table = sums[["n", "labour_force"]].assign(estimate=100 * rate, se=100 * se).reset_index()
    return table.astype({"region": str})


def tabulated(seed):
    """A quarter's panels, its direct estimates and the rest's. Seeds 4k to 4k + 3 share no household."""
    path = cache_file(f"cps_quarter_{seed}.parquet")
    if not path.exists():
        homes = households()
        serial = homes["HOUSEHOLD"].to_numpy()
        chosen = np.random.default_rng(seed // 4).integers(4, size=serial.max() + 1)[serial] == seed % 4
        quarter = homes[chosen].assign(
            labour_force=lambda table: 4 * table["labour_force"],
            unemployed=lambda table: 4 * table["unemployed"],
        )
        parts = {
            "panels": rates(quarter, [*KEYS, "panel"]),
            "direct": rates(quarter, KEYS),
            "rest": rates(homes[~chosen], KEYS),
        }
        draft = path.with_suffix(f".{os.getpid()}")
        pd.concat([table.assign(part=name) for name, table in parts.items()]).to_parquet(draft)
        draft.replace(path)
    table = pd.read_parquet(path)
    return [
        table[table["part"] == name].drop(columns="part").dropna(axis=1, how="all").reset_index(drop=True)
        for name in ("panels", "direct", "rest")
    ]


def quarter_case(split, seed):
    """Every state is fitted, and each split scores every other one."""
    panels, direct, rest = tabulated(seed + HELD_OUT_SEEDS * (split == "held-out"))
    both = direct.merge(rest, on=KEYS, suffixes=("", "_rest"))
    # The truth cancels between the two samples, so their difference shows the errors' real size.
    gaps = (both["estimate"] - both["estimate_rest"]) ** 2
    stated = both["se"] ** 2 + both["se_rest"] ** 2
    factor = float((gaps.groupby(both["region"]).sum() / stated.groupby(both["region"]).sum()).mean())
    scored = sorted(set(both["region"]))[SPLITS.index(split) :: 2]
    reference = both[KEYS].assign(
        level=both["estimate_rest"].where(both["region"].isin(scored)),
        level_variance=factor * both["se_rest"] ** 2,
        level_direct_variance=factor * both["se"] ** 2,
        change=np.nan,
        change_variance=np.nan,
        change_direct_variance=np.nan,
    )
    surveys = [
        Survey.from_table(table, rotation="4-8-4", source="quarter of the CPS")
        for table in (panels.astype({"panel": int}), direct)
    ]
    return Case(*surveys, partial(score_half, half=Half(*surveys, reference, factor)))
