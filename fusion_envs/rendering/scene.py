"""What a picture shows."""

from typing import NamedTuple

import numpy as np

from fusion_envs.engine.stepping.driver import Driver
from fusion_envs.model.games import game_of
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.step.slot import Slot
from fusion_envs.model.trading.deployment import Deployment
from fusion_envs.model.trading.market import Market


def largest_task(scenario: Scenario) -> tuple[float, float]:
    """Its bits and its cycles, which give queues the same scale in every frame."""
    sizes = []
    if scenario.human_users:
        sizes.append(scenario.human_bits[1])
    if scenario.machine_users:
        sizes.append(scenario.machine_bits[1])
    return max(sizes), max(sizes) * scenario.cycles_per_bit


class DeviceScene(NamedTuple):
    """The users of a step with device queues. Arrays are (users,), but for `parts`."""

    tasks: np.ndarray
    """Each user's record of a task, which has its place even if it has no new task."""
    cycles: np.ndarray
    """The work in its processor's queue."""
    bits: np.ndarray
    """The work in its radio's queue."""
    is_busy: np.ndarray
    """Whether it has any task in the step."""
    targets: np.ndarray
    """The provider to which it sent, or -1."""
    has_dropped: np.ndarray
    parts: np.ndarray
    """(providers,) how many parts of tasks each held."""

    @classmethod
    def of(cls, driver: Driver, played: bool) -> "DeviceScene":
        """The first episode's queues: after the open step if it is played, and else before it."""
        devices = driver.devices(0)
        is_busy = devices.has_task.copy()
        is_busy[devices.queued["user"]] = True
        held = driver.device_queues.held
        usage = held.usage[0]
        queues = usage if played else devices.queues
        return cls(
            tasks=devices.tasks,
            cycles=queues["cycles"],
            bits=queues["bits"],
            is_busy=is_busy,
            targets=usage["target"],
            has_dropped=usage["dropped"] > 0,
            parts=held.traffic[0]["parts"],
        )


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
    devices: DeviceScene | None = None
    """With device queues, it stands for `slot` and `hosts`."""

    @classmethod
    def of(cls, driver: Driver, played: bool = False) -> "Scene":
        """The open step of a driver's first episode."""
        episode = driver.episodes[0]
        has_seats = game_of(driver.scenario).has_seats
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
            devices=None if has_seats else DeviceScene.of(driver, played),
        )

    @property
    def slot_number(self) -> int | None:
        return None if self.t is None else self.t // self.market.scenario.steps_per_slot
