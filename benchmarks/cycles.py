"""Real-time recession alarms from the US unemployment rate, against the NBER's dates and the Sahm rule.

The unadjusted rate (BLS) is fitted with no survey error. Parameters are estimated every ten years from 1958,
on earlier data only. Both rules read the real-time table. Needs data/cycles in the folder LFS_SSM_SHARED.
"""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

from lfs_ssm.analysis.cycles import calls, rising_probability
from lfs_ssm.io import read_survey, read_table
from lfs_ssm.messages import collect_notices
from lfs_ssm.structural import Model

FIRST_YEAR, REFIT_YEARS = 1958, 10
# An alarm from 6 months before the economy's peak up to 3 months after its trough belongs to that recession.
EARLY, LATE = 6, 3


def real_time(survey):
    parts = []
    for year in range(FIRST_YEAR, survey.periods[-1].year + 1, REFIT_YEARS):
        first = Model(errors=None).fit(survey.until(f"{year - 1}-12"))
        if not first.converged:
            print(f"The fit to {year - 1} did not converge.")
        table = first.apply(survey.until(f"{year + REFIT_YEARS - 1}-12")).filtered
        parts.append(table[table["period"].dt.year >= year] if parts else table)
    return pd.concat(parts).set_index("period")


def trend_alarms(table, confirm):
    return [
        table.index[at] for at, way, _ in calls(rising_probability(table), 0.9, confirm) if way == "rising"
    ]


def sahm_alarms(table):
    """The three-month mean comes to half a point above its low of the 12 months before."""
    mean = table["adjusted"].rolling(3).mean()
    on = mean - mean.shift().rolling(12).min() >= 0.5
    return list(table.index[on & ~on.shift(fill_value=False)])


def score(alarms, recessions):
    """Each recession's delay in months (None if missed), and the alarms that belong to none."""
    alarms = [alarm for alarm in alarms if alarm.year >= FIRST_YEAR]
    inside = [[a for a in alarms if peak - EARLY <= a <= trough + LATE] for peak, trough in recessions]
    delays = [(own[0] - peak).n if own else None for own, (peak, _) in zip(inside, recessions, strict=True)]
    return delays, [alarm for alarm in alarms if not any(alarm in own for own in inside)]


if __name__ == "__main__":
    folder = Path(os.environ.get("LFS_SSM_SHARED", "../shared")) / "data/cycles"
    with collect_notices(quiet=True):
        table = real_time(read_survey(folder / "us_unemployment.csv"))
        dates = read_table(folder / "reference_dates.csv", text=["source"], periods=["peak", "trough"])
    dates = dates[(dates["source"] == "NBER") & (dates["peak"].dt.year >= FIRST_YEAR)]
    recessions = list(zip(dates["peak"], dates["trough"], strict=True))
    rules = {f"Rising signal, `confirm={months}`": trend_alarms(table, months) for months in (1, 2)}
    rules["Sahm rule"] = sahm_alarms(table)
    print("| Rule | Hits | Median delay | Delay for each recession | False alarms |\n|---|---|---|---|---|")
    for name, alarms in rules.items():
        delays, false = score(alarms, recessions)
        hits = [delay for delay in delays if delay is not None]
        each = ", ".join("missed" if delay is None else str(delay) for delay in delays)
        when = f" ({', '.join(map(str, false))})" if 0 < len(false) <= 8 else ""
        print(
            f"| {name} | {len(hits)} of {len(delays)} | {np.median(hits):g} | {each} | {len(false)}{when} |"
        )
    print(
        f"\nPeaks: {', '.join(str(peak) for peak, _ in recessions)}. {time.process_time():.0f} CPU-seconds."
    )
