"""The commands of a monthly release: `demo`, `init`, `fit`, `update`, `forecast` and `report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lfs_ssm.cli import release_options as shared
from lfs_ssm.cli.progress import progress_bar

if TYPE_CHECKING:
    from lfs_ssm.production import Forecast, Release


def register(app: typer.Typer) -> None:
    for command in (demo, init, fit, update, forecast, report):
        app.command(rich_help_panel="Release")(shared.with_groups(command))


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("demo"),
    no_report: shared.NoReportOption = False,
) -> None:
    """Run a whole release on a simulated survey of four provinces."""
    from lfs_ssm.production import demo as example

    with progress_bar() as progress:
        release = example.run_demo(out, report=not no_report, progress=progress)
    _show(release)
    following = out / example.INPUTS / example.NEXT_MONTH
    typer.echo(f"\nTo release the next month:  lfs-ssm update {_typed(out)} {_typed(following)}")
    typer.echo("To fit your own data:       lfs-ssm fit FILE --rotation PATTERN --out results")


def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The data that the model file is for.")],
    *,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("model.toml"),
    rotation: shared.RotationOption = None,
    kind: shared.KindOption = None,
    microdata: Annotated[bool, typer.Option("--microdata", help="DATA holds person records.")] = False,
    labour_force: Annotated[
        bool,
        typer.Option(
            "--labour-force", help="Fit counts of the unemployed and employed, and derive the rate."
        ),
    ] = False,
    reading: shared.Reading,
) -> None:
    """Write a commented model file to start from."""
    from lfs_ssm.production import write_model_file

    write_model_file(
        data,
        out,
        rotation=rotation,
        kind=kind,
        options=reading.options(),
        microdata=microdata,
        labour_force=labour_force,
    )
    typer.echo(f"Wrote {out}. Look it over, then run:  lfs-ssm fit {_typed(out)} --out results")


def fit(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE",
            help="A data file, folder or pattern, or a .toml model file that names its data.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results and their vintages.")],
    *,
    data: shared.DataOption = None,
    fitting: shared.Fitting,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The report's title.")] = None,
    unit: Annotated[str | None, typer.Option(metavar="TEXT", help="For the report, such as %.")] = None,
    no_report: shared.NoReportOption = False,
    reading: shared.Reading,
) -> None:
    """Estimate the model and store the result as a new vintage.

    The data have one row for each period, region and panel, with the columns period, region, panel,
    estimate, se and labour_force. Only period and estimate are required. Person records, and counts of the
    unemployed and employed, need a model file: see `lfs-ssm init --help`.
    """
    from lfs_ssm.production import fit_release

    with progress_bar() as progress:
        release = fit_release(
            source,
            out,
            data=data,
            **fitting.keywords(),
            title=title,
            unit=unit,
            options=reading.options(),
            report=not no_report,
            progress=progress,
        )
    _show(release)


def update(
    folder: shared.FolderArgument,
    data: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="DATA",
            help="New periods, alone or after the old ones: files, a folder or a pattern; or a model file.",
        ),
    ] = None,
    *,
    more_data: shared.DataOption = None,
    updating: shared.Updating,
    model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A model file with newer auxiliary tables, events or settings."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the release, but store nothing.")] = False,
    no_report: shared.NoReportOption = False,
    reading: shared.Reading,
) -> None:
    """Release new periods, with the parameters held. DATA is read as the fit's data were."""
    from lfs_ssm.production import update_release
    from lfs_ssm.production.model_files.model_file import is_model_file

    paths = [*(data or ()), *(more_data or ())]
    if len(paths) > 1 and model is None and is_model_file(paths[0]):
        model, *paths = paths
    with progress_bar() as progress:
        release = update_release(
            folder,
            paths if len(paths) > 1 else paths[0] if paths else None,
            model_file=model,
            options=reading.options(),
            **vars(updating),
            dry_run=dry_run,
            report=not no_report,
            progress=progress,
        )
    _show(release)


def forecast(
    folder: shared.FolderArgument,
    steps: Annotated[int, typer.Option(metavar="N", help="How many periods ahead.")],
    no_report: shared.NoReportOption = False,
) -> None:
    """Forecast from the current vintage into forecast.csv, with 95% limits."""
    from lfs_ssm.production import forecast_release

    result = forecast_release(folder, steps=steps, report=not no_report)
    _show(result)


def report(
    folder: shared.FolderArgument,
    vintage: Annotated[int | None, typer.Option(metavar="N", help="By default, the current one.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, a page in DIR.")] = None,
) -> None:
    """Write report.html again, and repair any CSV file that is missing or altered."""
    from lfs_ssm.production import report_release

    typer.echo(f"Wrote {report_release(folder, vintage=vintage, path=out)}.")


def _show(result: "Release | Forecast") -> None:
    typer.echo(repr(result))
    if result.report_error:
        raise typer.Exit(1)


def _typed(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)
