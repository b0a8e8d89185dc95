"""The default model on a simulated annual survey: 25 areas over 13 years with a shared trend, one year missing.

The truth comes from none of the package's own code, and the table is read as a user's file would be.
"""

import logging

import numpy as np
import pandas as pd

from lfs_ssm import Model, read_survey

AREAS, YEARS, MISSING_YEAR, SURVEYS = 25, np.arange(2011, 2024), 2020, 20


def simulated(random):
    shared = 10 + np.cumsum(random.normal(0, 0.5, len(YEARS)))
    own = random.normal(0, 2, (AREAS, 1)) + np.cumsum(random.normal(0, 0.1, (AREAS, len(YEARS))), axis=1)
    se = np.repeat(random.uniform(0.5, 1.5, AREAS), len(YEARS))
    truth = (shared + own).ravel()
    return pd.DataFrame(
        {
            "period": np.tile(YEARS, AREAS),
            "region": np.repeat([f"Area {number}" for number in range(AREAS)], len(YEARS)),
            "estimate": random.normal(truth, se),
            "se": se,
            "truth": truth,
        }
    )


def main():
    logging.disable()
    scored = []
    for seed in range(SURVEYS):
        table = simulated(np.random.default_rng(seed))
        survey = read_survey(table[table["period"] != MISSING_YEAR].drop(columns="truth"))
        smoothed = Model().fit(survey).smoothed
        truth = table[["period", "region", "truth"]].astype({"period": str})
        scored.append(smoothed.astype({"period": str}).merge(truth).assign(seed=seed))
    rows = pd.concat(scored)
    rows["error"], rows["direct_error"] = rows["estimate"] - rows["truth"], rows["direct"] - rows["truth"]
    rows["covered"] = abs(rows["error"]) < 1.96 * rows["se"]
    seen = rows[rows["direct"].notna()]
    squares = (seen[["error", "direct_error"]] ** 2).groupby(seen["seed"]).mean()
    ratios = np.sqrt(squares["error"] / squares["direct_error"])
    print(f"Smoothed error over direct: {ratios.mean():.3f} ({ratios.min():.3f} to {ratios.max():.3f})")
    print(f"Coverage of 95% intervals: {seen['covered'].mean():.1%}")
    print(f"In the missing year: {rows['covered'][rows['direct'].isna()].mean():.1%}")


if __name__ == "__main__":
    main()
