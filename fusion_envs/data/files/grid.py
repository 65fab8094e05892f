"""From a table's rows to a `Trace`: one row for each moment, in order, with gaps marked."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fusion_envs.core.errors import InputError, as_refusal
from fusion_envs.data.files.clock_changes import (
    clocks_may_change,
    date_and_time,
    notes_on_distorted_hours,
)
from fusion_envs.data.files.refusals import check_loads, counting
from fusion_envs.data.files.roles import Rows, rows_of_table
from fusion_envs.data.files.table import Table
from fusion_envs.data.files.times import Times, find_times, is_irregular
from fusion_envs.data.files.transposing import transposed
from fusion_envs.data.options import DAY, HOUR, TraceOptions, seconds_of
from fusion_envs.data.trace import Trace, check_size, column_numbers, step_numbers

_STEP_TOLERANCE = 1e-3
"""Times that are off by at most this share of a step are on time."""
_MOST_ROWS_PER_ROW = 20
"""If gaps would make the trace so many times longer than the file, a date is mistyped."""
# In a log of events, a gap comes from a mistyped date if it exceeds all three of these.
_STRAY_GAP_SECONDS = 30 * DAY
_STRAY_GAP_SHARE = 0.9  # Of the log's whole span.
_STRAY_GAP_STEPS = 1000
_STRAY_ROWS_SHARE = 1 / 11
"""The rows before a gap are blamed for it if those after it are over ten times as many."""


class Grid(NamedTuple):
    moments: np.ndarray
    """Each row's time in seconds."""
    given_rows: np.ndarray
    """The rows that the file has. The others fill its gaps."""
    values: np.ndarray
    """(moments, series)."""


def trace_of_table(table: Table, options: TraceOptions) -> Trace:
    """The table's trace. Every refusal on the way shows the table's columns."""
    try:
        return _trace_of(table, options)
    except InputError as error:
        raise as_refusal(error, table.listing()) from None


def _trace_of(table: Table, options: TraceOptions) -> Trace:
    if options.by:
        table = table.without_unnamed_rows(table.find(options.by))
    if options.transpose:
        table, options = transposed(table, options)
    times = find_times(table, options)
    rows = rows_of_table(table, times, options)
    if rows.series is not None and times.are_row_numbers and not options.aggregate:
        times = _counted_within_series(times, rows.series)
    if late := _out_of_order(times.seconds, rows.series):
        table.notes.append(f"{late} rows were out of order, and are sorted by time.")

    if options.aggregate:
        grid = _aggregated(table, times, rows, options)
    else:
        grid = _arranged(table, times, rows, options)
    names = rows.names
    if options.columns and not rows.are_chosen:
        kept = column_numbers(names, options.columns)
        names = [names[n] for n in kept]
        grid = grid._replace(values=grid.values[:, kept])

    _check_values(table, names, grid, options)
    if times.dated:
        table.notes += notes_on_distorted_hours(grid.moments, grid.values)
    if times.assumption:
        table.notes.append(times.assumption)

    midnight = _midnight_before(grid.moments[0])
    hours = (grid.moments - midnight) / HOUR
    trace = Trace(grid.values, names=names, hours=hours, notes=table.notes)
    trace.midnight = float(midnight) if times.dated else None
    trace.reading = rows.reading
    if times.columns and options.time is not False and not options.transpose:
        trace.reading += f", at the times in {table.label(times.columns[0])!r}"
    return trace


def _check_values(table: Table, names: list[str], grid: Grid, options: TraceOptions) -> None:
    """Refuse series that are garbled, empty or no loads, and note empty and negative values."""
    if cause := table.garbling(names):
        raise InputError(cause)
    if empty := np.count_nonzero(np.isnan(grid.values).any(axis=1)[grid.given_rows]):
        table.notes.append(f"{empty} rows have empty cells, which count as missing values.")
    if np.isnan(grid.values).all():
        raise InputError(f"{table.source} holds no value.")
    check_loads(table, names, grid.values, options)
    if negative := np.count_nonzero(grid.values < 0):
        table.notes.append(f"{negative} values are negative. Blank any that stand for 'missing'.")


def _counted_within_series(times: Times, series: np.ndarray) -> Times:
    """The times of a long table that has none: the n-th row of each series is its n-th step."""
    places = pd.Series(series).groupby(series).cumcount().to_numpy()
    return times._replace(seconds=times.seconds[places])


def _out_of_order(seconds: np.ndarray, series: np.ndarray | None) -> int:
    """How many rows follow a later one of their series."""
    if (np.diff(seconds) >= 0).all():
        return 0
    times = pd.Series(seconds)
    latest = times.cummax() if series is None else times.groupby(series).cummax()
    return int((times < latest).sum())


def _arranged(table: Table, times: Times, rows: Rows, options: TraceOptions) -> Grid:
    """Put each row of values in its place: a row if the table is wide, a cell if it is long."""
    moments, moment_of_row = np.unique(times.seconds, return_inverse=True)
    moments, given_rows = _on_a_grid(table, times, moments, len(rows.names))
    _check_step(table, moments, options.step)
    values = np.full((len(moments), len(rows.names)), np.nan)
    places = values.reshape(-1, rows.values.shape[1])  # A view, with a row for each place.
    place_of_row = _places(given_rows[moment_of_row], rows)
    places[place_of_row] = rows.values
    _settle_repeats(table, times, rows, places, place_of_row)
    return Grid(moments=moments, given_rows=given_rows, values=values)


def _places(grid_rows: np.ndarray, rows: Rows) -> np.ndarray:
    """Where each row goes: to its row of the grid or, if the table is long, to its flat cell."""
    if rows.series is None:
        return grid_rows
    return grid_rows * len(rows.names) + rows.series


def _settle_repeats(
    table: Table, times: Times, rows: Rows, places: np.ndarray, place_of_row: np.ndarray
) -> None:
    """Settle or refuse the rows that share a place.

    Copies are dropped, as they come from exports that overlap. Two rows in the hour that a clock
    change repeats are averaged into `places`.
    """
    values = rows.values
    repeats = np.flatnonzero(np.bincount(place_of_row)[place_of_row] > 1)
    copies = 0
    averaged = 0
    for place, group in pd.Series(repeats).groupby(place_of_row[repeats]):
        first, *later = group.tolist()
        if all(np.array_equal(values[first], values[row], equal_nan=True) for row in later):
            copies += len(later)
        elif len(later) == 1 and times.dated and clocks_may_change(times.seconds[first]):
            places[place] = pd.DataFrame(values[[first, *later]]).mean()
            averaged += 1
        else:
            raise _conflict(table, times, rows, first, later[0])
    if copies:
        table.notes.append(f"Dropped {copies} rows that repeat another.")
    if averaged:
        table.notes.append(
            f"Averaged {averaged} pairs of rows that share a time at a clock change."
        )


def _conflict(table: Table, times: Times, rows: Rows, first: int, second: int) -> InputError:
    """The refusal of two rows with the same time and different values."""
    cause = f"its time is that of {table.row_word} {table.lines[first]}, with other values."
    guesses: list[dict[str, Any]] = []
    if not times.dated:
        cause += " The times have no dates, so days cannot be told apart."
        if rows.are_chosen:
            guesses.append({"time": False, "columns": rows.names[:3]})
    return table.refusal(table.error(second, cause), *guesses, {"aggregate": "mean"})


def _aggregated(table: Table, times: Times, rows: Rows, options: TraceOptions) -> Grid:
    """The count, sum or mean of the rows of each series and step."""
    moments, moment_of_row = np.unique(times.seconds, return_inverse=True)
    are_events = is_irregular(moments)
    if step := _step_to_aggregate(table, times, moments, are_events, options):
        seconds = seconds_of("resample", step)
        moments, grid_rows = _in_bins(table, times, moments, seconds, len(rows.names))
    else:
        moments, grid_rows = _on_a_grid(table, times, moments, len(rows.names))

    place_of_row = _places(grid_rows[moment_of_row], rows)
    place_count = len(moments) if rows.series is None else len(moments) * len(rows.names)
    counts = np.bincount(place_of_row, minlength=place_count)
    if options.aggregate == "mean":
        shared = counts[counts > 1]
        if len(shared):
            table.notes.append(f"Averaged {shared.sum()} rows into {len(shared)}.")
    # Where nothing happened, a count or a sum of events is 0. A reading is only missing.
    if options.aggregate == "sum":
        gaps_are_zero = are_events or _has_irregular_series(times, rows)
    else:
        gaps_are_zero = options.aggregate == "count"
    is_zero = (counts == 0) & gaps_are_zero

    columns = []
    for column in rows.values.T:
        known = np.bincount(place_of_row, weights=~np.isnan(column), minlength=place_count)
        total = np.bincount(place_of_row, weights=np.nan_to_num(column), minlength=place_count)
        merged = total / np.maximum(known, 1) if options.aggregate == "mean" else total
        columns.append(np.where((known > 0) | is_zero, merged, np.nan))
    values = np.column_stack(columns).reshape(len(moments), -1)
    return Grid(moments=moments, given_rows=np.arange(len(moments)), values=values)


def _step_to_aggregate(
    table: Table, times: Times, moments: np.ndarray, are_events: bool, options: TraceOptions
) -> str | None:
    """The step over which rows are merged, or None to keep the table's own regular times."""
    if options.resample:
        _check_step(table, moments, options.step)
        return options.resample
    if options.step:
        return options.step
    if not are_events:
        return None
    step = counting(moments)["resample"]
    # With dates, the step shapes the day, so the user chooses. A simulator's clock has no days.
    if times.dated:
        raise table.refusal(f"{table.source} has no usual step.", {"resample": step})
    table.notes.append(f"The times have no usual step, so {step} is taken: see resample.")
    return step


def _has_irregular_series(times: Times, rows: Rows) -> bool:
    """Whether the times are irregular within the series of a long table.

    The events of many sources can fill nearly every minute, and so look regular together.
    """
    if rows.series is None:
        return False
    seconds = times.seconds - times.seconds.min()
    end_to_end = rows.series * 2 * seconds.max() + seconds  # Each series follows the one before.
    return is_irregular(np.unique(end_to_end))


def _check_step(table: Table, moments: np.ndarray, step: str | None) -> None:
    """The option `step` must agree with the step of a table that has its own times."""
    if step and len(moments) > 1:
        usual = np.median(np.diff(moments))
        if not np.isclose(usual, seconds_of("step", step), rtol=_STEP_TOLERANCE):
            raise InputError(
                f"{table.source} has its own step, {usual:g} s. To change it, resample."
            )


def _in_bins(
    table: Table, times: Times, moments: np.ndarray, step: float, series: int
) -> tuple[np.ndarray, np.ndarray]:
    """Even steps from a midnight on, and the one into which each moment falls."""
    gaps = np.diff(moments)
    longest_gap = max(_STRAY_GAP_SECONDS, _STRAY_GAP_SHARE * gaps.sum(), _STRAY_GAP_STEPS * step)
    if len(gaps) and gaps.max() > longest_gap:
        raise _far_apart(table, times, moments)
    midnight = _midnight_before(moments[0])
    bins = step_numbers(moments - midnight, step)
    check_size(table.source, int(bins[-1] - bins[0] + 1), series, of_trace=True)
    return midnight + step * np.arange(bins[0], bins[-1] + 1), bins - bins[0]


def _on_a_grid(
    table: Table, times: Times, moments: np.ndarray, series: int
) -> tuple[np.ndarray, np.ndarray]:
    """The trace's moments, gaps included, and where each given moment stands among them."""
    given_rows = np.arange(len(moments))
    if len(moments) > 2:
        steps = np.diff(moments)
        step = pd.Series(steps).mode().iloc[0]
        multiples = (moments - moments[0]) / step
        is_off_grid = np.abs(multiples - multiples.round()).max() > _STEP_TOLERANCE
        if is_off_grid or steps.min() < step / 2:
            table.notes.append(
                "The times are irregular. Each row is one slot; resample evens them. "
                "If the rows are events, aggregate counts them."
            )
        elif multiples[-1] > _MOST_ROWS_PER_ROW * len(moments):
            raise _far_apart(table, times, moments)
        elif (absent := round(multiples[-1]) + 1 - len(moments)) > 0:
            first_absent = moments[np.argmax(steps > 1.5 * step)] + step
            table.notes.append(_note_on_absent_rows(absent, first_absent, times.dated))
            given_rows = multiples.round().astype(np.int64)
            moments = moments[0] + step * np.arange(given_rows[-1] + 1)
    check_size(table.source, len(moments), series, of_trace=True)
    return moments, given_rows


def _note_on_absent_rows(absent: int, first: float, dated: bool) -> str:
    where = ""
    if dated:
        where = f", the first at {date_and_time(first)}"
        if clocks_may_change(first):
            where += " (a clock change)"
    return f"{absent} rows are absent{where}. They count as missing values."


def _far_apart(table: Table, times: Times, moments: np.ndarray) -> InputError:
    """The error for a mistyped date. It names a row on the stray side of the longest gap."""
    steps = np.diff(moments)
    gap = f"{steps.max() / DAY:,.0f} days"
    is_before = times.seconds <= moments[steps.argmax()]
    if is_before.mean() < _STRAY_ROWS_SHARE:
        return table.error(int(is_before.argmax()), f"its time comes {gap} before most others.")
    return table.error(int(is_before.argmin()), f"its time comes {gap} after the one before.")


def _midnight_before(seconds: float) -> float:
    return seconds // DAY * DAY
