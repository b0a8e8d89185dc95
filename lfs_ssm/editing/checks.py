"""Applies parsed rules to a table of records: which rules apply to whom, and which are broken."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_floats, is_blank, require_columns
from lfs_ssm.editing.projection import System
from lfs_ssm.editing.rules import CategoryRule, Membership, Rules, parse_rules
from lfs_ssm.messages import InputError


def require_records(frame: pd.DataFrame, rules: Rules) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The records are a {type(frame).__name__}. Give a DataFrame with a row for each.")
    names = [*rules.numeric_columns, *rules.category_columns]
    if untyped := [label for label in frame.columns if str(label) in names and str(label) not in frame]:
        raise InputError(f"The label of column {untyped[0]} is not text. Use frame.rename(columns=str).")
    require_columns(frame, names, named_in="the rules")


def numbers(frame: pd.DataFrame, names: Sequence[str], source: str = "The records") -> np.ndarray:
    """The columns as floats, with NaN for blanks."""
    values = np.empty((len(frame), len(names)))
    for position, name in enumerate(names):
        values[:, position] = as_floats(frame[name])
        bad = np.flatnonzero(~np.isfinite(values[:, position]) & ~is_blank(frame[name]))
        if len(bad):
            raise InputError(
                f"{source}, row {frame.index[bad[0]]}: {name} is '{frame[name].iloc[bad[0]]}', "
                "which is not a finite number. Correct it or leave it blank."
            )
    return values


def passes(frame: pd.DataFrame, test: Membership) -> np.ndarray:
    """Where a test of categories holds. A blank passes no test. The number 1 also matches the text "1"."""
    codes, seen = pd.factorize(frame[test.column])
    labels = pd.Series(seen.tolist(), dtype=object)
    numeric = pd.to_numeric(labels, errors="coerce").astype(float)
    listed = labels.map(str).isin([value for value in test.values if isinstance(value, str)])
    listed |= numeric.isin([value for value in test.values if not isinstance(value, str)])
    if pd.api.types.is_numeric_dtype(labels.infer_objects()):
        listed |= numeric.isin(pd.to_numeric(pd.Series(test.values, dtype=object), errors="coerce").dropna())
    return np.append((listed.to_numpy(bool) != test.negated) & ~is_blank(labels), False)[codes]


def selected(frame: pd.DataFrame, conditions: Iterable[Membership]) -> np.ndarray:
    return np.all([np.ones(len(frame), bool), *(passes(frame, test) for test in conditions)], axis=0)


def breaks_category_rule(frame: pd.DataFrame, rule: CategoryRule) -> np.ndarray:
    answered = ~is_blank(frame[rule.requirement.column])
    return selected(frame, rule.conditions) & answered & ~passes(frame, rule.requirement)


def linear_system(frame: pd.DataFrame, rules: Rules, names: list[str], blank: np.ndarray) -> System:
    """The linear rules as arrays. A rule does not apply to a record in which one of its values is blank."""
    matrix = np.array([[rule.coefficients.get(name, 0.0) for name in names] for rule in rules.linear])
    matrix = matrix.reshape(len(rules.linear), len(names))
    applies = ~(blank @ (matrix != 0).T)
    for position, rule in enumerate(rules.linear):
        applies[:, position] &= selected(frame, rule.conditions)
    bound = np.array([rule.bound for rule in rules.linear])
    return System(matrix, bound, np.array([rule.equality for rule in rules.linear], bool), applies)


def violations(frame: pd.DataFrame, rules: str | Iterable[str]) -> pd.DataFrame:
    """Which record breaks which rule. Blanks break none.

    Parameters
    ----------
    frame : DataFrame
        One row for each record.
    rules : str or list of str
        As for `reconcile`.

    Returns
    -------
    DataFrame
        The records' index and a column for each rule, true where it is broken.

    Raises
    ------
    InputError
        If a rule cannot be read, or names a column that is absent or not numeric.
    """
    parsed = parse_rules(rules)
    names = parsed.numeric_columns
    require_records(frame, parsed)
    values = numbers(frame, names)
    broken = linear_system(frame, parsed, names, np.isnan(values)).broken(np.nan_to_num(values))
    table = {rule.text: breaks_category_rule(frame, rule) for rule in parsed.categorical}
    for rule, column in zip(parsed.linear, broken.T, strict=True):
        table[rule.text] = table.get(rule.text, False) | column
    return pd.DataFrame(table, index=frame.index)
