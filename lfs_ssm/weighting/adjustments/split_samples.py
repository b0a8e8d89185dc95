"""Split questionnaires and integrated surveys: samples calibrated to agree with each other (Merkouris)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.checks import choose, independent_columns, is_blank
from lfs_ssm.messages import ConvergenceError, InputError
from lfs_ssm.survey.validation import AGGREGATE
from lfs_ssm.weighting import records
from lfs_ssm.weighting.adjustments.adjusted import AdjustedDesign, divide, require_plain
from lfs_ssm.weighting.calibration import Controls, match_controls, report_negative
from lfs_ssm.weighting.design import Design, centred_totals, indicator
from lfs_ssm.weighting.records import Columns
from lfs_ssm.weighting.solver import calibrate_weights, regression_coefficients
from lfs_ssm.weighting.totals import Totals


@dataclass(frozen=True, eq=False, repr=False)
class CombinedSamples:
    """`table` sets each composite total beside plain pooling. `designs` holds each sample, reweighted."""

    table: pd.DataFrame
    designs: Mapping[str, Design]

    def __repr__(self) -> str:
        return f"Composite totals from {', '.join(map(str, self.designs))}\n{self.table}"


def combine_samples(
    samples: Mapping[str, Design],
    variables: Sequence[str],
    *,
    by: Columns = None,
    totals: Totals | None = None,
    method: str = "optimal",
    design_effects: Mapping[str, float] | None = None,
) -> CombinedSamples:
    """Reweight samples of one population so that all give the same total for each question they share.

    Parameters
    ----------
    samples : mapping of str to Design
        Each is weighted to the whole population, and they are taken as independent.
    variables : list of str
        Numeric columns. One that is absent or wholly blank in a sample was not asked there.
    by : str or list of str, optional
        Columns of domains, within each of which the samples must agree.
    totals : optional
        Known population totals that every sample must meet too, as for `calibrate`.
    method : {"optimal", "greg"}, default "optimal"
        Composite optimal regression, or composite generalised regression.
    design_effects : mapping, optional
        For greg, each sample's design effect, which divides its size.

    Returns
    -------
    CombinedSamples
        `table` (`variable, domain, estimate, se, pooled, pooled_se`) and the reweighted `designs`.

    Raises
    ------
    InputError
        If the samples share no variable, one lacks a domain, or their weights add up to different
        populations.
    ConvergenceError
        If their designs leave no way to agree.
    """
    choose("method", method, ("optimal", "greg"))
    effects = {} if design_effects is None else dict(design_effects)
    if effects and (method != "greg" or set(effects) != set(samples) or not min(effects.values()) > 0):
        raise InputError('design_effects needs method="greg" and a positive number for each sample.')
    if len(samples) < 2:
        raise InputError("Give at least two samples to combine.")
    for design in samples.values():
        require_plain(design, "Give the design weights, and the population figures as totals.")
        if design.replicates is not None:
            raise InputError("Replicates cannot be combined. Give strata and clusters.")
    if totals is None:
        _require_one_population(samples)
    designs, names = list(samples.values()), records.as_list(variables)
    ends = np.cumsum([0] + [len(design.weights) for design in designs])
    start = np.concatenate([design.weights for design in designs])
    labels, answers = _answers(samples, names, by)
    controls = _controls(samples, answers, labels, totals)

    if method == "optimal":
        x, instruments, kept = _optimal_instruments(designs, ends, controls.x)
    else:
        sizes = [np.count_nonzero(design.weights) / effects.get(name, 1) for name, design in samples.items()]
        x, kept = controls.x, np.arange(controls.x.shape[1])
        instruments = x * np.repeat(min(sizes) / np.array(sizes), np.diff(ends))[:, None]
    weights = start
    if len(kept):
        options: dict[str, Any] = {"instruments": instruments, "names": [controls.names[k] for k in kept]}
        weights = calibrate_weights(start, x, controls.totals[kept], **options).weights
    missed = np.abs(weights @ controls.x - controls.totals) > 1e-7 * (start @ np.abs(controls.x))
    if missed.any():
        raise ConvergenceError(
            f"The samples cannot agree on {controls.names[np.argmax(missed)]}, which their designs "
            'fix. Check the weights, use larger domains or use method="greg".'
        )
    report_negative(weights)
    weighted_instruments = (instruments * start[:, None]).T
    gram = weighted_instruments @ x

    def residuals(number: int, weighted: np.ndarray) -> list[np.ndarray]:
        """What is left to vary in each sample, of values weighted in one."""
        values = np.zeros((len(start), weighted.shape[1]))
        values[ends[number] : ends[number + 1]] = weighted
        values = divide(values, weights[:, None])
        if len(kept):
            values -= x @ regression_coefficients(weighted_instruments @ values, gram)
        return np.split(values, ends[1:-1])

    def propagate(number: int, weighted: np.ndarray) -> np.ndarray:
        parts = zip(designs, residuals(number, weighted), strict=True)
        return np.hstack([design.deviations(part) for design, part in parts])

    def linearise(number: int, weighted: np.ndarray) -> np.ndarray:
        return designs[number]._cluster_totals(residuals(number, weighted)[number])

    adjusted = [
        AdjustedDesign.within(
            design, np.ones(len(new), bool), new, None, partial(propagate, number), partial(linearise, number)
        )
        for number, (design, new) in enumerate(zip(designs, np.split(weights, ends[1:-1]), strict=True))
    ]
    table = pd.concat([_summary(name, labels, answers[name], designs, adjusted) for name in names])
    return CombinedSamples(table.reset_index(drop=True), dict(zip(samples, adjusted, strict=True)))


def _require_one_population(samples: Mapping[str, Design]) -> None:
    """The parts of a split sample often keep the whole sample's weights, and so each covers only its share."""
    counts = {name: design.weights.sum() for name, design in samples.items()}
    least, most = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
    variance = sum(
        samples[name].covariance(np.ones(len(samples[name].weights)))[0, 0] for name in (least, most)
    )
    if counts[most] - counts[least] > max(4 * np.sqrt(variance), 0.25 * counts[least]):
        raise InputError(
            f"The weights of {most} add up to {counts[most]:,.6g} and those of {least} to {counts[least]:,.6g}. "
            "Scale each sample's weights to the whole population, or give its size in totals."
        )


def _answers(
    samples: Mapping[str, Design], names: list[str], by: Columns
) -> tuple[list[str], dict[str, dict[int, np.ndarray]]]:
    """For each variable and each sample that asked it, the values spread over a column for each domain."""
    domains = []
    for design in samples.values():
        records.codes(design.data, by)
        domains.append(records.labels(design.data, by))
    labels = sorted(set().union(*domains))
    answers: dict[str, dict[int, np.ndarray]] = {name: {} for name in names}
    for number, ((sample, design), domain) in enumerate(zip(samples.items(), domains, strict=True)):
        if absent := sorted(set(labels) - set(domain)):
            raise InputError(
                f"The sample {sample} has no record in {absent[0]}. Merge it with another domain."
            )
        for name in names:
            if name in design.data and not is_blank(design.data[name]).all():
                values = records.numbers(design.data, name)
                answers[name][number] = indicator(pd.Index(labels).get_indexer(domain), values).T.toarray()
    for name in names:
        if not answers[name]:
            raise InputError(f"No sample has values of {name!r}. Correct the name.")
    if all(len(asked) < 2 for asked in answers.values()):
        raise InputError("No variable was asked in two samples, so they have nothing to share. Add one.")
    return labels, answers


def _controls(
    samples: Mapping[str, Design],
    answers: dict[str, dict[int, np.ndarray]],
    labels: list[str],
    totals: Totals | None,
) -> Controls:
    blocks, goals, names = [], [], []

    def stack(parts: dict[int, np.ndarray], width: int) -> np.ndarray:
        sizes = [len(design.weights) for design in samples.values()]
        return np.vstack([parts.get(number, np.zeros((size, width))) for number, size in enumerate(sizes)])

    if totals is not None:
        for number, (sample, design) in enumerate(samples.items()):
            known = match_controls(design.data, totals, design.weights)
            blocks.append(stack({number: known.x.toarray()}, len(known.names)))
            goals.append(known.totals)
            names += [f"{name} in {sample}" for name in known.names]
    for name, asked in answers.items():
        first, *others = asked
        for other in others:
            blocks.append(stack({first: asked[first], other: -asked[other]}, len(labels)))
            goals.append(np.zeros(len(labels)))
            names += [f"{name} ({label})" for label in labels]
    return Controls(np.hstack(blocks), np.concatenate(goals), names)


def _optimal_instruments(
    designs: list[Design], ends: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Instruments whose products with the weighted controls are the controls' design covariances.

    Under stratified simple random sampling this is the paper's Theorem 1; it holds for clusters too.
    Controls with no variance of their own cannot be moved, and are left out.
    """
    instruments, deviations, squares = [], [], np.zeros(x.shape[1])
    for design, part in zip(designs, np.split(x, ends[1:-1]), strict=True):
        cluster_totals = indicator(design.cluster, design.weights) @ part
        centred = centred_totals(cluster_totals, design.stratum, design.unsampled)
        instruments.append(centred_totals(centred, design.stratum, design.unsampled)[design.cluster])
        deviations.append(centred)
        squares += (cluster_totals**2).sum(axis=0)
    kept = independent_columns(divide(np.vstack(deviations), np.sqrt(squares)), 1e-6)
    return x[:, kept], np.vstack(instruments)[:, kept], kept


def _summary(
    name: str,
    labels: list[str],
    asked: dict[int, np.ndarray],
    designs: list[Design],
    adjusted: Sequence[Design],
) -> pd.DataFrame:
    if labels != [AGGREGATE]:
        labels, asked = [*labels, AGGREGATE], {k: np.c_[part, part.sum(axis=1)] for k, part in asked.items()}
    first, sizes = next(iter(asked)), {number: np.count_nonzero(designs[number].weights) for number in asked}
    pooled, pooled_variance = np.zeros((2, len(labels)))
    for number, part in asked.items():
        share = sizes[number] / sum(sizes.values())
        pooled += share * designs[number].weights @ part
        pooled_variance += share**2 * (designs[number].deviations(part) ** 2).sum(axis=1)
    return pd.DataFrame(
        {
            "variable": name,
            "domain": labels,
            "estimate": adjusted[first].weights @ asked[first],
            "se": np.linalg.norm(adjusted[first].deviations(asked[first]), axis=1),
            "pooled": pooled,
            "pooled_se": np.sqrt(pooled_variance),
        }
    )
