"""Tables, surveys and JSON as the bytes that are stored, and back again without loss."""

import hashlib
import json
import math
import tempfile
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.io import write_csv
from lfs_ssm.io.writing import csv_text
from lfs_ssm.messages import collect_notices, notify
from lfs_ssm.stored.manifest import ColumnType, SurveyFacts
from lfs_ssm.survey import Rotation, Survey
from lfs_ssm.survey.periods import FREQUENCY_CODES, frequency_of

_PERIOD_TYPES: dict[ColumnType, int] = {"month": 12, "quarter": 4, "year": 1}
_TYPES_BY_KIND: dict[str, ColumnType] = {"f": "number", "i": "integer", "u": "integer", "b": "boolean"}
_DTYPES = {"number": "object", "integer": "Int64", "boolean": "boolean"}


def encode_json(value: Any) -> bytes:
    return json.dumps(value, indent=1, ensure_ascii=False).encode() + b"\n"


def digest(value: Any) -> str:
    """A fingerprint of plain data and tables."""

    def text(item: Any) -> str:
        return csv_text(item) if isinstance(item, pd.DataFrame) else str(item)

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=text).encode()).hexdigest()


def standard_json(value: Any) -> Any:
    """`value` with null for NaN and infinity, which JSON lacks, and plain numbers for NumPy's."""
    if isinstance(value, Mapping):
        return {key: standard_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [standard_json(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def encode_tables(tables: Mapping[str, pd.DataFrame]) -> dict[str, bytes]:
    """Each table as the CSV file that `write_csv` makes of it."""
    files = {}
    with tempfile.TemporaryDirectory() as scratch, collect_notices(quiet=True) as warnings:
        for name, table in tables.items():
            path = Path(scratch, f"{name}.csv")
            write_csv(table, path)
            files[path.name] = path.read_bytes()
    for warning in warnings[:1]:
        notify(warning)
    return files


def column_types(table: pd.DataFrame) -> dict[str, ColumnType]:
    return {name: _type_of(column) for name, column in table.items()}


def _type_of(column: pd.Series) -> ColumnType:
    if isinstance(column.dtype, pd.PeriodDtype):
        return next(name for name, count in _PERIOD_TYPES.items() if count == frequency_of(column.array))
    return _TYPES_BY_KIND.get(column.dtype.kind, "text")


def decode_table(content: bytes, types: Mapping[str, ColumnType]) -> pd.DataFrame:
    table = pd.read_csv(
        BytesIO(content),
        dtype={name: _DTYPES.get(kind, str) for name, kind in types.items()},
        keep_default_na=False,
        na_values={name: [""] for name, kind in types.items() if kind != "text"},
    )
    for name, kind in types.items():
        if kind in _PERIOD_TYPES:
            codes, texts = pd.factorize(table[name])
            periods = pd.PeriodIndex(list(texts), freq=FREQUENCY_CODES[_PERIOD_TYPES[kind]])
            table[name] = periods.array.take(codes, allow_fill=True)
        elif kind == "number":
            # Python's own parser gives back every bit, which that of pandas does not in every version.
            table[name] = table[name].to_numpy().astype(float)
        elif kind in ("integer", "boolean") and table[name].notna().all():
            table[name] = table[name].astype("int64" if kind == "integer" else bool)
    return table


def survey_rows(survey: Survey) -> pd.DataFrame:
    """The survey's table, with a blank row for any region or end period that has none, to keep its grid."""
    table = survey.table
    ends = {survey.periods[0], survey.periods[-1]} - set(table["period"].unique())
    blanks = {(period, survey.regions[0]) for period in ends}
    if "region" in table:
        blanks |= {(survey.periods[0], region) for region in set(survey.regions) - set(table["region"])}
    if not blanks:
        return table
    rows = pd.DataFrame(sorted(blanks), columns=["period", "region"]).assign(panel=1)
    return pd.concat([table, rows[rows.columns.intersection(table.columns)]], ignore_index=True)


def survey_facts(survey: Survey) -> SurveyFacts:
    """What `rebuild_survey` needs beside the rows."""
    return SurveyFacts(
        rotation=list(survey.rotation.offsets) if survey.rotation else None,
        kind=survey.kind,
        seasonally_adjusted=survey.seasonally_adjusted,
        unit=survey.unit,
        source=survey.source,
        annotations=survey.annotations,
    )


def rebuild_survey(rows: pd.DataFrame, facts: SurveyFacts) -> Survey:
    # Its notices were given when the data first came in.
    with collect_notices(quiet=True):
        return Survey.from_table(
            rows,
            rotation=Rotation(tuple(facts.rotation)) if facts.rotation else None,
            kind=facts.kind,
            seasonally_adjusted=facts.seasonally_adjusted,
            unit=facts.unit,
            source=facts.source,
        ).annotated(facts.annotations)
