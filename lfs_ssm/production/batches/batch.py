"""Many releases in one run. Workers only compute, and this process alone reads and writes the files."""

import json
import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from lfs_ssm.io.formats.files import shown
from lfs_ssm.io.parsing.columns import name_key
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.parallel import run_tasks
from lfs_ssm.production.batches import splitting
from lfs_ssm.production.batches.splitting import Series
from lfs_ssm.production.drafts.drafting import Estimation, Permissions, draft_fit, draft_update, fingerprints
from lfs_ssm.production.model_files.choices import FitChoices, Options, takes_fit_choices
from lfs_ssm.production.model_files.model_file import ModelFile, as_model_file, is_model_file
from lfs_ssm.production.model_files.reading import Reading
from lfs_ssm.production.model_files.settings import Settings
from lfs_ssm.production.release import Folder, current, refresh, settings_for_update
from lfs_ssm.production.sources import Data, Progress
from lfs_ssm.production.vintages import encoding
from lfs_ssm.production.vintages.display import make_pages
from lfs_ssm.production.vintages.folder import permissions, protect_inputs, write_file
from lfs_ssm.production.vintages.outcome import Release
from lfs_ssm.production.vintages.store import BATCH_PLAN, STORE_NAME, check_folder, open_store
from lfs_ssm.production.vintages.vintage import Vintage
from lfs_ssm.structural import Model
from lfs_ssm.survey.problems import listing

_STATUS, _PUBLISHED = "batch.csv", "published.csv"
_COLUMNS = ["series", "status", "vintage", "last_period", "converged", "error", "flags", "notices"]
_FAILURES = ("refused", "failed")
# Bounds the memory that waiting jobs take.
_JOBS_AT_ONCE = 400


@dataclass(frozen=True, repr=False)
class Batch:
    """One row for each series. Its status is stored, unchanged, refused (bad input) or failed."""

    table: pd.DataFrame
    folder: Path

    @property
    def failures(self) -> pd.DataFrame:
        return self.table[self.table["status"].isin(_FAILURES)]

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in Counter(self.table["status"]).items())
        lines = [f"{len(self.table):,} series in {self.folder}: {counts}."]
        if doubtful := int((~self.table["converged"]).sum()):
            lines.append(f"{doubtful:,} did NOT converge.")
        if flagged := int((self.table["flags"] != "").sum()):
            lines.append(f"{flagged:,} need attention.")
        return "\n".join([*lines, f"{self.folder / _STATUS} has each series' flags, notices and errors."])


@dataclass(frozen=True)
class _Job:
    """All that a worker needs. Only modified regression makes it read files, those of the person records."""

    reading: Reading
    settings: Settings
    model: Model | None
    previous: Vintage | None
    number: int
    permissions: Permissions | None = None
    report: bool = True

    @property
    def is_done(self) -> bool:
        """Whether this very fit is stored already, by a run that was then interrupted."""
        if self.permissions is not None or self.previous is None or self.model is None:
            return False
        wanted = fingerprints(self.model, self.reading.surveys, self.settings)
        return self.previous.record.header.action == "fit" and self.previous.digests == wanted


@takes_fit_choices
def fit_batch(
    source: Data | ModelFile,
    out: Folder,
    *,
    by: str | Sequence[str] = (),
    report: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    **choices: Any,
) -> Batch:
    """Fit each series into a release folder of its own.

    A series that fails does not stop the rest, and one whose fit is stored already is not fitted again.

    Parameters
    ----------
    source : path, DataFrame or ModelFile
        A folder of model files; or else data, or a model file that names them, to split.
    out : path
        The folder that gets the series' folders, batch.csv and published.csv.
    by : str or sequence of str, optional
        The columns that tell series apart.
    {choices}
    report : bool, default True
        Whether to write each series' report.html.
    workers : int, optional
        Local processes; by default one for each core.
    scheduler : str, optional
        The address of a running Dask cluster, in place of `workers`.
    progress : callable, optional
        Called with a stage's name and the fraction of it that is done.

    Returns
    -------
    Batch
        Its ``table`` has each series' status, vintage, last_period, converged, error, flags and notices.

    Raises
    ------
    InputError
        If the source cannot be split into series, or `out` holds a single release.
    """
    chosen = FitChoices(**choices)
    out, by = Path(out), [by] if isinstance(by, str) else list(by)
    _check_batch_folder(out)
    with suppress(InputError):
        # The columns' spelling and order name the folders, so a second fit keeps those of the first.
        earlier = _read_plan(out)["by"]
        by = earlier if _same_columns(by, earlier) else by
    shared: dict[str, Any] = {"by": by}
    if _is_folder(source, by, chosen.data):
        series = splitting.model_files(Path(str(source)))
    else:
        common, data = chosen.plan(source)
        protect_inputs(out, (_STATUS, _PUBLISHED), [data])
        series = splitting.split(data, by, common.settings)
        shared["settings"] = common.settings.for_later_files().to_dict()

    def prepare(one: Series) -> _Job:
        plan, rows = chosen.plan(one.model_file) if one.model_file else (common, one.data)
        settings = one.selected(plan.settings)
        return _Job(one.read(settings, rows, None), settings, plan.model, *_standing(out / one.name))

    return _run(series, prepare, out, shared, report, workers, scheduler, progress)


def update_batch(
    folder: Folder,
    source: Data | ModelFile,
    *,
    by: str | Sequence[str] = (),
    data: Data | None = None,
    options: Options = None,
    refit: bool = False,
    revise: bool = False,
    allow_missing: bool = False,
    allow_jump: bool = False,
    report: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
) -> Batch:
    """Update each series that `fit_batch` put in `folder`, from a source of the same form.

    The columns to split by are remembered, so `by` may be left out.
    """
    out, shared, common = Path(folder), _read_plan(Path(folder)), None
    if by and not _same_columns([by] if isinstance(by, str) else by, shared["by"]):
        raise InputError(f"{out} was split by {listing(shared['by']) or 'model file'}. Leave --by out.")
    if _is_folder(source, shared["by"], data):
        series = splitting.model_files(Path(str(source)))
    else:
        settings = Settings.build(shared["settings"], source=BATCH_PLAN)
        if isinstance(source, ModelFile) or is_model_file(source):
            common = as_model_file(source)
            settings, data = settings.updated_by(common.settings), common.choose_data(data)
        elif data is not None:
            raise InputError(
                "--data goes with a model file, but the source is data too. Give only one of them."
            )
        else:
            data = source
        protect_inputs(out, (_STATUS, _PUBLISHED), [data])
        series = splitting.split(data, shared["by"], settings.reading(options))
    stored = {path.parent.name for path in out.glob(f"*/{STORE_NAME}")}
    series += [Series(name) for name in sorted(stored - {one.name for one in series})]

    def prepare(one: Series) -> _Job:
        if one.model_file is None and one.data is None:
            raise InputError("This series is in the folder, but not in the source. Add it there.")
        previous, number = _standing(out / one.name)
        if previous is None:
            raise InputError("This series has no vintage to update. Fit it first, with `lfs-ssm batch`.")
        plan = as_model_file(one.model_file) if one.model_file else common
        settings = one.selected(settings_for_update(previous, plan))
        rows = plan.choose_data(one.data) if plan else one.data
        reading = one.read(settings.reading(options), rows, next(iter(previous.surveys.values())))
        allowed = Permissions(refit, revise, allow_missing, allow_jump)
        return _Job(reading, settings, plan.stated_model if plan else None, previous, number, allowed)

    return _run(series, prepare, out, shared, report, workers, scheduler, progress)


def _same_columns(names: Sequence[str], others: Sequence[str]) -> bool:
    return sorted(map(name_key, names)) == sorted(map(name_key, others))


def _is_folder(source: object, by: Sequence[str], data: Data | None) -> bool:
    is_folder = isinstance(source, str | os.PathLike) and Path(source).is_dir()
    if is_folder and (by or data is not None):
        raise InputError("A folder of model files is not split by columns, and each file names its own data.")
    if not is_folder and not by:
        raise InputError(
            "Give a folder of model files, or name the columns that tell series apart with --by."
        )
    return is_folder


def _check_batch_folder(out: Path) -> None:
    check_folder(out)
    if (out / STORE_NAME).exists():
        raise InputError(f"{out} holds a single release. Give the batch another folder.")


def _read_plan(folder: Path) -> dict[str, Any]:
    try:
        plan = json.loads((folder / BATCH_PLAN).read_bytes())
        return {"by": list(plan["by"])} | ({"settings": plan["settings"]} if plan["by"] else {})
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} has no readable {BATCH_PLAN}. Give the folder that `lfs-ssm batch --out` wrote."
        ) from None


def _standing(folder: Path) -> tuple[Vintage | None, int]:
    """A folder's current vintage, and the number that the next one gets."""
    check_folder(folder)
    if not (folder / STORE_NAME).exists():
        return None, 1
    with open_store(folder) as store:
        store.check()
        return current(store), store.next_number()


def _work(job: _Job) -> tuple[Vintage | None, dict[str, bytes] | None]:
    draft: Vintage | None
    if job.permissions is None:
        estimation = Estimation.of(job.model or Model(), job.reading, job.settings)
        draft = draft_fit(estimation, job.settings, number=job.number, previous=job.previous)
    else:
        assert job.previous is not None
        draft = draft_update(
            job.previous,
            job.reading,
            number=job.number,
            permissions=job.permissions,
            settings=job.settings,
            model=job.model,
        )
    try:
        return draft, make_pages(draft) if draft and job.report else None
    except Exception:
        # The vintage must not be lost. The report is tried again, and its error told, once that is stored.
        return draft, None


def _keep(folder: Path, job: _Job, draft: Vintage | None, pages: dict[str, bytes] | None) -> Release:
    with open_store(folder, create=True) as store:
        if draft is None:
            assert job.previous is not None
            return refresh(store, Release(job.previous, folder, "unchanged"), report=job.report)
        with store.locked():
            standing, header = store.current(), draft.record.header
            if (store.next_number(), standing and standing.number) != (header.number, header.parent):
                raise OSError("Another run changed this series meanwhile. Run the batch again.")
            store.add(draft.record)
        return refresh(store, Release(draft, folder, "stored"), report=job.report, pages=pages)


class _Ledger:
    """What has become of each series so far."""

    def __init__(self, series: Sequence[Series], progress: Progress) -> None:
        self.rows: dict[str, dict[str, Any]] = {one.name: {"series": one.name} for one in series}
        self.notices: dict[str, list[str]] = {one.name: [] for one in series}
        self.published: dict[str, pd.DataFrame] = {}
        self._series, self._progress, self._done = series, progress, 0

    def attempt(self, one: Series, step: Callable[..., Any], *arguments: Any) -> Any:
        """The step's result, or None if it fails, which ends this series only."""
        with collect_notices(quiet=True) as notices:
            try:
                return step(*arguments)
            except Exception as error:
                known = isinstance(error, InputError | OSError)
                text = str(error) if known else f"{type(error).__name__}: {error}"
                self.fail(one, text, bad_input=isinstance(error, InputError))
                return None
            finally:
                self.notices[one.name] += notices

    def fail(self, one: Series, error: str, *, bad_input: bool) -> None:
        self._finish(one, status="refused" if bad_input else "failed", error=shown(error))

    def succeed(self, one: Series, release: Release) -> None:
        summary = release.vintage.summary
        self.published[one.name] = release.vintage.table
        self._finish(
            one,
            **{name: summary[name] for name in ("vintage", "last_period", "converged")},
            status="failed" if release.report_error else release.status,
            error=release.report_error,
            flags=" ".join(release.flags),
        )

    def _finish(self, one: Series, **row: Any) -> None:
        self.rows[one.name] |= row
        self._done += 1
        if self._progress:
            self._progress("Working through the series", self._done / len(self._series))

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The status of each series, and all their published figures."""
        rows = [
            row | {"notices": shown(" ".join(dict.fromkeys(self.notices[name])))}
            for name, row in self.rows.items()
        ]
        status = pd.DataFrame(rows, columns=_COLUMNS).astype({"vintage": "Int64", "converged": "boolean"})
        for column in ("error", "flags"):
            status[column] = [text if isinstance(text, str) else "" for text in status[column]]
        parts = [self.published[name].assign(series=name) for name in self.rows if name in self.published]
        figures = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["series"])
        labels = pd.DataFrame([{"series": None, **one.labels} | {"series": one.name} for one in self._series])
        return _labelled(status, labels), _labelled(figures, labels)


def _labelled(table: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    """With the columns that the file was split by, unless the table has such a column of its own."""
    own = [name for name in labels if name == "series" or name not in table]
    return labels[own].merge(table, on="series")


def _run(
    series: Sequence[Series],
    prepare: Callable[[Series], _Job],
    out: Path,
    plan: dict[str, Any],
    report: bool,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Batch:
    ledger = _Ledger(series, progress)

    def keep(one: Series, job: _Job, draft: Vintage | None, pages: dict[str, bytes] | None) -> None:
        ledger.succeed(one, _keep(out / one.name, job, draft, pages))

    # An empty run checks the workers and the scheduler before anything is written.
    list(run_tasks(_work, [], workers=workers, scheduler=scheduler))
    out.mkdir(parents=True, exist_ok=True)
    write_file(out / BATCH_PLAN, encoding.encode_json(plan))
    # If this run is interrupted, the last one's overview must not pass for its result.
    earlier = permissions(out, (_STATUS, _PUBLISHED))
    for name in (_STATUS, _PUBLISHED):
        (out / name).unlink(missing_ok=True)
    for start in range(0, len(series), _JOBS_AT_ONCE):
        waiting = []
        for one in series[start : start + _JOBS_AT_ONCE]:
            if (job := ledger.attempt(one, prepare, one)) is None:
                continue
            job = replace(job, report=report)
            if job.is_done:
                ledger.attempt(one, keep, one, job, None, None)
            else:
                waiting.append((one, job))
        for outcome in run_tasks(_work, [job for _, job in waiting], workers=workers, scheduler=scheduler):
            one, job = waiting[outcome.index]
            ledger.notices[one.name] += outcome.notices
            if outcome.error is None:
                ledger.attempt(one, keep, one, job, *outcome.result())
            else:
                ledger.fail(one, outcome.error, bad_input=outcome.bad_input)
    status, figures = ledger.tables()
    for name, content in encoding.encode_tables({"published": figures, "batch": status}).items():
        write_file(out / name, content, like=earlier.get(name))
    return Batch(status, out)
