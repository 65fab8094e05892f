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
"""The most of a batch that has no choice."""


def has_choice(observations: Any) -> Any:
    return (observations[..., VALID_COLUMNS] > 0).any(-1)


def worth_learning(chooses: np.ndarray) -> np.ndarray:
    """In random order: every step with a choice, and others up to their share."""
    choosing, waiting = np.flatnonzero(chooses), np.flatnonzero(~chooses)
    most = max(2, round(len(choosing) * WAITING_SHARE / (1 - WAITING_SHARE)))
    rows = np.concatenate([choosing, waiting[torch.randperm(len(waiting)).numpy()[:most]]])
    return rows[torch.randperm(len(rows)).numpy()]  # Every learner seeds torch.


class ChoiceRollouts(MaskableRolloutBuffer):
    """Returns are computed over all steps, and batches drawn from those `worth_learning`."""

    def get(self, batch_size: int | None = None) -> Generator[Any, None, None]:
        next(super().get(1))  # This lays the buffer out flat.
        rows = worth_learning(has_choice(self.observations))
        count = min(round(len(rows) / (batch_size or len(rows))), len(rows) // 2)
        for batch in np.array_split(rows, max(1, count)):  # A single row has no advantage.
            yield self._get_samples(batch)


class ChoiceReplay(ReplayBuffer):
    """Keeps only the transitions that are `worth_learning`, each as a row of its own."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"n_envs": 1})

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Any) -> None:
        rows = worth_learning(has_choice(obs))[: self.buffer_size]
        places = (self.pos + np.arange(len(rows))) % self.buffer_size
        self.observations[places, 0], self.next_observations[places, 0] = obs[rows], next_obs[rows]
        self.actions[places, 0, 0], self.rewards[places, 0] = action[rows], reward[rows]
        self.dones[places, 0] = done[rows]
        self.full |= self.pos + len(rows) >= self.buffer_size
        self.pos = (self.pos + len(rows)) % self.buffer_size
