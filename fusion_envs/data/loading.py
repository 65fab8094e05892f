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
from fusion_envs.data.trace import (
    ASSUMED_STEP,
    RISES_LIKE_A_CLOCK,
    Trace,
    check_size,
    column_numbers,
    step_numbers,
)

TraceLike: TypeAlias = str | PathLike[str] | np.ndarray | Trace | None

_WAY_OUT = (
    "One way always works: read the file with pandas, shape it so that it has a row for each time "
    "and a column of numbers for each series, and pass that DataFrame to load_trace. For a "
    "command, save it by to_csv."
)
_GUESSES_IN_A_ROW = 2
"""A guessed option may lead to a refusal with guesses of its own. Each costs another reading."""
_STEP_TOLERANCE = 0.999
"""Times are inexact, so a step of this share of the trace's step still counts as the same."""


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
        if options.columns:
            trace = trace.select(options.columns)
        return _resampled(trace, options)
    if isinstance(source, str | PathLike):
        path = Path(source).expanduser()
        trace = _read_or_advise(path, options)
        trace.source = str(path.resolve())
    else:
        trace = _read_or_advise(source, options)
    trace.notes += _notes_on_late_starts(trace)
    return trace


def load_and_report(source: TraceLike) -> Trace:
    """`load_trace` for callers who never show the trace: its notes become a warning."""
    trace = load_trace(source)
    # Nobody expects an array to have times, so only a file's assumed step is worth a warning.
    notes = [note for note in trace.notes if trace.source or note != ASSUMED_STEP]
    if notes and not isinstance(source, Trace):
        warnings.warn(f"About the trace: {' '.join(notes)}", stacklevel=3)
    return trace


def _read_or_advise(source: Any, options: TraceOptions) -> Trace:
    """The trace, or else a refusal that advises only options which were tried and worked."""
    try:
        return _read_and_resample(source, options)
    except InputError as error:
        error.__traceback__ = None  # The traceback holds the table, which is to be read again.
        refusal = as_refusal(error)
        refusal.options = _working_guesses(source, options, refusal.guesses, _GUESSES_IN_A_ROW)
        if isinstance(source, Path) and source.is_file():
            refusal.way_out = _WAY_OUT
        raise refusal from None


def _working_guesses(
    source: Any, options: TraceOptions, guesses: list[dict[str, Any]], depth: int
) -> list[dict[str, Any]]:
    """The guesses that give a trace of true loads, each with any further options that it needs."""
    if depth == 0:
        return []
    working = []
    for guess in guesses:
        tried = options.replace(**guess)
        try:
            notes = _read_and_resample(source, tried).notes
        except InputError as error:
            error.__traceback__ = None
            further = _working_guesses(source, tried, getattr(error, "guesses", []), depth - 1)
            if further:
                working.append(guess | further[0])
        else:
            if not any(RISES_LIKE_A_CLOCK in note for note in notes):
                working.append(guess)
    return working


def _read_and_resample(source: Any, options: TraceOptions) -> Trace:
    trace, listing = _read(source, options)
    try:
        return _resampled(trace, options)
    except InputError as error:
        raise as_refusal(error, listing) from None


def _read(source: Any, options: TraceOptions) -> tuple[Trace, str]:
    """The trace in a file, a DataFrame or an array, and the listing of its columns, if any."""
    from fusion_envs.data.files import containers

    name = str(source) if isinstance(source, Path) else "The data"
    if isinstance(source, Path) and containers.kind_of_file(source) == "array":
        source = containers.read_array(source, options.sheet)
        options = options.replace(sheet=None)
    is_frame = hasattr(source, "columns")
    # These options make an array a table, whose columns may hold times and names.
    has_roles = options.time or options.by or options.aggregate
    if not (isinstance(source, Path) or is_frame or has_roles):
        return _trace_of_array(source, name, options), ""

    # These modules load pandas, which most runs never need.
    from fusion_envs.data.files.grid import trace_of_table
    from fusion_envs.data.files.reading import read_table, table_of_array, table_of_frame

    by = options.by or ()
    if isinstance(source, Path):
        table = read_table(source, options, as_text=by, only=_only_columns_needed(options))
    elif is_frame:
        options.refuse_those_of_text("A DataFrame")
        table = table_of_frame(source, "The DataFrame", as_text=by)
    else:
        options.refuse(name, "separator", "encoding", "sheet")
        if options.header:
            options.refuse(name, "header")
        table = table_of_array(np.asarray(source), name, as_text=by)
    return trace_of_table(table, options), table.listing()


def _only_columns_needed(options: TraceOptions) -> list[str]:
    """The columns to read, if the options name them all, as they may for a large log. Else none."""
    if not isinstance(options.time, tuple) or options.transpose:
        return []
    times_and_names = [*options.time, *(options.by or ())]
    if options.value:
        return [*times_and_names, options.value]
    return times_and_names if options.aggregate == "count" else []


def _trace_of_array(array: Any, name: str, options: TraceOptions) -> Trace:
    """The trace in an array of shape (rows, series), or (rows, series, features)."""
    _refuse_options(name, options, "columns", "resample", "value", "step", "transpose", "time")
    if getattr(array, "ndim", 0) == 3:
        array = _chosen_feature(array, name, options.value)
    elif options.value:
        raise InputError(f"{name} has no features to choose from. Choose series with columns.")
    trace = Trace(np.transpose(array) if options.transpose else array)
    notes = []
    if options.step:
        trace = Trace(trace.values, hours=trace.hours * seconds_of("step", options.step) / HOUR)
    else:
        notes.append(ASSUMED_STEP)
    rows, series = trace.values.shape
    if series > rows and not options.transpose:
        notes.append(f"It has more series ({series}) than rows ({rows}): see the option transpose.")
    trace.notes = tuple(notes)
    trace.reading = "an array with a row for each step"
    return trace.select(options.columns) if options.columns else trace


def _chosen_feature(array: Any, name: str, wanted: str | None) -> Any:
    """(rows, series) of an array with several features, as data sets of road traffic have."""
    features = [str(feature) for feature in range(array.shape[2])]
    if wanted is None and len(features) > 1:
        cause = f"{name} has the shape {array.shape}, taken as (time, series, feature)."
        raise OptionsError(cause, {"value": "0"}, lead="Choose a feature, as with")
    (feature,) = column_numbers(features, [wanted or "0"])
    return array[..., feature]


def _refuse_options(what: str, options: TraceOptions, *allowed: str) -> None:
    """Raise if any option is given but the allowed ones."""
    # `dates` and `decimal` only settle an ambiguity, so a source without one obeys them.
    for name, value in options:
        if value not in (None, False) and name not in (*allowed, "dates", "decimal"):
            raise InputError(f"{what} has no use for the option {name}.")


def _resampled(trace: Trace, options: TraceOptions) -> Trace:
    """The means over each step of `resample`. With `aggregate`, the reader has done that."""
    step = options.resample
    if options.aggregate or not step:
        return trace
    import pandas as pd

    hours = seconds_of("resample", step) / HOUR
    if hours < trace.step_hours * _STEP_TOLERANCE:
        raise InputError(
            f"Cannot resample to {step}: the rows are {trace.step_hours:g} h apart. If that is "
            "only assumed, give step or unit."
        )
    bins = step_numbers(trace.hours, hours)
    rows = int(np.ptp(bins)) + 1
    check_size(f"Resampled to {step}, the trace", rows, len(trace.names), of_trace=True)
    means = pd.DataFrame(trace.values, copy=False).groupby(bins).mean()
    means = means.reindex(range(bins[0], bins[-1] + 1))
    note = f"Resampled from {len(trace.values)} rows to {len(means)}."
    return trace.like(means.to_numpy(), trace.names, means.index * hours, note)


def _notes_on_late_starts(trace: Trace) -> tuple[str, ...]:
    late = np.count_nonzero(trace.starts)
    if not late:
        return ()
    unused = len(trace.names) - len(trace.usable)
    return (
        f"{late} series are zero or empty at first, and are drawn only once they have started; "
        f"{unused} of them start after the training part, have no scale, and are not drawn.",
    )
