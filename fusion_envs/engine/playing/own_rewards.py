"""A user's own reward or metric: a function of a step's outcome."""

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fusion_envs.core.errors import InputError, one_of
from fusion_envs.core.private import private_copy
from fusion_envs.core.records import FLOAT, checked_array
from fusion_envs.core.settings import name_of
from fusion_envs.engine.loading.plugins import imported, is_import_path
from fusion_envs.engine.stepping.step_outcome import StepOutcome

RewardFunction: TypeAlias = Callable[[StepOutcome], np.ndarray]
RewardLike: TypeAlias = str | RewardFunction


class OwnReward:
    """A user's function of a step's outcome, whose answers are checked.

    With flight it may answer for each user or for each swarm. The shape shows which, or else the
    function's attribute `per`, which is "user" or "swarm".

    Attributes:
        total: The sum of its answers for all the steps that it was to `watch`.
    """

    def __init__(self, source: RewardLike, what: str = "reward") -> None:
        self.total = 0.0
        self._name = f"{what} {name_of(source)}"
        self._function = imported(source) if isinstance(source, str) else source
        if not callable(self._function) or isinstance(self._function, type):
            raise InputError(f"The {what} {source} is not a function of the step's outcome.")
        self._per = getattr(self._function, "per", None)
        if self._per is not None:
            one_of(f"`per` of the {self._name}:", self._per, ("user", "swarm"))

    def for_users(self, outcome: StepOutcome) -> np.ndarray:
        """(envs, users)."""
        self._check_answers_for_users()
        return self._checked(self._ask(outcome), outcome.served.shape)

    def for_swarms(self, outcome: StepOutcome) -> np.ndarray:
        """(envs, APs). The swarms share the sum of an answer for each user."""
        return self._for_swarms(self._ask(outcome), outcome)

    def for_both(self, outcome: StepOutcome) -> tuple[np.ndarray, np.ndarray]:
        """The users' rewards and the swarms', from one answer."""
        self._check_answers_for_users()
        answer = self._ask(outcome)
        return self._checked(answer, outcome.served.shape), self._for_swarms(answer, outcome)

    def sums(self, outcome: StepOutcome) -> np.ndarray:
        """For each episode, over its users or its swarms."""
        if outcome.swarms is None:
            return self.for_users(outcome).sum(axis=1)
        rewards, _ = self._for_either(self._ask(outcome), outcome)
        return rewards.sum(axis=1)

    def watch(self, outcome: StepOutcome) -> None:
        self.total += float(self.sums(outcome).sum())

    def _check_answers_for_users(self) -> None:
        if self._per == "swarm":
            raise InputError(f"The {self._name} answers for each swarm, but the agents are users.")

    def _for_swarms(self, answer: Any, outcome: StepOutcome) -> np.ndarray:
        swarms = outcome.swarms.shape[1]
        if self._per is None and swarms == outcome.served.shape[1]:
            warnings.warn(
                f"There are as many users as APs, so the {self._name} may answer for either. It is "
                'read as an answer for each swarm. To say which, set its attribute `per` to "user" '
                'or "swarm".',
                stacklevel=3,
            )
        rewards, is_for_swarms = self._for_either(answer, outcome)
        if is_for_swarms:
            return rewards
        return np.tile(rewards.sum(axis=1, keepdims=True) / swarms, swarms)

    def _for_either(self, answer: Any, outcome: StepOutcome) -> tuple[np.ndarray, bool]:
        """With flight: the checked answer, and whether it is for each swarm."""
        users, swarms = outcome.served.shape, outcome.swarms.shape
        if self._per is None:
            is_for_swarms = users == swarms or getattr(answer, "shape", None) != users
        else:
            is_for_swarms = self._per == "swarm"
        return self._checked(answer, swarms if is_for_swarms else users), is_for_swarms

    def _ask(self, outcome: StepOutcome) -> Any:
        return self._function(private_copy(outcome))

    def _checked(self, answer: Any, shape: tuple[int, ...]) -> np.ndarray:
        what = f"The answer of the {self._name}"
        rewards = checked_array(what, answer, FLOAT, *shape)
        if not (np.abs(rewards) < np.finfo(np.float32).max).all():
            raise InputError(f"{what} holds NaN or infinity.")
        return rewards


def own_reward(reward: RewardLike, names: tuple[str, ...]) -> OwnReward | None:
    """The user's function, or None if `reward` is one of the built-in names."""
    return OwnReward(reward) if is_own_reward(reward, names) else None


def is_own_reward(reward: object, names: tuple[str, ...]) -> bool:
    """Whether it is a function or the path of one. Anything else must be one of the names."""
    if callable(reward) or is_import_path(reward):
        return True
    try:
        one_of("reward", reward, names)
    except InputError as error:
        raise InputError(f"{error} A function or module:function works too.") from None
    return False
