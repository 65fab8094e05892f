"""What a picture shows."""

from typing import NamedTuple

import numpy as np

from fusion_envs.engine.driver import Driver
from fusion_envs.model.deployment import Deployment
from fusion_envs.model.market import Market
from fusion_envs.model.slot import Slot


class Scene(NamedTuple):
    market: Market
    expected: np.ndarray
    """(ESs, slots) users by the realised loads. The viewer sees these; no agent does."""
    deployment: Deployment
    t: int | None = None
    """The slot on show, or None in the offline stage."""
    slot: Slot | None = None
    profile: np.ndarray | None = None
    """The actions that took effect, once the slot is played."""

    @classmethod
    def of(cls, driver: Driver, deployment: Deployment, played: bool = False) -> "Scene":
        """The open step of a driver's first episode."""
        episode, profile = driver.episodes[0], driver.outcome.profiles[0].copy() if played else None
        return cls(episode.market, episode.expected, deployment, driver.t, driver.slot(0), profile)
