"""A file's content as named columns of numbers, times and text."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.cells import NUMBER, TEXT, TIME, NumberReader, kind_of
from fusion_envs.data.files.layout import Layout, find_layout, rows_of
from fusion_envs.data.files.opening import TextFile, check_size, inspect_text
from fusion_envs.data.trace import MAX_CELLS

_BLOCK_CELLS = 1_000_000


@dataclass
class Table:
    source: str
    header: list[str] | None
    kinds: list[str]
    numbers: np.ndarray
    """(rows, columns); NaN where a value is missing, and in columns of other kinds."""
    lines: np.ndarray
    """Where each row stands in the file."""
    labels: dict[int, Any] = field(default_factory=dict)
    """A `pandas.Categorical` for each column of times or text."""
    faults: dict[int, str] = field(default_factory=dict)
    """Each column's first unreadable cell. It matters only if the column is used."""
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def of_kind(self, kind: str) -> list[int]:
        return [column for column, found in enumerate(self.kinds) if found == kind]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {self.row_word} {self.lines[row]}: {cause}")

    def values(self, columns: list[int], complete: bool = False) -> np.ndarray:
        """The numbers of some columns. With `complete`, none may be missing."""
        for column in columns:
            if column in self.faults:
                raise InputError(self.faults[column])
            if column in self.labels:
                row = int(np.argmax(self.labels[column] != ""))
                raise self.error(row, self.no_number(column, str(self.labels[column][row])))
        adjacent = columns == list(range(columns[0], columns[-1] + 1))
        values = (
            self.numbers[:, columns[0] : columns[-1] + 1] if adjacent else self.numbers[:, columns]
        )
        if complete and np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            raise self.error(row, f"{self._column(columns[place])} has no value.")
        return values

    def _column(self, column: int) -> str:
        return f"column {self.name(column)!r}" if self.name(column) else f"column {column + 1}"

    def no_number(self, column: int, cell: str) -> str:
        return f"{cell[:40]!r} in {self._column(column)} is not a number like the others."


def read_table(path: Path, decimal: str | None = None, numbered_header: bool = True) -> Table:
    """Read Parquet, or delimited text that may be in a gzip or zip file."""
    if _starts_with(path, b"PAR1"):
        return _read_parquet(path)
    file = inspect_text(path)
    layout = find_layout(file, decimal, numbered_header)
    width = len(layout.kinds)
    _check_cells(path, file.most_lines, width)
    numbers, lines = np.empty((file.most_lines, width)), np.empty(file.most_lines, np.int64)
    table = Table(str(path), layout.header, layout.kinds, numbers, lines)
    reader, numeric = NumberReader(path, layout.delimiter, decimal), table.of_kind(NUMBER)
    texts: dict[int, list[Any]] = {column: [] for column in range(width) if column not in numeric}

    end = 0
    for block_lines, cells in _blocks(file, layout):
        start, end = end, end + len(block_lines)
        lines[start:end], numbers[start:end] = block_lines, np.nan
        places = np.arange(len(cells)).reshape(-1, width)
        for column, parts in texts.items():
            parts.append(
                pa.compute.utf8_trim_whitespace(cells.take(places[:, column])).dictionary_encode()
            )
        if numeric:
            values, faulty = reader.read(cells.take(places[:, numeric].ravel()), lines[start:end])
            numbers[start:end, numeric] = values.reshape(-1, len(numeric))
            faulty = faulty.reshape(-1, len(numeric))
            for place in np.flatnonzero(faulty.any(axis=0)):
                row, column = int(faulty[:, place].argmax()), numeric[place]
                cause = table.no_number(column, cells[places[row, column]].as_py())
                table.faults.setdefault(column, str(table.error(start + row, cause)))

    table.numbers, table.lines = numbers[:end], lines[:end]
    table.labels = {
        column: pa.chunked_array(parts).to_pandas().array for column, parts in texts.items()
    }
    if file.encoding == "cp1252":
        table.notes.append("The file is not UTF-8, and was read as Windows-1252.")
    if layout.skipped:
        table.notes.append(f"Skipped line {', '.join(map(str, layout.skipped))}, above the data.")
    if passed := int(lines[end - 1] - lines[0] + 1 - end):
        table.notes.append(f"Skipped {passed} lines within the data that hold no row.")
    return table


def table_of_frame(frame: Any, source: str) -> Table:
    """A DataFrame's columns, after its index unless that only counts the rows."""
    if not isinstance(frame.index, pd.RangeIndex):
        names = [name or "index" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    if frame.size == 0:
        raise InputError(f"{source} is empty.")
    _check_cells(source, *frame.shape)
    header, lines = [str(name).strip() for name in frame.columns], np.arange(len(frame)) + 1
    table = Table(source, header, [], np.full(frame.shape, np.nan), lines, row_word="row")
    for column, (_, cells) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(cells):
            codes, distinct = pd.factorize(cells, use_na_sentinel=False)
            words = np.array(["" if pd.isna(cell) else str(cell).strip() for cell in distinct])
            table.labels[column] = pd.Categorical(words)[codes]
            table.kinds.append(TIME if kind_of(max(words[:50])) == TIME else TEXT)
            continue
        table.kinds.append(NUMBER)
        table.numbers[:, column] = cells.to_numpy(np.float64, na_value=np.nan)
        if len(infinite := np.flatnonzero(np.isinf(table.numbers[:, column]))):
            table.faults[column] = str(table.error(infinite[0], table.no_number(column, "inf")))
    return table


def _blocks(file: TextFile, layout: Layout) -> Iterator[tuple[list[int], Any]]:
    """Line numbers, and the cells of those rows laid flat."""
    width, header = len(layout.kinds), layout.header
    lines: list[int] = []
    flat: list[str] = []
    with file.open() as text:
        for line, cells in rows_of(file, text, layout.delimiter):
            if line < layout.first_line or cells == header or cells[0].startswith("# "):
                continue
            if len(cells) != width:
                if len(cells) < width or "".join(cells[width:]).strip():
                    raise InputError(
                        f"{file.path}, line {line}: it has {len(cells)} cells, and the other rows "
                        f"have {width}. It starts with {cells[0][:40]!r}."
                    )
                del cells[width:]
            if len(flat) >= _BLOCK_CELLS:
                yield lines, pa.array(flat, pa.string())
                lines, flat = [], []
            lines.append(line)
            flat += cells
    if not lines:
        raise InputError(f"{file.path} has no row of data.")
    yield lines, pa.array(flat, pa.string())


def _read_parquet(path: Path) -> Table:
    try:
        file = pyarrow.parquet.ParquetFile(path)
        facts = file.metadata
        _check_cells(path, facts.num_rows, facts.num_columns)
        check_size(
            path, sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
        )
        return table_of_frame(file.read().to_pandas(), str(path))
    except (pa.ArrowException, OSError, TypeError) as error:
        raise InputError(f"Cannot read {path} as a flat Parquet table: {error}") from None


def _starts_with(path: Path, magic: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(magic)) == magic
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _check_cells(source: object, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(f"{source} has {rows:,} × {columns:,} cells; the limit is {MAX_CELLS:,}.")
