"""A file's content as columns of numbers, times and text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from fusion_envs.core.errors import InputError, OptionsError, as_refusal
from fusion_envs.data.files import containers
from fusion_envs.data.files.cells import NUMBER, TEXT, TIME, NumberReader, kind_of
from fusion_envs.data.files.layout import Layout, find_layout, rows_of
from fusion_envs.data.files.listing import LISTED_COLUMNS, listing_of, preview
from fusion_envs.data.files.opening import (
    UNKNOWN_ENCODING,
    TextFile,
    checked_encoding,
    inspect_text,
)
from fusion_envs.data.options import FileOptions
from fusion_envs.data.trace import check_size, column_numbers

_BLOCK_CELLS = 1_000_000


@dataclass
class Table:
    source: str
    header: list[str] | None
    kinds: list[str]
    numbers: np.ndarray
    """(rows, columns); only the columns of numbers are filled, with NaN for a missing value."""
    lines: np.ndarray
    """Where each row stands in the file."""
    texts: dict[int, Any] = field(default_factory=dict)
    """An Arrow array of strings for each column of times or text."""
    faults: dict[int, str] = field(default_factory=dict)
    """Each column's first unreadable cell. It matters only if the column is used."""
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"
    is_garbled: bool = False
    whole_listing: str = ""
    """Of all the file's columns, if only some were kept."""

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def label(self, column: int) -> str:
        """How an option names the column."""
        return self.name(column) or str(column)

    def find(self, names: Sequence[str]) -> list[int]:
        return _find(self.header, len(self.kinds), names)

    def of_kind(self, kind: str) -> list[int]:
        return [column for column, found in enumerate(self.kinds) if found == kind]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {self.row_word} {self.lines[row]}: {cause}")

    def refusal(self, cause: object, *guesses: Any, lead: str = "Give") -> OptionsError:
        """An error that shows the columns, and has options to try."""
        return as_refusal(OptionsError(cause, *guesses, lead=lead), self.listing())

    def listing(self) -> str:
        """Each column's name, kind and first cells."""
        if self.whole_listing:
            return self.whole_listing
        columns = []
        for c in range(min(len(self.kinds), LISTED_COLUMNS)):
            cells = self.texts[c][:3].to_pylist() if c in self.texts else self.numbers[:3, c]
            columns.append((self.label(c), self.kinds[c], cells))
        return listing_of(len(self.kinds), columns)

    def with_names_in(self, columns: list[int]) -> "Table":
        """Without the rows that are blank there, unless that is most: merged cells look so."""
        blank = np.any([pa.compute.equal(self.texts[c], "") for c in columns], axis=0)
        if not 0 < blank.sum() < len(blank) / 2:
            return self
        self.notes.append(
            f"Left out {blank.sum()} rows that name no series, the first in {self.row_word} "
            f"{self.lines[blank][0]}."
        )
        texts = {column: cells.filter(~blank) for column, cells in self.texts.items()}
        return replace(self, numbers=self.numbers[~blank], lines=self.lines[~blank], texts=texts)

    def cell(self, row: int, column: int) -> str:
        return self.texts[column][int(row)].as_py()

    def words(self, column: int) -> tuple[list[str], np.ndarray]:
        """A column's distinct cells as text, and which of them each row has."""
        if column in self.texts:
            return distinct(self.texts[column])
        numbers, codes = np.unique(self.values([column], complete=True), return_inverse=True)
        return [f"{number:.15g}" for number in numbers], codes.ravel()

    def values(self, columns: list[int], complete: bool = False) -> np.ndarray:
        """The numbers of some columns. With `complete`, none may be missing."""
        for column in columns:
            if column in self.faults:
                raise InputError(self.faults[column])
            if column in self.texts:
                words, codes = self.words(column)
                row = int(np.argmax(np.array([kind_of(w) in (TEXT, TIME) for w in words])[codes]))
                raise self.error(row, self.no_number(column, self.cell(row, column)))
        adjacent = columns == list(range(columns[0], columns[-1] + 1))
        values = self.numbers[:, slice(columns[0], columns[-1] + 1) if adjacent else columns]
        if complete and np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            raise self.error(row, f"{self._column(columns[place])} has no value.")
        return values

    def garbling(self, names: Sequence[str]) -> str | None:
        """What to tell the user, if these names from it cannot be right."""
        if self.is_garbled and not "".join(names).isascii():
            return (
                f"{self.source} is neither UTF-8 nor Western text, or is damaged. Name its code "
                "page by the option encoding, such as gbk, shift_jis or cp1251."
            )
        return None

    def no_number(self, column: int, cell: str) -> str:
        return f"{cell[:40]!r} in {self._column(column)} is not a number like the others."

    def _column(self, column: int) -> str:
        return f"column {self.name(column)!r}" if self.name(column) else f"column {column + 1}"


def distinct(texts: Any) -> tuple[list[str], np.ndarray]:
    encoded = pa.chunked_array(texts).dictionary_encode().combine_chunks()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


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
        options.replace(encoding=None).refuse_those_of_text(path)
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
        file = TextFile(path, "utf-8", content.count("\n") + 1, content)
        options = options.replace(decimal=options.decimal or "point", encoding=None)
    else:
        file = inspect_text(path, options.encoding)
    try:
        return _read_text(file, options, as_text, only, numbered_header)
    except InputError as error:
        raise as_refusal(error, preview(file, options)) from None


def _read_text(
    file: TextFile,
    options: FileOptions,
    as_text: Sequence[str],
    only: Sequence[str],
    numbered_header: bool,
) -> Table:
    layout = find_layout(file, options, numbered_header and not only)
    table = _filled(file, layout, options, as_text, only)
    if only:
        table.whole_listing = preview(file, options)
    elif layout.usual_width < len(layout.kinds):
        _drop_columns_never_reached(table, layout.usual_width)
    if options.encoding and not file.encoding.startswith(checked_encoding(options.encoding)[:6]):
        table.notes.append(f"Its first bytes mark it as {file.encoding}, which outranks encoding.")
    table.notes += layout.notes
    table.is_garbled = file.encoding == UNKNOWN_ENCODING and not options.encoding
    if file.encoding == "cp1252" and not options.encoding:
        table.notes.append("The file is not UTF-8, and was read as Windows-1252: see encoding.")
    if passed := int(table.lines[-1] - table.lines[0] + 1 - len(table.lines)):
        table.notes.append(f"Skipped {passed} lines within the data that hold no row.")
    return table


def _drop_columns_never_reached(table: Table, usual_width: int) -> None:
    """The names may outnumber the cells of all rows."""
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


def table_of_array(array: np.ndarray, source: str, as_text: Sequence[str] = ()) -> Table:
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise InputError(f"{source} is no table of numbers: {array.dtype} of shape {array.shape}.")
    return table_of_frame(pd.DataFrame(array), source, as_text)


def table_of_frame(frame: Any, source: str, as_text: Sequence[str] = ()) -> Table:
    """A DataFrame's columns, after its index unless that only counts the rows."""
    if not isinstance(frame.index, pd.RangeIndex):
        names = [name or "index" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    if frame.size == 0:
        raise InputError(f"{source} is empty.")
    check_size(source, *frame.shape)
    header, lines = [str(name).strip() for name in frame.columns], np.arange(len(frame)) + 1
    table = Table(source, header, [], np.empty(frame.shape, order="F"), lines, row_word="row")
    named = _find(header, len(header), as_text)
    for column, (_, cells) in enumerate(frame.items()):
        if pd.api.types.is_datetime64_any_dtype(cells):
            texts = pa.array(pd.to_datetime(cells, utc=True).dt.tz_localize(None)).cast(pa.string())
            table.texts[column] = pa.chunked_array([texts.fill_null("")])
            table.kinds.append(TIME)
        elif column in named or not pd.api.types.is_numeric_dtype(cells):
            codes, found = pd.factorize(cells, use_na_sentinel=False)
            words = ["" if pd.isna(cell) else str(cell).strip() for cell in found]
            table.texts[column] = pa.chunked_array([pa.array(words).take(codes)])
            table.kinds.append(TIME if kind_of(max(words[:50])) == TIME else TEXT)
        else:
            table.kinds.append(NUMBER)
            table.numbers[:, column] = cells.to_numpy(np.float64, na_value=np.nan)
            if len(wrong := np.flatnonzero(np.isinf(table.numbers[:, column]))):
                table.faults[column] = str(table.error(wrong[0], table.no_number(column, "inf")))
    return table


def _find(header: list[str] | None, width: int, names: Sequence[str]) -> list[int]:
    return column_numbers([(header and header[c]) or str(c) for c in range(width)], names)


def _filled(
    file: TextFile,
    layout: Layout,
    options: FileOptions,
    as_text: Sequence[str],
    only: Sequence[str],
) -> Table:
    width, header = len(layout.kinds), layout.header
    kept = sorted({*_find(header, width, only)}) or list(range(width))
    named = _find(header, width, as_text)
    kinds = [TEXT if c in named else layout.kinds[c] for c in kept]
    if only:
        header = [(header and header[c]) or str(c) for c in kept]
    check_size(file.path, file.most_lines, len(kept))
    numbers, lines = np.empty((file.most_lines, len(kept))), np.empty(file.most_lines, np.int64)
    table = Table(str(file.path), header, kinds, numbers, lines)
    reader = NumberReader(file.path, layout.delimiter, options.decimal)
    numeric = table.of_kind(NUMBER)
    texts: dict[int, list[Any]] = {c: [] for c, kind in enumerate(kinds) if kind != NUMBER}

    end = 0
    for block_lines, cells in _blocks(file, layout):
        start, end = end, end + len(block_lines)
        lines[start:end] = block_lines
        places = np.arange(len(cells)).reshape(-1, width)[:, kept]
        for column, parts in texts.items():
            parts.append(pa.compute.utf8_trim_whitespace(cells.take(places[:, column])))
        if numeric:
            values, faulty = reader.read(cells.take(places[:, numeric].ravel()), lines[start:end])
            numbers[start:end, numeric] = values.reshape(-1, len(numeric))
            faulty = faulty.reshape(-1, len(numeric))
            for place in np.flatnonzero(faulty.any(axis=0)):
                row, column = int(faulty[:, place].argmax()), numeric[place]
                cause = table.no_number(column, cells[places[row, column]].as_py())
                table.faults.setdefault(column, str(table.error(start + row, cause)))
    table.numbers, table.lines = numbers[:end], lines[:end]
    table.texts = {column: pa.chunked_array(parts) for column, parts in texts.items()}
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
            if layout.usual_width < width and len(cells) > 1:
                cells += [""] * (width - len(cells))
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
