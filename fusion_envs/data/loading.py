"""From whatever a user passes as `trace` to a `Trace`."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.data.synthetic import builtin_trace
from fusion_envs.data.trace import MAX_CELLS, Trace

TraceLike: TypeAlias = str | PathLike[str] | np.ndarray | Trace | None


def load_trace(
    source: TraceLike = None,
    *,
    columns: Sequence[str] | None = None,
    resample: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
) -> Trace:
    """Read a file, wrap an array or a DataFrame, or give the built-in trace for None.

    What was repaired or assumed is in the result's `notes`.

    Args:
        columns: The series to keep.
        resample: Average the rows to this step, such as "1h" or "15min".
        dates: day-first or month-first, where the file's dates do not show which.
        decimal: point or comma, where the file's numbers do not show which.
    """
    path = Path(source).expanduser() if isinstance(source, str | PathLike) else None
    file = str(path.resolve()) if path else None
    if path and path.suffix.lower() == ".npy":
        source, path = _read_npy(path), None
    if path or hasattr(source, "columns"):
        from fusion_envs.data.files import (  # Loads pandas, which most runs never need.
            table,
            traces,
        )

        content = (
            table.read_table(path, decimal)
            if path
            else table.table_of_frame(source, "The DataFrame")
        )
        trace = traces.trace_of_table(content, columns, dates)
    else:
        trace = (
            builtin_trace()
            if source is None
            else source
            if isinstance(source, Trace)
            else Trace(source)
        )
        trace = trace.select(columns) if columns else trace
    if resample:
        trace = _resampled(trace, resample)
    if not isinstance(source, Trace | None):
        trace.notes += _late_starts(trace)
        trace.source = file
    return trace


def load_and_report(source: TraceLike) -> Trace:
    """`load_trace` for callers who never show the trace: its notes become a warning."""
    trace = load_trace(source)
    if trace.notes and not isinstance(source, Trace):
        warnings.warn(f"About the trace: {' '.join(trace.notes)}", stacklevel=3)
    return trace


def _read_npy(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read {path} as an array of numbers: {error}") from None


def _resampled(trace: Trace, step: str) -> Trace:
    import pandas as pd

    try:
        hours = (
            pd.Timedelta(step.lower() if step[0].isdigit() else "1" + step.lower()).total_seconds()
            / 3600
        )
    except (ValueError, TypeError, AttributeError):
        hours = 0.0
    if not hours >= 1 / 3600:
        raise InputError(f"Cannot resample to {step!r}. Give a step such as 15min, 1h or 24h.")
    if hours < trace.step_hours * 0.999:
        raise InputError(f"Cannot resample to {step}: the rows are {trace.step_hours:g} h apart.")
    bins = np.floor(trace.hours / hours + 1e-9).astype(np.int64)
    if (bins[-1] - bins[0]) * len(trace.names) > MAX_CELLS:
        raise InputError(
            f"Resampled to {step}, the trace is above the limit of {MAX_CELLS:,} values."
        )
    means = (
        pd.DataFrame(trace.values, copy=False)
        .groupby(bins)
        .mean()
        .reindex(range(bins[0], bins[-1] + 1))
    )
    note = f"Resampled from {len(trace.values)} rows to {len(means)}."
    return Trace(means.to_numpy(), trace.names, means.index * hours, (*trace.notes, note))


def _late_starts(trace: Trace) -> tuple[str, ...]:
    late, unused = np.count_nonzero(trace.starts), len(trace.names) - len(trace.usable)
    if not late:
        return ()
    return (
        f"{late} series are zero or empty at first, and are drawn only once they have started; "
        f"{unused} of them start after the training part, have no scale, and are never drawn.",
    )
