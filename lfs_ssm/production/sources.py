"""Data given as a file, a folder, a pattern or several of those."""

import glob
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from lfs_ssm.io.formats.files import shown
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import listing

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Data: TypeAlias = Paths | pd.DataFrame | Survey
Progress = Callable[[str, float], None] | None
_NOT_DATA = {
    ".toml",
    ".md",
    ".pdf",
    ".html",
    ".doc",
    ".docx",
    ".do",
    ".dct",
    ".sas",
    ".sps",
    ".r",
    ".py",
    ".log",
}
_MOST_KINDS = 8


def data_files(data: Any, *, besides: Iterable[str] = ()) -> list[Any]:
    """Each file once, or the table itself. A folder's documents and the files named `besides` are no data."""
    if isinstance(data, pd.DataFrame | pd.Series | Survey):
        return [data]
    found: dict[Path, Path] = {}
    for path in map(Path, [data] if isinstance(data, str | os.PathLike) else data):
        for file in _expanded(path, {Path(name).name for name in besides}):
            found.setdefault(file.resolve(), file)
    if not found:
        raise InputError("The list of data files is empty. Name a file, a folder or a pattern.")
    return list(found.values())


def is_pattern(path: Path) -> bool:
    return not path.exists() and any(mark in str(path) for mark in "*?[")


def _expanded(path: Path, besides: set[str]) -> list[Path]:
    if path.is_dir():
        entries = [entry for entry in sorted(path.iterdir()) if not entry.name.startswith((".", "~$"))]
        files = [entry for entry in entries if entry.name not in besides and _is_data(entry)]
        if not files:
            raise InputError(
                f'The folder {path} has no data files. For its subfolders, give "{path}/*/*.csv".'
            )
        if others := [
            shown(entry.name) for entry in entries if entry not in files and entry.name not in besides
        ]:
            notify(f"{shown(path)}: not read as data: {listing(others)}.")
        return files
    if not is_pattern(path):
        return [path]
    # The folders that exist are taken as they are, even with brackets in their names.
    root = next(folder for folder in path.parents if folder.is_dir())
    names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
    files = [
        root / name for name in sorted(names) if (root / name).is_file() and Path(name).name not in besides
    ]
    if not files:
        raise InputError(f"No file matches {path}. Check the pattern and the folder.")
    return files


def _is_data(entry: Path) -> bool:
    document = entry.stem.casefold().replace("_", "") in ("readme", "license", "licence")
    return entry.is_file() and entry.suffix.lower() not in _NOT_DATA and not document


def paths_in(*sources: Any) -> list[Path]:
    """The files behind any of these that are given by name."""
    named = [source for source in sources if isinstance(source, str | os.PathLike | list | tuple)]
    with collect_notices(quiet=True):
        return [path for source in named if source for path in data_files(source)]


def source_name(files: Sequence[Any]) -> str:
    """What messages and the store call these files."""
    if not isinstance(files[0], str | os.PathLike):
        return "data"
    more = len(files) - 1
    name = shown(Path(files[0]).name)
    return f"{name} and {more:,} more file{'s' * (more > 1)}" if more else name


class FileNotices:
    """Gives once a notice that many files cause."""

    def __init__(self) -> None:
        self._files: dict[str, list[Any]] = {}

    @contextmanager
    def of(self, file: Any) -> Iterator[None]:
        with collect_notices(quiet=True) as notices:
            yield
        for notice in notices:
            text = (
                notice.replace(source_name([file]), "\0", 1)
                if notice.startswith(source_name([file]))
                else notice
            )
            self._files.setdefault(text, []).append(file)

    def give(self) -> None:
        many = len({id(file) for files in self._files.values() for file in files}) > 1
        shown_kinds = list(self._files.items())[: _MOST_KINDS if many else None]
        for text, files in shown_kinds:
            notify(text.replace("\0", source_name(files)))
        if rest := list(self._files.values())[len(shown_kinds) :]:
            notify(f"There are {len(rest):,} more notices on reading, from {source_name(rest[0][:1])} on.")
