"""A published figure for several regions together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Aggregate:
    """A row of the file that is the sum or a weighted mean of regions, and so is not a region itself.

    Attributes
    ----------
    name : str
        As in the file.
    members : tuple of str
        The regions that make it up. Empty if they are not known, or not all in the file.
    estimate, se : ndarray of shape [period]
        Its own figures, in the data's unit, and NaN where the file has none.
    """

    name: str
    members: tuple[str, ...]
    estimate: np.ndarray
    se: np.ndarray

    def moved(self, periods: pd.PeriodIndex, onto: pd.PeriodIndex) -> "Aggregate":
        """The figures, which are for `periods`, for other periods."""
        at = periods.get_indexer(onto)
        return replace(self, estimate=np.append(self.estimate, np.nan)[at], se=np.append(self.se, np.nan)[at])

    def overlaid(self, newer: "Aggregate") -> "Aggregate":
        given = ~np.isnan(newer.estimate)
        return replace(
            self,
            estimate=np.where(given, newer.estimate, self.estimate),
            se=np.where(given, newer.se, self.se),
        )

    def as_json(self) -> dict[str, Any]:
        def plain(values: np.ndarray) -> list[float | None]:
            return [None if np.isnan(value) else value for value in values.tolist()]

        return {
            "name": self.name,
            "members": list(self.members),
            "estimate": plain(self.estimate),
            "se": plain(self.se),
        }

    @classmethod
    def from_json(cls, item: dict[str, Any]) -> "Aggregate":
        return cls(
            item["name"],
            tuple(item["members"]),
            np.array(item["estimate"], float),
            np.array(item["se"], float),
        )
