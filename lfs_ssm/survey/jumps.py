"""Whether new data are in another unit than the stored ones."""

import warnings

import numpy as np
import pandas as pd

from lfs_ssm.survey.data import Survey
from lfs_ssm.survey.problems import listing

# Units differ by 10 at least, while unemployment rose about fourfold in April 2020.
_JUMP_EVERYWHERE, _JUMP_IN_ONE_REGION = 6.0, 9.0
# A forecast is a sharper guide than the last value, so a smaller factor is telling where it is also this far off.
_FAR_FACTOR, _FAR_ERRORS = 4.0, 20.0
_FEWEST_ERRORS = 6


def observed_columns(survey: Survey) -> dict[str, np.ndarray]:
    observed = ~np.isnan(survey.estimate)
    arrays = {"estimate": survey.estimate, "se": survey.se, "labour_force": survey.weight}
    return {name: np.where(observed, array, np.nan) for name, array in arrays.items()}


def stored_on_grid(stored: Survey, survey: Survey) -> dict[str, np.ndarray]:
    """The stored columns, [region, period, panel], on the periods of the merged `survey`."""
    start = survey.periods.get_loc(stored.periods[0])
    margins = ((0, 0), (start, len(survey.periods) - start - len(stored.periods)), (0, 0))
    return {
        name: np.pad(array, margins, constant_values=np.nan)
        for name, array in observed_columns(stored).items()
    }


def log_size(array: np.ndarray) -> pd.DataFrame:
    """Period x region. Zeros say nothing about the unit, so they count as missing."""
    size = np.nanmean(np.abs(array), axis=2)
    return pd.DataFrame(np.log(np.where(size > 0, size, np.nan)).T)


def unit_changes(stored: Survey, survey: Survey) -> list[str]:
    """For each column, the first period whose size is far from the one before, or from its stored size."""
    found = []
    before, is_new = stored_on_grid(stored, survey), (survey.periods > stored.periods[-1])[:, None]
    for column, after in observed_columns(survey).items():
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            old, new = log_size(before[column]), log_size(after)
            steps = np.where(is_new, new - new.ffill().shift(), new - old)
            # A value that fills an old gap has no stored size, so it is compared with its neighbour's.
            steps = np.where(~is_new & old.isna(), new - old.ffill(), steps)
            usual = (old - old.ffill().shift()).to_numpy()
            common = np.nanmedian(steps, axis=1)
            everywhere = np.abs(common) > jump_limit(np.nanmedian(usual, axis=1), _JUMP_EVERYWHERE)
            alone = np.abs(steps) > jump_limit(usual, _JUMP_IN_ONE_REGION)
        if everywhere.any():
            at = int(np.argmax(everywhere))
            found.append(f"{column} in {survey.periods[at]} is {_times(common[at])} what it was")
        elif alone.any():
            at, region = np.argwhere(alone)[0]
            place = f"{survey.regions[region]} in {survey.periods[at]}"
            found.append(f"{column} of {place} is {_times(steps[at, region])} what it was")
    return found


def jump_limit(usual_steps: np.ndarray, floor: float) -> np.ndarray:
    """A series that often leaps, as in a tiny sample or around zero, gets a wider limit."""
    return np.fmax(np.log(floor), 2.5 * np.nanquantile(np.abs(usual_steps), 0.95, axis=0))


def _times(step: float) -> str:
    factor = f"{float(f'{np.exp(abs(step)):.2g}'):,g}"
    return f"about {factor} times" if step > 0 else f"about 1/{factor} of"


def far_from_forecast(innovations: pd.DataFrame, last: pd.Period) -> list[str]:
    """The first later period whose direct estimates no crisis would take so far from their one-step forecasts.

    `innovations` is a fit's table. The yardstick is each region's usual error up to `last`, since a model that
    has met a surprise widens its own.
    """
    rows = innovations[innovations["panel"] == 0].dropna(subset=["observed", "predicted"])
    error = (rows["observed"] - rows["predicted"]).abs()
    past = error[rows["period"] <= last].groupby(rows["region"])
    usual = (1.5 * past.median()).where(past.count() >= _FEWEST_ERRORS)
    rows = rows.assign(
        errors=error / rows["region"].map(usual[usual > 0]), ratio=rows["observed"] / rows["predicted"]
    )
    for period, own in rows[rows["period"] > last].groupby("period"):
        far = own["errors"] > _FAR_ERRORS
        risen = far & (own["ratio"] > _FAR_FACTOR)
        wrong = far & ((own["ratio"] < 1 / _FAR_FACTOR) | (own["ratio"] > _JUMP_IN_ONE_REGION))
        if (wrong := wrong | risen & (risen.mean() > 0.5)).any():
            worst = own.loc[own.loc[wrong, "errors"].idxmax()]
            others = own.loc[wrong & (own["region"] != worst["region"]), "region"]
            return [
                f"the estimate of {worst['region']} in {period} is {worst['observed']:,.6g} where "
                f"{worst['predicted']:,.4g} was expected, {worst['errors']:,.0f} times the usual error"
                + (f" (and likewise {listing(others, 3)})" if len(others) else "")
            ]
    return []
