"""Asking a forecaster, and keeping its answers where they cannot go stale."""

import copy
import hashlib
import math
import os
import pickle
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core import storage
from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError
from fusion_envs.core.private import is_shipped, shown_to
from fusion_envs.core.promises import declares
from fusion_envs.core.threads import one_blas_thread
from fusion_envs.data.synthetic import SERIES, builtin_trace
from fusion_envs.data.trace import Trace
from fusion_envs.forecasts.history import Forecaster, History, history_before
from fusion_envs.forecasts.pro_lnn import ProLnn, shipped_pro_lnn

BLOCK_ROWS = 128
"""Forecasts are computed and kept in blocks of so many rows of one series."""
RECENT_TABLES = 8


class _Table(NamedTuple):
    loads: np.ndarray
    """(series, rows, horizon) the forecasts."""
    ready: np.ndarray
    """(series, blocks) whether a block has been filled."""


_recent: dict[Hashable, _Table] = {}


def checked_forecast(forecaster: Forecaster, history: History, horizon: int) -> np.ndarray:
    """A forecast of the right shape, finite, and within the range of a load."""
    with one_blas_thread():
        answer = forecaster.forecast(shown_to(forecaster, history), horizon)
    loads = np.asarray(answer, np.float32, order="C")
    shape = (len(history.loads), horizon)
    name = type(forecaster).__name__
    if loads.shape != shape:
        raise InputError(f"The forecaster {name} returned the shape {loads.shape}, not {shape}.")
    if not np.isfinite(loads).all():
        raise InputError(f"The forecaster {name} returned NaN or infinity.")
    return loads.clip(0, 1)


def adapted(forecaster: Forecaster, trace: Trace, horizon: int) -> Forecaster:
    """The forecaster after its optional look at the trace."""
    adapt = getattr(forecaster, "for_trace", None)
    if adapt is None:
        return forecaster
    if not is_shipped(forecaster):
        trace = copy.deepcopy(trace)
    with one_blas_thread():
        return adapt(trace, horizon)


def forecasts_of(forecaster: Forecaster, trace: Trace, horizon: int) -> "Forecasts":
    """The forecaster's answers on a trace. They are cached if its class allows that."""
    forecaster = adapted(forecaster, trace, horizon)
    kind = CachedForecasts if declares(forecaster, "cacheable") else Forecasts
    return kind(forecaster, trace, horizon)


class Forecasts:
    """Asks the forecaster every time, as nothing tells when an object's answers change."""

    def __init__(self, forecaster: Forecaster, trace: Trace, horizon: int) -> None:
        self.forecaster = forecaster
        self._trace = trace
        self._horizon = horizon
        # Ask for two forecasts now, so that a forecaster that does not fit fails before any work.
        series = trace.usable[:1].repeat(2)
        rows = np.array([0, len(trace.values) // 2])
        self._sample = self._ask(series, rows)

    def loads(self, series: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each series, the loads forecast for its row and the rows after it."""
        return self._ask(series, rows)

    def _ask(self, series: np.ndarray, rows: np.ndarray) -> np.ndarray:
        history = history_before(self._trace, series, rows, self.forecaster.history)
        return checked_forecast(self.forecaster, history, self._horizon)


class CachedForecasts(Forecasts):
    """Asks a private copy of the forecaster, and keeps the answers in a table.

    All forecasters of a process that have the same class and state share that table. A block is
    always computed whole, so no number depends on the order of the episodes.
    """

    def __init__(self, forecaster: Forecaster, trace: Trace, horizon: int) -> None:
        super().__init__(copy.deepcopy(forecaster), trace, horizon)
        state = hashlib.sha256(pickle.dumps(forecaster)).digest()
        self._key = type(forecaster), state, trace.digest, horizon
        self._folder = self._cache_folder() if _is_kept_on_disk(forecaster, trace) else None
        self._table: _Table | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves the table behind, and finds the shared one when it first needs it."""
        return vars(self) | {"_table": None}

    def loads(self, series: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self._table is None:
            self._table = self._shared_table()
        loads, ready = self._table
        while (i := _first_missing(ready, series, rows)) >= 0:
            column = series[i]
            block = rows[i] // BLOCK_ROWS
            first = block * BLOCK_ROWS
            loads[column, first : first + BLOCK_ROWS] = self._block(column, block)
            ready[column, block] = True
        return loads[series, rows]

    def _shared_table(self) -> _Table:
        if self._key not in _recent:
            rows, series = self._trace.values.shape
            # Untouched pages take no memory, so a long trace costs only what episodes visit.
            _recent[self._key] = _Table(
                loads=np.zeros((series, rows, self._horizon), np.float32),
                ready=np.zeros((series, math.ceil(rows / BLOCK_ROWS)), np.bool_),
            )
            if len(_recent) > RECENT_TABLES:
                oldest = next(iter(_recent))
                del _recent[oldest]
        return _recent[self._key]

    def _block(self, series: int, block: int) -> np.ndarray:
        """A block's forecasts, from the disk if they are there. A failing disk is no error."""
        if self._folder is None:
            return self._computed_block(series, block)
        path = self._folder / f"{series}-{block}.safetensors"
        with suppress(InputError, OSError):
            arrays, _facts = storage.read_weights(path)
            return arrays["loads"]
        loads = self._computed_block(series, block)
        with suppress(OSError):
            storage.write_weights(path, {"loads": loads})
        return loads

    def _computed_block(self, series: int, block: int) -> np.ndarray:
        first = block * BLOCK_ROWS
        rows = np.arange(first, min(first + BLOCK_ROWS, len(self._trace.values)))
        return self._ask(np.full_like(rows, series), rows)

    def _cache_folder(self) -> Path | None:
        """A folder that is named after this package's code and weights, and the trace's loads.

        The name also covers the sample forecasts, whose last digits differ between processors.
        """
        digest = hashlib.sha256(storage.content_digest(Path(__file__).parent).encode())
        digest.update(self._trace.loads.tobytes() + self._sample.tobytes())
        try:
            caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        except RuntimeError:  # There is no home folder.
            return None
        return caches / "fusion-envs" / f"forecasts-{digest.hexdigest()[:16]}"


def _is_kept_on_disk(forecaster: Forecaster, trace: Trace) -> bool:
    """Only Pro-LNN on the built-in trace is kept on disk, so the cache folder stays small."""
    if not isinstance(forecaster, ProLnn) or trace.values.shape[1] != SERIES:
        return False
    shipped = shipped_pro_lnn()
    for name, weights in forecaster.weights.items():
        if not np.array_equal(weights, shipped.weights[name]):
            return False
    if forecaster.architecture != shipped.architecture:
        return False
    return trace.digest == builtin_trace().digest


@kernel
def _first_missing(ready: np.ndarray, series: np.ndarray, rows: np.ndarray) -> int:
    """The index of the first forecast whose block is not filled yet, or -1."""
    for i in range(len(rows)):
        if not ready[series[i], rows[i] // BLOCK_ROWS]:
            return i
    return -1
