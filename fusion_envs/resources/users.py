"""The users with device queues as agents. The resources and the joint stage both have them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from fusion_envs.core.errors import InputError, switch
from fusion_envs.core.features import box
from fusion_envs.engine.loading.team import roles_in
from fusion_envs.engine.playing.own_rewards import RewardLike, own_reward
from fusion_envs.engine.stepping.driver import Driver
from fusion_envs.model.providers import ACTIONS
from fusion_envs.model.resources.devices import provider_mask
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.signals import (
    Added,
    Answers,
    Signals,
    answered,
    answers_for,
    as_columns,
    width_of,
    with_features,
)
from fusion_envs.parallel.added import as_features
from fusion_envs.parallel.batch import Info, without_decisions
from fusion_envs.resources.actions import HybridActions, actions_named
from fusion_envs.resources.features import FEATURES, PROVIDER_FEATURES
from fusion_envs.resources.observation import describe_providers, observe
from fusion_envs.resources.rewards import REWARDS, pay


class Users:
    """What the users observe, how they act, and what they are paid. It plays no step.

    The arguments are those of `ResourcesEnv`, and the extensions' `signals` in a first step.

    Attributes:
        added: What the extensions add to a user's observation and action.
        extras: The spaces of what an observation has beside its features, by key.
    """

    ROLE = "allocator"
    DETAILS = {  # noqa: RUF012
        "served": False, "provider": -1, "delay": 0.0, "energy": 0.0, "utility": 0.0, "late": 0,
    }  # fmt: skip

    def __init__(
        self,
        scenario: Scenario,
        signals: Signals,
        reward: RewardLike,
        actions: str,
        mask_in_observation: bool = False,
        graph: bool = False,
        full_state: bool = False,
    ) -> None:
        roles_in(scenario, self.ROLE)  # It refuses a scenario without device queues.
        self.names = scenario.user_names
        self.own_reward = own_reward(reward, REWARDS)
        self._reward = str(reward)
        self.actions = actions
        self.added = Added.of(signals.features["users"], signals.decisions["users"])
        if actions == "discrete":
            self.added = without_decisions(self.added, actions)
        self.features = FEATURES + as_features(self.added.features)
        self._kind = actions_named(actions, scenario.decisions, width_of(self.added.decisions))
        self.action_space = self._kind.space

        self.extras: dict[str, spaces.Space[Any]] = {}
        if switch("mask_in_observation", mask_in_observation):
            mask_space = spaces.Box(0, 1, (self._kind.mask_length,), np.int8)
            self.extras[self._kind.mask_key] = mask_space
        if switch("graph", graph):
            self.extras["providers"] = spaces.Box(-1, scenario.providers - 1, (ACTIONS,), np.int64)

        self._has_full_state = switch("full_state", full_state)
        state = PROVIDER_FEATURES * scenario.providers
        if self._has_full_state:
            state += self.features * scenario.users
        self.state_space = box(state)

    def observe(self, driver: Driver, info: Info) -> np.ndarray:
        """(envs, users, features). The mask, and any other extras, are put in the info."""
        stock = driver.device_queues.stock
        info[self._kind.mask_key] = self._kind.mask(_mask_of(driver))
        if "providers" in self.extras:
            info["providers"] = stock.links["provider"].copy()
        rows = observe(
            driver.round.parameters,
            driver.steps_left,
            stock.has_task,
            stock.tasks,
            stock.queues,
            stock.links,
            stock.providers,
        )
        if self.added.features:
            return with_features(rows, driver.signals.features["users"])
        return rows

    def state(self, driver: Driver) -> np.ndarray:
        hosts = driver.device_queues.stock.providers
        states = [describe_providers(driver.round.parameters, hosts.ravel())]
        if self._has_full_state:
            states.append(self.observe(driver, {}))
        return np.hstack([part.reshape(len(hosts), -1) for part in states])

    def choices(self, driver: Driver, actions: Any) -> np.ndarray:
        """The actions as the driver takes them. A wrong one is refused."""
        return self._kind.choices(actions, _mask_of(driver))

    def answers(self, driver: Driver, actions: Any) -> Answers:
        """What checked actions say to the extensions' decisions."""
        if not self.added.decisions:
            return {}
        return answers_for("users", self._kind.further_levels(actions), driver.signals.decisions)

    def like(self, driver: Driver, choices: np.ndarray, answers: Answers) -> Any:
        """The actions that say what allocators have answered."""
        # A closed provider means local, but the action that says so may differ.
        is_open = np.take_along_axis(_mask_of(driver), choices["action"][..., None], axis=-1)
        choices["action"][~is_open[..., 0]] = 0
        actions = self._kind.like(choices)
        if not self.added.decisions:
            return actions
        decided = answered(driver.signals.decisions, [answers])
        return self._kind.with_further(actions, as_columns(decided["users"], choices.shape))

    def pay(self, driver: Driver, choices: np.ndarray) -> np.ndarray:
        """The rewards of the step that was just played with these choices."""
        if self.own_reward:
            return self.own_reward.for_users(driver.played(choices)).astype(np.float32)
        return pay(self._reward, driver)

    def details(self, driver: Driver, choices: np.ndarray) -> Info:
        played = driver.played(choices)
        return {name: getattr(played, name).copy() for name in self.DETAILS}

    def as_row(self, actions: Sequence[Any]) -> Any:
        """Each user's action, as those of a batch of one episode. A fault names its user."""
        all_open = np.ones((len(actions), ACTIONS), np.bool_)
        try:
            row = self._stacked(actions)
            self._kind.choices(row, all_open[None])
        except (ValueError, TypeError):
            for name, action in zip(self.names, actions, strict=True):
                try:
                    self._kind.choices(action, all_open[0])
                except InputError as error:
                    raise InputError(f"For {name!r}: {error}") from None
            raise
        return row

    def by_agent(self, actions: Any) -> list[Any]:
        """The opposite of `as_row`."""
        if isinstance(actions, Mapping):
            pairs = zip(actions["provider"][0].tolist(), actions["levels"][0], strict=True)
            return [{"provider": provider, "levels": levels} for provider, levels in pairs]
        return actions[0].tolist() if actions.ndim == 2 else list(actions[0])

    def _stacked(self, actions: Sequence[Any]) -> Any:
        if not isinstance(self._kind, HybridActions):
            return np.array([actions])
        if not all(isinstance(action, Mapping) for action in actions):
            raise TypeError("The actions are not all dicts.")
        keys = {key for action in actions for key in action}
        return {key: np.array([[action.get(key) for action in actions]]) for key in keys}


def _mask_of(driver: Driver) -> np.ndarray:
    stock = driver.device_queues.stock
    return provider_mask(stock.has_task, stock.links)
