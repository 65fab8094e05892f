"""Working out a text table's delimiter, header and column kinds from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.cells import MISSING, NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.opening import TextFile

MAX_COLUMNS = 20_000
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 500_000
_NO_DELIMITER = "\x1f"

Row = tuple[int, list[str]]
"""A line's number and its cells."""


class Layout(NamedTuple):
    delimiter: str
    header: list[str] | None
    kinds: list[str]
    first_line: int
    """The first line of data."""
    skipped: list[int]
    """Lines above it, other than the header, that hold something."""


def rows_of(file: TextFile, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold something."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{file.path}, line {reader.line_num}: {error}. Is a quote open?"
        ) from None


def find_layout(file: TextFile, decimal: str | None, numbered_header: bool) -> Layout:
    """`numbered_header` says whether a first row 0, 1, 2, … names the columns."""
    with file.open() as text:
        sample = list(islice(text, 30))
        sample += text.readlines(_SAMPLE_CHARACTERS)[:_SAMPLE_LINES]
    delimiter, rows = _split(file, sample, decimal)
    if not rows:
        raise InputError(f"{file.path} is empty.")
    body = rows[len(rows) // 2 :]
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise InputError(f"{file.path} has more than the limit of {MAX_COLUMNS:,} columns.")
    kinds = [_column_kind(cells[c] for _, cells in body if c < len(cells)) for c in range(width)]

    start = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells, kinds)), None)
    if start is None:
        raise InputError(
            f"{file.path} has no row of numbers; line {rows[-1][0]} is {rows[-1][1][:5]}."
        )
    if numbered_header and start + 1 < len(rows) and _is_numbering(rows[start][1]):
        start += 1
    header = _header([cells for _, cells in rows[:start]], width)
    skipped = [line for line, cells in rows[:start] if cells is not header]
    if delimiter == "," and not header and not decimal and skipped and _could_be_decimals(body):
        line, cells = rows[start]
        raise InputError(
            f"{file.path}, line {line}: {','.join(cells)!r} may be one number or two. "
            "Set the option decimal to comma or point."
        )

    # A delimiter at the end of each line makes a column with no name and no content.
    while (
        len(kinds) > 1
        and kinds[-1] == MISSING
        and not "".join((header or [])[len(kinds) - 1 :]).strip()
    ):
        kinds.pop()
    names = header and [name.strip() for name in (header + [""] * width)[: len(kinds)]]
    kinds = [NUMBER if kind == MISSING else kind for kind in kinds]
    return Layout(delimiter, names, kinds, rows[start][0], skipped)


def _split(file: TextFile, sample: list[str], decimal: str | None) -> tuple[str, list[Row]]:
    """The first delimiter that parts most lines. Commas come late: they may be decimal marks."""
    whole = list(rows_of(file, sample, _NO_DELIMITER))
    single = all(kind_of(cells[0]) in (NUMBER, MISSING) for _, cells in whole[len(whole) // 2 :])
    for delimiter in "\t;|, ":
        if delimiter == "," and single and decimal == "comma":
            continue
        rows = list(rows_of(file, sample, delimiter))
        body = rows[len(rows) // 2 :]
        if sum(len(cells) > 1 for _, cells in body) > len(body) / 2:
            return delimiter, rows
    return _NO_DELIMITER, whole


def _column_kind(cells: Iterable[str]) -> str:
    counts = Counter(kind for kind in map(kind_of, islice(cells, 60)) if kind != MISSING)
    return max((NUMBER, TIME, TEXT), key=counts.__getitem__) if counts else MISSING


def _is_data(cells: list[str], kinds: list[str]) -> bool:
    found = list(zip(map(kind_of, cells), kinds, strict=False))
    if TIME in kinds:
        return (TIME, TIME) in found
    numbers, words = found.count((NUMBER, NUMBER)), found.count((TEXT, NUMBER))
    # A word where the first number belongs, as in "id,1,2,3", is a header's.
    return numbers > words and found[0] != (TEXT, NUMBER) and 2 * len(cells) > len(kinds)


def _is_numbering(cells: list[str]) -> bool:
    """The header that pandas writes for unnamed columns, with or without an index."""
    names = [cell.strip() for cell in cells]
    numbers = names[1:] if names[0] == "" else names
    return len(names) > 1 and numbers == [str(n) for n in range(len(numbers))]


def _header(above: list[list[str]], width: int) -> list[str] | None:
    """The row above the data that names most columns; of equals, the last that is not units."""

    def names(cells: list[str]) -> int:
        return len({cell.strip() for cell in cells if not re.match(r"\s*([(\[].*)?$", cell)})

    fitting = [
        cells for cells in above if width - 1 <= len(cells) and not "".join(cells[width:]).strip()
    ]
    header = max(reversed(fitting), key=names, default=None)
    if header is None or (width > 1 and not "".join(header[1:]).strip()):
        return None
    return header


def _could_be_decimals(rows: list[Row]) -> bool:
    return all(re.fullmatch(r"[+-]?\d+(,\d+)?", ",".join(cells).strip()) for _, cells in rows)
