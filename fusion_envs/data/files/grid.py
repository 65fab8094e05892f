"""From a table's rows to a `Trace`: one row for each moment, in order, with gaps marked."""

from typing import Any

import numpy as np
import pandas as pd

from fusion_envs.core.errors import InputError, as_refusal
from fusion_envs.data.files.refusals import check_loads, counting
from fusion_envs.data.files.roles import Rows, rows_of_table
from fusion_envs.data.files.table import Table
from fusion_envs.data.files.times import Times, find_times, is_irregular
from fusion_envs.data.files.transposing import transposed
from fusion_envs.data.options import DAY, HOUR, TraceOptions, seconds_of
from fusion_envs.data.trace import Trace, check_size, column_numbers

_MOST_ROWS_PER_ROW = 20
Grid = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The moments, those of them that the file has, and the values."""


def trace_of_table(table: Table, options: TraceOptions) -> Trace:
    """Whatever refuses the table shows its columns."""
    try:
        return _trace_of(table, options)
    except InputError as error:
        raise as_refusal(error, table.listing()) from None


def _trace_of(table: Table, options: TraceOptions) -> Trace:
    table = table.with_names_in(table.find(options.by)) if options.by else table
    if options.transpose:
        table, options = transposed(table, options)
    times = find_times(table, options)
    rows = rows_of_table(table, times, options)
    if rows.series is not None and times.are_row_numbers and not options.aggregate:
        times = _counted_within_series(times, rows.series)
    if late := _out_of_order(times.seconds, rows.series):
        table.notes.append(f"{late} rows were out of order, and are sorted by time.")
    arrange = _aggregated if options.aggregate else _arranged
    moments, place, grid = arrange(table, times, rows, options)
    names = rows.names
    if options.columns and not rows.are_chosen:
        kept = column_numbers(names, options.columns)
        names, grid = [names[n] for n in kept], grid[:, kept]

    if cause := table.garbling(names):
        raise InputError(cause)
    if empty := np.count_nonzero(np.isnan(grid).sum(axis=1)[place]):
        table.notes.append(f"{empty} rows have empty cells, which count as missing values.")
    if np.isnan(grid).all():
        raise InputError(f"{table.source} holds no value.")
    check_loads(table, names, grid, options)
    if negative := np.count_nonzero(grid < 0):
        table.notes.append(f"{negative} values are negative. Blank any that stand for 'missing'.")
    table.notes += _distorted_hours(moments, grid) if times.dated else []
    table.notes += filter(None, [times.assumption])
    midnight = moments[0] // DAY * DAY
    trace = Trace(grid, names, (moments - midnight) / HOUR, table.notes)
    trace.midnight, trace.reading = float(midnight) if times.dated else None, rows.reading
    if times.columns and options.time is not False and not options.transpose:
        trace.reading += f", at the times in {table.label(times.columns[0])!r}"
    return trace


def _counted_within_series(times: Times, series: np.ndarray) -> Times:
    """A long table without times: the n-th row of each series is its n-th step."""
    places = pd.Series(series).groupby(series).cumcount().to_numpy()
    return times._replace(seconds=times.seconds[places])


def _check_step(table: Table, moments: np.ndarray, step: str | None) -> None:
    """The option `step` must agree with the step of a table that has its own times."""
    if step and len(moments) > 1:
        usual = np.median(np.diff(moments))
        if not np.isclose(usual, seconds_of("step", step), rtol=1e-3):
            raise InputError(
                f"{table.source} has its own step, {usual:g} s. To change it, resample."
            )


def _out_of_order(seconds: np.ndarray, series: np.ndarray | None) -> int:
    """The rows that follow a later one of their series."""
    if (np.diff(seconds) >= 0).all():
        return 0
    times = pd.Series(seconds)
    return int((times < (times if series is None else times.groupby(series)).cummax()).sum())


def _aggregated(table: Table, times: Times, rows: Rows, options: TraceOptions) -> Grid:
    """The count, sum or mean of the rows of each series and step."""
    moments, row_of = np.unique(times.seconds, return_inverse=True)
    are_events = is_irregular(moments)
    if options.resample:
        _check_step(table, moments, options.step)
    if not (step := options.resample or options.step) and are_events:
        step = counting(moments)["resample"]
        if times.dated:  # A town's day deserves a choice. A simulator's clock has no days.
            raise table.refusal(f"{table.source} has no usual step.", {"resample": step})
        table.notes.append(f"The times have no usual step, so {step} is taken: see resample.")
    if step:
        moments, place = _in_bins(
            table, times, moments, seconds_of("resample", step), len(rows.names)
        )
    else:
        moments, place = _on_a_grid(table, times, moments, len(rows.names))

    width = 1 if rows.series is None else len(rows.names)
    cells = place[row_of] * width + (0 if rows.series is None else rows.series)
    counts = np.bincount(cells, minlength=len(moments) * width)
    if options.aggregate == "mean" and (shared := counts[counts > 1]).any():
        table.notes.append(f"Averaged {shared.sum()} rows into {len(shared)}.")
    # Where nothing happened, a count or a sum of events is 0. A reading is only missing.
    is_zero = counts == 0
    is_zero &= options.aggregate == "count" or (
        options.aggregate == "sum" and (are_events or _has_irregular_series(times, rows))
    )
    parts = []
    for values in rows.values.T:
        known = np.bincount(cells, ~np.isnan(values), len(is_zero))
        total = np.bincount(cells, np.nan_to_num(values), len(is_zero))
        divisor = np.maximum(known, 1) if options.aggregate == "mean" else 1
        parts.append(np.where((known > 0) | is_zero, total / divisor, np.nan))
    return moments, np.arange(len(moments)), np.column_stack(parts).reshape(len(moments), -1)


def _has_irregular_series(times: Times, rows: Rows) -> bool:
    """The events of many sources can fill nearly every minute, and so look regular together."""
    if rows.series is None:
        return False
    seconds = times.seconds - times.seconds.min()
    return is_irregular(np.unique(rows.series * 2 * seconds.max() + seconds))


def _in_bins(
    table: Table, times: Times, moments: np.ndarray, step: float, series: int
) -> tuple[np.ndarray, np.ndarray]:
    """Even steps from a midnight on, and the one into which each moment falls."""
    midnight, gaps = moments[0] // DAY * DAY, np.diff(moments)
    if len(gaps) and gaps.max() > max(30 * DAY, 0.9 * gaps.sum(), 1000 * step):
        raise _far_apart(table, times, moments)
    bins = np.floor((moments - midnight) / step + 1e-9).astype(np.int64)
    check_size(table.source, int(bins[-1] - bins[0] + 1), series, of_trace=True)
    return midnight + step * np.arange(bins[0], bins[-1] + 1), bins - bins[0]


def _far_apart(table: Table, times: Times, moments: np.ndarray) -> InputError:
    steps = np.diff(moments)
    before, gap = times.seconds <= moments[steps.argmax()], f"{steps.max() / DAY:,.0f} days"
    if before.mean() < 1 / 11:
        return table.error(int(before.argmax()), f"its time comes {gap} before most others.")
    return table.error(int(before.argmin()), f"its time comes {gap} after the one before.")


def _on_a_grid(
    table: Table, times: Times, moments: np.ndarray, series: int
) -> tuple[np.ndarray, np.ndarray]:
    """The trace's moments, gaps included, and where each given moment stands among them."""
    place = np.arange(len(moments))
    if len(moments) > 2:
        steps = np.diff(moments)
        step = pd.Series(steps).mode().iloc[0]
        multiples = (moments - moments[0]) / step
        if np.abs(multiples - multiples.round()).max() > 1e-3 or steps.min() < step / 2:
            table.notes.append(
                "The times are irregular. Each row is one slot; resample evens them. "
                "If the rows are events, aggregate counts them."
            )
        elif multiples[-1] > _MOST_ROWS_PER_ROW * len(moments):
            raise _far_apart(table, times, moments)
        elif (absent := round(multiples[-1]) + 1 - len(moments)) > 0:
            first = moments[np.argmax(steps > 1.5 * step)] + step
            cause = " (a clock change)" if times.dated and _clocks_may_change(first) else ""
            where = f", the first at {_shown(first)}{cause}" if times.dated else ""
            table.notes.append(f"{absent} rows are absent{where}. They count as missing values.")
            place = multiples.round().astype(np.int64)
            moments = moments[0] + step * np.arange(place[-1] + 1)
    check_size(table.source, len(moments), series, of_trace=True)
    return moments, place


def _arranged(table: Table, times: Times, rows: Rows, options: TraceOptions) -> Grid:
    """Put each row of values in its place: a row if the table is wide, a cell if it is long."""
    moments, row_of = np.unique(times.seconds, return_inverse=True)
    moments, at = _on_a_grid(table, times, moments, len(rows.names))
    _check_step(table, moments, options.step)
    grid, values = np.full((len(moments), len(rows.names)), np.nan), rows.values
    places = grid.reshape(-1, values.shape[1])
    index = at[row_of] if rows.series is None else at[row_of] * len(rows.names) + rows.series
    places[index] = values
    repeats = np.flatnonzero(np.bincount(index)[index] > 1)
    copies = changes = 0
    for place, group in pd.Series(repeats).groupby(index[repeats]):
        first, *later = group.tolist()
        if all(np.array_equal(values[first], values[row], equal_nan=True) for row in later):
            copies += len(later)
        elif len(later) == 1 and times.dated and _clocks_may_change(times.seconds[first]):
            places[place], changes = pd.DataFrame(values[[first, *later]]).mean(), changes + 1
        else:
            cause = f"its time is that of {table.row_word} {table.lines[first]}, with other values."
            guesses: list[dict[str, Any]] = [{"aggregate": "mean"}]
            if not times.dated:
                cause += " The times have no dates, so days cannot be told apart."
                if rows.are_chosen:
                    guesses.insert(0, {"time": False, "columns": rows.names[:3]})
            raise table.refusal(table.error(later[0], cause), *guesses)
    if copies:
        table.notes.append(f"Dropped {copies} rows that repeat another.")
    if changes:
        table.notes.append(f"Averaged {changes} pairs of rows that share a time at a clock change.")
    return moments, at, grid


def _clocks_may_change(seconds: float | np.ndarray) -> np.ndarray:
    """The small hours of a Sunday in the months when countries change their clocks."""
    moment = pd.to_datetime(np.atleast_1d(seconds), unit="s")
    return (moment.day_of_week == 6) & (moment.hour <= 3) & np.isin(moment.month, (3, 4, 9, 10, 11))


def _distorted_hours(moments: np.ndarray, grid: np.ndarray) -> list[str]:
    """Some meters keep 24 hours on every day, and book nothing or double at a clock change."""
    odd_days: dict[float, str] = {}
    for row in np.flatnonzero(_clocks_may_change(moments)):
        near = np.searchsorted(moments, [moments[row] - 2 * HOUR, moments[row] + 2 * HOUR])
        around = np.sort(grid[near.clip(max=len(grid) - 1)], axis=0)
        known = (around[0] > 0) & ~np.isnan(around[1] + grid[row])
        low, high = (
            (grid[row] < 0.4 * around[0])[known],
            (grid[row] > 1.5 * around.mean(axis=0))[known],
        )
        if known.sum() >= 3 and max(low.mean(), high.mean()) > 0.6:
            odd_days.setdefault(moments[row] // DAY, _shown(moments[row]))
    if not odd_days:
        return []
    return [
        f"Most series dip or jump at {', '.join(odd_days.values())}, as at a clock change. "
        "The values are kept; scaling clips them."
    ]


def _shown(seconds: float) -> str:
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%d %H:%M}"
