"""Survey weights calibrated to each area's own margins."""

import numpy as np

from lfs_ssm.messages import ConvergenceError, InputError, notify
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.formula import Regressors
from lfs_ssm.small_area.unit_level.population import Areas
from lfs_ssm.survey.problems import listing
from lfs_ssm.weighting.distances import Distance
from lfs_ssm.weighting.solver import calibrate_weights


def calibrate_to_areas(
    d: Array,
    areas: Areas,
    regressors: Regressors,
    population_x: Array,
    local: bool,
    distance: str,
    bounds: tuple[float, float] | None,
) -> tuple[Array, list[str]]:
    """A column of weights for each area (NaN where none was found), and a note on what went wrong there."""
    names = np.array(regressors.names)
    # A bad distance or bounds is the user's mistake, to be raised here rather than noted in every area.
    Distance.named(distance, bounds)
    weights, notes = np.zeros((len(d), len(areas.n)), order="F"), []
    for k, size in enumerate(areas.size):
        rows = areas.of_record == k if local else np.ones(len(d), dtype=bool)
        present = regressors.x[rows].any(axis=0)
        unmet = names[~present & (population_x[k] != 0)]
        notes.append(f"Not calibrated on {listing(unmet)}: zero throughout the sample." if len(unmet) else "")
        try:
            if not rows.any():
                raise InputError("There is no sample.")
            weights[rows, k] = calibrate_weights(
                d[rows] * size / d[rows].sum(),
                regressors.x[np.ix_(rows, present)],
                size * population_x[k, present],
                method=distance,
                bounds=bounds,
                names=list(names[present]),
            ).weights
        except (InputError, ConvergenceError) as failure:
            weights[:, k], notes[k] = np.nan, f"Failed. {failure}"
    failed, regions = np.isnan(weights[0]), areas.frame["region"]
    if failed.all():
        raise InputError(
            f"Calibration fails in every area. In {regions.iloc[0]}: {notes[0].removeprefix('Failed. ')}"
        )
    troubles = {
        "fails, leaving no estimate,": failed,
        "leaves out all-zero regressors": ~failed & np.array([bool(note) for note in notes]),
    }
    for trouble, where in troubles.items():
        if where.any():
            notify(
                f"Calibration {trouble} in {where.sum()} of {len(where)} areas (see the column 'note'): "
                f"{listing(regions[where])}."
            )
    if (negative := weights.min(axis=0) < 0).any():
        notify(f"Some weights are negative in {negative.sum()} areas. Distance raking prevents that.")
    return weights, notes
