"""From whatever a user passes as `trace` to a `Trace`."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fusion_envs.core.errors import InputError, OptionsError, as_refusal
from fusion_envs.data.options import HOUR, TraceOptions, seconds_of
from fusion_envs.data.synthetic import builtin_trace
from fusion_envs.data.trace import ASSUMED_STEP, NO_LOAD, Trace, check_size, column_numbers

TraceLike: TypeAlias = str | PathLike[str] | np.ndarray | Trace | None

_WAY_OUT = (
    "One way always works: read the file with pandas, shape it so that it has a row for each time "
    "and a column of numbers for each series, and pass that DataFrame to load_trace. For a "
    "command, save it by to_csv."
)


def load_trace(
    source: TraceLike = None,
    *,
    columns: Sequence[str] | None = None,
    resample: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    time: str | Sequence[str] | bool | None = None,
    by: str | Sequence[str] | None = None,
    value: str | None = None,
    aggregate: str | None = None,
    step: str | None = None,
    unit: str | None = None,
    transpose: bool = False,
    header: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
) -> Trace:
    """Read a file, wrap an array or a DataFrame, or give the built-in trace for None.

    What was repaired or assumed is in the result's `notes`. A column without a name is "0", "1", …

    Args:
        columns: The series to keep.
        resample: Bring the rows to this step, such as "1h": by `aggregate`, or else by their mean.
        dates: day-first or month-first, where the file's dates do not show which.
        decimal: point or comma, where the file's numbers do not show which.
        time: The time column, or a date's and a time of day's. False if there is none.
        by: The column, or columns, that name a series.
        value: The column to read, or an array's feature.
        aggregate: sum, mean or count, over the rows of one series and step.
        step: The time between rows, where the file does not say.
        unit: What a time column of plain numbers counts: s, ms, min or h.
        transpose: Whether the series are in rows.
        header: Whether the first row holds names.
        encoding: A code page, such as "gbk".
        sheet: A workbook's sheet, or the key in an .npz archive.
        separator: What stands between two cells: one or more characters, with \\t for a tab.
    """
    given = {name: found for name, found in locals().items() if name != "source"}
    if isinstance(columns, str):
        given["columns"] = columns.split(",")
    options = TraceOptions(**given)
    if source is None or isinstance(source, Trace):
        _refuse_options("A trace that is already read", options, "columns", "resample")
        trace = builtin_trace() if source is None else source
        return _resampled(trace.select(options.columns) if options.columns else trace, options)
    path = Path(source).expanduser() if isinstance(source, str | PathLike) else None
    try:
        trace = _resampled(_read(path or source, options), options)
    except InputError as error:
        error.__traceback__ = None  # It holds the table, which is about to be read again.
        refusal = as_refusal(error)
        refusal.options = _working(path or source, options, refusal.guesses)
        if path and path.is_file():
            refusal.way_out = _WAY_OUT
        raise refusal from None
    trace.notes += _late_starts(trace)
    trace.source = str(path.resolve()) if path else None
    return trace


def load_and_report(source: TraceLike) -> Trace:
    """`load_trace` for callers who never show the trace: its notes become a warning."""
    trace = load_trace(source)
    notes = [note for note in trace.notes if trace.source or note != ASSUMED_STEP]
    if notes and not isinstance(source, Trace):
        warnings.warn(f"About the trace: {' '.join(notes)}", stacklevel=3)
    return trace


def _working(source: Any, options: TraceOptions, guesses: list[Any], depth: int = 2) -> list[Any]:
    """The guesses that give a trace beyond doubt, with what more they need for that."""
    found = []
    for guess in guesses if depth else ():
        tried = options.replace(**guess)
        try:
            notes = _resampled(_read(source, tried), tried).notes
            found += [guess] * all(NO_LOAD not in note for note in notes)
        except InputError as error:
            more, error.__traceback__ = getattr(error, "guesses", []), None
            found += [guess | own for own in _working(source, tried, more, depth - 1)[:1]]
    return found


def _read(source: Any, options: TraceOptions) -> Trace:
    from fusion_envs.data.files import containers

    name = str(source) if isinstance(source, Path) else "The data"
    if isinstance(source, Path) and containers.kind_of_file(source) == "array":
        source = containers.read_array(source, options.sheet)
        options = options.replace(sheet=None)
    is_table = isinstance(source, Path) or hasattr(source, "columns")
    if not (is_table or options.time or options.by or options.aggregate):
        return _of_array(source, name, options)

    from fusion_envs.data.files import grid, table  # Loads pandas, which most runs never need.

    by, times = options.by or (), options.time if isinstance(options.time, tuple) else ()
    if isinstance(source, Path):
        is_all_named = (
            times and not options.transpose and (options.value or options.aggregate == "count")
        )
        only = [*times, *by, *filter(None, [options.value])] if is_all_named else []
        return grid.trace_of_table(table.read_table(source, options, by, only), options)
    if is_table:
        options.refuse_those_of_text("A DataFrame")
        return grid.trace_of_table(table.table_of_frame(source, "The DataFrame", by), options)
    options.refuse(name, "separator", "encoding", "sheet")
    if options.header:
        options.refuse(name, "header")
    return grid.trace_of_table(table.table_of_array(np.asarray(source), name, by), options)


def _of_array(array: Any, name: str, options: TraceOptions) -> Trace:
    """Of shape (rows, series), or (rows, series, features)."""
    _refuse_options(name, options, "columns", "resample", "value", "step", "transpose", "time")
    if getattr(array, "ndim", 0) == 3:
        features = [*map(str, range(array.shape[2]))]
        if options.value is None and len(features) > 1:
            cause = f"{name} has the shape {array.shape}, taken as (time, series, feature)."
            raise OptionsError(cause, {"value": "0"}, lead="Choose a feature, as with")
        array = array[..., column_numbers(features, [options.value or "0"])[0]]
    elif options.value:
        raise InputError(f"{name} has no features to choose from. Choose series with columns.")
    trace = Trace(np.transpose(array) if options.transpose else array)
    (rows, series), notes = trace.values.shape, [ASSUMED_STEP] * (not options.step)
    if series > rows and not options.transpose:
        notes.append(f"It has more series ({series}) than rows ({rows}): see the option transpose.")
    if options.step:
        trace = Trace(trace.values, hours=trace.hours * seconds_of("step", options.step) / HOUR)
    trace.notes, trace.reading = tuple(notes), "an array with a row for each step"
    return trace.select(options.columns) if options.columns else trace


def _refuse_options(what: str, options: TraceOptions, *allowed: str) -> None:
    # `dates` and `decimal` only settle a doubt, so a source that has none obeys them.
    for name, value in options:
        if value not in (None, False) and name not in (*allowed, "dates", "decimal"):
            raise InputError(f"{what} has no use for the option {name}.")


def _resampled(trace: Trace, options: TraceOptions) -> Trace:
    if options.aggregate or not (step := options.resample):
        return trace
    import pandas as pd

    hours = seconds_of("resample", step) / HOUR
    if hours < trace.step_hours * 0.999:
        raise InputError(
            f"Cannot resample to {step}: the rows are {trace.step_hours:g} h apart. If that is "
            "only assumed, give step or unit."
        )
    bins = np.floor(trace.hours / hours + 1e-9).astype(np.int64)
    check_size(f"Resampled to {step}, the trace", int(np.ptp(bins)) + 1, len(trace.names), True)
    means = pd.DataFrame(trace.values, copy=False).groupby(bins).mean()
    means = means.reindex(range(bins[0], bins[-1] + 1))
    note = f"Resampled from {len(trace.values)} rows to {len(means)}."
    return trace.like(means.to_numpy(), trace.names, means.index * hours, note)


def _late_starts(trace: Trace) -> tuple[str, ...]:
    late, unused = np.count_nonzero(trace.starts), len(trace.names) - len(trace.usable)
    if not late:
        return ()
    return (
        f"{late} series are zero or empty at first, and are drawn only once they have started; "
        f"{unused} of them start after the training part, have no scale, and are not drawn.",
    )
