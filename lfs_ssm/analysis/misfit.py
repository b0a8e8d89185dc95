"""Signs that a fit is not to be published: few, grave, and each with its remedy."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtr, ndtri

from lfs_ssm.analysis.results import Printable, counted, period_name, wide
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import listing

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

# The level of the tests for leftover seasonality, over all the regions of a fit.
_SEASONAL_LEVEL = 0.001
_LEAST_SEASONAL_SHARE = 0.2
_MOST_MARKED = 0.1
# The noise in the data over the given standard errors. Panels measure it; a single series only bounds it.
_PANEL_NOISE, _SERIES_NOISE = (1 / 7, 5.0), (1 / 10, 25.0)
_FEWEST_COMPARISONS = 8
_MEDIAN_OF_SIZE = ndtri(0.75)


class _Sign(NamedTuple):
    kind: str
    regions: tuple[str, ...]
    statistic: float
    message: str


@dataclass(frozen=True, repr=False, eq=False)
class Misfits(Printable):
    """What `misfits` found.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each finding, likely causes before their effects: `kind` ("standard errors", "seasonal" or
        "marked"), the `regions` concerned, their median `statistic`, and a `message` with the remedy.
    """

    table: pd.DataFrame

    @property
    def messages(self) -> list[str]:
        """The findings in words; empty if there are none."""
        return self.table["message"].tolist()

    def _heading(self) -> str:
        return f"{counted(len(self.table), 'sign')} that the model does not suit the data."

    def _shown(self) -> pd.DataFrame:
        return self.table[["kind", "message"]]

    def __repr__(self) -> str:
        return "\n- ".join([self._heading(), *self.messages])


def misfits(fit: "Fit") -> Misfits:
    """Say whether the model is plainly wrong for the data, and what to do about it.

    `diagnose` runs many tests, some of which fail on most long real series. This looks only for three faults
    that spoil the published figures, and reads nothing but the data and the smoothed table:

    - the given standard errors are out by an order of magnitude. The statistic is the data's noise over them;
    - the adjusted series keeps a seasonal pattern. It is the pattern's share of the variance of its changes;
    - events were found in over a tenth of the periods, and in over a third of the years. It is their share.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    Misfits
        Its `table` and `messages` are empty if nothing was found.
    """
    # A region with too few estimates has a blank statistic, which passes no threshold.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        signs = [*_wrong_standard_errors(fit), *_leftover_seasonal(fit), *_many_marked(fit)]
    return Misfits(pd.DataFrame(signs, columns=list(_Sign._fields)))


def _where(survey: Survey, found: np.ndarray) -> tuple[tuple[str, ...], str]:
    """The regions, and words for them that can follow a noun."""
    regions = tuple(name for name, is_found in zip(survey.regions, found, strict=True) if is_found)
    if len(survey.regions) == 1:
        return regions, ""
    return regions, " in every region" if found.all() else f" in {listing(regions)}"


def _wrong_standard_errors(fit: "Fit") -> Iterator[_Sign]:
    """The model's own `error_scale` cannot tell: its prior holds it near 1, and the irregular takes the rest."""
    survey = fit.survey
    if "se" not in survey.columns or fit.model.errors is None:
        return
    if survey.estimate.shape[2] > 1:
        noise, (least, most), evidence = _between_panels(survey), _PANEL_NOISE, "the panels differ"
    else:
        noise, (least, most), evidence = _between_periods(survey), _SERIES_NOISE, "the estimates jitter"
    for found, size in ((noise > most, "small"), (noise < least, "large")):
        if not found.any():
            continue
        (regions, where), ratio = _where(survey, found), float(np.median(noise[found]))
        times = f"about {float(f'{max(ratio, 1 / max(ratio, 1e-6)):.1g}'):,.0f} times"
        yield _Sign(
            "standard errors",
            regions,
            ratio,
            f"The standard errors{where} look far too {size}: {evidence} {times} "
            f"{'more' if size == 'small' else 'less'} than they allow. Check that se is in the unit of the "
            "estimates (not a fraction beside percentages, a variance or a coefficient of variation), or leave "
            "the column out.",
        )


def _between_panels(survey: Survey) -> np.ndarray:
    """For each region, the typical gap between neighbouring panels, less their usual gap, over its given se."""
    gaps = np.diff(survey.estimate, axis=2)
    gaps = gaps - np.nanmedian(gaps, axis=1, keepdims=True)
    return _typical_ratio(gaps, np.hypot(survey.se[..., 1:], survey.se[..., :-1]))


def _between_periods(survey: Survey) -> np.ndarray:
    """For each region, the size of the white noise that would explain all its jitter, over the given se."""
    year, estimate = survey.periods_per_year, survey.estimate[..., 0]
    # Differences take out the seasonal pattern and the trend. They multiply the variance of white noise.
    weights = np.convolve(np.r_[1, np.zeros(year - 1), -1], [1, -2, 1])
    jitter = np.diff(estimate[:, year:] - estimate[:, :-year], n=2, axis=1) / np.linalg.norm(weights)
    return _typical_ratio(jitter, survey.se[:, year + 2 :, 0])


def _typical_ratio(gaps: np.ndarray, se: np.ndarray) -> np.ndarray:
    """A robust standard deviation of gaps / se. Gaps of 0 are left out, since rounding and rare events make them."""
    usable = (np.abs(gaps) > 1e-9 * se) & (se > 0)
    ratios = np.where(usable, np.abs(gaps) / se, np.nan).reshape(len(gaps), gaps[0].size)
    enough = np.isfinite(ratios).sum(axis=1) >= _FEWEST_COMPARISONS
    return np.where(enough, np.nanmedian(ratios, axis=1) / _MEDIAN_OF_SIZE, np.nan)


def _leftover_seasonal(fit: "Fit") -> Iterator[_Sign]:
    survey, year = fit.survey, fit.survey.periods_per_year
    if year == 1 or len(survey.periods) < 3 * year:
        return
    smoothed = fit.smoothed
    adjusted, se = (wide(smoothed, name)[list(survey.regions)] for name in ("adjusted", "adjusted_se"))
    swings = adjusted - adjusted.rolling(year, center=True).mean()
    changes = swings.diff()
    # Ranks keep a crisis from deciding the result.
    scores = ndtri(changes.rank() / (changes.count() + 1)).to_numpy()
    share = np.array([_seasonal_share(row, year, _SEASONAL_LEVEL / len(survey.regions)) for row in scores.T])
    # A pattern well inside the published intervals does no harm.
    harmless = np.maximum(se.median() / 2, 1e-6 * adjusted.abs().median())
    found = (share > _LEAST_SEASONAL_SHARE) & (np.sqrt(share) * swings.std() > harmless).to_numpy()
    if not found.any():
        return
    (regions, where), typical = _where(survey, found), float(np.median(share[found]))
    yield _Sign(
        "seasonal",
        regions,
        typical,
        f"The adjusted series{where} still has a seasonal pattern, which makes {typical:.0%} of its "
        f"movement within the year. {_seasonal_remedy(fit)}",
    )


def _seasonal_remedy(fit: "Fit") -> str:
    if not (fit.smoothed["seasonal"].abs() > 0).any():
        return "The model has no seasonal. Add one, and do not declare the data seasonally adjusted."
    if fit.summary()["scale"] == "multiplicative":
        scale = "If the pattern does not follow the level, fit again with --scale additive."
    else:
        scale = "If the pattern grows with the level, fit again with --scale multiplicative."
    return f"{scale} If it changed at a redesign, start the series there."


def _seasonal_share(changes: np.ndarray, year: int, level: float) -> float:
    """The share of the changes' variance that is seasonal, or 0 if it is not significant at `level`.

    A pattern that grows steadily is found by regression, and one that wanders by the correlation a year apart.
    A test of fixed seasonal means would miss both, since their early and late remains cancel.
    """
    # Take out the correlation between neighbours, which would pass for evidence.
    persistence = np.nanmean(changes[1:] * changes[:-1]) / np.nanmean(changes**2)
    changes = changes[1:] - persistence * changes[:-1]
    seen = np.flatnonzero(np.isfinite(changes))
    pairs = changes[year:] * changes[:-year]
    terms, spare = 2 * year, len(seen) - 2 * year
    if spare < year or not np.isfinite(pairs).any():
        return 0.0
    correlation = np.nanmean(pairs) / np.nanmean(changes**2)
    repeats = ndtr(-correlation * np.sqrt(np.isfinite(pairs).sum())) < level / 2

    seasons, values = np.eye(year)[seen % year], changes[seen]
    design = np.hstack([seasons, seasons * (seen[:, None] / len(changes))])
    left = np.sum((values - design @ np.linalg.lstsq(design, values, rcond=None)[0]) ** 2) / spare
    grows = fdtrc(terms, spare, (values @ values / left - spare) / terms) < level / 2
    return min(max(correlation if repeats else 0.0, 1 - left / np.mean(values**2) if grows else 0.0), 1.0)


def _many_marked(fit: "Fit") -> Iterator[_Sign]:
    """A crisis marks many periods too, but in few years."""
    survey, events = fit.survey, fit.events
    marked = np.zeros((len(survey.regions), len(survey.periods)), dtype=bool)
    rows = {name: at for at, name in enumerate(survey.regions)}
    for event in events[~events["declared"] & events["panel"].isna()].itertuples():
        marked[rows.get(event.region, slice(None)), survey.periods.get_loc(event.period)] = True
    observed = np.isfinite(survey.direct)
    years, years_observed = (
        pd.DataFrame(cells.T).groupby(survey.periods.year).any().sum().to_numpy()
        for cells in (marked & observed, observed)
    )
    share = (marked & observed).sum(axis=1) / observed.sum(axis=1)
    found = (share > _MOST_MARKED) & (years >= 4) & (years > years_observed / 3)
    if found.any():
        (regions, where), typical = _where(survey, found), float(np.median(share[found]))
        yield _Sign(
            "marked",
            regions,
            typical,
            f"{typical:.0%} of the {period_name(fit)}s{where} were treated as exceptional, too many to be "
            "exceptions: the model misses something regular. Check the standard errors. In the model file, try "
            'the other scale, a component { type = "calendar" }, or shocks = false.',
        )
