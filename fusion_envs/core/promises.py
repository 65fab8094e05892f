"""What a method's class promises of itself, and copies of those that promise nothing."""

import copy
import warnings
from typing import TypeVar

Method = TypeVar("Method")


def declares(method: object, promise: str) -> bool:
    """Whether the method's own class sets that flag. A subclass or wrapper may add state."""
    return vars(type(method)).get(promise) is True


def twin(method: Method) -> Method:
    """A copy for runs that must leave no trace in the method. A stateless one needs no copy."""
    if declares(method, "stateless"):
        return method
    try:
        return copy.deepcopy(method)
    except Exception as error:  # Locks, sockets and compiled models each fail in their own way.
        warnings.warn(
            f"{type(method).__name__} cannot be copied whole ({error}), so what it keeps in its "
            "attributes also sees other runs, such as those that `gain` compares with. Give it a "
            "__deepcopy__, or `stateless = True` if its answers depend on its arguments alone.",
            stacklevel=2,
        )
        return copy.copy(method)


def start_episode(method: object) -> None:
    """Let a method forget its last episode, if it has a way to."""
    if start := getattr(method, "start_episode", None):
        start()


def side_by_side(method: Method, episodes: int) -> list[Method]:
    """The method of each episode in a batch. One that remembers its episode is copied."""
    if not hasattr(method, "start_episode"):
        return [method] * episodes
    return [method if e == 0 else twin(method) for e in range(episodes)]
