"""Batches that steps without a choice do not swamp.

A user that is busy or has no task can only wait. Such steps teach no policy, but values must flow
through them, so a few stay in.
"""

from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.buffers import ReplayBuffer

from fusion_envs.online import VALID_COLUMNS

WAITING_SHARE = 0.2
"""The largest share of a batch that steps without a choice may have."""


def has_choice(observations: Any) -> Any:
    """For each observation, whether any action but the user's own device is open."""
    return (observations[..., VALID_COLUMNS] > 0).any(-1)


def worth_learning(chooses: np.ndarray) -> np.ndarray:
    """The rows of every step with a choice, and of others up to their share, in random order."""
    choosing = np.flatnonzero(chooses)
    waiting = np.flatnonzero(~chooses)
    most_waiting = max(2, round(len(choosing) * WAITING_SHARE / (1 - WAITING_SHARE)))
    return _shuffled(np.concatenate([choosing, _shuffled(waiting)[:most_waiting]]))


def _shuffled(rows: np.ndarray) -> np.ndarray:
    return rows[torch.randperm(len(rows)).numpy()]  # Every learner seeds torch's generator.


class ChoiceRollouts(MaskableRolloutBuffer):
    """Returns are computed over all steps, and batches drawn from those `worth_learning`."""

    def get(self, batch_size: int | None = None) -> Generator[Any, None, None]:
        next(super().get(1))  # This lays the buffer out flat.
        rows = worth_learning(has_choice(self.observations))
        batches = round(len(rows) / (batch_size or len(rows)))
        batches = min(batches, len(rows) // 2)  # A single row has no advantage.
        for batch in np.array_split(rows, max(1, batches)):
            yield self._get_samples(batch)


class ChoiceReplay(ReplayBuffer):
    """Keeps only the transitions that are `worth_learning`, each as a row of its own."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"n_envs": 1})

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Any) -> None:
        rows = worth_learning(has_choice(obs))[: self.buffer_size]
        places = (self.pos + np.arange(len(rows))) % self.buffer_size
        self.observations[places, 0] = obs[rows]
        self.next_observations[places, 0] = next_obs[rows]
        self.actions[places, 0, 0] = action[rows]
        self.rewards[places, 0] = reward[rows]
        self.dones[places, 0] = done[rows]
        if self.pos + len(rows) >= self.buffer_size:
            self.full = True
        self.pos = (self.pos + len(rows)) % self.buffer_size
