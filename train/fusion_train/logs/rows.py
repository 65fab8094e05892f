"""What all tables of a log share: the columns of time and place, and writing in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fusion_envs import Scenario, StepOutcome
from fusion_envs.engine import Played
from fusion_envs.model import POOL, by_column, kind_of, place_of

TIME_COLUMNS = ("episode", "round", "slot", "step")
DRAWN_COLUMNS = ("x", "y", "bits", "cycles", "deadline")
"""The columns that come straight from a task's record."""
ADDED_PREFIXES = ("feature_", "decision_")
"""How the names start of the columns that extensions add."""
_BLOCK_ROWS = 500_000
"""Rows are written when more than this many are waiting."""
Write = Callable[[Mapping[str, Any]], object]
"""A function that takes some more rows of a table, as columns."""


class Now(NamedTuple):
    """The values of `TIME_COLUMNS`. The step counts from the start of the episode."""

    episode: int
    round: int
    slot: int
    step: int


class StepTable(ABC):
    """A table that gets its rows step by step, and writes them in blocks."""

    ROW: np.dtype
    ORDER: tuple[str, ...] = ("step", "user")
    """The columns by which a block is sorted."""

    def __init__(self, scenario: Scenario, write: Write) -> None:
        self._scenario = scenario
        self._write = write
        self._waiting = [np.zeros(0, self.ROW)]
        self._rows_waiting = 0
        self._added: dict[str, list[np.ndarray]] = {}

    def add_step(self, now: Now, step: StepOutcome) -> None:
        """Take the next step. The outcome must be of a batch with one episode."""
        rows = self._complete_rows(now, step)
        self._waiting.append(rows)
        for name, column in self._added_columns(step).items():
            self._added.setdefault(name, []).append(column)
        self._rows_waiting += len(rows)
        if self._rows_waiting > _BLOCK_ROWS:
            self._write_block()

    def end_episode(self, episode: int, played: Played) -> None:
        self._write_block()

    @abstractmethod
    def _complete_rows(self, now: Now, step: StepOutcome) -> np.ndarray:
        """The rows that the step has completed."""

    def _added_columns(self, step: StepOutcome) -> dict[str, np.ndarray]:
        """What extensions add to those rows."""
        return {}

    def _text_columns(self, rows: np.ndarray) -> dict[str, pa.Array]:
        """Any further columns, which put the rows' numbers in words."""
        return {}

    def _blank_rows(self, now: Now, count: int) -> Any:
        """An array of `ROW`. With that type, mypy would take seconds over numpy's overloads."""
        rows = np.zeros(count, self.ROW)
        for name in TIME_COLUMNS:
            rows[name] = getattr(now, name)
        return rows

    def _write_block(self) -> None:
        rows = np.concatenate(self._waiting)
        order = np.lexsort([rows[name] for name in reversed(self.ORDER)])
        rows = rows[order]
        columns = {name: rows[name] for name in self.ROW.names or ()}
        added = {name: np.concatenate(parts)[order] for name, parts in self._added.items()}
        self._write(columns | self._text_columns(rows) | added)
        self._added = {name: [np.zeros(0)] for name in added}
        self._waiting = [np.zeros(0, self.ROW)]
        self._rows_waiting = 0


def row_type(
    whole: tuple[str, ...], real: tuple[str, ...], switches: tuple[str, ...] = ()
) -> np.dtype:
    """A row with `TIME_COLUMNS`, and then these whole numbers, real numbers and switches."""
    fields: list[tuple[str, type]] = [(name, np.int64) for name in (*TIME_COLUMNS, *whole)]
    fields += [(name, np.float64) for name in real]
    fields += [(name, np.bool_) for name in switches]
    return np.dtype(fields)


def extension_columns(step: StepOutcome, group: str) -> dict[str, np.ndarray]:
    """A group's features and its answered decisions, with a number for each member."""
    if step.features is None:
        return {}
    columns: dict[str, np.ndarray] = {}
    for prefix, by_group in zip(ADDED_PREFIXES, (step.features, step.decisions), strict=True):
        columns |= {prefix + name: array[0] for name, array in by_column(by_group[group]).items()}
    return columns


def sites_of(providers: np.ndarray, step: StepOutcome) -> np.ndarray:
    """The site of each provider, or -1 for none. A swarm has the site that is nearest to it."""
    sites = np.array(place_of(providers))
    if step.swarms is not None:
        is_swarm = (providers >= 0) & (kind_of(providers) == POOL)
        sites[is_swarm] = step.swarms[0]["site"][sites[is_swarm]]
    return sites


def user_kinds(users: np.ndarray, scenario: Scenario) -> pa.Array:
    is_machine = users >= scenario.human_users
    return pa.array(["human", "machine"]).take(is_machine.astype(np.int8))


def provider_kinds(providers: np.ndarray) -> pa.Array:
    """The provider -1 is the user's own device."""
    kinds = np.where(providers >= 0, 1 + kind_of(providers), 0)
    return pa.array(["device", "server", "uav"]).take(kinds)
