"""The joint stage: PPO for the users and PPO for the swarms, which take turns to learn.

Each has episodes of its own, in which the other kind acts by its network as that is now. So each
keeps the discount and the batches that suit it, though there are ten users for each swarm.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from fusion_agents.algorithms.hyperparameters import JointSettings
from fusion_agents.algorithms.kinds import NETWORK_KINDS
from fusion_agents.algorithms.learner import Sb3Learner, Setup
from fusion_agents.algorithms.ppo import make_ppo
from fusion_agents.policies import velocities
from fusion_envs import JointBatch

_Policy = Callable[[np.ndarray], Any]
"""From the observations of one kind, of the shape (envs, agents, features), to its actions."""


class OneKind:
    """A `JointBatch` as a batch of its "users" alone, or of its "swarms".

    Args:
        others: Acts for the other kind.
    """

    def __init__(self, key: str, others: _Policy, **arguments: Any) -> None:
        batch: Any = JointBatch(**arguments)
        self._batch = batch
        self._key = key
        (self._other_key,) = batch.kinds.keys() - {key}
        self._others = others
        self.scenario = batch.scenario
        self.render_mode = None
        self.num_envs = batch.num_envs
        self.num_agents = len(batch.kinds[key].names)
        self.single_observation_space = batch.single_observation_space[key]
        self.single_action_space = batch.single_action_space[key]

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        self._observations, info = self._batch.reset(**arguments)
        return self._observations[self._key], info[self._key]

    def step(self, actions: Any) -> tuple[Any, ...]:
        of_others = self._others(self._observations[self._other_key])
        result = self._batch.step({self._key: actions, self._other_key: of_others})
        self._observations = result[0]
        return tuple(part[self._key] for part in result)

    def consult(self, method: Any) -> Any:
        role = self._batch.kinds[self._key].ROLE
        return self._batch.consult(**{role: method})[self._key]

    def spread(self, info: dict[str, Any], infos: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return infos  # Training needs neither details nor metrics.


class JointPpo:
    """Its steps are those of the users' learner and of the swarms' together."""

    def __init__(self, setup: Setup, settings: JointSettings) -> None:
        self._settings = settings
        swarm_steps = round(setup.steps_done * settings.swarm_share)
        self._users = self._new_learner("users", setup, setup.steps_done - swarm_steps)
        self._swarms = self._new_learner("swarms", setup, swarm_steps)
        self.scorer = nn.ModuleDict({"users": self._users.scorer, "swarms": self._swarms.scorer})
        self.networks: nn.Module = nn.ModuleList([self._users.networks, self._swarms.networks])
        self.optimizers: Sequence[torch.optim.Optimizer] = [
            *self._users.optimizers,
            *self._swarms.optimizers,
        ]

    @property
    def steps(self) -> int:
        return self._users.steps + self._swarms.steps

    def learn(self, until: int) -> dict[str, float]:
        """Whichever kind is behind its share of the steps plays its next rollout."""
        losses = {}
        while self.steps < until:
            are_swarms_behind = self._swarms.steps < self._settings.swarm_share * self.steps
            key = "swarms" if are_swarms_behind else "users"
            learner = self._swarms if are_swarms_behind else self._users
            for tag, loss in learner.learn(learner.steps + 1).items():
                losses[f"{tag}_{key}"] = loss
        return losses

    def _new_learner(self, key: str, setup: Setup, steps_done: int) -> Sb3Learner:
        others: _Policy
        if key == "users":
            settings = self._settings.of_users()
            others = self._steer
            role = "allocator"
            seed = setup.seed
        else:
            settings = self._settings.of_swarms()
            others = self._allocate
            role = "pilot"
            seed = setup.seed + 2**20  # The swarms learn in other episodes than the users.
        arguments = setup.arguments.copy()
        del arguments["actions"]
        arguments |= {"user_actions": "hybrid", "swarm_actions": "velocity"}
        if arguments["reward"] in setup.stage.rewards:  # A user's function pays both kinds.
            arguments["swarm_reward"] = self._settings.swarm_reward
        own_setup = setup._replace(
            stage=setup.stage._replace(role=role, environment=partial(OneKind, key, others)),
            kind=NETWORK_KINDS[settings.network],
            arguments=arguments,
            seed=seed,
            steps_done=steps_done,
        )
        return make_ppo(own_setup, settings)

    @torch.no_grad()
    def _allocate(self, observations: np.ndarray) -> dict[str, np.ndarray]:
        rows = torch.as_tensor(observations, device=self._users.model.device).flatten(0, 1)
        actions = self._users.scorer.best_actions(rows)
        envs, users, _features = observations.shape
        levels = actions["levels"]
        return {
            "provider": actions["provider"].reshape(envs, users),
            "levels": levels.reshape(envs, users, levels.shape[1]),
        }

    def _steer(self, observations: np.ndarray) -> np.ndarray:
        envs, swarms, features = observations.shape
        actions = velocities(self._swarms.scorer, observations.reshape(-1, features))
        return actions.reshape(envs, swarms, -1)
