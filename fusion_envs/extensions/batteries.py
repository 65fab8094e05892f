"""Devices that run on batteries."""

from typing import Any

import numpy as np

import fusion_envs


class Batteries(fusion_envs.Extension):
    """Each device has a battery, which starts half full and harvests a little in each step.

    A device that cannot afford a whole step at its levels is slowed down until it can.

    Args:
        capacity: Of a battery (J).
        harvest: The mean power that a device harvests (W).
    """

    def __init__(self, capacity: float = 20.0, harvest: float = 0.3) -> None:
        if not (capacity > 0 and harvest >= 0):
            raise ValueError("It needs a capacity above 0, and no harvest below 0.")
        self.capacity = capacity
        self.harvest = harvest

    def start(self, step: Any) -> None:
        self.charge = np.full(len(step.users), self.capacity / 2)

    def prepare(self, step: Any) -> None:
        step.users.features["charge"] = self.charge / self.capacity

    def act(self, step: Any) -> None:
        users = step.users
        watts = users.frequency**3 * users.local_power + users.power * users.radio_power
        affordable = np.minimum(1, self.charge / np.maximum(watts * step.seconds, 1e-12))
        users.power *= affordable
        users.frequency *= affordable ** (1 / 3)

    def finish(self, step: Any) -> None:
        harvested = step.random.uniform(0, 2 * self.harvest * step.seconds, len(step.users))
        self.charge = np.clip(self.charge - step.users.energy + harvested, 0, self.capacity)

    def metrics(self) -> dict[str, float]:
        return {"final_charge": self.charge.mean()}
