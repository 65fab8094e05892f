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
from fusion_envs.engine.catalogue import ScenarioLike, with_settings
from fusion_envs.engine.driver import Driver, takes_many
from fusion_envs.engine.plugins import (
    ForecasterLike,
    PilotLike,
    SchedulerLike,
    fleet_role,
    load_scheduler,
)
from fusion_envs.engine.simulation import Simulation
from fusion_envs.engine.step_outcome import RewardLike, own_reward
from fusion_envs.flight.features import CELL_FEATURES, SWARM_FEATURES, View
from fusion_envs.flight.observation import headings, observe, states
from fusion_envs.flight.rewards import REWARDS, pay
from fusion_envs.model.flight import checked_steering
from fusion_envs.model.sky import Sky
from fusion_envs.model.step.outcome import checked_choices
from fusion_envs.model.trading.deployment import deploy
from fusion_envs.model.trading.plan import Plan
from fusion_envs.parallel.batch import Batch, Info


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
        forecaster: ForecasterLike = "pro-lnn",
        scheduler: SchedulerLike = "pg-brd",
        reward: RewardLike = "own",
        render_mode: str | None = None,
        autoreset: bool = True,
        details: bool = False,
        mask_in_observation: bool = False,
        actions: str = "velocity",
        view: tuple[int, int] = (8, 3),
        **settings: Any,
    ) -> None:
        scenario = with_settings(FlightBatch, scenario, settings)
        self._reward, self._own_reward = str(reward), own_reward(reward, REWARDS)
        self._has_waypoints = one_of("actions", actions, ("velocity", "waypoint")) == "waypoint"
        self._view, extras = View.checked(view), {}
        simulation = Simulation(scenario, trace, split, forecaster)
        fleet_role(own := simulation.scenario, self.ROLE)
        super().__init__(num_envs, simulation, render_mode, autoreset, details)
        self._schedulers = side_by_side(load_scheduler(scheduler), self._num_envs)
        self._num_agents, waypoints = own.agent_pairs, 1 + self._view.sites
        if switch("mask_in_observation", mask_in_observation):
            if not self._has_waypoints:
                raise InputError('Velocities have no mask: it needs actions="waypoint".')
            extras["action_mask"] = spaces.Box(0, 1, (waypoints,), np.int8)
        self._declare(self._view.features, **extras)
        velocities = spaces.Box(-1, 1, (3,), np.float32)
        self.single_action_space = spaces.Discrete(waypoints) if self._has_waypoints else velocities
        state = SWARM_FEATURES * own.agent_pairs + CELL_FEATURES * own.edge_servers
        self.single_state_space = box(state)

    def sky(self, env: int = 0) -> Sky:
        """The current sky of one environment, as a pilot gets it."""
        env = whole_number("env", env, -self.num_envs, self.num_envs - 1)
        return private_copy(self._shown().sky(env))

    def sites_in_view(self) -> np.ndarray:
        """(envs, APs, sites in view) the number of each, or -1. Waypoint n leads to the n-th."""
        self._shown()
        return self._in_view.copy()

    def state(self) -> np.ndarray:
        """For central critics: every swarm's own features, then 14 of every site."""
        driver = self._shown()
        return states(driver.round.parameters, driver.episode_step, driver.skies[:])

    def consult(self, pilot: PilotLike) -> np.ndarray:
        """The actions with which a pilot would play this step; or the waypoints most like them."""
        driver = self._shown()
        actions = driver.steer(*self._consultants.of(pilot, driver.progress == 0))
        if not self._has_waypoints:
            return actions
        everyone = np.ones(actions.shape[:2], np.int64)
        ways = [self._headings(driver, n * everyone) for n in range(1 + self._view.sites)]
        actions[..., 2] = np.where(actions[..., 2] > 0, 9, -9)  # Home or not matters most.
        return np.square(np.array(ways) - actions).sum(axis=-1).argmin(axis=0)

    def _partners(self) -> Sequence[object]:
        return self._schedulers

    def _open(self, driver: Driver, t: int) -> None:
        if t == 0:
            driver.deploy([deploy(episode.market, Plan.of()) for episode in driver.episodes])
        driver.look(t)

    def _checked(self, actions: Any) -> np.ndarray:
        shape = self._num_envs, self._num_agents
        if self._has_waypoints:
            return checked_choices(actions, shape, 1 + self._view.sites)
        return checked_steering(actions, shape)

    def _play(self, driver: Driver, actions: np.ndarray) -> tuple[np.ndarray, Info]:
        driver.fly(self._headings(driver, actions) if self._has_waypoints else actions)
        together = self._num_envs > 1 and takes_many(self._schedulers[0])
        driver.play(choices := driver.consult(*self._schedulers, together=together))
        swarms = driver.carried.swarms
        info = {name: swarms[name].copy() for name in self.DETAILS if self._details}
        if not self._own_reward:
            return pay(self._reward, swarms, driver.outcome.net_utility), info
        return self._own_reward.for_swarms(driver.played(choices)).astype(np.float32), info

    def _observe(self, driver: Driver, info: Info) -> np.ndarray:
        sky = driver.round.parameters, driver.episode_step, driver.skies[:]
        rows, self._in_view = observe(*sky, *self._view)
        if self._has_waypoints:
            info["action_mask"] = np.insert(self._in_view >= 0, 0, True, axis=2).astype(np.int8)
        return rows

    def _headings(self, driver: Driver, waypoints: np.ndarray) -> np.ndarray:
        skies = driver.skies
        return headings(
            driver.round.parameters, skies.sites, skies.swarms, self._in_view, waypoints
        )
