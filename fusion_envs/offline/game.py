"""The offline stage as a game, without the trappings of an environment API."""

from typing import Any

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.core.private import shown_to
from fusion_envs.engine.own_rewards import RewardLike, own_reward
from fusion_envs.engine.plugins import SchedulerLike
from fusion_envs.engine.protocols import Planner
from fusion_envs.engine.service import Service
from fusion_envs.engine.simulation import Episode, Simulation
from fusion_envs.model.building_blocks import score_plan
from fusion_envs.model.trading.deployment import Deployment, deploy
from fusion_envs.model.trading.draft import END_ROUTE, Draft, actions_of
from fusion_envs.model.trading.plan import Plan
from fusion_envs.rendering.scene import Scene

REWARDS = ("welfare", "planned")
REWARD_UNIT = 1000.0
"""Rewards are money divided by this. Realised welfare is also divided by the steps in a slot."""


class OfflineGame:
    """The episodes of one offline environment."""

    episode: Episode
    _value: float

    def __init__(
        self, simulation: Simulation, scheduler: SchedulerLike, reward: RewardLike
    ) -> None:
        if simulation.scenario.flight:
            raise InputError(
                "The offline stage makes contracts, which a scenario with flight does not have. "
                "Use fusion/Flight-v0, or set flight to false."
            )
        self._own = own_reward(reward, REWARDS)
        self._planned = reward == "planned"
        steps = 1 if self._planned else simulation.scenario.steps_per_slot
        self._unit = 1.0 if self._own else REWARD_UNIT * steps
        self.simulation, self._service = simulation, Service(scheduler)
        self.seed: int | None = None

    def reset(self, seed: int, first_row: int | None = None) -> None:
        self.episode = self.simulation.episode(seed, first_row)
        self._gain = 0.0
        self._service.start([self.episode])
        self._open_round()
        self.seed = seed

    def act(self, action: Any) -> tuple[float, bool]:
        """Apply an action. Returns the reward, and whether the action was masked."""
        draft, before = self.draft, self._value
        action = checked_action(action, len(draft.mask))
        masked = action != END_ROUTE and not draft.mask[action]
        if draft.act(action):
            trial = deploy(draft.market, draft.plan)
            planned = self._planned
            self._value = trial.planned_welfare if planned else self._serve(trial, False)[1]
        after = self._value
        if draft.done:
            final = deploy(draft.market, Plan.of(draft.contracts, self._reports))
            gain, value = self._serve(final, for_good=True)
            self._gain, after = self._gain + gain, after if self._planned else value
            if not self.episode.done:
                self._open_round()
        return (after - before) / self._unit, masked

    def consult(self, planner: Planner) -> list[int]:
        """The actions that build a planner's plan for this round."""
        draft = self.draft
        if draft.turn or draft.contracts:
            raise InputError("A planner plans a whole round: consult it before the first action.")
        answer = planner.plan(shown_to(planner, draft.market), self.episode.planner_seed)
        plan = deploy(draft.market, answer).plan
        if fault := score_plan(draft.market, plan._replace(allow_late=False)).fault:
            raise InputError(
                f"{fault} No action makes a late stop, so this plan cannot be played here. "
                "rollout() and the online environment take such a planner."
            )
        self._reports = plan.reports
        return actions_of(draft.market, plan)

    def metrics(self) -> dict[str, float]:
        return {**self.episode.metrics(), "gain": self._gain}

    def scene(self) -> Scene:
        market = self.draft.market
        return Scene(
            market, self.episode.expected, deploy(market, self.draft.plan), self.episode.spells
        )

    def _open_round(self) -> None:
        self.draft, self._value, self._reports = Draft(self.episode.market), 0.0, 0
        if self._own:
            self._value = self._serve(deploy(self.draft.market, Plan.of()), False)[1]

    def _serve(self, deployment: Deployment, for_good: bool) -> tuple[float, float]:
        """The round's gain under a plan, and its worth: that gain, or all users' own rewards."""
        serve, own = self._service.close_round if for_good else self._service.try_out, self._own
        if own:
            own.total = 0.0
        gain = serve([deployment], own.watch if own else None).item()
        return gain, own.total if own else gain


def checked_action(action: Any, count: int) -> int:
    if isinstance(action, np.ndarray) and action.size == 1:
        action = action.item()
    if not isinstance(action, int | np.integer) or not 0 <= action < count:
        raise InputError(
            f"Invalid action {action!r}. Valid: the whole numbers 0 (end the route) to {count - 1}."
        )
    return int(action)
