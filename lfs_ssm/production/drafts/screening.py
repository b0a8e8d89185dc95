"""What looks wrong in new data, before any model sees them. `last` is the last period already stored."""

import warnings

import numpy as np
import pandas as pd

from lfs_ssm.survey import Survey
from lfs_ssm.survey.jumps import jump_limit, log_size, observed_columns
from lfs_ssm.survey.problems import listing

_JUMP_IN_WEIGHT = 1.5
# Equal values are a coincidence unless they have this many digits between them.
_DIGITS_BEYOND_CHANCE = 10


def gaps(before: np.ndarray, survey: Survey, last: pd.Period) -> list[str]:
    """Regions and periods with no estimate at all, which are new or had one before."""
    expected = (survey.periods > last) | ~np.isnan(before).all(axis=2)
    empty = np.isnan(survey.estimate).all(axis=2)
    whole = (empty & expected).any(axis=0) & empty.all(axis=0)
    found = [listing(survey.periods[whole])] if whole.any() else []
    regions_by_periods: dict[str, list[str]] = {}
    for region, missing in zip(survey.regions, empty & expected & ~whole, strict=True):
        if missing.any():
            regions_by_periods.setdefault(listing(survey.periods[missing], 4), []).append(region)
    return found + [f"{listing(regions)} in {periods}" for periods, regions in regions_by_periods.items()]


def doubts(before: dict[str, np.ndarray], survey: Survey, last: pd.Period) -> list[str]:
    """Sentences on what is odd in the new periods, but not odd enough to stop the update."""
    is_new, blank = (survey.periods > last)[:, None], np.isnan(survey.estimate)
    lacks_se = ~blank & np.isnan(survey.se) & (before["se"] > 0).any()
    # A sample with no case in it has no spread, so an estimate of zero may have a zero beside it.
    zero_se = (survey.se == 0) & (np.abs(survey.estimate) > 0) & (before["se"] > 0).any()
    found = {
        "There is no estimate for {}.": (
            blank & ~blank.all(axis=2, keepdims=True) & ~blank.all(axis=1, keepdims=True)
        ),
        "There is no se for {}, so one is inferred from the other rows.": lacks_se,
        "The se is zero for {}. Leave it blank if it is unknown.": zero_se,
        "The estimates for {} repeat those of the period before. Check that this is the new file.": (
            _repeats(survey)[..., None]
        ),
        "The labour_force of {} is far from that of the period before, which moves Total. Check it.": (
            _weight_leaps(before["labour_force"], survey)[..., None]
        ),
    }
    places = {text: _places(survey, cells & is_new) for text, cells in found.items()}
    return [text.format(listing(names, 5)) for text, names in places.items() if names]


def _places(survey: Survey, cells: np.ndarray) -> list[str]:
    return [
        f"{survey.regions[region]}{f' panel {panel + 1}' * (cells.shape[2] > 1)} in {survey.periods[period]}"
        for region, period, panel in np.argwhere(cells).tolist()
    ]


def _repeats(survey: Survey) -> np.ndarray:
    """[region, period]: every panel is as in the period before, as when an old file gets a new date."""
    values = survey.estimate
    same = np.zeros(values.shape[:2], dtype=bool)
    same[:, 1:] = np.isclose(values[:, 1:], values[:, :-1], rtol=1e-11, atol=0, equal_nan=True).all(axis=2)
    digits = np.zeros(same.shape, dtype=int)
    for region, period in np.argwhere(same):
        seen = values[region, period][np.isfinite(values[region, period])]
        digits[region, period] = sum(
            len(f"{abs(value):.11e}"[:13].replace(".", "").strip("0")) for value in seen
        )
    whole_period = (same | np.isnan(values).all(axis=2)).all(axis=0)
    evidence = np.where(whole_period, digits.sum(axis=0), digits)
    return (digits > 0) & (evidence >= _DIGITS_BEYOND_CHANCE)


def _weight_leaps(before: np.ndarray, survey: Survey) -> np.ndarray:
    """[region, period]: a region's share of the labour force leaps. A panel that is missing is no leap."""
    if len(survey.regions) == 1 or survey.kind == "total":
        return np.zeros(before.shape[:2], dtype=bool)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        old, new = log_size(before), log_size(observed_columns(survey)["labour_force"])
        steps = (new - new.ffill().shift()).to_numpy()
        steps = steps - np.nanmedian(steps, axis=1, keepdims=True)
        return (np.abs(steps) > jump_limit((old - old.ffill().shift()).to_numpy(), _JUMP_IN_WEIGHT)).T
