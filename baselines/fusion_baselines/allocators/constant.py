"""A rule that answers extensions' decisions without looking, to show what each is worth."""

import numpy as np

from fusion_baselines.allocators.least_cost import LeastCost
from fusion_envs import Allocation, Devices


class ConstantDecisions:
    """`least-cost`, which also answers every decision of every extension with one level."""

    stateless = True

    def __init__(self, level: float) -> None:
        self.level = level
        self._rule = LeastCost()

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        defaults = devices.decisions
        levels = {name: np.full_like(defaults[name], self.level) for name in defaults}
        return self._rule.allocate(devices, seed)._replace(decisions=levels)


LOW = ConstantDecisions(0.25)
HIGH = ConstantDecisions(1.0)
