"""The offline stage as a game, without the trappings of an environment API."""

from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core.errors import InputError, one_of
from fusion_envs.core.promises import twin
from fusion_envs.engine.protocols import Planner, Scheduler
from fusion_envs.engine.round import RoundTasks
from fusion_envs.engine.simulation import Simulation
from fusion_envs.model.deployment import deploy
from fusion_envs.model.draft import END_ROUTE, Draft, actions_of
from fusion_envs.model.plan import Plan
from fusion_envs.rendering.scene import Scene

REWARDS = ("welfare", "planned")
REWARD_UNIT = 1000.0
"""Rewards are money divided by this."""


def checked_reward(reward: str) -> str:
    return one_of("reward", reward, REWARDS)


class Schedulers(NamedTuple):
    """The one that serves the users, and its twin for the run without contracts."""

    real: Scheduler
    unaided: Scheduler

    @classmethod
    def of(cls, scheduler: Scheduler) -> "Schedulers":
        return cls(scheduler, twin(scheduler))


class OfflineGame:
    """One episode of the offline stage."""

    def __init__(
        self, simulation: Simulation, schedulers: Schedulers, reward: str, seed: int
    ) -> None:
        self.episode = simulation.episode(seed)
        self.schedulers, self._realised = schedulers, reward == "welfare"
        self._gain = self._value = 0.0
        self._open_round()

    def act(self, action: Any) -> tuple[float, bool]:
        """Apply an action. Returns the reward, and whether the action was masked."""
        draft = self.draft
        action = checked_action(action, len(draft.mask))
        masked = action != END_ROUTE and not draft.mask[action]
        before = self._value
        if draft.act(action):
            if self._realised:
                self._value = self._round_gain(draft.plan, twin(self.schedulers.real))
            else:
                self._value = float(deploy(draft.market, draft.plan).tally["planned_welfare"][0])
        after = self._value
        if draft.done:
            gain = self._close_round()
            after = gain if self._realised else after
        return (after - before) / REWARD_UNIT, masked

    def consult(self, planner: Planner) -> list[int]:
        """The actions that build a planner's plan for this round."""
        draft = self.draft
        if draft.turn or draft.contracts:
            raise InputError("A planner plans a whole round: consult it before the first action.")
        plan = deploy(draft.market, planner.plan(draft.market, self.episode.planner_seed)).plan
        try:
            deploy(draft.market, plan._replace(allow_late=False))
        except InputError as error:
            raise InputError(
                f"{error} No action makes a late stop, so this plan cannot be played here. "
                "rollout() and the online environment take such a planner."
            ) from None
        self._reports = plan.reports
        return actions_of(draft.market, plan)

    def metrics(self) -> dict[str, float]:
        return {**self.episode.metrics(), "gain": self._gain}

    def scene(self) -> Scene:
        market = self.draft.market
        return Scene(market, self.episode.expected, deploy(market, self.draft.plan))

    def _open_round(self) -> None:
        self.draft = Draft(self.episode.market)
        self.tasks = RoundTasks(self.episode)
        self.deployment = deploy(self.draft.market, Plan.of())
        self._unaided = self.tasks.serve(self.deployment.providers, self.schedulers.unaided)
        self._value, self._reports = 0.0, 0

    def _round_gain(self, plan: Plan, scheduler: Scheduler) -> float:
        self.deployment = deploy(self.draft.market, plan)
        net_utility = self.tasks.serve(self.deployment.providers, scheduler)
        return net_utility - self._unaided - float(self.deployment.tally["fleet_cost"][0])

    def _close_round(self) -> float:
        gain = self._round_gain(Plan.of(self.draft.contracts, self._reports), self.schedulers.real)
        self._gain += gain
        self.episode.close_round(self.deployment, self.tasks.tallies)
        if not self.episode.done:
            self._open_round()
        return gain


def checked_action(action: Any, count: int) -> int:
    if isinstance(action, np.ndarray) and action.size == 1:
        action = action.item()
    if not isinstance(action, int | np.integer) or not 0 <= action < count:
        raise InputError(
            f"Invalid action {action!r}. Valid: the whole numbers 0 (end the route) to {count - 1}."
        )
    return int(action)
