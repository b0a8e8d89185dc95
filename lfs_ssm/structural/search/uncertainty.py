"""Chooses the other parameter values whose estimates measure parameter uncertainty."""

import numpy as np

from lfs_ssm.structural.inference.estimates import Problem
from lfs_ssm.structural.inference.findings import STEP
from lfs_ssm.structural.prepare.error_process import UnstableError
from lfs_ssm.structural.search.curvature import Covariance
from lfs_ssm.structural.search.optimising import Objective
from lfs_ssm.structural.toolkit.unknowns import Named

DIRECTIONS = {"pooled": 3, "own": 12}
_NEGLIGIBLE = 0.005
"""The weakest directions, with this share of the effect in all, are left out. They depend on where the search
stopped near a boundary, and adding them to strong ones would magnify that.
"""


def first_order_variants(
    objective: Objective, x: np.ndarray, covariance: Covariance, problem: Problem
) -> tuple[Named, ...]:
    """A few directions that carry the whole first-order effect on the smoothed estimates.

    The effect's principal directions are dealt out among them in turn. Being orthogonal, they keep their total.
    """
    space, sample = objective.space, objective.system.sample
    root = covariance.few_columns()
    count = min(root.shape[1], DIRECTIONS["pooled" if sample.model.pooled and sample.model.joint else "own"])
    if count < root.shape[1]:
        centre = problem.means(space.natural(x)[0])
        effects = np.array([problem.means(space.natural(x + STEP * column)[0]) - centre for column in root.T])
        effects = effects.reshape(len(effects), len(sample.names), -1)[:, : sample.shape[0]]
        effects = (effects / sample.baseline.size[:, None]).reshape(len(effects), -1)
        strength, axes = np.linalg.eigh(effects @ effects.T)
        kept = max(count, int(np.count_nonzero(strength.cumsum() > _NEGLIGIBLE * strength.sum())))
        axes = axes[:, ::-1][:, :kept]
        # The effects set each direction's sign. A parameter cannot, since one on a boundary may be mirrored.
        principal = root @ axes * [-1.0 if (effect**2) @ effect < 0 else 1.0 for effect in axes.T @ effects]
        root = np.column_stack([principal[:, i::count].sum(axis=1) for i in range(count)])
    return tuple(space.natural(x + STEP * column)[0] for column in root.T)


def drawn_variants(objective: Objective, x: np.ndarray, covariance: Covariance) -> tuple[Named, ...]:
    """Hamilton's draws. On the optimiser's scale, a draw past a boundary is reflected back inside it."""
    space, model = objective.space, objective.system.sample.model
    random, variants = np.random.default_rng(model.seed), []
    # Ordering by value and not by region keeps the draws the same when regions are renamed.
    order = np.lexsort((objective.system.sample.baseline.size[space.region_of], space.name_of))
    position = np.argsort(order)
    for _ in range(model.draws):
        step = covariance.root_times(random.standard_normal(len(x))[position])
        while True:
            parameters = space.natural(x + step)[0]
            try:
                objective.system.values.evaluate(parameters)
                break
            except UnstableError:
                step *= 0.8
        variants.append(parameters)
    return tuple(variants)
