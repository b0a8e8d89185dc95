"""Finds the periods and regions that a part names in a survey."""

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError
from lfs_ssm.survey import Survey


def period_position(survey: Survey, period: str, owner: str) -> int:
    """Periods since the survey's first; a declared period may lie beyond its last."""
    parsed, first = pd.Period(period), survey.periods[0]
    if parsed.freq != first.freq or parsed < first:
        raise InputError(f"{owner} names {period}, but the survey's periods run from {first}. Correct it.")
    return int(parsed.ordinal - first.ordinal)


def region_mask(survey: Survey, names: str | tuple[str, ...] | None, owner: str) -> np.ndarray:
    if names is None:
        return np.ones(len(survey.regions), dtype=bool)
    names = (names,) if isinstance(names, str) else names
    for name in names:
        if name not in survey.regions:
            raise InputError(
                f"{owner} names the region {name!r}. Choose from {', '.join(survey.regions[:20])}."
            )
    return np.isin(survey.regions, names)


def by_region(survey: Survey, value: float | dict[str, float], default: float, owner: str) -> np.ndarray:
    if not isinstance(value, dict):
        return np.full(len(survey.regions), value)
    region_mask(survey, tuple(value), owner)
    return np.array([value.get(region, default) for region in survey.regions])
