"""Unemployed, employed, the labour force and the unemployment rate, consistent with each other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError
from lfs_ssm.structural.fit import Fit
from lfs_ssm.structural.model import Model
from lfs_ssm.survey import Survey
from lfs_ssm.survey.variance_functions import Z95

_LEVELS = ("direct", "estimate", "trend", "adjusted")
_CHANGE_OF = {"change": "adjusted", "trend_change": "trend"}


def _se_of(name: str) -> str:
    return "se" if name == "estimate" else f"{name}_se"


@dataclass(frozen=True, repr=False)
class LabourForce:
    """The two counts are modelled; the rate, in percent, is their ratio, so all four always agree.

    Its standard errors use the delta method, with the correlation of the two counts' one-step prediction errors
    up to each period.
    """

    unemployed: Fit
    employed: Fit

    def __post_init__(self) -> None:
        _check(self.unemployed.survey, self.employed.survey)

    @property
    def smoothed(self) -> pd.DataFrame:
        """A fit's columns, for each `series`: unemployed, employed, labour_force and rate."""
        return self._combine(self.unemployed.smoothed, self.employed.smoothed, self._correlation().iloc[-1])

    @property
    def filtered(self) -> pd.DataFrame:
        unemployed = self.unemployed.filtered
        return self._combine(
            unemployed, self.employed.filtered, self._correlation()[unemployed["period"]].to_numpy()
        )

    def forecast(self, steps: int) -> pd.DataFrame:
        return self._combine(
            self.unemployed.forecast(steps), self.employed.forecast(steps), self._correlation().iloc[-1]
        )

    def __repr__(self) -> str:
        table = self.smoothed
        latest = table[table["period"] == table["period"].max()]
        wide = latest.pivot(index="region", columns="series", values="estimate").loc[
            latest["region"].unique()
        ]
        return f"{latest['period'].iloc[0]}\n{wide.to_string(float_format='{:,.1f}'.format)}"

    def _correlation(self) -> pd.Series:
        first, second = (fit.innovations.query("panel == 0") for fit in (self.unemployed, self.employed))
        both = first["standardised"].notna() & second["standardised"].notna()
        u, e = first["standardised"].where(both), second["standardised"].where(both)
        sums = pd.DataFrame({"uu": u * u, "ee": e * e, "ue": u * e}).groupby(first["period"]).sum().cumsum()
        # Ten imaginary uncorrelated pairs steady the first periods.
        return sums["ue"] / np.sqrt((sums["uu"] + 10) * (sums["ee"] + 10))

    @staticmethod
    def _combine(
        unemployed: pd.DataFrame, employed: pd.DataFrame, correlation: float | np.ndarray
    ) -> pd.DataFrame:
        def se(name: str, by_unemployed: pd.Series | float, by_employed: pd.Series | float) -> pd.Series:
            u, e = by_unemployed * unemployed[_se_of(name)], by_employed * employed[_se_of(name)]
            return (u**2 + e**2 + 2 * correlation * u * e) ** 0.5

        force, rate = unemployed.copy(), unemployed.copy()
        for name in (name for name in (*_LEVELS, "seasonal", *_CHANGE_OF) if name in unemployed):
            force[name], force[_se_of(name)] = unemployed[name] + employed[name], se(name, 1.0, 1.0)
            level = name if name in _LEVELS else _CHANGE_OF.get(name, "estimate")
            u, e = unemployed[level], employed[level]
            rate[name], rate[_se_of(name)] = (
                100 * u / (u + e),
                se(name, 100 * e / (u + e) ** 2, -100 * u / (u + e) ** 2),
            )
            if name in _CHANGE_OF:
                before = u - unemployed[name]
                rate[name] -= 100 * before / (before + e - employed[name])
        if "seasonal" in rate:
            rate["seasonal"] = rate["estimate"] - rate["adjusted"]
        for table in (force, rate):
            table["lower"], table["upper"] = (
                table["estimate"] - Z95 * table["se"],
                table["estimate"] + Z95 * table["se"],
            )
            if "irregular" in table:
                table["irregular"] = table["adjusted"] - table["trend"]
        rate[["lower", "upper"]] = rate[["lower", "upper"]].clip(0, 100)
        series = {"unemployed": unemployed, "employed": employed, "labour_force": force, "rate": rate}
        return pd.concat(series, names=["series", None]).reset_index(level=0).reset_index(drop=True)


def _check(unemployed: Survey, employed: Survey) -> None:
    if unemployed.kind != "total" or employed.kind != "total":
        raise InputError('Unemployed and employed are counts. Read both with kind="total".')
    if unemployed.regions != employed.regions or not unemployed.periods.equals(employed.periods):
        raise InputError("Unemployed and employed must cover the same regions and periods.")


def fit_labour_force(
    unemployed: Survey, employed: Survey, model: Model | None = None, *, employed_model: Model | None = None
) -> LabourForce:
    """Fit both counts. `employed_model` is for parts that differ, such as full-sample standard errors."""
    _check(unemployed, employed)
    model = model or Model()
    return LabourForce(model.fit(unemployed), (employed_model or model).fit(employed))
