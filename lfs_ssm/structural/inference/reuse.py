"""Puts a fit's findings to work on a longer or revised survey."""

from os import PathLike
from typing import Any

import pandas as pd

from lfs_ssm.io import read_survey
from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.components.discontinuity import Discontinuity
from lfs_ssm.structural.components.events import LevelShift, Outlier
from lfs_ssm.structural.components.seasonal import SEASONAL, Seasonal
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.findings import Findings
from lfs_ssm.structural.prepare.resolving import check_survey, resolve
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.survey import Survey


def describe_design(survey: Survey) -> str:
    panels = f"{survey.estimate.shape[2]} panels" if survey.has_panels else "no panels"
    return f"{survey.kind}s with {panels} and rotation {survey.rotation or 'unknown'}"


def _without_rows(settings: Any) -> Any:
    """Settings as plain data, with an auxiliary table reduced to its column names, since its rows may grow."""
    if isinstance(settings, list):
        return sorted(map(_without_rows, settings), key=repr)
    if isinstance(settings, dict):
        return {name: sorted(item["columns"]) if name == "data" else item for name, item in settings.items()}
    return settings


def check_same_parameters(fitted: Specification, model: Specification) -> None:
    """Events, shocks, benchmarks and bounds have no parameters, so they alone may differ."""
    names = [
        "components",
        "scale",
        "errors",
        "biases",
        "fixed",
        "design_se",
        "joint",
        "pooled",
        "loadings",
        "priors",
    ]
    names += ["uncertainty", "draws", "seed"] * (model.uncertainty != "none")
    events = LevelShift | Outlier | Discontinuity
    ours, theirs = (
        one.replace(components=[part for part in one.components if not isinstance(part, events)]).to_dict()
        for one in (fitted, model)
    )
    for name in names:
        if _without_rows(ours[name]) != _without_rows(theirs[name]):
            raise InputError(f"The model differs from the fitted one in {name}, which needs a new fit.")


def system_for(model: Specification, survey: Survey, findings: Findings) -> System:
    check_survey(survey)
    for what, fitted, given in (
        ("regions", ", ".join(findings.regions), ", ".join(survey.regions)),
        ("first period", findings.first_period, str(survey.periods[0])),
        ("design", findings.design, describe_design(survey)),
    ):
        if fitted != given:
            raise InputError(
                f"{survey.source}: the parameters were estimated for {what} {fitted}, not {given}. "
                "Correct the data, or fit again."
            )
    source = findings.baseline.smoothers[0].source if findings.baseline.smoothers else None
    if source != "se" and model.errors is not None and (survey.se > 0).any():
        notify(f"{survey.source}: se is not used, because the fitted data had none. Fit again to use it.")
    resolved = resolve(model, survey, bool(findings.baseline.smoothers), findings.choices)
    if (SEASONAL.sd.name in findings.parameters) != bool(resolved.parts(Seasonal)):
        raise InputError(
            f"Only one of {survey.source} and the fitted data is seasonally adjusted. Fit again."
        )
    return System(Sample(resolved, survey, findings.baseline, findings.choices), findings.parameters)


def append_periods(survey: Survey, new: Survey | pd.DataFrame | str | PathLike[str]) -> Survey:
    if not isinstance(new, Survey):
        new = read_survey(new, rotation=survey.rotation, kind=survey.kind, like=survey)
    if new.periods.freq != survey.periods.freq or new.periods[0] <= survey.periods[-1]:
        raise InputError(
            f"{new.source} starts in {new.periods[0]}, and the fit already runs to {survey.periods[-1]}. "
            "Give only later periods; for revised data, use apply."
        )
    if new.rotation not in (None, survey.rotation) and not any(
        "rotation" in notice for notice in new.notices
    ):
        raise InputError(
            f"{new.source} has rotation {new.rotation}, and the fit {survey.rotation}. Give the same."
        )
    if unknown := sorted(set(new.regions) - set(survey.regions)):
        raise InputError(
            f"{new.source} has a region {unknown[0]!r} that the fit does not. Correct the name, or fit again."
        )
    if new.kind != survey.kind or set(new.columns) != set(survey.columns):
        raise InputError(
            f"{new.source} has {new.kind}s with columns {', '.join(new.columns)}; the fitted data have "
            f"{survey.kind}s with {', '.join(survey.columns)}. Give the same."
        )
    kept = {
        name: getattr(survey, name) for name in ("rotation", "kind", "source", "seasonally_adjusted", "unit")
    }
    joined = Survey.from_table(pd.concat((survey.table, new.table), ignore_index=True), **kept)
    return joined.inheriting(survey, new)
