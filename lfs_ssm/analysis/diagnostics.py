"""Checks of a fit, each with a verdict in plain words."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtr

from lfs_ssm.analysis import residuals
from lfs_ssm.analysis.adjustment import METHODS, AdjustmentComparison, compare_adjustment
from lfs_ssm.analysis.backtesting import known_at
from lfs_ssm.analysis.pseudo_errors import pseudo_error_correlations
from lfs_ssm.analysis.results import Printable, brief, counted, one_of, whole_number, wide
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.variance_functions import Z95

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

LEVEL = 0.01
OK, ATTENTION, SKIPPED = "ok", "attention", "not tested"
_FEWEST_ERRORS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Printable):
    """`table`: check, region, statistic, p_value, status, verdict. A check needs attention when its p-value
    is under 1% after Holm's allowance for the number of regions.

    `prediction`: region, sample, periods, MB, MAB, SQRE. `pseudo_errors`: region, panel, lag, earlier_panel,
    observed, expected, model, pairs. `biases`: region, panel, estimate, se, significant.
    """

    table: pd.DataFrame
    prediction: pd.DataFrame
    pseudo_errors: pd.DataFrame
    biases: pd.DataFrame
    adjustment: AdjustmentComparison | None

    @property
    def summary(self) -> pd.DataFrame:
        """One row a check: in how many regions it was tested, and those where it needs attention."""
        rows = [
            (check, (part["status"] != SKIPPED).sum(), listing(part["region"][part["status"] == ATTENTION]))
            for check, part in self.table.groupby("check", sort=False)
        ]
        return pd.DataFrame(rows, columns=["check", "regions_tested", "attention"])

    def _heading(self) -> str:
        status = self.table["status"]
        tested = counted((status != SKIPPED).sum(), "check")
        skipped = f" {(status == SKIPPED).sum()} could not be made." if (status == SKIPPED).any() else ""
        return f"{tested} made, with {(status == ATTENTION).sum() or 'none'} to look at.{skipped}"

    def _shown(self) -> pd.DataFrame:
        flagged = self.table[self.table["status"] == ATTENTION]
        shown = self.table if self.table["region"].nunique() == 1 else flagged
        if shown.empty:
            return self.summary.replace({"attention": {"": "none"}})
        return shown[["check", "region", "status", "verdict"]]


class _Finding(NamedTuple):
    check: str
    region: str
    statistic: float
    p_value: float
    passed: str
    failed: str = ""
    status: str | None = None  # Set where no p-value decides.


def diagnose(fit: "Fit", *, holdout: int | None = None, adjustment: str | None = "stl") -> Diagnostics:
    """Check a fit's one-step errors, survey errors, rotation biases and seasonal adjustment.

    The prediction statistics are also given for the last `holdout` periods (a year by default), with
    parameters estimated without them. That costs one more fit; `holdout=0` skips it. `adjustment` is "stl",
    "x13", "auto" or None, as in `compare_adjustment`.
    """
    if adjustment is not None:
        one_of("adjustment", adjustment, ("auto", *METHODS))
    prediction = _prediction(fit, holdout)
    comparison = None
    if adjustment is not None and fit.survey.periods_per_year > 1:
        comparison = compare_adjustment(fit, method=adjustment, regions=fit.survey.regions)
    biases = fit.biases.assign(significant=fit.biases["estimate"].abs() > Z95 * fit.biases["se"])
    # A constant series gives 0/0, which is reported as a check that was not possible.
    with np.errstate(divide="ignore", invalid="ignore"):
        pseudo_errors, pseudo_tests = pseudo_error_correlations(fit)
        findings = [
            *_of_innovations(fit),
            *_of_prediction(prediction),
            *_of_pseudo_errors(fit, pseudo_tests),
            *_of_biases(fit, biases),
            *_of_seasonality(fit),
            *_of_adjustment(comparison),
        ]
    return Diagnostics(_verdicts(findings), prediction, pseudo_errors, biases, comparison)


def standardised_errors(fit: "Fit") -> pd.DataFrame:
    """The direct estimates' standardised one-step errors, period x region."""
    direct = fit.innovations[fit.innovations["panel"] == 0]
    return wide(direct, "standardised").reindex(index=fit.survey.periods, columns=list(fit.survey.regions))


def prediction_statistics(innovations: pd.DataFrame) -> pd.DataFrame:
    """Pfeffermann and Bleuer's MB, MAB and SQRE by region, from the panels' one-step errors."""
    panels = innovations["panel"] > 0
    rows = innovations[panels] if panels.any() else innovations
    rows = rows.assign(error=rows["observed"] - rows["predicted"]).dropna(subset="error")
    means = rows.groupby(["region", "period"], sort=False)[["error", "observed"]].mean()
    relative = means["error"] / means["observed"].where(means["observed"] != 0)
    by_panel = rows.groupby(["region", "panel"], sort=False)["error"].mean()
    columns = {
        "periods": means["error"].groupby("region").size(),
        "MB": means["error"].groupby("region").mean(),
        "MAB": by_panel.abs().groupby("region").mean(),
        "SQRE": (relative**2).groupby("region").mean() ** 0.5,
    }
    return pd.DataFrame(columns).reset_index()


def _prediction(fit: "Fit", holdout: int | None) -> pd.DataFrame:
    survey, year = fit.survey, fit.survey.periods_per_year
    room = len(survey.periods) - max(3 * year, 8)
    if holdout is None:
        reason = "The series is too short to hold out a year."
        if room >= year:
            try:
                return _prediction(fit, year)
            except InputError as error:
                # A region may have begun, or a redesign have happened, within that year.
                reason = f"The model cannot be fitted without the last year ({str(error).split('. ')[0]})."
        notify(f"{reason} Predictions are judged in sample only.")
        holdout = 0
    elif whole_number("holdout", holdout, least=0) > max(room, 0):
        raise InputError(
            f"holdout is {holdout}, which leaves too little to fit. Give at most {max(room, 0)}."
        )
    last = survey.periods[-1 - holdout]
    if holdout:
        with collect_notices(quiet=True):
            earlier = known_at(fit.model, last).fit(survey.until(last))
            fit = earlier.apply(survey, model=fit.model)
        if not earlier.converged:
            notify(f"The fit up to {last} did not converge, so its prediction statistics are in doubt.")
    # As in the paper, the filter gets a year and a half to learn the seasonal pattern.
    rows = fit.innovations[fit.innovations["period"] >= survey.periods[0] + (3 * year) // 2]
    samples = {"in": rows[rows["period"] <= last]} | ({"out": rows[rows["period"] > last]} if holdout else {})
    parts = [prediction_statistics(part).assign(sample=name) for name, part in samples.items()]
    return pd.concat(parts, ignore_index=True)[["region", "sample", "periods", "MB", "MAB", "SQRE"]]


def _of_innovations(fit: "Fit") -> Iterator[_Finding]:
    year = fit.survey.periods_per_year
    checks: dict[str, tuple[Callable[[np.ndarray], residuals.Test], str, str]] = {
        "bias": (
            residuals.zero_mean,
            "Predictions are neither too high nor too low on average.",
            "Predictions miss to one side, by {:+.2f} standard errors on average: look for a break or drift.",
        ),
        "spread": (
            residuals.spread,
            "Prediction errors are about as large as the model expects.",
            "Prediction errors are {:.2f} times the size that the model expects: its intervals may be off.",
        ),
        "normality": (
            residuals.normality,
            "Prediction errors look normal.",
            "Prediction errors are skewed or have extremes: look for an outlier or a break to declare.",
        ),
        "autocorrelation": (
            lambda errors: residuals.autocorrelation(errors, min(max(2 * year, 4), len(_seen(errors)) // 4)),
            "Prediction errors show no pattern over time.",
            "Prediction errors follow a pattern: the trend, seasonal or survey errors miss something.",
        ),
        "heteroscedasticity": (
            residuals.heteroscedasticity,
            "Prediction errors keep their size over time.",
            "Prediction errors have {:.2f} times the variance in the last third as in the first: "
            "check the design standard errors.",
        ),
    }
    series = standardised_errors(fit)
    for check, (test, passed, failed) in checks.items():
        for region in fit.survey.regions:
            errors = series[region].to_numpy()
            if len(_seen(errors)) < _FEWEST_ERRORS:
                yield _skipped(check, region, f"it needs {_FEWEST_ERRORS} prediction errors")
            else:
                statistic, p_value = test(errors)
                yield _Finding(check, region, statistic, p_value, passed, failed.format(statistic))


def _seen(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isfinite(values))


def _of_prediction(prediction: pd.DataFrame) -> Iterator[_Finding]:
    inside, outside = (prediction[prediction["sample"] == name].set_index("region") for name in ("in", "out"))
    for region, row in inside.iterrows():
        words = f"One-step predictions typically miss the direct estimate by {row['SQRE']:.1%} of its value"
        if np.isnan(row["SQRE"]):
            yield _skipped("prediction", region, "every estimate is zero")
        elif region not in outside.index:
            yield _Finding("prediction", region, row["SQRE"], np.nan, f"{words}.", status=OK)
        else:
            out = outside.loc[region]
            words = f"{words} in sample and by {out['SQRE']:.1%} out of sample"
            p_value = fdtrc(out["periods"], row["periods"], (out["SQRE"] / row["SQRE"]) ** 2)
            yield _Finding(
                "prediction", region, out["SQRE"], p_value, f"{words}.", f"{words}, clearly worse."
            )


def _of_pseudo_errors(
    fit: "Fit", tests: dict[str, tuple[float, float, residuals.Test]]
) -> Iterator[_Finding]:
    check = "survey errors"
    for region in fit.survey.regions if fit.survey.estimate.shape[2] > 1 else ():
        if region not in tests:
            yield _skipped(check, region, "it needs correlated panel errors and 10 periods with every panel")
            continue
        observed, expected, (_, p_value) = tests[region]
        words = f"Successive interviews correlate at {observed:.2f} in the pseudo-errors"
        passed = f"{words}, in line with the model's {expected:.2f}."
        failed = f"{words}, against the model's {expected:.2f}: check the rotation pattern and the pooling."
        yield _Finding(check, region, observed - expected, p_value, passed, failed)


def _of_biases(fit: "Fit", biases: pd.DataFrame) -> Iterator[_Finding]:
    check = "rotation bias"
    base = "first" if fit.model.biases and fit.model.biases.anchor == "first" else "average"
    for region, rows in biases.groupby("region", sort=False):
        ratios = (rows["estimate"] / rows["se"]).abs().to_numpy(float)
        if not np.isfinite(ratios).any():
            yield _skipped(check, region, "the biases are not identified")
            continue
        worst = rows.iloc[np.nanargmax(ratios)]
        p_value = min(2 * len(rows) * ndtr(-np.nanmax(ratios)), 1)
        words = "No interview reads clearly higher or lower than the others."
        if p_value < 0.05:
            size = f"{brief(abs(worst['estimate']))} {'higher' if worst['estimate'] > 0 else 'lower'}"
            words = f"Interview {worst['panel']} reads {size} than the {base} one; the model allows for it."
        yield _Finding(check, region, worst["estimate"], p_value, words, status=OK)


def _of_seasonality(fit: "Fit") -> Iterator[_Finding]:
    check, year = "leftover seasonality", fit.survey.periods_per_year
    if year == 1:
        return
    adjusted = wide(fit.smoothed, "adjusted")
    for region in fit.survey.regions:
        series = adjusted[region].to_numpy()
        if len(_seen(series)) < 3 * year:
            yield _skipped(check, region, "it needs 3 years")
            continue
        passed = "No seasonal pattern is left in the adjusted series."
        failed = "The adjusted series still has a seasonal pattern: add a seasonal or let it move more."
        yield _Finding(check, region, *residuals.seasonality(series, year), passed, failed)


def _of_adjustment(comparison: AdjustmentComparison | None) -> Iterator[_Finding]:
    if comparison is None:
        return
    peer = METHODS[comparison.method]
    check = f"agreement with {peer}"
    for row in comparison.table.itertuples():
        if row.problem or np.isnan(row.gap):
            yield _skipped(check, row.region, row.problem or "the seasonal effect is not identified")
            continue
        # Fitting a pattern to a few years of noise leaves a gap of about the noise itself.
        close = row.gap <= 1.5 * row.noise
        words = (
            f"The seasonal effects differ from those of {peer} by {brief(row.gap)}, "
            f"{'which noise explains' if close else 'more than noise explains'} "
            f"(the direct series' irregular is {brief(row.noise)})."
        )
        yield _Finding(check, row.region, row.gap, np.nan, words, words, OK if close else ATTENTION)


def _skipped(check: str, region: str, reason: str) -> _Finding:
    return _Finding(check, region, np.nan, np.nan, f"Not tested: {reason}.", status=SKIPPED)


def _verdicts(findings: list[_Finding]) -> pd.DataFrame:
    table = pd.DataFrame(findings)
    adjusted = table.groupby("check")["p_value"].transform(
        lambda values: residuals.holm(values.to_numpy(float))
    )
    undecided = table["status"].isna() & adjusted.isna()
    decided = np.select([undecided, adjusted < LEVEL], [SKIPPED, ATTENTION], OK)
    table["status"] = np.where(table["status"].isna(), decided, table["status"])
    table["verdict"] = table["failed"].where(table["status"] == ATTENTION, table["passed"])
    table.loc[undecided, "verdict"] = "Not tested: the series does not vary."
    return table.drop(columns=["passed", "failed"])
