"""Rows that know their providers, and batches that keep each slot's users together."""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.vec_env import VecEnvWrapper

from fusion_agents.choices import has_choice, worth_learning
from fusion_agents.mixing import batch_mix
from fusion_agents.polling import LINKS
from fusion_envs import Scenario


def with_providers(observations: np.ndarray, providers: np.ndarray, first: Any) -> np.ndarray:
    """The input of a `PollingNetwork`. Each row's providers are numbered from its `first` on."""
    return np.concatenate([observations, providers[:, 1:] + first], axis=1, dtype=np.float32)


class WithGraph(VecEnvWrapper):
    """The rows of an online mix, as a `PollingNetwork` takes them.

    Attributes:
        episodes: The episode of each row, numbered through the mix.
        providers: The number of providers in all episodes together.
    """

    def __init__(
        self, batch: type, envs: int, scenarios: Sequence[Scenario], **arguments: Any
    ) -> None:
        rows: Any = batch_mix(batch, envs, scenarios, **arguments, graph=True)
        width = len(rows.feature_names) + LINKS
        super().__init__(rows, spaces.Box(-np.inf, np.inf, (width,)))
        sizes = [own.scenario for own in rows.batches for _ in range(own.num_envs)]
        self.episodes = np.arange(len(sizes)).repeat([own.users for own in sizes])
        *firsts, self.providers = np.cumsum([0, *(own.providers for own in sizes)]).tolist()
        self._firsts = np.array(firsts)[self.episodes, None]

    def reset(self) -> np.ndarray:
        return self._joined(self.venv.reset())

    def step_wait(self) -> Any:
        observations, *rest = self.venv.step_wait()
        return self._joined(observations), *rest

    def _joined(self, seen: Any) -> np.ndarray:
        return with_providers(seen["observation"], seen["providers"], self._firsts)


class SlotRollouts(MaskableRolloutBuffer):
    """Each batch has whole slots: all their users who choose, and the others' usual share."""

    def __init__(self, *arguments: Any, env: WithGraph, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._episodes, self._providers = env.episodes, env.providers

    def get(self, batch_size: int | None = None) -> Generator[Any, None, None]:
        if not self.generator_ready:
            next(super().get(1))  # This lays the buffer out flat, row by row and then step by step.
        rows = worth_learning(has_choice(self.observations))
        users, steps = np.divmod(rows, self.buffer_size)
        slots = self._episodes[users] * self.buffer_size + steps
        slots = torch.randperm(int(slots.max()) + 1).numpy()[slots]
        order = np.argsort(slots, kind="stable")
        # A slot goes to the batch in which its first row would fall.
        size = len(rows) / max(1, round(len(rows) / (batch_size or len(rows))))
        batches = np.searchsorted(slots[order], slots[order]) // size
        for part in np.split(order, np.flatnonzero(np.diff(batches)) + 1):
            if len(part) > 1:  # A single row has no advantage.
                samples = self._get_samples(rows[part])
                firsts = self.to_torch(steps[part, None] * self._providers)
                samples.observations[:, -LINKS:] += firsts
                yield samples
