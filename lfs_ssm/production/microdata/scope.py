"""Which records count, and their labour force status."""

from collections import Counter

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_labels
from lfs_ssm.messages import notify
from lfs_ssm.production.microdata.spec import DERIVED, STATUSES, MicrodataSpec, comparable
from lfs_ssm.survey.problems import listing, quote
from lfs_ssm.weighting import records


def decode(persons: pd.DataFrame, column: str, meanings: dict[str, int], remedy: str) -> np.ndarray:
    """Each record's meaning, from those of the column's `comparable` codes."""
    position, labels = as_labels(persons[records.require(persons, column)[0]])
    labels = [*labels, ""]
    decoded = np.array([meanings.get(comparable(label), -1) for label in labels], np.int8)[position]
    if (unknown := decoded < 0).any():
        codes = listing(quote(labels[at]) for at in pd.unique(position[unknown]))
        records.refuse(persons, unknown, f"{column} has a code with no meaning: {codes}", remedy)
    return decoded


def in_scope(persons: pd.DataFrame, spec: MicrodataSpec, left_out: Counter[str]) -> pd.DataFrame:
    """The records that count, with the indicators of status. The others are counted in `left_out`."""
    if spec.minimum_age is not None and spec.age:
        young = records.numbers(persons, spec.age) < spec.minimum_age
        persons = _without(persons, young, f"Records under the age of {spec.minimum_age:g}", left_out)
    if not spec.has_status:
        return persons
    meanings = {comparable(code): k for k, name in enumerate(STATUSES) for code in getattr(spec.status, name)}
    remedy = f"List it in [microdata.status] under {', '.join(STATUSES[:-1])} or {STATUSES[-1]}."
    status = decode(persons, spec.status.column, meanings, remedy)
    persons = persons.copy(deep=False)
    for name, mark in zip(DERIVED, (status == 0, status == 1, status == 2, status < 2), strict=True):
        persons[name] = mark
    return _without(persons, status == 3, "Records whose status is out of scope", left_out)


def _without(persons: pd.DataFrame, rows: np.ndarray, reason: str, left_out: Counter[str]) -> pd.DataFrame:
    if not rows.any():
        return persons
    left_out[reason] += int(rows.sum())
    return persons[~rows]


def report_left_out(left_out: Counter[str]) -> None:
    for reason, count in left_out.items():
        notify(f"{reason}, left out: {count:,}.")
