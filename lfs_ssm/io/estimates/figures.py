"""A typed table's direct estimates by region and period, before it is known which rows are regions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Figures:
    """Arrays of shape [name, period], NaN where there is no estimate. Names are in the file's order."""

    names: list[str]
    periods: pd.PeriodIndex
    value: np.ndarray
    se: np.ndarray
    # What adds up over regions: a count itself, or a rate's labour force. None for rates without one.
    size: np.ndarray | None
    # Each row's place in the arrays.
    cells: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, frame: pd.DataFrame, kind: str) -> "Figures":
        region, names = pd.factorize(frame["region"])
        periods = pd.period_range(frame["period"].min(), frame["period"].max())
        cells = region, frame["period"].array.asi8 - periods[0].ordinal
        seen = frame["estimate"].notna().to_numpy()

        def summed(values: np.ndarray) -> np.ndarray:
            at = np.ravel_multi_index(cells, (len(names), len(periods)))
            return np.bincount(at[seen], values[seen], len(names) * len(periods)).reshape(len(names), -1)

        weighted = kind == "rate" and "labour_force" in frame and frame["labour_force"][seen].notna().any()
        weight = frame["labour_force"].fillna(1).to_numpy() if weighted else np.ones(len(frame))
        total = summed(weight)
        total[total == 0] = np.nan
        # A count's panels add up, and are scaled up where some are missing.
        share = (np.nanmax(total) if kind == "total" else 1) * weight / total[cells]
        unseen = np.where(np.isnan(total), np.nan, 0)
        value = summed(share * frame["estimate"].to_numpy()) + unseen
        se = np.sqrt(summed((share * np.asarray(frame.get("se", np.nan))) ** 2)) + unseen
        return cls(
            list(names), periods, value, se, value if kind == "total" else total if weighted else None, cells
        )

    def rows(self, names: list[str] | tuple[str, ...]) -> list[int]:
        place = {name: at for at, name in enumerate(self.names)}
        return [place[name] for name in names]


def last_digit(values: np.ndarray) -> float:
    """The unit to which figures were rounded, such as 0.1 or 100. It is 0 if they were not."""
    given = values[np.isfinite(values)][:20_000]
    for unit in 10.0 ** np.arange(3, -7, -1):
        if (abs(given / unit - np.round(given / unit)) < 1e-4).all() and (abs(given) >= unit).any():
            return float(unit)
    return 0.0
