"""The three kinds of action, each a way to write down a user's `CHOICE`.

Every array here has leading axes, such as (envs, users). `mask` is that of the seven providers.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from gymnasium import spaces

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError, one_of
from fusion_envs.core.records import checked_numbers
from fusion_envs.model.providers import ACTIONS, LOCAL
from fusion_envs.model.resources.devices import choices_of
from fusion_envs.model.signals import levels_in, numbers_for, rounded_levels
from fusion_envs.model.step.outcome import checked_choices

DISCRETE_LEVELS = {
    "share": (1.0, 0.75, 0.5),
    "power": (1.0, 0.5, 0.25),
    "frequency": (1.0, 0.75, 0.5),
}
_BOX_NUMBERS = np.array([-1.0, 0.0, 1.0])
_BOX_LEVELS = np.array([0.0, 0.75, 1.0])
"""The levels that those numbers of a box stand for, with straight lines between them.

An untrained policy answers about 0. Were that a half, it would drop six tasks in seven.
"""


class Actions(ABC):
    """A kind of action, for users who make these decisions.

    Args:
        further: How many levels follow those, for decisions. Discrete actions have none.

    Attributes:
        mask_key: The key of the mask in an info. Libraries take an `action_mask` for that of the
            whole space, so the mask of the providers alone has another key.
    """

    space: spaces.Space[Any]
    mask_key = "provider_mask"
    mask_length = ACTIONS

    def __init__(self, decisions: Sequence[str], further: int = 0) -> None:
        self.decisions = tuple(decisions)
        self.further = further
        self._levels = len(decisions) + further

    @abstractmethod
    def choices(self, actions: Any, mask: np.ndarray) -> np.ndarray:
        """Check the actions, and turn them into an array of `CHOICE`."""

    @abstractmethod
    def like(self, choices: np.ndarray) -> Any:
        """The actions that come closest to these choices."""

    def further_levels(self, actions: Any) -> np.ndarray:
        """Those of checked actions, if there are any."""
        raise NotImplementedError

    def with_further(self, actions: Any, levels: np.ndarray) -> Any:
        """The actions that `like` gives, with these further levels."""
        raise NotImplementedError

    def mask(self, mask: np.ndarray) -> np.ndarray:
        """The mask that the agents are shown."""
        return mask.astype(np.int8)

    def _levels_of(self, choices: np.ndarray) -> np.ndarray:
        levels = np.empty((*choices.shape, len(self.decisions)), np.float32)
        for column, name in enumerate(self.decisions):
            levels[..., column] = choices[name]
        return levels


class BoxActions(Actions):
    """A score for each provider, then the decisions, all from -1 to 1."""

    def __init__(self, decisions: Sequence[str], further: int = 0) -> None:
        super().__init__(decisions, further)
        self.space = spaces.Box(-1, 1, (ACTIONS + self._levels,), np.float32)

    def choices(self, actions: Any, mask: np.ndarray) -> np.ndarray:
        shape = (*mask.shape[:-1], ACTIONS + self._levels)
        numbers = checked_numbers("The action", actions, shape)
        best = _best_open(numbers.reshape(-1, shape[-1]), mask.reshape(-1, ACTIONS))
        levels = rounded_levels(_box_levels(numbers.reshape(-1, shape[-1])))
        levels = levels.reshape(*shape[:-1], self._levels)
        return choices_of(best.reshape(shape[:-1]), levels, self.decisions)

    def like(self, choices: np.ndarray) -> np.ndarray:
        scores = np.where(np.arange(ACTIONS) == choices["action"][..., None], 1.0, -1.0)
        scores[..., LOCAL] = np.where(choices["action"] == LOCAL, 1, 0)  # The second choice.
        levels = np.interp(self._levels_of(choices), _BOX_LEVELS, _BOX_NUMBERS)
        return np.concatenate([scores, levels], axis=-1, dtype=np.float32)

    def further_levels(self, actions: Any) -> np.ndarray:
        return levels_in(np.asarray(actions, np.float64)[..., -self.further :])

    def with_further(self, actions: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.concatenate([actions, numbers_for(levels)], axis=-1, dtype=np.float32)


@kernel
def _box_levels(rows: np.ndarray) -> np.ndarray:
    """The levels for each row's numbers after the scores. It is faster than `np.interp`."""
    levels = np.empty((len(rows), rows.shape[1] - ACTIONS))
    for j in range(len(rows)):
        for n in range(levels.shape[1]):
            number = min(max(float(rows[j, ACTIONS + n]), _BOX_NUMBERS[0]), _BOX_NUMBERS[-1])
            piece = 0
            for knot in range(1, len(_BOX_NUMBERS) - 1):
                piece += number >= _BOX_NUMBERS[knot]  # A branch would often be mispredicted.
            rise = _BOX_LEVELS[piece + 1] - _BOX_LEVELS[piece]
            slope = rise / (_BOX_NUMBERS[piece + 1] - _BOX_NUMBERS[piece])
            levels[j, n] = slope * (number - _BOX_NUMBERS[piece]) + _BOX_LEVELS[piece]
    return levels


@kernel
def _best_open(actions: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """For each row, the open provider with the highest clipped score.

    In a tie the nearest provider wins, and the device comes last. So an untrained policy offloads.
    """
    best = np.zeros(len(actions), np.int64)
    for j in range(len(actions)):
        highest = min(max(actions[j, LOCAL], -1), 1)
        for action in range(ACTIONS - 1, LOCAL, -1):
            score = min(max(actions[j, action], -1), 1)
            if mask[j, action] and score >= highest:
                best[j] = action
                highest = score
    return best


class HybridActions(Actions):
    """A dict of `provider`, from 0 to 6, and `levels`, from 0 to 1."""

    def __init__(self, decisions: Sequence[str], further: int = 0) -> None:
        super().__init__(decisions, further)
        levels = spaces.Box(0, 1, (self._levels,), np.float32)
        self.space = spaces.Dict(provider=spaces.Discrete(ACTIONS), levels=levels)

    def choices(self, actions: Any, mask: np.ndarray) -> np.ndarray:
        if not isinstance(actions, Mapping) or actions.keys() != {"provider", "levels"}:
            raise InputError("A hybrid action must be a dict with the keys provider and levels.")
        shape = mask.shape[:-1]
        providers = checked_choices(actions["provider"], shape)
        levels = checked_numbers("`levels`", actions["levels"], (*shape, self._levels))
        return choices_of(providers, levels, self.decisions)

    def like(self, choices: np.ndarray) -> dict[str, np.ndarray]:
        return {"provider": choices["action"].copy(), "levels": self._levels_of(choices)}

    def further_levels(self, actions: Any) -> np.ndarray:
        levels = np.asarray(actions["levels"], np.float64)[..., -self.further :]
        return rounded_levels(levels.clip(0, 1))

    def with_further(self, actions: Any, levels: np.ndarray) -> dict[str, np.ndarray]:
        parts = [actions["levels"], rounded_levels(levels)]
        return actions | {"levels": np.concatenate(parts, axis=-1, dtype=np.float32)}


class DiscreteActions(Actions):
    """A number for each provider with each combination of `DISCRETE_LEVELS`."""

    mask_key = "action_mask"

    def __init__(self, decisions: Sequence[str], further: int = 0) -> None:
        super().__init__(decisions)
        self._table = discrete_table(decisions)
        self.mask_length = len(self._table)
        self.space = spaces.Discrete(len(self._table))
        # A local task has no share, so one of its shares is enough.
        self._is_distinct = (self._table["action"] != LOCAL) | (self._table["share"] == 1)

    def choices(self, actions: Any, mask: np.ndarray) -> np.ndarray:
        numbers = checked_choices(actions, mask.shape[:-1], len(self._table))
        return self._table.take(numbers)

    def like(self, choices: np.ndarray) -> np.ndarray:
        choices = choices.copy()
        is_local = (choices["action"] == LOCAL) | (choices["share"] == 0)
        choices["action"][is_local] = LOCAL
        choices["share"][is_local] = 1
        numbers = choices["action"]
        for name in self.decisions:  # Each decision adds a digit to the action's number.
            levels = DISCRETE_LEVELS[name]
            nearest = np.abs(choices[name][..., None] - levels).argmin(axis=-1)
            numbers = numbers * len(levels) + nearest
        return numbers.copy()

    def mask(self, mask: np.ndarray) -> np.ndarray:
        repeats = len(self._table) // ACTIONS
        return (mask.repeat(repeats, axis=-1) & self._is_distinct).view(np.int8)


def discrete_table(decisions: Sequence[str]) -> np.ndarray:
    """The `CHOICE` of each discrete action. The provider changes slowest, from action to action."""
    rows = np.array(list(product(range(ACTIONS), *(DISCRETE_LEVELS[name] for name in decisions))))
    return choices_of(rows[:, 0].astype(np.int64), rows[:, 1:], decisions)


_KINDS: dict[str, type[Actions]] = {
    "box": BoxActions,
    "hybrid": HybridActions,
    "discrete": DiscreteActions,
}


def actions_named(name: str, decisions: Sequence[str], further: int = 0) -> Actions:
    return _KINDS[one_of("actions", name, _KINDS)](decisions, further)


shared_actions = cache(actions_named)
"""For those who ask in every step, and never sample the space."""
