"""Surveys through the 2008 recession and the 2020 crisis."""

import numpy as np
import pandas as pd

from benchmarks.markdown_table import markdown_table, with_error
from benchmarks.scenarios import SCENARIOS
from benchmarks.yardstick.cps_quarters import quarter_case
from benchmarks.yardstick.runs import marked
from lfs_ssm.analysis.evaluation import Evaluation

HEADER = ["Real time: error over direct", "coverage %", "Smoothed: error over direct", "coverage %"]
CALM_ORIGINS = ("2018-04", "2018-10", "2019-04", "2019-10")
CRISIS_ORIGINS = ("2020-04", "2020-05")


def cells(evaluation, target="level"):
    table = evaluation.table
    return [
        cell
        for line in table[table["target"] == target].itertuples()
        for cell in (with_error(line.rmse_ratio, line.rmse_ratio_se), f"{100 * line.coverage:.1f}")
    ]


def _scored_with_marks(run, seed):
    case = quarter_case(run.split, seed)
    fit = run.unbenchmarked.fit(case.survey)
    errors, marks = case.score(fit).errors, marked(fit)
    is_marked = [key in marks for key in zip(errors["period"], errors["region"], strict=True)]
    return Evaluation(errors.assign(marked=is_marked))


def cps(run):
    """Quarter-samples of the CPS, not benchmarked."""
    scores = Evaluation.pool(run.each(_scored_with_marks, run.seeds), independent=False)
    is_marked = scores.errors["marked"]
    rows = [["all", *cells(scores)]]
    if is_marked.any():
        rows.append([f"marked ({is_marked.mean():.1%})", *cells(Evaluation(scores.errors[is_marked]))])
    return markdown_table(["Months", *HEADER], rows)


def _held_and_whole(run, task):
    name, seed = task
    case = quarter_case(run.split, seed) if name == "cps" else SCENARIOS[name].case(run.split, seed)
    held = run.unbenchmarked.fit(case.survey.until("2007-12")).apply(case.survey)
    return [
        case.score(fit).between("2008-01", "2010-12") for fit in (held, run.unbenchmarked.fit(case.survey))
    ]


def office(run):
    """2008 to 2010, with parameters from before and only updates after, and with those of the whole span."""
    rows = []
    for name in ("cps", "us_states"):
        scores = zip(*run.each(_held_and_whole, [(name, seed) for seed in run.seeds]), strict=True)
        for label, parts in zip(("before 2008", "all years"), scores, strict=True):
            rows.append([name, label, *cells(Evaluation.pool(parts, independent=name != "cps"))])
    return markdown_table(["Survey, 2008-10", "Parameters from", *HEADER], rows)


def _forecasts_around_2020(run, seed):
    case = SCENARIOS["canada"].case(run.split, seed)
    survey, truth = case.survey, case.score.keywords["truth"]
    held, later = run.model.fit(survey.until("2017-12")), run.model.fit(survey.until("2020-04"))
    tables = [
        fit.apply(survey.until(origin)).forecast(4).assign(parameters=label, origin=origin)
        for label, fit in (("2017", held), ("April 2020", later))
        for origin in (*CALM_ORIGINS, *CRISIS_ORIGINS)
    ]
    rows = pd.concat(tables).merge(truth, on=["period", "region"], suffixes=("", "_true"))
    return rows[rows["region"] != "Total"]


def crisis(run):
    """Four-month forecasts of simulated Canadian provinces, made in calm years and in the 2020 crisis."""
    forecasts = pd.concat(run.each(_forecasts_around_2020, run.seeds))
    forecasts["made"] = forecasts["origin"].where(forecasts["origin"].isin(CRISIS_ORIGINS), "2018-19")
    rows = [
        [
            *labels,
            f"{100 * part['estimate_true'].between(part['lower'], part['upper']).mean():.1f}",
            f"{(part['upper'] - part['lower']).mean():.2f}",
            f"{np.sqrt(((part['estimate'] - part['estimate_true']) ** 2).mean()):.2f}",
        ]
        for labels, part in forecasts.groupby(["parameters", "made"])
    ]
    return markdown_table(["Parameters to", "Made in", "Coverage %", "Mean width", "RMSE"], rows)


def _scored(run, task):
    name, seed = task
    case = SCENARIOS[name.removesuffix("-direct")].case(run.split, seed)
    return case.score(run.unbenchmarked.fit(case.direct_survey if name.endswith("-direct") else case.survey))


def changes(run):
    """The adjusted change where its intervals are hardest to get right: after a crisis, and without panels."""
    rows = []
    for name in ("canada", "canada-direct", "australia-direct", "us_states-direct"):
        scores = Evaluation.pool(run.each(_scored, [(name, seed) for seed in run.seeds]))
        for window, span in SCENARIOS[name.removesuffix("-direct")].windows.items():
            part = scores.between(*span)
            rows.append([f"{name}, {window}", *cells(part, "change"), *cells(part)[:2]])
    return markdown_table(["Change in", *HEADER, "Level, real time", "coverage %"], rows)
