"""The default model on real surveys, ordinary series, recessions and crises.

    python benchmarks/yardstick forecasts --split held-out --count 100
    python benchmarks/yardstick cps office --model '{"shocks": false}'

Defaults may be chosen on the tuning split. The held-out one has other series, regions and seeds.
"""

import argparse
import json
import sys
import time
from pathlib import Path

# Appended, so that PYTHONPATH can name another version of lfs_ssm to measure.
sys.path.append(str(Path(__file__).resolve().parents[2]))

from benchmarks.scenarios import SPLITS
from benchmarks.yardstick import alarms, ordinary_series, recessions, seasonals
from benchmarks.yardstick.runs import Run
from lfs_ssm import InputError, Model
from lfs_ssm.messages import collect_notices

STUDIES = {
    "cps": recessions.cps,
    "office": recessions.office,
    "crisis": recessions.crisis,
    "changes": recessions.changes,
    "forecasts": ordinary_series.forecasts,
    "seasonal": seasonals.proportional,
    "vacancies": seasonals.vacancies,
    "alarms": alarms.alarms,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=[*STUDIES, "all"])
    parser.add_argument("--split", choices=SPLITS, default="tuning")
    parser.add_argument("--model", type=json.loads, default={}, help="JSON for Model.from_dict")
    parser.add_argument("--count", type=int, help="seeds (4), or series in each set of forecasts (40)")
    parser.add_argument("--sets", nargs="+", choices=ordinary_series.SETS, help="for forecasts; default all")
    parser.add_argument("--worst", type=int, default=0, help="list this many of each set's worst forecasts")
    parser.add_argument("--workers", type=int, default=1)
    options = vars(parser.parse_args(arguments))
    if options["count"] is not None and options["count"] < 1:
        parser.error("--count must be 1 or more")
    studies = options.pop("studies")
    try:
        run = Run(**options | {"model": Model.from_dict(options["model"])})
        for name in STUDIES if "all" in studies else studies:
            start = time.process_time()
            with collect_notices(quiet=True):
                text = STUDIES[name](run)
            print(f"## {name}, {run.split} ({time.process_time() - start:.0f} CPU s)\n\n{text}\n", flush=True)
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
