"""What a step has beyond the paper's slot: tasks in progress, and users without a task."""

from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from fusion_envs.core.records import Extensible, documented, record_type

RUNNING = record_type(
    provider="i8 Where the user's earlier task is; -1 if it is not busy, and the rest is void",
    machine="? True for an MU's task",
    upload="f8 Time until its upload ends (s)",
    cycles="f8 Workload left (cycles)",
    weight="f8 Its γ",
    urgency="f8 Its κ (money/s)",
    deadline="f8 Its deadline or target (s after admission)",
    age="f8 Time since its admission (s)",
)
BACKLOG = record_type(
    seats="i8 All its seats, free or held; 0 outside a pool's window",
    held="i8 The tasks in progress there",
    speed="f8 f (cycles/s)",
    cycles="f8 Their workload left (cycles)",
    weight="f8 y₀, the sum of their γ",
    impatience="f8 K₀, the sum of their κ·(cycles left)/γ",
    window="f8 For how long it still admits: an ES, until the episode ends (s)",
)


@documented
class ActivityFields(NamedTuple):
    drawn: Annotated[np.ndarray, "(users, 7) the options as they would be in an idle system."]
    flights: Annotated[np.ndarray, "(users,) their tasks in progress:", RUNNING]
    backlogs: Annotated[np.ndarray, "(2 × ESs,) records:", BACKLOG]
    step_seconds: Annotated[float, "Time until the next choice; infinite without queues (s)."]


class Activity(Extensible, ActivityFields):
    """The state behind a step's slot: a tuple of its four fields."""

    EXTRAS = ("has_task",)

    @cached_property
    def has_task(self) -> Any:
        """(users,) whether each has a new task. Another's record in `Slot.tasks` is void."""
        # The engine sets this attribute, so only a hand-made activity needs this guess.
        return (self.drawn["provider"] >= 0).any(axis=1)

    @property
    def busy(self) -> np.ndarray:
        """(users,) whether each still has an earlier task at a provider."""
        return self.flights["provider"] >= 0


def nothing_running(*shape: int) -> np.ndarray:
    """An array of `RUNNING` in which no user is busy."""
    running = np.zeros(shape, RUNNING)
    running["provider"] = -1
    return running
