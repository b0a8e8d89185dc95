"""The release commands: each reads its input, drafts a vintage, stores it and refreshes the folder."""

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from lfs_ssm.messages import InputError, notify
from lfs_ssm.production.drafts.drafting import Estimation, Permissions, draft_fit, draft_update, forecasts
from lfs_ssm.production.model_files.choices import FitChoices, Options, takes_fit_choices
from lfs_ssm.production.model_files.model_file import ModelFile, as_model_file, is_model_file
from lfs_ssm.production.model_files.reading import read_data
from lfs_ssm.production.model_files.settings import Settings
from lfs_ssm.production.sources import Data, Progress
from lfs_ssm.production.vintages import encoding
from lfs_ssm.production.vintages import folder as files
from lfs_ssm.production.vintages.display import make_pages
from lfs_ssm.production.vintages.outcome import Forecast, Release
from lfs_ssm.production.vintages.store import STORE_NAME, Store, check_folder, open_store, refuse_batch_folder
from lfs_ssm.production.vintages.vintage import Vintage
from lfs_ssm.survey import Rotation, limits

Folder = str | os.PathLike[str]


@takes_fit_choices
def fit_release(
    source: Data | ModelFile,
    out: Folder,
    *,
    title: str | None = None,
    unit: str | None = None,
    report: bool = True,
    progress: Progress = None,
    **choices: Any,
) -> Release:
    """Fit data and store the result as a new vintage. Nothing is written unless the fit succeeds.

    Parameters
    ----------
    source : path, DataFrame, Survey or ModelFile
        The data, or a TOML model file that names them. The keywords override the model file.
    out : path
        The folder for the results. It may hold earlier vintages.
    {choices}
    title, unit : str, optional
        For the report.
    report : bool, default True
        Whether to write report.html.
    progress : callable, optional
        Called with a stage's name and the fraction of it that is done.

    Returns
    -------
    Release
        The stored vintage, its latest figures in ``table``, and what needs attention in ``flags``.

    Raises
    ------
    InputError
        If the data, the model file or an option is wrong.
    OSError
        If the folder cannot be written.
    """
    out = Path(out)
    plan, data = FitChoices(**choices).plan(source)
    plan = replace(plan, settings=plan.settings.changed(title=title, unit=unit))
    check_destination(out)
    estimation = Estimation.of(
        plan.model, read_data(plan.settings, data, progress=progress), plan.settings, progress
    )
    draft = None
    if not (out / STORE_NAME).exists():
        # Tables are computed on first use and can still fail, so they come before the folder does.
        draft = draft_fit(estimation, plan.settings, number=1, previous=None)
        files.protect_inputs(out, draft.files, [data, *plan.files])
    with open_store(out, create=True) as store:
        with store.locked():
            if draft is None or not store.is_new():
                draft = draft_fit(
                    estimation, plan.settings, number=store.next_number(), previous=current(store)
                )
                files.protect_inputs(out, draft.files, [data, *plan.files])
            store.add(draft.record)
        return refresh(store, Release(draft, out, "stored"), report=report, progress=progress)


def check_destination(out: Path) -> None:
    """Fail now, not after a long fit."""
    check_folder(out)
    if (out / STORE_NAME).exists():
        with open_store(out) as store:
            if not store.is_new():
                store.check()
    else:
        refuse_batch_folder(out)


def update_release(
    folder: Folder,
    data: Data | None = None,
    *,
    model_file: ModelFile | str | os.PathLike[str] | None = None,
    options: Options = None,
    refit: bool = False,
    revise: bool = False,
    allow_missing: bool = False,
    allow_jump: bool = False,
    dry_run: bool = False,
    report: bool = True,
    progress: Progress = None,
) -> Release:
    """Add new periods to the current vintage. With nothing new, the files are repaired and no vintage is added.

    Parameters
    ----------
    folder : path
        The folder that `fit_release` wrote.
    data : path, sequence of paths, DataFrame or Survey, optional
        The new periods, alone or after the old ones, read as the fit's data were. A path may be a file, a
        folder, a pattern or a model file that names the data.
    model_file : path or ModelFile, optional
        Brings newer auxiliary tables, events or settings.
    options : ReadOptions or mapping, optional
        Reading options for this delivery only.
    refit : bool, default False
        Estimate the parameters again, in place of holding them.
    revise, allow_missing, allow_jump : bool, default False
        Accept changed past data; a region or period with no data; and what looks like a change of unit.
    dry_run : bool, default False
        Return the release without storing it.
    report : bool, default True
        Whether to write report.html.
    progress : callable, optional
        Called with a stage's name and the fraction of it that is done.

    Returns
    -------
    Release
        Its `status` is "stored", "unchanged" or "dry run".

    Raises
    ------
    InputError
        If the data are bad, or need one of the permissions above. Nothing is stored then.
    OSError
        If the folder cannot be written.
    """
    folder = Path(folder)
    if is_model_file(data):
        if model_file is not None:
            raise InputError("Two model files were given. Give the new data, and one model file.")
        model_file = as_model_file(data)
        data = model_file.choose_data(None)
    if data is None and model_file is None and not refit:
        raise InputError("There is nothing to update with. Give a data file, --model FILE or --refit.")
    plan = None if model_file is None else as_model_file(model_file)
    permissions = Permissions(refit, revise, allow_missing, allow_jump)

    def prepare(store: Store) -> Release:
        store.check()
        previous = Vintage.load(store, store.find())
        settings = settings_for_update(previous, plan)
        like = next(iter(previous.surveys.values()))
        draft = draft_update(
            previous,
            None
            if data is None
            else read_data(settings.reading(options), data, like=like, progress=progress),
            number=store.next_number(),
            permissions=permissions,
            settings=settings,
            model=plan.stated_model if plan else None,
            progress=progress,
        )
        release = (
            Release(previous, folder, "unchanged") if draft is None else Release(draft, folder, "stored")
        )
        ours = {*release.vintage.files, *store.published_names()}
        files.protect_inputs(folder, ours, [data, *(plan.files if plan else ())])
        return release

    with open_store(folder) as store:
        if dry_run:
            release = prepare(store)
            return replace(release, status="dry run") if release.status == "stored" else release
        with store.locked():
            release = prepare(store)
            if release.status == "stored":
                store.add(release.vintage.record)
        return refresh(store, release, report=report, progress=progress)


def settings_for_update(previous: Vintage, plan: ModelFile | None) -> Settings:
    """The stored settings, with each key or table that the model file has in place of its own."""
    if plan is None:
        return previous.settings
    settings, stored = previous.settings.updated_by(plan.settings), next(iter(previous.surveys.values()))
    rotation = stored.rotation
    if settings.rotation is not None:
        rotation = Rotation.parse(settings.rotation, periods_per_year=stored.periods_per_year)
    if (rotation, settings.survey_kind, settings.series) != (
        stored.rotation,
        stored.kind,
        previous.settings.series,
    ):
        raise InputError(
            f"The model file has another rotation or kind than vintage {previous.number}. An update cannot "
            "change those; run `lfs-ssm fit` into the same folder."
        )
    return settings


def forecast_release(folder: Folder, *, steps: int, report: bool = True) -> Forecast:
    """Forecast `steps` periods from the current vintage into forecast.csv. Updates keep that horizon."""
    if isinstance(steps, bool) or not isinstance(steps, int) or not 1 <= steps <= limits.MAX_FORECAST_STEPS:
        raise InputError(f"steps is {steps!r}. Give a whole number from 1 to {limits.MAX_FORECAST_STEPS}.")
    with open_store(folder) as store:
        with store.locked():
            store.check()
            vintage = Vintage.load(store, store.find())
            later = encoding.encode_tables(forecasts(vintage.fitted, steps))
            for name, content in later.items():
                store.add_later(vintage.number, name, content)
            earlier = files.permissions(store.folder)
            if report:
                files.remove_report(store.folder)
        vintage = Vintage(replace(vintage.record, later=later), fitted=vintage.fitted)
        release = refresh(store, Release(vintage, store.folder, "unchanged"), report=report, earlier=earlier)
    return Forecast(vintage.forecast(), store.folder / files.FORECAST, release.report_error)


def report_release(folder: Folder, *, vintage: int | None = None, path: Folder | None = None) -> Path:
    """Write the current report and repair the folder's files; or any vintage's report, to `path`."""
    with open_store(folder) as store:
        header = store.find(vintage)
        chosen = Vintage.load(store, header)
        if path is None and header == store.current():
            with store.locked():
                chosen = Vintage.load(store, store.find())
                earlier = files.permissions(store.folder)
                files.synchronise(store.folder, chosen.files, ours=store.published_names(), report=True)
                return files.write_pages(store.folder, make_pages(chosen), earlier)
    target = Path(folder, f"report-{header.number}.html") if path is None else Path(path)
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise InputError(f"{target} is not the name of a page. Give a file name that ends in .html.")
    check_folder(target.parent)
    return files.write_pages(
        target.parent, make_pages(chosen, target.name), files.permissions(target.parent, ())
    )


def list_vintages(folder: Folder, *, check: bool = False) -> pd.DataFrame:
    """One row for each vintage. With `check`, every stored file is read and held against its checksum."""
    with open_store(folder) as store:
        headers, standing = store.headers(), store.current()
        store.find(headers[0].number if headers else None)
        if check:
            store.check()
            for header in headers:
                Vintage.load(store, header)
    table = pd.DataFrame(map(asdict, headers)).rename(columns={"number": "vintage"})
    status = ["withdrawn" if h.withdrawn else "current" if h == standing else "superseded" for h in headers]
    table.insert(1, "status", status)
    return table.astype({"parent": "Int64"})


def open_vintage(folder: Folder, number: int | None = None) -> Vintage:
    """The vintage with this number, withdrawn or not, or else the current one."""
    with open_store(folder) as store:
        return Vintage.load(store, store.find(number))


def withdraw_vintage(folder: Folder, number: int, *, reason: str, report: bool = True) -> Release | None:
    """Mark a vintage as withdrawn. It stays on record, and the latest one that stands becomes current."""
    if not reason.strip():
        raise InputError("The reason is blank. Say why the vintage is withdrawn; it is kept on record.")
    with open_store(folder) as store:
        with store.locked():
            store.check()
            header = store.find(number)
            if header.withdrawn:
                notify(f"Vintage {number} was already withdrawn, on {header.withdrawn}: {header.reason}")
            else:
                store.withdraw(number, reason)
            standing = current(store)
            if standing is not None and standing.number > number:
                notify(
                    f"Vintage {standing.number} stays current, with whatever data it took over from vintage "
                    f"{number}. Withdraw it too, or correct it with `lfs-ssm update --revise`."
                )
        if standing is not None:
            return refresh(store, Release(standing, store.folder, "unchanged"), report=report)
        with store.locked():
            if store.current() is None:
                files.synchronise(store.folder, {}, ours=store.published_names(), report=False)
    return None


def current(store: Store) -> Vintage | None:
    header = store.current()
    return None if header is None else Vintage.load(store, header)


def refresh(
    store: Store,
    release: Release,
    *,
    report: bool,
    progress: Progress = None,
    pages: Mapping[str, bytes] | None = None,
    earlier: files.Permissions | None = None,
) -> Release:
    """Make the folder show the current vintage, which another run may have changed since the commit."""
    with store.locked():
        earlier = earlier or files.permissions(store.folder)
        shown, record = release.vintage, store.read(store.find())
        if (record.header.number, record.later) != (shown.number, shown.record.later):
            shown, pages = Vintage(record), None
        try:
            written = files.synchronise(
                store.folder, shown.files, ours=store.published_names(), report=report
            )
        except OSError as error:
            raise OSError(
                f"{error} Vintage {shown.number} is safely stored; run the update again, or "
                "`lfs-ssm report`, to repair the files."
            ) from None
        release = replace(release, repaired=tuple(written) if release.status == "unchanged" else ())
        if not report:
            return release
        page = store.folder / files.REPORT
        try:
            if not files.is_whole_page(page):
                if progress:
                    progress("Writing the report", 0.0)
                files.write_pages(store.folder, pages or make_pages(shown), earlier)
        except Exception as error:
            failure = (
                f"The report failed ({type(error).__name__}: {error}). Vintage {shown.number} is stored "
                "and its CSV files are written; `lfs-ssm report` tries again."
            )
            notify(failure)
            return replace(release, report_error=failure)
        return replace(release, report=page)
