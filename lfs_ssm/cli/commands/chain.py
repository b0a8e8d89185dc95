"""`flows` and `allocate`: gross flows corrected for misclassification, and the design of the next sample."""

import io
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lfs_ssm.cli.reading import ReadOption, SelectOption, SheetOption, read_options
from lfs_ssm.messages import InputError

if TYPE_CHECKING:
    import pandas as pd

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the random numbers.")]


def register(app: typer.Typer) -> None:
    for command in (flows, allocate):
        app.command(rich_help_panel="Estimators")(command)


def flows(
    data: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA", help="One row for each person and period: files, a folder or a pattern."
        ),
    ],
    out: Out,
    person: Annotated[str, typer.Option(help="The columns that identify a person, with commas.")] = "person",
    status: Annotated[str, typer.Option(help="The column with the survey's state.")] = "status",
    register: Annotated[str | None, typer.Option(help="A column with a register's state.")] = None,
    states: Annotated[str, typer.Option(help="The states in order, with commas; others are missing.")] = "",
    weight: Annotated[str | None, typer.Option(help="The weights; by default any column `weight`.")] = None,
    strata: Annotated[str, typer.Option(help="Columns of strata, for standard errors.")] = "",
    cluster: Annotated[str, typer.Option(help="Columns of clusters, for standard errors.")] = "",
    covariates: Annotated[str, typer.Option(help="Columns that shift initial states and moves.")] = "",
    error_covariates: Annotated[str, typer.Option(help="Columns that shift the survey's errors.")] = "",
    categorical: Annotated[str, typer.Option(help="Covariates whose numbers are codes of categories.")] = "",
    persistent: Annotated[
        str | None,
        typer.Option(help="Indicators that repeat their errors, or none; by default the register."),
    ] = None,
    classes: Annotated[int, typer.Option(help="The number of hidden groups of persons.")] = 1,
    constant: Annotated[
        str, typer.Option(help="Cut a history where these columns change, such as sex.")
    ] = "",
    age: Annotated[str | None, typer.Option(help="Cut a history where this column of ages jumps.")] = None,
    lag: Annotated[
        int | None, typer.Option(help="Periods that a move spans; by default the usual gap.")
    ] = None,
    starts: Annotated[int, typer.Option(help="The number of starting points.")] = 5,
    seed: Seed = 0,
    read: ReadOption = None,
    sheet: SheetOption = None,
    select: SelectOption = None,
) -> None:
    """Estimate flows between labour states, as observed and corrected for misclassification."""
    from lfs_ssm.flows import estimate_flows
    from lfs_ssm.io import read_table, write_csv
    from lfs_ssm.production.sources import data_files
    from lfs_ssm.production.vintages.folder import write_file
    from lfs_ssm.report.flows import plot_flows
    from lfs_ssm.weighting.identifiers import plain_column

    names = ["flows", "shares", "errors", "parameters"]
    files = data_files(data)
    _check_folder(out, names, *files)
    terms = _split(f"{covariates},{error_covariates}")
    if strays := [name for name in _split(categorical) if name not in terms]:
        raise InputError(
            f"--categorical names {strays[0]}, which is not a covariate. Add it to --covariates."
        )
    numbers = [weight or "weight", *_split(age or "")]
    text = _split(",".join([person, status, register or "", strata, cluster, categorical, constant]))
    parts = [
        read_table(
            file,
            text=[name for name in text if name not in ("period", *numbers)],
            numbers=numbers,
            periods=["period"],
            optional=[] if weight else ["weight"],
            options=read_options(read, sheet, select),
        )
        for file in files
    ]
    table = parts[0] if len(parts) == 1 else _stacked(parts, files)
    for name in _split(",".join([person, strata, cluster])):
        table[name] = plain_column(table[name])
    result = estimate_flows(
        table,
        person=_split(person),
        status=status,
        register=register,
        states=_split(states) or None,
        weight=weight or ("weight" if "weight" in table else None),
        strata=_split(strata),
        cluster=_split(cluster),
        covariates=_split(covariates),
        error_covariates=_split(error_covariates),
        persistent=None if persistent is None else [] if persistent == "none" else _split(persistent),
        classes=classes,
        constant=_split(constant),
        age=age,
        lag=lag,
        starts=starts,
        seed=seed,
    )
    for name, part in zip(
        names, (result.table, result.shares, result.errors, result.parameters), strict=True
    ):
        write_csv(part, out / f"{name}.csv")
    summary = {name: getattr(result, name) for name in ("persons", "lag", "loglik", "bic")}
    write_file(out / "flows.json", json.dumps(summary, indent=2).encode() + b"\n")
    picture = io.BytesIO()
    plot_flows(result).savefig(picture, format="png", dpi=150)
    write_file(out / "flows.png", picture.getvalue())
    _show(f"{result}\nWrote the tables and flows.png in {out}.")


def allocate(
    frame: Annotated[
        Path, typer.Argument(metavar="FRAME", help="One row for each unit, or group of like units.")
    ],
    out: Out,
    variables: Annotated[
        str, typer.Option(help="Columns of predictions, with commas. NAME_variance holds their variances.")
    ],
    cv: Annotated[float | None, typer.Option(help="The largest coefficient of variation, like 0.05.")] = None,
    targets: Annotated[Path | None, typer.Option(help="A file of exceptions: variable, domain, cv.")] = None,
    domains: Annotated[str, typer.Option(help="Partitions to publish, such as region,sex:age.")] = "",
    planned: Annotated[
        str | None, typer.Option(help="Partitions of fixed size; by default the same.")
    ] = None,
    count: Annotated[str | None, typer.Option(help="The column with each row's number of units.")] = None,
    cost: Annotated[str | None, typer.Option(help="The column with the cost of a unit.")] = None,
    minimum: Annotated[int, typer.Option(help="The least sample in a planned domain.")] = 2,
    design_effect: Annotated[float, typer.Option(help="A factor on all variances.")] = 1.0,
    seed: Seed = 0,
    read: ReadOption = None,
    sheet: SheetOption = None,
    select: SelectOption = None,
) -> None:
    """Find the cheapest sample that meets precision targets in overlapping domains, and draw it."""
    from lfs_ssm import allocation
    from lfs_ssm.io import read_table, write_csv

    _check_folder(out, ["precision", "sizes", "sample"], frame, targets)
    variances = [f"{name}_variance" for name in _split(variables)]
    table = read_table(
        frame,
        text=_split(f"{domains},{planned or ''}".replace(":", ",")),
        numbers=_split(",".join([variables, *variances, count or "", cost or ""])),
        optional=variances,
        options=read_options(read, sheet, select),
    )
    if taken := [name for name in ("probability", "selected") if name in table]:
        raise InputError(f"{frame.name} has a column {taken[0]}, which sample.csv would replace. Rename it.")
    result = allocation.allocate(
        table,
        _split(variables),
        cv=cv,
        targets=None if targets is None else read_table(targets, text=["variable", "domain"], numbers=["cv"]),
        domains=_partitions(domains),
        planned=None if planned is None else _partitions(planned),
        count=count,
        cost=cost,
        minimum=minimum,
        design_effect=design_effect,
    )
    sample = table.assign(probability=result.probabilities, selected=result.draw(seed=seed))
    for name, part in (("precision", result.table), ("sizes", result.sizes), ("sample", sample)):
        write_csv(part, out / f"{name}.csv")
    _show(f"{result}\nWrote precision.csv, sizes.csv and sample.csv in {out}.")


def _stacked(tables: "list[pd.DataFrame]", files: list[Path]) -> "pd.DataFrame":
    """Messages then cite a row with its file."""
    import pandas as pd

    return pd.concat(
        table.set_axis(table.index.astype(str) + f" of {file.name}")
        for table, file in zip(tables, files, strict=True)
    )


def _split(names: str, separator: str = ",") -> list[str]:
    return list(dict.fromkeys(name.strip() for name in names.split(separator) if name.strip()))


def _partitions(text: str) -> list[list[str]]:
    return [_split(partition, ":") for partition in _split(text)]


def _check_folder(out: Path, tables: list[str], *sources: Path | None) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Name a folder.")
    for source in sources:
        if source is not None and source.resolve() in [(out / f"{name}.csv").resolve() for name in tables]:
            raise InputError(f"The results would overwrite {source}. Choose another --out.")


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    typer.echo(text.encode(encoding, "backslashreplace").decode(encoding))
