"""`estimate_flows`: observed and corrected transition tables, with design-based standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lfs_ssm.flows.histories import Histories, link
from lfs_ssm.flows.likelihood import jacobian, maximise
from lfs_ssm.flows.model import Model
from lfs_ssm.messages import InputError, notify
from lfs_ssm.weighting import Design, records
from lfs_ssm.weighting.records import Columns


@dataclass(frozen=True, eq=False, repr=False)
class Flows:
    """`table` has the chance of each move over `lag` periods, as observed and corrected.

    `shares` does the same for the states, `errors` has the chance of each report given the true state,
    `parameters` has the logits, and `start_logliks` shows how well the starts agree.
    """

    table: pd.DataFrame
    shares: pd.DataFrame
    errors: pd.DataFrame
    parameters: pd.DataFrame
    lag: int
    persons: int
    loglik: float
    bic: float
    start_logliks: tuple[float, ...]

    def __repr__(self) -> str:
        periods = "1 period" if self.lag == 1 else f"{self.lag} periods"
        fit = f"{self.persons:,} persons, {len(self.parameters)} parameters, BIC {self.bic:,.1f}"
        return f"Flows over {periods} ({fit})\n{self.table.round(4).to_string(index=False)}"


def estimate_flows(
    data: pd.DataFrame,
    *,
    person: Columns = "person",
    period: str = "period",
    status: str = "status",
    register: str | None = None,
    states: Sequence[str] | None = None,
    weight: str | None = None,
    strata: Columns = None,
    cluster: Columns = None,
    covariates: Columns = None,
    error_covariates: Columns = None,
    persistent: Columns = None,
    classes: int = 1,
    constant: Columns = None,
    age: str | None = None,
    lag: int | None = None,
    starts: int = 5,
    seed: int = 0,
) -> Flows:
    """Fit a mixed hidden Markov model of true states behind the reported ones.

    Parameters
    ----------
    data : DataFrame
        One row for each person and period. Waves may be missing.
    person : str or list of str, default "person"
        The columns that identify a person.
    period : str, default "period"
        The column of months, quarters, or whole numbers that count waves.
    status : str, default "status"
        The survey's report of the state.
    register : str, optional
        A second report, with the same labels.
    states : list of str, optional
        The states and their order. Other values count as missing.
    weight : str, optional
        Survey weights. A person gets the mean of theirs, and one with none is not counted.
    strata, cluster : str or list of str, optional
        The design for standard errors, taken from a person's first record.
    covariates : str or list of str, optional
        Columns that shift the initial state and the moves. Text gives categories.
    error_covariates : str or list of str, optional
        Columns that shift the survey's errors.
    persistent : str or list of str, optional
        The indicators whose errors tend to be repeated: by default the register, and `[]` for none.
    classes : int, default 1
        The number of hidden groups with their own initial states and moves.
    constant : str or list of str, optional
        Columns that cannot change for a person, such as sex. A history is cut where one does.
    age : str, optional
        A history is also cut where this column is over a year away from what time allows.
    lag : int, optional
        The periods that a move spans; by default the commonest gap between interviews.
    starts : int, default 5
        Starting points, of which the best is kept.
    seed : int, default 0
        For those points.

    Returns
    -------
    Flows
        Its `table` has `from, to, n, observed, observed_se, corrected, corrected_se`, and any register's.

    Raises
    ------
    InputError
        If a person appears twice in a period, there is one cluster, or the histories cannot identify the
        model.
    ConvergenceError
        If no start finds a maximum whose true states match the reported ones.
    """
    indicators = [status] if register is None else [status, register]
    repeating = indicators[1:] if persistent is None else records.as_list(persistent)
    if unknown := [name for name in repeating if name not in indicators]:
        raise InputError(f"persistent names {unknown[0]!r}. Choose from {', '.join(indicators)}.")
    if register == status or not records.as_list(person):
        raise InputError("Name the person's columns, and a register column other than the survey's.")
    if min(classes, starts, 1 if lag is None else lag) < 1 or classes > 8 or seed < 0:
        raise InputError("classes must be 1 to 8, starts and lag at least 1, and seed at least 0.")
    if weight is None and "weight" in data and data["weight"].nunique() > 1:
        notify("The column 'weight' is not used. For weighted flows, give weight=\"weight\".")
    histories = link(
        data,
        person=person,
        period=period,
        indicators=indicators,
        states=states,
        weight=weight,
        covariates=covariates,
        error_covariates=error_covariates,
        constant=constant,
        age=age,
    )
    lag = _choose_lag(histories.paths.reports[histories.weights > 0, :, 0] >= 0, lag)
    persons = histories.first_records.assign(_weight=histories.weights)
    design = Design.of(persons, weight="_weight", strata=strata, cluster=cluster)
    weighted = histories.weights > 0
    if len(np.unique(design.cluster[weighted])) < 2:
        raise InputError(
            f"All records have the same {', '.join(records.as_list(cluster or person))}, and one cluster gives "
            "no standard errors. Name the primary sampling units in cluster."
        )
    model = Model(histories, indicators, repeating, classes)
    paths, which = histories.paths.distinct()
    weights = np.bincount(which, histories.weights)
    optimum = maximise(model, paths, weights, starts, seed)

    scores = jacobian(lambda parameters: model.logliks(parameters, paths), optimum.parameters)
    bread = np.linalg.inv(optimum.information)
    covariance = bread @ design.covariance(scores[which]) @ bread
    schedules, schedule = replace(paths, reports=np.minimum(paths.reports, 0)).distinct()
    scheduled = np.bincount(schedule, weights)
    implied = model.implied(optimum.parameters, schedules, scheduled, lag)
    slopes = jacobian(
        lambda point: np.concatenate([*model.implied(point, schedules, scheduled, lag).values()], axis=None),
        optimum.parameters,
    )
    errors = np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0))
    pieces = np.split(errors, np.cumsum([part.size for part in implied.values()])[:-1])
    se = {name: piece.reshape(implied[name].shape) for name, piece in zip(implied, pieces, strict=True)}

    if register is None and classes == 1:
        notify(
            "With one indicator and one class, people who truly move often are read as reporting errors. "
            "Compare the BIC and the flows with those of two classes."
        )
    if se["flows"].max() > 0.1:
        notify("The data say little about some corrected flows: their standard errors are over 0.1.")
    table, shares = _observed(histories, design, lag)
    return Flows(
        table.assign(corrected=implied["flows"].ravel(), corrected_se=se["flows"].ravel()),
        shares.assign(corrected=implied["shares"], corrected_se=se["shares"]),
        _error_table(model, implied, se),
        model.labels().assign(estimate=optimum.parameters, se=np.sqrt(np.maximum(np.diag(covariance), 0))),
        lag,
        int(weighted.sum()),
        optimum.loglik,
        float(model.size * np.log(weighted.sum()) - 2 * optimum.loglik),
        tuple(optimum.start_logliks),
    )


def _choose_lag(interviewed: np.ndarray, lag: int | None) -> int:
    who, when = np.nonzero(interviewed)
    gaps = np.diff(when)[np.diff(who) == 0]
    if not len(gaps):
        raise InputError("Nobody was interviewed twice. Check the columns that identify a person.")
    if lag is None:
        return int(np.argmax(np.bincount(gaps)))
    if not (interviewed[:, lag:] & interviewed[:, :-lag]).any():
        raise InputError(f"No two interviews of a person are {lag} periods apart. Choose another lag.")
    return lag


def _observed(histories: Histories, design: Design, lag: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    states, count = histories.states, len(histories.states)
    table = pd.DataFrame({"from": np.repeat(states, count), "to": states * count})
    shares = pd.DataFrame({"state": states})
    for name, reports in zip(
        ("observed", "register"), np.moveaxis(histories.paths.reports, 2, 0), strict=False
    ):
        before, after = reports[:, :-lag], reports[:, lag:]
        moves = np.where((before >= 0) & (after >= 0), before * count + after, -1)
        if name == "observed":
            table["n"] = np.bincount(moves[(moves >= 0) & (design.weights > 0)[:, None]], minlength=count**2)
        table[name], table[f"{name}_se"] = _proportions(moves, count, count, design)
        shares[name], shares[f"{name}_se"] = _proportions(reports, 1, count, design)
    if table.isna().any(axis=None):
        notify(f"Some states are never the origin of two reports {lag} periods apart; those rows are blank.")
    return table, shares


def _proportions(codes: np.ndarray, rows: int, columns: int, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Row proportions of a table, from each person's cells in it (-1 for none)."""
    counts = np.stack([(codes == cell).sum(axis=1) for cell in range(rows * columns)], axis=1)
    counts = counts.reshape(-1, rows, columns)
    totals = np.tensordot(design.weights, counts, 1)
    base = totals.sum(axis=1, keepdims=True)
    divisor = np.where(base > 0, base, 1)
    scores = (counts - counts.sum(axis=2, keepdims=True) * totals / divisor) / divisor
    se = np.linalg.norm(design.deviations(scores.reshape(len(codes), -1)), axis=1)
    known = np.where(np.repeat(base, columns) > 0, 1, np.nan)
    return known * (totals / divisor).ravel(), known * se


def _error_table(model: Model, implied: dict[str, np.ndarray], se: dict[str, np.ndarray]) -> pd.DataFrame:
    levels = [model.indicators, model.states, model.states]
    table = pd.MultiIndex.from_product(levels, names=["indicator", "true", "reported"]).to_frame(index=False)
    table["estimate"], table["se"] = implied["overall"].ravel(), se["overall"].ravel()
    if model.persistent:
        persists = table["indicator"].isin(model.persistent)
        for name, shown in (
            ("fresh", persists),
            ("repeated", persists & (table["true"] != table["reported"])),
        ):
            table[name] = np.where(shown, implied[name].ravel(), np.nan)
            table[f"{name}_se"] = np.where(shown, se[name].ravel(), np.nan)
    return table
