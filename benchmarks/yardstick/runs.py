"""What the studies share: their options, their cache and the share of periods that a fit marks."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lfs_ssm import Model
from lfs_ssm.messages import collect_notices
from lfs_ssm.parallel import run_tasks


@dataclass(frozen=True)
class Run:
    split: str = "tuning"
    model: Model = Model()
    count: int | None = None
    sets: list | None = None
    worst: int = 0
    workers: int = 1

    @property
    def seeds(self):
        return range(self.count or 4)

    @property
    def unbenchmarked(self):
        return self.model.replace(benchmark=None)

    def each(self, function, tasks):
        """`function(run, task)` for every task."""
        outcomes = run_tasks(partial(_quietly, function, self), list(tasks), workers=self.workers)
        return [outcome.result() for outcome in sorted(outcomes, key=lambda outcome: outcome.index)]


def _quietly(function, run, task):
    with collect_notices(quiet=True):
        return function(run, task)


def cache_file(name):
    folder = Path(os.environ.get("LFS_SSM_CACHE", Path(__file__).resolve().parents[2] / "out" / "cache"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def marked(fit):
    """The (period, region) pairs with an event that the fit found. A wild panel alone marks nothing."""
    events = fit.events
    events = events[~events["declared"] & events["panel"].isna()]
    return {
        (event.period, region)
        for event in events.itertuples()
        for region in ([event.region] if event.region else fit.survey.regions)
    }


def marked_share(fit):
    return len(marked(fit)) / (len(fit.survey.periods) * len(fit.survey.regions))
