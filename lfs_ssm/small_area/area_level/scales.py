"""Direct estimates and their sampling variances, taken to the model's scale and back."""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.checks import choose
from lfs_ssm.messages import InputError, notify
from lfs_ssm.small_area.result import AreaEstimates, JointErrors, assemble, coefficient_table, within_limits
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.columns import Table
from lfs_ssm.small_area.shared.eblup import Prediction
from lfs_ssm.survey.problems import listing, quote
from lfs_ssm.survey.variance_functions import Z95, smooth_variances

SMOOTHERS = ("hby", "rb", "design-effect", "average")


@dataclass(frozen=True)
class Scale:
    """`whole` is what a proportion of 1 is written as: 1, or 100 for percentages."""

    name: str
    whole: float

    def forward(self, value: Array) -> Array:
        if self.name == "arcsine":
            return np.arcsin(np.sqrt(value / self.whole))
        return np.log(value) if self.name == "log" else value

    def back(self, value: Array) -> Array:
        if self.name == "arcsine":
            return self.whole * np.sin(np.clip(value, 0, np.pi / 2)) ** 2
        return np.exp(value) if self.name == "log" else value

    def slope(self, value: Array) -> Array:
        """The derivative of `back` where it equals `value`."""
        if self.name == "arcsine":
            return 2 * np.sqrt(value * (self.whole - value))
        return value if self.name == "log" else np.ones_like(value)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of `back` of a normal variable: `back` of its mean alone would be biased."""
        if self.name == "log":
            level = np.exp(mean + variance / 2)
            return level, level**2 * np.expm1(variance)
        if self.name == "arcsine":
            angle, decay = np.clip(mean, 0, np.pi / 2), np.exp(-2 * variance)
            spread = -np.expm1(-4 * variance) * (1 - np.cos(4 * angle) * decay**2) / 8
            return self.whole * (1 - np.cos(2 * angle) * decay) / 2, self.whole**2 * spread
        return mean, variance


@dataclass(frozen=True, eq=False)
class DirectEstimates:
    """`direct` and `se` are as given; the model sees `y` and `variance`. NaN means no sample."""

    table: Table
    direct: Array
    se: Array
    y: Array
    variance: Array
    scale: Scale
    limits: tuple[float, float]
    smoothed: bool

    @property
    def sampled(self) -> Array:
        return ~np.isnan(self.y)

    @classmethod
    def read(
        cls,
        table: Table,
        response: str,
        *,
        scale: str = "linear",
        smooth: str | None = None,
        percent: bool = False,
    ) -> "DirectEstimates":
        choose("scale", scale, ("linear", "log", "arcsine"))
        if smooth is not None:
            choose("smoothing", smooth, SMOOTHERS)
        direct = table.numbers(response, blanks=True)
        # One variance far below the others would bend the smoothing, which works on logarithms.
        given_se = table.standard_errors(direct, negligible=1e-7 if smooth is None else 1e-4)
        se = np.where(np.isnan(direct), np.nan, given_se)
        sampled, whole = ~np.isnan(direct), 100.0 if percent else 1.0
        limits = (0.0 if scale == "log" else -np.inf, np.inf)
        if percent or scale == "arcsine" or smooth in ("design-effect", "average"):
            limits, remedy = (0.0, whole), "Correct it." if percent else "For percentages, set percent."
            table.refuse(
                (direct < 0) | (direct > whole), f"{quote(response)} is not between 0 and {whole:g}. {remedy}"
            )
        if scale == "log":
            table.refuse(direct <= 0, f"{quote(response)} has no logarithm. Use the linear or arcsine scale.")
        orphans = ~sampled & (given_se > 0)
        if orphans.any():
            notify(
                "No estimate, so taken as unsampled despite an se: "
                f"{listing(table.labels('region')[orphans])}."
            )
        transform = Scale(scale, whole)
        slope = transform.slope(direct)
        variance = (se / np.where(slope > 0, slope, np.nan)) ** 2
        if smooth is None:
            remedy = "Give it one, or smooth the variances (smooth='hby', with a column n)."
            table.refuse(
                sampled & ~(se**2 > 0), f"the sampling variance is zero or missing (column 'se'). {remedy}"
            )
            table.refuse(
                sampled & ~(variance > 0),
                "a proportion at its limit has no variance on the arcsine scale. Set smooth='hby'.",
            )
        else:
            variance = _smoothed(table, direct, se, variance, transform, smooth)
        return cls(
            table, direct, se, transform.forward(direct), variance, transform, limits, smooth is not None
        )

    def result(
        self, fit: Prediction, *, method: str, formula: str, names: list[str], keys: dict[str, object]
    ) -> AreaEstimates:
        if self.scale.name == "log":
            # Beyond this the back-transformed mean lies above its own upper limit.
            vague = fit.mse > (2 * Z95) ** 2
            self.table.refuse(vague, "the estimate is too uncertain for the log scale. Use the linear one.")
        estimate, mse = self.scale.moments(fit.estimate, fit.mse)
        estimate = within_limits(estimate, self.limits, self.table.labels("region"))
        margin, slope = Z95 * np.sqrt(fit.interval_mse), self.scale.slope(estimate)
        sampling_variance = self.variance * slope**2
        extra = {"synthetic": self.scale.back(fit.synthetic), "residual": fit.residual}
        if self.smoothed:
            extra["smoothed_se"] = np.sqrt(sampling_variance)
        return assemble(
            method=method if self.scale.name == "linear" else f"{method}, {self.scale.name} scale",
            formula=formula,
            areas=self.table.frame,
            keys=keys,
            direct=self.direct,
            direct_se=self.se,
            estimate=estimate,
            mse=mse,
            interval=(self.scale.back(fit.estimate - margin), self.scale.back(fit.estimate + margin)),
            limits=self.limits,
            errors=JointErrors(fit.loadings * slope[:, None], sampling_variance),
            coefficients=coefficient_table(names, fit.beta, fit.beta_covariance),
            parameters=fit.parameters,
            loglik=fit.loglik,
            extra=extra,
        )


def _smoothed(table: Table, direct: Array, se: Array, variance: Array, scale: Scale, method: str) -> Array:
    sampled = ~np.isnan(direct)
    if "n" not in table:
        raise InputError(f"Smoothing needs each area's sample size. Add a column 'n' to {table.name}.")
    n = table.numbers("n", blanks=True, sign="not negative")
    table.refuse(sampled & ~(n > 0), "there is an estimate but no sample size 'n'. Fill it in.")
    unusable = sampled & ~(variance > 0)
    if unusable.any():
        areas = listing(dict.fromkeys(table.labels("region")[unusable]))
        notify(f"A zero or missing sampling variance is replaced by the smoothed one. Areas: {areas}.")
    n = np.where(sampled, n, np.nan)
    # A sample with no case, or nothing else, truly estimates its variance at zero. Any other zero, such as
    # that of a single cluster, stands for a variance that could not be estimated.
    largest = np.nanmax(direct, initial=0)
    at_limit = (direct == 0) | ((direct == largest) & (largest in (1, 100)))
    instead = np.where(at_limit & (n > 1), 0.0, np.nan)
    se = np.where(se > 0, se, instead)
    variance = np.where(variance > 0, variance, instead if scale.name == "linear" else np.nan)
    if method in ("hby", "rb"):
        return smooth_variances(variance, n, method=method)
    smoothed = smooth_variances((se / scale.whole) ** 2, n, method=method, proportion=direct / scale.whole)
    return smoothed * (scale.whole / scale.slope(np.nanmean(direct))) ** 2
