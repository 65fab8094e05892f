"""From a file of any kind, a DataFrame or an array to a `Table`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fusion_envs.core.errors import InputError, as_refusal
from fusion_envs.data.files import containers
from fusion_envs.data.files.cells import NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.delimited import read_delimited
from fusion_envs.data.files.listing import labels_of, preview
from fusion_envs.data.files.opening import TextFile, inspect_text
from fusion_envs.data.files.table import Table
from fusion_envs.data.options import FileOptions
from fusion_envs.data.trace import check_size, column_numbers

_SAMPLE_WORDS = 50
"""So many distinct cells show whether a DataFrame's column of strings holds times."""


def read_table(
    path: Path,
    options: FileOptions,
    as_text: Sequence[str] = (),
    only: Sequence[str] = (),
    numbered_header: bool = True,
) -> Table:
    """Read any file that holds a table.

    Args:
        as_text: Columns of names, which keep their spelling even if they look like numbers.
        only: If given, all other columns are dropped as the file is read.
        numbered_header: Whether a first row 0, 1, 2, … names the columns.
    """
    kind = containers.kind_of_file(path)
    if options.sheet is not None and kind not in ("workbook", "array"):
        raise InputError(f"{path} is no workbook or archive, so it has no sheet.")
    if kind == "parquet":
        options.refuse_those_of_text(path)
        return table_of_frame(containers.read_parquet(path), str(path), as_text)
    if kind == "tsf":
        options.replace(encoding=None).refuse_those_of_text(path)  # It may have a code page.
        return table_of_frame(containers.read_tsf(path, options.encoding), str(path), as_text)
    if kind == "array":
        options.refuse(path, "separator", "encoding")
        if options.header:
            options.refuse(path, "header")
        return table_of_array(containers.read_array(path, options.sheet), str(path), as_text)
    if kind == "workbook":
        options.refuse(path, "separator")
        options.refuse_code_page(path)
        content = containers.sheet_as_text(path, options.sheet)
        file = TextFile(path, "utf-8", most_lines=content.count("\n") + 1, content=content)
        options = options.replace(decimal=options.decimal or "point", encoding=None)
    else:
        file = inspect_text(path, options.encoding)
    try:
        return read_delimited(
            file, options, as_text=as_text, only=only, numbered_header=numbered_header
        )
    except InputError as error:
        raise as_refusal(error, preview(file, options)) from None


def table_of_array(array: np.ndarray, source: str, as_text: Sequence[str] = ()) -> Table:
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise InputError(f"{source} is no table of numbers: {array.dtype} of shape {array.shape}.")
    return table_of_frame(pd.DataFrame(array), source, as_text)


def table_of_frame(frame: Any, source: str, as_text: Sequence[str] = ()) -> Table:
    """A DataFrame's columns, after its index unless that only counts the rows."""
    if not isinstance(frame.index, pd.RangeIndex):
        names = [name or "index" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    is_nested = np.array([_holds_collections(cells) for _, cells in frame.items()], np.bool_)
    nested = [str(name) for name in frame.columns[is_nested]]
    if nested:
        frame = frame.loc[:, ~is_nested]
    if frame.size == 0:
        raise InputError(f"{source} is empty.")
    rows, width = frame.shape
    check_size(source, rows, width)
    header = [str(name).strip() for name in frame.columns]
    table = Table(
        source=source,
        header=header,
        kinds=[],
        numbers=np.empty((rows, width), order="F"),
        lines=np.arange(rows) + 1,
        row_word="row",
    )
    if nested:
        table.notes.append(f"Left out the lists or tables in: {', '.join(nested)}.")
    name_columns = column_numbers(labels_of(header, width), as_text)
    for column, (_, cells) in enumerate(frame.items()):
        if pd.api.types.is_datetime64_any_dtype(cells):
            _add_times(table, column, cells)
        elif column in name_columns or not pd.api.types.is_numeric_dtype(cells):
            _add_words(table, column, cells)
        else:
            _add_numbers(table, column, cells)
    return table


def _holds_collections(cells: Any) -> bool:
    """Whether a column has lists or the like, as one from JSON or Parquet may."""
    if pd.api.types.is_object_dtype(cells):
        return any(isinstance(cell, list | dict | set | np.ndarray) for cell in cells)
    return isinstance(cells.dtype, pd.ArrowDtype) and pa.types.is_nested(cells.dtype.pyarrow_dtype)


def _add_times(table: Table, column: int, cells: Any) -> None:
    """Add a column of times as ISO text in UTC, so that it is read like a text file's."""
    in_utc = pd.to_datetime(cells, utc=True).dt.tz_localize(None)
    texts = pa.array(in_utc).cast(pa.string()).fill_null("")
    table.texts[column] = pa.chunked_array([texts])
    table.kinds.append(TIME)


def _add_words(table: Table, column: int, cells: Any) -> None:
    codes, found = pd.factorize(cells, use_na_sentinel=False)
    words = ["" if pd.isna(cell) else str(cell).strip() for cell in found]
    table.texts[column] = pa.chunked_array([pa.array(words).take(codes)])
    # The word that sorts last is not empty, and is no date if the column also holds plain words.
    last_word = max(words[:_SAMPLE_WORDS])
    table.kinds.append(TIME if kind_of(last_word) == TIME else TEXT)


def _add_numbers(table: Table, column: int, cells: Any) -> None:
    table.kinds.append(NUMBER)
    table.numbers[:, column] = cells.to_numpy(np.float64, na_value=np.nan)
    infinite = np.flatnonzero(np.isinf(table.numbers[:, column]))
    if len(infinite):
        table.faults[column] = str(table.no_number(infinite[0], column, "inf"))
