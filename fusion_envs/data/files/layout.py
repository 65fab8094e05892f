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
_FEWEST_SAMPLE_LINES = 30
"""So many lines are sampled however long they are. The next two limits hold for further lines."""
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 500_000
_SAMPLE_CELLS = 60
"""So many cells of a column decide its kind."""
_NO_DELIMITER = "\x1f"
"""A control character that no table holds, so that it leaves each line as one cell."""
_DELIMITERS = (";\t", "\t", ";", "|", ",", " ")
"""In the order of trial. Commas come late: they may be decimal marks."""
_LINES_PER_DELIMITER = 10
"""A sign that occurs less than once in so many lines is not tried as the delimiter."""
_TABS_AFTER_SEMICOLONS = 0.9
"""If this share of the tabs follow a semicolon, the two together are the delimiter."""

Row = tuple[int, list[str]]
"""A line's number and its cells."""


class Layout(NamedTuple):
    delimiter: str
    header: list[str] | None
    kinds: list[str]
    """NUMBER, TIME or TEXT for each column."""
    first_line: int
    """The first line of data."""
    notes: list[str]
    usual_width: int
    """The cells of most rows. Fewer than the header's, if rows leave out their empty last cells."""


def rows_of(file: TextFile, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, each with the number of its last line."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    is_long = len(delimiter) > 1
    if is_long:  # The csv module takes only one character.
        lines = (line.replace(delimiter, _NO_DELIMITER) for line in lines)
    parted_by = _NO_DELIMITER if is_long else delimiter
    reader = csv.reader(lines, delimiter=parted_by, skipinitialspace=True)
    try:
        for cells in reader:
            if is_long:  # A delimiter within quotes is part of its cell, and is put back.
                cells = [cell.replace(_NO_DELIMITER, delimiter) for cell in cells]
            # The first cell nearly always settles it, which saves joining the others.
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{file.path}, line {reader.line_num}: {error}. Is a quote open?"
        ) from None


def find_layout(file: TextFile, options: FileOptions, numbered_header: bool) -> Layout:
    """The layout that the file's first lines show.

    Args:
        numbered_header: Whether a first row of numbers may name the columns, as 0, 1, 2, … does.
    """
    delimiter, rows = first_rows(file, options)
    if not rows:
        raise InputError(f"{file.path} is empty.")
    cells = [row for _, row in rows]
    usual_width, kinds = _width_and_kinds(file, rows, delimiter, options)
    header_place, start = header_and_start(
        cells, kinds, given=options.header, numbered=numbered_header
    )
    if start is None:
        last_line, last_cells = rows[-1]
        raise InputError(
            f"{file.path} has no row of numbers; line {last_line} is {last_cells[:5]}."
        )
    header = None if header_place is None else cells[header_place]
    first_line, _ = rows[start]

    notes = []
    skipped = [str(line) for n, (line, _) in enumerate(rows[:start]) if n != header_place]
    if skipped:
        notes.append(f"Skipped line {', '.join(skipped)}, above the data.")
    if header and options.header is None and may_be_data(header, kinds):
        remedy = f"If they are loads, correct {header[0]!r}"
        notes.append(f"{', '.join(header[:3])} are taken for names. {remedy}.")
    if not header and options.header is None and numbered_header:
        _refuse_numbers_that_may_be_names(file, rows[start:], kinds)
        if TIME not in kinds:
            notes.append("It has no header, so its series are numbered from 0.")
    if not header and skipped and delimiter == "," and not options.decimal:
        _refuse_commas_that_may_be_decimal(file, rows, start)

    kinds = _without_empty_last_columns(kinds, header)
    return Layout(
        delimiter=delimiter,
        header=_clean_names(header, len(kinds)) if header else None,
        kinds=[NUMBER if kind == MISSING else kind for kind in kinds],
        first_line=first_line,
        notes=notes,
        usual_width=min(usual_width, len(kinds)),
    )


def first_rows(file: TextFile, options: FileOptions) -> tuple[str, list[Row]]:
    """The delimiter, and the first few hundred rows as it parts them."""
    with file.open() as text:
        sample = list(islice(text, _FEWEST_SAMPLE_LINES))
        sample += text.readlines(_SAMPLE_CHARACTERS)[:_SAMPLE_LINES]
    if options.separator:
        return options.separator, list(rows_of(file, sample, options.separator))
    splits = _likely_splits(file, sample, options.decimal)
    first_split = next(splits, None)
    if first_split is None:  # The file has one column.
        return _NO_DELIMITER, list(rows_of(file, sample, _NO_DELIMITER))
    _, rows = first_split
    _, top_cells = rows[0]
    if len(top_cells) == 1:
        # The top row may be a title. Or the sign stands only within the cells, as a semicolon in
        # an address does. Then a later delimiter parts all rows alike, and is the true one.
        with suppress(InputError):
            for delimiter, rows in splits:
                widths = {len(cells) for _, cells in rows}
                if delimiter != " " and len(widths) == 1:
                    return delimiter, rows
    return first_split


def _likely_splits(
    file: TextFile, sample: list[str], decimal: str | None
) -> Iterator[tuple[str, list[Row]]]:
    """Each delimiter that parts most lines, with its rows."""
    whole_lines = list(rows_of(file, sample, _NO_DELIMITER))
    are_single_numbers = all(
        kind_of(cells[0]) in (NUMBER, MISSING) for _, cells in _body(whole_lines)
    )
    unquoted = re.sub(r'"[^"\n]*"', "", "".join(sample))
    is_workbook = file.content is not None
    delimiters = ("\t",) if is_workbook else _DELIMITERS
    for delimiter in delimiters:
        occurrences = unquoted.count(delimiter)
        if occurrences < len(whole_lines) / _LINES_PER_DELIMITER:
            continue
        if delimiter == "," and are_single_numbers and decimal == "comma":
            continue  # The file is one column of numbers such as 1,5.
        if delimiter == ";\t" and occurrences < _TABS_AFTER_SEMICOLONS * unquoted.count("\t"):
            continue  # Tabs part the cells, and some of those end in a semicolon.
        rows = list(rows_of(file, sample, delimiter))
        body = _body(rows)
        parted = sum(len(cells) > 1 for _, cells in body)
        # With the wrong delimiter, quotes stand within cells, where they shield nothing. More
        # lines are then parted than there are delimiters outside quotes.
        if len(body) / 2 < parted <= occurrences:
            yield delimiter, rows


def _body(rows: list[Row]) -> list[Row]:
    """The later half of the sample, which lies below any title, comments and header."""
    return rows[len(rows) // 2 :]


def _width_and_kinds(
    file: TextFile, rows: list[Row], delimiter: str, options: FileOptions
) -> tuple[int, list[str]]:
    """The width of most rows, and each column's kind. A wider header makes for more columns."""
    body = _body(rows)
    usual_width, _ = Counter(len(cells) for _, cells in body).most_common(1)[0]
    if options.separator and usual_width == 1:
        raise InputError(f"The separator {options.separator!r} parts few lines of {file.path}.")
    kinds = _column_kinds(file, body, usual_width)
    if options.header is not False:
        width = width_of_names([cells for _, cells in rows], kinds, needs_proof=delimiter == " ")
        if width > usual_width:
            kinds = _column_kinds(file, body, width)
    return usual_width, kinds


def _column_kinds(file: TextFile, body: list[Row], width: int) -> list[str]:
    if width > MAX_COLUMNS:
        raise InputError(f"{file.path} has more than the limit of {MAX_COLUMNS:,} columns.")
    return [_column_kind(body, column) for column in range(width)]


def _column_kind(body: list[Row], column: int) -> str:
    """The commonest kind among the column's first cells, or MISSING if all of them are missing."""
    sample = islice((cells[column] for _, cells in body if column < len(cells)), _SAMPLE_CELLS)
    counts = Counter(kind for kind in map(kind_of, sample) if kind != MISSING)
    if not counts:
        return MISSING
    return max((NUMBER, TIME, TEXT), key=lambda kind: counts[kind])


def _refuse_numbers_that_may_be_names(file: TextFile, data: list[Row], kinds: list[str]) -> None:
    if looks_like_names([cells for _, cells in data], kinds):
        line, cells = data[0]
        cause = f"{file.path}, line {line}: {', '.join(cells[:3])} may be names or loads."
        raise OptionsError(cause, {"header": True}, {"header": False})


def _refuse_commas_that_may_be_decimal(file: TextFile, rows: list[Row], start: int) -> None:
    """Lines such as 1,5 below a line of one cell may be one column and its name, or two columns."""
    lines = [",".join(cells).strip() for _, cells in _body(rows)]
    if all(re.fullmatch(r"[+-]?\d+(,\d+)?", line) for line in lines):
        first_line, cells = rows[start]
        raise InputError(
            f"{file.path}, line {first_line}: {','.join(cells)!r} may be one number or two. "
            "Set the option decimal to comma or point."
        )


def _without_empty_last_columns(kinds: list[str], header: list[str] | None) -> list[str]:
    """A delimiter at the end of each line makes a column with no name and no content."""
    names = header or []
    width = len(kinds)
    while width > 1 and kinds[width - 1] == MISSING and not "".join(names[width - 1 :]).strip():
        width -= 1
    return kinds[:width]


def _clean_names(header: list[str], width: int) -> list[str]:
    """Exactly `width` names, without the apostrophe that keeps a name from being a formula."""
    padded = header + [""] * width
    return [re.sub(r"^'(?=[=+@-])", "", name.strip()) for name in padded[:width]]
