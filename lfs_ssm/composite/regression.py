"""Modified regression: weights that reproduce last period's estimates (Singh; Fuller and Rao; Preston)."""

import copy
import json
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.composite.chain import ChainState, Link
from lfs_ssm.composite.regression_step import CompositeControls, Step
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey import Survey
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.validation import AGGREGATE
from lfs_ssm.weighting import records
from lfs_ssm.weighting.design import ROUNDING, clusters_in, indicator
from lfs_ssm.weighting.tabulation import YEARS_OF_LAGS, OnWeights, stationary
from lfs_ssm.weighting.waves import (
    Bootstrap,
    Measure,
    PanelDesign,
    Part,
    Remarks,
    Wave,
    by_period,
    summarise_by_period,
    waves,
)


@dataclass(frozen=True, eq=False, repr=False)
class ModifiedRegression:
    """`table` has every period and region so far, and `aggregate` their whole; `weights` follow the records.

    `autocorrelation[k - 1]` is that of a region's error at lag k, from the replicates. `survey` is the series
    for the structural model, and `state.save(path)` stores what the next period needs.
    """

    table: pd.DataFrame
    aggregate: pd.DataFrame
    weights: pd.Series
    autocorrelation: tuple[float, ...]
    state: ChainState

    @property
    def survey(self) -> Survey:
        series = self.table.drop(columns=["change", "change_se"])
        kind = "total" if self.state.settings["measure"]["total"] else "rate"
        return Survey.from_table(series, kind=kind, source="modified regression")

    def __repr__(self) -> str:
        return f"Modified regression ({self.state.settings['controls']['method']})\n{self.table}"


def modified_regression(
    persons: pd.DataFrame,
    measure: Measure | str,
    *,
    design: PanelDesign,
    controls: CompositeControls,
    resume: ChainState | str | os.PathLike[str] | None = None,
) -> ModifiedRegression:
    """Weight each period in turn, and every replicate through the whole chain, then estimate `measure`.

    Parameters
    ----------
    persons : DataFrame
        One row an interview, with `period`, and `region` if there is more than one.
    measure : Measure or str
        A column's name stands for its mean.
    design : PanelDesign
        It needs `person` and `replicates`. Without `totals`, each group of `controls.by` is held at the size
        that its weights give.
    controls : CompositeControls
    resume : ChainState or path, optional
        An earlier result's `state`, or its file. `persons` then holds only the new periods.

    Returns
    -------
    ModifiedRegression
        `table` has period, region, estimate, se, change, change_se, labour_force and n.

    Raises
    ------
    InputError
        If a record is bad, nobody is linked, or the state was made with other settings.
    ConvergenceError
        If a period's weights cannot meet the controls.
    """
    measure = Measure(measure) if isinstance(measure, str) else measure
    state = resume if resume is None or isinstance(resume, ChainState) else ChainState.load(resume)
    if state is not None:
        design = replace(design, identifiers=state.identifiers)
    weights = np.empty(len(persons))

    def keep(wave: Wave, final: np.ndarray) -> None:
        weights[wave.rows] = final

    result = run_chain([(persons, design)], measure, controls, state=state, on_weights=keep)
    return replace(result, weights=pd.Series(weights, index=persons.index, name="weight"))


def run_chain(
    parts: Iterable[Part],
    measure: Measure,
    controls: CompositeControls,
    *,
    state: ChainState | None = None,
    regions: Iterable[str] = (),
    on_weights: OnWeights | None = None,
) -> ModifiedRegression:
    """`modified_regression`, with one part in memory at a time. The weights go to `on_weights` and are not kept."""
    links: list[Link] = []
    tables, deviations = [], []
    bootstrap = Bootstrap.empty()
    if state is not None:
        links, bootstrap = list(state.links), copy.copy(state.bootstrap) or bootstrap
        tables, deviations, regions = [state.history], [state.deviations], state.history["region"].unique()
    settings: dict[str, Any] = {}
    counts = Counter[str]()
    remarks: Remarks = {}
    for wave in waves(parts, bootstrap=bootstrap, regions=regions):
        now = wave.period.ordinal
        if not settings:
            _check_design(wave.plan)
            settings, began = _settings(wave, measure, controls), now
            if state is not None:
                _check_resumable(state, settings, wave)
                began = state.history["period"].min().ordinal
        previous = next((link for link in links if link.ordinal == now - controls.lag), None)
        with by_period(wave.period, remarks):
            if previous is None and now - controls.lag >= began:
                notify("the earlier period has no records, so the chain starts again from ordinary weights.")
            step = Step(wave, controls, counts)
            wave = step.wave
            columns, link = step.run(previous)
            table, spread = _estimates(step, columns, measure)
        links = [*(link for link in links if link.ordinal > now - controls.lag), link]
        counts.update(negative=int((columns[:, 0] < 0).sum()))
        if on_weights:
            on_weights(wave, columns[:, 0])
        tables.append(table)
        deviations.append(spread)
        # These must go before the next period's replicates are made.
        del wave, step, columns
    summarise_by_period(remarks)
    _report(counts)
    history, drawn = pd.concat(tables, ignore_index=True), bootstrap if len(bootstrap.keys) else None
    return chain_result(ChainState(settings, tuple(links), drawn, history, np.vstack(deviations)))


def _check_design(design: PanelDesign) -> None:
    if not design.person:
        raise InputError("Modified regression links people over time. Name the columns of `person`.")
    if design.replicates is None:
        raise InputError(
            "Modified regression takes its variances from replicates. Set replicates, say to 200."
        )


def _settings(wave: Wave, measure: Measure, controls: CompositeControls) -> dict[str, Any]:
    sampling = {name: value for name, value in vars(wave.plan).items() if name != "totals"}
    sampling |= {
        name: records.as_list(sampling[name]) for name in ("strata", "cluster", "person", "household")
    }
    settings = {"measure": asdict(measure), "design": sampling, "controls": asdict(controls)}
    return json.loads(json.dumps(settings | {"frequency": wave.period.freqstr}, default=list))


def _check_resumable(state: ChainState, settings: dict[str, Any], wave: Wave) -> None:
    if state.settings["frequency"] != settings["frequency"]:
        raise InputError("The stored state and the new records differ in frequency. Check the periods.")
    for part in ("measure", "design", "controls"):
        for name, value in settings[part].items():
            if (stored := state.settings[part].get(name)) != value:
                raise InputError(
                    f"The stored state was made with {name} = {stored}, not {value}. "
                    "Keep the settings, or run the whole history again."
                )
    records.refuse(
        wave.design.data,
        np.full(len(wave.rows), wave.period <= state.last_period),
        f"the stored state already reaches {state.last_period}",
        "Give only later periods, or run the whole history again.",
    )


def _estimates(step: Step, weights: np.ndarray, measure: Measure) -> tuple[pd.DataFrame, np.ndarray]:
    top, base = np.zeros((2, len(weights)))
    top[step.alive], base[step.alive] = measure.values(step.data[step.alive])
    region, names = step.data["region"].array.codes.astype(int), step.data["region"].array.categories

    def summed(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        sums = indicator(region, values) @ columns
        return np.concatenate([sums, sums.sum(axis=0, keepdims=True)])

    design, counted = step.wave.design, (base != 0) & (step.wave.design.weights != 0)
    assert design.replicates is not None
    bases = summed(base, weights)
    divisors = np.ones_like(bases) if measure.total else np.where(bases > 0, bases, np.nan)
    estimates = summed(top, weights) / divisors
    deviations = design.replicates.deviations(estimates[:, 0], estimates[:, 1:])
    size = summed(np.abs(top), np.abs(weights[:, 0])) / divisors[:, 0]
    deviations[np.linalg.norm(deviations, axis=1) <= ROUNDING * size] = 0.0
    labels = np.array([*names, AGGREGATE], dtype=object)
    clusters = clusters_in(region, design.cluster, counted, len(names))
    clusters = np.append(clusters, len(np.unique(design.cluster[counted])))
    lone = (
        (clusters == 1) & (summed(1.0 * counted, design.unsampled[design.cluster]) > 0) & (not measure.total)
    )
    if lone.any():
        deviations[lone] = np.nan
        notify(f"one cluster gives no standard error, so it is left blank for {listing(labels[lone])}.")
    if (empty := np.isnan(deviations).any(axis=1) & ~lone).any():
        notify(f"the sample or a replicate has an empty denominator, so no se for {listing(labels[empty])}.")
    table = pd.DataFrame(
        {
            "period": step.wave.period,
            "region": labels,
            "estimate": estimates[:, 0],
            "labour_force": bases[:, 0],
            "n": summed(1.0 * counted, np.ones(len(base))).astype(int),
        }
    )
    return table, deviations


def _report(counts: Counter[str]) -> None:
    if "found" in counts and not counts["found"]:
        raise InputError(
            "Nobody is linked to the earlier period. Check `person`, and `lag`, the periods between "
            "interviews."
        )
    treatments = {
        "disagree": f"Links (of {counts['found']:,}) that disagree on sex or age, treated as new",
        "moved": "Linked people who changed group, treated as new to the sample",
        "no_overlap": "Groups and periods with no overlap, left out of the composite controls",
        "empty": "Composite controls left out because no record carries them",
    }
    for name, treatment in treatments.items():
        if counts[name]:
            notify(f"{treatment}: {counts[name]:,}.")
    if counts["negative"]:
        notify(f"Composite weights below zero: {counts['negative']:,}. Raking or bounds prevent that.")


def chain_result(state: ChainState) -> ModifiedRegression:
    """The estimates that a state holds. It has no weights."""
    history, deviations = state.history, state.deviations
    ordinals, names = history["period"].array.asi8, history["region"].to_numpy(dtype=object)
    rows = pd.MultiIndex.from_arrays([ordinals, names])

    def earlier(lag: int) -> np.ndarray:
        return rows.get_indexer(pd.MultiIndex.from_arrays([ordinals - lag, names]))

    se, before = np.linalg.norm(deviations, axis=1), earlier(1)
    estimate, regional = history["estimate"].to_numpy(), names != AGGREGATE
    # The aggregate has no change where it covers other regions than in the period before.
    covered = history[regional].dropna(subset="estimate").groupby("period")["region"].agg(frozenset)
    altered = [period for period in covered.index if covered[period] != covered.get(period - 1)]
    before[~regional & history["period"].isin(altered).to_numpy()] = -1
    table = history.assign(
        se=se,
        change=np.where(before >= 0, estimate - estimate[before], np.nan),
        change_se=np.where(before >= 0, np.linalg.norm(deviations - deviations[before], axis=1), np.nan),
    )[["period", "region", "estimate", "se", "change", "change_se", "labour_force", "n"]]
    unit = deviations / np.where(se > 0, se, np.nan)[:, None]
    correlations = []
    for lag in range(1, YEARS_OF_LAGS * frequency_of(history["period"].array) + 1):
        place = earlier(lag)
        products = (unit * unit[place]).sum(axis=1)[regional & (place >= 0)]
        correlations.append(np.nanmean(products) if np.isfinite(products).any() else np.nan)
    return ModifiedRegression(
        table[regional].reset_index(drop=True),
        table[~regional].reset_index(drop=True),
        pd.Series([], dtype=float, name="weight"),
        stationary(np.array(correlations)),
        state,
    )
