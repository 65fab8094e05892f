"""The `kernel` decorator: numba compilation with a disk cache that cannot go stale."""

import hashlib
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_digests: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Compile on first call. Cache on disk where a folder is writable, else in memory only."""
    # Numba watches only the kernel's own file. It names cache files after the function, so a
    # digest in the name also retires them when a callee or a constant changes elsewhere.
    function.__qualname__ += "_" + _digest(function.__module__)
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:
        return cast(Function, numba.njit(error_model="numpy")(function))


class _Announcer(event.Listener):
    """Says once why nothing seems to happen. Loading a kernel from the cache is no such event."""

    said = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.said and compiling.data["dispatcher"].py_func.__module__ in _digests:
            self.said = True
            logging.getLogger("fusion_envs").warning(
                "Compiling kernels. This can take a minute, and later runs reuse them."
            )

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def _digest(module_name: str) -> str:
    """Hash the constants and kernel files that a module has imported, transitively."""
    if module_name not in _digests:
        module = sys.modules[module_name]
        # Numba writes its index first, so a second process could load another version's code.
        parts = [numba.__version__.encode(), Path(module.__file__ or "").read_bytes()]
        for name, value in sorted(vars(module).items()):
            if hasattr(value, "py_func") and value.__module__ in _digests:
                parts.append(_digests[value.__module__].encode())
            elif name.isupper() and isinstance(value, int | float | tuple | np.dtype):
                parts.append(repr(value).encode())
            elif name.isupper() and isinstance(value, np.ndarray):
                parts.append(value.tobytes())
            elif isinstance(value, type) and issubclass(value, tuple):
                parts.append(repr(getattr(value, "_fields", ())).encode())
        _digests[module_name] = hashlib.sha256(b"".join(parts)).hexdigest()[:10]
    return _digests[module_name]
