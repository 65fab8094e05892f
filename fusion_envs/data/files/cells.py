"""What a cell holds, and how numbers are read from text."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fusion_envs.core.errors import InputError, one_of

MISSING, NUMBER, TIME, TEXT = "missing", "number", "time", "text"
"""The kinds of cells, and of columns."""
MARKS = {"point": ".", "comma": ","}
SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]"
"""The pattern of what a failed formula leaves in its cell, such as #DIV/0! or #NAME?."""

_MISSING_WORDS = (
    "", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "?", "\\n", "undefined",
)  # fmt: skip
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_TIME_STARTS = (
    r"\d{4}([-/.])\d\d?\1\d\d?",  # 2024-01-31
    r"\d\d?([-/.])\d\d?\2(?:\d\d){1,2}",  # 31.01.24
    r"\d\d?:\d\d",  # 9:30
    r"\d{8}t\d+",  # 20240131T0930
    r"\d{4}-\d\d$",  # 2024-01
    rf"{_DAY}[-. ]*{_MONTH}[-., ]+\d+",  # 31 Jan 2024
    rf"{_MONTH}[-. ]+{_DAY}[-, ]+\d+",  # Jan 31, 2024
)
# A weekday may come first. No digit or dot may follow, as in an IP address or a version.
_TIME = re.compile(rf"(?:[a-z]+,? )?(?:{'|'.join(_TIME_STARTS)})(?![\d.])")
_SPACED_THOUSANDS = "(\\d)[ '’\u00a0\u202f](\\d{3})"  # 1 234, or the Swiss 1'234.


def _other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def _number_pattern(mark: str) -> str:
    """A number with this decimal mark, in which the other mark may group thousands."""
    decimal = re.escape(mark)
    thousands = re.escape(_other_mark(mark))
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+)"
    return rf"^[+-]?({whole}({decimal}\d*)?|{decimal}\d+)([eE][+-]?\d+)?$"


_NUMBERS = {mark: _number_pattern(mark) for mark in ".,"}
_ANY_NUMBER = re.compile("|".join(_NUMBERS.values()))


def kind_of(cell: str) -> str:
    """MISSING, NUMBER, TIME or TEXT. A number may have either decimal mark."""
    text = cell.strip().lower().replace("−", "-")
    if text in _MISSING_WORDS:
        return MISSING
    if _ANY_NUMBER.match(re.sub(_SPACED_THOUSANDS, r"\1\2", text)):
        return NUMBER
    return TIME if _TIME.match(text) else TEXT


class NumberReader:
    """Reads blocks of cells, and holds the whole file to one decimal mark."""

    def __init__(self, path: Path, delimiter: str, decimal: str | None) -> None:
        self._path = path
        self._delimiter = delimiter
        # Without the option, the mark is unknown until a block shows it.
        self._mark = MARKS[one_of("decimal mark", decimal, MARKS)] if decimal else None

    def read(self, cells: Any, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of rows of cells, laid flat, and which cells are no number.

        Missing values and faulty cells are NaN.
        """
        cells = pc.utf8_trim_whitespace(cells)
        blank = pc.is_in(pc.ascii_lower(cells), pa.array(_MISSING_WORDS))
        cells = pc.if_else(blank, None, cells)
        values = self._plain(cells)
        if values is None:
            values = self._careful(cells, lines)
        faulty = ~np.isfinite(values) & ~blank.to_numpy(zero_copy_only=False)
        return np.where(faulty, np.nan, values), faulty

    def _plain(self, cells: Any) -> np.ndarray | None:
        """The quick way, for a block with nothing but bare numbers."""
        for mark in ".,":
            if mark != self._mark and pc.any(pc.match_substring(cells, mark)).as_py():
                return None
        try:
            return _floats(pc.replace_substring(cells, ",", ".") if self._mark == "," else cells)
        except pa.ArrowInvalid:
            return None

    def _careful(self, cells: Any, lines: np.ndarray) -> np.ndarray:
        """The slow way, for a block with marks of thousands, faulty cells, or an unknown mark."""
        cells = pc.replace_substring(cells, "−", "-")
        for _ in range(2):  # Matches cannot overlap, so millions need a second pass.
            cells = pc.replace_substring_regex(cells, _SPACED_THOUSANDS, r"\1\2")
        fits = {mark: _flags(pc.match_substring_regex(cells, _NUMBERS[mark])) for mark in ".,"}
        if self._mark is None:
            self._mark = self._choose_mark(cells, fits, lines)
        mark = self._mark or "."
        cells = pc.if_else(pa.array(fits[mark]), cells, None)
        cells = pc.replace_substring(cells, _other_mark(mark), "")
        return _floats(pc.replace_substring(cells, ",", "."))

    def _choose_mark(
        self, cells: Any, fits: dict[str, np.ndarray], lines: np.ndarray
    ) -> str | None:
        """The decimal mark that the block shows, or None if its numbers are all whole.

        Args:
            fits: For each mark, which cells are numbers if that is the decimal mark.
        """
        points = (fits["."] & ~fits[","]).sum()
        commas = (fits[","] & ~fits["."]).sum()
        if points or commas:
            return "." if points >= commas else ","
        # Every number fits both marks, as 1.234 does. Where commas or tabs part the cells, that
        # is as ordinary as 1.23. Semicolons suggest a country that groups thousands by points.
        doubtful = "[.,]" if ";" in self._delimiter else ","
        unclear = np.flatnonzero(fits["."] & _flags(pc.match_substring_regex(cells, doubtful)))
        if len(unclear):
            line = lines[unclear[0] * len(lines) // len(cells)]
            raise InputError(
                f"{self._path}, line {line}: the mark in {cells[unclear[0]].as_py()!r} may start "
                "decimals or group thousands. Write it as 1234.5, or set the trace's option "
                "decimal to point or comma."
            )
        has_point = _flags(pc.match_substring(cells, "."))
        return "." if has_point[fits["."]].any() else None


def _floats(cells: Any) -> np.ndarray:
    return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)


def _flags(matches: Any) -> np.ndarray:
    return matches.fill_null(False).to_numpy(zero_copy_only=False)
