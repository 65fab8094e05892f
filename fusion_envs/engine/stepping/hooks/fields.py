"""The fields of each group: where each is read from, and who may write what to it.

A field is handled for a whole batch at once, with the episodes' members one after the other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core.records import record_type
from fusion_envs.engine.stepping.hooks.board import Board
from fusion_envs.model.providers import SERVER, provider_at
from fusion_envs.model.signals import swarm_rows

MOVE = record_type(east="f8", north="f8", home="f8 1 or 0", drain="f8")
_TINY, _HUGE = 1e-9, 1e18


class Range(NamedTuple):
    low: float
    high: float
    words: str

    def holds(self, values: np.ndarray) -> np.ndarray:
        return (values >= self.low) & (values <= self.high)


NUMBER = Range(-_HUGE, _HUGE, "a finite number")
AMOUNT = Range(0, _HUGE, "finite, and 0 or more")
POSITIVE = Range(_TINY, _HUGE, "finite, and above 0")
LEVEL = Range(0, 1 + _TINY, "from 0 to 1")


class Field(NamedTuple):
    """`read` gives the field of all episodes, and `write` takes it back.

    Only the `hooks` may write it, and only values in the `range`.
    """

    read: Callable[[Board], np.ndarray]
    write: Callable[[Board, np.ndarray], None] | None = None
    hooks: tuple[str, ...] = ()
    range: Range = NUMBER


def _column(array: str, name: str, *hooks: str, range_: Range = NUMBER) -> Field:
    """A field of the records in one of the board's arrays."""

    def read(board: Board) -> np.ndarray:
        return getattr(board, array)[name].flatten()

    def write(board: Board, values: np.ndarray) -> None:
        records = getattr(board, array)
        records[name] = values.reshape(records.shape) if isinstance(records, np.ndarray) else values

    return Field(read, write, hooks, range_)


def _cost(group: str) -> Field:
    def read(board: Board) -> np.ndarray:
        if group in board.costs:
            return board.costs[group].ravel()
        return np.zeros(len(board.devices) * board.members(group))

    def write(board: Board, values: np.ndarray) -> None:
        board.costs[group] = values.reshape(len(board.devices), board.members(group))

    return Field(read, write, ("prepare", "act", "transmit", "finish"))


def _write_has_task(board: Board, values: np.ndarray) -> None:
    board.has_task[:] = values.reshape(board.has_task.shape)


def _options(board: Board) -> np.ndarray:
    return board.links["provider"].reshape(-1, board.links.shape[-1]).copy()


def _snr(board: Board) -> np.ndarray:
    links = board.links.reshape(-1, board.links.shape[-1])
    users, actions = np.nonzero(links["provider"] >= 0)
    snr = np.zeros((len(links), board.members("providers")))
    snr[users, links["provider"][users, actions]] = links["snr"][users, actions]
    return snr


def _write_snr(board: Board, snr: np.ndarray) -> None:
    links = board.links.reshape(-1, board.links.shape[-1])
    providers = links["provider"]
    # Below this, 1 + SNR would lose the signal to rounding.
    is_open = (providers >= 0) & (np.take_along_axis(snr, providers, axis=1) >= 1e-12)
    links["snr"] = np.where(is_open, np.take_along_axis(snr, providers, axis=1), 0)
    links["provider"] = np.where(is_open, providers, -1)


def _place(axis: str) -> Field:
    def read(board: Board) -> np.ndarray:
        places = np.zeros(board.hosts.shape)
        places[:, provider_at(np.arange(board.sites.shape[1]), SERVER)] = board.sites[axis]
        places[:, swarm_rows(board.members("swarms"))] = board.swarms[axis]
        return places.ravel()

    return Field(read)


def _is_swarm(board: Board) -> np.ndarray:
    is_swarm = np.zeros(board.hosts.shape, np.bool_)
    is_swarm[:, swarm_rows(board.members("swarms"))] = True
    return is_swarm.ravel()


def _swarm_numbers(board: Board) -> np.ndarray:
    return np.tile(swarm_rows(board.members("swarms")), len(board.swarms))


def _task_fields(rows: str, *hooks: str) -> dict[str, Field]:
    def is_new(board: Board) -> Any:
        return getattr(board, rows)["step"] == board.number

    fields = {name: _column(rows, name) for name in ("user", "step", "age", "deadline", "urgency")}
    fields["is_new"] = Field(is_new)
    for name in ("provider", "host"):
        fields[name] = _column(rows, name, *hooks)
    for name in ("local_cycles", "bits", "remote_cycles", "wait", "weight"):
        fields[name] = _column(rows, name, *hooks, range_=AMOUNT)
    return fields


FIELDS: dict[str, dict[str, Field]] = {
    "users": {
        "x": _column("new_tasks", "x"),
        "y": _column("new_tasks", "y"),
        "local_speed": _column("devices", "speed"),
        "local_power": _column("devices", "power"),
        "radio_power": _column("devices", "radio_power"),
        "has_task": Field(lambda board: board.has_task.flatten(), _write_has_task, ("prepare",)),
        "bits": _column("new_tasks", "bits", "prepare", range_=POSITIVE),
        "cycles": _column("new_tasks", "cycles", "prepare", range_=POSITIVE),
        "deadline": _column("new_tasks", "deadline", "prepare", range_=POSITIVE),
        "urgency": _column("new_tasks", "urgency", "prepare", range_=AMOUNT),
        "options": Field(_options),
        "snr": Field(_snr, _write_snr, ("prepare",), AMOUNT),
        "power": _column("choices", "power", "act", range_=LEVEL),
        "frequency": _column("choices", "frequency", "act", range_=LEVEL),
        "target": _column("radios", "target"),
        "band": _column("radios", "band", "transmit", range_=AMOUNT),
        "sinr": _column("radios", "sinr", "transmit", range_=AMOUNT),
        "energy": _column("usage", "energy"),
        "sent": _column("usage", "sent"),
        "delay": _column("usage", "delay"),
        "dropped": _column("usage", "dropped"),
        "cost": _cost("users"),
    },
    "tasks": _task_fields("tasks", "act"),
    "ended": _task_fields("ended") | {"dropped": _column("ended", "dropped")},
    "providers": {
        "x": _place("x"),
        "y": _place("y"),
        "speed": _column("hosts", "speed", "prepare", "act", range_=POSITIVE),
        "is_open": Field(lambda board: board.hosts["seats"].ravel() > 0),
        "is_swarm": Field(_is_swarm),
        "computed": _column("traffic", "computed"),
        "cost": _cost("providers"),
    },
    "swarms": {
        "x": _column("swarms", "x"),
        "y": _column("swarms", "y"),
        "provider": Field(_swarm_numbers),
        "battery": _column("swarms", "battery"),
        "airborne": _column("swarms", "airborne"),
        "east": _column("moves", "east", "act"),
        "north": _column("moves", "north", "act"),
        "home": _column("moves", "home", "act"),
        "height": _column("swarms", "height", "act", range_=POSITIVE),
        "drain": _column("moves", "drain", "act", range_=AMOUNT),
        "cost": _cost("swarms"),
    },
}
