"""Turning a table with a series in each row into one with a series in each column."""

import numpy as np
import pandas as pd
import pyarrow as pa

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.cells import NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.refusals import most_distinct
from fusion_envs.data.files.roles import series_of
from fusion_envs.data.files.table import Table
from fusion_envs.data.options import TraceOptions


def transposed(table: Table, options: TraceOptions) -> tuple[Table, TraceOptions]:
    """The table, and the options that are left. A header of times becomes the column `time`."""
    if isinstance(options.time, tuple):
        raise InputError("With transpose the times are in the header, so time names no column.")
    if options.aggregate == "count" and not options.resample:
        raise InputError("With transpose each cell is one value, so there is nothing to count.")
    text = table.of_kind(TEXT)
    by = table.find(options.by) if options.by else text
    if len(by) > 1 and not options.by:
        cause = f"{table.source} has {len(by)} columns of names."
        raise table.refusal(cause, {"by": most_distinct(table, text)})
    numeric = [column for column in table.of_kind(NUMBER) if column not in by]
    timed = [column for column in numeric if kind_of(table.name(column)) in (NUMBER, TIME)]
    is_timed = len(timed) > len(numeric) / 2
    if not (columns := timed if is_timed else numeric):
        raise InputError(f"{table.source} has no column of numbers.")
    if left_out := [table.label(c) for c in range(len(table.kinds)) if c not in (*by, *columns)]:
        table.notes.append(f"Left out the columns: {', '.join(left_out)}.")

    values, names = table.values(columns), [*map(str, range(len(table.lines)))]
    if by:
        names, series = series_of(table, by)
        if len(names) < len(series) and options.aggregate not in ("sum", "mean"):
            row = int(np.argmax(np.bincount(series)[series] > 1))
            fault = table.error(row, f"{names[series[row]]!r} has several rows.")
            raise table.refusal(fault, {"aggregate": "sum"}, lead="Add them up with")
        if len(names) < len(series) and options.aggregate == "mean":
            table.notes.append(f"Averaged {len(series)} rows into {len(names)} series.")
        groups = pd.DataFrame(values, copy=False).groupby(series)
        values = np.array(groups.mean() if options.aggregate == "mean" else groups.sum(min_count=1))

    numbers = np.column_stack([np.arange(len(columns)), values.T])
    turned = Table(
        table.source, ["time", *names], [NUMBER] * (1 + len(names)), numbers, np.array(columns) + 1
    )
    turned.notes, turned.row_word, turned.is_garbled = table.notes, "column", table.is_garbled
    stamps = [table.name(column) for column in columns]
    if is_timed and options.time is not False and kind_of(stamps[0]) == TIME:
        turned.kinds[0], turned.texts[0] = TIME, pa.chunked_array([stamps])
    elif is_timed and options.time is not False:
        numbers[:, 0] = pd.to_numeric(stamps, errors="coerce")
    aggregate = options.aggregate if options.resample else None
    kept = options.columns if options.columns or options.value else names
    left = {"by": None, "time": "time", "aggregate": aggregate, "columns": kept}
    return turned, options.replace(**left)
