"""The names and shapes that an extension has once given, and must then keep."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import NoReturn

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.engine.stepping.hooks.board import Board
from fusion_envs.model.extension import Extension, name_for
from fusion_envs.model.signals import Named, column_names, shapes_of

Put = dict[tuple[str, str, str], np.ndarray]
"""What `prepare` has put in one episode: by "features" or "decisions", group and name."""
_Refuse = Callable[[str], NoReturn]


class Declared:
    """All episodes of a simulation share one for each extension.

    Attributes:
        label: The extension's class, for messages.
        name: Its name, for sweeps and for its random numbers.
    """

    def __init__(self, extension: Extension) -> None:
        self.label = type(extension).__name__
        self.name = name_for(extension)
        self._shapes: dict[tuple[str, str, str], tuple[int, ...]] | None = None
        self._metrics: list[str] | None = None

    def add_to(self, board: Board, puts: Sequence[Put], refuse: _Refuse) -> None:
        """Check what `prepare` has put in each episode, and put it on the board."""
        if self._shapes is None:
            self._shapes = _checked_shapes(puts[0], board, refuse)
        for put in puts:
            shapes = {key: array.shape for key, array in put.items()}
            if shapes != self._shapes:
                refuse(_first_difference(self._shapes, shapes))
        for key in self._shapes:
            kind, group, name = key
            array = np.array([put[key] for put in puts])
            if not np.isfinite(array).all():
                refuse(f"{_words_for(key)} holds NaN or infinity.")
            if kind == "decisions" and ((array < 0) | (array > 1)).any():
                refuse(f"{_words_for(key)} must hold levels from 0 to 1.")
            array.flags.writeable = False
            getattr(board, kind)[group][name] = array
            if board.number == 0:
                _check_column_names(getattr(board, kind)[group], key, refuse)

    def metrics_of(self, extension: Extension, taken: Collection[str]) -> dict[str, float]:
        """One episode's checked metrics. No name may be among those `taken`."""
        where = f"In {self.label}.metrics"
        try:
            given = type(extension).metrics(extension)
        except Exception as error:
            error.add_note(f"{where}: The error above came from this extension.")
            raise
        if not isinstance(given, Mapping):
            raise InputError(f"{where}: It must return a dict of numbers, not {given!r}.")
        for name, value in given.items():
            if not isinstance(name, str) or not name.isidentifier():
                raise InputError(f"{where}: A name must be a word, such as mean_age, not {name!r}.")
            if name in taken:
                raise InputError(
                    f"{where}: The name {name!r} is taken, by the game or another extension."
                )
            is_number = isinstance(value, Real | np.bool_ | np.ndarray) and np.ndim(value) == 0
            if not (is_number and math.isfinite(value)):
                raise InputError(f"{where}: {name} must be one finite number, not {value!r}.")
        if self._metrics is None:
            self._metrics = list(given)
        if changed := set(given) ^ set(self._metrics):
            raise InputError(f"{where}: {min(changed)} comes or goes. Always give the same names.")
        return {name: float(given[name]) for name in self._metrics}


def _checked_shapes(
    put: Put, board: Board, refuse: _Refuse
) -> dict[tuple[str, str, str], tuple[int, ...]]:
    for key, array in put.items():
        _kind, group, name = key
        if not isinstance(name, str) or not name.isidentifier():
            refuse(f"The name in {_words_for(key)} must be a word, such as mean_age.")
        members = board.members(group)
        if array.ndim not in (1, 2) or len(array) != members or 0 in array.shape[1:]:
            shapes = f"({members},) or ({members}, k)"
            refuse(f"{_words_for(key)} must have the shape {shapes}, not {array.shape}.")
    return {key: array.shape for key, array in put.items()}


def _check_column_names(named: Named, key: tuple, refuse: _Refuse) -> None:
    for name, count in Counter(column_names(shapes_of(named, 2))).items():
        if count > 1:
            refuse(f"With {_words_for(key)}, two columns would be called {name}. Rename one.")


def _first_difference(first: Mapping[tuple, tuple], now: Mapping[tuple, tuple]) -> str:
    key = next(key for key in (*first, *now) if first.get(key) != now.get(key))
    if key not in now:
        change = "is missing"
    elif key not in first:
        change = "is new"
    else:
        change = f"has the shape {now[key]}, and first had {first[key]}"
    return f"{_words_for(key)} {change}. Each prepare must put the same names and shapes."


def _words_for(key: tuple) -> str:
    kind, group, name = key
    return f"{group}.{kind}[{name!r}]"
