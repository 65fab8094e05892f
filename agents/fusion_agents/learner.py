"""What the training loop needs of an algorithm, and the part that the SB3 algorithms share."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from fusion_agents.networks import Scorer, Shape
from fusion_agents.vec_env import OnlineVecEnv
from fusion_envs import OfflineEnv, load_scenario
from fusion_envs.core import twin


class Setup(NamedTuple):
    stage: str
    arguments: dict[str, Any]
    """For the stage's environment."""
    seed: int
    device: str
    steps_done: int = 0

    def shape(self, hidden: int) -> Shape:
        scenario = load_scenario(self.arguments.get("scenario", "default"))
        return Shape.of(self.stage, hidden, scenario)

    def vec_env(self, envs: int) -> VecEnv:
        if self.stage == "online":
            return OnlineVecEnv(envs, **self.arguments)

        def make() -> OfflineEnv:  # Each has its own scheduler, which may keep state.
            scheduler = twin(self.arguments.get("scheduler", "pg-brd"))
            return OfflineEnv(**self.arguments | {"scheduler": scheduler})

        return DummyVecEnv([make] * envs)


class Learner(Protocol):
    scorer: Scorer
    """The policy: it takes the action with the highest score."""
    networks: torch.nn.Module
    """Everything with weights, the scorer included."""
    optimizers: Sequence[torch.optim.Optimizer]

    @property
    def steps(self) -> int: ...

    def learn(self, until: int) -> dict[str, float]:
        """Train until at least that step. Returns the latest losses by TensorBoard tag."""


class Sb3Learner:
    def __init__(self, model: BaseAlgorithm, scorer: Scorer, steps_done: int) -> None:
        self.model, self.scorer = model, scorer
        self.networks: torch.nn.Module = model.policy
        self.optimizers: Sequence[torch.optim.Optimizer] = [model.policy.optimizer]
        model.num_timesteps = steps_done
        model.set_logger(Logger(None, []))

    @property
    def steps(self) -> int:
        return self.model.num_timesteps

    def learn(self, until: int) -> dict[str, float]:
        never = 2**62
        self.model.learn(until - self.steps, log_interval=never, reset_num_timesteps=False)
        logged = self.model.logger.name_to_value
        return {tag: float(value) for tag, value in logged.items() if tag.startswith("train/")}
