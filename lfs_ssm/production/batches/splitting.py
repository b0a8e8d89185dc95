"""The series of a batch: the parts of one long file, or the model files of a folder."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from lfs_ssm.io.formats.files import shown
from lfs_ssm.io.parsing.columns import SURVEY_COLUMNS, fill_down, match_columns, no_such_column, same_name
from lfs_ssm.io.parsing.selection import apply_selection, labelled_text
from lfs_ssm.io.parsing.sources import announcing, context_for, load
from lfs_ssm.messages import InputError
from lfs_ssm.production.model_files.model_file import is_model_file
from lfs_ssm.production.model_files.reading import Reading, joined, read_data, reworded
from lfs_ssm.production.model_files.settings import Settings
from lfs_ssm.production.sources import Data, data_files, source_name
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import quote

_LONGEST_NAME = 120
# Once a file is cut into tables, these have done their work.
_FILE_OPTIONS = dict.fromkeys(("encoding", "separator", "member", "sheet", "table", "header_row"))


@dataclass(frozen=True)
class Series:
    """From a model file, or from the rows of `data` with these `labels`. `name` is also its folder."""

    name: str
    labels: Mapping[str, str] = field(default_factory=dict)
    model_file: Path | None = None
    data: Data | None = None
    parts: tuple[tuple[Any, pd.DataFrame | None], ...] = ()
    """Each file that holds the series, with its rows there unless the file must be read again."""

    def selected(self, settings: Settings) -> Settings:
        """The settings by which `lfs-ssm update` finds this series in a later long file."""
        return settings.reading({"select": [f"{column}={value}" for column, value in self.labels.items()]})

    def read(self, settings: Settings, data: Data, like: Survey | None) -> Reading:
        if not self.parts:
            return read_data(settings, data, like=like)
        parts = [_read_part(settings, file, rows, like) for file, rows in self.parts]
        if len(parts) == 1:
            return Reading(parts[0])
        source = source_name([file for file, _ in self.parts])
        return Reading({name: joined([part[name] for part in parts], source) for name in settings.series})


def _read_part(
    settings: Settings, file: Any, rows: pd.DataFrame | None, like: Survey | None
) -> dict[str, Survey]:
    if rows is None:
        return settings.read_surveys(file, like=like)
    source = source_name([file])

    def named(text: str) -> str:
        return re.sub(r"(?m)^data(?=[:,])", lambda _: source, text)

    options = settings.read.model_copy(update={**_FILE_OPTIONS, "select": ()})
    with reworded(named):
        surveys = settings.changed(read=options).read_surveys(rows, like=like)
    return {name: replace(survey, source=source) for name, survey in surveys.items()}


def model_files(folder: Path) -> list[Series]:
    paths = sorted(path for path in folder.iterdir() if is_model_file(path) and path.name[0] != ".")
    if not paths:
        raise InputError(
            f"{folder} has no .toml files. Give a folder of model files, or a data file and --by."
        )
    return _distinct([Series(_folder_name(shown(path.stem)), model_file=path) for path in paths])


def split(data: Data, by: Sequence[str], settings: Settings) -> list[Series]:
    """One series for each combination of values in the columns `by`."""
    if isinstance(data, Survey):
        raise InputError("A Survey is one series. Give a file or a DataFrame with the columns to split by.")
    if settings.microdata:
        raise InputError(
            "--by would cut person records apart before their standard errors are computed. "
            "Give panel estimates, or a folder with a model file for each series."
        )
    found: dict[str, Series] = {}
    for file in data_files(data):
        for labels, rows in _split_file(file, by, settings):
            name = _folder_name(",".join(f"{column}={value}" for column, value in labels.items()))
            earlier = found[name].parts if name in found else ()
            found[name] = Series(name, labels, data=data, parts=(*earlier, (file, rows)))
    return _distinct(sorted(found.values(), key=lambda one: tuple(one.labels.values())))


def _split_file(
    data: Any, by: Sequence[str], settings: Settings
) -> Iterator[tuple[dict[str, str], pd.DataFrame | None]]:
    with announcing(context_for(data, settings.read)) as context:
        table = load(
            data, [*SURVEY_COLUMNS, *by], lambda t, _: bool(same_name(by[0], list(t.frame))), context
        )
        standard = match_columns(table, ["period", "region", "panel"], context)
        columns = []
        for name in by:
            found = same_name(name, list(table.frame)) or [standard[key] for key in standard if key == name]
            if not found:
                raise context.error(
                    f"cannot split by {quote(name)}: {no_such_column(name, list(table.frame))}"
                )
            columns.append(found[0])
        if settings.read.fill_down:
            filled = {name: fill_down(table.frame[name]) for name in (*columns, *standard.values())}
            table.frame = table.frame.assign(**filled)
        apply_selection(table, standard, context)
    # A series keeps its folder when a later file spells its column in another case, or its accents apart.
    texts = {name: labelled_text(table, column) for name, column in zip(by, columns, strict=True)}
    labels = pd.DataFrame({name: text.str.normalize("NFC").to_numpy() for name, text in texts.items()})
    for name, values in labels.items():
        if (blank := (values == "").to_numpy()).any():
            row = table.frame.index[blank.argmax()]
            raise context.error(f"{name} is blank, so the row is in no series. Fill it in.", row=row)
    # What a file says outside its cells, such as titles and value labels, is seen only by reading it again.
    plain = not (table.dimensions is not None or table.titles or table.units or table.value_labels)
    cells = table.frame.drop(columns=[name for name in columns if name not in standard.values()])
    for values, part in labels.groupby(list(labels), sort=True):
        yield dict(zip(labels, values, strict=True)), cells.iloc[part.index] if plain else None


def _folder_name(text: str) -> str:
    """A name that any file system takes. One that had to be altered ends in a hash, so it stays its own."""
    safe = re.sub(r"[^\w=,+ .-]|^[. ]|[. ]$", "_", text).encode()[:_LONGEST_NAME].decode(errors="ignore")
    return text if safe == text else f"{safe}~{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _distinct(series: list[Series]) -> list[Series]:
    seen: dict[str, Series] = {}
    for one in series:
        if (other := seen.setdefault(one.name.casefold(), one)) is not one:
            raise InputError(
                f"The series {quote(other.name)} and {quote(one.name)} differ only in case, so they would "
                "share a folder on some systems. Rename one."
            )
    return series
