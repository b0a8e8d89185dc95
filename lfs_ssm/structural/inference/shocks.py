"""Runs through the data in real time, and lets a rule widen each period's shocks."""

from lfs_ssm.kalman.realtime import ShiftMonitor
from lfs_ssm.structural.equations.jumps import Jumps
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.mixture_rule import MixtureRule
from lfs_ssm.structural.inference.threshold_rule import ThresholdRule
from lfs_ssm.structural.toolkit.unknowns import Named


class ShockFinder:
    def __init__(self, system: System) -> None:
        self._system, shocks = system, system.sample.model.shocks
        self._monitor = None
        if shocks is not None and shocks.level:
            self._monitor = ShiftMonitor(system.graph, apart=system.apart)

    @property
    def active(self) -> bool:
        return self._monitor is not None

    def find(self, parameters: Named) -> Jumps:
        system = self._system
        if self._monitor is None:
            return Jumps.none(*system.sample.shape[:2])
        vector = system.values.evaluate(parameters)
        rule = (ThresholdRule if system.sample.choices.shock_rule == "threshold" else MixtureRule)(
            system, vector
        )
        self._monitor.scan(system.graph.numbers(vector), rule)
        return rule.jumps
