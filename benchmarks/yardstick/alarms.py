"""How often `misfits` speaks: on sound fits, on fits spoilt on purpose, and on real series."""

from dataclasses import replace

import numpy as np

from benchmarks.markdown_table import markdown_table
from benchmarks.scenarios import SCENARIOS
from benchmarks.yardstick.cps_quarters import quarter_case
from benchmarks.yardstick.ordinary_series import SETS
from lfs_ssm import Irregular, Trend, analysis

KINDS = ("standard errors", "seasonal", "marked")
SPOILT = ("se / 100", "se x 100", "no seasonal")


def _kinds(fit):
    return np.isin(KINDS, analysis.misfits(fit).table["kind"])


def _of_survey(run, task):
    name, seed = task
    case = quarter_case(run.split, seed) if name == "cps" else SCENARIOS[name].case(run.split, seed)
    return [_kinds(run.model.fit(survey)) for survey in (case.survey, case.direct_survey)]


def _of_spoilt(run, task):
    fault, seed = task
    case = SCENARIOS["us_states"].case(run.split, seed)
    model = run.model.replace(components=Trend() + Irregular()) if fault == "no seasonal" else run.model
    factor = {"se / 100": 0.01, "se x 100": 100}.get(fault, 1)
    surveys = case.survey, case.direct_survey
    return [_kinds(model.fit(replace(survey, se=factor * survey.se))) for survey in surveys]


def _of_series(run, series):
    return [_kinds(run.model.fit(series.survey))]


def alarms(run):
    """Counts of fits with each finding. Each survey is fitted as panels and as direct estimates."""
    found = {name: run.each(_of_survey, [(name, seed) for seed in run.seeds]) for name in (*SCENARIOS, "cps")}
    for fault in SPOILT:
        found[f"us_states, {fault}"] = run.each(_of_spoilt, [(fault, seed) for seed in run.seeds])
    for name in run.sets or SETS:
        found[name + " (series)"] = run.each(_of_series, SETS[name](run.split)[: 10 * len(run.seeds)])
    rows = [[name, len(fits := np.concatenate(parts)), *fits.sum(axis=0)] for name, parts in found.items()]
    return markdown_table(["Data", "Fits", *(kind.capitalize() for kind in KINDS)], rows)
