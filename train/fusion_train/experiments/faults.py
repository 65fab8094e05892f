"""Collecting the faults of an experiment file, so that one error can name them all."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fusion_envs import InputError


class Faults(list[str]):
    """A line for each fault that has been found."""

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Note an `InputError` of the block as a fault of that place in the file, and go on."""
        try:
            yield
        except InputError as error:
            prefix = f"{place}: " if place else ""
            self.extend(prefix + line for line in str(error).splitlines())


def numbered_tables(value: Any) -> list[tuple[int, dict[str, Any]]]:
    """The tables of a list with their indices, to be checked even if the rest is faulty."""
    if not isinstance(value, list):
        return []
    return [(n, entry) for n, entry in enumerate(value) if isinstance(entry, dict)]
