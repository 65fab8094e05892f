"""The swarms as agents. The flight and the joint stage both have them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from fusion_envs.core.errors import InputError, one_of, switch
from fusion_envs.core.features import box
from fusion_envs.engine.loading.protocols import Pilot
from fusion_envs.engine.loading.team import roles_in
from fusion_envs.engine.playing.asking import steer_each
from fusion_envs.engine.playing.own_rewards import RewardLike, own_reward
from fusion_envs.engine.stepping.airspace import Skies
from fusion_envs.engine.stepping.driver import Driver
from fusion_envs.flight.features import CELL_FEATURES, SWARM_FEATURES, View
from fusion_envs.flight.headings import checked_headings, headings_like, steering_by_headings
from fusion_envs.flight.observation import observe, states
from fusion_envs.flight.rewards import REWARDS, pay
from fusion_envs.flight.waypoints import steering_to_waypoints
from fusion_envs.model.flight import HOME, checked_steering
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.signals import (
    Added,
    Answers,
    Signals,
    answered,
    as_columns,
    numbers_for,
    of_swarms,
    width_of,
    with_features,
)
from fusion_envs.model.step.outcome import checked_choices
from fusion_envs.parallel.added import as_features
from fusion_envs.parallel.batch import Info, without_decisions

ACTION_KINDS = ("velocity", "waypoint", "heading")
_HOME_WEIGHT = 9
"""In the search for the waypoint most like an action, this makes home or not count most."""


class Swarms:
    """What the swarms observe, how they act, and what they are paid. It plays no step.

    The arguments are those of `FlightEnv`, and the extensions' `signals` in a first step.

    Attributes:
        added: What the extensions add to a swarm's observation and action.
        extras: The spaces of what an observation has beside its features, by key.
        in_view: (envs, APs, sites in view) the sites of the last observation, or -1.
    """

    ROLE = "pilot"
    DETAILS = {  # noqa: RUF012
        "airborne": False, "forced": False, "served": 0, "energy": 0.0, "welfare": 0.0,
    }  # fmt: skip
    in_view: np.ndarray

    def __init__(
        self,
        scenario: Scenario,
        signals: Signals,
        reward: RewardLike,
        actions: str,
        view: tuple[int, int],
        mask_in_observation: bool = False,
    ) -> None:
        self.own_reward = own_reward(reward, REWARDS)
        self._reward = str(reward)
        self.actions = one_of("actions", actions, ACTION_KINDS)
        self.view = View.checked(view)
        roles_in(scenario, self.ROLE)  # It refuses a scenario without flight.
        self.names = [f"ap_{k}" for k in range(scenario.agent_pairs)]
        self.added = added_to_swarms(signals, scenario.agent_pairs)
        if actions == "waypoint":
            self.added = without_decisions(self.added, actions)
        self._decisions = width_of(self.added.decisions)
        self.features = self.view.features + as_features(self.added.features)
        self.action_space = action_space(actions, self.view, self._decisions)

        self.extras: dict[str, spaces.Space[Any]] = {}
        if switch("mask_in_observation", mask_in_observation):
            if actions != "waypoint":
                raise InputError('Only waypoints have a mask: it needs actions="waypoint".')
            self.extras["action_mask"] = spaces.Box(0, 1, (self.view.waypoints,), np.int8)
        state = SWARM_FEATURES * scenario.agent_pairs + CELL_FEATURES * scenario.edge_servers
        self.state_space = box(state)

    def observe(self, driver: Driver, info: Info) -> np.ndarray:
        """(envs, APs, features). With waypoints, the mask is put in the info."""
        rows, self.in_view = observe(
            driver.round.parameters,
            driver.episode_step,
            _skies_of(driver)[:],
            self.view.sites,
            self.view.swarms,
        )
        if self.actions == "waypoint":
            is_site = self.in_view >= 0
            info["action_mask"] = np.insert(is_site, 0, True, axis=2).astype(np.int8)  # 0 is home.
        if self.added.features:
            return with_features(rows, of_swarms(driver.signals.features, len(self.names)))
        return rows

    def state(self, driver: Driver) -> np.ndarray:
        return states(driver.round.parameters, driver.episode_step, _skies_of(driver)[:])

    def steering(self, driver: Driver, actions: Any) -> np.ndarray:
        """The actions as the driver takes them. A wrong one is refused."""
        checked = self._checked(actions, driver.swarms.shape)
        if self.actions == "waypoint":
            return self._to_waypoints(driver, checked)
        if self.actions == "heading":
            return steering_by_headings(driver.scenario, driver.swarms, checked)
        return checked

    def consult(self, driver: Driver, pilots: Sequence[Pilot], answers: Answers) -> np.ndarray:
        """The pilots' actions. A decision that they leave open follows `answers` or its default."""
        steering = steer_each(driver, pilots)
        actions = np.ascontiguousarray(steering[..., : len(HOME)])
        if self.actions == "waypoint":
            return self._nearest_waypoints(driver, actions)
        if self.actions == "heading":
            actions = headings_like(driver.round.parameters, driver.swarms, actions)
        if not self._decisions:
            return actions
        decided = of_swarms(answered(driver.signals.decisions, [answers]), len(self.names))
        otherwise = numbers_for(as_columns(decided, driver.swarms.shape))
        given = steering[..., len(HOME) :]
        return np.concatenate([actions, np.where(np.isnan(given), otherwise, given)], axis=-1)

    def pay(self, driver: Driver, choices: np.ndarray) -> np.ndarray:
        """The rewards of the step that was just played with the users' choices."""
        if self.own_reward:
            return self.own_reward.for_swarms(driver.played(choices)).astype(np.float32)
        return pay(self._reward, driver.swarms, driver.net_utility)

    def details(self, driver: Driver, choices: np.ndarray) -> Info:
        return {name: driver.swarms[name].copy() for name in self.DETAILS}

    def as_row(self, actions: Sequence[Any]) -> np.ndarray:
        """Each swarm's action, as those of a batch of one episode. A fault names its swarm."""
        row = []
        for name, action in zip(self.names, actions, strict=True):
            try:
                row.append(self._checked(action, ()))
            except InputError as error:
                raise InputError(f"For {name!r}: {error}") from None
        return np.array(row)[None]

    def by_agent(self, actions: np.ndarray) -> list[Any]:
        """The opposite of `as_row`."""
        return actions[0].tolist() if self.actions == "waypoint" else list(actions[0])

    def _checked(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        if self.actions == "waypoint":
            return checked_choices(actions, shape, self.view.waypoints)
        if self.actions == "heading":
            return checked_headings(actions, shape, self._decisions)
        return checked_steering(actions, shape, self._decisions)

    def _to_waypoints(self, driver: Driver, waypoints: np.ndarray) -> np.ndarray:
        skies = _skies_of(driver)
        parameters = driver.round.parameters
        return steering_to_waypoints(parameters, skies.sites, skies.swarms, self.in_view, waypoints)

    def _nearest_waypoints(self, driver: Driver, steering: np.ndarray) -> np.ndarray:
        """For each swarm, the waypoint that leads most nearly where its pilot steers."""
        choices = [np.full(driver.swarms.shape, n, np.int64) for n in range(self.view.waypoints)]
        ways = np.array([self._to_waypoints(driver, waypoints) for waypoints in choices])
        steering[..., 2] = np.where(steering[..., 2] > 0, _HOME_WEIGHT, -_HOME_WEIGHT)
        return np.square(ways - steering).sum(axis=-1).argmin(axis=0)


def added_to_swarms(signals: Signals, swarms: int) -> Added:
    return Added.of(of_swarms(signals.features, swarms), of_swarms(signals.decisions, swarms))


def action_space(actions: str, view: View, decisions: int = 0) -> spaces.Space[Any]:
    if actions == "waypoint":
        return spaces.Discrete(view.waypoints)
    moves = 2 if actions == "heading" else 3
    return spaces.Box(-1, 1, (moves + decisions,), np.float32)


def _skies_of(driver: Driver) -> Skies:
    assert driver.airspace
    return driver.airspace.skies
