"""Smooths the design standard errors, which are noisy and move with the estimates that they belong to.

A smoother is fitted once and then kept. It only ever looks back, so an appended period changes no earlier value.
"""

from dataclasses import dataclass, replace

import numpy as np

from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.toolkit.averages import (
    is_positive,
    masked_mean,
    moving_average,
    opening_mean,
    seasonal_pattern,
)
from lfs_ssm.survey.data import Survey
from lfs_ssm.survey.variance_functions import fit_variance_function

_GAINS = (0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0)
_APART = 5
_STRONG_PATTERN = 0.12


def panel_estimates(survey: Survey) -> np.ndarray:
    """Each panel's estimate of the whole region: a share of a total is scaled up."""
    return survey.estimate * (survey.estimate.shape[2] if survey.kind == "total" else 1)


def panel_shares(survey: Survey) -> np.ndarray:
    """The weights that turn `panel_estimates` into the direct estimate; zero where missing."""
    weight = survey.weight if survey.kind == "rate" else ~np.isnan(survey.estimate)
    total = weight.sum(axis=2, keepdims=True)
    return np.asarray(weight / np.where(total > 0, total, 1))


def pseudo_errors(survey: Survey) -> np.ndarray:
    """Each panel less the direct estimate, which cancels the population value; NaN for a panel alone."""
    return np.where(panel_shares(survey) < 1, panel_estimates(survey) - survey.direct[:, :, None], np.nan)


def _beyond_noise(change: np.ndarray, noise_variance: np.ndarray) -> np.ndarray:
    """Zero within two standard errors, and nearly all of a much larger change."""
    return np.nan_to_num(change * np.maximum(1 - 4 * noise_variance / np.maximum(change**2, 1e-300), 0))


@dataclass(frozen=True)
class SeSmoother:
    """variance = effect[region, period] * level[region, period] ** power * panel factor / panel size.

    The level is the region's past average, moved by the current aggregate when that changes beyond its noise.
    The effect is a moving average of the raw variances with the other factors taken out.
    It starts afresh when they change by four times their usual noise, in one region or in all.
    `source` names where raw variances come from: "se", the "spread" between panels, or binomial "n".
    """

    source: str
    binomial_top: float
    power: float
    gain: float
    panel_bias: np.ndarray
    panel_factor: np.ndarray
    opening_size: np.ndarray
    opening_level: np.ndarray
    opening_variance: np.ndarray
    opening_scale: np.ndarray
    noise: np.ndarray | None = None
    """Of the log raw variance around its prediction: each region's, then that of their mean."""
    pattern: np.ndarray | None = None
    """Seasonal factors [region, period of the year], where the swings would otherwise pass for changes of level."""

    def sizes(self, survey: Survey) -> np.ndarray:
        """Sample sizes, a blank taking the latest known. A region fitted without any has its relative weights."""
        n = np.where(survey.n > 0, survey.n, np.nan)
        latest = moving_average(masked_mean(n, 2), self.opening_size, 1.0)[:, 1:, None]
        relative = _relative_weights(survey)
        return np.where(np.isnan(latest), relative, np.where(np.isnan(n), relative * latest, n))

    def raw_variance(self, survey: Survey) -> np.ndarray:
        if self.source == "se":
            variance = (survey.se * (survey.se.shape[2] if survey.kind == "total" else 1)) ** 2
        elif self.source == "n":
            variance = survey.estimate * (self.binomial_top - survey.estimate) / self.sizes(survey)
            if (variance < 0).any():
                raise InputError(
                    f"{survey.source}: standard errors come from n, for estimates between 0 and "
                    f"{self.binomial_top:g}, but one is {survey.estimate[variance < 0][0]:g}. Give se and fit again."
                )
        else:
            rest = 1 - panel_shares(survey)
            variance = (pseudo_errors(survey) - self.panel_bias[:, None]) ** 2 / np.where(
                rest > 0, rest, np.nan
            )
        return np.where(np.isnan(survey.estimate), np.nan, variance)

    def _standard_variance(self, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
        """Raw variances for a panel of size one; and those set aside, being far above the rest of their period."""
        variance = self.raw_variance(survey) * self.sizes(survey) / self.panel_factor
        ordered = np.sort(np.nan_to_num(variance), axis=2)
        runner_up = ordered[:, :, -2:-1] if variance.shape[2] > 1 and self.source == "se" else np.inf
        apart = (variance > _APART**2 * runner_up) & np.greater(runner_up, 0)
        return np.where(apart, np.nan, variance), apart

    def _period_means(self, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
        """For each region and period: the raw variance of a standard panel, and its level's power."""
        variance = masked_mean(self._standard_variance(survey)[0], 2)
        scale = np.maximum(survey.direct, 0) ** self.power
        # Zero variances say only that nobody in the sample had the trait, so they cannot rule a short average.
        unusable = np.isnan(variance) | ((self.gain > 0.3) & ~((variance > 0) & (scale > 0)))
        return np.where(unusable, np.nan, variance), np.where(unusable, np.nan, scale)

    def _effects(self, variance: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Before each period, and after the last."""
        scales = moving_average(scale, self.opening_scale, self.gain)
        if self.noise is None:
            return moving_average(variance, self.opening_variance, self.gain) / scales
        averages = np.empty(scales.shape)
        averages[:, 0] = average = self.opening_variance
        observed = _log(variance / np.where(scale > 0, scale, np.nan) * scales[:, :-1])
        for t in range(variance.shape[1]):
            change = observed[:, t] - np.log(average)
            known = np.isfinite(change)
            if known.any():
                general = np.median(change[known])
                general *= abs(general) > 4 * self.noise[-1] * np.sqrt(len(change) / known.sum())
                average = average * np.exp(
                    np.where(np.abs(change - general) > 4 * self.noise[:-1], change, general)
                )
            averages[:, t + 1] = average = np.where(
                np.isnan(variance[:, t]), average, average + self.gain * (variance[:, t] - average)
            )
        return averages / scales

    def _level(self, survey: Survey, effect: np.ndarray) -> np.ndarray:
        year, season = survey.periods_per_year, np.ones(survey.direct.shape)
        if self.pattern is not None:
            season = self.pattern.take(np.arange(len(survey.periods)) % year, axis=1)
        direct, gain = survey.direct / season, 3 / (year + 2)
        shares = panel_shares(survey)
        weight = survey.weight.sum(axis=2) if survey.kind == "rate" else shares.sum(axis=2)
        noise = effect * np.nansum(shares**2 * self.panel_factor / self.sizes(survey), axis=2)
        noise = noise * season ** (self.power - 2)
        level, past = np.empty(direct.shape), self.opening_level
        for t in range(direct.shape[1]):
            if (expected := weight[:, t] @ past) > 0:
                change = np.nansum(weight[:, t] * direct[:, t]) / expected - 1
                change_variance = weight[:, t] ** 2 @ (noise[:, t] * past**self.power) / expected**2
                past = past * max(1 + float(_beyond_noise(change, change_variance)), 0.2)
            level[:, t] = past
            past = past + gain * np.nan_to_num(np.maximum(direct[:, t], 0.1 * past) - past)
        return level * season

    def apply(self, survey: Survey, first: np.ndarray | None = None) -> np.ndarray:
        """Standard errors of `panel_estimates`, NaN where there is no estimate.

        On the multiplicative scale it is their ratio to the `first` estimates that must not move with the errors.
        """
        effect = self._effects(*self._period_means(survey))[:, 1:]
        if self.power or first is not None:
            level = self._level(survey, effect)
            effect = effect * level**self.power * (1.0 if first is None else (first / level) ** 2)
        variance, apart = (
            effect[:, :, None] * self.panel_factor / self.sizes(survey),
            self._standard_variance(survey)[1],
        )
        if apart.any():
            region, period, panel = np.argwhere(apart)[0]
            notify(
                f"{survey.source}: in {apart.sum()} rows, such as panel {panel + 1} of {survey.regions[region]} in "
                f"{survey.periods[period]}, se is over {_APART} times the other panels'. They keep it unsmoothed."
            )
        if (survey.n[np.isnan(self.opening_size)] > 0).any() and survey.kind == "rate":
            notify(f"{survey.source}: n is not used where the fitted data had none. Fit again to use it.")
        variance = np.where(apart, np.fmax(self.raw_variance(survey), variance), variance)
        return np.where(np.isnan(survey.estimate), np.nan, np.sqrt(variance))


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.where(values > 0, values, np.nan))


def _relative_weights(survey: Survey) -> np.ndarray:
    shares = panel_shares(survey)
    return np.where(shares > 0, shares * (shares > 0).sum(axis=2, keepdims=True), 1.0)


def variance_source(survey: Survey, top: float | None) -> tuple[str | None, float]:
    """Where raw variances come from (None if nowhere), and the top of the scale for binomial ones."""
    observed = ~np.isnan(survey.estimate)
    has_n = bool((survey.n[observed] > 0).any()) and survey.kind == "rate"
    if (survey.se[observed] > 0).any():
        if blank := int(np.isnan(survey.se[observed]).sum()):
            notify(f"{survey.source}: se is blank in {blank} rows, which take their smoothed value.")
        return "se", 0.0
    if (observed.sum(axis=2) > 1).any():
        how = "n, scaled to match the spread between panels" if has_n else "the spread between panels"
        notify(f"{survey.source}: there is no se, so standard errors come from {how}.")
        return "spread", 0.0
    low, high = np.nanmin(survey.estimate), np.nanmax(survey.estimate)
    if has_n and low >= 0 and high <= (top or 100):
        top = top or (1.0 if high <= 1 else 100.0)
        notify(
            f"{survey.source}: there is no se, so standard errors come from n, taking the estimates as "
            f"{'percentages' if top == 100 else 'proportions'} from a simple random sample. Give se if they are not."
        )
        return "n", top
    return None, 0.0


def fit_smoother(survey: Survey, source: str, binomial_top: float = 0.0) -> SeSmoother:
    direct, regions, panels = survey.direct, len(survey.regions), survey.estimate.shape[2]
    window = 2 * survey.periods_per_year
    ones = np.ones(regions)
    bias = np.nan_to_num(masked_mean(pseudo_errors(survey), 1))
    size = opening_mean(
        masked_mean(np.where((survey.n > 0) & (survey.kind == "rate"), survey.n, np.nan), 2), 1
    )
    smoother = SeSmoother(source, binomial_top, 0.0, 0.0, bias, np.ones(panels), size, ones, ones, ones)
    standard = smoother._standard_variance(survey)[0]
    typical = masked_mean(standard, (1, 2))
    if not (typical > 0).all():
        raise InputError(
            f"{survey.source}: {survey.regions[np.argmin(typical > 0)]} has no positive standard error in any "
            "period, so its precision is unknown. Give its se, or merge it with another region."
        )
    by_period = masked_mean(standard, 2)
    factor = masked_mean(standard / np.where(by_period > 0, by_period, np.nan)[:, :, None], (0, 1))
    power = 0.0
    if is_positive(direct):
        power = 1.0 if source == "spread" else _fit_power(by_period, direct)
    smoother = replace(smoother, power=power, panel_factor=np.where(factor > 0, factor, 1.0))
    smoother = replace(smoother, pattern=_strong_pattern(survey) if is_positive(direct) else None)
    variance, scale = smoother._period_means(survey)

    def opening(values: np.ndarray, count: int) -> np.ndarray:
        first = opening_mean(values, count)
        return np.where(first > 0, first, masked_mean(values, 1))

    def with_gain(gain: float) -> SeSmoother:
        count = max(round(2 / gain) - 1, 1)
        return replace(
            smoother,
            gain=gain,
            opening_level=opening(direct, window // 2),
            opening_variance=opening(variance, count),
            opening_scale=opening(scale, count),
        )

    def ratios(candidate: SeSmoother) -> tuple[np.ndarray, np.ndarray]:
        predicted = candidate._effects(*candidate._period_means(survey))[:, :-1] * np.where(
            scale > 0, scale, np.nan
        )
        return (variance / predicted)[:, 1:], predicted[:, 1:]

    def loss(candidate: SeSmoother) -> float:
        ratio, predicted = ratios(candidate)
        return float(np.nansum(ratio + np.log(predicted)))

    if source == "spread":
        # A panel's squared deviation is too noisy ever to set its own variance.
        return min(map(with_gain, (0.02, 0.05, 0.1)), key=loss)
    best = min(map(with_gain, _GAINS), key=loss)
    surprises = _log(ratios(best)[0])
    general = np.array(
        [np.median(column[np.isfinite(column)]) for column in surprises.T if np.isfinite(column).any()]
    )
    noise = np.append(masked_mean(surprises**2, 1), masked_mean(general**2, None)) ** 0.5
    return replace(best, noise=np.maximum(np.nan_to_num(noise, nan=1.0), 0.05))


def _strong_pattern(survey: Survey) -> np.ndarray | None:
    logs = seasonal_pattern(
        np.log(np.where(survey.direct > 0, survey.direct, np.nan)), survey.periods_per_year
    )
    if logs.mean(axis=0).std() < _STRONG_PATTERN:
        return None
    return np.asarray(np.exp(logs) / np.exp(logs).mean(axis=1, keepdims=True))


def _fit_power(variance: np.ndarray, direct: np.ndarray) -> float:
    usable = (variance > 0) & (direct > 0)
    logs = [np.log(np.where(usable, values, np.nan)) for values in (variance, direct)]
    log_variance, log_level = (values - masked_mean(values, 1, keepdims=True) for values in logs)
    if usable.sum() < 3 or np.nanmax(np.abs(log_level)) < 1e-9:
        return 0.0
    return float(
        np.clip(fit_variance_function(np.exp(log_variance), log_level[..., None]).coefficients[0], 0, 2)
    )


@dataclass(frozen=True)
class SeRegression:
    """Pfeffermann and Bleuer's (2.4): the direct estimate's standard error on its lag, time and the season."""

    coefficients: np.ndarray
    opening: np.ndarray
    floor: np.ndarray

    def apply(self, survey: Survey, raw_variance: np.ndarray) -> np.ndarray:
        predictors = _regression_predictors(survey, _standard_se(survey, raw_variance), self.opening)
        fitted = np.maximum(np.einsum("atk,ak->at", predictors, self.coefficients), self.floor[:, None])
        panels = survey.estimate.shape[2]
        se = fitted[:, :, None] * np.sqrt(panels / _relative_sizes(survey))
        return np.where(np.isnan(survey.estimate), np.nan, se)


def _relative_sizes(survey: Survey) -> np.ndarray:
    """The paper's panels are all of one size. Ours may not be, and a tiny one must not count in full."""
    missing = np.isnan(survey.estimate)
    counted = ((survey.n > 0) | missing).all(axis=2, keepdims=True) & (survey.kind == "rate")
    size = np.where(missing, np.nan, np.where(counted, survey.n, _relative_weights(survey)))
    return np.asarray(size / masked_mean(size, 2, keepdims=True))


def _standard_se(survey: Survey, raw_variance: np.ndarray) -> np.ndarray:
    """The standard error that the direct estimate has with all its panels."""
    return np.sqrt(masked_mean(raw_variance * _relative_sizes(survey), 2) / survey.estimate.shape[2])


def _regression_predictors(survey: Survey, se: np.ndarray, opening: np.ndarray) -> np.ndarray:
    time = np.arange(se.shape[1])
    calendar = np.column_stack((time, np.eye(survey.periods_per_year)[time % survey.periods_per_year]))
    lagged = moving_average(se, opening, 1.0)[:, :-1, None]
    return np.concatenate((lagged, np.broadcast_to(calendar, (len(se), *calendar.shape))), axis=2)


def fit_regression(survey: Survey, raw_variance: np.ndarray) -> SeRegression:
    se = _standard_se(survey, raw_variance)
    opening, typical = opening_mean(se, survey.periods_per_year), masked_mean(se, 1)
    coefficients = []
    for region, predictors in enumerate(_regression_predictors(survey, se, opening)):
        usable = np.isfinite(se[region]) & (np.isfinite(se[region]).cumsum() > 1)
        # In units of the typical value, and as deviations from it, so that a season never seen gets that value.
        unit = np.append(typical[region], np.ones(predictors.shape[1] - 1))
        centred = predictors[usable] / unit - np.eye(len(unit))[0]
        fitted = np.linalg.lstsq(centred, se[region, usable] / typical[region] - 1, rcond=1e-9)[0]
        fitted[2:] += 1 - fitted[0]
        coefficients.append(fitted * typical[region] / unit)
    return SeRegression(np.array(coefficients), opening, 0.25 * typical)
