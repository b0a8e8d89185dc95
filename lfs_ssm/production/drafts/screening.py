"""What looks wrong in new data, before any model sees them. `last` is the last period already stored."""

import warnings

import numpy as np
import pandas as pd

from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import listing

# Units differ by 10 at least, while unemployment rose about fourfold in April 2020.
_JUMP_EVERYWHERE, _JUMP_IN_ONE_REGION = 6.0, 9.0
_JUMP_IN_WEIGHT = 1.5
# Equal values are a coincidence unless they have this many digits between them.
_DIGITS_BEYOND_CHANCE = 10


def _arrays(survey: Survey) -> dict[str, np.ndarray]:
    observed = ~np.isnan(survey.estimate)
    arrays = {"estimate": survey.estimate, "se": survey.se, "labour_force": survey.weight}
    return {name: np.where(observed, array, np.nan) for name, array in arrays.items()}


def stored_on_grid(stored: Survey, survey: Survey) -> dict[str, np.ndarray]:
    """The stored columns, [region, period, panel], on the periods of the merged `survey`."""
    start = survey.periods.get_loc(stored.periods[0])
    margins = ((0, 0), (start, len(survey.periods) - start - len(stored.periods)), (0, 0))
    return {name: np.pad(array, margins, constant_values=np.nan) for name, array in _arrays(stored).items()}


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
        old, new = _log_size(before), _log_size(_arrays(survey)["labour_force"])
        steps = (new - new.ffill().shift()).to_numpy()
        steps = steps - np.nanmedian(steps, axis=1, keepdims=True)
        return (np.abs(steps) > _limit((old - old.ffill().shift()).to_numpy(), _JUMP_IN_WEIGHT)).T


def _log_size(array: np.ndarray) -> pd.DataFrame:
    """Period x region. Zeros say nothing about the unit, so they count as missing."""
    size = np.nanmean(np.abs(array), axis=2)
    return pd.DataFrame(np.log(np.where(size > 0, size, np.nan)).T)


def jumps(before: dict[str, np.ndarray], survey: Survey, last: pd.Period) -> list[str]:
    """For each column, the first period whose size is far from the one before, or from its stored size."""
    found = []
    is_new = (survey.periods > last)[:, None]
    for column, after in _arrays(survey).items():
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            old, new = _log_size(before[column]), _log_size(after)
            steps = np.where(is_new, new - new.ffill().shift(), new - old)
            # A value that fills an old gap has no stored size, so it is compared with its neighbour's.
            steps = np.where(~is_new & old.isna(), new - old.ffill(), steps)
            usual = (old - old.ffill().shift()).to_numpy()
            common = np.nanmedian(steps, axis=1)
            everywhere = np.abs(common) > _limit(np.nanmedian(usual, axis=1), _JUMP_EVERYWHERE)
            alone = np.abs(steps) > _limit(usual, _JUMP_IN_ONE_REGION)
        if everywhere.any():
            at = int(np.argmax(everywhere))
            found.append(f"{column} in {survey.periods[at]} is {_times(common[at])} what it was")
        elif alone.any():
            at, region = np.argwhere(alone)[0]
            place = f"{survey.regions[region]} in {survey.periods[at]}"
            found.append(f"{column} of {place} is {_times(steps[at, region])} what it was")
    return found


def _limit(usual_steps: np.ndarray, floor: float) -> np.ndarray:
    """A series that often leaps, as in a tiny sample or around zero, gets a wider limit."""
    return np.fmax(np.log(floor), 2.5 * np.nanquantile(np.abs(usual_steps), 0.95, axis=0))


def _times(step: float) -> str:
    factor = f"{float(f'{np.exp(abs(step)):.2g}'):,g}"
    return f"about {factor} times" if step > 0 else f"about 1/{factor} of"
