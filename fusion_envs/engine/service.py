"""Serving whole rounds by a scheduler, with the UAVs and without them. The difference is `gain`."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from fusion_envs.core.promises import declares, start_episode, twin
from fusion_envs.engine.asking import (
    Effort,
    schedule_each,
    schedule_together,
    steer_each,
    takes_many,
)
from fusion_envs.engine.driver import Driver, Steer
from fusion_envs.engine.plugins import SchedulerLike, load_scheduler
from fusion_envs.engine.protocols import Pilot, Scheduler
from fusion_envs.engine.rounds import slots_differ
from fusion_envs.engine.simulation import Episode
from fusion_envs.engine.state import Carried
from fusion_envs.engine.step_outcome import Watcher
from fusion_envs.model.trading.deployment import Deployment, deploy
from fusion_envs.model.trading.plan import Plan


class Service:
    """A scheduler that serves episodes under their plans or pilot.

    A twin of the scheduler serves the same users without any UAV, which is called *unaided*.
    """

    def __init__(self, scheduler: SchedulerLike, pilot: Pilot | None = None) -> None:
        self.scheduler = load_scheduler(scheduler)
        self._unaided_scheduler = twin(self.scheduler)
        self._pilot = pilot

    def __deepcopy__(self, memo: dict[int, Any]) -> "Service":
        """The schedulers are copied as twins, which copes with one that cannot be copied whole."""
        for scheduler in (self.scheduler, self._unaided_scheduler):
            if id(scheduler) not in memo:
                memo[id(scheduler)] = twin(scheduler)
        other = copy.copy(self)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def start(self, episodes: Sequence[Episode], effort: Effort | None = None) -> None:
        """Begin to serve new episodes. What the methods take is noted in `effort`."""
        start_episode(self.scheduler)
        if self._unaided_scheduler is not self.scheduler:
            start_episode(self._unaided_scheduler)
        start_episode(self._pilot)
        scenario = episodes[0].simulation.scenario
        # Without memory each slot stands alone, so it is drawn once and played only if it changes.
        self._has_memory = scenario.queues or scenario.flight
        self._driver = Driver(episodes, keeps_draws=not self._has_memory)
        self._effort = effort
        self._unaided_state = self._driver.carried
        self._open_round()

    def try_out(
        self, deployments: Sequence[Deployment], watch: Watcher | None = None
    ) -> np.ndarray:
        """What the plans would gain in this round. It leaves no trace in the scheduler."""
        return self._gains(deployments, twin(self.scheduler), watch)

    def serve_round(
        self, deployments: Sequence[Deployment], watch: Watcher | None = None
    ) -> np.ndarray:
        """Play the round for good. Returns each episode's gain. `book_round` must follow."""
        return self._gains(deployments, self.scheduler, watch)

    def book_round(self, deployments: Sequence[Deployment]) -> None:
        """Book the round that was served, and open the next."""
        if self._driver.close_round(deployments):
            self._open_round()

    def close_round(
        self, deployments: Sequence[Deployment], watch: Watcher | None = None
    ) -> np.ndarray:
        """Serve the round and book it. Returns each episode's gain."""
        gains = self.serve_round(deployments, watch)
        self.book_round(deployments)
        return gains

    def _open_round(self) -> None:
        driver = self._driver
        self._aided_state = driver.carried
        no_contracts = [deploy(episode.market, Plan.of()) for episode in driver.episodes]
        self._unaided_welfare = self._serve(
            no_contracts, self._unaided_scheduler, self._unaided_state, steer=None, watch=None
        )
        self._unaided_state = driver.carried

    def _gains(
        self, deployments: Sequence[Deployment], scheduler: Scheduler, watch: Watcher | None
    ) -> np.ndarray:
        steer = None
        if self._pilot:
            pilots = [self._pilot] * len(deployments)
            steer = partial(steer_each, pilots=pilots, effort=self._effort)
        welfare = self._serve(deployments, scheduler, self._aided_state, steer, watch)
        return welfare - self._unaided_welfare

    def _serve(
        self,
        deployments: Sequence[Deployment],
        scheduler: Scheduler,
        state: Carried,
        steer: Steer | None,
        watch: Watcher | None,
    ) -> np.ndarray:
        """Play the round from that state, in place of any earlier run. Returns its welfare."""
        driver = self._driver
        earlier_providers = driver.providers
        driver.deploy(deployments)
        if self._has_memory:
            driver.go_on_from(state)

        steps: Sequence[int] = range(driver.steps)
        may_skip = declares(scheduler, "stateless") and not self._has_memory and not watch
        if may_skip and earlier_providers is not None:
            differ = slots_differ(earlier_providers, cast(np.ndarray, driver.providers))
            steps = differ.nonzero()[0].tolist()
        is_together = len(deployments) > 1 and takes_many(scheduler)
        for t in steps:
            driver.open(t, steer)
            if is_together:
                choices = schedule_together(driver, scheduler, self._effort)
            else:
                choices = schedule_each(driver, [scheduler] * len(deployments), self._effort)
            driver.play(choices)
            if watch:
                watch(driver.played(choices))

        tallies = driver.round.tallies
        welfare = (tallies["net_utility"] - tallies["fleet_cost"]).sum(axis=1)
        return welfare - [deployment.cost for deployment in deployments]
