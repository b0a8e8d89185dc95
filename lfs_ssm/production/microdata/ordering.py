"""From files in any order to their periods in order, with as few files in memory as that allows."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError
from lfs_ssm.production.sources import source_name
from lfs_ssm.weighting import records

# Records of several files can meet in one table, so a row's number also tells its file.
_ROWS_PER_FILE = 10**9


class OutOfOrder(Exception):
    """A file holds a period that was passed on already, so its first rows were no guide to it."""


def in_order(
    starts: dict[int, int], load: Callable[[int], pd.DataFrame], *, identified: bool
) -> Iterator[pd.DataFrame]:
    """Tables of whole periods. `starts` has the ordinal of the first period of each file to `load`.

    Unless people are `identified`, which shows repeats, two files may not hold the same sample.
    """
    order = sorted(starts, key=starts.__getitem__)
    held: list[tuple[pd.DataFrame, np.ndarray]] = []
    done = -np.inf
    for file, limit in zip(order, [*(starts[file] for file in order[1:]), np.inf], strict=True):
        if len(frame := load(file)):
            if (ordinals := frame["period"].array.asi8).min() <= done:
                raise OutOfOrder
            held.append((frame.set_axis(frame.index + file * _ROWS_PER_FILE) if file else frame, ordinals))
        ready = [(_rows(part, at < limit), at[at < limit].max()) for part, at in held if at.min() < limit]
        held = [(_rows(part, at >= limit), at[at >= limit]) for part, at in held if at.max() >= limit]
        if ready:
            parts, lasts = zip(*ready, strict=True)
            done = max(lasts)
            yield parts[0] if len(parts) == 1 else _stacked(parts, identified)


def _rows(frame: pd.DataFrame, kept: np.ndarray) -> pd.DataFrame:
    return frame if kept.all() else frame[kept]


def _stacked(parts: Sequence[pd.DataFrame], identified: bool) -> pd.DataFrame:
    stacked = pd.concat(parts)
    if not identified:
        cell = records.codes(stacked, [name for name in ("period", "region", "panel") if name in stacked])
        file, first = stacked.index.to_numpy() // _ROWS_PER_FILE, records.first_rows(cell)[cell]
        if (repeated := file != file[first]).any():
            raise InputError(
                f"Records, row {stacked.index[repeated][0]}: the same period, region and panel are also at row "
                f"{stacked.index[first[repeated][0]]}. Remove the copy, or name `person` to show that they differ."
            )
    return stacked


@contextmanager
def naming(files: Sequence[Any]) -> Iterator[None]:
    """Put the files' names in messages about their records."""

    def place(match: re.Match[str]) -> str:
        file, row = divmod(int(match[2]), _ROWS_PER_FILE) if len(files) > 1 else (0, match[2])
        name = source_name([files[file]])
        if match[1] == "Records,":
            return f"{name}, row {row}"
        return f"also at row {row} of {name}" if len(files) > 1 else match[0]

    try:
        yield
    except InputError as error:
        if "Records, row" not in str(error):
            raise
        raise InputError(re.sub(r"(Records,|also at) row (\d+)", place, str(error))) from None
