"""The arrays of a batch's step, as they stand while hooks run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_envs.model.signals import GROUPS, ByGroup


class Rows:
    """Tasks in a padded array of the shape (episodes, room), of which `counts` are in use."""

    def __init__(self, records: np.ndarray, counts: np.ndarray) -> None:
        self.records = records
        self.counts = counts

    @property
    def in_use(self) -> np.ndarray:
        return np.arange(self.records.shape[1]) < self.counts[:, None]

    def __getitem__(self, field: str) -> np.ndarray:
        """That field of all episodes' tasks, in one row."""
        return self.records[field][self.in_use]

    def __setitem__(self, field: str, values: np.ndarray) -> None:
        self.records[field][self.in_use] = values


@dataclass
class Board:
    """Each array has a first axis of episodes. What is not yet settled is the last step's."""

    number: int
    sites: np.ndarray
    devices: np.ndarray
    has_task: np.ndarray
    new_tasks: np.ndarray
    links: np.ndarray
    hosts: np.ndarray
    tasks: Rows
    ended: Rows
    choices: np.ndarray
    radios: np.ndarray
    """Records of `USAGE`, of which the radios' fields are settled before the others."""
    usage: np.ndarray
    traffic: np.ndarray
    swarms: np.ndarray
    moves: np.ndarray
    """(episodes, swarms) records of `MOVE`."""
    costs: dict[str, np.ndarray]
    """By group. One that no hook has charged is left out."""
    features: ByGroup
    decisions: ByGroup

    def members(self, group: str) -> int:
        """How many one episode has. Tasks differ in that, and are not asked."""
        arrays = {"users": self.devices, "providers": self.hosts, "swarms": self.swarms}
        return arrays[group].shape[1]

    def bounds(self, group: str) -> list[int]:
        """Where each episode's members begin in a field of the whole batch, and the last end."""
        if group in GROUPS:
            members = self.members(group)
            return [e * members for e in range(len(self.devices) + 1)]
        rows: Any = getattr(self, group)
        return [0, *rows.counts.cumsum().tolist()]
