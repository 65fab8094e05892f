"""One set of training environments from several scenarios, whatever their sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from fusion_agents.sb3.vec_env import HybridRows, Rows
from fusion_envs import OfflineEnv, Scenario
from fusion_envs.core import twin
from fusion_envs.engine import DEFAULT_METHODS


def batch_mix(
    batch_class: type, envs: int, scenarios: Sequence[Scenario], **arguments: Any
) -> VecEnv:
    """A batch for each scenario, all with about the same number of users.

    Together they have as many users as `envs` episodes of the first scenario.
    """
    users_each = envs * scenarios[0].users / len(scenarios)
    batches = []
    for scenario in scenarios:
        num_envs = max(1, round(users_each / scenario.users))
        batch = batch_class(num_envs=num_envs, scenario=scenario, autoreset=False, **arguments)
        batches.append(batch)
    is_hybrid = isinstance(batches[0].single_action_space, spaces.Dict)
    return HybridRows(batches) if is_hybrid else Rows(batches)


class Decisions(gymnasium.Wrapper[Any, Any, Any, Any]):
    """An offline environment at the size of the largest, which plays forced moves by itself.

    The added ESs have no request and the added APs no turn, so a `StopNetwork` ignores them.
    """

    def __init__(self, env: OfflineEnv, shapes: dict[str, tuple[int, ...]], most_uavs: int) -> None:
        super().__init__(env)
        # Action 0 ends a route. Each other action is a site with a number of UAVs beyond the first.
        grid = np.indices((env.scenario.edge_servers, env.scenario.uavs[1]))
        sites, extra_uavs = grid.reshape(2, -1)
        # For each action of `env`, this is its number in the larger action space.
        self._padded_actions = np.concatenate([[0], 1 + sites * most_uavs + extra_uavs])
        most_sites = shapes["requests"][0]
        actions = 1 + most_sites * most_uavs
        self._shapes = shapes | {"action_mask": (actions,)}
        self.action_space = spaces.Discrete(actions)
        self.observation_space = spaces.Dict(
            {key: spaces.Box(-np.inf, np.inf, shape) for key, shape in self._shapes.items()}
        )

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, _ = self.env.reset(**arguments)
        return self._padded(observation), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        action = np.searchsorted(self._padded_actions, action)
        total = 0.0
        while True:
            observation, reward, done, _, _ = self.env.step(action)
            total += float(reward)
            if done or observation["action_mask"][1:].any():
                return self._padded(observation), total, done, False, {}
            action = 0  # The AP can only end its route.

    def action_masks(self) -> np.ndarray:
        return self._mask

    def _padded(self, observation: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        padded = {key: np.zeros(shape, np.float32) for key, shape in self._shapes.items()}
        for key, array in observation.items():
            if key == "action_mask":
                padded[key][self._padded_actions] = array
            else:
                corner = tuple(slice(size) for size in array.shape)
                padded[key][corner] = array
        self._mask = padded["action_mask"] > 0
        return padded


def offline_mix(
    environment: type, envs: int, scenarios: Sequence[Scenario], **arguments: Any
) -> VecEnv:
    """The scenarios take turns among the environments. Each environment has its own scheduler."""
    scheduler = arguments.pop("scheduler", DEFAULT_METHODS["scheduler"])
    members = []
    for number in range(max(envs, len(scenarios))):
        scenario = scenarios[number % len(scenarios)]
        members.append(environment(scenario, scheduler=twin(scheduler), **arguments))
    shapes = _largest_shapes([member.observation_space for member in members])
    most_uavs = max(scenario.uavs[1] for scenario in scenarios)
    return DummyVecEnv([partial(Decisions, member, shapes, most_uavs) for member in members])


def _largest_shapes(observation_spaces: Sequence[Any]) -> dict[str, tuple[int, ...]]:
    """For each part of the observation, the smallest shape that holds it in every space."""
    largest = {}
    for key in observation_spaces[0]:
        shapes = [space[key].shape for space in observation_spaces]
        largest[key] = tuple(np.max(shapes, axis=0).tolist())
    return largest
