"""Copies and pickles of objects whose arrays are partly read-only."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np


class StaysFrozen:
    """A copied array is writable. Policies could then alter it, and kernels would compile anew."""

    def __getstate__(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        state = vars(self)  # An array that stands in both parts is still copied only once.
        return state, list(
            _read_only([*state.values(), *(self if isinstance(self, tuple) else ())])
        )

    def __setstate__(self, parts: tuple[dict[str, Any], list[np.ndarray]]) -> None:
        vars(self).update(parts[0])
        for array in parts[1]:
            array.flags.writeable = False


def _read_only(values: Iterable[Any]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, np.ndarray):
            if not value.flags.writeable:
                yield value
        elif isinstance(value, tuple | list):
            yield from _read_only(value)
            yield from _read_only(getattr(value, "__dict__", {}).values())
        elif isinstance(value, dict):
            yield from _read_only(value.values())
