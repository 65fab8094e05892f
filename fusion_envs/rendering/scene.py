"""What a picture shows."""

from typing import NamedTuple

import numpy as np

from fusion_envs.engine.driver import Driver
from fusion_envs.model.step.slot import Slot
from fusion_envs.model.trading.deployment import Deployment
from fusion_envs.model.trading.market import Market


class Scene(NamedTuple):
    market: Market
    expected: np.ndarray
    """(ESs, slots) users by the realised loads. The viewer sees these; no agent does."""
    deployment: Deployment
    spells: np.ndarray | None = None
    """(2, ESs, slots) the outages and crowds. The viewer sees those to come, too."""
    t: int | None = None
    """The step on show, or None in the offline stage."""
    slot: Slot | None = None
    hosts: np.ndarray | None = None
    """The provider at which each user had a seat, or -1, once the step is played."""
    velocities: np.ndarray | None = None
    """(users, 2) m/s, if they walk."""
    swarms: np.ndarray | None = None

    @classmethod
    def of(cls, driver: Driver, played: bool = False) -> "Scene":
        """The open step of a driver's first episode."""
        episode, walkers = driver.episodes[0], driver.round.walkers[0]
        hosts = driver.outcome.results["host"][0].copy() if played else None
        velocities = np.column_stack([walkers["east"], walkers["north"]]) if len(walkers) else None
        slot = driver.slot(0) if hasattr(driver, "step") else None  # Swarms are yet to move.
        swarms = driver.carried.swarms[0].copy() if driver.scenario.flight else None
        round_ = episode.market, episode.expected, driver.deployments[0], episode.spells
        return cls(*round_, driver.t, slot, hosts, velocities, swarms)

    @property
    def slot_number(self) -> int | None:
        return None if self.t is None else self.t // self.market.scenario.steps_per_slot
