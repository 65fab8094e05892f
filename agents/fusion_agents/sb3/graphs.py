"""Rows that know their providers, and batches that keep each slot's users together."""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.vec_env import VecEnvWrapper

from fusion_agents.networks.polling import LINKS
from fusion_agents.sb3.choices import has_choice, worth_learning
from fusion_agents.sb3.mixing import batch_mix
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
        self, batch_class: type, envs: int, scenarios: Sequence[Scenario], **arguments: Any
    ) -> None:
        rows: Any = batch_mix(batch_class, envs, scenarios, **arguments, graph=True)
        width = len(rows.feature_names) + LINKS
        super().__init__(rows, spaces.Box(-np.inf, np.inf, (width,)))
        episode_scenarios = []
        for batch in rows.batches:
            episode_scenarios += [batch.scenario] * batch.num_envs
        users = [scenario.users for scenario in episode_scenarios]
        providers = [scenario.providers for scenario in episode_scenarios]
        self.episodes = np.arange(len(episode_scenarios)).repeat(users)
        self.providers = sum(providers)
        first_of_episode = np.cumsum([0, *providers[:-1]])
        self._first_providers = first_of_episode[self.episodes, None]

    def reset(self) -> np.ndarray:
        return self._inputs(self.venv.reset())

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        return self._inputs(observations), rewards, ended, infos

    def _inputs(self, seen: Any) -> np.ndarray:
        return with_providers(seen["observation"], seen["providers"], self._first_providers)


class SlotRollouts(MaskableRolloutBuffer):
    """Each batch has whole slots: all their users who choose, and the others' usual share."""

    def __init__(self, *arguments: Any, env: WithGraph, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._episodes = env.episodes
        self._providers = env.providers

    def get(self, batch_size: int | None = None) -> Generator[Any, None, None]:
        if not self.generator_ready:
            next(super().get(1))  # This lays the buffer out flat, row by row and then step by step.
        rows = worth_learning(has_choice(self.observations))
        users, steps = np.divmod(rows, self.buffer_size)
        slots = self._episodes[users] * self.buffer_size + steps
        for batch in _batches_of_whole_slots(slots, batch_size or len(rows)):
            if len(batch) > 1:  # A single row has no advantage.
                samples = self._get_samples(rows[batch])
                # Each step's providers get numbers of their own, so that slots share none.
                first_providers = self.to_torch(steps[batch, None] * self._providers)
                samples.observations[:, -LINKS:] += first_providers
                yield samples


def _batches_of_whole_slots(slots: np.ndarray, batch_size: int) -> list[np.ndarray]:
    """Given each row's slot, shuffle the slots and split the rows' indices into batches."""
    shuffled = torch.randperm(int(slots.max()) + 1).numpy()[slots]
    order = np.argsort(shuffled, kind="stable")
    in_order = shuffled[order]
    even_size = len(slots) / max(1, round(len(slots) / batch_size))
    # A slot goes to the batch in which its first row would fall.
    first_rows = np.searchsorted(in_order, in_order)
    batch_numbers = first_rows // even_size
    return np.split(order, np.flatnonzero(np.diff(batch_numbers)) + 1)
