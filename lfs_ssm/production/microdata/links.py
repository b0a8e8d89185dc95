"""How many people are found again in the next interview, against what the rotation implies."""

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError
from lfs_ssm.survey import Rotation
from lfs_ssm.survey.problems import listing
from lfs_ssm.weighting.identifiers import labels_of

COLUMNS = ["period", "expected", "linked", "link_rate"]
# Nonresponse and moves cost real surveys up to a fifth of their links.
_LOW_RATE = 0.75
LEAST_FOR_CHAIN = 0.6
_FEWEST_EXPECTED = 20
_CAUSES = "Check that the identifiers are whole and are coded alike in both periods, and the rotation"
Counts = dict[str, np.ndarray]
"""For each region, the records of each panel."""


class Links:
    """Takes each period's records in turn. With `least`, a lower link rate is an error."""

    def __init__(self, rotation: Rotation, lag: int | None = None, *, least: float = 0.0) -> None:
        self._rotation, self._lag, self._least = rotation, lag or rotation.replacement_lag, least
        self._earlier: dict[int, tuple[np.ndarray, Counts | None]] = {}
        self._rows: list[tuple[pd.Period, int, int, float]] = []

    def remember(self, ordinal: int, keys: np.ndarray) -> None:
        """A period from an earlier run."""
        self._earlier[ordinal] = keys, None

    def see(self, period: pd.Period, keys: np.ndarray, persons: pd.DataFrame) -> None:
        """`keys` are the records', which are distinct."""
        offsets, keys = self._rotation.offsets, np.sort(keys)
        region, names = (
            labels_of(persons["region"]) if "region" in persons else (np.zeros(len(keys), int), [""])
        )
        panel = (
            persons["panel"].to_numpy().astype(int) - 1 if "panel" in persons else np.zeros(len(keys), int)
        )
        counts = np.bincount(region.clip(0) * len(offsets) + panel, minlength=len(names) * len(offsets))
        cells = dict(
            zip((name.lstrip("0") for name in names), counts.reshape(-1, len(offsets)), strict=False)
        )
        if (before := self._earlier.get(period.ordinal - self._lag)) is not None:
            expected = self._expected(cells, before[1], "panel" in persons)
            if expected:
                merged = np.sort(
                    np.concatenate([keys, before[0]]), kind="stable"
                )  # quick for two sorted runs
                linked = int(np.count_nonzero(merged[1:] == merged[:-1]))
                self._rows.append((period, expected, linked, linked / expected))
                self._check(*self._rows[-1])
        self._earlier = {at: kept for at, kept in self._earlier.items() if at > period.ordinal - self._lag}
        self._earlier[period.ordinal] = keys, cells

    def _expected(self, now: Counts, before: Counts | None, panels: bool) -> int:
        """The records whose panel was interviewed in their region in the earlier period."""
        offsets = self._rotation.offsets
        shared = [region for region in now if before is None or region in before]
        counts = np.array([now[region] for region in shared]).reshape(-1, len(offsets))
        if not panels:
            return round(counts.sum() * self._rotation.overlap(self._lag))
        later, earlier = np.nonzero(np.subtract.outer(offsets, offsets) == self._lag)
        if before is None or not shared:
            return int(counts[:, later].sum())
        return int(
            (counts[:, later] * (np.array([before[region] for region in shared])[:, earlier] > 0)).sum()
        )

    def _check(self, period: pd.Period, expected: int, linked: int, rate: float) -> None:
        if rate < self._least and expected >= _FEWEST_EXPECTED:
            raise InputError(
                f"{period}: only {linked:,} of the {expected:,} people who should be in {period - self._lag} too are "
                f"linked ({rate:.0%}). {_CAUSES}. If the loss is real, set minimum_link_rate in [microdata] lower."
            )

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=COLUMNS)


def describe(table: pd.DataFrame) -> str:
    lowest = table.loc[table["link_rate"].idxmin()]
    rate = table["linked"].sum() / table["expected"].sum()
    worst = f", and {lowest['link_rate']:.0%} at the least, in {lowest['period']}" if len(table) > 1 else ""
    return f"Link rate: {rate:.0%} of the people whom the rotation brings back are found again{worst}."


def doubts(table: pd.DataFrame) -> list[str]:
    """A sentence on the periods whose link rate is far too low, if there are any."""
    low = table[(table["link_rate"] < _LOW_RATE) & (table["expected"] >= _FEWEST_EXPECTED)]
    if low.empty:
        return []
    places = listing(f"{row.period} ({row.link_rate:.0%})" for row in low.itertuples())
    return [f"Far fewer people are linked than the rotation implies in {places}. {_CAUSES}."]
