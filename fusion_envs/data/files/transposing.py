"""Turning a table with a series in each row into one with a series in each column."""

import numpy as np
import pandas as pd
import pyarrow as pa

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.cells import NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.refusals import headed_by_times, most_distinct
from fusion_envs.data.files.roles import series_of
from fusion_envs.data.files.table import Table
from fusion_envs.data.options import TraceOptions


def transposed(table: Table, options: TraceOptions) -> tuple[Table, TraceOptions]:
    """The table, and the options that are left. A header of times becomes the column `time`."""
    if isinstance(options.time, tuple):
        raise InputError("With transpose the times are in the header, so time names no column.")
    if options.aggregate == "count" and not options.resample:
        raise InputError("With transpose each cell is one value, so there is nothing to count.")
    by = _name_columns(table, options)
    columns, is_timed = _step_columns(table, by)
    names, values = _series_in_rows(table, by, columns, options.aggregate)

    turned = Table(
        source=table.source,
        header=["time", *names],
        kinds=[NUMBER] * (1 + len(names)),
        numbers=np.column_stack([np.arange(len(columns)), values.T]),
        lines=np.array(columns) + 1,
        notes=table.notes,
        row_word="column",
        is_garbled=table.is_garbled,
    )
    if is_timed and options.time is not False:
        stamps = [table.name(column) for column in columns]
        if kind_of(stamps[0]) == TIME:
            turned.kinds[0] = TIME
            turned.texts[0] = pa.chunked_array([stamps])
        else:
            turned.numbers[:, 0] = pd.to_numeric(stamps, errors="coerce")

    # The rows of a series are merged by now, so `aggregate` is left only for resampling.
    aggregate = options.aggregate if options.resample else None
    # Naming every series keeps the readers of other layouts from leaving out or refusing any.
    kept = options.columns if options.columns or options.value else names
    return turned, options.replace(by=None, time="time", aggregate=aggregate, columns=kept)


def _name_columns(table: Table, options: TraceOptions) -> list[int]:
    """The columns that name the series: the option `by`, or else the only column of text."""
    if options.by:
        return table.find(options.by)
    text = table.of_kind(TEXT)
    if len(text) > 1:
        cause = f"{table.source} has {len(text)} columns of names."
        raise table.refusal(cause, {"by": most_distinct(table, text)})
    return text


def _step_columns(table: Table, by: list[int]) -> tuple[list[int], bool]:
    """The columns that become rows, and whether their names are times.

    If most columns are headed by times, the others describe the series, as a latitude does.
    """
    numeric = [column for column in table.of_kind(NUMBER) if column not in by]
    if not numeric:
        raise InputError(f"{table.source} has no column of numbers.")
    timed = headed_by_times(table, numeric)
    is_timed = len(timed) > len(numeric) / 2
    columns = timed if is_timed else numeric
    used = {*by, *columns}
    if left_out := [table.label(c) for c in range(len(table.kinds)) if c not in used]:
        table.notes.append(f"Left out the columns: {', '.join(left_out)}.")
    return columns, is_timed


def _series_in_rows(
    table: Table, by: list[int], columns: list[int], aggregate: str | None
) -> tuple[list[str], np.ndarray]:
    """The series' names, and their (series, steps) values. Rows of the same name are merged."""
    values = table.values(columns)
    if not by:
        return [str(row) for row in range(len(table.lines))], values
    names, series = series_of(table, by)
    if len(names) < len(series):
        if aggregate == "mean":
            table.notes.append(f"Averaged {len(series)} rows into {len(names)} series.")
        elif aggregate != "sum":
            row = int(np.argmax(np.bincount(series)[series] > 1))
            fault = table.error(row, f"{names[series[row]]!r} has several rows.")
            raise table.refusal(fault, {"aggregate": "sum"}, lead="Add them up with")
    groups = pd.DataFrame(values, copy=False).groupby(series)
    merged = groups.mean() if aggregate == "mean" else groups.sum(min_count=1)
    return names, np.array(merged)
