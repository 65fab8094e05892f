"""What became of each task in a step: for `details`, for reward functions and for logs."""

import warnings
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError, one_of
from fusion_envs.core.private import private_copy
from fusion_envs.core.records import FLOAT, Extensible, checked_array, documented
from fusion_envs.core.settings import name_of
from fusion_envs.engine.plugins import imported, is_import_path
from fusion_envs.engine.state import Arrays, Step
from fusion_envs.engine.stepping import slot_of
from fusion_envs.model.providers import LOCAL
from fusion_envs.model.step.slot import TASK


@documented
class StepOutcomeFields(NamedTuple):
    has_task: Annotated[np.ndarray, "Whether the user had a new task."]
    served: Annotated[np.ndarray, "Whether that task was offloaded."]
    provider: Annotated[
        np.ndarray, "Where to: 2i for ES i, 2i + 1 for its UAVs or swarm i; else -1."
    ]
    delay: Annotated[np.ndarray, "A local task's time, plus the time spent at a provider (s)."]
    energy: Annotated[np.ndarray, "What the new task takes of the device: to run or upload (J)."]
    utility: Annotated[np.ndarray, "Eq. 15 or 17 after payment; 0 for a local task (money)."]
    price: Annotated[np.ndarray, "That payment (money)."]
    late: Annotated[np.ndarray, "How many of its tasks ended after their deadline or target."]
    latency: Annotated[np.ndarray, "Of its offloaded task, if that ended in the step; else NaN."]
    action: Annotated[np.ndarray, "What it asked for."]
    tasks: Annotated[np.ndarray, "The new tasks; void without `has_task`. Records:", TASK]
    welfare: Annotated[np.ndarray, "(envs,) what the step adds to that metric (money)."]
    fleet_cost: Annotated[np.ndarray, "(envs,) its share of the round's, which `welfare` bears."]


class StepOutcome(Extensible, StepOutcomeFields):
    """A step that was played. Arrays are (envs, users), HUs first, unless they say otherwise.

    With queues a task can take several steps, and each has its part of `delay` and `utility`. So
    an episode's steps always sum to the totals of its tasks.

    Attributes:
        swarms: With flight, (envs, APs) records as in `Sky`, after the step; else None.
    """

    swarms: Any = None
    EXTRAS = ("swarms",)


Watcher: TypeAlias = Callable[[StepOutcome], object]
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
        self._name, self.total = f"{what} {name_of(source)}", 0.0
        self._function = imported(source) if isinstance(source, str) else source
        if not callable(self._function) or isinstance(self._function, type):
            raise InputError(f"The {what} {source} is not a function of the step's outcome.")
        self._per = getattr(self._function, "per", None)
        if self._per is not None:
            one_of(f"`per` of the {self._name}:", self._per, ("user", "swarm"))

    def for_users(self, outcome: StepOutcome) -> np.ndarray:
        """(envs, users)."""
        if self._per == "swarm":
            raise InputError(f"The {self._name} answers for each swarm, but the agents are users.")
        return self._checked(self._ask(outcome), outcome.served.shape)

    def for_swarms(self, outcome: StepOutcome) -> np.ndarray:
        """(envs, APs). The swarms share the sum of an answer for each user."""
        swarms = outcome.swarms.shape[1]
        if self._per is None and swarms == outcome.served.shape[1]:
            warnings.warn(
                f"There are as many users as APs, so the {self._name} may answer for either. It is "
                'read as an answer for each swarm. To say which, set its attribute `per` to "user" '
                'or "swarm".',
                stacklevel=2,
            )
        rewards, is_for_swarms = self._for_either(outcome)
        if is_for_swarms:
            return rewards
        return np.tile(rewards.sum(axis=1, keepdims=True) / swarms, swarms)

    def sums(self, outcome: StepOutcome) -> np.ndarray:
        """For each episode, over its users or its swarms."""
        if outcome.swarms is None:
            return self.for_users(outcome).sum(axis=1)
        rewards, _ = self._for_either(outcome)
        return rewards.sum(axis=1)

    def watch(self, outcome: StepOutcome) -> None:
        self.total += float(self.sums(outcome).sum())

    def _for_either(self, outcome: StepOutcome) -> tuple[np.ndarray, bool]:
        """With flight: the answer, and whether it is for each swarm."""
        answer = self._ask(outcome)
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
    """None if it is one of the names."""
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


@kernel
def users_outcomes(step_: Arrays, profiles: np.ndarray, results: np.ndarray) -> Arrays:
    """The fields of `StepOutcome` up to `latency`."""
    step, served = Step(*step_), profiles != LOCAL
    provider, late = np.full(profiles.shape, -1), np.zeros(profiles.shape, np.int64)
    delay, energy, utility, price, latency = np.zeros((5, *profiles.shape))
    for e in range(len(profiles)):
        tasks, options, providers = slot_of(step, e)
        for j, task in enumerate(tasks):
            result = results[e, j]
            if served[e, j]:
                option = options[j, profiles[e, j]]
                provider[e, j], price[e, j] = option.provider, providers[option.provider].price
                energy[e, j] = task.radio_power * option.uplink
            elif step.has_task[e, j]:
                delay[e, j], energy[e, j] = task.local_seconds, task.local_energy
                late[e, j] = task.local_seconds > task.deadline
            if result.host >= 0:
                delay[e, j] += result.stayed
                late[e, j] += result.late
            utility[e, j], latency[e, j] = result.money - price[e, j], result.latency
    return step.has_task.copy(), served, provider, delay, energy, utility, price, late, latency
