"""One hook of one extension, called in each episode of a batch.

The hook works on copies. What it has changed is checked, and only then reaches the board.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from fusion_envs.core.errors import InputError, unknown
from fusion_envs.engine.stepping.hooks.board import Board
from fusion_envs.engine.stepping.hooks.declared import Declared, Put
from fusion_envs.engine.stepping.hooks.fields import FIELDS, Range
from fusion_envs.engine.stepping.hooks.tasks import settle_tasks
from fusion_envs.engine.stepping.hooks.views import Step, UnknownFieldError, close
from fusion_envs.model.extension import Extension
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.signals import GROUPS

_DICTS = ("features", "decisions")
_OF_A_NEW_TASK = ("bits", "cycles", "deadline", "urgency")
_Key = tuple[str, str]
"""A group and a field."""
_INSTEAD = {
    ("users", "energy"): "To charge for further energy, add to users.cost.",
    ("tasks", "deadline"): "A new task takes users.deadline, which prepare may change.",
    ("tasks", "urgency"): "A new task takes users.urgency, which prepare may change.",
    ("providers", "is_open"): "To close a provider, let prepare set its column of users.snr to 0.",
    ("swarms", "battery"): "To use up battery, let act set swarms.drain.",
    ("swarms", "x"): "To move a swarm, let act set swarms.east.",
    ("swarms", "y"): "To move a swarm, let act set swarms.north.",
}


class Call:
    """It is the `Source` of the views that it hands out.

    Args:
        keys: Each episode's key, from which the hook's random numbers follow.

    Attributes:
        written: The fields that the hook has changed, for the whole batch.
    """

    def __init__(
        self, board: Board, hook: str, declared: Declared, scenario: Scenario, keys: Sequence[int]
    ) -> None:
        self._board = board
        self._hook = hook
        self._declared = declared
        self._scenario = scenario
        self._keys = keys
        self._bounds: dict[str, list[int]] = {}
        self._before: dict[_Key, np.ndarray] = {}
        self.written: dict[_Key, np.ndarray] = {}

    def run(self, copies: Sequence[Extension]) -> None:
        """`copies` has the extension of each episode."""
        method = getattr(type(copies[0]), self._hook)
        puts = []
        for e, extension in enumerate(copies):
            step = Step(self, e)
            try:
                returned = method(extension, step)
            except Exception as error:
                if not isinstance(error, InputError):
                    error.add_note(self.fault("The error above came from this extension."))
                raise
            finally:
                touched = close(step)
            if returned is not None:
                self._refuse(
                    "It returned something, which nobody reads. Write to the step instead."
                )
            puts.append(self._collect(touched, e))
        if self.written:
            self._apply()
        if self._hook == "prepare":
            self._declared.add_to(self._board, puts, self._refuse)

    # What the views ask

    def fact(self, name: str) -> Any:
        if name == "number":
            return self._board.number
        return self._scenario.step_seconds if name == "seconds" else self._scenario

    def random_key(self, e: int) -> str:
        return f"{self._keys[e]} {self._board.number} {self._hook} {self._declared.name}"

    def members(self, group: str, e: int) -> int:
        bounds = self._bounds_of(group)
        return bounds[e + 1] - bounds[e]

    def read(self, group: str, field: str, e: int) -> Any:
        if field in _DICTS and group in GROUPS:
            named = getattr(self._board, field)[group]
            return {name: array[e].copy() for name, array in named.items()}
        return self._part(group, field, e).copy()

    def converted(self, group: str, field: str, e: int, value: Any) -> Any:
        """What a hook assigns, with the field's type and shape. One number stands for all."""
        if field in _DICTS and group in GROUPS:
            if not isinstance(value, Mapping):
                self._refuse(f"{group}.{field} must be a dict from names to arrays.")
            return dict(value)
        like = self._part(group, field, e)
        self._check_allowed(group, field)
        if type(value) is np.ndarray and value.shape == like.shape and value.dtype == like.dtype:
            return value.copy()
        array = self._numbers(f"{group}.{field}", value)
        if array.shape not in ((), like.shape):
            self._refuse(f"{group}.{field} must have the shape {like.shape}, not {array.shape}.")
        result = np.empty_like(like)
        with np.errstate(invalid="ignore"):
            result[...] = array
        if like.dtype.kind != "f" and (result != array).any():
            kind = "true or false" if like.dtype.kind == "b" else "whole numbers"
            self._refuse(f"{group}.{field} must hold {kind}.")
        return result

    def fault(self, words: str) -> str:
        return f"In {self._declared.label}.{self._hook}, at step {self._board.number}: {words}"

    # What comes back

    def _collect(self, touched: list[tuple[str, dict[str, Any]]], e: int) -> Put:
        """Note one episode's changes. Returns the features and decisions that the hook has put."""
        put: Put = {}
        for group, fields in touched:
            for field, value in fields.items():
                if field in _DICTS:
                    self._collect_named(field, group, value, e, put)
                    continue
                before = self._part(group, field, e)
                if value.shape != before.shape or value.dtype != before.dtype:
                    self._refuse(
                        f"{group}.{field} must keep its shape {before.shape} and its type."
                    )
                if value.tobytes() != before.tobytes():
                    self._note(group, field, e, value)
        return put

    def _note(self, group: str, field: str, e: int, value: np.ndarray) -> None:
        if (group, field) not in self.written:
            self._check_allowed(group, field)
            self.written[group, field] = self._before[group, field].copy()
        bounds = self._bounds[group]
        self.written[group, field][bounds[e] : bounds[e + 1]] = value

    def _collect_named(
        self, kind: str, group: str, named: dict[str, Any], e: int, put: Put
    ) -> None:
        shown = getattr(self._board, kind)[group]
        for name, array in shown.items():
            if name not in named or not np.array_equal(named[name], array[e]):
                cause = "only prepare may change it"
                if self._hook == "prepare":
                    cause = "an earlier extension has put it, so choose another name"
                self._refuse(f"{group}.{kind}[{name!r}] was changed or removed, but {cause}.")
        for name, value in named.items():
            if name in shown:
                continue
            where = f"{group}.{kind}[{name!r}]"
            if self._hook != "prepare":
                self._refuse(f"{where} is new, but only prepare may put {kind}.")
            put[kind, group, name] = self._numbers(where, value).astype(np.float64)

    def _apply(self) -> None:
        board = self._board
        for (group, field), values in self.written.items():
            before = self._before[group, field]
            if group == "users" and field in _OF_A_NEW_TASK:
                values = self._for_tasks_only(values, before, FIELDS[group][field].range)
            if values.dtype.kind == "f":
                self._check_range(group, field, values, before)
            if field == "snr" and (values[before == 0] > 0).any():
                self._refuse("users.snr is above 0 where there is no link. Nothing opens a link.")
            write = FIELDS[group][field].write
            assert write
            write(board, values)
        earlier = {
            field: self._before[group, field] for group, field in self.written if group == "tasks"
        }
        if earlier:
            settle_tasks(board, earlier, self._refuse)

    def _for_tasks_only(self, values: np.ndarray, before: np.ndarray, range_: Range) -> np.ndarray:
        """A user without a task may have any value. Where that is a bad one, the old one stays."""
        has_task = self.written.get(("users", "has_task"), self._board.has_task.ravel())
        return np.where(has_task | range_.holds(values), values, before)

    def _check_range(self, group: str, field: str, values: np.ndarray, before: np.ndarray) -> None:
        range_ = FIELDS[group][field].range
        is_faulty = ~range_.holds(values) & (values != before)
        if is_faulty.any():
            row, *further = np.argwhere(is_faulty)[0].tolist()
            first = max(bound for bound in self._bounds[group] if bound <= row)
            place = [row - first, *further]
            value = values[is_faulty][0]
            self._refuse(f"{group}.{field}{place} is {value:g}. It must be {range_.words}.")

    def _check_allowed(self, group: str, field: str) -> None:
        hooks = FIELDS[group][field].hooks
        if self._hook not in hooks:
            advice = _INSTEAD.get((group, field), "To compute with it, work on a copy.")
            who = f"Only {' or '.join(hooks)} may." if hooks else f"No hook may. {advice}"
            self._refuse(f"{self._hook} may not change {group}.{field}. {who}")

    def _numbers(self, where: str, value: Any) -> np.ndarray:
        try:
            array = np.asarray(value)
        except ValueError:
            self._refuse(f"{where} must be an array, not rows of unequal length.")
        if array.dtype.kind not in "fiub":
            self._refuse(f"{where} must hold numbers, not {str(value)[:40]}.")
        return array

    def _part(self, group: str, field: str, e: int) -> np.ndarray:
        """One episode's part of a field, as it was before the hook."""
        whole = self._before.get((group, field))
        if whole is None:
            if field not in FIELDS[group]:
                valid = [*FIELDS[group], *(_DICTS if group in GROUPS else ())]
                words = unknown(f"field of {group}", field, valid)
                raise UnknownFieldError(self.fault(f"{words} Keep your own state in `self`."))
            whole = self._before[group, field] = FIELDS[group][field].read(self._board)
            self._bounds_of(group)
        bounds = self._bounds[group]
        return whole[bounds[e] : bounds[e + 1]]

    def _bounds_of(self, group: str) -> list[int]:
        if group not in self._bounds:
            self._bounds[group] = self._board.bounds(group)
        return self._bounds[group]

    def _refuse(self, words: str) -> NoReturn:
        raise InputError(self.fault(words))
