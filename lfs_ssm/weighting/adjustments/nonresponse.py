"""Weighting for unit nonresponse by calibration, in one step or two (Kott and Liao)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lfs_ssm.messages import InputError
from lfs_ssm.weighting import records
from lfs_ssm.weighting.adjustments.adjusted import AdjustedDesign, divide, require_plain, respondents
from lfs_ssm.weighting.calibration import Controls, match_controls
from lfs_ssm.weighting.design import Design, centred_totals, indicator
from lfs_ssm.weighting.records import Columns
from lfs_ssm.weighting.solver import calibrate_weights, regression_coefficients
from lfs_ssm.weighting.totals import Totals

Classes = str | Sequence[str | Sequence[str]] | None


@dataclass(frozen=True, eq=False, repr=False)
class NonresponseAdjustment:
    """`table` compares each control before and after. `design` holds the respondents and estimates."""

    table: pd.DataFrame
    weights: pd.Series
    probabilities: pd.Series
    design: Design

    def __repr__(self) -> str:
        spread = (
            f"response probabilities from {self.probabilities.min():.3f} to {self.probabilities.max():.3f}"
        )
        return f"Nonresponse adjustment of {len(self.weights):,} respondents, {spread}\n{self.table}"


@dataclass(frozen=True)
class _Step:
    """One calibration of the respondents: `slopes` is the derivative of each weight along `model`."""

    controls: Controls
    model: Any
    weights: np.ndarray
    replicated: np.ndarray | None
    slopes: np.ndarray

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        weighted = (sparse.diags_array(self.slopes) @ self.model).T
        return regression_coefficients(weighted @ values, (weighted @ self.controls.x).toarray())


def adjust_nonresponse(
    design: Design,
    *,
    responded: str = "responded",
    classes: Classes = None,
    covariates: Columns = None,
    instruments: Mapping[str, str] | None = None,
    bounds: tuple[float, float] = (1.0, np.inf),
    totals: Totals | None = None,
    steps: int = 2,
    optimal: bool = False,
) -> NonresponseAdjustment:
    """Weight the respondents of a full sample up by one over a logistic probability of response.

    Parameters
    ----------
    design : Design
        The whole sample, nonrespondents included, with its design weights.
    responded : str, default "responded"
        The column that holds 1 for a respondent and 0 for a nonrespondent.
    classes : str or list, optional
        Categorical columns whose counts the respondents must restore; an inner list is crossed.
    covariates : str or list of str, optional
        Numeric columns whose sums they must restore.
    instruments : mapping, optional
        `{control: column}`: response depends on the column in place of that control. The column need be known
        only for respondents.
    bounds : (float, float), default (1, inf)
        Limits of the adjustment. The default is ordinary logistic response.
    totals : optional
        Population totals, as for `calibrate`.
    steps : {2, 1}, default 2
        With 2, calibrate to the sample and then to any `totals`, keeping every weight at 1 or more. With 1,
        calibrate straight to `totals`, whose variables are then the response model.
    optimal : bool, default False
        Use the nearly pseudo-optimal form of the second step.

    Returns
    -------
    NonresponseAdjustment
        `table` (`source, control, total, before, after`), and the respondents' `weights`, `probabilities` and
        `design`.

    Raises
    ------
    InputError
        If a class has no respondent, or the bounds cannot be met.
    ConvergenceError
        If no weights are found.
    """
    require_plain(design, "Adjust for nonresponse first, and give the population figures as totals.")
    if steps not in (1, 2) or (steps == 1 and (totals is None or classes or covariates)):
        raise InputError("Use steps=2, or steps=1 with totals and no classes or covariates.")
    if optimal and (steps == 1 or totals is None):
        raise InputError("optimal belongs to the second step. Give totals with steps=2, or leave it out.")
    if len(bounds) != 2 or not 0 <= bounds[0] < bounds[1]:
        raise InputError(
            f"The bounds {tuple(bounds)} are impossible. Give 0 <= lower < upper, such as (1, 5)."
        )
    kept = respondents(design, responded)
    data, start = design.data[kept], design.weights[kept]
    replicated = None if design.replicates is None else design.replicates.weights

    sample, replicated_totals = None, None
    if steps == 1 and totals is not None:
        expanded = start * design.weights.sum() / start.sum()
        controls = match_controls(data, totals, expanded)
        model = match_controls(_swap(data, instruments), totals, expanded).x if instruments else controls.x
    else:
        sample, names = _sample_controls(design.data, classes, covariates)
        controls = Controls(sample[kept], sample.T @ design.weights, names)
        replicated_totals = None if replicated is None else sample.T @ replicated
        empty = (abs(controls.x).T @ start == 0) & (controls.totals != 0)
        if empty.any():
            raise InputError(f"{names[np.argmax(empty)]} has no respondent. Merge it with a similar class.")
        model = (
            _sample_controls(_swap(data, instruments), classes, covariates)[0] if instruments else controls.x
        )
    for name in instruments or {}:
        if not any(name in label.replace("=", " ").replace(",", " ").split() for label in controls.names):
            raise InputError(f"instruments replaces {name!r}, which is not a control. Correct the name.")

    lower, upper = bounds
    room = min(upper - lower, 1.0) / 20
    options: dict[str, Any] = {
        "method": "logit",
        "bounds": bounds,
        "centre": float(np.clip(design.weights.sum() / start.sum(), lower + room, upper - room)),
        "instruments": model if instruments else None,
        "names": controls.names,
    }
    weights = calibrate_weights(start, controls.x, controls.totals, **options).weights
    if replicated is not None:
        goals = controls.totals if replicated_totals is None else replicated_totals
        replicated = calibrate_weights(replicated[kept], controls.x, goals, **options).weights
    factors = divide(weights, start)
    slopes = start * np.maximum((factors - lower) * (1 - factors / upper), 1e-8)
    first = last = _Step(controls, model, weights, replicated, slopes)
    if steps == 2 and totals is not None:
        last = _to_population(first, data, totals, optimal)

    def linearised(weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The clusters' totals in Kott and Liao's (4.2), and the respondents' residuals."""
        values = divide(weighted, last.weights[:, None])
        if last is not first:
            values = values - last.controls.x @ last.coefficients(values)
        coefficients = first.coefficients(divide(last.weights, first.weights)[:, None] * values)
        residuals = values - first.controls.x @ coefficients
        influence = np.zeros((len(kept), values.shape[1]))
        influence[kept] = last.weights[:, None] * residuals
        if sample is not None:
            influence += design.weights[:, None] * (sample @ coefficients)
        return indicator(design.cluster) @ influence, residuals

    def propagate(weighted: np.ndarray) -> np.ndarray:
        cluster_totals, residuals = linearised(weighted)
        sampling = centred_totals(cluster_totals, design.stratum, design.unsampled)
        # The finite-population correction must not shrink the variance that nonresponse adds.
        added = (1 - design.unsampled[design.cluster[kept]]) * last.weights * (last.weights - start)
        return np.vstack([sampling, np.sqrt(added[added > 0])[:, None] * residuals[added > 0]]).T

    table = _compare(first, start, "population" if steps == 1 else "sample")
    if last is not first:
        table = pd.concat([table, _compare(last, first.weights, "population")], ignore_index=True)
    return NonresponseAdjustment(
        table,
        pd.Series(last.weights, index=data.index, name="weight"),
        pd.Series(1 / np.where(factors > 0, factors, np.nan), index=data.index, name="probability"),
        AdjustedDesign.within(
            design, kept, last.weights, last.replicated, propagate, lambda weighted: linearised(weighted)[0]
        ),
    )


def _swap(data: pd.DataFrame, instruments: Mapping[str, str] | None) -> pd.DataFrame:
    pairs = dict(instruments or {})
    records.require(data, [*pairs, *pairs.values()])
    return data.assign(**{control: data[column] for control, column in pairs.items()})


def _sample_controls(data: pd.DataFrame, classes: Classes, covariates: Columns) -> tuple[Any, list[str]]:
    blocks, names = [], []
    for margin in [classes] if isinstance(classes, str) else classes or [[]]:
        columns = records.as_list(margin)
        cell = records.codes(data, columns)
        first = data.iloc[records.first_rows(cell)]
        labels = [[f"{column}={label}" for label in records.text(first[column])] for column in columns]
        blocks.append(indicator(cell).T)
        names += [", ".join(parts) for parts in zip(*labels, strict=True)] or ["the sample"]
    for column in records.as_list(covariates):
        blocks.append(sparse.csr_array(records.numbers(data, column)[:, None]))
        names.append(column)
    return sparse.csr_array(sparse.hstack(blocks)), names


def _to_population(first: _Step, data: pd.DataFrame, totals: Totals, optimal: bool) -> _Step:
    """Rake the part of each weight that exceeds 1, since a respondent at least stands for itself."""
    too_small = (first.weights > 0) & (first.weights < 1 - 1e-9)
    remedy = "Use population weights, or leave out totals and call calibrate on the result's design."
    records.refuse(data, too_small, "the adjusted weight is under 1", remedy)
    controls = match_controls(data, totals, first.weights)
    share = np.maximum(1 - divide(np.ones(len(data)), first.weights), 0)
    # The paper's exponent, over `share`, would explode for a weight near 1, which would then take on the whole
    # adjustment. Such a weight moves less instead.
    scale = first.weights if optimal else 1 / np.maximum(share, 0.5)

    def rake(weights: np.ndarray) -> np.ndarray:
        floor = (weights.T * (1 - share)).T
        goal = (controls.totals - (controls.x.T @ floor).T).T
        options: dict[str, Any] = {"method": "raking", "scale": scale / scale.mean(), "names": controls.names}
        return floor + calibrate_weights(weights - floor, controls.x, goal, **options).weights

    weights = rake(first.weights)
    replicated = None if first.replicated is None else rake(first.replicated)
    return _Step(controls, controls.x, weights, replicated, scale * (weights - first.weights * (1 - share)))


def _compare(step: _Step, before: np.ndarray, source: str) -> pd.DataFrame:
    controls = step.controls
    reached = {"before": controls.x.T @ before, "after": controls.x.T @ step.weights}
    return pd.DataFrame({"source": source, "control": controls.names, "total": controls.totals, **reached})
