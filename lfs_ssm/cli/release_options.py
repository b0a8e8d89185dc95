"""The options that the commands for one release share with `batch`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lfs_ssm.cli.reading import AggregateOption, ReadOption, SelectOption, SheetOption, read_options

if TYPE_CHECKING:
    from lfs_ssm.io import ReadOptions

FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `fit` wrote.")]
DataOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--data",
        metavar="PATH",
        help="A file, folder or pattern, in place of the model file's data. Repeatable.",
    ),
]
RotationOption = Annotated[
    str | None,
    typer.Option("--rotation", metavar="PATTERN", help="Such as 6, 4-8-4, 1-2(5), canada or us-cps."),
]
KindOption = Annotated[
    str | None,
    typer.Option("--kind", metavar="KIND", help="rate (the default), mean, or total for counts that add up."),
]
NoReportOption = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]


@dataclass(frozen=True)
class Fitting:
    rotation: RotationOption = None
    kind: KindOption = None
    no_benchmark: Annotated[
        bool,
        typer.Option("--no-benchmark", help="Do not make regions add up to the aggregate direct estimate."),
    ] = False
    separate: Annotated[bool, typer.Option("--separate", help="Fit each region by itself.")] = False
    scale: Annotated[
        str | None,
        typer.Option(
            "--scale",
            metavar="SCALE",
            help="additive or multiplicative; by default auto, and the data choose.",
        ),
    ] = None
    no_seasonal: Annotated[
        bool,
        typer.Option("--no-seasonal", help="Leave the seasonal component out, as for a very short series."),
    ] = False

    def keywords(self) -> dict[str, Any]:
        values = dict(vars(self))
        return {
            "benchmark": not values.pop("no_benchmark"),
            "seasonal": not values.pop("no_seasonal"),
            **values,
        }


@dataclass(frozen=True)
class Updating:
    refit: Annotated[bool, typer.Option("--refit", help="Estimate the parameters again.")] = False
    revise: Annotated[bool, typer.Option("--revise", help="Accept changes to past data.")] = False
    allow_missing: Annotated[
        bool, typer.Option("--allow-missing", help="Accept that a region or a period has no data.")
    ] = False
    allow_jump: Annotated[
        bool, typer.Option("--allow-jump", help="Accept a jump that looks like a change of unit.")
    ] = False


@dataclass(frozen=True)
class Reading:
    read: ReadOption = None
    sheet: SheetOption = None
    select: SelectOption = None
    aggregate: AggregateOption = None

    def options(self) -> "ReadOptions":
        return read_options(self.read, self.sheet, self.select, aggregate=self.aggregate)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: a parameter that is a dataclass becomes one option for each field."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: item.annotation for name, item in own.items() if is_dataclass(item.annotation)
    }

    @wraps(command)
    def gather(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    flat = [
        option.replace(kind=option.KEYWORD_ONLY)
        for name, item in own.items()
        for option in (inspect.signature(groups[name]).parameters.values() if name in groups else [item])
    ]
    gather.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gather.__annotations__ = {option.name: option.annotation for option in flat}
    return gather
