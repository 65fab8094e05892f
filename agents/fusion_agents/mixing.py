"""One set of training environments from several scenarios, whatever their sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from fusion_agents.vec_env import Rows
from fusion_envs import OfflineEnv, Scenario
from fusion_envs.core import twin


def batch_mix(batch: type, envs: int, scenarios: Sequence[Scenario], **arguments: Any) -> VecEnv:
    """Each scenario gets about as many users, and all together those of `envs` of the first."""
    users = envs * scenarios[0].users / len(scenarios)
    counts = [(max(1, round(users / own.users)), own) for own in scenarios]
    return Rows([batch(*own, **arguments, autoreset=False) for own in counts])


class Decisions(gymnasium.Wrapper[Any, Any, Any, Any]):
    """An offline environment at the size of the largest, which plays forced moves by itself.

    The added ESs have no request and the added APs no turn, so a `StopNetwork` ignores them.
    """

    def __init__(self, env: OfflineEnv, shapes: dict[str, tuple[int, ...]], most_uavs: int) -> None:
        super().__init__(env)
        sites, extra = np.indices((env.scenario.edge_servers, env.scenario.uavs[1])).reshape(2, -1)
        self._places = np.concatenate([[0], 1 + sites * most_uavs + extra])
        self._shapes = shapes | {"action_mask": (1 + shapes["requests"][0] * most_uavs,)}
        self.action_space = spaces.Discrete(self._shapes["action_mask"][0])
        self.observation_space = spaces.Dict(
            {key: spaces.Box(-np.inf, np.inf, shape) for key, shape in self._shapes.items()}
        )

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        return self._padded(self.env.reset(**arguments)[0]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        action, total = np.searchsorted(self._places, action), 0.0
        while True:
            observation, reward, done, _, _ = self.env.step(action)
            action, total = 0, total + float(reward)
            if done or observation["action_mask"][1:].any():
                return self._padded(observation), total, done, False, {}

    def action_masks(self) -> np.ndarray:
        return self._mask

    def _padded(self, observation: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        padded = {key: np.zeros(shape, np.float32) for key, shape in self._shapes.items()}
        for key, array in observation.items():
            where: Any = self._places if key == "action_mask" else tuple(map(slice, array.shape))
            padded[key][where] = array
        self._mask = padded["action_mask"] > 0
        return padded


def offline_mix(
    environment: type, envs: int, scenarios: Sequence[Scenario], **arguments: Any
) -> VecEnv:
    """The scenarios take turns among the environments. Each has its own scheduler."""
    scheduler = arguments.pop("scheduler", "pg-brd")
    members = [
        environment(scenarios[n % len(scenarios)], scheduler=twin(scheduler), **arguments)
        for n in range(max(envs, len(scenarios)))
    ]
    parts: list[Any] = [member.observation_space for member in members]
    shapes = {
        key: tuple(np.max([p[key].shape for p in parts], axis=0).tolist()) for key in parts[0]
    }
    most_uavs = max(scenario.uavs[1] for scenario in scenarios)
    return DummyVecEnv([partial(Decisions, member, shapes, most_uavs) for member in members])
