"""Times whole commands on simulated surveys, as multiples of one likelihood in statsmodels.

    python benchmarks/speed.py                 everything, in about half an hour
    python benchmarks/speed.py commands        or: long, wide, start, likelihood, layouts, rank

The baseline is the paper's model of 10 regions, 6 panels and 240 months, with the quickest of statsmodels' starts and
filters. Each command runs in a process of its own, and the baseline is timed again just before it, because a shared
machine's speed drifts. With --cpu, times are the processor's, summed over threads, and not the clock's.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

from benchmarks.hand_built import fixed_parameters, statsmodels_filter
from benchmarks.markdown_table import markdown_table
from lfs_ssm import Model
from lfs_ssm.io import write_csv
from lfs_ssm.kalman.filtering import Filter
from lfs_ssm.kalman.grouping import Layout
from lfs_ssm.kalman.information import Information, Posterior
from lfs_ssm.kalman.kernels.blas import divide
from lfs_ssm.kalman.tape import make_tape
from lfs_ssm.messages import collect_notices
from lfs_ssm.simulate import AutoregressiveErrors, Simulator, StructuralTruth
from lfs_ssm.structural.search.fitting import prepare

# A child's peak memory counts its parent's at the fork, so a small process starts the command and measures it.
MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status != 0)
"""


def simulated(regions, periods=240, start="1976-01", rotation="6"):
    random, names = np.random.default_rng(regions), [f"Simulated {i:03}" for i in range(regions)]

    def each(low, high):
        return dict(zip(names, random.uniform(low, high, regions).tolist(), strict=True))

    truth = StructuralTruth(
        labour_force=each(1e5, 1e6),
        start=start,
        periods=periods,
        level=each(15, 25),
        seasonal_amplitude=each(0.5, 2),
        level_sd=0.15,
        slope_sd=0.002 * (240 / max(periods, 240)) ** 1.5,
        seasonal_sd=0.03,
        irregular_sd=0.07,
        correlations={"level": 0.5, "slope": 0.25, "seasonal": 0.8, "irregular": 0.1},
    )
    errors = AutoregressiveErrors(se=each(1, 3), se_noise=0.1)
    return Simulator(truth, errors, rotation=rotation).run(0).survey


def least(function, clock, budget=1.5):
    times = []
    while len(times) < 2 or sum(times) < budget:
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


@cache
def quickest_peer(regions):
    """statsmodels' likelihood, once it has agreed with ours."""
    survey = simulated(regions)
    ours = Model.paper().replace(design_se="given", fixed=fixed_parameters(regions)).fit(survey).loglik
    times = {}
    for exact in (True, False):
        for univariate in (True, False):
            theirs, diffuse = statsmodels_filter(survey, exact=exact)
            theirs.filter_univariate = univariate
            start = time.process_time()
            value = theirs.loglike() + diffuse * np.log(2 * np.pi) / 2
            times[theirs.loglike] = time.process_time() - start
            if exact and abs(value / ours - 1) > 1e-8:
                raise SystemExit(f"The likelihoods differ: {ours} and {value}.")
    return min(times, key=times.get)


@dataclass(frozen=True)
class Cost:
    seconds: float
    baseline: float
    megabytes: float

    @property
    def likelihoods(self):
        return self.seconds / self.baseline

    def row(self, name):
        return [
            name,
            f"{self.seconds:.1f}",
            f"{self.baseline:.2f}",
            f"{self.likelihoods:.1f}",
            f"{self.megabytes:.0f}",
        ]


class Bench:
    def __init__(self, folder, cpu):
        self.folder, self.cpu, self.clock = folder, cpu, time.process_time if cpu else time.perf_counter
        self.warm = False
        # An installed package has its bytecode, so the commands may write theirs.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")

    def command(self, *arguments, **environment):
        baseline = least(quickest_peer(10), self.clock)
        done = subprocess.run(
            [sys.executable, "-c", MEASURE, sys.executable, "-m", "lfs_ssm", *map(str, arguments)],
            capture_output=True,
            text=True,
            env=os.environ | environment,
        )
        if done.returncode:
            raise SystemExit(done.stderr)
        wall, cpu, memory = map(float, done.stdout.split())
        return Cost(
            cpu if self.cpu else wall, baseline, memory / (2**20 if sys.platform == "darwin" else 2**10)
        )

    def written(self, table):
        path = Path(tempfile.mkdtemp(dir=self.folder)) / "simulated.csv"
        write_csv(table, path)
        return path

    def fit(self, table, *options, **environment):
        """The cost, and the release's folder."""
        if not self.warm:
            self.warm = True
            self.fit(simulated(6, 60).table, "--rotation", "6")
        path = self.written(table)
        return self.command(
            "fit", path, "--out", path.parent / "out", *options, **environment
        ), path.parent / "out"


def cost_table(costs):
    header = ["Command", "Seconds", "Baseline, seconds", "Likelihoods", "Peak MB"]
    return markdown_table(header, [cost.row(name) for name, cost in costs.items()])


def commands(bench):
    shapes = ((10, 240), (5, 240), (50, 240), (25, 120))
    costs = {shape: bench.fit(simulated(*shape).table, "--rotation", "6")[0] for shape in shapes}
    table = simulated(25, 481).table
    is_new = table["period"] == table["period"].max()
    costs[25, 480], out = bench.fit(table[~is_new], "--rotation", "6")
    update = bench.command("update", out, bench.written(table[is_new]), "--no-report")
    targets = {
        "`fit`, 10 regions x 240 months, in likelihoods": (costs[10, 240].likelihoods, 2.5),
        "`fit`, 25 regions: 480 months over 120": (
            costs[25, 480].likelihoods / costs[25, 120].likelihoods,
            5,
        ),
        "`update` of those 480 months, in likelihoods": (update.likelihoods, 2),
        "`fit`, 240 months: 50 regions over 5": (costs[50, 240].likelihoods / costs[5, 240].likelihoods, 10),
    }
    named = {"`fit`, {} regions x {} months".format(*shape): costs[shape] for shape in sorted(costs)}
    rows = [[name, f"{found:.1f}", f"{target:g}"] for name, (found, target) in targets.items()]
    return "\n\n".join(
        (
            cost_table(named | {"`update --no-report` of 25 x 480 by a month": update}),
            markdown_table(["Ratio", "Measured", "Aim"], rows),
        )
    )


def long(bench):
    cost, _ = bench.fit(simulated(51, 576, rotation="4-8-4").table, "--rotation", "4-8-4")
    return cost_table({"`fit`, 51 regions x 8 panels x 576 months": cost})


def wide(bench):
    costs = {}
    for regions in (300, 3000):
        table = simulated(regions, 120).table.query("panel == 1").drop(columns="panel")
        costs[f"`fit --no-report`, {regions:,} regions x 120 months"] = bench.fit(table, "--no-report")[0]
    return cost_table(costs)


def start(bench):
    table, empty = simulated(6, 60).table, {"NUMBA_CACHE_DIR": str(bench.folder / "cache")}
    first, second = (bench.fit(table, "--rotation", "6", **empty)[0] for _ in range(2))
    name = "`fit`, 6 regions x 60 months"
    return cost_table({"`--help`": bench.command("--help"), f"{name}, compiling": first, name: second})


def likelihood_times(bench, model, survey):
    """Milliseconds, without and with the gradient."""
    system, space = prepare(model, survey)
    parameters = space.natural(np.zeros(space.size))[0]
    value = least(lambda: system.loglik(parameters), bench.clock, 0.5)
    gradient = least(lambda: system.gradient(parameters, list(space.free)), bench.clock, 0.5)
    return [f"{1000 * value:,.1f}", f"{1000 * gradient:,.1f}"]


def likelihood(bench):
    rows, paper = [], Model.paper().replace(design_se="given")
    for regions, periods in ((1, 240), (4, 240), (10, 240), (51, 240), (10, 2400)):
        survey = simulated(regions, periods, "1900-01")
        with_peer = regions <= 10 and periods == 240
        peer = f"{1000 * least(quickest_peer(regions), bench.clock):,.1f}" if with_peer else ""
        times = [time for model in (paper, Model()) for time in likelihood_times(bench, model, survey)]
        rows.append([str(regions), str(periods), peer, *times])
    header = [
        "Regions",
        "Months",
        "statsmodels",
        "Paper's model",
        "With gradient",
        "Default",
        "With gradient",
    ]
    return markdown_table(header, rows)


def layouts(bench):
    """A gradient with the regions filtered apart, and as one."""
    rows, paper = [], Model.paper().replace(design_se="given")
    for name, model, regions, periods in (
        ("Paper's", paper, 4, 480),
        ("Paper's", paper, 25, 120),
        ("Default", Model(), 4, 960),
        ("Default", Model(), 25, 240),
    ):
        survey = simulated(regions, periods, "1900-01")
        times = [
            likelihood_times(bench, model.replace(solver=one), survey)[1]
            for one in ("split", "joint", "auto")
        ]
        rows.append([name, str(regions), str(periods), *times])
    return markdown_table(["Model", "Regions", "Months", "Apart", "As one", "Left to choose"], rows)


def rank(bench):
    """How many directions of the common series move the regions' latest states, in their standard deviations."""
    system, space = prepare(Model(), simulated(25, 480))
    graph, sizes = system.graph, 10.0 ** -np.arange(2, 5)
    tape = make_tape(Layout.by_block(graph))
    loaded = tape.load(graph.numbers(system.values.evaluate(space.natural(np.zeros(space.size))[0])))
    kalman, information = Filter.of(tape), Information(tape)
    for segment in tape.by_period()[:-6]:
        information.add(segment, kalman.run(segment, loaded))
    posterior, slots = (
        Posterior(information.known()),
        np.concatenate([np.arange(count) for count in tape.slots]),
    )
    loadings = divide(kalman.A[: len(slots), posterior.common].copy(), posterior.common_factor)
    variance = kalman.P[np.arange(len(slots)), slots] + (loadings**2).sum(axis=1)
    strength = np.linalg.svd(loadings[variance > 0] / np.sqrt(variance[variance > 0, None]), compute_uv=False)
    counts = [str((strength > size).sum()) for size in sizes]
    return markdown_table(
        ["Directions", *(f"Above {size:g}" for size in sizes)], [[str(len(strength)), *counts]]
    )


TABLES = {table.__name__: table for table in (commands, long, wide, start, likelihood, layouts, rank)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--cpu", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    with collect_notices(quiet=True), tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), options.cpu)
        for name in options.tables or TABLES:
            print(TABLES[name](bench), end="\n\n", flush=True)
