"""Times the likelihood and whole fits on simulated surveys, beside statsmodels on the same model and data.

    python benchmarks/speed.py                 everything, in about five minutes
    python benchmarks/speed.py likelihood      or: periods, fit, command

Times are the least of several runs, in CPU seconds on one thread. Each row runs in a process of its own, whose
peak memory is reported.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

from benchmarks.hand_built import fixed_parameters, statsmodels_filter
from benchmarks.markdown_table import markdown_table
from lfs_ssm import Model
from lfs_ssm.io import write_csv
from lfs_ssm.messages import collect_notices
from lfs_ssm.simulate import AutoregressiveErrors, Simulator, StructuralTruth
from lfs_ssm.structural.search.fitting import prepare


def simulated(regions, periods=240, start="2000-01"):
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
    return Simulator(truth, AutoregressiveErrors(se=each(1, 3), se_noise=0.1), rotation="6").run(0).survey


def least(function, budget=1.5):
    times = []
    while len(times) < 2 or sum(times) < budget:
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def likelihood(regions, periods=240, start="2000-01", peer=False):
    survey, paper = simulated(regions, periods, start), Model.paper().replace(design_se="given")
    result = {}
    for name, model in (("paper", paper), ("default", Model())):
        system, space = prepare(model, survey)
        parameters = space.natural(np.zeros(space.size))[0]
        result[name] = least(lambda: system.loglik(parameters))  # noqa: B023
        result[f"{name} gradient"] = least(lambda: system.gradient(parameters, list(space.free)))  # noqa: B023
        result[f"{name} solver"] = "split" if system.solver.split else "joint"
        if name == "paper":
            result["memory"] = peak_megabytes()
    if peer:
        ours = paper.replace(fixed=fixed_parameters(regions)).fit(survey).loglik
        theirs, diffuse = statsmodels_filter(survey)
        theirs.filter_univariate = True
        value = theirs.loglike() + diffuse * np.log(2 * np.pi) / 2
        if abs(value / ours - 1) > 1e-8:
            raise SystemExit(f"The likelihoods differ: {ours} and {value}.")
        result["statsmodels"] = least(theirs.loglike)
        theirs.filter_univariate = False
        result["statsmodels"] = min(result["statsmodels"], least(theirs.loglike))
    return result


def fit(regions, periods=240, start="2000-01"):
    survey = simulated(regions, periods, start)
    Model().fit(simulated(2, 36)).contributions()
    before, begun = peak_megabytes(), time.process_time()
    fitted = Model().fit(survey)
    tables = fitted.smoothed, fitted.filtered, fitted.parameters
    if not fitted.converged or tables[0]["se"].isna().any():
        raise SystemExit("The fit failed.")
    seconds = time.process_time() - begun
    return {"seconds": seconds, "memory": peak_megabytes(), "before": before, **fitted.summary()}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def apart(*call):
    done = subprocess.run(
        [sys.executable, __file__, "--one", json.dumps(call)], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def likelihood_table(shapes):
    rows = []
    for regions, periods, start, peer in shapes:
        one = apart("likelihood", regions, periods, start, peer)
        versus = (
            [f"{1000 * one['statsmodels']:,.1f}", f"{one['statsmodels'] / one['paper']:.0f}"]
            if peer
            else ["", ""]
        )
        row = [
            regions,
            periods,
            f"{1000 * one['paper']:,.2f}",
            *versus,
            f"{one['paper gradient'] / one['paper']:.1f}",
        ]
        row += [one["paper solver"], f"{one['memory']:.0f}", f"{1000 * one['default']:,.2f}"]
        rows.append(
            [*map(str, row), f"{one['default gradient'] / one['default']:.1f}", one["default solver"]]
        )
    header = ["Regions", "Months", "Paper's model, ms", "statsmodels, ms", "Times faster", "With gradient, x"]
    return markdown_table(
        [*header, "Solver", "Peak MB", "Default model, ms", "With gradient, x", "Solver"], rows
    )


def fit_table():
    rows = []
    for shape in ((1, 240), (4, 240), (5, 240), (10, 240), (50, 240), (51, 240), (348, 60, "2000Q1")):
        one = apart("fit", *shape)
        row = [*shape[:2], f"{one['seconds']:.1f}", f"{one['memory']:.0f}", one["evaluations"], one["solver"]]
        rows.append(list(map(str, row)))
    return markdown_table(["Regions", "Periods", "Seconds", "Peak MB", "Gradients", "Solver"], rows)


def command_table():
    def seconds(*arguments, **environment):
        def used():
            usage = resource.getrusage(resource.RUSAGE_CHILDREN)
            return usage.ru_utime + usage.ru_stime

        start, command = used(), [sys.executable, "-m", "lfs_ssm", *map(str, arguments)]
        subprocess.run(command, capture_output=True, check=True, env=os.environ | environment)
        return used() - start

    with tempfile.TemporaryDirectory() as scratch:
        folder, cache = Path(scratch), {"NUMBA_CACHE_DIR": f"{scratch}/cache"}
        write_csv(simulated(10).table, folder / "simulated.csv")
        fitting = ("fit", folder / "simulated.csv", "--rotation", "6", "--out")
        first, second = (seconds(*fitting, folder / name, **cache) for name in ("first", "second"))
        times = {
            "`lfs-ssm --help`": min(seconds("--help") for _ in range(3)),
            "`lfs-ssm fit`, 10 regions, with the report": second,
            "Compiling, on the first run only": first - second,
        }
    return markdown_table(["Command", "Seconds"], [[name, f"{value:.2f}"] for name, value in times.items()])


TABLES = {
    "likelihood": lambda: likelihood_table(
        [(count, 240, "2000-01", count <= 10) for count in (1, 4, 10, 51, 348)]
    ),
    "periods": lambda: likelihood_table([(10, periods, "1900-01", False) for periods in (240, 2400)]),
    "fit": fit_table,
    "command": command_table,
}

if __name__ == "__main__":
    with collect_notices(quiet=True):
        if sys.argv[1:2] == ["--one"]:
            name, *arguments = json.loads(sys.argv[2])
            print(json.dumps({"likelihood": likelihood, "fit": fit}[name](*arguments)))
        else:
            for name in sys.argv[1:] or TABLES:
                print(TABLES[name](), end="\n\n", flush=True)
