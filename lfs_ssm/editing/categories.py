"""Categories have no distance between them, so records that break their rules take a donor's answers."""

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_text, content_ranks
from lfs_ssm.editing.checks import breaks_category_rule
from lfs_ssm.editing.rules import Rules


def repair_categories(frame: pd.DataFrame, rules: Rules, fixed: pd.DataFrame, seed: int) -> np.ndarray:
    """Repair `frame` in place and return, by record and rule, what is still broken.

    The donor is drawn at random from the consistent records that differ in the fewest answers and in no
    fixed one. Blanks are neither filled nor copied.
    """
    broken = np.zeros((len(frame), len(rules.categorical)), bool)
    for position, rule in enumerate(rules.categorical):
        broken[:, position] = breaks_category_rule(frame, rule)
    failing = broken.any(axis=1)
    if not failing.any():
        return broken
    names = Rules((), rules.categorical).category_columns
    # Answers and records are sorted, so that the draws do not depend on the order of the rows.
    texts = [as_text(frame[name]) for name in names]
    codes = np.column_stack([np.where(text == "", -1, pd.factorize(text, sort=True)[0]) for text in texts])
    patterns, first, counts = np.unique(codes[~failing], axis=0, return_index=True, return_counts=True)
    donor_rows, patients = np.flatnonzero(~failing)[first], np.flatnonzero(failing)
    patients = patients[np.argsort(content_ranks(frame.iloc[patients]))]
    cases, case_of = np.unique(np.c_[codes, fixed[names].to_numpy()][patients], axis=0, return_inverse=True)
    generator = np.random.default_rng(seed)
    source = np.arange(len(frame))
    for number, case in enumerate(cases):
        answers, held = case[: len(names)], case[len(names) :].astype(bool)
        differs = (patterns != answers) & (answers >= 0)
        possible = ~(differs & (held | (patterns < 0))).any(axis=1)
        if possible.any():
            changes = differs.sum(axis=1)
            chance = counts * (possible & (changes == changes[possible].min()))
            records = patients[case_of.ravel() == number]
            source[records] = generator.choice(donor_rows, len(records), p=chance / chance.sum())
    for position, name in enumerate(names):
        frame[name] = frame[name].array.take(np.where(codes[:, position] >= 0, source, np.arange(len(frame))))
    return broken & (source == np.arange(len(frame)))[:, None]
