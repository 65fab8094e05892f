"""Swarms that pick a goal, which is home or a site in view. A fixed rule flies them there.

Where steps are short, a flight or a charge takes dozens of them. Noise on a velocity hardly ever
adds up to one, but a few goals in a row do.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch import Tensor

from fusion_agents.networks.swarms import Sight, heading, length, lengthened
from fusion_envs.flight import View

_OVERSHOOT = 0.25
"""How far a swarm aims past its site, as a share of what it can fly in a step."""


def steer_to_goals(observations: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Each swarm's velocity action. Goal 0 is home, and goal n is the nth site in view."""
    sight = _sight(observations)
    return _actions(sight, _way_to(sight, goals), goals)


class Goals(VecEnvWrapper):
    """Rows of swarms that take velocities, as rows that take goals.

    A goal holds for `steps` steps of the environment, or until an episode ends. Its reward is the
    sum of theirs, divided by `steps`.
    """

    def __init__(self, env: VecEnv, steps: int) -> None:
        super().__init__(env, action_space=spaces.Discrete(1 + View().sites))
        self._steps = steps

    def reset(self) -> Any:
        self._observations: Any = self.venv.reset()
        return self._observations

    def step_async(self, actions: np.ndarray) -> None:
        self._goals = actions

    def step_wait(self) -> Any:
        # The sites in view change their order as a swarm moves, so a goal is kept as a place.
        sight = _sight(self._observations)
        places = sight.place + _way_to(sight, self._goals)
        total = np.zeros(self.num_envs, np.float32)
        for _ in range(self._steps):
            sight = _sight(self._observations)
            actions = _actions(sight, places - sight.place, self._goals)
            self._observations, rewards, ended, infos = self.venv.step(actions)
            total += rewards
            if ended.any():
                break
        return self._observations, total / self._steps, ended, infos

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        """Masks and a teacher's advice are given as goals."""
        if method_name == "action_masks":
            is_site = _sight(self._observations).is_valid[..., 0].numpy() > 0
            return list(np.insert(is_site, 0, True, axis=1))
        answers = self.venv.env_method(method_name, *args, **kwargs)
        if method_name == "consult":
            return list(_closest_goals(_sight(self._observations), np.array(answers)))
        return answers


def _sight(observations: np.ndarray) -> Sight:
    return Sight.of(torch.as_tensor(observations))


def _way_to(sight: Sight, goals: np.ndarray) -> Tensor:
    """(swarms, 2) the way from each swarm to its goal."""
    ways = torch.cat([sight.home[:, None], sight.ways], 1)
    return ways[torch.arange(len(goals)), torch.as_tensor(goals)]


def _velocity(way: Tensor, reach: Tensor) -> Tensor:
    """It flies there, and then crosses the place to and fro."""
    return heading(lengthened(way, _OVERSHOOT * reach), reach)


def _actions(sight: Sight, ways: Tensor, goals: np.ndarray) -> np.ndarray:
    home = np.where(goals == 0, 1.0, -1.0)
    return np.column_stack([_velocity(ways, sight.reach).numpy(), home])


def _closest_goals(sight: Sight, actions: np.ndarray) -> np.ndarray:
    """For each swarm, the goal that would move it most like its action does."""
    wanted = torch.as_tensor(actions[:, None, :2])
    errors = length(_velocity(sight.ways, sight.reach[:, None]) - wanted)
    errors = errors.masked_fill(sight.is_valid == 0, torch.inf)
    sites = errors[..., 0].argmin(1).numpy()
    return np.where(actions[:, 2] > 0, 0, 1 + sites)
