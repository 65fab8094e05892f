"""Reading delimited text into a `Table`, a block of rows at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.cells import NUMBER, TEXT, NumberReader
from fusion_envs.data.files.layout import Layout, find_layout, rows_of
from fusion_envs.data.files.listing import labels_of, preview
from fusion_envs.data.files.opening import UNKNOWN_ENCODING, TextFile, checked_encoding
from fusion_envs.data.files.table import Table
from fusion_envs.data.options import FileOptions
from fusion_envs.data.trace import check_size, column_numbers

_BLOCK_CELLS = 1_000_000


def read_delimited(
    file: TextFile,
    options: FileOptions,
    *,
    as_text: Sequence[str],
    only: Sequence[str],
    numbered_header: bool,
) -> Table:
    """The table, with notes on what was skipped or assumed. `read_table` explains the arguments."""
    layout = find_layout(file, options, numbered_header=numbered_header and not only)
    table, kept = _empty_table(file, layout, as_text, only)
    _fill(table, kept, file, layout, options.decimal)
    if only:
        table.whole_listing = preview(file, options)
    elif layout.usual_width < len(layout.kinds):
        _drop_columns_never_reached(table, layout.usual_width)

    if options.encoding and not _is_read_as(file, options.encoding):
        table.notes.append(f"Its first bytes mark it as {file.encoding}, which outranks encoding.")
    table.notes += layout.notes
    table.is_garbled = file.encoding == UNKNOWN_ENCODING and not options.encoding
    if file.encoding == "cp1252" and not options.encoding:
        table.notes.append("The file is not UTF-8, and was read as Windows-1252: see encoding.")
    if skipped := int(table.lines[-1] - table.lines[0] + 1 - len(table.lines)):
        table.notes.append(f"Skipped {skipped} lines within the data that hold no row.")
    return table


def _is_read_as(file: TextFile, encoding: str) -> bool:
    """Whether the file's encoding is of the same family, as utf-16 and utf-16-le are."""
    family = checked_encoding(encoding)[: len("utf-16")]
    return file.encoding.startswith(family)


def _empty_table(
    file: TextFile, layout: Layout, as_text: Sequence[str], only: Sequence[str]
) -> tuple[Table, list[int]]:
    """A table with room for every line, and which of the file's columns it is to hold."""
    labels = labels_of(layout.header, len(layout.kinds))
    header: list[str] | None
    if only:
        kept = sorted(set(column_numbers(labels, only)))
        header = [labels[column] for column in kept]
    else:
        kept = list(range(len(labels)))
        header = layout.header
    name_columns = column_numbers(labels, as_text)
    check_size(file.path, file.most_lines, len(kept))
    table = Table(
        source=str(file.path),
        header=header,
        kinds=[TEXT if column in name_columns else layout.kinds[column] for column in kept],
        numbers=np.empty((file.most_lines, len(kept))),
        lines=np.empty(file.most_lines, np.int64),
    )
    return table, kept


def _fill(
    table: Table, kept: list[int], file: TextFile, layout: Layout, decimal: str | None
) -> None:
    """Read the file's rows into the empty table, and cut the table to their number."""
    reader = NumberReader(file.path, layout.delimiter, decimal)
    numeric = table.of_kind(NUMBER)
    texts: dict[int, list[Any]] = {c: [] for c, kind in enumerate(table.kinds) if kind != NUMBER}
    end = 0
    for lines, cells in _blocks(file, layout):
        start = end
        end += len(lines)
        table.lines[start:end] = lines
        # For each row of the block and each column of the table, the place of its cell in `cells`.
        places = np.arange(len(cells)).reshape(-1, len(layout.kinds))[:, kept]
        for column, parts in texts.items():
            parts.append(pc.utf8_trim_whitespace(cells.take(places[:, column])))
        if not numeric:
            continue
        values, faulty = reader.read(cells.take(places[:, numeric].ravel()), table.lines[start:end])
        table.numbers[start:end, numeric] = values.reshape(-1, len(numeric))
        faulty = faulty.reshape(-1, len(numeric))
        for n in np.flatnonzero(faulty.any(axis=0)):
            row = int(faulty[:, n].argmax())
            column = numeric[n]
            fault = table.no_number(start + row, column, cells[places[row, column]].as_py())
            table.faults.setdefault(column, str(fault))
    table.numbers = table.numbers[:end]
    table.lines = table.lines[:end]
    table.texts = {column: pa.chunked_array(parts) for column, parts in texts.items()}


def _blocks(file: TextFile, layout: Layout) -> Iterator[tuple[list[int], Any]]:
    """Line numbers, and the cells of those rows laid flat.

    The loop runs for each of millions of lines, so it calls no helper.
    """
    width = len(layout.kinds)
    header = layout.header
    lines: list[int] = []
    flat: list[str] = []
    with file.open() as text:
        for line, cells in rows_of(file, text, layout.delimiter):
            # Files that were joined end to end repeat their header.
            if line < layout.first_line or cells == header or cells[0].startswith("# "):
                continue
            if layout.usual_width < width and len(cells) > 1:
                cells += [""] * (width - len(cells))
            if len(cells) != width:
                if len(cells) < width or "".join(cells[width:]).strip():
                    raise InputError(
                        f"{file.path}, line {line}: it has {len(cells)} cells, and the other rows "
                        f"have {width}. It starts with {cells[0][:40]!r}."
                    )
                del cells[width:]  # They are empty: the line ends in a delimiter.
            if len(flat) >= _BLOCK_CELLS:
                yield lines, pa.array(flat, pa.string())
                lines = []
                flat = []
            lines.append(line)
            flat += cells
    if not lines:
        raise InputError(f"{file.path} has no row of data.")
    yield lines, pa.array(flat, pa.string())


def _drop_columns_never_reached(table: Table, usual_width: int) -> None:
    """Drop the last columns while they are empty, in a file whose header outruns its rows."""
    assert table.header
    table.notes.append("Most rows lack their last cells, which count as missing values.")
    while len(table.kinds) > usual_width:
        last = len(table.kinds) - 1
        if last in table.texts or last in table.faults:
            return
        if not np.isnan(table.numbers[:, last]).all():
            return
        table.notes.append(f"Left out {table.label(last)!r}, which has no value.")
        table.kinds.pop()
        table.header.pop()
        table.numbers = table.numbers[:, :last]
