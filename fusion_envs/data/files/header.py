"""Which of a table's first rows is its header, and which is the first of its data."""

import re

import numpy as np

from fusion_envs.data.files.cells import MISSING, NUMBER, TEXT, TIME, kind_of

Cells = list[str]


def header_and_start(
    rows: list[Cells], kinds: list[str], given: bool | None, numbered: bool
) -> tuple[int | None, int | None]:
    """Their places among the rows. Whatever follows the header is data, but for a row of units."""
    fitting = [n for n, cells in enumerate(rows) if _fits(cells, len(kinds))]
    if given is False:
        return None, next((n for n in fitting if len(rows[n]) >= len(kinds)), None)
    start = next((n for n, cells in enumerate(rows) if _is_data(cells, kinds)), None)
    if start is None:
        return None, None
    above = [n for n in fitting if n < start]
    labels = {(c, cell) for cells in rows[start:] for c, cell in enumerate(cells) if cell.strip()}
    whole = [
        n
        for n in above
        if _names(rows[n]) >= len(kinds) - 1
        and not _holds_data(rows[n], kinds)
        and (rows[n] in rows[start:] or not labels & {*enumerate(rows[n])})
    ]
    # A faulty first row of data must not outbid the header above it.
    candidates = whole or [n for n in above if given or not _is_faulty(rows[n])]
    header = max(reversed(candidates), key=lambda n: _names(rows[n]), default=None)
    if header is None:
        heads_an_index = [cells[0].strip() for cells in rows[start : start + 4]] == ["", *"012"]
        is_numbering = numbered and (heads_an_index or _is_numbering(rows[start], kinds))
        if start + 1 < len(rows) and (given or is_numbering):
            return start, start + 1
        return None, min([start, *(n for n in above if _holds_data(rows[n], kinds))])
    return header, next(
        n for n in range(header + 1, start + 1) if n == start or not _is_aside(rows[n], kinds)
    )


def width_of_names(rows: list[Cells], kinds: list[str], needs_proof: bool) -> int:
    """The table's width. That is more than `kinds` has, if the names outnumber most rows' cells.

    Args:
        needs_proof: Whether a row of data must be as wide. Parted by spaces, any title is wide.
    """
    usual = len(kinds)
    start = next((n for n, cells in enumerate(rows) if _is_data(cells, kinds)), 0)
    above = [cells for cells in rows[:start] if not cells[0].startswith("#")]
    if not above or any(_fits(cells, usual) and _names(cells) >= usual - 1 for cells in above):
        return usual
    names = max(reversed(above), key=_names)
    if len(names) <= usual or _names(names) < len(names) - 1 or _holds_data(names, kinds):
        return usual
    if needs_proof and not any(len(cells) == len(names) for cells in rows[start:]):
        return usual
    return len(names)


def looks_like_names(rows: list[Cells], kinds: list[str]) -> bool:
    """Whether a first row of numbers may be ids: whole, distinct, and unlike the rows below."""
    numeric = [c for c, kind in enumerate(kinds) if kind == NUMBER]
    if len(numeric) < 2 or TIME in kinds or len(rows) < 4:
        return False
    first, *below = np.array(
        [[_plain(row[c]) if c < len(row) else np.nan for c in numeric] for row in rows]
    )
    if (first % 1 != 0).any() or len({*first}) < len(first) or np.isnan(below).all(axis=0).any():
        return False
    low, high = np.nanmin(below, axis=0), np.nanmax(below, axis=0)
    far = (first > high + 10 * (high - low)) | (first < low - 10 * (high - low))
    counts_up = (
        len(first) > 2 and (np.diff(first) == 1).all() and ((first < low) | (first > high)).any()
    )
    is_apart = far.all() and (high > low).any()
    return bool(is_apart or (counts_up and not (np.diff(below[0]) == 1).all()))


def may_be_data(header: Cells, kinds: list[str]) -> bool:
    """Whether a header could as well be a row of loads whose first cell is bad."""
    return {*kinds} == {NUMBER} and [*map(kind_of, header)] == [TEXT, *kinds[1:]] != [TEXT]


def _fits(cells: Cells, width: int) -> bool:
    """As wide as the table, less perhaps a name for the index, and more than a title."""
    is_title = width > 1 and not "".join(cells[1:]).strip()
    return width - 1 <= len(cells) and not "".join(cells[width:]).strip() and not is_title


def _is_data(cells: Cells, kinds: list[str]) -> bool:
    found = list(zip(map(kind_of, cells), kinds, strict=False))
    if TIME in kinds:
        return (TIME, TIME) in found
    numbers, words = found.count((NUMBER, NUMBER)), found.count((TEXT, NUMBER))
    # A word where the first number belongs, as in "id,1,2,3", is a header's.
    return numbers > words and found[0] != (TEXT, NUMBER) and 2 * len(cells) > len(kinds)


def _holds_data(cells: Cells, kinds: list[str]) -> bool:
    """A number where one belongs, or a word for a missing one. A dash may stand for no unit."""
    values = [c for c, kind in zip(cells, kinds, strict=False) if kind == NUMBER and c.strip(" -–")]
    return any(kind_of(cell) in (NUMBER, MISSING) for cell in values) or _is_faulty(cells)


def _is_faulty(cells: Cells) -> bool:
    """No header has a spreadsheet's error, such as #DIV/0!, or both words and decimals."""
    return any(re.fullmatch(r"\s*#[A-Z/0]+[!?]\s*", cell) for cell in cells) or (
        kind_of(cells[0]) == TEXT and len(cells) > 1 and all(_plain(c) % 1 > 0 for c in cells[1:])
    )


def _is_aside(cells: Cells, kinds: list[str]) -> bool:
    """A rule, a comment, or a row of units."""
    if cells[0].startswith("# ") or not re.search(r"[\w?]", "".join(cells)):
        return True
    labels = [cell.strip(" -–") for cell, kind in zip(cells, kinds, strict=False) if kind == TEXT]
    names_a_row = _names(labels) > 0
    return _fits(cells, len(kinds)) and not _holds_data(cells, kinds) and not names_a_row


def _is_numbering(cells: Cells, kinds: list[str]) -> bool:
    """The header that pandas writes for unnamed columns, or steps counted behind some names."""
    names = [cell.strip() for cell in cells]
    if TEXT in kinds:
        steps = [_plain(name) for name, kind in zip(names, kinds, strict=False) if kind == NUMBER]
        return len(steps) > 9 and steps[0] in (0, 1) and (np.diff(steps) == 1).all()
    numbers = names[1:] if names[0] == "" else names
    return len(names) > 1 and numbers == [str(n) for n in range(len(numbers))]


def _names(cells: Cells) -> int:
    """How many distinct names a row has. Units in brackets are none."""
    return len({cell.strip() for cell in cells if not re.match(r"\s*([(\[].*)?$", cell)})


def _plain(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
