"""The population value in every region: the sum of its components' effects."""

from dataclasses import replace

import numpy as np

from lfs_ssm.kalman.graph import TRIAL
from lfs_ssm.structural.components.trend import LEVEL
from lfs_ssm.structural.equations.declarations import Declarations
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.component import Effect
from lfs_ssm.structural.toolkit.site import Site
from lfs_ssm.structural.toolkit.sums import Sum, Term, add_up


def shares_components(model: Specification) -> bool:
    """Whether the common shocks can reach all regions as one series, which makes the solver's work much smaller."""
    return (
        model.pooled
        and model.joint
        and 0 not in (model.fixed.get(LEVEL.sd.name), model.fixed.get(LEVEL.correlation.name))
        and all(part.alike_in_regions for part in model.components)
    )


class Population:
    """`value` is variables, and `trend`, `seasonal`, `slope` and `growth` are sums of them, [region, period].

    Regions either load on each common shock or, with `share`, on a common trend, seasonal and irregular. Both are
    the same model.
    """

    def __init__(self, site: Site, declared: Declarations, share: bool) -> None:
        self._declared = declared
        self.trend: Sum = []
        self.seasonal: Sum = []
        self.slope: Sum = []
        self.growth: Sum = []
        outside: Sum = []
        if share:
            effects, total = self._write(replace(site, common=True, coupled=False), [])
            assert declared.trend.level.loading is not None
            loading = site.index(declared.trend.level.loading)[:, 0]
            self._publish(effects, loading=loading)
            outside.append(Term(total, 1.0, loading))
        effects, self.value = self._write(replace(site, coupled=not share), outside)
        self._publish(effects)
        site.link(effects[0].variables[:, 1:], site.builder.add(TRIAL, 0, site.blocks[:, None]))
        for equations in declared.components:
            equations.observe(site, self.trend)

    def _write(self, site: Site, outside: Sum) -> tuple[list[Effect], np.ndarray]:
        """The effects, the level first, and their sum with the terms from `outside`."""
        effects = [effect for equations in self._declared.components for effect in equations.write(site)]
        total = effects.pop().variables if effects[-1].holds_sum else site.exact(site.time)[:, :, 0]
        added = [effect for effect in effects if effect.part_of not in ("slope", "growth")]
        add_up(site.builder, total, [Term(effect.variables, effect.base) for effect in added] + outside)
        return effects, total

    def _publish(self, effects: list[Effect], loading: np.ndarray | None = None) -> None:
        columns = {"trend": self.trend, "seasonal": self.seasonal, "slope": self.slope, "growth": self.growth}
        for effect in effects:
            if effect.part_of in columns:
                term = Term(effect.variables, effect.base)
                columns[effect.part_of].append(term if loading is None else term._replace(value=loading))
