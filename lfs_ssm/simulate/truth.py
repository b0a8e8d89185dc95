"""The population values behind a simulated survey: supplied, or drawn from a structural model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError
from lfs_ssm.simulate.settings import PerRegion, by_region, check_range
from lfs_ssm.survey import Survey, parse_period
from lfs_ssm.survey.data import check_kind
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.validation import AGGREGATE

_SHOCKS = ("level", "slope", "seasonal", "irregular")


@dataclass(frozen=True, eq=False, repr=False)
class Truth:
    """Population values as read-only arrays of shape [region, period]; NaN for a component not known.

    Rates are percentages of `labour_force`. For totals it is the population that they are counted in.
    """

    periods: pd.PeriodIndex
    regions: tuple[str, ...]
    kind: str
    estimate: np.ndarray
    trend: np.ndarray
    seasonal: np.ndarray
    labour_force: np.ndarray

    def __post_init__(self) -> None:
        for name in ("estimate", "trend", "seasonal", "labour_force"):
            array = np.array(getattr(self, name), dtype=float)
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @classmethod
    def from_table(cls, frame: pd.DataFrame, *, kind: str = "rate") -> "Truth":
        """From `period, region, estimate, labour_force`, and `trend` and `seasonal` if they are known."""
        check_kind(kind)
        for name in ("period", "estimate", "labour_force"):
            if name not in frame:
                raise InputError(f"The true path has no column {name!r}. Add it.")
        keys = frame[[name for name in ("period", "region") if name in frame]]

        def on_grid(name: str) -> Survey:
            grid = Survey.from_table(keys.assign(estimate=frame[name]), kind="total", source=f"true {name}")
            for region, period, _ in np.argwhere(np.isnan(grid.estimate))[:1]:
                raise InputError(
                    f"The true path has no {name} for {grid.regions[region]} in {grid.periods[period]}. "
                    "Give every region in every period."
                )
            return grid

        grid = on_grid("estimate")
        estimate = grid.estimate[..., 0]
        trend, seasonal, labour_force = (
            on_grid(name).estimate[..., 0] if name in frame else np.full(estimate.shape, np.nan)
            for name in ("trend", "seasonal", "labour_force")
        )
        if (labour_force <= 0).any():
            raise InputError("The true path has a labour_force of 0 or less. Correct it.")
        return cls(grid.periods, grid.regions, kind, estimate, trend, seasonal, labour_force)

    @property
    def full_scale(self) -> np.ndarray:
        """The value that `estimate` would take if everyone had the status counted."""
        return np.full(self.estimate.shape, 100.0) if self.kind == "rate" else self.labour_force

    @property
    def table(self) -> pd.DataFrame:
        """`period, region, estimate, trend, seasonal, adjusted, change`, with the aggregate as `Total`."""
        regions = list(self.regions)
        columns = {"estimate": self.estimate, "trend": self.trend, "seasonal": self.seasonal}
        if len(regions) > 1:
            regions.append(AGGREGATE)
            weights = self.labour_force / self.labour_force.sum(axis=0) if self.kind == "rate" else 1.0
            columns = {
                name: np.vstack([part, (weights * part).sum(axis=0)]) for name, part in columns.items()
            }
        columns["adjusted"] = columns["estimate"] - columns["seasonal"]
        columns["change"] = np.diff(columns["adjusted"], prepend=np.nan)
        keys = {"period": self.periods.repeat(len(regions)), "region": regions * len(self.periods)}
        return pd.DataFrame(keys | {name: part.T.ravel() for name, part in columns.items()})

    def __repr__(self) -> str:
        return f"Truth({listing(self.regions)}; {self.periods[0]} to {self.periods[-1]})"


@dataclass(frozen=True, kw_only=True)
class StructuralTruth:
    """Pfeffermann and Bleuer's population model: level, slope, dummy seasonal and irregular.

    `labour_force` names the regions. Other settings are one number, or a mapping with one for each region.
    `level`, `slope` and `seasonal_amplitude` give the first period's state; the pattern peaks early in the
    year. Each `*_sd` is the standard deviation of a shock, and `correlations` are those between regions.
    """

    labour_force: Mapping[str, float]
    start: str = "2015-01"
    periods: int = 96
    kind: str = "rate"
    level: PerRegion = 10.0
    slope: PerRegion = 0.0
    seasonal_amplitude: PerRegion = 1.0
    level_sd: PerRegion = 0.12
    slope_sd: PerRegion = 0.004
    seasonal_sd: PerRegion = 0.03
    irregular_sd: PerRegion = 0.07
    correlations: Mapping[str, float] = field(
        default_factory=lambda: {"level": 0.5, "slope": 0.25, "seasonal": 0.8, "irregular": 0.0}
    )

    def __post_init__(self) -> None:
        check_kind(self.kind)
        check_range("periods", self.periods, 1)
        if (
            not isinstance(self.labour_force, Mapping)
            or not self.labour_force
            or AGGREGATE in self.labour_force
        ):
            raise InputError("labour_force must give each region's size, as in {'North': 400}, and no Total.")
        if (self._setting("labour_force") <= 0).any():
            raise InputError("labour_force must be above 0 in every region.")
        if unknown := sorted(set(self.correlations) - set(_SHOCKS)):
            raise InputError(f"correlations has {listing(unknown)}. Use {listing(_SHOCKS)}.")
        for name in _SHOCKS:
            check_range(f"{name}_sd", self._setting(f"{name}_sd"), 0)
            check_range(f"The correlation of {name} shocks", self.correlations.get(name, 0.0), 0, 1)

    def _setting(self, name: str) -> np.ndarray:
        return by_region(name, getattr(self, name), list(self.labour_force))

    def draw(self, seed: int | np.random.Generator = 0) -> Truth:
        generator = np.random.default_rng(seed)
        regions = tuple(self.labour_force)
        periods = pd.period_range(parse_period(self.start), periods=self.periods)
        shocks = {}
        for name in _SHOCKS:
            correlation = self.correlations.get(name, 0.0)
            common, own = np.split(generator.standard_normal((len(regions) + 1, self.periods)), [1])
            standard = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
            shocks[name] = self._setting(f"{name}_sd")[:, None] * standard
        shocks["slope"][:, 0], shocks["level"][:, 0] = self._setting("slope"), self._setting("level")
        shocks["level"][:, 1:] += shocks["slope"].cumsum(axis=1)[:, :-1]
        trend = shocks["level"].cumsum(axis=1)
        seasonal = self._seasonal(periods, shocks["seasonal"])
        labour_force = np.repeat(self._setting("labour_force")[:, None], self.periods, axis=1)
        estimate = trend + seasonal + shocks["irregular"]
        return Truth(periods, regions, self.kind, estimate, trend, seasonal, labour_force)

    def _seasonal(self, periods: pd.PeriodIndex, shocks: np.ndarray) -> np.ndarray:
        seasons = frequency_of(periods)
        if seasons == 1:
            return np.zeros(shocks.shape)
        angle = 2 * np.pi * (periods.asi8 % seasons) / seasons
        pattern = 0.9 * np.cos(angle - 0.6) + 0.25 * np.cos(2 * angle - 0.9)
        seasonal = self._setting("seasonal_amplitude")[:, None] * pattern
        for t in range(seasons - 1, len(periods)):
            seasonal[:, t] = shocks[:, t] - seasonal[:, t - seasons + 1 : t].sum(axis=1)
        return seasonal
