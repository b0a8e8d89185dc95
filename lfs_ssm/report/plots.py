"""Plots of a fit. Each returns its matplotlib figure; `region` is the aggregate unless one is named."""

import math
import textwrap
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lfs_ssm.analysis import residuals, turning_points
from lfs_ssm.analysis.cycles import TRENDS, TurningPoints, provisional_periods
from lfs_ssm.analysis.diagnostics import standardised_errors
from lfs_ssm.analysis.results import Regions, choose_regions, main_region, one_of, whole_number
from lfs_ssm.messages import InputError
from lfs_ssm.report import style
from lfs_ssm.report.figures import interval, unit_of
from lfs_ssm.survey import parse_period
from lfs_ssm.survey.problems import listing, quote
from lfs_ssm.survey.variance_functions import Z95

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lfs_ssm.structural import Fit

Start: TypeAlias = str | pd.Period | None
_MOST_PANELS = 64
_NAMES = {"trend_cycle": "trend-cycle", "adjusted": "adjusted series"}
_MARKERS = "osD^vPX"


def plot_estimates(
    fit: "Fit",
    region: str | None = None,
    *,
    real_time: bool = False,
    start: Start = None,
    unit: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """The direct estimates against the model's, each with its 95% interval."""
    region = main_region(fit, region)
    rows = _rows(fit, fit.filtered if real_time else fit.smoothed, region, start)
    figure, ax = style.one_panel(ax)
    if (rows["direct_se"] > 0).any():
        _band(ax, fit, rows, "direct", "direct_se", style.GREY, "Direct, 95%", alpha=0.15)
    _direct(ax, rows)
    _band(ax, fit, rows, "estimate", "se", style.BLUE, "Model, 95%", alpha=0.3)
    _line(ax, rows, "estimate", style.BLUE, "Model")
    _finish(ax, f"{region}: direct and {'real-time' if real_time else 'smoothed'} estimates", fit, unit)
    return figure


def plot_decomposition(
    fit: "Fit",
    region: str | None = None,
    *,
    start: Start = None,
    unit: str | None = None,
    component: str = "trend_cycle",
) -> "Figure":
    """The smoothed trend-cycle, seasonal effect and irregular, which add up to the estimate.

    Parameters
    ----------
    fit : Fit
    region : str, optional
        By default the aggregate.
    start : str or Period, optional
        The first period drawn.
    unit : str, optional
        The axes' label. By default the survey's unit.
    component : {"trend_cycle", "trend"}, default "trend_cycle"
        With "trend", the model's own level and irregular.

    Returns
    -------
    matplotlib.figure.Figure
        Annual data get no seasonal panel.

    Raises
    ------
    InputError
        If the region or component is unknown, or `start` is too late.
    """
    one_of("component", component, TRENDS)
    region = main_region(fit, region)
    rows = _rows(fit, fit.smoothed, region, start)
    heights = [2.2, 1.2, 0.9] if fit.survey.periods_per_year > 1 else [2.2, 0.9]
    figure, grid = style.new_figure(
        len(heights), size=(7.5, 1.45 * sum(heights)), sharex=True, height_ratios=heights
    )
    top, bottom = grid[0, 0], grid[-1, 0]
    _line(top, rows, "estimate", style.GREY, "Population value", linewidth=0.9)
    _trend(top, fit, rows, component)
    _finish(top, f"{region}: {_NAMES.get(component, component)}", fit, unit, legend=False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    for middle in grid[1:-1, 0]:
        _band(middle, fit, rows, "seasonal", "seasonal_se", style.GREEN, None)
        _line(middle, rows, "seasonal", style.GREEN, None, linewidth=1.1)
        _finish(middle, "Seasonal effect", fit, unit, legend=False)
    irregular = rows["irregular"] if component == "trend" else rows["adjusted"] - rows["trend_cycle"]
    bottom.vlines(style.dates(rows["period"]), 0, irregular, color=style.GREY, linewidth=1.2)
    _finish(bottom, "Irregular", fit, unit, legend=False)
    return figure


def plot_regions(
    fit: "Fit", *, regions: Regions = None, start: Start = None, unit: str | None = None
) -> "Figure":
    """Every region's direct estimates and trend-cycle at a glance. Rates share one scale."""
    names = choose_regions(fit, regions)
    if len(names) > _MOST_PANELS:
        raise InputError(
            f"{len(names)} regions do not fit one figure. Choose up to {_MOST_PANELS} with regions=."
        )
    columns = min(len(names), math.ceil(math.sqrt(len(names))), 6)
    lines = math.ceil(len(names) / columns)
    size = (max(2.4 * columns, 7.5), max(1.7 * lines + 0.7, 3.4))
    figure, grid = style.new_figure(lines, columns, size=size, sharex=True, sharey=fit.survey.kind == "rate")
    for ax, region in zip(grid.flat, names, strict=False):
        rows = _rows(fit, fit.smoothed, region, start)
        _direct(ax, rows, size=1.6)
        _trend(ax, fit, rows, "trend_cycle", linewidth=1.2)
        ax.set_title(style.plain(textwrap.fill(region, 26)), loc="left", fontsize=9, fontweight="bold", y=1.0)
        style.date_axis(ax, ticks=5)
        style.number_axis(ax)
    for at in range(len(names), grid.size):
        grid.flat[at].remove()
        grid.flat[at - columns].tick_params(labelbottom=True)
    figure.supylabel(style.plain(unit or unit_of(fit) or "Estimate"), fontsize=9)
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9, markerscale=2)
    return figure


def plot_forecast(
    fit: "Fit",
    region: str | None = None,
    *,
    steps: int | None = None,
    start: Start = None,
    unit: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """A fan of 50%, 80% and 95% intervals, a year ahead and after five years of history by default."""
    region, year = main_region(fit, region), fit.survey.periods_per_year
    future = fit.forecast(year if steps is None else whole_number("steps", steps))
    future = future[future["region"] == region]
    past = _rows(fit, fit.smoothed, region, start)
    past = past.tail(max(5 * year, 15)) if start is None else past
    joined = pd.concat([past.tail(1), future])
    figure, ax = style.one_panel(ax)
    _direct(ax, past)
    _band(ax, fit, past, "estimate", "se", style.BLUE, None)
    _line(ax, past, "estimate", style.BLUE, "Model")
    for level in (0.95, 0.8, 0.5):
        name = "50%, 80%, 95%" if level == 0.5 else None
        _band(ax, fit, joined, "estimate", "se", style.VERMILION, name, z=ndtri((1 + level) / 2), alpha=0.17)
    _line(ax, joined, "estimate", style.VERMILION, "Forecast", linestyle="--")
    _line(ax, pd.concat([past, future]), "trend", style.INK, "Trend", linewidth=0.8)
    _finish(ax, f"{region}: forecast to {future['period'].max()}", fit, unit, ncols=5)
    return figure


def plot_turning_points(
    fit: "Fit",
    region: str | None = None,
    *,
    turns: TurningPoints | None = None,
    start: Start = None,
    unit: str | None = None,
) -> "Figure":
    """The trend-cycle with its peaks and troughs, over the probability that it is rising.

    `turns` is a result of `turning_points`, for other settings than its defaults.
    """
    region = main_region(fit, region)
    turns = turning_points(fit, regions=region) if turns is None else turns
    chances = _rows(fit, turns.probabilities, region, start)
    if chances.empty:
        raise InputError(f"turns holds nothing for {quote(region)}. Make it with regions={quote(region)}.")
    dated = _rows(fit, turns.table, region, start)
    figure, grid = style.new_figure(2, size=(7.5, 5.4), sharex=True, height_ratios=[2, 1])
    top, bottom = grid[:, 0]
    name = _NAMES.get(turns.component, turns.component)
    _trend(top, fit, chances, turns.component)
    for kind, marker, colour, side in (("peak", "^", style.VERMILION, 1), ("trough", "v", style.GREEN, -1)):
        some = dated[dated["kind"] == kind]
        when = style.dates(some["period"])
        top.plot(when, some[turns.component], marker, color=colour, markersize=7)
        for date, turn in zip(when, some.itertuples(), strict=True):
            words = (
                f"{turn.period}\n{turn.probability:.0%}" if len(dated) <= 16 else f"{turn.probability:.0%}"
            )
            place = {"xytext": (0, 7 * side), "ha": "center", "va": "bottom" if side > 0 else "top"}
            height = getattr(turn, turns.component)
            top.annotate(words, (date, height), textcoords="offset points", fontsize=7.5, **place)
    _finish(top, f"{region}: peaks and troughs of the {name}", fit, unit, legend=False)
    top.margins(y=0.16)
    _line(bottom, chances, "rising_real_time", style.ORANGE, "Real time", linewidth=1, linestyle="--")
    _line(bottom, chances, "rising", style.BLUE, "Smoothed")
    _finish(bottom, f"Probability that the {name} is rising", fit, "Probability")
    bottom.set(ylim=(-0.03, 1.03), yticks=[0, 0.5, 1])
    return figure


def plot_biases(
    fit: "Fit", *, regions: Regions = None, unit: str | None = None, ax: "Axes | None" = None
) -> "Figure":
    """Each interview's rotation bias with its 95% interval. Over 14 regions are drawn without names."""
    biases = (
        fit.biases if regions is None else fit.biases[fit.biases["region"].isin(choose_regions(fit, regions))]
    )
    if biases.empty:
        raise InputError("There are no rotation biases to plot: only a region's panels have them.")
    groups = list(biases.groupby("region", sort=False))
    figure, ax = style.one_panel(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    named, handles = len(groups) <= 2 * len(style.PALETTE), []
    for at, (_, rows) in enumerate(groups):
        colour = style.PALETTE[at % len(style.PALETTE)] if named else style.BLUE
        x = rows["panel"].to_numpy(float) + 0.7 * ((at + 0.5) / len(groups) - 0.5)
        margin = Z95 * rows["se"]
        ax.vlines(
            x, rows["estimate"] - margin, rows["estimate"] + margin, color=colour, linewidth=0.8, alpha=0.6
        )
        look: dict[str, Any] = {
            "markersize": 4.5 if named else 2,
            "markerfacecolor": "white" if named and at >= 7 else colour,
        }
        handles += ax.plot(x, rows["estimate"], _MARKERS[at % 7 * named], color=colour, **look)
    ax.set_xticks(sorted(biases["panel"].unique()))
    style.label(
        ax, title="Rotation bias, with 95% intervals", x="Interview", y=unit or unit_of(fit) or "Bias"
    )
    style.number_axis(ax)
    if named:
        # The space keeps a name that starts with an underscore, which matplotlib would leave out.
        names = [" " + style.plain(textwrap.fill(name, 22)) for name, _ in groups]
        style.legend(ax, handles=handles, labels=names, handletextpad=0)
    return figure


def plot_residuals(fit: "Fit", region: str | None = None) -> "Figure":
    """A region's standardised one-step errors over time, their autocorrelations and their normal plot.

    The aggregate has none of its own, so the default is the first region.
    """
    region = fit.survey.regions[0] if region is None else region
    if region not in fit.survey.regions:
        raise InputError(f"{quote(region)} has no residuals. Choose from {listing(fit.survey.regions, 20)}.")
    errors = standardised_errors(fit)[region].to_numpy()
    seen = np.sort(errors[np.isfinite(errors)])
    if len(seen) < 4:
        raise InputError(f"{quote(region)} has {len(seen)} residuals, too few to plot. Fit a longer series.")
    if seen[0] == seen[-1]:
        raise InputError(f"The residuals of {quote(region)} do not vary. Check that its estimates do.")
    figure, grid = style.new_figure(2, 2, size=(7.5, 5.2))
    for ax in grid[0]:
        ax.remove()
    top, (left, right) = figure.add_subplot(grid[1, 0].get_gridspec()[0, :]), grid[1]
    style.dress(top)
    top.axhspan(-Z95, Z95, color=style.BLUE, alpha=0.08, linewidth=0)
    top.vlines(style.dates(fit.survey.periods), 0, errors, color=style.BLUE, linewidth=1.2)
    _finish(top, f"{region}: one-step prediction errors", fit, "Standard errors", legend=False)
    lags = min(max(2 * fit.survey.periods_per_year, 4), len(seen) // 2)
    left.axhspan(-Z95 / len(seen) ** 0.5, Z95 / len(seen) ** 0.5, color=style.BLUE, alpha=0.08, linewidth=0)
    left.bar(np.arange(1, lags + 1), residuals.autocorrelations(errors, lags), color=style.BLUE, width=0.5)
    left.locator_params(axis="x", integer=True)
    style.label(left, title="Autocorrelation", x="Lag", y="Correlation")
    right.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    right.plot(ndtri((np.arange(len(seen)) + 0.5) / len(seen)), seen, "o", color=style.BLUE, markersize=2.5)
    style.label(right, title="Normal plot", x="Expected", y="Observed")
    return figure


def plot_revisions(
    fit: "Fit",
    region: str | None = None,
    *,
    previous: "Fit | None" = None,
    component: str = "adjusted",
    start: Start = None,
    unit: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """How far each smoothed figure has moved since the `previous` fit, or else since real time."""
    one_of("component", component, ("estimate", "adjusted", "trend_cycle", "trend", "seasonal", "change"))
    region = main_region(fit, region)
    rows = _rows(fit, fit.smoothed, region, start)
    earlier = _rows(fit, fit.filtered if previous is None else previous.smoothed, region, start)
    if earlier.empty or earlier["period"].dtype != rows["period"].dtype:
        raise InputError(
            f"The previous fit has nothing to compare for {quote(region)}. Use the same survey's."
        )
    rows = rows.assign(revision=rows[component] - rows["period"].map(earlier.set_index("period")[component]))
    figure, ax = style.one_panel(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    width = 0.7 * 365 / fit.survey.periods_per_year
    ax.bar(style.dates(rows["period"]), rows["revision"], width=width, color=style.BLUE)
    since = "real time" if previous is None else previous.survey.periods[-1]
    name = _NAMES.get(component, component)
    _finish(ax, f"{region}: revisions to the {name} since {since}", fit, unit, legend=False)
    return figure


def _rows(fit: "Fit", table: pd.DataFrame, region: str, start: Start) -> pd.DataFrame:
    rows = table[table["region"] == region]
    if start is None:
        return rows
    first = parse_period(start, periods_per_year=fit.survey.periods_per_year)
    if first >= fit.survey.periods[-1]:
        raise InputError(f"start is {first}. Give a period before {fit.survey.periods[-1]}.")
    return rows[rows["period"] >= first]


def _direct(ax: "Axes", rows: pd.DataFrame, size: float = 2.5) -> None:
    ax.plot(
        style.dates(rows["period"]),
        rows["direct"],
        "o",
        color=style.GREY,
        markersize=size,
        mew=0,
        label="Direct",
    )


def _line(ax: "Axes", rows: pd.DataFrame, column: str, colour: str, name: str | None, **look: Any) -> None:
    ax.plot(style.dates(rows["period"]), rows[column], color=colour, label=name, **{"linewidth": 1.5, **look})


def _trend(ax: "Axes", fit: "Fit", rows: pd.DataFrame, component: str, **look: Any) -> None:
    """A trend and its interval. The trend-cycle's provisional end is dashed, in another colour."""
    _band(ax, fit, rows, component, f"{component}_se", style.BLUE, "95% interval")
    if component == "trend":
        _line(ax, rows, component, style.BLUE, "Trend", **look)
        return
    settled = fit.survey.periods[-1] - provisional_periods(fit)
    _line(ax, rows[rows["period"] <= settled], component, style.BLUE, "Trend-cycle", **look)
    end = rows[rows["period"] >= settled]
    _line(ax, end, component, style.VERMILION, "Provisional", linestyle=(0, (2.5, 1)), **look)


def _band(
    ax: "Axes",
    fit: "Fit",
    rows: pd.DataFrame,
    column: str,
    se: str,
    colour: str,
    name: str | None,
    *,
    z: float = Z95,
    alpha: float = style.BAND_ALPHA,
) -> None:
    low, high = rows[column] - z * rows[se], rows[column] + z * rows[se]
    if column != "seasonal":
        low, high = interval(fit, rows[column], rows[se], z)
    ax.fill_between(
        style.dates(rows["period"]), low, high, color=colour, alpha=alpha, linewidth=0, label=name
    )


def _finish(
    ax: "Axes", title: str, fit: "Fit", unit: str | None, *, legend: bool = True, ncols: int = 4
) -> None:
    style.label(ax, title=textwrap.fill(title, 72), y=unit or unit_of(fit) or "Estimate")
    style.date_axis(ax)
    style.number_axis(ax)
    if legend:
        style.legend(ax, ncols=ncols)
