"""Settles what a model leaves to the data, and refuses what does not suit them."""

from typing import Literal

import numpy as np

from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.components.discontinuity import Discontinuity
from lfs_ssm.structural.components.events import LevelShift
from lfs_ssm.structural.components.seasonal import Seasonal
from lfs_ssm.structural.prepare.error_process import PANEL_CORRELATION
from lfs_ssm.structural.spec.parts import DirectErrors, PanelErrors
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.choices import Choices
from lfs_ssm.structural.toolkit.lookups import region_mask
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import listing

TOTAL = "Total"
TOPS = {"percent": 100.0, "proportion": 1.0, "none": None, None: None}


def check_survey(survey: object) -> None:
    if not isinstance(survey, Survey):
        raise InputError(
            f"The model needs a Survey, not a {type(survey).__name__}. Make one with read_survey."
        )


def check_length(model: Specification, survey: Survey) -> None:
    seasonal = bool(model.parts(Seasonal)) and not survey.seasonally_adjusted
    fewest = 5
    needed = max(fewest, 2 * survey.periods_per_year * seasonal)
    observed = ~np.isnan(survey.direct)
    if (count := int(observed.any(axis=0).sum())) < needed:
        remedy = ", or leave the seasonal component out with --no-seasonal" if needed > fewest else ""
        raise InputError(
            f"{survey.source} has estimates for {count} periods, and the model needs at least {needed}. "
            f"Add earlier periods{remedy}."
        )
    alone = not (model.joint and model.pooled)
    for region, count in zip(survey.regions, observed.sum(axis=1), strict=True):
        if count < (needed if alone else 1):
            raise InputError(
                f"{survey.source}: {region} has estimates for {count} periods"
                + (
                    f", and needs {needed} to have parameters of its own. Pool the regions"
                    if count
                    else ". Add some"
                )
                + ", or leave it out."
            )


def resolve(model: Specification, survey: Survey, has_variances: bool, choices: Choices) -> Specification:
    """The model that is in force: every automatic choice made, and parts with no use switched off."""
    changes: dict[str, object] = {
        "errors": _resolve_errors(model, survey, has_variances),
        "scale": choices.scale,
    }
    panels = survey.estimate.shape[2]
    components = [
        settled
        for part in (*model.components, *_flagged_breaks(model, survey))
        if (settled := part.resolve(survey, choices)) is not None
    ]
    if panels == 1:
        if model.biases is not None and (model.biases.drift or model.biases.anchor == "first"):
            notify("Rotation biases need panel estimates, so the model has none.")
        changes["biases"] = None
    if model.benchmark is not None:
        supplied = model.benchmark.data is not None
        if len(survey.regions) == 1 and not supplied:
            notify("With one region there is no benchmark and no Total.")
            changes["benchmark"] = None
        elif changes["errors"] is None:
            if supplied:
                raise InputError("Without survey errors nothing can be moved to meet a benchmark. Give se.")
            notify("Without survey errors the regions already add up, so there is no benchmark.")
        elif window_of(changes["errors"], survey) > 1:
            reason = "Meeting overlapping averages exactly would make the single periods swing wildly"
            if supplied:
                raise InputError(f"{reason}. Remove the benchmark.")
            notify(f"{reason}, so there is no benchmark.")
    resolved = model.replace(components=components, **changes)
    _check_parts(resolved, survey)
    return resolved


def window_of(errors: object, survey: Survey) -> int:
    """How many periods each estimate averages."""
    return errors.window if isinstance(errors, DirectErrors) else survey.window


def _flagged_breaks(model: Specification, survey: Survey) -> list[Discontinuity]:
    """A break that the file flags is a redesign, unless the model says what happened in that period."""
    redesigns = model.parts(Discontinuity)
    declared = {part.period for part in redesigns} | {part.period for part in model.parts(LevelShift)}
    level: Literal["old", "new"] = redesigns[0].level if redesigns else "new"
    regions: dict[str, list[str]] = {}
    for region, period in survey.breaks:
        position = survey.periods.get_loc(period)
        has_past = np.isfinite(survey.direct[survey.regions.index(region), :position]).any()
        if has_past and str(period) not in declared:
            regions.setdefault(str(period), []).append(region)
    if regions:
        notify(
            f"The breaks flagged in {listing(sorted(regions))} are taken as redesigns: they are left out of `change`, "
            f"and the series is put at the {level} level. Declare a level_shift for one that was a real change."
        )
    return [
        Discontinuity(period=period, regions=tuple(names), level=level) for period, names in regions.items()
    ]


def _resolve_direct_errors(errors: DirectErrors, survey: Survey) -> DirectErrors:
    if errors.window not in (1, survey.window) and survey.window > 1:
        raise InputError(
            f"Each estimate of {survey.source} averages {survey.window} periods, and DirectErrors says "
            f"{errors.window}. Remove its window."
        )
    window = max(errors.window, survey.window)
    if errors.autocorrelation is not None or survey.rotation is not None:
        return errors.model_copy(update={"window": window})
    if survey.periods_per_year > 1:
        notify(
            "No rotation pattern was given, so the survey error's autocorrelation is estimated with only a "
            "weak prior. Give the rotation for better estimates."
        )
        return errors.model_copy(update={"window": window})
    notify(
        "No rotation pattern was given, so each year's sample is taken to be new. Give it if some people stay."
    )
    # Averages of independent years are correlated by the years that they share.
    shared = tuple(max(1 - lag / window, 0.0) for lag in range(1, 3 * window - 2))
    return errors.model_copy(update={"window": window, "autocorrelation": shared})


def _resolve_errors(
    model: Specification, survey: Survey, has_variances: bool
) -> PanelErrors | DirectErrors | None:
    errors, panels = model.errors, survey.estimate.shape[2]
    if errors is None and panels > 1:
        raise InputError(f"{survey.source} has panels, which differ by survey error. Give the model errors.")
    if errors == "auto" and not has_variances and panels == 1:
        notify(
            f"{survey.source} has no standard errors, so survey error cannot be separated from the population's "
            "own movements. The estimate is the input itself, any survey error goes to the irregular or the "
            "trend, and the standard errors leave out persistent survey error."
        )
        return None
    if errors is not None and not has_variances:
        raise InputError(
            f"{survey.source} has no se to size the survey errors. Add it, or set errors = false."
        )
    if isinstance(errors, str):
        errors = PanelErrors() if panels > 1 else DirectErrors()
    if isinstance(errors, PanelErrors):
        if panels == 1:
            raise InputError(
                f"PanelErrors needs panel estimates, and {survey.source} has none. Use DirectErrors."
            )
        if isinstance(errors.order, tuple) and len(errors.order) != panels:
            raise InputError(
                f"PanelErrors gives {len(errors.order)} orders, and the rotation has {panels} panels. Give one each."
            )
        if errors.correlated is None:
            correlated = (
                survey.kind == "total" or errors.data is not None or PANEL_CORRELATION.name in model.fixed
            )
            errors = errors.model_copy(update={"correlated": correlated})
    if isinstance(errors, DirectErrors):
        if panels > 1:
            raise InputError(f"{survey.source} has panels, and DirectErrors is for one estimate a period.")
        errors = _resolve_direct_errors(errors, survey)
    return errors


def _check_parts(model: Specification, survey: Survey) -> None:
    if len({part.level for part in model.parts(Discontinuity)}) > 1:
        raise InputError("Discontinuities must all be published at one level, old or new.")
    for name, members in model.all_groups.items():
        if name in (*survey.regions, TOTAL) or not members:
            raise InputError(f"The group {name!r} needs members, and a name that no region has.")
        region_mask(survey, members, f"The group {name!r}")
    if (top := TOPS[model.bounds]) is not None:
        outside = (survey.estimate < 0) | (survey.estimate > top)
        if outside.any():
            region, period, _ = np.argwhere(outside)[0]
            raise InputError(
                f"{survey.source}: {survey.regions[region]} has {survey.estimate[outside][0]:g} in "
                f"{survey.periods[period]}, outside 0 to {top:g}. Correct it, or remove bounds from the model."
            )
