"""How far the trend-cycle's direction, turns and revision ranges can be trusted, on simulated surveys.

`cycles`: each survey has its own cycle, 4 regions, 6 panels and 144 months. Parameters are estimated on the
first 96 and held, and real-time figures are scored after those only. `states`: surveys on the real paths of
US states. The true trend-cycle is the filter of the true adjusted series, and is dated by the same rules.
"""

import argparse
import json
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).resolve().parents[1]))

from benchmarks.markdown_table import markdown_table
from benchmarks.scenarios import HELD_OUT_SEEDS, SCENARIOS, SPLITS
from lfs_ssm import Model
from lfs_ssm.analysis import turning_points
from lfs_ssm.analysis.cycles import revision_se, rising_probability
from lfs_ssm.analysis.dating import PEAK, TROUGH, date_turns
from lfs_ssm.analysis.results import wide
from lfs_ssm.parallel import run_tasks
from lfs_ssm.simulate.atlantic import atlantic_simulator

CASCADE = np.array(
    [-0.027, -0.007, 0.031, 0.067, 0.136, 0.188, 0.224, 0.188, 0.136, 0.067, 0.031, -0.007, -0.027]
)
ATLANTIC = atlantic_simulator(periods=144)
# The smooth truth wanders further, so it starts high enough to stay a valid rate.
SMOOTH = replace(ATLANTIC.truth, level=40.0, level_sd=0.05, slope_sd=0.01)
CASES = {"rough": ATLANTIC, "smooth": replace(ATLANTIC, truth=SMOOTH)}
MEASURES = ("Rising, real time", "Rising, smoothed", "Dated turn")
WELL_FILLED = 100
ESTIMATED_ON = 96


def cascade(adjusted):
    """Dagum and Luati's filter of each column; blank for the six months at each end."""
    return adjusted.rolling(len(CASCADE), center=True).apply(lambda values: values @ CASCADE, raw=True)


def outcomes(model, task):
    case, seed = task
    simulation = CASES[case].run(2 * seed + list(CASES).index(case))
    survey = simulation.survey
    first = model.replace(benchmark=None).fit(survey.until(survey.periods[ESTIMATED_ON - 1]))
    whole = first.apply(survey)
    turns = turning_points(whole, count=200)
    truth = cascade(wide(simulation.truth, "adjusted"))
    change = truth.diff()
    parts = []
    for measure, column, start in zip(
        MEASURES, ("rising_real_time", "rising"), (ESTIMATED_ON, 0), strict=False
    ):
        stated = wide(turns.probabilities, column)[truth.columns].to_numpy()[start:]
        known = change.notna().to_numpy()[start:]
        happened = change.to_numpy()[start:][known] > 0
        parts.append(pd.DataFrame({"measure": measure, "stated": stated[known], "happened": happened}))
    true_turns = dict(zip(truth.columns, date_turns(truth.to_numpy().T, turns.min_phase), strict=True))
    # The truth lacks its ends, so it can confirm no turn near them.
    margin = len(CASCADE) // 2 + turns.min_phase + turns.window
    dated = turns.table[turns.table["period"].isin(survey.periods[margin:-margin])]
    found = [
        any(
            kind == {"peak": PEAK, "trough": TROUGH}[turn.kind]
            and abs(at - survey.periods.get_loc(turn.period)) <= turns.window
            for at, kind in true_turns[turn.region]
        )
        for turn in dated.itertuples()
    ]
    stated, happened = dated["probability"], np.array(found, dtype=bool)
    parts.append(pd.DataFrame({"measure": MEASURES[2], "stated": stated, "happened": happened}))
    parts.append(
        pd.DataFrame({"measure": "revision", "stated": 0.95, "happened": within_range(first, whole)})
    )
    return pd.concat(parts).assign(case=case, seed=seed, converged=first.converged)


def within_range(first, whole):
    """Whether each region's latest point in `first` was revised by no more than the report would say."""
    then = first.smoothed.assign(revision_se=lambda table: revision_se(table, 12))
    both = then[then["period"] == then["period"].max()].merge(whole.smoothed, on=["period", "region"])
    return (both["trend_cycle_y"] - both["trend_cycle_x"]).abs() <= 1.96 * both["revision_se"]


def calibration(rows):
    revisions = rows[rows["measure"] == "revision"].groupby("case")["happened"].mean()
    rows = rows.assign(bin=np.minimum((10 * rows["stated"]).astype(int), 9))
    bins = rows.groupby(["case", "measure", "bin"]).agg(
        stated=("stated", "mean"), happened=("happened", "mean"), count=("stated", "size")
    )
    bins = bins[bins["count"] >= WELL_FILLED]
    columns = [(case, measure) for case in CASES for measure in MEASURES]
    lines = []
    for at in range(10):
        keys = [(*column, at) for column in columns]
        cells = [f"{bins.loc[key, 'happened']:.2f}" if key in bins.index else "" for key in keys]
        lines.append([f"{at / 10:.1f} to {(at + 1) / 10:.1f}", *cells])
    gaps = (bins["happened"] - bins["stated"]).abs().groupby(["case", "measure"]).max()
    lines.append(["Largest gap", *(f"{gaps[key]:.3f}" if key in gaps else "" for key in columns)])
    unsettled = (~rows.groupby(["case", "seed"])["converged"].first()).sum()
    return (
        markdown_table(["Stated probability", *(f"{measure} ({case})" for case, measure in columns)], lines)
        + f"\n\nBins of under {WELL_FILLED} are blank. {unsettled} fits did not converge and are counted. "
        + "Revisions of the latest point within their 95% range: "
        + ", ".join(f"{share:.1%} ({case})" for case, share in revisions.items())
    )


def on_states(model, split, seed):
    """For the trend-cycle and the published trend: reversals, the truth's, mean square of z, Brier score."""
    case = SCENARIOS["us_states"].case(split, seed)
    change = cascade(wide(case.score.keywords["truth"], "adjusted")).diff().dropna()
    fit, rows = model.fit(case.survey), []
    for table, component in (
        (fit.smoothed, "trend_cycle"),
        (fit.filtered, "trend_cycle"),
        (fit.smoothed, "trend"),
    ):
        table = table.assign(rising=rising_probability(table, component))
        found, se, rising = (
            wide(table, name).loc[change.index]
            for name in (f"{component}_change", f"{component}_change_se", "rising")
        )
        reversals = [(np.sign(steps).diff().abs() > 1).sum().mean() for steps in (found, change)]
        squares = [(errors**2).stack().mean() for errors in ((found - change) / se, rising - (change > 0))]
        rows.append([*reversals, *squares])
    return rows


def states_table(results):
    names = ("`trend_cycle`, smoothed", "`trend_cycle`, real time", "`trend`, smoothed")
    rows = [
        [name, f"{own:.1f} ({true:.1f})", f"{np.sqrt(square):.2f}", f"{brier:.3f}"]
        for name, (own, true, square, brier) in zip(names, np.mean(results, axis=0), strict=True)
    ]
    header = ["Series", "Changes of direction (true)", "Error of its change, in its own se"]
    return markdown_table([*header, 'Brier score of "rising"'], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["states", "cycles"], help="states, cycles or both")
    parser.add_argument("--surveys", type=int, default=100, help="for each case; a tenth as many for states")
    parser.add_argument("--split", choices=SPLITS, default="held-out")
    parser.add_argument("--model", type=json.loads, default={}, help="JSON for Model.from_dict")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.studies) - {"states", "cycles"}:
        parser.error(f"there is no study {', '.join(unknown)}")
    model, seeds = Model.from_dict(options.model), range(options.surveys)

    def each(function, tasks):
        return [done.result() for done in run_tasks(function, list(tasks), workers=options.workers)]

    if "states" in options.studies:
        print(
            states_table(each(partial(on_states, model, options.split), seeds[::10])), end="\n\n", flush=True
        )
    if "cycles" in options.studies:
        first = HELD_OUT_SEEDS * (options.split == "held-out")
        tasks = [(case, first + seed) for case in CASES for seed in seeds]
        print(calibration(pd.concat(each(partial(outcomes, model), tasks))))
    print(f"{time.process_time():.0f} CPU-seconds in this process")
