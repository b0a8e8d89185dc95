"""JSON-stat, in which the values of a cube are listed with its last dimension changing fastest."""

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table
from lfs_ssm.messages import InputError
from lfs_ssm.survey.period_text import read_cell
from lfs_ssm.survey.periods import numbered_as_quarters
from lfs_ssm.survey.problems import listing, quote

_QUARTERS = re.compile("quarter|trimestre|quartal|kwartaal|kvartal", re.IGNORECASE)


def read_json_stat(text: str, context: Context) -> Table | None:
    """A long table with a column for each dimension. None unless the text is JSON-stat, of version 1 or 2."""
    if not re.match(r"\s*\{", text) or '"dimension"' not in text:
        return None
    try:
        datasets = _datasets(json.loads(text))
        if not datasets:
            return None
        context.detected("JSON-stat")
        number = context.options.table or 1
        if number > len(datasets) or (len(datasets) > 1 and not context.options.table):
            names = listing(quote(dataset.get("label", "")) for dataset in datasets)
            raise context.ask(f"it holds {names}. Choose one, counted from 1, as in", "--read", "table=1")
        return _table(datasets[number - 1], context)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise context.error(f"this JSON-stat file is damaged ({error!r}). Download it again.") from None


def _datasets(document: dict[str, Any]) -> list[dict[str, Any]]:
    """The document itself, or those of a collection or of a bundle."""
    inside = [document, *document.get("link", {}).get("item", []), *document.values()]
    return [item for item in inside if isinstance(item, dict) and {"dimension", "value"} <= item.keys()]


def _table(dataset: dict[str, Any], context: Context) -> Table:
    about = dataset["dimension"] | dataset
    sizes = [int(size) for size in about["size"]]
    count = math.prod(sizes)
    values, status = dataset["value"], dataset.get("status") or {}
    if isinstance(values, list) and len(values) != count:
        raise ValueError(f"{len(values)} values for {count} cells")
    cells = list(range(count)) if isinstance(values, list) else sorted(map(int, values))
    context.check_size(len(cells), len(sizes) + 1)
    if not cells:
        raise context.error("there are no rows of data.")
    columns: dict[str, np.ndarray] = {}
    dated, units = [], {}
    for key, size, at in zip(about["id"], sizes, np.unravel_index(cells, sizes), strict=True):
        dimension = dataset["dimension"][key]
        category = dimension["category"]
        index = category.get("index") or list(category["label"])
        codes = sorted(index, key=index.__getitem__) if isinstance(index, dict) else index
        if len(codes) != size:
            raise ValueError(f"{len(codes)} categories of {key} for a size of {size}")
        labels = [str(category.get("label", {}).get(code, code)) for code in codes]
        # Labels that repeat would merge their series.
        if len(set(labels)) < size:
            labels = [f"{code}: {label}" for code, label in zip(codes, labels, strict=True)]
        timed = key in about.get("role", {}).get("time", ())
        if periods := next((texts for texts in (labels, codes) if all(map(read_cell, texts))), None):
            if _QUARTERS.search(f"{key} {dimension.get('label')}"):
                periods = numbered_as_quarters(pd.Series(periods, dtype=object)).tolist()
            dated.append((timed, size, key, np.array(periods, object)[at]))
        elif timed:
            dated.append((timed, size, key, np.array(labels, object)[at]))
        placed = key in about.get("role", {}).get("geo", ())[:1]
        columns[key] = np.array(labels, object)[at]
        if placed and "region" not in about["id"] and key != "geo":
            columns["region"] = columns.pop(key)
        if unit := category.get("unit"):
            names = [unit.get(code, {}) for code in codes]
            units["Unit"] = np.array([name.get("label") or name.get("base") or "" for name in names], object)[
                at
            ]
    if dated:
        *_, key, dates = max(dated, key=lambda found: found[:2])
        del columns[key]
    dimensions = list(columns)
    if dated:
        columns["period"] = dates
    columns["estimate"] = _each(values, cells)
    frame = pd.DataFrame(
        units | columns | {"OBS_STATUS": _each(status, cells)}, index=np.array(cells) + 1, dtype=object
    )
    return Table(frame, titles=[str(dataset.get("label", ""))], dimensions=dimensions)


def _each(given: Any, cells: list[int]) -> np.ndarray:
    """From a list for all cells, a mapping for some, or one value for all."""
    if isinstance(given, dict):
        found = [given.get(str(cell)) for cell in cells]
    elif isinstance(given, list) and len(given) > 1:
        found = [given[cell] for cell in cells]
    else:
        found = [given[0] if isinstance(given, list) else given] * len(cells)
    return np.array(["" if value is None else value for value in found], object)
