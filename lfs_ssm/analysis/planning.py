"""The standard errors that direct, composite and model estimates would have under another survey design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lfs_ssm.analysis.results import Printable, choose_regions, wide
from lfs_ssm.composite import composite_estimates
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.structural import Discontinuity, LevelShift, Model, Outlier, PanelErrors
from lfs_ssm.survey import Rotation, Survey

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

Size = float | Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class DesignComparison(Printable):
    """`table` has a row for each rotation, sample size and region. It prints the means over `regions`."""

    table: pd.DataFrame
    regions: tuple[str, ...]

    def _heading(self) -> str:
        return "Real-time standard errors of the estimate and its change, averaged over the regions"

    def _shown(self) -> pd.DataFrame:
        rows = self.table[self.table["region"].isin(self.regions)].drop(columns="region")
        return rows.groupby(["rotation", "sample_size"], sort=False, as_index=False).mean()


def compare_designs(
    fit: "Fit",
    *,
    sample_sizes: Size | Sequence[Size] = 1.0,
    rotations: str | int | Rotation | Sequence[str | int | Rotation] | None = None,
) -> DesignComparison:
    """Run the fitted parameters on surveys of other designs, for every pair of size and rotation.

    Args:
        fit: A model fitted to panel estimates.
        sample_sizes: Multiples of the last year's sample in a period, such as `[0.5, 1]`. One may be a
            mapping from regions to multiples, in which the others keep their sample.
        rotations: Rotation patterns (default: the survey's own).
    """
    survey, model = fit.survey, _held_model(fit)
    patterns = [
        Rotation.parse(pattern, periods_per_year=survey.periods_per_year)
        for pattern in _listed(survey.rotation if rotations is None else rotations)
    ]
    sizes = [(size, _multiples(fit, size)) for size in _listed(sample_sizes)]
    if not patterns or not sizes or min(pattern.panels for pattern in patterns) < 2:
        raise InputError("Give at least one sample size and one rotation, each of two interviews or more.")
    variance, parts = _recent_variance(fit), []
    for pattern in patterns:
        for size, multiples in sizes:
            # The notices would describe a made-up survey, not the user's.
            with collect_notices(quiet=True):
                table = _standard_errors(model.fit(_survey(fit, pattern, variance / multiples)))
            table.insert(0, "sample_size", _describe(size))
            table.insert(0, "rotation", str(pattern))
            parts.append(table)
    return DesignComparison(pd.concat(parts, ignore_index=True), survey.regions)


def _listed(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | Real | Rotation | Mapping) else list(value)


def _describe(size: Size) -> float | str:
    return ", ".join(f"{name} {part:g}" for name, part in size.items()) if isinstance(size, Mapping) else size


def _multiples(fit: "Fit", size: Size) -> np.ndarray:
    regions = fit.survey.regions
    given = size if isinstance(size, Mapping) else dict.fromkeys(regions, size)
    if unknown := [name for name in given if name not in regions]:
        raise InputError(f"sample_sizes names {unknown[0]!r}. Choose from {', '.join(regions[:20])}.")
    if not all(isinstance(value, Real) and 0.01 <= float(value) <= 100 for value in given.values()):
        raise InputError(
            f"A sample size is a multiple of today's, from 0.01 to 100, not {size!r}. Use 0.5 for half."
        )
    return np.array([given.get(region, 1.0) for region in regions], float)


def _held_model(fit: "Fit") -> Model:
    """The fitted model with every parameter fixed, and without the events of its own history."""
    model, parameters = fit.model, fit.parameters
    if fit.survey.estimate.shape[2] < 2:
        raise InputError("Planning needs a fit to panel estimates, which show how errors last. Add `panel`.")
    if isinstance(model.errors, PanelErrors) and model.errors.by_panel:
        raise InputError(
            "Coefficients for each panel do not carry over to a new design. Fit with by_panel off."
        )
    if (parameters["name"] == "panel_correlation").any():
        raise InputError("The panels of this fit are correlated, as counts are. Plan with a fit to the rate.")
    fixed = {
        name: dict(zip(rows["region"], rows["estimate"], strict=True))
        if len(rows) > 1
        else rows["estimate"].iloc[0]
        for name, rows in parameters.groupby("name")
    }
    events = LevelShift | Outlier | Discontinuity
    return model.replace(
        components=[part for part in model.components if not isinstance(part, events)],
        benchmark=model.benchmark and model.benchmark.model_copy(update={"panel_weights": None}),
        fixed=fixed,
        design_se="given",
        shocks=None,
        uncertainty="none",
        bounds=None,
    )


def _recent_variance(fit: "Fit") -> np.ndarray:
    """Each region's smoothed variance of the direct estimate, over its last year with most panels present."""
    survey, panels = fit.survey, fit.survey.estimate.shape[2]
    keys = ["region", "period", "panel"]
    rows = fit.design_se.merge(survey.table.drop(columns="se", errors="ignore"), on=keys)
    rows["weight"] = rows["labour_force"] if survey.kind == "rate" and "labour_force" in rows else 1.0
    rows["square"] = (rows["weight"] * rows["smoothed_se"]) ** 2
    sums = rows.assign(count=1).groupby(keys[:2])[["square", "weight", "count"]].sum()
    sums = sums[sums["count"] == sums.groupby("region")["count"].transform("max")]
    variances = sums["square"] / sums["weight"] ** 2 * (panels**2 if survey.kind == "total" else 1)
    recent = variances.groupby("region").tail(survey.periods_per_year).groupby("region").mean()
    return recent[list(survey.regions)].to_numpy()


def _survey(fit: "Fit", rotation: Rotation, variance: np.ndarray) -> Survey:
    """A complete survey of equal panels. Its values only set the regions' levels, and so their scales."""
    survey, panels = fit.survey, rotation.panels
    regions, part = list(survey.regions), 1 / panels if survey.kind == "total" else 1.0
    smoothed = fit.smoothed
    values = wide(smoothed, "direct").fillna(wide(smoothed, "estimate")).bfill()[regions].to_numpy()
    table = pd.MultiIndex.from_product(
        [survey.periods, regions, range(1, panels + 1)], names=["period", "region", "panel"]
    ).to_frame(index=False)
    by_region = {
        "estimate": part * values,
        "se": part * np.sqrt(panels * variance),
        "labour_force": wide(fit.weights, "weight")[regions].to_numpy()[-1],
    }
    for name, column in by_region.items():
        table[name] = np.repeat(np.broadcast_to(column, values.shape), panels)
    return Survey.from_table(
        table, rotation=rotation, kind=survey.kind, seasonally_adjusted=survey.seasonally_adjusted
    )


def _standard_errors(planned: "Fit") -> pd.DataFrame:
    survey, regions = planned.survey, list(planned.survey.regions)
    parameters, correlations = planned.parameters, planned.error_correlations
    scale = parameters.loc[parameters["name"] == "error_scale", "estimate"].to_numpy()
    table = pd.DataFrame(index=pd.Index(choose_regions(planned, None), name="region"))
    groups = planned.model.all_groups
    weights = wide(planned.weights, "weight").iloc[-1]
    for name, method in (("direct", "direct"), ("composite", "blue")):
        latest = [
            composite_estimates(
                survey.select(region), method=method, rho=correlations[correlations["region"] == region]
            ).table.iloc[-1]
            for region in regions
        ]
        for column in ("se", "change_se"):
            se = pd.Series(scale * [row[column] for row in latest], index=regions)
            table[f"{name}_{column}"] = se
            for whole in table.index.difference(regions):
                members = weights[list(groups.get(whole, regions))]
                shares = members / members.sum() if survey.kind == "rate" else members
                table.loc[whole, f"{name}_{column}"] = np.linalg.norm(shares * se[members.index])
    filtered = planned.filtered
    for column in ("se", "change_se"):
        table[f"model_{column}"] = wide(filtered, column).iloc[-1]
    return table[sorted(table.columns, key=lambda name: "change" in name)].reset_index()
