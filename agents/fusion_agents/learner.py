"""What the training loop needs of an algorithm, and the part that the SB3 algorithms share."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from fusion_agents.hyperparameters import Hyperparameters
from fusion_agents.mixing import OnlineMix, offline_mix
from fusion_agents.networks import Scorer, Shape
from fusion_agents.vec_env import OnlineVecEnv
from fusion_envs import Scenario, load_scenario


class Setup(NamedTuple):
    stage: str
    arguments: dict[str, Any]
    """For the stage's environment."""
    seed: int
    device: str
    steps_done: int = 0
    further_scenarios: Sequence[Scenario] = ()

    @property
    def scenarios(self) -> list[Scenario]:
        return [load_scenario(self.arguments.get("scenario", "default")), *self.further_scenarios]

    def shape(self, settings: Hyperparameters) -> Shape:
        return Shape.of(self.stage, settings, self.scenarios[0])

    def vec_env(self, envs: int) -> VecEnv:
        others = {name: value for name, value in self.arguments.items() if name != "scenario"}
        if self.stage == "offline":
            return offline_mix(envs, self.scenarios, **others)
        if self.further_scenarios:
            return OnlineMix(envs, self.scenarios, **others)
        return OnlineVecEnv(envs, **self.arguments)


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
