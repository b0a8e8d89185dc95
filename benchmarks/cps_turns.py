"""When each US state's upturn and peak in unemployment would first have been called, from 2007 to 2011.

The data are the Current Population Survey's panels for 21 states, from 2005. Every method sees only the data up
to each month. The model's parameters are estimated each December and held for a year. The reference turns are
those of the trend-cycle of BLS's final series (LAUS), which is itself a model of the same survey and of claims.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.tsa.seasonal import STL

sys.path.append(str(Path(__file__).resolve().parents[1]))

from benchmarks.markdown_table import markdown_table
from benchmarks.scenarios import real_survey, seasonal_of, us_rates
from benchmarks.turning_points import cascade
from lfs_ssm import Model
from lfs_ssm.analysis.results import wide
from lfs_ssm.messages import collect_notices

MONTHS = pd.period_range("2007-01", "2011-12", freq="M")
MODEL = "Trend-cycle"
FALSE_CALLS = (0, 0.25, 0.5, 1, 2)
THRESHOLDS = np.geomspace(0.005, 30, 160)
STATE_NAMES = {
    "CT": "Connecticut", "IA": "Iowa", "IL": "Illinois", "IN": "Indiana", "KS": "Kansas", "MA": "Massachusetts",
    "ME": "Maine", "MI": "Michigan", "MN": "Minnesota", "MO": "Missouri", "ND": "North Dakota", "NE": "Nebraska",
    "NH": "New Hampshire", "NJ": "New Jersey", "NY": "New York", "OH": "Ohio", "PA": "Pennsylvania",
    "RI": "Rhode Island", "SD": "South Dakota", "VT": "Vermont", "WI": "Wisconsin",
}  # fmt: skip


def final_rates():
    return us_rates()[0][list(STATE_NAMES.values())].set_axis(list(STATE_NAMES), axis=1)


def reference_turns():
    """Each state's peak from 2009 to 2011, and its trough from 2006 to 2008."""
    rates = final_rates().loc["1995-01":]
    cycle = cascade(rates - seasonal_of(rates))
    return pd.DataFrame(
        {"trough": cycle.loc["2006-01":"2008-12"].idxmin(), "peak": cycle.loc["2009-01":"2011-12"].idxmax()}
    )


def real_time(survey, model):
    """For each method, its latest level and latest change as of each month, in units of their noise."""
    parts = []
    for year in MONTHS.year.unique():
        table = model.fit(survey.until(f"{year - 1}-12")).apply(survey.until(f"{year}-12")).filtered
        parts.append(table[table["period"].dt.year == year])
    table = pd.concat(parts).query("region != 'Total'")
    noise = wide(table, "direct_se").mean()
    change = wide(table, "trend_cycle_change") / wide(table, "trend_cycle_change_se")
    found = {MODEL: (wide(table, "trend_cycle") / noise, change)}

    direct = pd.DataFrame(survey.direct.T, survey.periods, survey.regions)
    # An office would have seasonal factors from a long history. The model gets no such help.
    earlier = final_rates().loc["1995-01":"2004-12", direct.columns]
    factors = (earlier / (earlier - seasonal_of(earlier))).loc["2000-01":]
    adjusted = direct / factors.groupby(factors.index.month).mean().loc[direct.index.month].set_axis(
        direct.index
    )
    for name, series in (("Direct", adjusted), ("Three-month average", adjusted.rolling(3).mean())):
        found[name] = (series.loc[MONTHS] / noise, series.diff().loc[MONTHS] / noise)

    ends = np.array(
        [
            [
                STL(path.loc[:month].to_numpy(), period=12, seasonal=13).fit().trend[-2:]
                for _, path in direct.items()
            ]
            for month in MONTHS
        ]
    )
    before, latest = (pd.DataFrame(ends[..., at], MONTHS, direct.columns) / noise for at in (0, 1))
    return found | {"STL": (latest, latest - before)}


def by_change(change, threshold, confirm):
    """The standing call, [month, state]: it turns when `confirm` changes in a row pass the threshold."""
    up, down = ((side * change >= threshold).rolling(confirm).sum() == confirm for side in (1, -1))
    return (up.astype(float) - down).where(up | down).ffill().fillna(-1).to_numpy()


def by_distance(level, threshold):
    """The standing call: it turns when the level is that far from its extreme since the last call."""
    call, extreme, standing = np.full(level.shape[1], -1.0), level.to_numpy()[0], []
    for values in level.to_numpy():
        turned = call * (extreme - values) >= threshold
        call = np.where(turned, -call, call)
        extreme = np.where(turned | (call * (values - extreme) > 0), values, extreme)
        standing.append(call)
    return np.array(standing)


def judged(standing, turns):
    """For each state, the months to the first right call after each turn, and the calls against the phase.

    A turn that is never called counts up to the end of its phase, or of 2011.
    """
    months = MONTHS.asi8[:, None]
    trough, peak = (pd.PeriodIndex(turns[name]).asi8 for name in ("trough", "peak"))
    rising = (months > trough) & (months <= peak)
    # A rule that never leaves its opening call of "falling" has not called the peak.
    after = (months > peak) & np.logical_or.accumulate(standing == 1)
    made = np.diff(standing, axis=0, prepend=-1) != 0

    def delay(phase, side, turn, end):
        right = phase & (standing == side)
        return np.where(right.any(axis=0), MONTHS.asi8[right.argmax(axis=0)], end + 1) - turn

    return {
        "upturn": delay(rising, 1, trough, peak),
        "peak": delay(after, -1, peak, MONTHS.asi8[-1]),
        "false": (made & (standing != np.where(rising, 1, -1))).sum(axis=0),
    }


def trials(methods, turns):
    """The mean delays and false calls of each method under each rule and setting, and each state's."""
    rows = []
    for method, (level, change) in methods.items():
        for threshold in THRESHOLDS:
            calls = [("Change", by_change(change, threshold, confirm)) for confirm in (1, 2, 3)]
            for rule, standing in (*calls, ("Distance", by_distance(level, threshold))):
                found = judged(standing, turns)
                means = {name: values.mean() for name, values in found.items()}
                rows.append({"method": method, "rule": rule, **means, "states": found})
    return pd.DataFrame(rows).assign(delay=lambda table: (table["upturn"] + table["peak"]) / 2)


def best(rows, false_calls):
    allowed = rows[rows["false"] <= false_calls]
    return allowed.loc[allowed["delay"].idxmin()]


def frontier(rows):
    lines = []
    for (rule, method), part in rows.groupby(["rule", "method"], sort=False):
        chosen = [best(part, allowed) for allowed in FALSE_CALLS]
        lines.append(
            [rule, method, *(f"{row.delay:.1f} ({row.upturn:.1f}, {row.peak:.1f})" for row in chosen)]
        )
    header = ["Rule", "Series", *(f"{allowed:g} false calls a state" for allowed in FALSE_CALLS)]
    return markdown_table(header, sorted(lines, key=lambda line: line[0]))


def signals(methods, turns):
    lines = []
    for threshold in (0.9, 0.8, 0.7):
        found = judged(by_change(methods[MODEL][1], ndtri(threshold), 1), turns)
        lines.append([threshold, *(f"{values.mean():.2f}" for values in found.values())])
    return markdown_table(["`threshold`", "Upturn's delay", "Peak's delay", "False calls a state"], lines)


def by_state(methods, rows, turns):
    """The default signal, and each rival's best rule with no more false calls than it makes."""
    own = judged(by_change(methods[MODEL][1], ndtri(0.9), 1), turns)
    found = {"Default signal": own} | {
        method: best(part, own["false"].mean())["states"]
        for method, part in rows.groupby("method", sort=False)
        if method != MODEL
    }

    def cell(calls, at):
        trough, peak = turns.iloc[at]
        up, down = trough + int(calls["upturn"][at]), peak + int(calls["peak"][at])
        return (
            f"{up if up <= peak else 'none'}, {down if down <= MONTHS[-1] else 'none'}, {calls['false'][at]}"
        )

    lines = [
        [state, f"{turn.trough}, {turn.peak}", *(cell(calls, at) for calls in found.values())]
        for at, (state, turn) in enumerate(turns.iterrows())
    ]
    means = [
        f"{calls['upturn'].mean():.1f}, {calls['peak'].mean():.1f}, {calls['false'].mean():.2f}"
        for calls in found.values()
    ]
    return markdown_table(
        ["State", "Trough, peak", *found], [*lines, ["Mean delays and false calls", "", *means]]
    )


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    with collect_notices(quiet=True):
        survey = real_survey("us_cps", "4-8-4")
        turns = reference_turns().loc[list(survey.regions)]
        methods = real_time(survey, Model())
    rows = trials(methods, turns)
    print("Mean months of delay (upturn, peak), at each method's best setting:\n", frontier(rows), sep="\n")
    print(
        "\nMonths in which the upturn and the peak were called, and false calls:\n",
        by_state(methods, rows, turns),
        sep="\n",
    )
    print("\nThe signals of turning_points:\n", signals(methods, turns), sep="\n")
