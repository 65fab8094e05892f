"""A forecaster's output for a whole trace, computed in blocks as episodes need them."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fusion_envs import storage
from fusion_envs.compiled import kernel
from fusion_envs.errors import InputError
from fusion_envs.forecasts.history import History, history_before
from fusion_envs.forecasts.pro_lnn import ProLnn, shipped_pro_lnn
from fusion_envs.protocols import Forecaster
from fusion_envs.traces.synthetic import SERIES, builtin_trace
from fusion_envs.traces.trace import Trace

BLOCK_ROWS = 128
RECENT_TABLES = 8

# Each entry holds its forecaster, so that no other object can take the same id.
_recent: dict[tuple[int, str], tuple[Forecaster, np.ndarray, np.ndarray]] = {}


def checked_forecast(forecaster: Forecaster, history: History, horizon: int) -> np.ndarray:
    """A forecast of the right shape, finite, and within the range of a load."""
    loads = np.asarray(forecaster.forecast(history, horizon), np.float32)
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
    return adapt(trace, horizon) if adapt else forecaster


class ForecastTable:
    """Caches forecasts by series and row, for all the environments of a process.

    A block is always computed whole, so no number depends on the order of the episodes.
    """

    def __init__(self, forecaster: Forecaster, trace: Trace, horizon: int) -> None:
        self._arguments = forecaster, trace, horizon
        self._forecaster = adapted(forecaster, trace, horizon)
        # A forecaster that does not fit fails here, and one that has changed gets a new cache.
        sample = hashlib.sha256(
            self._block(trace.usable[0], 0).tobytes() + trace.digest.encode()
        ).hexdigest()
        key = id(forecaster), sample
        if key not in _recent:
            _recent[key] = (forecaster, *self._allocate())
            if len(_recent) > RECENT_TABLES:
                del _recent[next(iter(_recent))]
        _, self._loads, self._ready = _recent[key]
        if _is_shipped(forecaster, trace) and not self._ready.all():
            self._use_disk(sample)

    def __reduce__(self) -> tuple[Any, ...]:
        return ForecastTable, self._arguments

    def loads(self, series: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each series, the loads forecast for its row and the rows after it."""
        while (i := _first_missing(self._ready, series, rows)) >= 0:
            self._fill(series[i], rows[i] // BLOCK_ROWS)
        return self._loads[series, rows]

    def _allocate(self) -> tuple[np.ndarray, np.ndarray]:
        _, trace, horizon = self._arguments
        rows, series = trace.values.shape
        # Untouched pages take no memory, so a long trace costs only what episodes visit.
        loads = np.zeros((series, rows, horizon), np.float32)
        return loads, np.zeros((series, -(-rows // BLOCK_ROWS)), np.bool_)

    def _block(self, series: int, block: int) -> np.ndarray:
        _, trace, horizon = self._arguments
        rows = np.arange(block * BLOCK_ROWS, min((block + 1) * BLOCK_ROWS, len(trace.values)))
        history = history_before(trace, np.full_like(rows, series), rows, self._forecaster.history)
        return checked_forecast(self._forecaster, history, horizon)

    def _fill(self, series: int, block: int) -> None:
        self._loads[series, block * BLOCK_ROWS : (block + 1) * BLOCK_ROWS] = self._block(
            series, block
        )
        self._ready[series, block] = True

    def _use_disk(self, sample: str) -> None:
        """Read the whole table from the user's cache folder, or compute it and leave it there."""
        try:
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            path = home / "fusion-envs" / f"forecasts-{sample[:16]}.safetensors"
            with suppress(InputError):
                self._loads[:], self._ready[:] = storage.read_weights(path)[0]["loads"], True
                return
            path.parent.mkdir(parents=True, exist_ok=True)
            if os.access(path.parent, os.W_OK):
                for series, block in np.argwhere(~self._ready):
                    self._fill(series, block)
                storage.write_weights(path, {"loads": self._loads})
        except (OSError, RuntimeError):
            pass  # With nowhere to write, blocks are computed as episodes need them.


def _is_shipped(forecaster: Forecaster, trace: Trace) -> bool:
    """Only Pro-LNN on the built-in trace is kept on disk, so the cache folder stays small."""
    if not isinstance(forecaster, ProLnn) or trace.values.shape[1] != SERIES:
        return False
    weights = forecaster.weights, shipped_pro_lnn().weights
    same = all(np.array_equal(value, weights[1][name]) for name, value in weights[0].items())
    return same and trace.digest == builtin_trace().digest


@kernel
def _first_missing(ready: np.ndarray, series: np.ndarray, rows: np.ndarray) -> int:
    for i in range(len(rows)):
        if not ready[series[i], rows[i] // BLOCK_ROWS]:
            return i
    return -1
