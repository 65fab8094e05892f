"""Files of ES sites and of travel times.

Patterns for names of columns are matched against a header's words alone, in lower case.
"""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.core.projection import Projection
from fusion_envs.data.files import containers
from fusion_envs.data.files.cells import TEXT
from fusion_envs.data.files.reading import read_table, table_of_frame
from fusion_envs.data.files.roles import series_of
from fusion_envs.data.files.table import Table
from fusion_envs.data.options import MapOptions
from fusion_envs.data.trace import MAX_SITES, matches

_DEGREES = (r"(site )?lat(itude)?( deg(rees)?)?", r"(site )?(lon|lng|long|longitude)( deg(rees)?)?")
_METRES = (r"(x|easting)( (m|metres|meters))?", r"(y|northing)( (m|metres|meters))?")
_ROADS = ("from|origin|source", "to|destination|target", "(travel )?(time|duration)( s)?|seconds|s")
_THING = "(site|station|sensor|location|cell|server|zone|square)"
_NAMES = (rf"({_THING} ?)?name", _THING, rf"({_THING} ?)?id")
"""The columns that may name the sites, the likeliest first."""
_TOTALS = r"(grand )?(totals?|sum):?"
_ADD_A_HEADER = "It has no header. Add a first line in its order, such as name,latitude,longitude."
_SPEED_UNITS = {"ghz": 1e9, "mhz": 1e6}

_REGION_DEGREES = 5
"""Positions that span less than this are degrees, because no map of sites is so few metres wide."""
# A site is a stray if its distance from the middle exceeds both of these.
_STRAY_METRES = 50_000
_STRAY_FACTOR = 20  # Times the usual site's distance.


class _Setting(NamedTuple):
    """A column that gives a setting for each site."""

    header: str
    meaning: str
    """What each value must be, in the words of a message."""
    low: float
    high: float
    is_whole: bool = False


_SETTINGS = {
    "site_speeds": _Setting(
        header="speeds?( (cycles( per)? s|[mg]?hz))?",
        meaning="a speed of 1e6 cycles/s or more; head the column 'speed (GHz)' for GHz",
        low=1e6,
        high=1e18,
    ),
    "site_seats": _Setting(
        header="seats?",
        meaning="a whole number of seats from 0 up",
        low=0,
        high=100_000,
        is_whole=True,
    ),
    "site_prices": _Setting(
        header="prices?( (money )?(per )?task)?",
        meaning="a price from 0 up",
        low=0,
        high=1e18,
    ),
}


class Sites(NamedTuple):
    points: np.ndarray
    """(sites, 2) metres."""
    names: list[str] | None
    kept: np.ndarray
    """For each row of the file, whether it is in the box."""
    settings: dict[str, Any]
    """The scenario's `projection`, and its settings for each site, with None for an empty cell."""


def read_sites(path: Path, options: MapOptions) -> Sites:
    """From the columns x and y, or latitude and longitude, and one of names if there is any."""
    table, columns, in_degrees = _table_of_sites(path, options)
    points = table.values(columns, complete=True)
    names = _site_names(table, columns, options.name)
    if cause := table.garbling(names or ()):
        warnings.warn(f"{cause} Until then its sites have no names.", stacklevel=2)
        names = None
    if names and re.fullmatch(_TOTALS, names[-1].strip().lower()):
        raise table.error(len(names) - 1, "a row of totals is no site. Delete it.")
    if in_degrees:
        _check_degrees(table, points)
    else:
        _check_metres(table, points)

    kept = np.ones(len(points), np.bool_)
    if options.box:
        kept = _in_box(path, points, options.box)
        # Sites without names are named by their rows, which they would lose by the cut.
        names = [names[row] if names else str(row) for row in np.flatnonzero(kept)]
    if kept.sum() > MAX_SITES:
        raise InputError(
            f"{path} has more than the limit of {MAX_SITES:,} sites. Cut them to a box."
        )
    points = points[kept]
    projection = None
    if in_degrees:
        latitudes, longitudes = points.T
        projection = Projection.around(latitudes, longitudes)
        points = np.column_stack(projection.metres(latitudes, longitudes))
    _warn_of_a_stray_site(table, points, kept)
    settings = _site_settings(table, kept) if options.settings else {}
    return Sites(points, names=names, kept=kept, settings={**settings, "projection": projection})


def _table_of_sites(path: Path, options: MapOptions) -> tuple[Table, list[int], bool]:
    """The table, its two columns of positions, and whether those are in degrees."""
    as_text = [options.name] if options.name else []
    if containers.kind_of_file(path) == "json":
        options.replace(encoding=None).refuse_those_of_text(path)  # It may have a code page.
        frame = containers.read_points(path, options.encoding)
        return table_of_frame(frame, str(path), as_text=as_text), [0, 1], True
    table = read_table(path, options, as_text=as_text, numbered_header=False)
    if columns := _named(table, _DEGREES):
        return table, columns, True
    if columns := _named(table, _METRES):
        return table, columns, False
    if not table.header and len(table.kinds) == 2:
        return table, [0, 1], False
    found = f"It has: {', '.join(table.header)}." if table.header else _ADD_A_HEADER
    raise InputError(
        f"{path} needs the columns x and y in metres, or latitude and longitude. {found}"
    )


def _site_names(table: Table, coordinates: list[int], wanted: str | None) -> list[str] | None:
    """The cells of the first column that could name the sites and gives each a name of its own."""
    if wanted:
        candidates = table.find([wanted])
    else:
        candidates = [column for pattern in _NAMES for column in _matching(table, pattern)]
        candidates += table.of_kind(TEXT)
    for column in candidates:
        if column in table.texts or not np.isnan(table.numbers[:, column]).any():
            words, codes = table.words(column)
            if len(words) == len(codes) and all(words) and column not in coordinates:
                return [words[code] for code in codes]
    if wanted:
        raise InputError(
            f"In {table.source}, {wanted!r} does not give each site a name of its own."
        )
    return None


def _check_degrees(table: Table, points: np.ndarray) -> None:
    is_outside = (np.abs(points) > (90, 180)).any(axis=1)
    if is_outside.any():
        row = int(is_outside.argmax())
        raise table.error(row, f"{points[row].tolist()} is not a latitude and a longitude.")


def _check_metres(table: Table, points: np.ndarray) -> None:
    """Refuse degrees that are headed x and y, as GIS programs write them, or not headed at all."""
    span = np.ptp(points, axis=0).max()
    if np.abs(points).max() <= 180 and 0 < span < _REGION_DEGREES:
        raise table.error(
            0,
            "the positions look like degrees, not metres. Name the columns latitude and longitude.",
        )


def _in_box(path: Path, points: np.ndarray, box: Sequence[Sequence[float]]) -> np.ndarray:
    """For each point, whether it is in the box. At least one must be."""
    low, high = np.sort(box, axis=0)
    is_inside = ((low <= points) & (points <= high)).all(axis=1)
    if not is_inside.any():
        whole = [points.min(axis=0).tolist(), points.max(axis=0).tolist()]
        raise InputError(f"No site of {path} is in the box. They lie within {whole}.")
    return is_inside


def _warn_of_a_stray_site(table: Table, points: np.ndarray, kept: np.ndarray) -> None:
    """Warn of a site far from the others, as one with a lost sign or at 0, 0 is."""
    east, north = (points - np.median(points, axis=0)).T
    distances = np.hypot(east, north)
    farthest_allowed = max(_STRAY_METRES, _STRAY_FACTOR * np.median(distances))
    if len(points) > 2 and distances.max() > farthest_allowed:
        row = int(np.flatnonzero(kept)[distances.argmax()])
        cause = f"the site is {distances.max() / 1000:,.0f} km from the others."
        warnings.warn(f"{table.error(row, cause)} Correct it, or give a box.", stacklevel=3)


def _site_settings(table: Table, kept: np.ndarray) -> dict[str, list[float | None]]:
    """The settings that the table gives for each site.

    A column that does not fit is no error: it may be about something else, such as a road's speed.
    """
    found = {}
    for name, setting in _SETTINGS.items():
        try:
            if columns := _named(table, [f"((site|server) )?{setting.header}"]):
                found[name] = _setting_values(table, columns[0], kept, setting)
        except InputError as error:
            advice = "That column is not read. Correct it, or give settings = false with the file."
            warnings.warn(f"{error} {advice}", stacklevel=3)
    return found


def _setting_values(
    table: Table, column: int, kept: np.ndarray, setting: _Setting
) -> list[float | None]:
    """The value for each kept site, or None for an empty cell."""
    unit = _SPEED_UNITS.get(_plain_names(table)[column][-3:], 1)
    values = unit * table.values([column])[:, 0]
    fits = (setting.low <= values) & (values <= setting.high)
    if setting.is_whole:
        fits &= values % 1 == 0
    is_faulty = kept & ~fits & ~np.isnan(values)
    if is_faulty.any():
        row = int(is_faulty.argmax())
        raise table.error(row, f"{values[row] / unit:g} is not {setting.meaning}.")
    return [None if np.isnan(value) else value for value in values[kept].tolist()]


def read_travel_times(path: Path, options: MapOptions, names: Sequence[str] | None) -> np.ndarray:
    """(sites, sites) seconds, from a matrix or from a list of from, to, seconds.

    If the file's labels include all the sites' `names`, the result is in the order of the names.
    Otherwise it is in the file's order.
    """
    options.refuse("A file of travel times", "name", "box", "settings")
    table = read_table(path, options, numbered_header=False)
    # A matrix with three columns has at most three rows, and at most one column of labels.
    is_list = len(table.kinds) == 3 and (len(table.lines) > 3 or len(table.of_kind(TEXT)) == 2)
    if named := _named(table, _ROADS):
        labels, times = _of_list(table, named)
    elif is_list:
        labels, times = _of_list(table, [0, 1, 2])
    else:
        labels, times = _of_matrix(table)
    if not names or not labels:
        return times
    places = matches(names, labels)
    absent = [name for name, place in zip(names, places, strict=True) if place < 0]
    if not absent:
        return times[np.ix_(places, places)]
    # Labels that are numbers, or a matrix's labels that match no site, only count the rows.
    if (is_list or len(absent) < len(names)) and not labels[0].isdigit():
        raise InputError(f"{path} has no travel times for the sites {', '.join(absent[:20])}.")
    return times


def _of_matrix(table: Table) -> tuple[list[str], np.ndarray]:
    """The sites' labels, if the matrix has any, and its times."""
    rows, width = table.numbers.shape
    if rows > MAX_SITES + 1:
        raise _too_many_sites(table)
    # A matrix whose labels are numbers is read as all data, but shows by its empty corner.
    is_all_numbers = not table.header and not table.texts
    if is_all_numbers and rows > 1 and rows == width and np.isnan(table.numbers[0, 0]):
        table.numbers = table.numbers[1:]
        table.lines = table.lines[1:]
        rows -= 1
    row_labels: list[str] = next((texts.to_pylist() for texts in table.texts.values()), [])
    column_labels = table.header or []
    if len(set(row_labels)) == rows and set(row_labels) <= set(column_labels):
        columns = [column_labels.index(label) for label in row_labels]
    elif width in (rows, rows + 1):
        columns = list(range(width - rows, width))
    else:
        raise InputError(
            f"{table.source} must be square or a list of from, to, seconds, and has {rows} rows of "
            f"{width} columns."
        )
    times = table.values(columns, complete=True)
    _check_times(table, negative=times.min(axis=1) < 0, to_itself=times.diagonal() != 0)
    labels = row_labels if row_labels else column_labels[width - rows :]
    return labels, times


def _of_list(table: Table, columns: list[int]) -> tuple[list[str], np.ndarray]:
    """The sites' labels and the matrix of times, from the columns from, to and seconds."""
    from_column, to_column, seconds_column = columns
    origins, starts = series_of(table, [from_column])
    targets, target_of_row = series_of(table, [to_column])
    places = matches(targets, origins)
    labels = origins + [name for name, place in zip(targets, places, strict=True) if place < 0]
    if len(labels) > MAX_SITES:
        raise _too_many_sites(table)
    ends = np.array(matches(targets, labels))[target_of_row]
    seconds = table.values([seconds_column], complete=True)[:, 0]
    _check_times(table, negative=seconds < 0, to_itself=(starts == ends) & (seconds != 0))

    times = np.where(np.eye(len(labels)), 0.0, np.nan)
    times[starts, ends] = seconds
    is_overwritten = times[starts, ends] != seconds
    if is_overwritten.any():
        row = int(is_overwritten.argmax())
        raise table.error(row, "the pair is listed again, with another time.")
    one_way = np.isnan(times).sum()
    times = np.where(np.isnan(times), times.T, times)
    if np.isnan(times).any():
        start, end = np.argwhere(np.isnan(times))[0]
        raise InputError(f"{table.source} has no time from {labels[start]} to {labels[end]}.")
    if one_way:
        note = f"{one_way} pairs are listed one way only, and take as long the other way."
        warnings.warn(f"In {table.source}, {note}", stacklevel=2)
    return labels, times


def _too_many_sites(table: Table) -> InputError:
    return InputError(f"{table.source} has more than the limit of {MAX_SITES:,} sites.")


def _check_times(table: Table, negative: np.ndarray, to_itself: np.ndarray) -> None:
    """Raise for the first row that has a negative time, or a time from a site to itself."""
    if negative.any():
        raise table.error(int(negative.argmax()), "a travel time is negative.")
    if to_itself.any():
        raise table.error(int(to_itself.argmax()), "the time from a site to itself must be 0.")


def _plain_names(table: Table) -> list[str]:
    """The header's words alone, so that "Speed_(GHz)" becomes "speed ghz"."""
    return [" ".join(re.findall("[a-z]+", name.lower())) for name in table.header or []]


def _matching(table: Table, pattern: str) -> list[int]:
    return [c for c, name in enumerate(_plain_names(table)) if re.fullmatch(pattern, name)]


def _named(table: Table, patterns: Sequence[str]) -> list[int]:
    """The one column that matches each pattern, or none at all if any pattern has no match."""
    found = [_matching(table, pattern) for pattern in patterns]
    if any(len(columns) > 1 for columns in found):
        raise InputError(f"{table.source} has two columns for the same thing.")
    return [columns[0] for columns in found] if all(found) else []
