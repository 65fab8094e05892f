"""A file's content as columns of numbers, times and text."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fusion_envs.core.errors import InputError, OptionsError, as_refusal
from fusion_envs.data.files.cells import TEXT, TIME, kind_of
from fusion_envs.data.files.listing import LISTED_COLUMNS, LISTED_ROWS, labels_of, listing_of
from fusion_envs.data.trace import column_numbers


@dataclass
class Table:
    source: str
    """How messages name the file."""
    header: list[str] | None
    kinds: list[str]
    """NUMBER, TIME or TEXT for each column."""
    numbers: np.ndarray
    """(rows, columns); only the columns of numbers are filled, with NaN for a missing value."""
    lines: np.ndarray
    """Where each row stands in the file."""
    texts: dict[int, Any] = field(default_factory=dict)
    """An Arrow array of strings for each column of times or text."""
    faults: dict[int, str] = field(default_factory=dict)
    """The error for each column's first unreadable cell, to be raised if the column is used."""
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"
    """What messages call a row: a line, a DataFrame's row, or a transposed file's column."""
    is_garbled: bool = False
    """Whether the file's encoding is unknown, so that only its ASCII text is right."""
    whole_listing: str = ""
    """The listing of all the file's columns, if only some were kept."""

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def label(self, column: int) -> str:
        """How an option names the column."""
        return self.name(column) or str(column)

    def find(self, names: Sequence[str]) -> list[int]:
        """The columns with these labels, or an error for a label that no column has."""
        return column_numbers(labels_of(self.header, len(self.kinds)), names)

    def of_kind(self, kind: str) -> list[int]:
        return [column for column, found in enumerate(self.kinds) if found == kind]

    def error(self, row: int, cause: str) -> InputError:
        """An error that says where the row stands in the file."""
        return InputError(f"{self.source}, {self.row_word} {self.lines[row]}: {cause}")

    def refusal(self, cause: object, *guesses: Any, lead: str = "Give") -> OptionsError:
        """An error that shows the columns, and has options to try."""
        return as_refusal(OptionsError(cause, *guesses, lead=lead), self.listing())

    def listing(self) -> str:
        """Each column's name, kind and first cells."""
        if self.whole_listing:
            return self.whole_listing
        columns = []
        for column, kind in enumerate(self.kinds[:LISTED_COLUMNS]):
            if column in self.texts:
                cells = self.texts[column][:LISTED_ROWS].to_pylist()
            else:
                cells = self.numbers[:LISTED_ROWS, column]
            columns.append((self.label(column), kind, cells))
        return listing_of(len(self.kinds), columns)

    def without_unnamed_rows(self, columns: list[int]) -> "Table":
        """The table without the rows that are blank in a column that names the series.

        If half the rows or more are blank, all stay, and are refused later. That is for a sheet
        with merged cells, which names a series only in its first row.
        """
        blank = np.any([pc.equal(self.texts[column], "") for column in columns], axis=0)
        if not 0 < blank.sum() < len(blank) / 2:
            return self
        self.notes.append(
            f"Left out {blank.sum()} rows that name no series, the first in {self.row_word} "
            f"{self.lines[blank][0]}."
        )
        texts = {column: cells.filter(~blank) for column, cells in self.texts.items()}
        return replace(self, numbers=self.numbers[~blank], lines=self.lines[~blank], texts=texts)

    def cell(self, row: int, column: int) -> str:
        """A cell of a column of times or text."""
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
            self._check_numbers(column)
        first, last = columns[0], columns[-1]
        if columns == list(range(first, last + 1)):
            values = self.numbers[:, first : last + 1]  # A slice saves a copy of a large table.
        else:
            values = self.numbers[:, columns]
        if complete and np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            raise self.error(row, f"{self._in_words(columns[place])} has no value.")
        return values

    def garbling(self, names: Sequence[str]) -> str | None:
        """What to tell the user, if these names from the table cannot have been decoded right."""
        if self.is_garbled and not "".join(names).isascii():
            return (
                f"{self.source} is neither UTF-8 nor Western text, or is damaged. Name its code "
                "page by the option encoding, such as gbk, shift_jis or cp1251."
            )
        return None

    def no_number(self, row: int, column: int, cell: str) -> InputError:
        """The error for a cell that should be a number."""
        where = self._in_words(column)
        return self.error(row, f"{cell[:40]!r} in {where} is not a number like the others.")

    def _check_numbers(self, column: int) -> None:
        if column in self.faults:
            raise InputError(self.faults[column])
        if column in self.texts:
            words, codes = self.words(column)
            is_no_number = np.array([kind_of(word) in (TEXT, TIME) for word in words])
            row = int(np.argmax(is_no_number[codes]))
            raise self.no_number(row, column, self.cell(row, column))

    def _in_words(self, column: int) -> str:
        return f"column {self.name(column)!r}" if self.name(column) else f"column {column + 1}"


def distinct(texts: Any) -> tuple[list[str], np.ndarray]:
    """The distinct strings in chunks of Arrow strings, and which of them each row has."""
    encoded = pa.chunked_array(texts).dictionary_encode().combine_chunks()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
