"""What a step has beyond the paper's slot: tasks in flight, and users without a task."""

from typing import Annotated, NamedTuple

import numpy as np

from fusion_envs.core.records import documented, record_type

FLIGHT = record_type(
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
    held="i8 The tasks in flight there",
    speed="f8 f (cycles/s)",
    cycles="f8 Their workload left (cycles)",
    weight="f8 y₀, the sum of their γ",
    impatience="f8 K₀, the sum of their κ·(cycles left)/γ",
    window="f8 For how long it still admits: an ES, until the episode ends (s)",
)


@documented
class Activity(NamedTuple):
    """The state behind a step's slot."""

    drawn: Annotated[np.ndarray, "(users, 7) the options as they would be with nothing in flight."]
    flights: Annotated[np.ndarray, "(users,) records:", FLIGHT]
    backlogs: Annotated[np.ndarray, "(2 × ESs,) records:", BACKLOG]
    step_seconds: Annotated[float, "Time until the next choice; infinite without queues (s)."]

    @property
    def has_task(self) -> np.ndarray:
        """(users,) whether each has a new task. Another's record in `Slot.tasks` is void."""
        return (self.drawn["provider"][:, 1] >= 0) | (self.drawn["uplink"][:, 1] > 0)

    @property
    def busy(self) -> np.ndarray:
        """(users,) whether each still has an earlier task at a provider."""
        return self.flights["provider"] >= 0


def no_flights(*shape: int) -> np.ndarray:
    flights = np.zeros(shape, FLIGHT)
    flights["provider"] = -1
    return flights
