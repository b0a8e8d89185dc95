"""statsforecast's AutoETS: a JSON list of [values, periods a year] in, one-year forecasts and limits out.

It runs as its own process, because statsforecast may need other versions of pandas than lfs_ssm has.
"""

import json
import sys

import numpy as np
from statsforecast.models import AutoETS

if __name__ == "__main__":
    forecasts = []
    for values, year in json.load(sys.stdin):
        found = AutoETS(season_length=year).forecast(np.array(values, dtype=float), h=year, level=[95])
        forecasts.append([np.asarray(found[name]).tolist() for name in ("mean", "lo-95", "hi-95")])
    json.dump(forecasts, sys.stdout)
