"""Make areas agree with the estimates of the regions that they form, and count that in their errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.checks import cells_as_series, choose, is_crosstab
from lfs_ssm.messages import InputError, notify
from lfs_ssm.small_area.result import AreaEstimates, JointErrors, estimate_columns, within_limits
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.columns import Table, read_periods
from lfs_ssm.survey.problems import listing, quote
from lfs_ssm.survey.validation import AGGREGATE


def benchmark(
    result: AreaEstimates,
    totals: pd.DataFrame | pd.Series | Mapping[Any, float] | float | None = None,
    *,
    method: str = "ratio",
    within: str | None = None,
    weight: str | None = None,
    sums: bool = False,
    period: str | None = None,
    independent: bool = False,
) -> AreaEstimates:
    """Adjust the estimates so that their weighted mean (their sum, with `sums`) equals a total.

    Parameters
    ----------
    result : AreaEstimates
        What any small-area method returned.
    totals : DataFrame, Series, mapping or float, optional
        A table `region`, `estimate`, `se` and perhaps `period`, such as the time-series model's `smoothed`;
        exact totals by region (and period), as `groupby` or `crosstab` gives them; or one exact number. By
        default, the same mean of the direct estimates.
    method : {"ratio", "additive", "mse"}, default "ratio"
        One factor, one amount, or amounts in proportion to the areas' MSEs. Where that would take an area out
        of the possible range, the group's areas move in proportion to their room before that limit.
    within : str, optional
        The column of the areas' table that names each area's region. Without it all areas form one group,
        benchmarked to the only region in `totals` or to `Total`.
    weight : str, optional
        The column that weights the areas; by default `labour_force`, or else `N`.
    sums : bool, default False
        The estimates add up to the total, as counts do.
    period : str, optional
        The period of `totals` that the areas belong to; by default the last.
    independent : bool, default False
        The totals come from another source than the areas' own survey.

    Returns
    -------
    AreaEstimates
        Its `table` also has `unbenchmarked` and `unbenchmarked_se`, and `benchmarks` has each group's `areas`,
        `before`, `estimate`, `se` and the gap's `z`.

    Raises
    ------
    InputError
        If a group has no total or no sizes, or its total is out of the possible range.
    """
    choose("benchmarking method", method, ("ratio", "additive", "mse"))
    if within == "region":
        raise InputError("The column 'region' names the areas themselves. Give `within` another column.")
    errors, table = result._errors, result.table
    if errors is None:
        raise InputError("These estimates are benchmarked already. Benchmark the original result instead.")
    areas = Table.of(result._areas.assign(region=table["region"]), "the table of areas")
    estimate, mse, direct = (
        table["estimate"].to_numpy(),
        table["se"].to_numpy() ** 2,
        table["direct"].to_numpy(),
    )
    estimate = within_limits(estimate, result._limits, table["region"].to_numpy())
    size = _sizes(areas, weight, sums)
    if totals is None:
        if independent or period is not None:
            raise InputError("`independent` and `period` describe a table of totals. Give one, or omit them.")
        counted = ~np.isnan(direct) & ~np.isnan(estimate)
        if not counted.all():
            notify("The direct estimates cover the sampled areas only, so the others are left as they are.")
    else:
        areas.refuse(np.isnan(estimate), "there is no estimate to benchmark. Use a method that gives one.")
        counted = np.ones(len(table), dtype=bool)
    keys = pd.DataFrame({"region": AGGREGATE if within is None else areas.labels(within)}, index=table.index)
    if "period" in table:
        if period is not None:
            raise InputError("These areas have periods of their own, and each is benchmarked. Omit `period`.")
        keys.insert(0, "period", table["period"])
    targets = (
        None
        if totals is None
        else _Targets(_as_table(totals, within), period, "period" in table, within is None)
    )

    adjusted, adjusted_mse, records = estimate.copy(), mse.copy(), []
    for key, members in keys[counted].groupby(list(keys), sort=False):
        label, rows = dict(zip(keys, key, strict=True)), members.index.to_numpy()
        if not size[rows].any():
            raise InputError(f"The areas of {quote(label['region'])} all have weight 0. Give their sizes.")
        share = size[rows] if sums else size[rows] / size[rows].sum()
        target, target_se = (share @ direct[rows], None) if targets is None else targets.find(**label)
        before = share @ estimate[rows]
        spread = _spread(method, estimate[rows], mse[rows], share, target, result._limits, label["region"])
        adjusted[rows] = (estimate[rows] + spread * (target - before)).clip(*result._limits)
        with_gap, gap_variance, target_se = _gap(errors, rows, mse[rows], share, target_se, independent)
        adjusted_mse[rows] = (mse[rows] + 2 * spread * with_gap + spread**2 * gap_variance).clip(0)
        z = (target - before) / np.sqrt(gap_variance) if gap_variance > 0 else np.nan
        records.append(
            {**label, "areas": len(rows), "before": before, "estimate": target, "se": target_se, "z": z}
        )

    summary = pd.DataFrame(records)
    if (far := summary["z"].abs() > 4).any():
        notify(
            "The areas are more than 4 standard errors from their total in "
            f"{listing(summary['region'][far].unique())}. "
            "Check the totals' unit and period, and add the region to the formula."
        )
    if targets is not None and within is not None:
        targets.compare_with_nation(keys, adjusted, size, sums)
    columns = estimate_columns(adjusted, adjusted_mse, None, result._limits)
    if result.weights is not None:
        notify("The calibrated weights give the estimates before benchmarking.")
    return replace(
        result,
        table=table.assign(**columns, unbenchmarked=table["estimate"], unbenchmarked_se=table["se"]),
        method=f"{result.method}, benchmarked ({method})",
        benchmarks=summary,
        _errors=None,
    )


def _spread(
    method: str,
    estimate: Array,
    mse: Array,
    share: Array,
    target: float,
    limits: tuple[float, float],
    name: str,
) -> Array:
    """How far each area moves for each unit of the gap between the `target` and `share @ estimate`."""
    lowest, highest = np.multiply(limits, share.sum())
    if not lowest - 1e-12 * abs(target) <= target <= highest + 1e-12 * abs(target):
        raise InputError(
            f"The total of {quote(name)}, {target:.6g}, is outside the possible range of {lowest:g} to "
            f"{highest:g}. Give it in the estimates' unit."
        )
    before = share @ estimate
    spread = {"ratio": estimate, "additive": np.ones(len(share)), "mse": mse}[method]
    if abs(share @ spread) <= 1e-9 * (share @ np.abs(spread)) or (method == "ratio" and target * before < 0):
        raise InputError(f"Benchmarking by {method} is undefined in {quote(name)}. Use additive.")
    moved = estimate + spread * (target - before) / (share @ spread)
    if (np.abs(moved - moved.clip(*limits)) > 1e-12 * np.abs(estimate).max()).any():
        limit = limits[1] if target > before else limits[0]
        notify(
            f"Benchmarking by {method} would take areas of {quote(name)} beyond {limit:g}, so each moves in "
            "proportion to its distance from that limit."
        )
        spread = np.abs(limit - estimate)
    return spread / (share @ spread)


def _as_table(totals: Any, within: str | None) -> Any:
    """Totals in any of pandas' shapes, as rows with `estimate` and perhaps `region`, `period` and `se`."""
    if isinstance(totals, int | float | np.number):
        return pd.DataFrame({"estimate": [totals], "se": 0.0})
    if isinstance(totals, Mapping):
        totals = pd.Series(dict(totals))
    elif is_crosstab(totals) and "estimate" not in totals:
        totals = cells_as_series(totals)
    if isinstance(totals, pd.Series):
        if totals.index.nlevels == 1 and totals.index.name != "period":
            dated = isinstance(totals.index, pd.PeriodIndex | pd.DatetimeIndex)
            totals = totals.rename_axis("period" if dated else "region")
        totals = totals.to_frame("estimate")
    if not isinstance(totals, pd.DataFrame):
        return totals
    if keys := [name for name in totals.index.names if name in ("region", "period", within or "region")]:
        totals = totals.reset_index([name for name in keys if name not in totals])
    if within in totals and "region" not in totals:
        totals = totals.rename(columns={within: "region"})
    others = [name for name in totals.columns if name not in ("region", "period", "se")]
    return totals.rename(columns={others[0]: "estimate"}) if len(others) == 1 else totals


def _sizes(areas: Table, weight: str | None, sums: bool) -> Array:
    if sums:
        if weight is not None:
            raise InputError("Sums take no weights. Give `sums` for counts or `weight` for rates, not both.")
        return np.ones(len(areas))
    weight = weight or next((column for column in ("labour_force", "N") if column in areas), None)
    if weight is None:
        raise InputError(
            "Benchmarking a mean needs the areas' sizes. Add a column labour_force, "
            "name another in `weight`, "
            "or set `sums` if the estimates add up."
        )
    return areas.numbers(weight, sign="not negative")


def _gap(
    errors: JointErrors, rows: Array, mse: Array, share: Array, target_se: float | None, independent: bool
) -> tuple[Array, float, float]:
    """Cov(each area's error, gap) and Var(gap), for gap = total - share'estimates, and the total's se.

    A total that makes efficient use of the same survey has an error whose covariance with the error of the
    direct total equals its own variance. So its error is `reliance` times that one, plus an independent part.
    """
    loadings, sampling = errors.loadings[rows], np.nan_to_num(errors.sampling_variance[rows])
    common = (loadings**2).sum(axis=1)
    loadings = loadings * np.sqrt(np.minimum(1, mse / np.where(common > 0, common, 1)))[:, None]
    common = np.minimum(common, mse)
    with_mean = (mse - common) * share + loadings @ (share @ loadings)

    direct_share = np.where(sampling > 0, share, 0.0)
    if direct_share.any():
        direct_share *= share.sum() / direct_share.sum()
    direct_variance = direct_share**2 @ sampling
    own = np.minimum(mse, sampling) if errors.with_direct is None else np.nan_to_num(errors.with_direct[rows])
    own = own - common if errors.with_direct is None else own
    with_direct = own * direct_share + loadings @ (direct_share @ loadings)

    variance = direct_variance if target_se is None else target_se**2
    reliance = 0.0 if independent or direct_variance == 0 else min(1.0, variance / direct_variance)
    gap_variance = max(variance - 2 * reliance * share @ with_direct + share @ with_mean, 0.0)
    bound = np.sqrt(mse * gap_variance)
    return np.clip(reliance * with_direct - with_mean, -bound, bound), gap_variance, float(np.sqrt(variance))


class _Targets:
    """The totals, looked up by region and, for areas with periods, by period."""

    def __init__(self, totals: Any, period: str | None, by_period: bool, one_group: bool) -> None:
        table = Table.of(totals, "totals")
        self.name = table.name
        regions = (
            table.labels("region") if "region" in table or not one_group else np.full(len(table), AGGREGATE)
        )
        if one_group and len(set(regions)) == 1:
            regions = np.full(len(table), AGGREGATE)
        if "se" not in table:
            notify(f"{table.name} has no column 'se', so the totals are taken as exact.")
        se = table.numbers("se", blanks=True, sign="not negative") if "se" in table else np.zeros(len(table))
        periods, used = np.full(len(table), None), np.ones(len(table), dtype=bool)
        if by_period:
            periods = read_periods(table)[0]
        elif "period" in table or period is not None:
            used = self._in_period(table, period)
        twice = pd.DataFrame({"region": regions, "period": periods, "used": used}).duplicated().to_numpy()
        table.refuse(twice & used, "the total appears twice. Remove one.")
        values = np.column_stack([table.numbers("estimate", blanks=True), se])[used]
        self.rows = dict(zip(zip(regions[used], periods[used], strict=True), values, strict=True))

    @staticmethod
    def _in_period(table: Table, period: str | None) -> Array:
        labels, ordinals = read_periods(table)
        if period is None:
            wanted = labels[np.argmax(ordinals)]
            if len(set(labels)) > 1:
                notify(f"The areas are benchmarked to the last period of {table.name}, {wanted}.")
        else:
            wanted = read_periods(Table(pd.DataFrame({"period": [period]}), "the period asked for"))[0][0]
            if wanted not in labels:
                raise InputError(
                    f"{table.name} has no period {wanted}. Its last is {labels[np.argmax(ordinals)]}."
                )
        return labels == wanted

    def find(self, region: str, period: str | None = None) -> tuple[float, float]:
        estimate, se = self.rows.get((region, period), (np.nan, np.nan))
        if np.isnan(estimate + se):
            raise InputError(
                f"{self.name} has no estimate and se for region "
                f"{quote(region)}{f' in {period}' if period else ''}. "
                f"It has {listing(dict.fromkeys(name for name, _ in self.rows))}. Add it, or check `within`."
            )
        return float(estimate), float(se)

    def compare_with_nation(self, keys: pd.DataFrame, estimate: Array, size: Array, sums: bool) -> None:
        """Areas that agree with their regions agree with the nation only if both weight the regions alike."""
        for period in keys["period"].unique() if "period" in keys else [None]:
            rows = np.ones(len(keys), dtype=bool) if period is None else (keys["period"] == period).to_numpy()
            nation = self.rows.get((AGGREGATE, period), [np.nan])[0]
            implied = size[rows] @ estimate[rows] / (1 if sums else size[rows].sum())
            if abs(implied - nation) > 1e-6 * abs(nation):
                notify(
                    f"The areas agree with their regions but give {implied:.6g} for the nation, "
                    f"not {nation:.6g}. "
                    "Cover every region, with weights that add up to the regions' labour forces."
                )
                return
