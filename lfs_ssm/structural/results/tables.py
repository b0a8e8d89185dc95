"""Labelled tables from a fit's arrays."""

import numpy as np
import pandas as pd

from lfs_ssm.messages import notify
from lfs_ssm.structural.components.discontinuity import Discontinuity
from lfs_ssm.structural.components.events import LevelShift, Outlier
from lfs_ssm.structural.equations.jumps import UNMARKED, Jumps, Place
from lfs_ssm.structural.inference.estimates import Estimates
from lfs_ssm.structural.inference.findings import Findings
from lfs_ssm.structural.prepare.error_process import chain, panel_variances
from lfs_ssm.structural.prepare.resolving import TOPS
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.results.bounding import keep_in_range
from lfs_ssm.structural.spec.parts import PanelErrors
from lfs_ssm.structural.toolkit.catalogue import Entry
from lfs_ssm.structural.toolkit.unknowns import Named, Point
from lfs_ssm.survey.variance_functions import Z95

_SURPRISES = {
    Place.LEVEL: ("shock", "The level of {} was allowed to jump"),
    Place.IRREGULAR: ("one-off", "A one-off event was allowed for in {}"),
    Place.ERROR: ("survey error", "An outlying survey error was allowed for in {}"),
    Place.SEASONAL: ("seasonal break", "This season's effect in {} was allowed to move"),
}


def long_table(
    periods: pd.PeriodIndex, names: tuple[str, ...], columns: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Arrays [name, period] as rows sorted by period."""
    labels = {"period": periods.repeat(len(names)), "region": list(names) * len(periods)}
    return pd.DataFrame(labels | {name: array.T.ravel() for name, array in columns.items()})


def _direct(sample: Sample, parameters: Named) -> dict[str, np.ndarray]:
    direct = sample.survey.direct
    missing = np.isnan(direct)
    variance = np.where(
        missing, 0.0, np.where(sample.shares > 0, (sample.shares * sample.raw_se) ** 2, 0.0).sum(axis=2)
    )
    if isinstance(sample.model.errors, PanelErrors) and sample.model.errors.correlated:
        spread, multiple = (part[0] for part in panel_variances(Point.of(parameters), sample.shape[2]))
        factor = np.broadcast_to(spread[:, None] * multiple, sample.shape[::2])
        variance = variance * np.take_along_axis(factor, (sample.shares > 0).sum(axis=2) - 1, axis=1)
    rows, variances = [direct], [np.where(missing, np.nan, variance)]
    for members in sample.aggregates.values():
        weight = sample.aggregate_weights(members, among=sample.shares)
        # A sum that lacks a region estimates nothing; a mean still does, roughly.
        partial = (sample.aggregate_weights(members) != weight).any(axis=0) & (sample.survey.kind == "total")
        blank = np.where(weight.any(axis=0) & ~partial, 0.0, np.nan)
        rows.append((weight * np.nan_to_num(direct)).sum(axis=0) + blank)
        variances.append((weight**2 * variance).sum(axis=0) + blank)
    columns = {"direct": np.vstack(rows), "direct_se": np.sqrt(np.vstack(variances))}
    for row, name in enumerate(sample.aggregates, start=sample.shape[0]):
        if (given := sample.given_aggregate(name)) is not None:
            columns["direct_se"][row] = np.where(np.isnan(given.se), columns["direct_se"][row], given.se)
    return columns


def top_of(sample: Sample) -> float | None:
    """The top of the range that starts at zero, or None if there is no range."""
    return np.inf if sample.choices.floor and sample.model.bounds is None else TOPS[sample.model.bounds]


def _columns(
    sample: Sample, estimates: Estimates, positions: np.ndarray, real_time: bool, skewed: bool = False
) -> dict[str, np.ndarray]:
    top = top_of(sample)
    bounded = sample.floored(real_time)[positions] | (top != np.inf)
    if top is not None:
        estimates = keep_in_range(estimates, sample, top, positions, bounded)
    columns = {}
    for i, name in enumerate(estimates.quantities):
        columns[name] = estimates.mean[:, i]
        columns["se" if name == "estimate" else f"{name}_se"] = np.sqrt(estimates.variance[:, i])
    mean, se = columns["estimate"], columns["se"]
    for name, sign in (("lower", -1), ("upper", 1)):
        limit = mean + sign * Z95 * se
        if skewed:
            spread = np.sqrt(np.log1p((se / np.where(mean > 0, mean, np.inf)) ** 2))
            limit = np.where(mean > 0, mean * np.exp(sign * Z95 * spread - spread**2 / 2), limit)
        columns[name] = limit if top is None else np.where(bounded, np.clip(limit, 0, top), limit)
    return columns


def estimate_table(
    sample: Sample, estimates: Estimates, parameters: Named, *, real_time: bool
) -> pd.DataFrame:
    columns = _direct(sample, parameters) | _columns(sample, estimates, np.arange(sample.shape[1]), real_time)
    columns["irregular"] = columns["adjusted"] - columns["trend"]
    # Columns that scripts may have found by position keep their places.
    ordered = sorted(columns, key=lambda name: name.startswith("trend_cycle"))
    return long_table(sample.survey.periods, sample.names, {name: columns[name] for name in ordered})


def forecast_table(sample: Sample, estimates: Estimates) -> pd.DataFrame:
    """On the multiplicative scale, the limits are those of a lognormal."""
    periods = pd.period_range(sample.survey.periods[-1] + 1, periods=estimates.mean.shape[2])
    columns = _columns(sample, estimates, np.full(len(periods), -1), False, sample.context.multiplicative)
    if top_of(sample) == np.inf and (estimates.mean[:, 0] < 0).any() and sample.floored(False)[-1]:
        notify(
            'A forecast fell below zero, and is held there. If the series can be negative, set bounds = "none".'
        )
    return long_table(periods, sample.names, columns)


def parameter_table(findings: Findings, entries: list[Entry]) -> pd.DataFrame:
    rows, sizes = [], {entry.unknown.name for entry in entries if entry.yardstick is not None}
    for name, values in findings.parameters.items():
        unit = findings.baseline.unit if name in sizes else 1.0
        for i, value in enumerate(values):
            region = findings.regions[i] if len(values) > 1 else ""
            rows.append(
                (
                    name,
                    region,
                    value * unit,
                    findings.parameter_se[name][i] * unit,
                    np.isnan(findings.parameter_se[name][i]),
                )
            )
    return pd.DataFrame(rows, columns=["name", "region", "estimate", "se", "fixed"])


def design_se_table(sample: Sample) -> pd.DataFrame:
    survey = sample.survey
    period, region, panel = np.nonzero(~np.isnan(survey.estimate.swapaxes(0, 1)))
    smoothed = sample.smoothed_se / (sample.shape[2] if survey.kind == "total" else 1)
    labels = {
        "period": survey.periods[period],
        "region": np.array(survey.regions)[region],
        "panel": panel + 1,
    }
    return pd.DataFrame(
        labels | {"se": survey.se[region, period, panel], "smoothed_se": smoothed[region, period, panel]}
    )


def error_correlation_table(sample: Sample, parameters: Named) -> pd.DataFrame:
    """Follows the autoregression back along each chain, for a year or the pattern's length if that is longer."""
    columns = ["region", "panel", "lag", "earlier_panel", "correlation"]
    process, survey = sample.process, sample.survey
    if process is None:
        return pd.DataFrame(columns=columns)
    coefficients, innovation = (array[0, :, -1] for array in process.regressions(Point.of(parameters)))
    panels = sample.shape[2]
    depth = max(panels, process.order) if panels > 1 else max(survey.periods_per_year, process.order)
    length = depth + 1 + 60
    panel, lag = chain(process.rotation, length - 1)
    equations = np.tile(np.eye(length), (len(coefficients), panels, 1, 1))
    for step in range(1, process.order + 1):
        later = np.arange(length - step)
        equations[:, :, later, later + step] = -coefficients[:, panel[:, later], step - 1]
    loadings = np.linalg.inv(equations)[:, :, : depth + 1] * np.sqrt(innovation[:, panel])[:, :, None]
    loadings /= np.linalg.norm(loadings, axis=3, keepdims=True)
    correlation = np.broadcast_to(
        (loadings * loadings[:, :, :1]).sum(axis=3), (sample.shape[0], panels, depth + 1)
    )
    linked = not isinstance(process.errors, PanelErrors) or process.errors.replacement
    rows = [
        (region, j + 1, lag[j, k], panel[j, k] + 1, correlation[a, j, k])
        for a, region in enumerate(survey.regions)
        for j in range(panels)
        for k in range(1, depth + 1 if linked else j + 1)
    ]
    return pd.DataFrame(rows, columns=columns)


def event_table(sample: Sample, jumps: Jumps) -> pd.DataFrame:
    """`size` is a shock's multiple of the calm variance, or a wild panel's distance in standard errors."""
    survey, rows = sample.survey, []
    for row, period in np.argwhere(jumps.mark != UNMARKED):
        region, size = ("", *survey.regions)[row], jumps.size[row, period]
        kind, text = _SURPRISES[jumps.mark[row, period]]
        text = f"{text.format(region or 'all regions')}, with {size:.0f} times its calm variance."
        rows.append((survey.periods[period], region, None, kind, size, False, text))
    for row, period, panel in np.argwhere((sample.surprise != 0) & ~sample.declared_wrong):
        region, size = survey.regions[row], sample.surprise[row, period, panel]
        text = f"Panel {panel + 1} of {region}, {abs(size):.1f} standard errors from the others, was down-weighted."
        rows.append((survey.periods[period], region, panel + 1, "wild panel", size, False, text))
    for part in sample.model.components:
        if isinstance(part, LevelShift | Outlier | Discontinuity):
            region, panel = getattr(part, "region", None), getattr(part, "panel", None)
            kind = part.type.replace("_", " ")
            for name in getattr(part, "regions", None) or (region,):
                text = f"Declared {kind} in {f'panel {panel} of ' if panel else ''}{name or 'all regions'}."
                rows.append((pd.Period(part.period), name or "", panel, kind, np.nan, True, text))
    table = pd.DataFrame(
        rows, columns=["period", "region", "panel", "kind", "size", "declared", "description"]
    )
    types = {"period": survey.periods.dtype, "panel": "Int64", "size": float, "declared": bool}
    return table.astype(types).sort_values(["period", "region"], kind="stable", ignore_index=True)
