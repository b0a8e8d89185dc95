"""Register series that move with the regions' trends."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from lfs_ssm.messages import InputError
from lfs_ssm.structural.components.irregular import IRREGULAR
from lfs_ssm.structural.components.regressors import centre_and_scale
from lfs_ssm.structural.components.seasonal import SEASONAL, Seasonal, SeasonalEquations
from lfs_ssm.structural.components.trend import LEVEL, SLOPE, TrendEquations
from lfs_ssm.structural.toolkit.averages import masked_mean, opening_mean, yearly_movement
from lfs_ssm.structural.toolkit.catalogue import Catalogue, Shock, Source
from lfs_ssm.structural.toolkit.component import Component, Equations
from lfs_ssm.structural.toolkit.settings import Data, Table
from lfs_ssm.structural.toolkit.unknowns import Prior, Unknown, Value
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site
    from lfs_ssm.structural.toolkit.sums import Sum


class Companion(Component):
    """Series x observed without survey error, such as claimant counts, whose trends share the regions' shocks.

        x[a,t] = loading trend[a,t] + a trend, a seasonal and an irregular of its own

    Parameters
    ----------
    data : DataFrame
        `period`, `region`, and a number column for each series, in any unit. Gaps are allowed, and periods after
        the survey's last inform the forecast.
    """

    rank: ClassVar[int] = 4
    type: Literal["companion"] = "companion"
    data: Data

    def column_scales(self, survey: Survey, size: np.ndarray, pooled: bool) -> dict[str, np.ndarray]:
        scales = {}
        for name in self.data.columns:
            values = self.data.grid(name, survey.regions, survey.periods, "Companion")
            if self.data.region is None and len(survey.regions) > 1:
                raise InputError(
                    f"The companion {name!r} needs a region column. A national series is a regressor."
                )
            square, level = yearly_movement(values, survey.periods_per_year), masked_mean(values, 1)
            if np.nanmin(values, initial=0) == 0 and (level > 0).all() and pooled:
                # A count is taken as proportional to its region's value, so that one loading serves all.
                square = (level / size) ** 2 * masked_mean(square / level**2, None)
            scales[name] = centre_and_scale(opening_mean(values, 1), square)
        return scales

    def declare(self, catalogue: Catalogue) -> "CompanionEquations":
        return CompanionEquations(
            self.data, tuple(_declare_series(catalogue, name) for name in self.data.columns)
        )

    @property
    def alike_in_regions(self) -> bool:
        return False


@dataclass(frozen=True)
class _Series:
    name: str
    loading: Value
    components: tuple[Equations, ...]
    noise: Value


def _declare_series(catalogue: Catalogue, name: str) -> _Series:
    def loading_prior() -> Prior:
        typical = float(masked_mean(catalogue.context.movement(), None))
        return Prior("none", 0.0, 2 / typical, 0.1 / typical, firm=True)

    def own(source: Source) -> Shock:
        sd = Unknown(f"{name}_{source.sd.name}", replace(source.sd.prior, sd=1.5, step=0.2, firm=True))
        catalogue.add(sd)
        return Shock(catalogue.value(lambda at: (at[sd] * at(catalogue.scale)) ** 2))

    loading = Unknown(f"{name}_loading", Prior("none", 0.0, 2.0, 0.1))
    catalogue.add(loading, prior=loading_prior)
    components: tuple[Equations, ...] = (TrendEquations(own(LEVEL), own(SLOPE)),)
    if catalogue.context.year > 1:
        components += (SeasonalEquations(Seasonal(form="dummy", shrink=False), own(SEASONAL)),)
    return _Series(name, catalogue.value(lambda at: at[loading]), components, own(IRREGULAR).own)


@dataclass(frozen=True)
class CompanionEquations(Equations):
    data: Table
    series: tuple[_Series, ...]

    def observe(self, site: "Site", trend: "Sum") -> None:
        for series in self.series:
            effects = [effect for equations in series.components for effect in equations.write(site)]
            centre, scale = site.context.columns[series.name][:, :, None]
            x = self.data.grid(series.name, site.context.survey.regions, site.calendar, "Companion")
            observed = site.observe((x - centre) / scale, series.noise, series.loading, trend)
            for effect in effects:
                if effect.part_of in ("trend", "seasonal"):
                    site.link(observed, effect.variables)
