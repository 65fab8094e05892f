"""Working out a text table's delimiter, header and column kinds from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from fusion_envs.core.errors import InputError, OptionsError
from fusion_envs.data.files.cells import MISSING, NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.header import (
    header_and_start,
    looks_like_names,
    may_be_data,
    width_of_names,
)
from fusion_envs.data.files.opening import TextFile
from fusion_envs.data.options import FileOptions

MAX_COLUMNS = 20_000
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 500_000
_NO_DELIMITER = "\x1f"
_DELIMITERS = (";\t", "\t", ";", "|", ",", " ")
"""In the order of trial. Commas come late: they may be decimal marks."""

Row = tuple[int, list[str]]
"""A line's number and its cells."""


class Layout(NamedTuple):
    delimiter: str
    header: list[str] | None
    kinds: list[str]
    first_line: int
    """The first line of data."""
    notes: list[str]
    usual_width: int
    """The cells of most rows. Fewer than the header's, if rows leave out their empty last cells."""


def rows_of(file: TextFile, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold something."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    is_long = len(delimiter) > 1
    if is_long:  # The csv module takes only one character.
        lines = (line.replace(delimiter, _NO_DELIMITER) for line in lines)
    parted_by = _NO_DELIMITER if is_long else delimiter
    reader = csv.reader(lines, delimiter=parted_by, skipinitialspace=True)
    try:
        for cells in reader:
            if is_long:  # Within quotes it parts nothing.
                cells = [cell.replace(_NO_DELIMITER, delimiter) for cell in cells]
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{file.path}, line {reader.line_num}: {error}. Is a quote open?"
        ) from None


def find_layout(file: TextFile, options: FileOptions, numbered_header: bool) -> Layout:
    """`numbered_header` says whether a first row 0, 1, 2, … names the columns."""
    delimiter, rows = first_rows(file, options)
    if not rows:
        raise InputError(f"{file.path} is empty.")
    cells = [row for _, row in rows]
    body = rows[len(rows) // 2 :]
    usual_width = Counter(len(row) for _, row in body).most_common(1)[0][0]
    if options.separator and usual_width == 1:
        raise InputError(f"The separator {options.separator!r} parts few lines of {file.path}.")
    kinds = _column_kinds(file, body, usual_width)
    if options.header is not False:
        width = width_of_names(cells, kinds, needs_proof=delimiter == " ")
        if width > usual_width:
            kinds = _column_kinds(file, body, width)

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
        re.sub(r"^'(?=[=+@-])", "", name.strip())
        for name in (header + [""] * len(kinds))[: len(kinds)]
    ]
    kinds = [NUMBER if kind == MISSING else kind for kind in kinds]
    return Layout(delimiter, names, kinds, first_line, notes, min(usual_width, len(kinds)))


def first_rows(file: TextFile, options: FileOptions) -> tuple[str, list[Row]]:
    """The delimiter, and the first few hundred rows as it parts them."""
    with file.open() as text:
        sample = list(islice(text, 30))
        sample += text.readlines(_SAMPLE_CHARACTERS)[:_SAMPLE_LINES]
    if options.separator:
        return options.separator, list(rows_of(file, sample, options.separator))
    splits = _likely_splits(file, sample, options.decimal)
    first = next(splits, None)
    if first is None:
        return _NO_DELIMITER, list(rows_of(file, sample, _NO_DELIMITER))
    _, top_row = first[1][0]
    if len(top_row) == 1:  # That may be a title. Or the delimiter is only a sign within the cells.
        with suppress(InputError):
            for delimiter, rows in splits:
                if delimiter != " " and len({len(cells) for _, cells in rows}) == 1:
                    return delimiter, rows
    return first


def _likely_splits(
    file: TextFile, sample: list[str], decimal: str | None
) -> Iterator[tuple[str, list[Row]]]:
    """Each delimiter that parts most lines, with its rows."""
    whole = list(rows_of(file, sample, _NO_DELIMITER))
    single = all(kind_of(cells[0]) in (NUMBER, MISSING) for _, cells in whole[len(whole) // 2 :])
    unquoted = re.sub(r'"[^"\n]*"', "", "".join(sample))
    is_workbook = file.content is not None
    for delimiter in ["\t"] if is_workbook else _DELIMITERS:
        if unquoted.count(delimiter) < len(whole) / 10:
            continue
        if delimiter == "," and single and decimal == "comma":
            continue
        if delimiter == ";\t" and unquoted.count(delimiter) < 0.9 * unquoted.count("\t"):
            continue  # Tabs part the cells, and some of those end in a semicolon.
        rows = list(rows_of(file, sample, delimiter))
        body = rows[len(rows) // 2 :]
        parted = sum(len(cells) > 1 for _, cells in body)
        # Beside the wrong delimiter, quotes stand within cells, where they shield nothing.
        if len(body) / 2 < parted <= unquoted.count(delimiter):
            yield delimiter, rows


def _column_kinds(file: TextFile, body: list[Row], width: int) -> list[str]:
    if width > MAX_COLUMNS:
        raise InputError(f"{file.path} has more than the limit of {MAX_COLUMNS:,} columns.")
    return [_column_kind(cells[c] for _, cells in body if c < len(cells)) for c in range(width)]


def _column_kind(cells: Iterable[str]) -> str:
    counts = Counter(kind for kind in map(kind_of, islice(cells, 60)) if kind != MISSING)
    return max((NUMBER, TIME, TEXT), key=counts.__getitem__) if counts else MISSING


def _could_be_decimals(rows: list[Row]) -> bool:
    return all(re.fullmatch(r"[+-]?\d+(,\d+)?", ",".join(cells).strip()) for _, cells in rows)
