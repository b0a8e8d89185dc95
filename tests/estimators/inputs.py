"""Small simulated tables for the shared properties. A column's name says what part it plays."""

import numpy as np
import pandas as pd
from scipy.special import expit

LABELS = ("region", "province", "group", "stratum", "cluster", "status", "from", "to")
REPLICATES = [f"replicate_{k}" for k in range(6)]
FIRST_REGION = "r0"


def named(prefix, numbers):
    return [f"{prefix}{number}" for number in numbers]


def areas(periods=None, m=14):
    """Direct estimates, the last area without a sample. `other` is a second estimate of the same thing."""
    rng, t = np.random.default_rng(1), periods or 1
    area = np.repeat(np.arange(m), t)
    n, x = rng.integers(10, 100, m * t), rng.normal(size=m * t)
    truth, se = 20 + 2 * x + rng.normal(0, 1.5, m)[area] + rng.normal(size=m * t), 6 / np.sqrt(n)
    blank = np.where(area == m - 1, np.nan, 1.0)
    table = pd.DataFrame(
        {
            "region": named("r", area),
            "province": named("p", area % 2),
            "estimate": (truth + se * rng.normal(size=m * t)) * blank,
            "se": se * rng.uniform(0.8, 1.2, m * t) * blank,
            "n": n,
            "x": x,
            "x_se": 0.1,
            "other": 3 + 0.8 * truth + rng.normal(0, 0.7, m * t),
            "other_se": 0.3,
            "labour_force": 50 * n,
        }
    )
    return table.assign(period=np.tile(2015 + np.arange(t), m)) if periods else table


def neighbours(m=14):
    return pd.DataFrame({"from": named("r", range(m - 1)), "to": named("r", range(1, m))})


def records(regions=5, size=40, seed=2):
    """A stratified sample of clusters of four."""
    rng, count = np.random.default_rng(seed), regions * size
    area, cluster = np.repeat(np.arange(regions), size), np.arange(count) // 4
    x, group, will = rng.normal(size=count), rng.integers(2, size=count), rng.normal(size=count)
    signal = 0.5 * x + 0.3 * group + np.linspace(-0.8, 0.8, regions)[area]
    table = pd.DataFrame(
        {
            "id": np.arange(count),
            "region": named("r", area),
            "stratum": named("s", cluster % 2),
            "cluster": named("c", cluster),
            "group": named("g", group),
            "weight": rng.uniform(20, 30, count),
            "x": x,
            "y": 20 + 4 * signal + rng.lognormal(0, 1, count),
            "z": rng.uniform(1, 2, count),
            "yes": rng.binomial(1, expit(signal)),
            "events": rng.poisson(np.exp(1 + signal / 2)),
            "responded": 1 * (rng.logistic(size=count) < 1.5 + will),
            "late": rng.binomial(1, 0.3, count),
        }
    )
    for item in ("a", "b", "c"):
        answered = (table["responded"] == 1) & (rng.logistic(size=count) < 0.5 + 1.5 * will)
        table[item] = (table["y"] + rng.normal(size=count)).where(answered)
    multipliers = rng.poisson(1, (cluster.max() + 1, len(REPLICATES))) * 0.9 + 0.1
    return table.assign(
        **dict(zip(REPLICATES, table["weight"].to_numpy() * multipliers[cluster].T, strict=True))
    )


def census(regions=6):
    """Cells of the population of `records`, with one area more than those have."""
    rng, area = np.random.default_rng(3), np.repeat(np.arange(regions), 4)
    columns = {"region": named("r", area), "group": named("g", np.arange(len(area)) % 2)}
    return pd.DataFrame(
        {**columns, "x": rng.normal(0, 0.4, len(area)), "N": rng.integers(200, 300, len(area))}
    )


def interviews():
    """Three quarters of a panel in which half of the clusters stay on."""
    rng, people = np.random.default_rng(4), records(2, 160)
    people = people.assign(person=people["id"], entry=people["id"] // 8 % 4 - 1)
    quarters = []
    for quarter in range(3):
        now = people[people["entry"].isin([quarter - 1, quarter])]
        quarters.append(
            now.assign(
                period=f"2024Q{quarter + 1}",
                panel=quarter - now["entry"] + 1,
                y=now["y"] + rng.normal(size=len(now)),
            )
        )
    kept = ["period", "region", "panel", "cluster", "person", "group", "weight", "y", *REPLICATES]
    return pd.concat(quarters, ignore_index=True)[kept]


def panels():
    rng = np.random.default_rng(5)
    levels = [named("r", range(2)), pd.period_range("2020Q1", periods=10, freq="Q").astype(str), [1, 2, 3]]
    table = pd.MultiIndex.from_product(levels, names=["region", "period", "panel"]).to_frame(index=False)
    se = rng.uniform(0.8, 1.2, len(table))
    return table.assign(estimate=8 + se * rng.normal(size=len(table)), se=se, labour_force=1000 / se)


def histories(persons=150):
    rng, rows = np.random.default_rng(6), []
    true, person = rng.integers(2, size=persons), np.arange(persons)
    fixed = {"person": person, "cluster": named("c", person // 3), "weight": rng.uniform(20, 30, persons)}
    for wave in range(1, 5):
        true = true ^ (rng.random(persons) < 0.1)
        status = named("state", true ^ (rng.random(persons) < 0.1))
        rows.append(pd.DataFrame({**fixed, "period": wave, "status": status}))
    return pd.concat(rows, ignore_index=True)


def accounts():
    """Records that break `total = y + z` and a rule of categories, some with a blank status."""
    rng, table = np.random.default_rng(7), records(2, 12)[["id", "region", "weight", "y", "z"]]
    return table.assign(
        total=(table["y"] + table["z"]) * rng.uniform(0.9, 1.1, len(table)),
        status=pd.Series(named("state", rng.integers(2, size=len(table)))).mask(table["id"] % 7 == 3),
        code=rng.integers(1, 5, len(table)),
    )


def frame():
    """A sampling frame."""
    y = np.array([5.0, 9, 20, 7, 12, 16])
    labels = {"region": named("r", [0, 0, 1, 1, 2, 2]), "group": named("g", [0, 1] * 3)}
    sizes = {"N": [400, 600, 1000, 300, 800, 500], "probability": [0.2, 0.25, 0.1, 0.1, 0.05, 0.1]}
    return pd.DataFrame({**labels, **sizes, "y": y, "y_variance": y**2 / 2})


def quarters():
    table = panels().query("panel == 1")[["region", "period", "estimate"]]
    years = pd.DataFrame({"region": named("r", [0, 0, 1, 1]), "period": [2020, 2021] * 2})
    return {"data": table, "years": years.assign(estimate=[30.0, 33, 35, 31])}
