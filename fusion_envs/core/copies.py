"""Copies and pickles of objects whose arrays are partly read-only."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np


class StaysFrozen:
    """A base for objects whose read-only arrays stay read-only in a copy or a pickle.

    Numpy makes a copied array writable. Policies could then alter it, and kernels would compile
    anew.
    """

    def __getstate__(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        attributes = vars(self)
        values = list(attributes.values())
        if isinstance(self, tuple):
            values.extend(self)
        # An array is copied only once, so the copy's list holds the copy's own arrays.
        return attributes, list(_read_only(values))

    def __setstate__(self, state: tuple[dict[str, Any], list[np.ndarray]]) -> None:
        attributes, read_only_arrays = state
        vars(self).update(attributes)
        for array in read_only_arrays:
            array.flags.writeable = False


def _read_only(values: Iterable[Any]) -> Iterator[np.ndarray]:
    """The read-only arrays among the values, and within their tuples, lists and dicts."""
    for value in values:
        if isinstance(value, np.ndarray):
            if not value.flags.writeable:
                yield value
        elif isinstance(value, tuple | list):
            yield from _read_only(value)
            yield from _read_only(getattr(value, "__dict__", {}).values())
        elif isinstance(value, dict):
            yield from _read_only(value.values())
