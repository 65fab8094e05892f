"""`FlightBatch`: the flight stage on arrays. The PettingZoo environment is a view of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from fusion_envs.core.errors import InputError, one_of, switch, whole_number
from fusion_envs.core.features import box
from fusion_envs.core.private import private_copy
from fusion_envs.core.promises import side_by_side
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.airspace import Skies
from fusion_envs.engine.asking import choose_for_users, steer_each
from fusion_envs.engine.catalogue import ScenarioLike, with_settings
from fusion_envs.engine.driver import Driver
from fusion_envs.engine.own_rewards import RewardLike, own_reward
from fusion_envs.engine.plugins import (
    DEFAULT_METHODS,
    AllocatorLike,
    ForecasterLike,
    PilotLike,
    SchedulerLike,
    fleet_role,
    load_users_method,
)
from fusion_envs.engine.simulation import Simulation
from fusion_envs.flight.features import CELL_FEATURES, SWARM_FEATURES, View
from fusion_envs.flight.observation import observe, states
from fusion_envs.flight.rewards import REWARDS, pay
from fusion_envs.flight.waypoints import headings
from fusion_envs.model.flight import checked_steering
from fusion_envs.model.sky import Sky
from fusion_envs.model.step.outcome import checked_choices
from fusion_envs.parallel.batch import Batch, Info

_HOME_WEIGHT = 9
"""In the search for the waypoint most like an action, this makes home or not count most."""


class FlightBatch(Batch):
    """`num_envs` episodes of the flight stage, on arrays of shape (envs, APs, …).

    The game and the arguments are those of `FlightEnv`, less `max_cycles`. Episodes end, restart
    and give their metrics as in `OnlineBatch`. With waypoints, `info["action_mask"]` is
    (envs, APs, 1 + sites in view).
    """

    ROLE = "pilot"
    DETAILS = {  # noqa: RUF012
        "airborne": False, "forced": False, "served": 0, "energy": 0.0, "welfare": 0.0,
    }  # fmt: skip

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "flight",
        trace: TraceLike = None,
        split: str = "train",
        forecaster: ForecasterLike = DEFAULT_METHODS["forecaster"],
        scheduler: SchedulerLike | None = None,
        reward: RewardLike = "own",
        render_mode: str | None = None,
        autoreset: bool = True,
        details: bool = False,
        mask_in_observation: bool = False,
        actions: str = "velocity",
        view: tuple[int, int] = (8, 3),
        allocator: AllocatorLike | None = None,
        **settings: Any,
    ) -> None:
        scenario = with_settings(FlightBatch, scenario, settings)
        self._reward = str(reward)
        self._own_reward = own_reward(reward, REWARDS)
        self._has_waypoints = one_of("actions", actions, ("velocity", "waypoint")) == "waypoint"
        self._view = View.checked(view)
        simulation = Simulation(scenario, trace, split, forecaster)
        fleet_role(simulation.scenario, self.ROLE)  # It refuses a scenario without flight.
        users_method = load_users_method(simulation.scenario, scheduler, allocator)
        super().__init__(num_envs, simulation, render_mode, autoreset, details)
        self._users_methods = side_by_side(users_method, self._num_envs)
        self._num_agents = simulation.scenario.agent_pairs
        self._declare_spaces(mask_in_observation)

    def sky(self, env: int = 0) -> Sky:
        """The current sky of one environment, as a pilot gets it."""
        env = whole_number("env", env, -self.num_envs, self.num_envs - 1)
        return private_copy(self._started().sky(env))

    def sites_in_view(self) -> np.ndarray:
        """(envs, APs, sites in view) the number of each, or -1. Waypoint n leads to entry n - 1."""
        self._started()
        return self._in_view.copy()

    def state(self) -> np.ndarray:
        """For central critics: every swarm's own features, then 14 of every site."""
        driver = self._started()
        return states(driver.round.parameters, driver.episode_step, _skies_of(driver)[:])

    def consult(self, pilot: PilotLike) -> np.ndarray:
        """The actions with which a pilot would play this step; or the waypoints most like them."""
        driver = self._started()
        pilots = self._consultants.of(pilot, is_first_step=driver.episode_step == 0)
        actions = steer_each(driver, pilots)
        return self._nearest_waypoints(driver, actions) if self._has_waypoints else actions

    def _declare_spaces(self, mask_in_observation: bool) -> None:
        extras = {}
        if switch("mask_in_observation", mask_in_observation):
            if not self._has_waypoints:
                raise InputError('Velocities have no mask: it needs actions="waypoint".')
            extras["action_mask"] = spaces.Box(0, 1, (self._view.waypoints,), np.int8)
        self._declare(self._view.features, **extras)
        if self._has_waypoints:
            self.single_action_space = spaces.Discrete(self._view.waypoints)
        else:
            self.single_action_space = spaces.Box(-1, 1, (3,), np.float32)
        scenario = self._simulation.scenario
        state = SWARM_FEATURES * scenario.agent_pairs + CELL_FEATURES * scenario.edge_servers
        self.single_state_space = box(state)

    def _partners(self) -> Sequence[object]:
        return self._users_methods

    def _open(self, driver: Driver, t: int) -> None:
        if t == 0:
            driver.deploy_no_contracts()
        driver.draw(t)

    def _checked(self, actions: Any) -> np.ndarray:
        shape = self._num_envs, self._num_agents
        if self._has_waypoints:
            return checked_choices(actions, shape, self._view.waypoints)
        return checked_steering(actions, shape)

    def _play(self, driver: Driver, actions: np.ndarray) -> tuple[np.ndarray, Info]:
        driver.fly(self._headings(driver, actions) if self._has_waypoints else actions)
        choices = choose_for_users(driver, self._users_methods)
        driver.play(choices)

        info: Info = {}
        if self._details:
            info = {name: driver.swarms[name].copy() for name in self.DETAILS}
        if self._own_reward:
            return self._own_reward.for_swarms(driver.played(choices)).astype(np.float32), info
        return pay(self._reward, driver.swarms, driver.net_utility), info

    def _observe(self, driver: Driver, info: Info) -> np.ndarray:
        rows, self._in_view = observe(
            driver.round.parameters,
            driver.episode_step,
            _skies_of(driver)[:],
            self._view.sites,
            self._view.swarms,
        )
        if self._has_waypoints:
            is_site = self._in_view >= 0
            info["action_mask"] = np.insert(is_site, 0, True, axis=2).astype(np.int8)  # 0 is home.
        return rows

    def _headings(self, driver: Driver, waypoints: np.ndarray) -> np.ndarray:
        """The velocity actions that fly to these waypoints."""
        skies = _skies_of(driver)
        parameters = driver.round.parameters
        return headings(parameters, skies.sites, skies.swarms, self._in_view, waypoints)

    def _nearest_waypoints(self, driver: Driver, actions: np.ndarray) -> np.ndarray:
        """For each swarm, the waypoint whose heading is most like its action."""
        shape = self._num_envs, self._num_agents
        choices = [np.full(shape, n, np.int64) for n in range(self._view.waypoints)]
        ways = np.array([self._headings(driver, waypoints) for waypoints in choices])
        actions[..., 2] = np.where(actions[..., 2] > 0, _HOME_WEIGHT, -_HOME_WEIGHT)
        return np.square(ways - actions).sum(axis=-1).argmin(axis=0)


def _skies_of(driver: Driver) -> Skies:
    assert driver.airspace
    return driver.airspace.skies
