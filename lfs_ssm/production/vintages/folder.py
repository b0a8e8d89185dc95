"""The files beside the store. They are copies of the current vintage, so they can always be made again."""

import errno
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from lfs_ssm.io.formats.files import shown
from lfs_ssm.io.writing import copy_permissions as copy_permissions
from lfs_ssm.messages import InputError, notify
from lfs_ssm.production.model_files.settings import COUNTS
from lfs_ssm.production.sources import paths_in

SUMMARY = "summary.json"
REPORT = "report.html"
FORECAST = "forecast.csv"
PAGES = (REPORT, *(f"{count}_{REPORT}" for count in COUNTS))
_DRAFT_SUFFIX = ".lfs-ssm-draft"


Permissions = Mapping[str, os.stat_result]


def write_file(path: Path, content: bytes, *, like: os.stat_result | None = None) -> None:
    """Replace the file whole or not at all. It keeps its mode and group; a new one gets those of `like`."""
    draft = path.with_name(f".{uuid.uuid4().hex}{_DRAFT_SUFFIX}")
    try:
        like = path.stat() if path.is_file() else like
        # Embargoed results must not be readable by others even while they are written.
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if like else 0o666)) as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if like:
            copy_permissions(like, draft)
        os.replace(draft, path)
    except OSError as error:
        remedy = "Check that the disk has free space and that no other program has the file open"
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            remedy = "Check that you may write to its folder and that no other program has the file open"
        raise OSError(f"{shown(path)} could not be written: {error.strerror}. {remedy}.") from None
    finally:
        # On a read-only drive even this fails, and would hide the error that names the file.
        with suppress(OSError):
            draft.unlink()


def permissions(folder: Path, names: Iterable[str] = PAGES) -> dict[str, os.stat_result]:
    """Those of files that are about to be removed and made again, and of the summary, which new files follow."""
    return {name: (folder / name).stat() for name in (*names, SUMMARY) if (folder / name).is_file()}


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
    like = permissions(folder, ()).get(SUMMARY)
    for name in sorted(stale, key=lambda name: name == SUMMARY):
        write_file(folder / name, files[name], like=like)
    return stale


def write_pages(folder: Path, pages: Mapping[str, bytes], earlier: Permissions) -> Path:
    """Write them in order, and return the path of the last, which is the main one."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in pages.items():
        write_file(folder / name, content, like=earlier.get(name, earlier.get(SUMMARY)))
    return folder / list(pages)[-1]


def is_whole_page(path: Path) -> bool:
    return path.is_file() and path.read_bytes().rstrip().endswith(b"</html>")


def remove_report(folder: Path) -> bool:
    pages = [folder / name for name in PAGES]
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
