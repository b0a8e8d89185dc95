"""Seasonal adjustment where the pattern grows with the level: against a known truth, and against the ABS."""

import numpy as np
import pandas as pd

from benchmarks.markdown_table import markdown_table
from benchmarks.scenarios import HELD_OUT_SEEDS
from benchmarks.yardstick.real_series import abs_vacancies
from benchmarks.yardstick.runs import marked_share
from lfs_ssm import Survey

YEARS = 12
# Periods a year, growth a year in logarithms, and whether standard errors are given.
DESIGNS = {
    "monthly, growing": (12, 0.12, False),
    "monthly, growing, with se": (12, 0.12, True),
    "monthly, shrinking": (12, -0.12, False),
    "quarterly, growing": (4, 0.12, False),
    "quarterly, shrinking, with se": (4, -0.12, True),
}


def _simulated(run, task):
    """A simulated count with a proportional seasonal of about 15%, and a survey error of 0.5%."""
    design, seed = task
    year, growth, with_se = DESIGNS[design]
    generator = np.random.default_rng(
        [list(DESIGNS).index(design), seed + HELD_OUT_SEEDS * (run.split == "held-out")]
    )
    count = (YEARS + 1) * year
    adjusted = 1000 * np.exp(generator.normal(growth / year, 0.015 / np.sqrt(year), count).cumsum())
    factors = np.exp(generator.normal(0, 0.15, year))
    value = adjusted * np.resize(factors / factors.mean(), count)
    periods = pd.period_range("2005-01", periods=count, freq="M" if year == 12 else "Q")
    table = pd.DataFrame({"period": periods, "estimate": value * generator.normal(1, 0.005, count)})
    table = table.assign(se=0.005 * value) if with_se else table
    fit = run.model.fit(Survey.from_table(table[:-year], kind="total", source="simulated count"))
    found = fit.smoothed["adjusted"].to_numpy()
    change = found[1:] / found[:-1] - (adjusted[1:] / adjusted[:-1])[:-year]
    forecast = fit.forecast(year)
    return [
        np.sqrt(np.mean(change**2)),
        np.abs(change).max(),
        np.abs(forecast["estimate"] / value[-year:] - 1).max(),
        np.mean((forecast["lower"] <= value[-year:]) & (value[-year:] <= forecast["upper"])),
        marked_share(fit),
    ]


def proportional(run):
    """Errors in percent of the true value. The largest is that of a series, averaged over the seeds."""
    rows = []
    for design in DESIGNS:
        found = np.mean(run.each(_simulated, [(design, seed) for seed in run.seeds]), axis=0)
        rows.append([design, *(f"{100 * figure:.2f}" for figure in found)])
    header = ["Simulated count", "Adjusted change: RMSE %", "largest %", "Forecast: largest error %"]
    return markdown_table([*header, "coverage %", "Marked %"], rows)


def vacancies(run):
    """Australia's job vacancies, adjusted from the original series alone: to 2008 for tuning, then from 2009."""
    table = abs_vacancies().xs("Australia", axis=1, level=1)
    table = table.loc["1984Q4":"2008Q2"] if run.split == "tuning" else table.loc["2009Q4":]
    original, theirs = table["Job Vacancies", "Original"], table["Job Vacancies", "Seasonally Adjusted"]
    given = pd.DataFrame({"period": table.index, "estimate": original.to_numpy()})
    se = table["Standard Error of Job Vacancies", "Original"].to_numpy()
    rows = [["None (the original series)", *_distances(original, theirs), ""]]
    for label, data in (("Without se", given), ("With se", given.assign(se=se))):
        fit = run.model.fit(Survey.from_table(data, kind="total"))
        smoothed = fit.smoothed.set_index("period")
        rows.append([label, *_distances(smoothed["adjusted"], theirs), f"{100 * marked_share(fit):.1f}"])
        if "se" in data:
            # The ABS leaves the survey error in its adjusted series.
            kept = smoothed["direct"] - smoothed["seasonal"]
            rows.append(["With se, survey error left in", *_distances(kept, theirs), ""])
    header = ["Adjustment", "From the ABS's: level, RMS %", "change, RMS %", "change, largest %", "Marked %"]
    return markdown_table(header, rows)


def _distances(own, theirs):
    level, change = own / theirs - 1, own.pct_change() - theirs.pct_change()
    figures = np.sqrt((level**2).mean()), np.sqrt((change**2).mean()), change.abs().max()
    return [f"{100 * figure:.2f}" for figure in figures]
