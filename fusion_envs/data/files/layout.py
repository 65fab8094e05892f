"""Working out a text table's delimiter, header and column kinds from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from fusion_envs.core.errors import InputError, OptionsError
from fusion_envs.data.files.cells import MISSING, NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.header import header_and_start, looks_like_names, may_be_data
from fusion_envs.data.files.opening import TextFile
from fusion_envs.data.options import FileOptions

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
    notes: list[str]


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


def find_layout(file: TextFile, options: FileOptions, numbered_header: bool) -> Layout:
    """`numbered_header` says whether a first row 0, 1, 2, … names the columns."""
    with file.open() as text:
        sample = list(islice(text, 30))
        sample += text.readlines(_SAMPLE_CHARACTERS)[:_SAMPLE_LINES]
    delimiter, rows = _split(file, sample, options.decimal)
    if not rows:
        raise InputError(f"{file.path} is empty.")
    body = rows[len(rows) // 2 :]
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise InputError(f"{file.path} has more than the limit of {MAX_COLUMNS:,} columns.")
    kinds = [_column_kind(cells[c] for _, cells in body if c < len(cells)) for c in range(width)]

    cells = [row for _, row in rows]
    at, start = header_and_start(cells, kinds, options.header, numbered_header)
    if start is None:
        raise InputError(
            f"{file.path} has no row of numbers; line {rows[-1][0]} is {cells[-1][:5]}."
        )
    header, first_line = None if at is None else cells[at], rows[start][0]
    skipped = [str(line) for n, (line, _) in enumerate(rows[:start]) if n != at]
    notes = [f"Skipped line {', '.join(skipped)}, above the data."] * bool(skipped)
    if header and options.header is None and may_be_data(header, kinds):
        remedy = f"If they are loads, correct {header[0]!r}"
        notes.append(f"{', '.join(header[:3])} are taken for names. {remedy}.")
    if numbered_header and options.header is None and not header:
        if looks_like_names(cells[start:], kinds):
            cause = f"line {first_line}: {', '.join(cells[start][:3])} may be names or loads."
            raise OptionsError(f"{file.path}, {cause}", {"header": True}, {"header": False})
        notes += ["It has no header, so its series are numbered from 0."] * (TIME not in kinds)
    if (
        delimiter == ","
        and not header
        and not options.decimal
        and skipped
        and _could_be_decimals(body)
    ):
        raise InputError(
            f"{file.path}, line {first_line}: {','.join(cells[start])!r} may be one number or two. "
            "Set the option decimal to comma or point."
        )

    # A delimiter at the end of each line makes a column with no name and no content.
    while (
        len(kinds) > 1
        and kinds[-1] == MISSING
        and not "".join((header or [])[len(kinds) - 1 :]).strip()
    ):
        kinds.pop()
    # A spreadsheet shows what follows an apostrophe as text, even if it starts like a formula.
    names = header and [
        re.sub(r"^'(?=[=+@-])", "", name.strip()) for name in (header + [""] * width)[: len(kinds)]
    ]
    kinds = [NUMBER if kind == MISSING else kind for kind in kinds]
    return Layout(delimiter, names, kinds, first_line, notes)


def _split(file: TextFile, sample: list[str], decimal: str | None) -> tuple[str, list[Row]]:
    """The first delimiter that parts most lines. Commas come late: they may be decimal marks."""
    whole = list(rows_of(file, sample, _NO_DELIMITER))
    single = all(kind_of(cells[0]) in (NUMBER, MISSING) for _, cells in whole[len(whole) // 2 :])
    unquoted = re.sub(r'"[^"\n]*"', "", "".join(sample))
    for delimiter in "\t;|, " if file.content is None else "\t":
        is_rare = unquoted.count(delimiter) < len(whole) / 10
        if is_rare or (delimiter == "," and single and decimal == "comma"):
            continue
        rows = list(rows_of(file, sample, delimiter))
        body = rows[len(rows) // 2 :]
        if sum(len(cells) > 1 for _, cells in body) > len(body) / 2:
            return delimiter, rows
    return _NO_DELIMITER, whole


def _column_kind(cells: Iterable[str]) -> str:
    counts = Counter(kind for kind in map(kind_of, islice(cells, 60)) if kind != MISSING)
    return max((NUMBER, TIME, TEXT), key=counts.__getitem__) if counts else MISSING


def _could_be_decimals(rows: list[Row]) -> bool:
    return all(re.fullmatch(r"[+-]?\d+(,\d+)?", ",".join(cells).strip()) for _, cells in rows)
