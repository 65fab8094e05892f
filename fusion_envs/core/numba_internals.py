"""All that leans on numba's internals: a disk cache that survives accidents, and quicker compiling.

Numba's own cache numbers a kernel's files in an index without a lock, so processes that compile
side by side can store one signature's code under another's number. It also fails on a damaged file.

Any version of numba may change what this file uses. `compiled.py` then falls back on plain numba.
"""

import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching, registry, serialize, types

from fusion_envs.core.storage import atomic_file

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cached_kernel(
    function: Callable[..., Any], options: dict[str, Any], report_unsaved: Callable[[str], None]
) -> Any:
    """Numba's dispatcher for the function. `report_unsaved` is told why it cannot be cached."""
    kernel = _Kernel(function, targetoptions=options)
    kernel.for_kernels = _Callee(function, targetoptions=options | {"no_cpython_wrapper": True})
    try:
        kernel._cache = _Cache(function, "python", report_unsaved)
        kernel.for_kernels._cache = _Cache(function, "kernels", report_unsaved)
    except RuntimeError:
        report_unsaved("no folder is writable")
    return kernel


class _Kernel(registry.CPUDispatcher):
    """What Python calls. Other kernels call a twin, which has no code to unpack Python's objects.

    That code takes longer to compile than most kernels themselves, and few are called from Python.
    """

    for_kernels: Any

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.for_kernels)


class _Callee(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Treat a constant as any other number, or numba would compile a version for each."""
        args = tuple(map(types.unliteral, args))
        kws = {name: types.unliteral(kind) for name, kind in dict(kws).items()}
        return super().get_call_template(args, kws)


class _Cache(caching.FunctionCache):
    """A file for each signature, with a checksum and no index.

    `callers` is "python" or "kernels", and keeps the files of a kernel and of its twin apart.
    """

    def __init__(
        self, function: Callable[..., Any], callers: str, report_unsaved: Callable[[str], None]
    ) -> None:
        super().__init__(function)
        self._callers = callers
        self._report_unsaved = report_unsaved

    def load_overload(self, signature: Any, context: Any) -> Any:
        """A file that cannot be loaded is a miss."""
        context.refresh()
        try:
            content = self._path_of(signature, context.codegen()).read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum != hashlib.sha256(code).digest():  # Damaged machine code would crash.
                return None
            return self._impl.rebuild(context, pickle.loads(code))
        except Exception:
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """A file that cannot be saved is no error."""
        try:
            if self._impl.check_cachable(result):
                code = serialize.dumps(self._impl.reduce(result))
                with atomic_file(self._path_of(signature, result.codegen), durable=False) as file:
                    file.write(hashlib.sha256(code).digest() + code)
        except Exception as error:
            self._report_unsaved(str(error))

    def _path_of(self, signature: Any, codegen: Any) -> Path:
        key = repr((self._callers, self._index_key(signature, codegen)))
        digest = hashlib.sha256(key.encode()).hexdigest()[:15]
        return Path(self.cache_path, f"{self._impl.filename_base}.{digest}.nbc")
