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
        episode = driver.episodes[0]
        has_seats = not driver.scenario.device_queues
        hosts = driver.seats.outcome.results["host"][0].copy() if played and has_seats else None
        walkers = driver.round.walkers[0]
        velocities = np.column_stack([walkers["east"], walkers["north"]]) if len(walkers) else None
        has_options = has_seats and hasattr(driver.seats, "step")  # Any swarms must move first.
        return cls(
            market=episode.market,
            expected=episode.expected,
            deployment=driver.deployments[0],
            spells=episode.spells,
            t=driver.t,
            slot=driver.slot(0) if has_options else None,
            hosts=hosts,
            velocities=velocities,
            swarms=driver.swarms[0].copy() if driver.airspace else None,
        )

    @property
    def slot_number(self) -> int | None:
        return None if self.t is None else self.t // self.market.scenario.steps_per_slot
