"""The episodes that MADDPG plays, and its replay buffer of whole slots."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Transitions(NamedTuple):
    """Steps of all agents. The first axis is the slot; in the replay buffer there is none."""

    slots: Any  # What the networks read before the step.
    actions: Tensor
    rewards: Tensor
    following: Any  # What the networks read after the step.
    goes_on: Tensor  # (slots, 1): false after an episode's last slot.


class Experience:
    """One scenario's episodes, and the replay of their slots.

    Args:
        see: From the batch and its observations to a named tuple of all that the networks read.
        capacity: How many steps of single agents the replay keeps.

    Attributes:
        now: What `see` gives for the present slot of each episode, as tensors.
        masks: The open actions in those slots, or None if actions are numbers.
    """

    def __init__(
        self, batch: Any, see: Callable[..., Any], seed: int, capacity: int, device: torch.device
    ) -> None:
        self.batch = batch
        self._see = see
        self._device = device
        slots_kept = max(batch.num_envs, capacity // batch.num_agents)
        self.replay: deque[Transitions] = deque(maxlen=slots_kept)
        observations, info = batch.reset(seed=seed)
        self._look(observations, info)

    def step(self, actions: np.ndarray) -> None:
        """Play a slot in each episode, and keep each for replay."""
        before = self.now
        observations, rewards, terminated, _, info = self.batch.step(actions)
        if terminated.item(0):
            observations, info = self.batch.reset()
        self._look(observations, info)
        by_episode = zip(
            _unbatched(before),
            self._tensor(actions),
            self._tensor(rewards),
            _unbatched(self.now),
            self._tensor(~terminated[:, :1]),
            strict=True,
        )
        self.replay.extend(Transitions._make(fields) for fields in by_episode)

    def sample(self, agents: int, random: np.random.Generator) -> Transitions:
        """Whole slots, with about that many agents in all."""
        slots = max(1, round(agents / self.batch.num_agents))
        picks = random.integers(len(self.replay), size=slots)
        return torch.utils.data.default_collate([self.replay[pick] for pick in picks])

    def _look(self, observations: np.ndarray, info: dict[str, Any]) -> None:
        seen = self._see(self.batch, observations)
        self.now = seen._make(self._tensor(array) for array in seen)
        self.masks = info.get("action_mask")

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self._device)


def _unbatched(seen: Any) -> list[Any]:
    """Split a named tuple of tensors along their first axis, into one such tuple for each slot."""
    return [seen._make(fields) for fields in zip(*seen, strict=True)]
