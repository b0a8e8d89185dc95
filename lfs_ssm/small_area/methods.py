"""One entry point for every method, by name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from lfs_ssm.checks import choose
from lfs_ssm.messages import InputError
from lfs_ssm.small_area.area_level import fay_herriot, over_time, sources
from lfs_ssm.small_area.result import AreaEstimates
from lfs_ssm.small_area.unit_level import counts, nested_error, survey_weighted

_ESTIMATORS: dict[str, Callable[..., AreaEstimates]] = {
    **{name: partial(fay_herriot.fay_herriot, method=name) for name in fay_herriot.METHODS},
    **{name: partial(over_time.rao_yu, method=name) for name in over_time.METHODS},
    "sources": sources.combine_sources,
    **{name: partial(nested_error.nested_error, method=name) for name in nested_error.METHODS},
    "poisson": counts.poisson,
    "logistic": counts.logistic,
    **{name: partial(survey_weighted.design_based, method=name) for name in survey_weighted.METHODS},
}


def estimate_areas(
    data: pd.DataFrame, formula: str, *, method: str = "reml", **options: Any
) -> AreaEstimates:
    """Run any small-area method by name.

    Parameters
    ----------
    data : DataFrame
        Areas or records, as the method needs.
    formula : str
        Such as `"estimate ~ x"`.
    method : str, default "reml"
        A `method` of `fay_herriot`, `rao_yu`, `nested_error` or `design_based`; or sources, poisson or
        logistic.
    **options
        Those of the method's own function.

    Returns
    -------
    AreaEstimates
        What that function returns.

    Raises
    ------
    InputError
        For an option that the method does not have, and as its function does.
    """
    choose("method", method, _ESTIMATORS)
    parameters = list(inspect.signature(_ESTIMATORS[method]).parameters.values())[2:]
    allowed = [parameter.name for parameter in parameters if parameter.name != "method"]
    for name in options:
        if name not in allowed:
            raise InputError(f"Method {method} has no option {name}. Its options are {', '.join(allowed)}.")
    for parameter in parameters:
        if parameter.default is inspect.Parameter.empty:
            options.setdefault(parameter.name, None)  # the method explains what it needs
    return _ESTIMATORS[method](data, formula, **options)
