"""PPO that first copies a teacher, on the states that the pupil itself reaches.

The pupil plays as usual, and the teacher is asked through `consult` what it would have done. A
pupil that only saw the teacher's states would not know the way back from its own mistakes.
"""

from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch.nn import functional


class Taught(VecEnvWrapper):
    """Before each step it asks the teacher for every row's action, until the teacher is None.

    Attributes:
        lessons: The teacher's actions in each step, until the learner takes them away.
    """

    def __init__(self, env: VecEnv, teacher: Any) -> None:
        super().__init__(env)
        self.teacher = teacher
        self.lessons: list[np.ndarray] = []

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: np.ndarray) -> None:
        if self.teacher is not None:
            self.lessons.append(np.array(self.venv.env_method("consult", self.teacher)))
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        return self.venv.step_wait()


class _Imitating(OnPolicyAlgorithm):
    """While its environment has a teacher, an update copies the teacher, and is not PPO's.

    The critic learns all the while, so that PPO's first updates do not undo the lessons.
    """

    imitation_steps = 0
    n_epochs: int
    batch_size: Any

    def train(self) -> None:
        env = self.env
        if not (isinstance(env, Taught) and env.lessons):
            super().train()
            return
        buffer = self.rollout_buffer
        buffer.actions[:] = np.reshape(env.lessons, buffer.actions.shape)
        env.lessons = []
        if self.num_timesteps >= self.imitation_steps:
            env.teacher = None

        policy: Any = self.policy
        self._update_learning_rate(policy.optimizer)
        for _ in range(self.n_epochs):
            for batch in buffer.get(self.batch_size):
                difference, values = policy.difference_from(batch.observations, batch.actions)
                loss = difference + self.vf_coef * functional.mse_loss(values[:, 0], batch.returns)
                policy.optimizer.zero_grad()
                loss.backward()
                policy.optimizer.step()
                self.logger.record("train/imitation_loss", difference.item())


class ImitatingPpo(_Imitating, PPO):
    """For continuous and hybrid actions."""


class ImitatingMaskablePpo(_Imitating, MaskablePPO):
    """For discrete actions."""
