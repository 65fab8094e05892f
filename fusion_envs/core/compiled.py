"""The `kernel` decorator: numba compilation with a disk cache that cannot go stale."""

import gc
import hashlib
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from fusion_envs.core.interpreted import IS_INTERPRETED, interpreted

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by 0 gives infinity, as in numpy. Nothing calls a kernel from C.
_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_digests: dict[str, str] = {}
"""The digest of each module that has a kernel or a formula, by the module's name."""


def kernel(function: Function) -> Function:
    """Compile on first call. Cache on disk where a folder is writable, else in memory only."""
    if IS_INTERPRETED:
        return cast(Function, interpreted(function))
    # Numba watches only the kernel's own file. It names cache files after the function, so a
    # digest in the name also retires them when a callee or a constant changes elsewhere.
    function.__qualname__ += "_" + _digest(function.__module__)
    try:
        from fusion_envs.core.numba_internals import cached_kernel

        return cast(Function, cached_kernel(function, _OPTIONS, compiling.note_unsaved))
    except Exception as error:  # A new numba may differ in any way.
        compiling.note_unsaved(f"numba {numba.__version__} is not understood: {error}")
        return cast(Function, numba.njit(function, error_model="numpy"))


def formula(function: Function) -> Function:
    """A plain function, for numbers or arrays, that kernels can call too."""
    _digest(function.__module__)  # From now on, a change of this module retires its callers.
    return cast(Function, register_jitable(function))


class _Compiling(event.Listener):
    """Tells the user once that kernels are compiling. Loading them from the cache is not told.

    It also pauses the garbage collector, which would spend a tenth of the time on numba's objects.

    Attributes:
        is_quiet: Whether somebody else shows the progress.
        unsaved: Why kernels cannot be cached, once that is known.
    """

    def __init__(self) -> None:
        self.is_quiet = False
        self.unsaved: str | None = None
        self._has_begun = False
        self._depth = 0  # A kernel's callees compile in the middle of it.
        self._was_collecting = False

    def note_unsaved(self, cause: str) -> None:
        """Keep the first cause, and tell it now if the announcement has already been made."""
        if self.unsaved is None:
            self.unsaved = cause
            if self._has_begun:
                self._say(unsaved_warning(cause))

    def on_start(self, started: event.Event) -> None:
        if not _is_about_a_kernel(started):
            return
        if not self._has_begun:
            self._has_begun = True
            self._say(self._announcement())
        if self._depth == 0:
            self._was_collecting = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        if not _is_about_a_kernel(ended):
            return
        self._depth -= 1
        if self._depth == 0 and self._was_collecting:
            gc.enable()

    def _announcement(self) -> str:
        if self.unsaved:
            return f"Compiling kernels. This can take a minute. {unsaved_warning(self.unsaved)}"
        return (
            "Compiling kernels. This can take a minute, and later runs reuse them. "
            "`fusion compile` compiles them all ahead."
        )

    def _say(self, message: str) -> None:
        if not self.is_quiet:
            logging.getLogger("fusion_envs").warning(message)


compiling = _Compiling()
event.register("numba:compile", compiling)


def unsaved_warning(cause: str) -> str:
    return (
        f"Kernels cannot be saved ({cause}), so every run compiles them again. "
        "Set NUMBA_CACHE_DIR to a folder that you can write to."
    )


def _is_about_a_kernel(compile_event: event.Event) -> bool:
    function = getattr(compile_event.data.get("dispatcher"), "py_func", None)
    return getattr(function, "__module__", None) in _digests


def _digest(module_name: str) -> str:
    """Hash a module's file, with the constants and kernel files that it imports, transitively."""
    if module_name not in _digests:
        module = sys.modules[module_name]
        # Numba's own cache does not know whether a kernel checks its bounds.
        compiler = f"{numba.__version__} {bool(numba.config.BOUNDSCHECK)}"
        parts = [compiler.encode(), Path(module.__file__ or "").read_bytes()]
        for name, value in sorted(vars(module).items()):
            parts.append(_fingerprint(name, value))
        _digests[module_name] = hashlib.sha256(b"".join(parts)).hexdigest()[:10]
    return _digests[module_name]


def _fingerprint(name: str, value: object) -> bytes:
    """What numba may build into machine code from one of a module's globals."""
    if callable(value) and getattr(value, "__module__", None) in _digests:
        return _digests[value.__module__].encode()
    if name.isupper() and isinstance(value, int | float | tuple | np.dtype):
        return repr(value).encode()
    if name.isupper() and isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, type) and issubclass(value, tuple):
        return repr(getattr(value, "_fields", ())).encode()
    return b""
