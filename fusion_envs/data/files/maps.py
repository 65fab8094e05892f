"""Files of ES sites and of travel times."""

import re
from pathlib import Path

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.table import Table, read_table
from fusion_envs.data.trace import MAX_SITES

EARTH_RADIUS = 6_371_000.0
_DEGREES = (r"(site )?lat(itude)?( deg(rees)?)?", r"(site )?(lon|lng|long|longitude)( deg(rees)?)?")
_METRES = (r"(x|easting)( (m|metres|meters))?", r"(y|northing)( (m|metres|meters))?")


def read_sites(path: Path) -> np.ndarray:
    """(sites, 2) metres, from columns x and y, or latitude and longitude."""
    table = read_table(path, numbered_header=False)
    if len(table.lines) > MAX_SITES:
        raise InputError(f"{path} has more than the limit of {MAX_SITES:,} sites.")
    if columns := _named(table, _DEGREES):
        return _projected(table, table.values(columns, complete=True))
    columns = _named(table, _METRES) or (
        [0, 1] if not table.header and len(table.kinds) == 2 else []
    )
    if not columns:
        raise InputError(
            f"{path} needs the columns x and y in metres, or latitude and longitude. "
            f"It has: {', '.join(table.header or ['no header'])}."
        )
    points = table.values(columns, complete=True)
    if len(points) > 1 and np.abs(points).max() <= 180 and 0 < np.ptp(points, axis=0).max() < 5:
        raise table.error(
            0,
            "the positions look like degrees, not metres. Name the columns latitude and longitude.",
        )
    return points


def read_travel_times(path: Path) -> np.ndarray:
    """(sites, sites) seconds from the row's site to the column's. Labels on either are optional."""
    table = read_table(path, numbered_header=False)
    rows, width = table.numbers.shape
    if rows > MAX_SITES + 1:
        raise InputError(f"{path} has more than the limit of {MAX_SITES:,} sites.")
    if not table.header and rows > 1 and rows == width and np.isnan(table.numbers[0, 0]):
        table.numbers, table.lines, rows = table.numbers[1:], table.lines[1:], rows - 1  # Numbered.
    down: list[str] = list(next(iter(table.labels.values()), []))
    across = table.header or []
    if len(set(down)) == rows and set(down) <= set(across):
        columns = [across.index(label) for label in down]
    elif width in (rows, rows + 1):
        columns = list(range(width - rows, width))
    else:
        raise InputError(f"{path} must be square, and has {rows} rows of {width} columns.")
    times = table.values(columns, complete=True)
    for wrong, cause in (
        ((times < 0).any(axis=1), "a travel time is negative."),
        (times.diagonal() != 0, "the time from a site to itself must be 0."),
    ):
        if wrong.any():
            raise table.error(int(wrong.argmax()), cause)
    return times


def _named(table: Table, patterns: tuple[str, str]) -> list[int]:
    names = [" ".join(re.findall("[a-z]+", name.lower())) for name in table.header or []]
    found = [
        [c for c, name in enumerate(names) if re.fullmatch(pattern, name)] for pattern in patterns
    ]
    if any(len(columns) > 1 for columns in found):
        raise InputError(f"{table.source} has two columns for the same coordinate.")
    return [columns[0] for columns in found] if all(found) else []


def _projected(table: Table, degrees: np.ndarray) -> np.ndarray:
    """An equirectangular projection, from the south-west corner. It holds within a city."""
    outside = (np.abs(degrees) > (90, 180)).any(axis=1)
    if outside.any():
        row = int(outside.argmax())
        raise table.error(row, f"{degrees[row].tolist()} is not a latitude and a longitude.")
    latitude = np.radians(degrees[:, 0])
    longitude = np.radians((degrees[:, 1] - degrees[0, 1] + 180) % 360 - 180)
    points = EARTH_RADIUS * np.column_stack([longitude * np.cos(latitude.mean()), latitude])
    return (points - points.min(axis=0)).round(3)
