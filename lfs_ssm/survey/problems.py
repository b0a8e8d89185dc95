"""Gathers what is wrong with a table, so that one run reports all of it."""

import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from lfs_ssm.messages import InputError

_LISTED_PER_KIND = 20
_SHOWN_IN_MESSAGE = 8


class TableError(InputError):
    """One or more problems in a table. The message shows the first few and `problems` holds them all."""

    def __init__(self, problems: Sequence[str]) -> None:
        self.problems = tuple(problems)
        lines = list(problems[:_SHOWN_IN_MESSAGE])
        if len(problems) > len(lines):
            lines.append(f"... and {len(problems) - len(lines)} more; `lfs-ssm check FILE` lists them.")
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[type, tuple[tuple[str, ...]]]:
        return type(self), (self.problems,)


class NeedsArguments(InputError):
    """A refusal that these further command-line `arguments` would settle."""

    def __init__(self, message: str, arguments: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.arguments = tuple(arguments)


class Problems:
    """The problems found so far in `source`."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.found: list[str] = []

    def add(self, text: str, *, row: object = None) -> None:
        line = f"{self.source}: {text}" if row is None else f"{self.source}, row {row}: {text}"
        if line not in self.found:
            self.found.append(line)

    def add_each(self, positions: Any, rows: Any, describe: Callable[[int], str]) -> None:
        """One problem for each of the first `positions` in `rows`, and a count of the rest."""
        for position in positions[:_LISTED_PER_KIND]:
            self.add(describe(position), row=rows[position])
        if len(positions) > _LISTED_PER_KIND:
            rest = len(positions) - _LISTED_PER_KIND
            self.add(
                f"the same in {rest:,} more places, from here on.", row=rows[positions[_LISTED_PER_KIND]]
            )

    def raise_if_any(self) -> None:
        if self.found:
            raise TableError(self.found)


def quote(value: object) -> str:
    """A user's value for a message: short, and free of control characters."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def argument(text: str) -> str:
    """A hint's argument in quotes, ready to paste into a shell."""
    return shlex.quote(text) if re.search(r'[$`"\\]|!(?!=)', text) else f'"{text}"'


def pasteable(arguments: Iterable[str]) -> str:
    return " ".join(text if re.fullmatch(r"[\w./:-]+", text) else argument(text) for text in arguments)


def command_line(arguments: Iterable[str]) -> str:
    return f"lfs-ssm {pasteable(arguments)}"


def listing(values: Iterable[object], limit: int = 8) -> str:
    names = [name if name.isprintable() and len(name) <= 120 else quote(name) for name in map(str, values)]
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
