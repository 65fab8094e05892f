"""Swarms that choose their height."""

from typing import Any

import numpy as np

import fusion_envs

_BEST_ANGLES = {None: 0, "suburban": 20.3, "urban": 42.4, "dense-urban": 54.6, "high-rise": 75.5}
"""The elevation (degrees) with the least mean loss in dB, at a path-loss exponent of 2."""


class Altitude(fusion_envs.Extension):
    """Each swarm in the air makes for the `altitude` that it decides: 0 is `lowest`, 1 `highest`.

    Flying higher lengthens the links, but with a `terrain` it also clears the buildings. By default
    a swarm takes the height at which its farthest user sees it at the best angle.

    Args:
        lowest, highest: The limits of the height (m).
        speed: Of climbing and sinking (m/s).
        drain: The battery that climbing a metre takes, in seconds of hovering. The default is the
            work of lifting 20 N, at the hovering power of 168 W. Sinking is free.
    """

    def __init__(
        self, lowest: float = 20.0, highest: float = 200.0, speed: float = 5.0, drain: float = 0.12
    ) -> None:
        if not (0 < lowest < highest and speed > 0 and drain >= 0):
            raise ValueError(
                "It needs 0 < lowest < highest, a speed above 0, and no drain below 0."
            )
        self.lowest = lowest
        self.highest = highest
        self.speed = speed
        self.drain = drain

    def start(self, step: Any) -> None:
        if not step.scenario.flight:
            raise fusion_envs.InputError("altitude needs flight, as 'joint' and 'field' have.")
        self.metre_steps = 0.0
        self.flown_steps = 0

    def prepare(self, step: Any) -> None:
        swarms = step.swarms
        users = step.users
        is_linked = users.snr[:, swarms.provider] > 0
        distances = np.hypot(users.x[:, None] - swarms.x, users.y[:, None] - swarms.y)
        farthest = (distances * is_linked).max(axis=0)
        best = farthest * np.tan(np.radians(_BEST_ANGLES[step.scenario.terrain]))
        wanted = np.where(is_linked.any(axis=0), best, swarms.height)
        swarms.features["height"] = self._as_level(swarms.height)
        swarms.features["farthest_user"] = farthest / step.scenario.coverage
        swarms.decisions["altitude"] = self._as_level(wanted).clip(0, 1)

    def act(self, step: Any) -> None:
        swarms = step.swarms
        wanted = self.lowest + swarms.decisions["altitude"] * (self.highest - self.lowest)
        most = self.speed * step.seconds
        climb = np.clip(wanted - swarms.height, -most, most) * swarms.airborne
        swarms.height += climb
        swarms.drain += self.drain * climb.clip(0)

    def finish(self, step: Any) -> None:
        self.metre_steps += step.swarms.height[step.swarms.airborne].sum()
        self.flown_steps += step.swarms.airborne.sum()

    def metrics(self) -> dict[str, float]:
        return {"mean_height": self.metre_steps / max(self.flown_steps, 1)}

    def _as_level(self, heights: np.ndarray) -> np.ndarray:
        return (heights - self.lowest) / (self.highest - self.lowest)
