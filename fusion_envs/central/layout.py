"""How the observations and actions of many agents lie in two flat arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from fusion_envs.core.records import checked_numbers
from fusion_envs.model.step.outcome import checked_choices


class Group(NamedTuple):
    """Agents of one kind. The spaces are those of a single agent."""

    role: str
    """The kind of method that they stand for, or "servers" for ESs."""
    names: list[str]
    features: spaces.Box
    action_space: Any


class Layout:
    """The groups follow each other, and so do the agents within a group.

    If every action is discrete, the flat space is `MultiDiscrete`. Otherwise it is a `Box`, in
    which a discrete choice has a score for each of its options, and the best open one counts.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.observation_space = _joined([(group.features, len(group.names)) for group in groups])
        self._box = _joined([(_as_box(group.action_space), len(group.names)) for group in groups])
        self.is_discrete = all(isinstance(group.action_space, spaces.Discrete) for group in groups)
        self.action_space: spaces.Space[Any] = self._box
        if self.is_discrete:
            counts = [group.action_space.n for group in groups for _ in group.names]
            self.action_space = spaces.MultiDiscrete(counts)

    def observation(self, rows: Mapping[str, np.ndarray]) -> np.ndarray:
        """The flat observation, from each role's (agents, features)."""
        return np.concatenate([rows[group.role].ravel() for group in self.groups])

    def mask(self, masks: Mapping[str, np.ndarray]) -> np.ndarray:
        """The flat mask of discrete actions. A role that is not in `masks` has all of them open."""
        parts = []
        for group in self.groups:
            all_open = np.ones((len(group.names), group.action_space.n), np.bool_)
            parts.append(masks.get(group.role, all_open).ravel())
        return np.concatenate(parts).astype(np.bool_)

    def actions(self, flat: Any, masks: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Check a flat action, and part it into each role's actions, with a row for each agent."""
        if not self.is_discrete:
            return self.best_actions(flat, masks)
        agents = [len(group.names) for group in self.groups]
        most = max(int(group.action_space.n) for group in self.groups)
        parts = np.split(checked_choices(flat, (sum(agents),), most), np.cumsum(agents)[:-1])
        return {group.role: part for group, part in zip(self.groups, parts, strict=True)}

    def best_actions(self, flat: Any, masks: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The same, from numbers in which every discrete choice has its scores."""
        numbers = checked_numbers("The central action", flat, self._box.shape)
        actions = {}
        for group in self.groups:
            size = len(group.names) * spaces.flatdim(group.action_space)
            rows = numbers[:size].reshape(len(group.names), -1)
            numbers = numbers[size:]
            actions[group.role] = _from_rows(group.action_space, rows, masks.get(group.role))
        return actions


def _as_box(space: Any) -> spaces.Box:
    """One agent's space as numbers. A hybrid action has its providers' scores first."""
    if isinstance(space, spaces.Discrete):
        return spaces.Box(-1, 1, (int(space.n),), np.float32)
    if isinstance(space, spaces.Dict):
        return _joined([(_as_box(space["provider"]), 1), (_as_box(space["levels"]), 1)])
    return space


def _from_rows(space: Any, rows: np.ndarray, mask: np.ndarray | None) -> Any:
    """The actions for rows of numbers, which are laid out as `_as_box` has it."""
    if isinstance(space, spaces.Discrete):
        scores = rows if mask is None else np.where(mask, rows, -np.inf)
        return scores.argmax(axis=1)
    if isinstance(space, spaces.Dict):
        providers: Any = space["provider"]
        scores, levels = np.split(rows, [providers.n], axis=1)
        return {"provider": _from_rows(providers, scores, mask), "levels": levels}
    return rows


def _joined(boxes: Sequence[tuple[spaces.Box, int]]) -> spaces.Box:
    """One box, in which each of these stands so many times."""
    low = np.concatenate([np.tile(box.low, times) for box, times in boxes])
    high = np.concatenate([np.tile(box.high, times) for box, times in boxes])
    return spaces.Box(low, high, dtype=np.float32)
