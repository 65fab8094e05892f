"""Playing whole episodes with a planner and a scheduler, without an environment."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fusion_envs.core.errors import whole_number
from fusion_envs.core.promises import declares, twin
from fusion_envs.core.streams import episode_seeds
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.catalogue import ScenarioLike
from fusion_envs.engine.doubts import warn_of_doubts
from fusion_envs.engine.driver import Driver, takes_many
from fusion_envs.engine.plugins import (
    ForecasterLike,
    PlannerLike,
    SchedulerLike,
    load_planner,
    load_scheduler,
)
from fusion_envs.engine.protocols import Planner, Scheduler
from fusion_envs.engine.simulation import Episode, Simulation
from fusion_envs.model.deployment import Deployment, deploy
from fusion_envs.model.plan import Plan

BATCH_USERS = 2400


class Service:
    """A scheduler that serves episodes under their plans, beside a twin that has no contracts."""

    driver: Driver

    def __init__(self, scheduler: SchedulerLike) -> None:
        self.scheduler = load_scheduler(scheduler)
        self._unaided_scheduler = twin(self.scheduler)

    def start(self, episodes: Sequence[Episode]) -> None:
        self.driver = Driver(episodes)
        self._unaided_state = self.driver.carried
        self._open_round()

    def try_out(self, deployments: Sequence[Deployment]) -> np.ndarray:
        """What the plans would gain in this round. It leaves no trace in the scheduler."""
        return self._gains(deployments, twin(self.scheduler))

    def close_round(self, deployments: Sequence[Deployment]) -> np.ndarray:
        """Play the round, book it and open the next. Returns each episode's gain."""
        driver = self.driver
        gains = self._gains(deployments, self.scheduler)
        self.seconds = driver.seconds.sum(axis=1) / driver.timed.sum(axis=1)
        self.cut_short = driver.cut_short.sum(axis=1)
        if driver.close_round(deployments):
            self._open_round()
        return gains

    def _open_round(self) -> None:
        nothing = [deploy(episode.market, Plan.of()) for episode in self.driver.episodes]
        self._state = self.driver.carried
        self._unaided = self.driver.serve(nothing, self._unaided_scheduler, self._unaided_state)
        self._unaided_state = self.driver.carried

    def _gains(self, deployments: Sequence[Deployment], scheduler: Scheduler) -> np.ndarray:
        net_utility = self.driver.serve(deployments, scheduler, self._state)
        return net_utility - self._unaided - [deployment.cost for deployment in deployments]


class Played(NamedTuple):
    metrics: dict[str, float]
    """`unconverged` counts the plans and slots whose search was cut short."""
    timings: dict[str, float]
    """The mean time of a call, in ms."""
    plans: tuple[Plan, ...]


def play(
    simulation: Simulation, seeds: Sequence[int], planner: PlannerLike, scheduler: SchedulerLike
) -> Iterator[Played]:
    """Play the episodes of these seeds: in order, or long ones together if the scheduler can."""
    planner, service = load_planner(planner), Service(scheduler)
    scenario, count = simulation.scenario, 1
    keeps_order = scenario.rounds == 1 or declares(planner, "stateless")  # Of the planner's calls.
    if scenario.queues and keeps_order and takes_many(service.scheduler):
        steps = scenario.slots * scenario.steps_per_slot  # Each must have its turn to be timed.
        count = max(1, min(BATCH_USERS // scenario.users, steps))
    for first in range(0, len(seeds), count):
        episodes = [simulation.episode(seed) for seed in seeds[first : first + count]]
        yield from _play_together(episodes, planner, service)


def _play_together(episodes: list[Episode], planner: Planner, service: Service) -> Iterator[Played]:
    gains, unconverged, planning, scheduling = np.zeros((4, len(episodes)))
    service.start(episodes)
    while not episodes[0].done:
        deployments = []
        for e, episode in enumerate(episodes):
            started = time.perf_counter()
            plan = planner.plan(episode.market, episode.planner_seed)
            planning[e] += time.perf_counter() - started
            deployments.append(deploy(episode.market, plan))
            unconverged[e] += not plan.converged
        gains += service.close_round(deployments)
        unconverged += service.cut_short
        scheduling += service.seconds
    for e, episode in enumerate(episodes):
        own = {"gain": float(gains[e]), "unconverged": float(unconverged[e])}
        seconds = {"plan_ms": planning[e], "schedule_ms": scheduling[e]}
        timings = {name: 1000 * float(total) / episode.round for name, total in seconds.items()}
        yield Played(episode.metrics() | own, timings, episode.plans)


def rollout(
    planner: PlannerLike = "off-aic2",
    scheduler: SchedulerLike = "pg-brd",
    *,
    forecaster: ForecasterLike = "pro-lnn",
    scenario: ScenarioLike = "default",
    trace: TraceLike = None,
    split: str = "test",
    episodes: int = 10,
    seed: int = 0,
) -> list[dict[str, float]]:
    """The metrics of each episode: those of an environment after `reset(seed=seed)`, in order."""
    seeds = episode_seeds(seed, whole_number("episodes", episodes, 1))
    simulation = Simulation(scenario, trace, split, forecaster)
    warn_of_doubts(simulation)
    return [played.metrics for played in play(simulation, seeds, planner, scheduler)]
