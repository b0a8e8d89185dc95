"""Writes a commented model file to start from."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from lfs_ssm.io import ReadOptions
from lfs_ssm.io.formats.files import shown
from lfs_ssm.io.parsing.columns import same_name
from lfs_ssm.io.parsing.records import read_columns
from lfs_ssm.messages import InputError
from lfs_ssm.production.model_files.model_file import is_model_file
from lfs_ssm.production.model_files.settings import COUNTS, Settings
from lfs_ssm.production.model_files.tables import LabourForceColumns
from lfs_ssm.production.sources import data_files
from lfs_ssm.production.vintages.folder import write_file
from lfs_ssm.production.vintages.store import check_folder
from lfs_ssm.survey import Rotation, parse_period
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.problems import listing

_SAMPLED_RECORDS = 5000
_TOP = """\
# A model file for lfs-ssm. Fit it with:  lfs-ssm fit {name} --out results
# {facts}
# To use an example line, remove the # before its key. docs/model-file.md lists every key.

# A file, a folder or a pattern, relative to this file. `lfs-ssm fit --data FILE` overrides it.
data = {data}

# When a household is interviewed, counted in periods: 6 (six in a row), "4-8-4" (in, out, in),
# "1-2(5)" (in one, out two, five times), or a name: "canada", "us-cps", "australia", "uk", "brazil".
{rotation}
{kind}{composite}
# For the report.
# title = "Unemployment rate"
{unit}

# How the data file is read. Whatever is left out is detected; `lfs-ssm check FILE` shows how.
[read]
{read}
"""
_KIND = """
# A "rate" or a "mean" is averaged over panels and regions, weighted by labour_force. A "total" is added up.
kind = {kind}
"""
_COMPOSITE = """
# A composite estimate, released beside the model's: "mr" (modified regression), "ak" or "blue".
# composite = { method = "mr" }
"""
_READ_EXAMPLES = {"decimal": '"comma"', "columns": '{ estimate = "rate", se = "rate_se" }'}
_MICRODATA = """
# Person records. Give the file's own names for these columns and codes; docs/microdata.md has the rest.
[microdata]
{measure}{columns}
# cluster = ["dwelling"]

[microdata.status]
{status}
employed = ["employed"]
unemployed = ["unemployed"]
inactive = ["inactive"]
"""
_LABOUR_FORCE = """
# Both counts are fitted, and the labour force and the rate are derived from them.
[labour_force]
{columns}"""
_COUNT_COLUMNS = "".join(f'{name} = "{name}"\n# {name}_se = "{name}_se"\n' for name in COUNTS)
_BOUNDS = """\
# Keep estimates and intervals between 0 and 100:
# bounds = "percent"
"""
_REST = """
# With nothing set here you get the default model, which needs no tuning: trend, seasonal and irregular,
# with survey errors and rotation biases, joint across regions, benchmarked, and watching for shocks.
[model]
{adjusted}# Fit each region by itself:
# joint = false
# Do not make the regions add up to the aggregate direct estimate:
# benchmark = false
# Whether the components are "additive" or "multiplicative"; by default the data choose:
# scale = "additive"
# Do not look for sudden shifts and wild panels:
# shocks = false
{bounds}# The parts of the population value. Declared events and auxiliary tables are added to this list:
# components = [
#     {{ type = "trend" }},
#     {{ type = "seasonal" }},
#     {{ type = "irregular" }},
#     {{ type = "level_shift", period = "{period}" }},
# ]

# What goes into published.csv. The other files always have full precision.
[publication]
# Which past figures an update may revise: "all", "frozen", or a number of periods.
revisions = "all"
# Rounded totals still add up. -2 rounds to hundreds.
# decimals = 1
# forecast_steps = {steps}
"""


def write_model_file(
    data: str | os.PathLike[str],
    path: str | os.PathLike[str] = "model.toml",
    *,
    rotation: str | int | Rotation | None = None,
    kind: str | None = None,
    options: ReadOptions | Mapping[str, Any] | None = None,
    microdata: bool = False,
    labour_force: bool = False,
) -> Path:
    """Check that `data` can be read, and write a commented model file for it. No file is overwritten.

    With `microdata` the data are person records. With `labour_force` both counts and their rate are fitted.
    """
    data, path = Path(data), Path(path)
    if not is_model_file(path):
        raise InputError(f"{path} must end in .toml, by which `lfs-ssm fit` knows a model file.")
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another name with --out.")
    if microdata and kind is not None:
        raise InputError("Person records have no --kind. Set measure in the file's [microdata] table.")
    if shown(named := _relative(data, path.parent)) != named:
        raise InputError(
            f"The name {shown(named)} is not in UTF-8, so a model file cannot hold it. Rename it."
        )
    check_folder(path.parent)
    counts = LabourForceColumns() if labour_force else None
    settings = Settings().changed(rotation=rotation, kind=kind, labour_force=counts).reading(options)
    pattern, unit, adjusted = settings.rotation, None, False
    if microdata:
        first = data_files(data)[0]
        persons = read_columns(first, ["*"], rows=_SAMPLED_RECORDS, options=settings.read).frame
        facts = f"The data: records with the columns {listing(persons.columns, 40)}."
        middle, period = _microdata_tables(persons, labour_force), _middle_period(persons)
    else:
        survey = settings.read_surveys(data)[settings.series[0]]
        facts, middle = f"The data: {repr(survey).partition(': ')[2][:-1]}.", ""
        unit, adjusted = survey.unit, survey.seasonally_adjusted
        period = survey.periods[len(survey.periods) // 2]
        if pattern is None and survey.rotation is not None:
            pattern = survey.rotation.panels
    if labour_force:
        middle += _LABOUR_FORCE.format(columns="" if microdata else _COUNT_COLUMNS)
    guessed = "  # A GUESS from the number of panels: check it." * (settings.rotation is None)
    read = settings.read.model_dump(mode="json", exclude_defaults=True)
    text = _TOP.format(
        name=shown(path.name),
        facts=facts,
        data=_toml(named),
        rotation="# rotation = 6" if pattern is None else f"rotation = {_toml(pattern)}{guessed}",
        kind="" if microdata or labour_force else _KIND.format(kind=_toml(settings.kind or "rate")),
        composite=_COMPOSITE if microdata and not labour_force else "",
        unit=f"unit = {_toml(unit)}" if unit else '# unit = "%"',
        read="\n".join(
            [f"{key} = {_toml(value)}" for key, value in read.items()]
            + [f"# {key} = {value}" for key, value in _READ_EXAMPLES.items() if key not in read]
        ),
    )
    note = "# The data say that they are seasonally adjusted already.\n" * adjusted
    bounds = _BOUNDS * (settings.survey_kind != "total")
    rest = _REST.format(adjusted=note, bounds=bounds, period=period, steps=frequency_of(period))
    path.parent.mkdir(parents=True, exist_ok=True)
    write_file(path, (text + middle + rest).encode())
    return path


def _microdata_tables(persons: pd.DataFrame, labour_force: bool) -> str:
    def line(key: str, name: str) -> str:
        if found := same_name(name, list(persons.columns)):
            return f"{key} = {_toml(found[0])}"
        # The reader also knows these under other usual names, which a key here would overrule.
        if name in ("region", "panel"):
            return f'# {key} = "{name}"'
        return f'{key} = "{name}"  # The data have no such column: check it.'

    status = line("column", "status")
    if found := same_name("status", list(persons.columns)):
        status += f"  # It holds {listing(persons[found[0]].dropna().unique(), 12)}."
    return _MICRODATA.format(
        measure="" if labour_force else 'measure = "unemployment_rate"\n',
        columns="\n".join(line(name, name) for name in ("period", "region", "panel", "weight")),
        status=status,
    )


def _middle_period(persons: pd.DataFrame) -> pd.Period:
    """For the examples, so any period will do if the records' own cannot be told yet."""
    with suppress(InputError, KeyError, IndexError):
        return parse_period(persons["period"].iloc[len(persons) // 2])
    return parse_period("2020-04")


def _relative(data: Path, folder: Path) -> str:
    """Relative, so that the two can be moved together, unless they have no folder in common."""
    data, folder = data.resolve(), folder.resolve()
    return (Path(os.path.relpath(data, folder)) if data.parts[:2] == folder.parts[:2] else data).as_posix()


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
