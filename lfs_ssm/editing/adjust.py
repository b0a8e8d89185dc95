"""`reconcile`: the smallest changes that make every record meet every edit rule."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_text, choose, is_blank, require_columns
from lfs_ssm.editing.categories import repair_categories
from lfs_ssm.editing.checks import linear_system, numbers, passes, require_records
from lfs_ssm.editing.problem import Problem, round_within_rules
from lfs_ssm.editing.rules import CategoryRule, LinearRule, Rules, parse_rules
from lfs_ssm.editing.totals import meet_totals, read_totals
from lfs_ssm.messages import InputError, notify

DISTANCES = ("ls", "wls", "kl", "ratio")


def reconcile(
    frame: pd.DataFrame,
    rules: str | Iterable[str],
    *,
    fixed: str | Sequence[str] | pd.DataFrame | None = (),
    distance: str = "wls",
    reliability: Mapping[str, float] | None = None,
    donors: pd.DataFrame | None = None,
    integers: str | Sequence[str] = (),
    totals: Mapping[str, float] | pd.Series | pd.DataFrame | None = None,
    weight: str | None = None,
    keep_unsolvable: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Return a copy of `frame` changed as little as possible so that every record meets the `rules`.

    Parameters
    ----------
    frame : DataFrame
        One row for each record. Empty text counts as blank.
    rules : str or list of str
        Text such as `"total = a + b"`, `"0 <= a <= 7.5"`, `"status in {1, 2, 3}"` or
        `"if status != 1 then hours = 0"`. A rule is skipped where one of its values is blank.
    fixed : str, list of str or DataFrame, optional
        Columns that must not change, or a true/false table like `frame` that marks single values.
    distance : {"wls", "ls", "kl", "ratio"}, default "wls"
        Squared changes, each over the value's size or not; Kullback-Leibler, which keeps signs; or factors on
        a donor's values that are as alike as possible.
    reliability : mapping, optional
        Factors on the columns' terms in the distance. A column with a large one moves little.
    donors : DataFrame, optional
        One donor for each record, under the same index. Blanks take the donor's values, and the record's own
        values in the donors' columns are then fixed.
    integers : str or list of str, optional
        Columns whose changed values must be whole numbers.
    totals : mapping, Series or DataFrame, optional
        `{column: total}` over all records, or totals indexed by domain, as `groupby(...).sum()` gives them.
    weight : str, optional
        The column of survey weights for `totals`.
    keep_unsolvable : bool, default False
        Leave the values of a record with no solution alone, with a notice, and go on.
    seed : int, default 0
        For drawing donors of categories.

    Returns
    -------
    DataFrame
        The same rows and columns, adjusted.

    Raises
    ------
    InputError
        If a rule cannot be read, the rules contradict each other, or a record has no solution.
    ConvergenceError
        If the rules and the totals cannot be met together.
    """
    choose("distance", distance, DISTANCES)
    reliability = {} if reliability is None else dict(reliability)
    if distance == "ratio" and (donors is None or reliability):
        raise InputError(
            'distance="ratio" compares each record with a donor: give donors and no reliability.'
        )
    if weight is not None and totals is None:
        raise InputError("weight is used only for totals across records. Give totals or leave it out.")
    parsed = parse_rules(rules)
    require_records(frame, parsed)
    wanted = read_totals(frame, totals)
    whole = [integers] if isinstance(integers, str) else list(integers)
    require_columns(frame, [total.column for total in wanted], named_in="totals")
    result, held = frame.copy(), _fixed_cells(frame, () if fixed is None else fixed)
    names = [*parsed.numeric_columns, *(total.column for total in wanted)]
    if donors is not None:
        _fill_from_donors(result, held, donors)
        if distance == "ratio":
            names += [name for name in donors.select_dtypes("number") if name not in parsed.category_columns]
    names = list(dict.fromkeys(names))
    for option, listed in (("integers", whole), ("reliability", reliability)):
        if unused := [name for name in listed if name not in names]:
            raise InputError(
                f"{option} names {unused[0]!r}, which is in no linear rule. Correct or remove it."
            )
    if rounded_totals := [total.column for total in wanted if total.column in whole]:
        raise InputError(f"{rounded_totals[0]!r} is in both integers and totals. Choose one.")

    _settle_categories(result, parsed, held, seed, keep_unsolvable)
    if not names or frame.empty:
        return result
    start = numbers(result, names)
    problem = _pose(result, parsed, names, start, held, distance, reliability, donors)
    _refuse_contradictions(problem, parsed)
    solution = problem.solve()
    values = solution.values
    if not solution.solved.all():
        explanation = _explain(problem, parsed, names, int(np.argmin(solution.solved)))
        _report_unsolvable(frame, ~solution.solved, explanation, keep_unsolvable)
        problem = _leave_alone(problem, ~solution.solved)
        values = np.where(solution.solved[:, None], values, problem.values)
    if wanted:
        values = meet_totals(problem, wanted, names, _survey_weights(frame, weight))
    if whole:
        rounded, solved = round_within_rules(problem, values, np.isin(names, whole))
        if not solved.all():
            explanation = f"no whole numbers for {', '.join(whole)} meet the rules"
            _report_unsolvable(frame, ~solved, explanation, keep_unsolvable)
        problem = _leave_alone(rounded.holding(~solved[:, None], problem.values), ~solved)
        values = (
            meet_totals(problem, wanted, names, _survey_weights(frame, weight))
            if wanted
            else problem.solve().values
        )
    _write_back(result, names, start, _snap_to_limits(problem.polish(values), problem), whole)
    return result


def _fixed_cells(frame: pd.DataFrame, fixed: str | Sequence[str] | pd.DataFrame) -> pd.DataFrame:
    held = pd.DataFrame(False, index=frame.index, columns=frame.columns.unique())
    names = [fixed] if isinstance(fixed, str) else list(fixed)
    require_columns(frame, names, named_in="fixed")
    if isinstance(fixed, pd.DataFrame):
        if not fixed.index.equals(frame.index) or not fixed.isin([True, False]).all(axis=None):
            raise InputError("fixed: give a table of true and false with the same index as the records.")
        held[names] = fixed.to_numpy(bool)
    elif names:
        held[names] = True
    return held


def _fill_from_donors(frame: pd.DataFrame, held: pd.DataFrame, donors: pd.DataFrame) -> None:
    if not donors.index.equals(frame.index):
        raise InputError("donors: give one row for each record, under the same index as the records.")
    require_columns(frame, donors.columns, named_in="donors")
    for name in donors:
        observed = ~is_blank(frame[name])
        held[name] = held[name].to_numpy() | observed
        if not observed.all():
            filled = np.where(observed, frame[name].to_numpy(object), donors[name].to_numpy(object))
            frame[name] = pd.Series(filled, index=frame.index).infer_objects()


def _settle_categories(frame: pd.DataFrame, rules: Rules, held: pd.DataFrame, seed: int, keep: bool) -> None:
    every: list[LinearRule | CategoryRule] = [*rules.linear, *rules.categorical]
    for rule in every:
        for test in rule.conditions:
            if len(frame) and not passes(frame, replace(test, negated=False)).any():
                notify(f'Rule "{rule.text}": no record has such a {test.column}. Check the spelling.')
    before = {name: as_text(frame[name]) for name in rules.category_columns}
    broken = repair_categories(frame, rules, held, seed)
    if broken.any():
        first = broken[broken.any(axis=1)][0]
        texts = _quoted(rule.text for rule, bad in zip(rules.categorical, first, strict=True) if bad)
        explanation = f"it breaks {texts}, and no consistent record shares its fixed answers"
        _report_unsolvable(frame, broken.sum(axis=1) > 0, explanation, keep)
    for name in before:
        if changed := int((before[name] != as_text(frame[name])).sum()):
            notify(f"{name}: {changed:,} answers broke a rule and were replaced by those of similar records.")


def _pose(
    frame: pd.DataFrame,
    rules: Rules,
    names: list[str],
    start: np.ndarray,
    held: pd.DataFrame,
    distance: str,
    reliability: Mapping[str, float],
    donors: pd.DataFrame | None,
) -> Problem:
    blank, fixed = np.isnan(start), held[names].to_numpy(bool, copy=True)
    for position, name in enumerate(names):
        if blank[:, position].any():
            notify(f"{name} is blank in {blank[:, position].sum():,} records; its rules are skipped there.")
        if name in rules.category_columns and not fixed[:, position].all():
            notify(f"{name} is tested as a category, so the linear rules do not change it.")
            fixed[:, position] = True
    factors = np.array([reliability.get(name, 1.0) for name in names], float)
    if not (np.isfinite(factors) & (factors > 0)).all():
        raise InputError("reliability must be positive and finite. To hold a column still, list it in fixed.")
    ratios = np.full(start.shape, np.nan)
    system = linear_system(frame, rules, names, blank)
    problem = Problem(distance, np.nan_to_num(start), ~(fixed | blank) / factors, system, ratios)
    if distance == "ratio" and donors is not None:
        given = numbers(donors.reindex(columns=names), names, "donors")
        np.divide(start, given, out=ratios, where=fixed & (given != 0))
        unanchored = problem.movable.any(axis=1) & np.isnan(ratios).all(axis=1)
        if unanchored.any():
            raise InputError(
                f"Row {frame.index[np.argmax(unanchored)]}: no observed value has a non-zero donor's value, "
                'so there is no ratio to follow. Use distance="wls" for such records.'
            )
    return problem


def _quoted(texts: Iterable[str]) -> str:
    return " and ".join(f'"{text}"' for text in dict.fromkeys(texts))


def _refuse_contradictions(problem: Problem, rules: Rules) -> None:
    """Stop if no values at all could meet the rules that share a condition, with those that have none."""
    zeros = np.zeros((1, problem.values.shape[1]))
    for conditions in dict.fromkeys(rule.conditions for rule in rules.linear):
        applies = np.array([[rule.conditions in ((), conditions) for rule in rules.linear]])
        free = Problem("ls", zeros, zeros + 1, replace(problem.system, applies=applies), zeros)
        if not free.solve().solved[0]:
            texts = _quoted(rules.linear[rule].text for rule in free.conflict(0))
            raise InputError(
                f"The rules are contradictory: no values can meet {texts}. Correct or remove one."
            )


def _explain(problem: Problem, rules: Rules, names: list[str], record: int) -> str:
    conflict = problem.conflict(record)
    involved = (problem.system.matrix[conflict] != 0).any(axis=0)
    stuck = np.flatnonzero(involved & ~problem.movable[record])
    text = f"no values meet {_quoted(rules.linear[rule].text for rule in conflict)}"
    if len(stuck):
        text += " with " + ", ".join(f"{names[at]} held at {problem.values[record, at]:.12g}" for at in stuck)
    if (
        problem.distance != "ls"
        and replace(problem, distance="ls").rows(np.array([record])).solve().solved[0]
    ):
        keeps = "zeros and signs" if problem.distance == "kl" else "zeros"
        text += f' (distance "{problem.distance}" keeps {keeps}; "ls" does not)'
    return text


def _report_unsolvable(frame: pd.DataFrame, failed: np.ndarray, explanation: str, keep: bool) -> None:
    labels = [str(label) for label in frame.index[failed][:6]]
    message = f"Row {labels[0]}: {explanation}."
    if len(labels) > 1:
        more = ", ..." if failed.sum() > len(labels) else ""
        message += f" {failed.sum():,} records have no solution (rows {', '.join(labels)}{more})."
    if not keep:
        raise InputError(f"{message} Correct the record, free a value or set keep_unsolvable.")
    notify(f"{message} Such records still break the rules.")


def _leave_alone(problem: Problem, records: np.ndarray) -> Problem:
    system = replace(problem.system, applies=problem.system.applies & ~records[:, None])
    return replace(problem, system=system, spread=problem.spread * ~records[:, None])


def _survey_weights(frame: pd.DataFrame, weight: str | None) -> np.ndarray:
    if weight is None:
        return np.ones(len(frame))
    require_columns(frame, [weight], named_in="weight")
    weights = numbers(frame, [weight])[:, 0]
    if not (weights >= 0).all():
        row = frame.index[np.argmin(weights >= 0)]
        raise InputError(f"Row {row}: the weight {weight} is blank or negative. Correct it.")
    return weights


def _snap_to_limits(values: np.ndarray, problem: Problem) -> np.ndarray:
    """Remove rounding at the limits of single columns, so that `a >= 0` never gives -1e-16."""
    system, values = problem.system, values.copy()
    for rule in np.flatnonzero((system.matrix != 0).sum(axis=1) == 1):
        column = np.flatnonzero(system.matrix[rule])[0]
        limit = system.bound[rule] / system.matrix[rule, column] + 0.0
        beyond = (values[:, column] - limit) * system.matrix[rule, column] > 0
        close = np.abs(values[:, column] - limit) <= 1e-13 * np.abs(problem.values[:, column])
        at_limit = (
            system.applies[:, rule] & problem.movable[:, column] & (beyond | close | system.equality[rule])
        )
        values[at_limit, column] = limit
    return values


def _holds(kind: Any, values: np.ndarray) -> bool:
    """Stata and Parquet files bring small integer types, in which a larger value would wrap round."""
    limits = np.iinfo(getattr(kind, "numpy_dtype", kind))
    return not ((values < limits.min) | (values >= limits.max + 1.0)).any()


def _write_back(
    frame: pd.DataFrame, names: list[str], start: np.ndarray, values: np.ndarray, whole: list[str]
) -> None:
    values = np.where(np.isnan(start), np.nan, values)
    for position, name in enumerate(names):
        old, new = start[:, position], values[:, position]
        if np.array_equal(old, new, equal_nan=True):
            continue
        kind = frame[name].dtype
        keeps_type = name in whole and pd.api.types.is_integer_dtype(kind) and _holds(kind, new)
        frame[name] = pd.Series(new, index=frame.index).astype(kind if keeps_type else float)
        if not (old < 0).any() and (new < 0).any():
            notify(
                f'{name} became negative in {(new < 0).sum():,} records. To prevent it, add "{name} >= 0".'
            )
