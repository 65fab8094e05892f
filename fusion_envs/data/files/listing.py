"""A table's columns as a refusal shows them, so that the user can choose among them."""

from collections.abc import Iterable
from typing import Any

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.layout import Row, find_layout, first_rows
from fusion_envs.data.files.opening import TextFile
from fusion_envs.data.options import FileOptions

LISTED_COLUMNS = 20
LISTED_ROWS = 3


def labels_of(header: list[str] | None, width: int) -> list[str]:
    """How options name the columns: each by its name, or by its number if it has no name."""
    names = header or [""] * width
    return [names[column] or str(column) for column in range(width)]


def listing_of(width: int, columns: Iterable[tuple[str, str, Iterable[Any]]]) -> str:
    """The listing, from the label, the kind and the first cells of each column to be shown."""
    lines = [f"The options time, by, value and columns choose among its {width} columns:"]
    for label, kind, cells in columns:
        lines.append(f"  {label[:40]} ({kind}): {', '.join(map(_shown, cells))}")
    return "\n".join(lines)


def preview(file: TextFile, options: FileOptions) -> str:
    """The listing of a text file from its first lines alone, also if the rest cannot be read."""
    try:
        _, rows = first_rows(file, options)
    except InputError:
        return ""
    try:
        layout = find_layout(file, options, numbered_header=False)
    except InputError:
        return _first_lines_in_cells(rows)
    data = [cells for line, cells in rows if line >= layout.first_line][:LISTED_ROWS]
    labels = labels_of(layout.header, len(layout.kinds))
    columns = []
    for column, kind in enumerate(layout.kinds[:LISTED_COLUMNS]):
        first_cells = [cells[column] for cells in data if column < len(cells)]
        columns.append((labels[column], kind, first_cells))
    return listing_of(len(layout.kinds), columns)


def _first_lines_in_cells(rows: list[Row]) -> str:
    """What to show of a file in which no header or data was found."""
    if not rows:
        return ""
    lines = ["Its first lines fall into these columns. If they are wrong, give separator:"]
    for line, cells in rows[:LISTED_ROWS]:
        lines.append(f"  line {line}: {', '.join(map(_shown, cells[:LISTED_COLUMNS]))}")
    return "\n".join(lines)


def _shown(cell: Any) -> str:
    return repr(cell[:30]) if isinstance(cell, str) else f"{cell:.13g}"
