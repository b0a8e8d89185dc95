"""`check`, `series` and `excel`: look into a file before fitting it, and gather results in a workbook."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lfs_ssm.cli.reading import AggregateOption, ReadOption, SelectOption, SheetOption, read_options
from lfs_ssm.messages import InputError

if TYPE_CHECKING:
    import pandas as pd

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="A data file in any form that is read.")]


def register(app: typer.Typer) -> None:
    for command in (check, series, excel):
        app.command(rich_help_panel="Files")(command)


def check(
    file: FileArgument,
    rotation: Annotated[str | None, typer.Option(help="The rotation pattern, such as 6 or 4-8-4.")] = None,
    kind: Annotated[str, typer.Option(help="rate for rates and means, or total for counts.")] = "rate",
    any_table: Annotated[
        bool, typer.Option("--any-table", help="The file holds something else, such as persons or areas.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="Save the table as read, in a .csv or .xlsx file.")] = None,
    read: ReadOption = None,
    sheet: SheetOption = None,
    select: SelectOption = None,
    aggregate: AggregateOption = None,
) -> None:
    """Show how a file is understood and list all its problems, without fitting.

    Keys for --read: encoding, separator, decimal, missing, member, table, header_row, fill_down, day_first,
    frequency, window, wide, panels, first_interview.LABEL, similar_names, merge.NAME, borders, confidence,
    cv_unit and seasonally_adjusted; and, to name a column, period, region, panel, estimate, se, variance, cv,
    moe, lower, upper, labour_force, n or columns.NAME.
    """
    from lfs_ssm.io import check_file
    from lfs_ssm.survey.problems import NeedsArguments

    if file.suffix.lower() == ".toml":
        raise InputError(f"{file.name} is a model file. Give the data file that it names.")
    if any_table and (rotation is not None or kind != "rate"):
        raise InputError("--rotation and --kind are for survey estimates. Drop them or --any-table.")
    _check_target(out, file)
    options = read_options(read, sheet, select, aggregate=aggregate)
    result = check_file(file, rotation=rotation, kind=kind, options=options, survey=not any_table)
    _show(repr(result))
    if result.table is None:
        first = (
            "" if len(result.problems) == 1 else f"{len(result.problems)} problems are listed. The first: "
        )
        hint = " For a table that is not survey estimates, add --any-table." * (not any_table)
        message = first + result.problems[0] + hint * ("no column 'period'" in result.problems[0])
        raise NeedsArguments(message, result.arguments)
    _save(result.table, out)


def series(
    file: FileArgument,
    out: Annotated[Path | None, typer.Option(help="Save the list in a .csv or .xlsx file.")] = None,
    read: ReadOption = None,
    sheet: SheetOption = None,
    select: SelectOption = None,
) -> None:
    """List the series in a file, such as an agency's download, with the values that --select can name."""
    from lfs_ssm.io import list_series
    from lfs_ssm.survey.problems import argument

    _check_target(out, file)
    table = list_series(file, options=read_options(read, sheet, select))
    rows = [list(table.columns), *table.astype(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    _show("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
    example = argument(f"{rows[0][0]}={rows[1][0]}")
    lone = len(table) == 1
    _show("\n1 series." if lone else f"\n{len(table):,} series. Choose with --select {example} and the like.")
    _save(table, out)


def excel(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.")],
    out: Annotated[Path | None, typer.Option(help="The workbook; by default DIR/results.xlsx.")] = None,
) -> None:
    """Gather a folder's CSV results in one Excel workbook, a sheet each, with names kept as text."""
    from lfs_ssm.io.writing import gather_in_excel

    target = out or folder / "results.xlsx"
    if target.suffix.lower() != ".xlsx":
        raise InputError(f"--out {target} must end in .xlsx.")
    _show(f"Wrote {target}, with the sheets {', '.join(gather_in_excel(folder, target))}.")


def _show(text: str) -> None:
    # A console with a narrow encoding must not turn a region's name into a traceback.
    encoding = sys.stdout.encoding or "utf-8"
    typer.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def _check_target(out: Path | None, file: Path) -> None:
    if out is not None and out.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"--out {out} must end in .csv or .xlsx.")
    if out is not None and out.resolve() == file.resolve():
        raise InputError(f"--out {out} would overwrite the file that is read. Choose another name.")


def _save(table: "pd.DataFrame", out: Path | None) -> None:
    from lfs_ssm.io import write_csv, write_excel

    if out is None:
        return
    if out.suffix.lower() == ".csv":
        write_csv(table, out)
    else:
        write_excel({"data": table}, out)
    _show(f"Wrote {out}.")
