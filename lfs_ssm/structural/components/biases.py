"""Rotation biases: what each interview adds to its estimate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from lfs_ssm.structural.toolkit.catalogue import Catalogue, Shock, Source
from lfs_ssm.structural.toolkit.component import States
from lfs_ssm.structural.toolkit.settings import Settings
from lfs_ssm.structural.toolkit.unknowns import Prior

if TYPE_CHECKING:
    from lfs_ssm.structural.toolkit.site import Site

BIAS = Source.named("bias", Prior("log", 0.3, 1.0, 0.3), correlation=0.7)
DRIFT = Source.named("bias_drift", Prior("log", 0.03, 1.0, 0.3), correlation=0.7)


class RotationBiases(Settings):
    """The bias b of each interview j.

        b[a,t,j] = u[a,t,j] - anchor(u[a,t]),   u[a,t,j] = u[a,t-1,j] + drift shock

    Parameters
    ----------
    shrink : bool, default True
        Whether regions' biases are a common pattern plus a deviation. If not, they are diffuse.
    anchor : {"mean", "first"}, default "mean"
        Whether the biases sum to zero, or the first interview has none.
    drift : bool, default False
        Whether they wander over time.
    """

    shrink: bool = True
    anchor: Literal["mean", "first"] = "mean"
    drift: bool = False

    def declare(self, catalogue: Catalogue) -> "BiasEquations":
        noise = catalogue.context.noise
        opening = catalogue.shock(BIAS, noise) if self.shrink else None
        return BiasEquations(self.anchor, opening, catalogue.shock(DRIFT, noise) if self.drift else None)

    def states(self, panels: int) -> States:
        return States(
            own=panels * (self.shrink + 2 * self.drift),
            constants=0 if self.shrink else panels - 1,
            common=panels * self.drift,
        )


class Biases(NamedTuple):
    """`constants` [region, 1, panel - 1] times `basis` [panel, panel - 1], plus any `drift` [region, period, panel]."""

    constants: np.ndarray
    basis: np.ndarray
    drift: np.ndarray | None


@dataclass(frozen=True)
class BiasEquations:
    anchor: str
    opening: Shock | None
    drift: Shock | None

    def write(self, site: "Site") -> Biases:
        panels = site.context.survey.estimate.shape[2]
        identity = np.eye(panels)
        # [panel, free panel]: subtracts the mean, or the first interview.
        anchored = identity - (1 / panels if self.anchor == "mean" else identity[0])
        # One panel's bias follows from the others'.
        kept = slice(1, None) if self.anchor == "first" else slice(0, -1)
        basis = identity[:, kept] - (identity[:, -1:] if self.anchor == "mean" else 0.0)
        if self.opening is None:
            constants = site.diffuse(panels - 1)
        else:
            free, constants = site.shocked(self.opening, 0, states=panels), site.exact(0, panels - 1)
            site.link(constants[..., None], free[:, :, None], anchored[kept])
        if self.drift is None:
            return Biases(constants, basis, None)
        walks = site.shocked(self.drift, site.time, states=panels)
        site.link(walks[:, 1:], walks[:, :-1])
        drift = site.exact(site.time, panels)
        site.link(drift[..., None], walks[:, :, None], anchored)
        return Biases(constants, basis, drift)
