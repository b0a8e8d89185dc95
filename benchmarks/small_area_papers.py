"""Repeat the simulations of Molina, Rao and Datta (2015, section 7) and Jiang, Nguyen and Rao (2015, 2.2).

Usage: python benchmarks/small_area_papers.py
"""

import numpy as np
import pandas as pd

from lfs_ssm.messages import collect_notices
from lfs_ssm.small_area.shared.eblup import eblup
from lfs_ssm.small_area.unit_level.nested_error import NestedSample
from lfs_ssm.small_area.unit_level.population import Areas

VARIANTS = {
    "reml (3.2)": ("reml", "standard"),
    "reml (3.3)": ("reml", "zero"),
    "reml (4.1)": ("reml", "pretest"),
    "pretest": ("pretest", "pretest"),
    "ampl": ("ampl", "standard"),
    "pretest-aml": ("pretest-aml", "pretest"),
    "reml-aml (6.3)": ("reml-aml", "standard"),
    "reml-aml (6.4)": ("reml-aml", "zero"),
    "reml-aml (6.5)": ("reml-aml", "pretest"),
}
# Total MSE of observed best prediction and of the EBLUP, by table and number of areas.
JIANG = {
    "2.2": {50: (0.421, 0.405), 100: (0.733, 0.748), 400: (2.745, 2.848)},
    "2.3": {50: (0.335, 0.330), 100: (0.749, 0.746), 400: (2.796, 2.794)},
}


def molina(m=15, runs=100_000):
    """With equal variances a fit depends on the sum of squares alone, so it can be tabulated."""
    grid, direction = np.geomspace(0.5, 150, 1200), np.r_[1, -1, np.zeros(m - 2)] / np.sqrt(2)
    tabulated = {}
    for name, (method, mse) in VARIANTS.items():
        fits = [
            eblup(direction * np.sqrt(s), np.ones((m, 1)), np.ones(m), method=method, mse=mse) for s in grid
        ]
        shrinkage = np.array([fit.estimate[0] for fit in fits]) / (direction[0] * np.sqrt(grid))
        tabulated[name] = shrinkage, np.array([fit.mse[0] for fit in fits])
    rng, rows = np.random.default_rng(0), []
    for variance in (0.01, 0.02, 0.05, 0.1, 0.2, 1):
        truth = rng.normal(0, np.sqrt(variance), (runs, m))
        y = truth + rng.normal(size=truth.shape)
        centred = y - y.mean(axis=1, keepdims=True)
        for name, columns in tabulated.items():
            shrinkage, mse = (
                np.interp((centred**2).sum(axis=1), grid, column)[:, None] for column in columns
            )
            squared = (y - (1 - shrinkage) * centred - truth) ** 2
            bias, coverage = mse.mean() / squared.mean() - 1, np.mean(squared <= 1.96**2 * mse)
            rows.append((name, variance, squared.mean(), 100 * bias, 100 * coverage))
    table = pd.DataFrame(rows, columns=["variant", "A", "MSE", "bias of the MSE estimate, %", "coverage, %"])
    for column, decimals in zip(table.columns[2:], (3, 0, 1), strict=True):
        print(
            f"\nMolina: {column}\n{table.pivot(index='variant', columns='A', values=column).round(decimals)}"
        )


def jiang_population(table, m, samples, rng, size=1000, n=5):
    x = rng.normal(1, np.sqrt(0.1), (m, size))
    spread = np.sqrt(rng.uniform(0.05, 0.15, (m, 1)) if table == "2.2" else 0.1)
    y = 0.2 * (table == "2.2") + 0.1 * x + rng.normal(0, 0.1, (m, 1)) + spread * rng.normal(size=x.shape)
    area = np.repeat(np.arange(m), n)
    areas, total = Areas(pd.DataFrame(), np.full(m, size), area, np.full(m, n)), np.zeros(2)
    for _ in range(samples):
        picks = np.concatenate([rng.choice(size, n, replace=False) for _ in range(m)])
        sample = NestedSample(y[area, picks], x[area, picks, None], areas, x.mean(axis=1, keepdims=True))
        estimates = [sample.best_predictive(sample.y, sample.x)[0], sample.eblup("ml").estimate]
        total += ((estimates - y.mean(axis=1)) ** 2).sum(axis=1)
    return total / samples


def jiang(populations=20, samples=50):
    """The paper draws one population, so its figures carry the spread between populations, shown as sd."""
    rng = np.random.default_rng(0)
    print("\nJiang: table, areas; total MSE as printed and here (sd) for OBP, then EBLUP; EBLUP's excess, %")
    for table, printed in JIANG.items():
        for m, theirs in printed.items():
            ours = np.array([jiang_population(table, m, samples, rng) for _ in range(populations)])
            excess = 100 * (ours[:, 1] / ours[:, 0] - 1)
            cells = [
                f"{theirs[k]:.3f} {ours[:, k].mean():.3f} ({ours[:, k].std(ddof=1):.3f})" for k in (0, 1)
            ]
            cells.append(
                f"{100 * (theirs[1] / theirs[0] - 1):.1f} {excess.mean():.1f} ({excess.std(ddof=1):.1f})"
            )
            print(table, m, *cells, sep=" | ")


if __name__ == "__main__":
    with collect_notices(quiet=True):
        molina()
        jiang()
