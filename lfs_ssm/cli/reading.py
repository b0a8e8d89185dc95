"""The reading options that every command with an input file shares.

Declare `read: ReadOption = None, sheet: SheetOption = None, select: SelectOption = None` and pass
`options=read_options(read, sheet, select)` to `read_table` or `read_survey`.
"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from lfs_ssm.messages import InputError

if TYPE_CHECKING:
    from lfs_ssm.io import ReadOptions

_PANEL = "Reading files"
_COLUMN_SHORTHANDS = (
    "period",
    "region",
    "panel",
    "estimate",
    "se",
    "labour_force",
    "n",
    "variance",
    "cv",
    "moe",
    "lower",
    "upper",
)

ReadOption = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="KEY=VALUE",
        help="Override a guess or name a column, such as decimal=comma or estimate=unemployed. Repeatable; "
        "`lfs-ssm check --help` lists the keys.",
        rich_help_panel=_PANEL,
    ),
]
SheetOption = Annotated[
    str | None,
    typer.Option("--sheet", help="A workbook's sheet, by name or counted from 1.", rich_help_panel=_PANEL),
]
SelectOption = Annotated[
    list[str] | None,
    typer.Option(
        "--select",
        metavar="COLUMN=VALUE",
        help="Keep only these rows or series; COLUMN!=VALUE leaves them out. Repeatable.",
        rich_help_panel=_PANEL,
    ),
]
AggregateOption = Annotated[
    str | None,
    typer.Option(
        "--aggregate",
        metavar="NAME",
        help="The region of the file that is the aggregate of the others, where that is not detected; or none.",
        rich_help_panel=_PANEL,
    ),
]


def read_options(
    read: list[str] | None = None,
    sheet: str | None = None,
    select: list[str] | None = None,
    *,
    base: "ReadOptions | None" = None,
    aggregate: str | None = None,
) -> "ReadOptions":
    """The command line's reading options, laid over `base` (such as a model file's) when there is one."""
    from lfs_ssm.io import ReadOptions

    values: dict[str, Any] = base.model_dump(exclude_defaults=True) if base else {}
    lists: dict[str, list[str]] = {"select": list(select)} if select else {}
    given: dict[str, str] = {}
    for item in read or ():
        key, equals, value = item.partition("=")
        if not equals or not value:
            raise InputError(f"--read {item!r} is not KEY=VALUE. Write, for instance, --read decimal=comma.")
        key, _, entry = key.strip().partition(".")
        key = key.lower().replace("-", "_")
        if key in _COLUMN_SHORTHANDS and not entry:
            key, entry = "columns", key
        if key in ("columns", "first_interview", "merge"):
            if not entry:
                raise InputError(f"--read {item!r} lacks a name. Write --read {key}.NAME=VALUE.")
            _once(f"{key}.{entry}", value, given)
            values.setdefault(key, {})[entry] = value
        elif entry:
            raise InputError(
                f"--read {item!r}: only columns, first_interview and merge take a name after a point."
            )
        elif key in ("missing", "select"):
            lists.setdefault(key, []).append(value)
        else:
            values[key] = _once(key, value, given)
    for key, flag in (("sheet", sheet), ("aggregate", aggregate)):
        if flag is not None:
            values[key] = _once(key, flag, given)
    return ReadOptions.build(values | lists, source="--read")


def _once(key: str, value: str, given: dict[str, str]) -> str:
    if given.setdefault(key, value) != value:
        raise InputError(
            f"{key.removeprefix('columns.')} is given twice, as {given[key]!r} and {value!r}. Keep one."
        )
    return value
