"""From a wide or long table to a `Trace`: one row for each moment, in order, with gaps marked."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.cells import NUMBER, TEXT, TIME
from fusion_envs.data.files.table import Table
from fusion_envs.data.files.times import DAY, HOUR, Times, find_times
from fusion_envs.data.trace import MAX_CELLS, Trace, column_numbers

_ID_NAME = re.compile(r"(.*[ _])?(id|name|series|site|client|station|server|cell|meter|variable)")
_VALUE_NAME = re.compile(r"(.*[ _])?(value|load|demand|target|y)")
_MOST_ROWS_PER_ROW = 20


def trace_of_table(table: Table, columns: Sequence[str] | None, dates: str | None) -> Trace:
    times = find_times(table, dates)
    numeric = [column for column in table.of_kind(NUMBER) if column not in times.columns]
    identifier = _id_column(table, times, numeric)
    if identifier is None:
        names, values = _wide(table, numeric, columns)
        series = np.zeros(len(values), np.int64)
    else:
        names, series, values = _long(table, identifier, numeric, columns)

    moments, row_of = np.unique(times.seconds, return_inverse=True)
    if identifier is None and (np.diff(row_of) < 0).any():
        table.notes.append("The rows were out of order, and are sorted by time.")
    moments, place = _on_a_grid(table, times, moments, len(names))
    grid = _arranged(table, times, place[row_of], series, values, (len(moments), len(names)))
    if empty := np.count_nonzero(np.isnan(grid).sum(axis=1)[place]):
        table.notes.append(f"{empty} rows have empty cells, which count as missing values.")
    if np.isnan(grid).all():
        raise InputError(f"{table.source} holds no value.")
    if negative := np.count_nonzero(grid < 0):
        table.notes.append(f"{negative} values are negative. Blank any that stand for 'missing'.")
    if times.dated:
        table.notes += _distorted_hours(moments, grid)
    trace = Trace(grid, names, (moments - moments[0] // DAY * DAY) / HOUR, table.notes)
    return trace.select(columns) if columns and identifier is not None else trace


def _id_column(table: Table, times: Times, numeric: list[int]) -> int | None:
    """The column that names the series of each row, if the table is long."""
    text = table.of_kind(TEXT)
    named = [c for c in text + numeric if _ID_NAME.fullmatch(table.name(c).casefold())]
    repeated = len(np.unique(times.seconds)) <= 0.75 * len(times.seconds)
    if repeated and (named or text):
        return (named or text)[0]
    if len(numeric) == 1 and named and named[0] in text and times.columns:
        return named[0]
    if repeated and len(numeric) == 2:
        ids = table.numbers[:, numeric[0]]
        if not (ids % 1).any() and len(np.unique(ids)) <= len(ids) / 4:
            return numeric[0]
    return None


def _wide(
    table: Table, numeric: list[int], columns: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    candidates = sorted(numeric + table.of_kind(TEXT))
    names = [table.name(column) or str(place) for place, column in enumerate(candidates)]
    if columns:
        places = column_numbers(names, columns)
    else:
        # Text with digits in it, such as "12 kWh", is a series gone wrong rather than a remark.
        places = [
            place
            for place, column in enumerate(candidates)
            if column in numeric
            or table.labels[column].categories.str.match(r"\W{0,2}\d").mean() > 0.5
        ]
        if left_out := [name for place, name in enumerate(names) if place not in places]:
            table.notes.append(f"Left out the text in: {', '.join(left_out)}.")
            _refuse_unordered_labels(table, candidates, places)
    if not places:
        raise InputError(f"{table.source} has no column of numbers beside the time.")
    return [names[place] for place in places], table.values([candidates[place] for place in places])


def _refuse_unordered_labels(table: Table, candidates: list[int], places: list[int]) -> None:
    """A first column of text may be times in a form not known here, or the ids of a long table."""
    if candidates[0] == 0 and 0 not in places and TIME not in table.kinds:
        raise table.error(
            0,
            f"{table.labels[0][0]!r} is neither a time nor a number. Write times as 2024-01-31 "
            "13:00, or name the series to use with the option columns.",
        )


def _long(
    table: Table, identifier: int, numeric: list[int], columns: Sequence[str] | None
) -> tuple[list[str], np.ndarray, np.ndarray]:
    others = [column for column in numeric if column != identifier]
    chosen = (
        others
        if len(others) == 1
        else [c for c in others if _VALUE_NAME.fullmatch(table.name(c).casefold())]
    )
    if len(chosen) != 1:
        raise InputError(
            f"{table.source} looks like a long table (time, id, value), and has {len(others)} "
            "columns that could be the value. Name the right one 'value'."
        )
    if identifier in table.labels:
        ids = table.labels[identifier]
    else:
        ids = pd.Categorical(table.values([identifier], complete=True)[:, 0])
        ids = ids.rename_categories(lambda number: f"{number:.15g}")
    if "" in ids.categories:
        raise table.error(int(np.argmax(ids == "")), "the row names no series.")
    names, series = _series_of(ids)
    counts = np.bincount(series)
    if counts.min() <= min(3, np.median(counts) / 10) and not columns:
        row = int(np.argmax(series == counts.argmin()))
        raise table.error(
            row,
            f"the series {ids[row]!r} has only {counts.min()} rows. Correct its name, or leave it "
            "out with the option columns.",
        )
    return names, series, table.values(chosen)


def _series_of(ids: Any) -> tuple[list[str], np.ndarray]:
    """The series' names, and each row's series. Letter case and Unicode forms part no series.

    They are sorted as people would sort them, so that the order of the rows does not matter.
    """
    keys = [unicodedata.normalize("NFKC", name).casefold() for name in ids.categories]
    order = sorted(set(keys), key=lambda key: (re.sub(r"\d+", lambda m: m[0].zfill(20), key), key))
    number = {key: n for n, key in enumerate(order)}
    spelling = {
        keys[c]: ids.categories[c] for c in np.argsort(np.bincount(ids.codes))
    }  # Commonest.
    return [spelling[key] for key in order], np.array([number[key] for key in keys])[ids.codes]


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
                "The times are irregular. Each row is one slot; resample evens them."
            )
        elif multiples[-1] > _MOST_ROWS_PER_ROW * len(moments):
            row = int(np.argmax(times.seconds == moments[steps.argmax() + 1]))
            raise table.error(
                row, f"its time comes {steps.max() / DAY:,.0f} days after the one before."
            )
        elif (absent := round(multiples[-1]) + 1 - len(moments)) > 0:
            first = moments[np.argmax(steps > 1.5 * step)] + step
            cause = " (a clock change)" if times.dated and _clocks_may_change(first) else ""
            where = f", the first at {_shown(first)}{cause}" if times.dated else ""
            table.notes.append(f"{absent} rows are absent{where}. They count as missing values.")
            place = multiples.round().astype(np.int64)
            moments = moments[0] + step * np.arange(place[-1] + 1)
    if len(moments) * series > MAX_CELLS:
        raise InputError(f"{table.source} makes a trace above the limit of {MAX_CELLS:,} values.")
    return moments, place


def _arranged(
    table: Table,
    times: Times,
    rows: np.ndarray,
    series: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
) -> np.ndarray:
    """Put each row of `values` in its place: a row if the table is wide, a cell if it is long."""
    grid = np.full(shape, np.nan)
    places = grid.reshape(-1, values.shape[1])
    index = rows * (len(places) // shape[0]) + series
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
            raise table.error(
                later[0],
                f"its time is that of {table.row_word} {table.lines[first]}, with other values.",
            )
    if copies:
        table.notes.append(f"Dropped {copies} rows that repeat another.")
    if changes:
        table.notes.append(f"Averaged {changes} pairs of rows that share a time at a clock change.")
    return grid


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
