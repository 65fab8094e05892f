"""The driver's named records of arrays. The first axis of each array is the episode.

A kernel takes a record as `record[:]`, a plain tuple, which numba unpacks in half the time. It then
gives the arrays their names back.
"""

from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core.records import record_type

Arrays = tuple[np.ndarray, ...]
KEYS = record_type(
    tasks="i8 The key of the round's tasks",
    admission="i8 The key of the order in which users ask for seats",
    walks="i8 The key of the episode's walks",
    seconds="f8 When the round begins (s into the episode)",
)


class Round(NamedTuple):
    """What the steps of a round are drawn from, and where they are booked."""

    parameters: np.ndarray  # One record for all episodes.
    keys: np.ndarray
    sites: np.ndarray
    devices: np.ndarray
    walkers: np.ndarray  # Empty unless users walk.
    expected: np.ndarray  # (episodes, slots, ESs) users with a task.
    tallies: np.ndarray  # (episodes, slots)
    counts: np.ndarray  # (episodes, slots, users)


class Held(NamedTuple):
    """The seats that one step leaves to the next."""

    running: np.ndarray  # Each user's task in progress.
    hosts: np.ndarray  # The providers, as they run those tasks.


class Carried(NamedTuple):
    """All that one step leaves to the next."""

    held: Any  # `Held`, or with device queues an `Aftermath`.
    swarms: np.ndarray  # Empty without flight.
    extensions: Any  # None without any.


class Step(NamedTuple):
    """What the users meet in the open step. It is read-only, so shipped methods can have it."""

    tasks: np.ndarray
    has_task: np.ndarray
    options: np.ndarray
    providers: np.ndarray
    drawn: np.ndarray  # The options as they would be with nothing in progress.
    running: np.ndarray  # Empty in the paper's game.
    backlogs: np.ndarray  # Empty in the paper's game.


class Outcome(NamedTuple):
    """What became of the step played last."""

    polls: np.ndarray  # Filled in before the step is played, if a scheduler chose.
    profiles: np.ndarray  # The actions that took effect.
    first_refused: np.ndarray  # (episodes, providers) the first user turned away, or -1.
    results: np.ndarray
    net_utility: np.ndarray
