"""What a hook is given: one episode's step, whose arrays are copied when they are first read."""

import hashlib
from typing import Any, Protocol

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from fusion_envs.core.errors import InputError, unknown
from fusion_envs.engine.stepping.hooks.fields import FIELDS

_set = object.__setattr__
_FACTS = ("scenario", "number", "seconds")


class UnknownFieldError(InputError, AttributeError):
    """`hasattr` and `copy` need an `AttributeError`."""


class Source(Protocol):
    """The call of one extension's hook, in which views find their arrays."""

    def fact(self, name: str) -> Any: ...
    def random_key(self, e: int) -> str: ...
    def members(self, group: str, e: int) -> int: ...
    def read(self, group: str, field: str, e: int) -> Any: ...
    def converted(self, group: str, field: str, e: int, value: Any) -> Any: ...
    def fault(self, words: str) -> str: ...


class _View:
    """What has been read is kept in `__dict__`, until the hook returns."""

    __slots__ = ("__dict__", "_e", "_source")
    _source: Source | None
    _e: int

    def __reduce__(self) -> tuple[Any, ...]:
        """A view that an extension has kept is of no use, so a copy has None in its place."""
        return type(None), ()

    def _open_source(self, name: str) -> Source:
        if name.startswith("__"):
            raise AttributeError(name)
        if self._source is None:
            raise InputError(
                f"An extension uses {name!r} of a step whose hook has returned. Keep arrays or "
                "numbers in `self`, and not the step or its groups."
            )
        return self._source


class Group(_View):
    """Users, tasks, providers or swarms. Each field is an array with a row for each member."""

    __slots__ = ("_name",)
    _name: str

    def __init__(self, source: Source, name: str, e: int) -> None:
        _set(self, "_source", source)
        _set(self, "_name", name)
        _set(self, "_e", e)

    def __len__(self) -> int:
        return self._open_source("len").members(self._name, self._e)

    def __getattr__(self, field: str) -> Any:
        value = self._open_source(field).read(self._name, field, self._e)
        self.__dict__[field] = value
        return value

    def __setattr__(self, field: str, value: Any) -> None:
        source = self._open_source(field)
        self.__dict__[field] = source.converted(self._name, field, self._e, value)

    def __delattr__(self, field: str) -> None:
        raise InputError(self._open_source(field).fault(f"{self._name}.{field} cannot be deleted."))

    def __dir__(self) -> list[str]:
        return list(FIELDS[self._name])


class Step(_View):
    """A step of one episode.

    It has `scenario`, `number`, `seconds` and `random`, and the groups `users`, `tasks`, `ended`,
    `providers` and `swarms`.
    """

    __slots__ = ()

    def __init__(self, source: Source, e: int) -> None:
        _set(self, "_source", source)
        _set(self, "_e", e)

    def __getattr__(self, name: str) -> Any:
        source = self._open_source(name)
        value: Any
        if name in FIELDS:
            value = Group(source, name, self._e)
        elif name in _FACTS:
            value = source.fact(name)
        elif name == "random":
            value = np.random.Generator(np.random.PCG64(_Seed(source.random_key(self._e))))  # type: ignore[arg-type]
        else:
            raise UnknownFieldError(source.fault(unknown("part of a step", name, dir(self))))
        self.__dict__[name] = value
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        advice = "Change a group's field, and keep your own state in `self`."
        raise InputError(self._open_source(name).fault(f"step.{name} cannot be set. {advice}"))

    def __dir__(self) -> list[str]:
        return [*_FACTS, "random", *FIELDS]


def close(step: Step) -> list[tuple[str, dict[str, Any]]]:
    """End a hook's use of the step. Returns what it has read or written, by group and field."""
    touched = []
    for name, part in step.__dict__.items():
        if type(part) is Group:
            touched.append((name, part.__dict__))
            _set(part, "__dict__", {})
            _set(part, "_source", None)
    step.__dict__.clear()
    _set(step, "_source", None)
    return touched


class _Seed(ISeedSequence):
    """Seeds a generator by a hash, in a fifth of the time that numpy's `SeedSequence` takes."""

    def __init__(self, key: str) -> None:
        self._key = key

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        size = n_words * np.dtype(dtype).itemsize
        return np.frombuffer(hashlib.shake_128(self._key.encode()).digest(size), dtype)
