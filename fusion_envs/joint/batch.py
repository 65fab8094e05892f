"""`JointBatch`: the joint stage on arrays. The PettingZoo environment is a view of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from fusion_envs.core.errors import InputError
from fusion_envs.core.private import private_copy
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.loading.catalogue import ScenarioLike, with_settings
from fusion_envs.engine.loading.plugins import (
    DEFAULT_METHODS,
    AllocatorLike,
    ForecasterLike,
    PilotLike,
)
from fusion_envs.engine.loading.team import refuse_other_roles
from fusion_envs.engine.playing.consulting import Consultants
from fusion_envs.engine.playing.own_rewards import RewardLike
from fusion_envs.engine.stepping.driver import Driver
from fusion_envs.engine.stepping.simulation import Simulation
from fusion_envs.flight.swarms import Swarms
from fusion_envs.model.resources.devices import Devices
from fusion_envs.model.sky import Sky
from fusion_envs.parallel.batch import Batch, Info, blank_details, observation_space, with_extras
from fusion_envs.resources.rewards import REWARD_UNIT
from fusion_envs.resources.users import Users


class JointBatch(Batch):
    """`num_envs` episodes of the joint stage. Each kind of agent has arrays of its own.

    The game and the arguments are those of `JointEnv`, less `max_cycles`. Observations, actions,
    rewards, `terminated`, `truncated` and the spaces are dicts with the keys "users" and "swarms".
    Each holds what `ResourcesBatch` or `FlightBatch` would. So does the info, beside "metrics".

    Attributes:
        num_agents: The users and the swarms of an episode together.
        kinds: What each kind observes, how it acts and what it is paid, by the same keys.
    """

    ROLE = Users.ROLE
    REWARD_UNIT = REWARD_UNIT

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "joint",
        trace: TraceLike = None,
        split: str = "train",
        forecaster: ForecasterLike = DEFAULT_METHODS["forecaster"],
        reward: RewardLike = "own",
        render_mode: str | None = None,
        autoreset: bool = True,
        details: bool = False,
        mask_in_observation: bool = False,
        user_actions: str = "box",
        swarm_actions: str = "velocity",
        user_reward: RewardLike | None = None,
        swarm_reward: RewardLike | None = None,
        view: tuple[int, int] = (8, 3),
        **settings: Any,
    ) -> None:
        refuse_other_roles(settings)
        scenario = with_settings(JointBatch, scenario, settings)
        simulation = Simulation(scenario, trace, split, forecaster)
        user_reward = user_reward or reward
        swarm_reward = swarm_reward or reward
        self._has_one_reward = user_reward == swarm_reward
        self.users = Users(
            simulation.scenario,
            reward=user_reward,
            actions=user_actions,
            mask_in_observation=mask_in_observation,
        )
        self.swarms = Swarms(
            simulation.scenario,
            reward=swarm_reward,
            actions=swarm_actions,
            view=view,
            mask_in_observation=mask_in_observation and swarm_actions == "waypoint",
        )
        self.kinds: dict[str, Any] = {"users": self.users, "swarms": self.swarms}
        super().__init__(num_envs, simulation, render_mode, autoreset, details)
        self._pilots = Consultants(Swarms.ROLE, self._num_envs)
        self._num_agents = len(self.users.names) + len(self.swarms.names)
        self._declare_spaces()

    def devices(self, env: int = 0) -> Devices:
        """The current devices of one environment, as an allocator gets them."""
        return private_copy(self._started().devices(self._checked_env(env)))

    def sky(self, env: int = 0) -> Sky:
        """The current sky of one environment, as a pilot gets it."""
        return private_copy(self._started().sky(self._checked_env(env)))

    def state(self) -> np.ndarray:
        """For central critics: the state of `ResourcesBatch`, and then that of `FlightBatch`."""
        driver = self._started()
        return np.hstack([kind.state(driver) for kind in self.kinds.values()])

    def consult(
        self, allocator: AllocatorLike | None = None, pilot: PilotLike | None = None
    ) -> dict[str, Any]:
        """The actions with which these methods would play this step.

        Give only one of the two to get only its kind's actions.
        """
        if allocator is None and pilot is None:
            raise InputError("Give an allocator, a pilot, or both.")
        driver = self._started()
        is_first_step = driver.episode_step == 0
        actions = {}
        if allocator is not None:
            allocators = self._consultants.of(allocator, is_first_step)
            actions["users"] = self.users.consult(driver, allocators)
        if pilot is not None:
            actions["swarms"] = self.swarms.consult(driver, self._pilots.of(pilot, is_first_step))
        return actions

    def _declare_spaces(self) -> None:
        kinds = self.kinds
        observed = sum(len(kind.names) * len(kind.features) for kind in kinds.values())
        self._check_size(features=observed // self._num_agents)
        self.feature_names = {
            key: [feature.name for feature in kind.features] for key, kind in kinds.items()
        }
        self.single_observation_space = spaces.Dict(
            {key: observation_space(kind.features, kind.extras) for key, kind in kinds.items()}
        )
        self.single_action_space = spaces.Dict(
            {key: kind.action_space for key, kind in kinds.items()}
        )
        states = spaces.Tuple(kind.state_space for kind in kinds.values())
        self.single_state_space = spaces.flatten_space(states)  # type: ignore[assignment]

    def _partners(self) -> Sequence[object]:
        return ()

    def _restart(self, *arguments: Any) -> Driver:
        driver = super()._restart(*arguments)
        self._pilots.dismiss()
        return driver

    def _open(self, driver: Driver, t: int) -> None:
        if t == 0:
            driver.deploy_no_contracts()
        driver.draw(t)

    def _checked(self, actions: Any) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(actions, Mapping) or actions.keys() != self.kinds.keys():
            raise InputError("Actions must be a dict with the keys users and swarms.")
        driver = self._started()
        choices = self.users.choices(driver, actions["users"])
        return choices, self.swarms.steering(driver, actions["swarms"])

    def _play(self, driver: Driver, actions: Any) -> tuple[dict[str, np.ndarray], Info]:
        choices, steering = actions
        driver.fly(steering)
        driver.play(choices)
        info = {}
        for key, kind in self.kinds.items():
            info[key] = kind.details(driver, choices) if self._details else {}
        return self._rewards(driver, choices), info

    def _rewards(self, driver: Driver, choices: np.ndarray) -> dict[str, np.ndarray]:
        """A function that pays both kinds is asked once."""
        if self._has_one_reward and self.users.own_reward:
            of_users, of_swarms = self.users.own_reward.for_both(driver.played(choices))
            return {"users": of_users.astype(np.float32), "swarms": of_swarms.astype(np.float32)}
        return {key: kind.pay(driver, choices) for key, kind in self.kinds.items()}

    def _team_reward(self, driver: Driver, rewards: Any) -> np.ndarray:
        """A function that pays both kinds counts once."""
        paid = [key for key, kind in self.kinds.items() if kind.own_reward]
        if not paid:
            return driver.welfare / REWARD_UNIT
        if self._has_one_reward:
            paid = paid[:1]
        return np.sum([rewards[key].sum(axis=1) for key in paid], axis=0)

    def _flags(self, rewards: Any, is_set: bool) -> Any:
        return {key: np.full(array.shape, is_set) for key, array in rewards.items()}

    def _blank_details(self) -> Info:
        return {
            key: blank_details(kind.DETAILS, (self._num_envs, len(kind.names)))
            for key, kind in self.kinds.items()
        }

    def _observe(self, driver: Driver, info: Info) -> dict[str, Any]:
        observations = {}
        for key, kind in self.kinds.items():
            own_info = info.setdefault(key, {})
            observations[key] = with_extras(kind.observe(driver, own_info), kind.extras, own_info)
        return observations
