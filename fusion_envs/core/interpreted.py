"""Kernels as plain Python, so that a debugger can step through them. NUMBA_DISABLE_JIT=1 asks it.

Kernels are written for numba, which differs from Python in four ways that matter here:

- A record's fields are attributes, as in `task.bits`.
- Overflow and division by 0 are silent. The random streams overflow on purpose.
- A float is numpy's, so a division by 0 gives infinity and raises nothing.
- The numbers that a kernel returns to Python are Python's own.

Without that variable, nothing in this file runs.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any

import numba
import numpy as np

IS_INTERPRETED = bool(numba.config.DISABLE_JIT)

_is_in_kernel = ContextVar("is_in_kernel", default=False)


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function under numba's rules. Only a call from outside all kernels converts anything."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _is_in_kernel.get():
            return function(*arguments, **keywords)
        arguments = _for_kernel(arguments)
        keywords = {name: _for_kernel(value) for name, value in keywords.items()}
        token = _is_in_kernel.set(True)
        try:
            with np.errstate(all="ignore"):
                result = function(*arguments, **keywords)
        finally:
            _is_in_kernel.reset(token)
        return _for_python(result)

    return call


def with_attributes(dtype: np.dtype) -> np.dtype:
    """A structured dtype of the same layout, whose records also have their fields as attributes."""
    return np.dtype((np.record, dtype))


def _for_kernel(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_for_kernel, value))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return value.view(with_attributes(value.dtype))
    if isinstance(value, float):
        return np.float64(value)
    return value


def _for_python(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_for_python, value))
    if isinstance(value, np.number | np.bool_):
        return value.item()
    return value
