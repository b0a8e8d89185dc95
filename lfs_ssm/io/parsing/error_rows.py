"""Sampling errors that have rows or series of their own, put beside their estimates."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, text_column
from lfs_ssm.io.parsing.flags import flag_columns
from lfs_ssm.io.parsing.meaning import unit_column
from lfs_ssm.io.parsing.names import (
    ERRORS,
    MEASURES,
    name_key,
    split_measure,
    split_unit,
    standard_name,
    stated_level,
)
from lfs_ssm.io.parsing.number_text import holds_numbers
from lfs_ssm.io.parsing.selection import distinguishing, is_geography, labelled_text, selected_rows
from lfs_ssm.survey.problems import listing, quote

_MOST_LABELS = 5_000
# SE may be Sweden, and Low a level of education, so such short words need more evidence.
_SHORT = len("confidence")
_STATISTICS = re.compile(
    "stat(?:istics?|istiques?)?|measures?(?:name)?|(?:data|value|estimate)?type|metric|quantity"
)
_ESTIMATE_WORDS = frozenset({"variable", "pointestimate", "estimates", "estimatedvalue", "point", "obs"})


class _Role(NamedTuple):
    """Which measure the rows of a label hold, and of which other label. None stands for any estimate."""

    measure: str
    of: str | None


def _roles(column: str, labels: list[str]) -> dict[str, _Role]:
    """The labels that stand for errors, weights or sample sizes. Empty unless some stand for errors."""
    if not 1 < len(labels) <= _MOST_LABELS:
        return {}
    bare = {} if is_geography(column) else {text: kind for text in labels if (kind := standard_name(text))}
    named = [text for text in labels if bare.get(text) == "estimate" or name_key(text) in _ESTIMATE_WORDS]
    errors = [text for text, kind in bare.items() if kind in ERRORS]
    sure = named or _STATISTICS.fullmatch(name_key(column)) or any(len(name_key(e)) > _SHORT for e in errors)
    if errors and sure:
        own = named[0] if len(named) == 1 else None
        kinds = MEASURES[1:] if own else ERRORS
        return {text: _Role(kind, own) for text, kind in bare.items() if kind in kinds}
    parts = {text: split_measure(text) for text in labels}
    others = [text for text, (kind, _) in parts.items() if kind not in ERRORS]
    keys = {name_key(name): text for text in others for name in (parts[text][1], split_unit(text)[0])}
    keys |= {name_key(text): text for text in others}
    roles = {
        text: _Role(kind, partner)
        for text, (kind, rest) in parts.items()
        if kind in ERRORS and (partner := keys.get(name_key(rest)) or keys.get(name_key(split_unit(rest)[0])))
    }
    long_words = any(len(text) - len(parts[text][1]) > _SHORT for text in roles)
    return roles if long_words or 2 * len({role.of for role in roles.values()}) > len(others) else {}


def _labels(cells: pd.Series) -> list[str]:
    return [text for text in text_column(cells.drop_duplicates()[: _MOST_LABELS + 1]).unique() if text]


def names_errors(cells: pd.Series) -> bool:
    """Whether the column only says which rows are estimates and which their errors."""
    labels = _labels(cells)
    roles = _roles(str(cells.name), labels)
    return bool(roles) and len({role.of for role in roles.values()}) == 1


def select_with_errors(
    table: Table, found: dict[str, str], context: Context, aliases: Mapping[str, str] | None = None
) -> tuple[dict[str, str], list[str]]:
    """Keep the selected estimates, each with the errors from its other rows.

    Returns `found` with the new columns, and the columns from which values were chosen.
    """
    frame = table.frame
    keep, chosen = selected_rows(table, {**(aliases or {}), **found}, context)
    table.frame = frame[keep]
    if not found.keys().isdisjoint(ERRORS):
        return found, chosen
    flags = flag_columns(table)
    others = [
        n
        for n in (frame if table.dimensions is None else table.dimensions)
        if n not in (*found.values(), *flags)
    ]
    whole = Table(frame, value_labels=table.value_labels)
    for column in (*others, *filter(None, [found.get("region")])):
        if holds_numbers(frame[column]) and column not in table.value_labels:
            continue
        cells = labelled_text(whole, column) if column in table.value_labels else frame[column]
        roles = _roles(column, _labels(cells))
        labels = text_column(cells) if roles else cells
        # If only errors were chosen, they are what the user wants as the estimates.
        if roles and (keep & ~labels.isin(list(roles)).to_numpy()).any():
            return _put_beside(table, frame, keep, labels, roles, found, others, context), chosen
    return found, chosen


def _put_beside(
    table: Table,
    frame: pd.DataFrame,
    keep: np.ndarray,
    labels: pd.Series,
    roles: dict[str, _Role],
    found: dict[str, str],
    others: list[str],
    context: Context,
) -> dict[str, str]:
    column, is_error = str(labels.name), labels.isin(list(roles)).to_numpy()
    partners = {role.of for role in roles.values()}
    estimates = keep & ~is_error
    if len(partners) == 1 and (own := estimates & labels.isin(list(partners)).to_numpy()).any():
        # Beside "Estimate" and its errors, rows such as "Numerator" are by-products.
        bare = all(standard_name(text) for text in roles)
        if bare and (left_out := labels[estimates & ~own].unique().tolist()):
            context.detected(f"rows of {listing(map(quote, left_out))}, which are left out")
            estimates = own
    # An error that does not say what it is of goes with a lone kind of estimate.
    lone = labels[estimates].iloc[0] if labels[estimates].nunique() == 1 else ""
    stems = labels.map(lambda text: (roles[text].of or lone) if text in roles else text).to_numpy()
    group = _groups(frame, stems, is_error, [n for n in others if n != column], found, column)
    table.frame = frame[estimates]
    refused = [condition.partition("!=")[2].strip() for condition in context.options.select]
    for measure in MEASURES:
        texts = [text for text, role in roles.items() if role.measure == measure and text not in refused]
        level = min(
            (stated_level(text) or 95 for text in texts), key=lambda level: abs(level - 95), default=95
        )
        if measure in ("moe", "lower", "upper"):
            texts = [text for text in texts if (stated_level(text) or 95) == level]
        rows = np.flatnonzero(labels.isin(texts).to_numpy() & np.isin(group, group[estimates]))
        if not len(rows) or measure in found:
            continue
        context.problems.add_each(
            rows[pd.Index(group[rows]).duplicated()],
            frame.index,
            lambda _: "this repeats an earlier row. Remove one.",
        )
        cells = np.full(group.max() + 1, "", dtype=object)
        cells[group[rows]] = frame[found["estimate"]].to_numpy(dtype=object)[rows]
        name = measure if measure not in frame else f"{measure} from rows"
        table.frame = table.frame.assign(
            **{name: pd.Series(cells[group[estimates]], table.frame.index, object).array}
        )
        table.headers[name], found = labels.iloc[rows[0]], found | {measure: name}
        if unit := unit_column(frame):
            own_unit, estimates_unit = (
                text_column(frame[unit].iloc[at[:1]]).iloc[0] for at in (rows, np.flatnonzero(estimates))
            )
            if own_unit != estimates_unit or measure == "cv":
                table.units[name] = own_unit
        context.detected(f"rows such as {quote(table.headers[name])} in column {quote(column)} as {measure}")
    context.problems.raise_if_any()
    return found


def _groups(
    frame: pd.DataFrame,
    stems: np.ndarray,
    is_error: np.ndarray,
    others: list[str],
    found: dict[str, str],
    column: str,
) -> np.ndarray:
    """A number that each estimate shares with its errors.

    They agree in every column that tells estimates apart, but for those, such as a series' identifier or a
    row number, in which errors have values of their own.
    """
    keys = [found[ours] for ours in ("period", "region", "panel") if found.get(ours, column) != column]
    texts = pd.DataFrame({name: pd.factorize(text_column(frame[name]))[0] for name in (*keys, *others)})
    texts[column] = pd.factorize(stems)[0]
    shared = [name for name in others if texts[name][is_error].isin(texts[name][~is_error]).mean() > 0.5]
    shared.sort(key=lambda name: texts[name].nunique())
    names = list(dict.fromkeys([column, *keys, *distinguishing(texts[~is_error], [column, *keys, *shared])]))
    return texts.groupby(names).ngroup().to_numpy()
