"""A TOML model file: the data, how to read them, the model and how to publish."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from lfs_ssm.io import ReadOptions, read_table, read_toml
from lfs_ssm.messages import InputError
from lfs_ssm.production.model_files.settings import MAIN, Settings
from lfs_ssm.production.sources import Data, is_pattern
from lfs_ssm.structural import Model
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import quote


@dataclass(frozen=True)
class ModelFile:
    """What `read_model_file` returns. `files` lists the model file and the auxiliary tables that it names."""

    model: Model = field(default_factory=Model)
    data: Path | tuple[Path, ...] | None = None
    settings: Settings = field(default_factory=Settings)
    files: tuple[Path, ...] = ()

    @property
    def stated_model(self) -> Model | None:
        """None if the file says nothing about the model."""
        return self.model if self.model.model_fields_set else None

    def read_survey(self, data: Data | None = None) -> Survey:
        """The file's data, or `data` read in the same way."""
        if self.settings.labour_force:
            raise InputError("[labour_force] gives two surveys. Use `settings.read_surveys(data)`.")
        return self.settings.read_surveys(self.choose_data(data))[MAIN]

    def choose_data(self, data: Data | None) -> Data:
        if data is not None:
            return data
        name = self.files[0].name if self.files else "The model file"
        if self.data is None:
            raise InputError(f'{name} names no data. Add data = "FILE" at its top, or give --data FILE.')
        for path in self.data if isinstance(self.data, tuple) else [self.data]:
            if not path.exists() and not is_pattern(path):
                raise InputError(
                    f"{name} names the data {path}, which does not exist. Paths are relative to the model "
                    "file; correct it, or give --data FILE."
                )
        return self.data


def is_model_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml"


def as_model_file(source: Any) -> ModelFile:
    return source if isinstance(source, ModelFile) else read_model_file(source)


def read_model_file(path: str | os.PathLike[str]) -> ModelFile:
    """Read and check a model file, with the auxiliary tables that it names. The survey is not read yet.

    Parameters
    ----------
    path : path
        A TOML file, as `docs/model-file.md` describes it.

    Returns
    -------
    ModelFile
        With the `model`, the `data` that it names, and `read_survey()` to read them.

    Raises
    ------
    InputError
        If a key or a value is wrong, or an auxiliary table cannot be read.
    """
    path = Path(path)
    values = read_toml(path)
    data, description = values.pop("data", None), values.pop("model", {})
    names = data if isinstance(data, list) and data else [data]
    if data is not None and not all(isinstance(name, str) for name in names):
        raise InputError(
            f'{path.name}: data cannot be {quote(data)}. Write data = "FILE", or a list of files.'
        )
    if not isinstance(description, dict):
        raise InputError(f"{path.name}: model is a table, which starts with the line [model].")
    for key in values.keys() & Model.model_fields.keys() - Settings.model_fields.keys():
        raise InputError(f"{path.name}: {quote(key)} is part of the model. Move it under [model].")
    for key in description.keys() & {"data", *Settings.model_fields} - Model.model_fields.keys():
        raise InputError(
            f"{path.name}: {quote(key)} belongs at the top of the file, above the first [table]."
        )
    settings = Settings.build(values, source=path.name)
    files = [path]
    try:
        model = Model.from_dict(_with_tables(description, path.parent, files))
    except InputError as error:
        raise InputError(f"{path.name}, [model]: {error}") from None
    paths = tuple(_beside(path.parent, name) for name in names if name is not None)
    return ModelFile(model, paths if len(paths) > 1 else paths[0] if paths else None, settings, tuple(files))


def _beside(folder: Path, name: str) -> Path:
    """A file written on Windows may have backslashes, and must work anywhere."""
    path = folder / os.path.expanduser(name)
    return path if path.exists() else folder / os.path.expanduser(name.replace("\\", "/"))


def _with_tables(value: Any, folder: Path, files: list[Path], owner: str = "") -> Any:
    """`value` with each `data = "FILE"` replaced by the table, read with the `read` options beside it."""
    if isinstance(value, list):
        return [_with_tables(item, folder, files) for item in value]
    if not isinstance(value, Mapping):
        return value
    if not isinstance(value.get("data"), str):
        return {key: _with_tables(item, folder, files, key) for key, item in value.items()}
    rest = dict(value)
    files.append(_beside(folder, rest["data"]))
    rest["data"] = _auxiliary_table(files[-1], rest.pop("read", {}), owner)
    return rest


def _auxiliary_table(path: Path, options: Any, owner: str) -> pd.DataFrame:
    if not isinstance(options, Mapping):
        raise InputError(
            f'read cannot be {quote(options)}. Write, for instance, read = {{ sheet = "2024" }}.'
        )
    # These take their estimates and errors under any usual name or form. A regressor keeps its own name.
    measures = ["estimate", "se"] if owner in ("benchmark", "errors") else []
    return read_table(
        path,
        periods=["period"],
        text=["region"],
        numbers=measures,
        optional=["region", *measures],
        options=ReadOptions.build(options, source=f"read, for {path.name}"),
    )
