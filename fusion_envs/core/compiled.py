"""The `kernel` decorator: numba compilation with a disk cache that cannot go stale."""

import hashlib
import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event, registry, types
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_digests: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Compile on first call. Cache on disk where a folder is writable, else in memory only."""
    # Numba watches only the kernel's own file. It names cache files after the function, so a
    # digest in the name also retires them when a callee or a constant changes elsewhere.
    function.__qualname__ += "_" + _digest(function.__module__)
    if numba.config.DISABLE_JIT:
        return function
    compiled = _Kernel(function, targetoptions={"nopython": True, "error_model": "numpy"})
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(Function, compiled)


def formula(function: Function) -> Function:
    """A plain function, for numbers or arrays, that kernels can call too."""
    _digest(function.__module__)
    return cast(Function, register_jitable(function))


class _Kernel(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile a kernel anew for each constant that another one passes to it."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    def enable_caching(self) -> None:
        cache = self._cache = caching.FunctionCache(self.py_func)
        cache._cache_file = _FilesBySignature(cache.cache_path, cache._impl.filename_base, None)


class _FilesBySignature(caching.IndexDataCacheFile):
    """Numba numbers a kernel's files in an index without a lock. Processes that compile side by
    side can then store one signature's code under another's number. These files need no index."""

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name_of(key), data)

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            return self._load_data(self._name_of(key))
        return None

    def _name_of(self, key: Any) -> str:
        return self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16))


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
        parts = [numba.__version__.encode(), Path(module.__file__ or "").read_bytes()]
        for name, value in sorted(vars(module).items()):
            if callable(value) and getattr(value, "__module__", None) in _digests:
                parts.append(_digests[value.__module__].encode())
            elif name.isupper() and isinstance(value, int | float | tuple | np.dtype):
                parts.append(repr(value).encode())
            elif name.isupper() and isinstance(value, np.ndarray):
                parts.append(value.tobytes())
            elif isinstance(value, type) and issubclass(value, tuple):
                parts.append(repr(getattr(value, "_fields", ())).encode())
        _digests[module_name] = hashlib.sha256(b"".join(parts)).hexdigest()[:10]
    return _digests[module_name]
