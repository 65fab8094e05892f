"""Private copies of what a user's code is shown, so that it can neither alter the game nor peek.

A read-only view is not enough. Numba assigns to a record's fields whatever the flag says, and a
view's `.base` is the whole array, with the steps that are still to come.
"""

from typing import Any, TypeVar

import numpy as np

Shown = TypeVar("Shown")

OWN_PACKAGES = ("fusion_envs", "fusion_baselines", "fusion_agents", "fusion_train")


def is_shipped(method: object) -> bool:
    """Whether the method's class is one of this project's. A user's subclass is not."""
    package = type(method).__module__.partition(".")[0]
    return package in OWN_PACKAGES


def shown_to(method: object, problem: Shown) -> Shown:
    """The problem as a method may have it. Shipped methods only read, so they save the copy."""
    if is_shipped(method):
        return problem
    return private_copy(problem)


def private_copy(value: Any) -> Any:
    """Copy an array, or a dict or a tuple with all the arrays in its fields and attributes.

    A read-only array stays read-only. Anything else, such as a scenario, cannot be changed.
    """
    if isinstance(value, np.ndarray):
        return _copy_of_array(value)
    if not isinstance(value, tuple):
        if isinstance(value, dict):
            return {key: private_copy(part) for key, part in value.items()}
        return value
    copy = tuple.__new__(type(value), map(private_copy, value))
    for name, attribute in getattr(value, "__dict__", {}).items():
        setattr(copy, name, private_copy(attribute))
    return copy


def _copy_of_array(array: np.ndarray) -> np.ndarray:
    if array.dtype.names:
        # NumPy copies records field by field. As plain bytes they go ten times as fast.
        as_bytes = np.dtype((np.void, array.itemsize))
        copy = np.empty(array.shape, array.dtype)
        copy.view(as_bytes)[...] = array.view(as_bytes)
    else:
        copy = array.copy()
    copy.flags.writeable = array.flags.writeable
    return copy
