"""The files beside the store. They are copies of the current vintage, so they can always be made again."""

import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from lfs_ssm.messages import InputError, notify
from lfs_ssm.production.model_files.settings import COUNTS
from lfs_ssm.production.sources import paths_in

SUMMARY = "summary.json"
REPORT = "report.html"
FORECAST = "forecast.csv"
_DRAFT_SUFFIX = ".lfs-ssm-draft"


def write_file(path: Path, content: bytes) -> None:
    """Replace the file whole or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}{_DRAFT_SUFFIX}")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, path)
    except OSError as error:
        remedy = "Check that the disk has free space and that no other program has the file open"
        if isinstance(error, PermissionError):
            remedy = "Check that you may write to its folder and that no other program has the file open"
        raise OSError(f"{path} could not be written: {error.strerror}. {remedy}.") from None
    finally:
        draft.unlink(missing_ok=True)


def synchronise(folder: Path, files: Mapping[str, bytes], *, ours: Iterable[str], report: bool) -> list[str]:
    """Make the folder show `files`, and return the names rewritten. Call it with the store locked.

    `ours` are the names that earlier vintages wrote; no other file of the user's is removed. An outdated
    report goes first and the summary comes last, so whenever a run is killed, the next can tell what is left.
    """
    for draft in folder.glob(f".*{_DRAFT_SUFFIX}"):
        draft.unlink(missing_ok=True)
    stale = [name for name, content in files.items() if not _holds(folder / name, content)]
    outdated = not files or SUMMARY in stale or FORECAST in stale
    if outdated and remove_report(folder) and files and not report:
        notify(f"{folder / REPORT} showed other figures and was removed. `lfs-ssm report` makes a new one.")
    for name in set(ours) - set(files):
        (folder / name).unlink(missing_ok=True)
    for name in sorted(stale, key=lambda name: name == SUMMARY):
        write_file(folder / name, files[name])
    return stale


def write_pages(folder: Path, pages: Mapping[str, bytes]) -> Path:
    """Write them in order, and return the path of the last, which is the main one."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in pages.items():
        write_file(folder / name, content)
    return folder / list(pages)[-1]


def is_whole_page(path: Path) -> bool:
    return path.is_file() and path.read_bytes().rstrip().endswith(b"</html>")


def remove_report(folder: Path) -> bool:
    pages = [folder / name for name in (REPORT, *(f"{count}_{REPORT}" for count in COUNTS))]
    found = [page for page in pages if page.is_file()]
    for page in found:
        page.unlink()
    return bool(found)


def holds_other(folder: Path, files: Mapping[str, bytes]) -> bool:
    """Whether writing `files` would replace something different."""
    return any((folder / name).exists() and not _holds(folder / name, files[name]) for name in files)


def protect_inputs(folder: Path, names: Iterable[str], inputs: Sequence[object]) -> None:
    """Raise if a result would be written over one of the files just read."""
    paths = paths_in(*inputs)
    for source in inputs:
        for path in source if isinstance(source, list | tuple) else [source]:
            if isinstance(path, str | os.PathLike) and Path(path).resolve() == folder.resolve():
                raise InputError(
                    f"{folder} is the data, and results in it would be read as data too. Give another --out."
                )
    for name in names:
        target = folder / name
        if target.is_file() and any(path.exists() and target.samefile(path) for path in paths):
            raise InputError(f"{target} is an input, and a result has the same name. Move or rename it.")


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
