"""Which of a table's first rows is its header, and which is the first of its data.

Throughout, `kinds` has the kind of each column, as the later rows show it.
"""

import re

import numpy as np

from fusion_envs.data.files.cells import MISSING, NUMBER, SPREADSHEET_ERROR, TEXT, TIME, kind_of

Cells = list[str]

_DASHES = " -–"
_FEWEST_ROWS_TO_COMPARE = 4
"""With fewer rows, nothing shows that the first is unlike the others."""
_FAR_RANGES = 10
"""A number is far from a column's others if it lies so many times their range beyond them."""
_FEWEST_NUMBERED_STEPS = 10
"""A shorter run of 1, 2, 3, … may be loads."""


def header_and_start(
    rows: list[Cells], kinds: list[str], given: bool | None, numbered: bool
) -> tuple[int | None, int | None]:
    """The places of the header and of the first row of data, each None if there is none.

    Whatever follows the header is data, but for rules, comments and rows of units.

    Args:
        given: The option `header`.
        numbered: Whether a first row 0, 1, 2, … names the columns.
    """
    fitting = [n for n, cells in enumerate(rows) if _fits(cells, len(kinds))]
    if given is False:
        return None, next((n for n in fitting if len(rows[n]) >= len(kinds)), None)
    start = _first_data(rows, kinds)
    if start is None:
        return None, None
    above = [n for n in fitting if n < start]
    candidates = _plain_headers(rows, kinds, above, start)
    if not candidates:
        candidates = [n for n in above if given or not _is_faulty(rows[n])]
    if candidates:
        # The row with the most names wins, and among equals the one nearest to the data.
        header = max(reversed(candidates), key=lambda n: _name_count(rows[n]))
        data = (n for n in range(header + 1, start) if not _is_aside(rows[n], kinds))
        return header, next(data, start)

    # No row above the numbers has names, but the first row of numbers may be the names.
    is_numbering = numbered and (_heads_an_index(rows[start:]) or _is_numbering(rows[start], kinds))
    if start + 1 < len(rows) and (given or is_numbering):
        return start, start + 1
    faulty_data = (n for n in above if _holds_data(rows[n], kinds))
    return None, next(faulty_data, start)


def width_of_names(rows: list[Cells], kinds: list[str], needs_proof: bool) -> int:
    """The table's width. That is more than `kinds` has, if the names outnumber most rows' cells.

    This is for files whose rows leave out their empty last cells.

    Args:
        needs_proof: Whether a row of data must be as wide. Parted by spaces, any title is wide.
    """
    usual = len(kinds)
    start = _first_data(rows, kinds)
    if start is None:
        return usual
    above = [cells for cells in rows[:start] if not cells[0].startswith("#")]
    if not above or any(_fits(cells, usual) and _names_all(cells, usual) for cells in above):
        return usual
    names = max(reversed(above), key=_name_count)
    if len(names) <= usual or not _names_all(names, len(names)) or _holds_data(names, kinds):
        return usual
    if needs_proof and not any(len(cells) == len(names) for cells in rows[start:]):
        return usual
    return len(names)


def looks_like_names(rows: list[Cells], kinds: list[str]) -> bool:
    """Whether a first row of numbers may be ids: whole, distinct, and unlike the rows below.

    This is for tables without times whose columns are headed by the numbers of sensors.
    """
    numeric = [column for column, kind in enumerate(kinds) if kind == NUMBER]
    if len(numeric) < 2 or TIME in kinds or len(rows) < _FEWEST_ROWS_TO_COMPARE:
        return False
    numbers = np.array([_numbers_in(cells, numeric) for cells in rows])
    first, below = numbers[0], numbers[1:]
    are_whole_and_distinct = (first % 1 == 0).all() and len(set(first)) == len(first)
    if not are_whole_and_distinct or np.isnan(below).all(axis=0).any():
        return False
    low, high = np.nanmin(below, axis=0), np.nanmax(below, axis=0)
    margin = _FAR_RANGES * (high - low)
    is_far = (first > high + margin) | (first < low - margin)
    if is_far.all() and (high > low).any():  # Ids such as 773869, above speeds such as 64.
        return True
    # Ids such as 1, 2, 3 may be near the loads. They show by counting up, as the next row does not.
    is_outside = bool(((first < low) | (first > high)).any())
    return len(first) > 2 and _counts_up(first) and is_outside and not _counts_up(below[0])


def may_be_data(header: Cells, kinds: list[str]) -> bool:
    """Whether a header could as well be a row of loads whose first cell is bad, as "x,4,7" is."""
    if len(kinds) < 2 or set(kinds) != {NUMBER}:
        return False
    return [kind_of(name) for name in header] == [TEXT] + [NUMBER] * (len(kinds) - 1)


def _first_data(rows: list[Cells], kinds: list[str]) -> int | None:
    return next((n for n, cells in enumerate(rows) if _is_data(cells, kinds)), None)


def _plain_headers(rows: list[Cells], kinds: list[str], above: list[int], start: int) -> list[int]:
    """Those of the rows `above` the data that name every column, and show no sign of being data.

    A faulty first row of data must not outbid the header above it. In a long table, such a row
    shares a cell, such as its series' name, with later rows. A header does so only where it is
    repeated whole, as in files that were joined end to end.
    """
    data = rows[start:]
    data_cells = {(c, cell) for cells in data for c, cell in enumerate(cells) if cell.strip()}
    headers = []
    for n in above:
        cells = rows[n]
        if not _names_all(cells, len(kinds)) or _holds_data(cells, kinds):
            continue
        if cells in data or data_cells.isdisjoint(enumerate(cells)):
            headers.append(n)
    return headers


def _fits(cells: Cells, width: int) -> bool:
    """Whether a row is as wide as the table, less perhaps a name for the index, and is no title."""
    is_title = width > 1 and not "".join(cells[1:]).strip()
    is_too_wide = bool("".join(cells[width:]).strip())
    return len(cells) >= width - 1 and not is_too_wide and not is_title


def _is_data(cells: Cells, kinds: list[str]) -> bool:
    """Whether a row has a time where one belongs or, in a table without times, mostly numbers."""
    found_and_expected = list(zip(map(kind_of, cells), kinds, strict=False))
    if TIME in kinds:
        return (TIME, TIME) in found_and_expected
    numbers = found_and_expected.count((NUMBER, NUMBER))
    words = found_and_expected.count((TEXT, NUMBER))
    # A word where the first number belongs, as in "id,1,2,3", is a header's.
    opens_with_a_name = found_and_expected[0] == (TEXT, NUMBER)
    return numbers > words and not opens_with_a_name and 2 * len(cells) > len(kinds)


def _holds_data(cells: Cells, kinds: list[str]) -> bool:
    """Whether a row is faulty, or has a number or a word for a missing one where numbers belong.

    A dash does not count, because in a row of units it stands for no unit.
    """
    values = [cell for cell in _cells_under(NUMBER, cells, kinds) if cell.strip(_DASHES)]
    return any(kind_of(cell) in (NUMBER, MISSING) for cell in values) or _is_faulty(cells)


def _is_faulty(cells: Cells) -> bool:
    """Whether a row is damaged data: no header has #DIV/0!, or a word and then only decimals."""
    if any(re.fullmatch(rf"\s*{SPREADSHEET_ERROR}\s*", cell) for cell in cells):
        return True
    if len(cells) < 2 or kind_of(cells[0]) != TEXT:
        return False
    return all(_number(cell) % 1 > 0 for cell in cells[1:])


def _is_aside(cells: Cells, kinds: list[str]) -> bool:
    """Whether a row below the header is a comment, a rule such as -----, or a row of units."""
    is_comment = cells[0].startswith("# ")
    is_rule = not re.search(r"[\w?]", "".join(cells))
    if is_comment or is_rule:
        return True
    labels = [cell.strip(_DASHES) for cell in _cells_under(TEXT, cells, kinds)]
    names_a_row = _name_count(labels) > 0
    return _fits(cells, len(kinds)) and not _holds_data(cells, kinds) and not names_a_row


def _heads_an_index(rows: list[Cells]) -> bool:
    """Whether the first column reads "", 0, 1, 2, as pandas writes a header above its index."""
    return [cells[0].strip() for cells in rows[:4]] == ["", "0", "1", "2"]


def _is_numbering(cells: Cells, kinds: list[str]) -> bool:
    """Whether a row numbers the columns.

    Pandas heads unnamed columns with 0, 1, 2, … And a table with a series in each row may count
    its steps from 0 or 1, behind the columns of names.
    """
    names = [cell.strip() for cell in cells]
    if TEXT in kinds:
        steps = [_number(name) for name in _cells_under(NUMBER, names, kinds)]
        return len(steps) >= _FEWEST_NUMBERED_STEPS and steps[0] in (0, 1) and _counts_up(steps)
    numbers = names[1:] if names[0] == "" else names
    return len(names) > 1 and numbers == [str(n) for n in range(len(numbers))]


def _counts_up(numbers: np.ndarray | list[float]) -> bool:
    return bool((np.diff(numbers) == 1).all())


def _cells_under(kind: str, cells: Cells, kinds: list[str]) -> Cells:
    """A row's cells in the columns of one kind."""
    return [cell for cell, expected in zip(cells, kinds, strict=False) if expected == kind]


def _names_all(cells: Cells, width: int) -> bool:
    """Whether a row has a name for each of so many columns, less perhaps one for the index."""
    return _name_count(cells) >= width - 1


def _name_count(cells: Cells) -> int:
    """How many distinct names a row has. Empty cells and units in brackets are no names."""
    return len({cell.strip() for cell in cells if not re.match(r"\s*([(\[].*)?$", cell)})


def _numbers_in(cells: Cells, columns: list[int]) -> list[float]:
    return [_number(cells[column]) if column < len(cells) else np.nan for column in columns]


def _number(cell: str) -> float:
    """The cell as a number with either decimal mark, or NaN."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
