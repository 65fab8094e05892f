"""Files of ES sites and of travel times."""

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
from fusion_envs.data.files.roles import series_of
from fusion_envs.data.files.table import Table, read_table, table_of_frame
from fusion_envs.data.options import MapOptions
from fusion_envs.data.trace import MAX_SITES, matches

_DEGREES = (r"(site )?lat(itude)?( deg(rees)?)?", r"(site )?(lon|lng|long|longitude)( deg(rees)?)?")
_METRES = (r"(x|easting)( (m|metres|meters))?", r"(y|northing)( (m|metres|meters))?")
_ROADS = ("from|origin|source", "to|destination|target", "(travel )?(time|duration)( s)?|seconds|s")
_SETTINGS = {  # Each one's header, what it must be, and its bounds.
    "site_speeds": (
        "speeds?( (cycles( per)? s|[mg]?hz))?",
        "a speed of 1e6 cycles/s or more; head the column 'speed (GHz)' for GHz",
        1e6,
        1e18,
    ),
    "site_seats": ("seats?", "a whole number of seats from 1 up", 1, 100_000),
    "site_prices": ("prices?( (money )?(per )?task)?", "a price from 0 up", 0, 1e18),
}
_ADD_A_HEADER = "It has no header. Add a first line in its order, such as name,latitude,longitude."
_THING = "(site|station|sensor|location|cell|server|zone|square)"
_NAMES = (rf"({_THING} ?)?name", _THING, rf"({_THING} ?)?id")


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
    as_text = [options.name] if options.name else []
    if containers.kind_of_file(path) == "json":
        options.replace(encoding=None).refuse_those_of_text(path)
        table = table_of_frame(containers.read_points(path, options.encoding), str(path), as_text)
        degrees = [0, 1]
    else:
        table = read_table(path, options, as_text, numbered_header=False)
        degrees = _named(table, _DEGREES)
    columns = (
        degrees or _named(table, _METRES) or ([0, 1] * (not table.header and len(table.kinds) == 2))
    )
    if not columns:
        found = f"It has: {', '.join(table.header)}." if table.header else _ADD_A_HEADER
        raise InputError(
            f"{path} needs the columns x and y in metres, or latitude and longitude. {found}"
        )
    points, names = table.values(columns, complete=True), _site_names(table, columns, options.name)
    if cause := table.garbling(names or ()):
        warnings.warn(f"{cause} Until then its sites have no names.", stacklevel=2)
        names = None
    if names and re.fullmatch(r"(grand )?(totals?|sum):?", names[-1].strip().lower()):
        raise table.error(len(names) - 1, "a row of totals is no site. Delete it.")
    if degrees and (outside := (np.abs(points) > (90, 180)).any(axis=1)).any():
        row = int(outside.argmax())
        raise table.error(row, f"{points[row].tolist()} is not a latitude and a longitude.")
    if (
        not degrees
        and len(points) > 1
        and np.abs(points).max() <= 180
        and 0 < np.ptp(points, axis=0).max() < 5
    ):
        cause = (
            "the positions look like degrees, not metres. Name the columns latitude and longitude."
        )
        raise table.error(0, cause)

    kept = np.ones(len(points), np.bool_)
    if options.box:
        low, high = np.sort(options.box, axis=0)
        kept = ((low <= points) & (points <= high)).all(axis=1)
        if not kept.any():
            whole = [points.min(axis=0).tolist(), points.max(axis=0).tolist()]
            raise InputError(f"No site of {path} is in the box. They lie within {whole}.")
        names = [
            name
            for name, keep in zip(names or map(str, range(len(kept))), kept, strict=True)
            if keep
        ]
    if kept.sum() > MAX_SITES:
        raise InputError(
            f"{path} has more than the limit of {MAX_SITES:,} sites. Cut them to a box."
        )
    projection = Projection.around(*points[kept].T) if degrees else None
    points = np.column_stack(projection.metres(*points[kept].T)) if projection else points[kept]
    distances = np.hypot(*(points - np.median(points, axis=0)).T)
    if len(points) > 2 and distances.max() > max(50_000, 20 * np.median(distances)):
        row = int(np.flatnonzero(kept)[distances.argmax()])
        cause = f"the site is {distances.max() / 1000:,.0f} km from the others."
        warnings.warn(f"{table.error(row, cause)} Correct it, or give a box.", stacklevel=2)
    settings = _site_settings(table, kept) if options.settings else {}
    return Sites(points, names, kept, {**settings, "projection": projection})


def read_travel_times(path: Path, options: MapOptions, names: Sequence[str] | None) -> np.ndarray:
    """(sites, sites) seconds, from a matrix or from a list of from, to, seconds.

    Where its labels have all the sites' `names`, those decide its order. Else its own order holds.
    """
    options.refuse("A file of travel times", "name", "box", "settings")
    table = read_table(path, options, numbered_header=False)
    is_list = len(table.kinds) == 3 and (len(table.lines) > 3 or len(table.of_kind(TEXT)) == 2)
    named = _named(table, _ROADS)
    labels, times = _of_list(table, named or [0, 1, 2]) if named or is_list else _of_matrix(table)
    places = matches(names, labels) if names and labels else [-1]
    if min(places) >= 0:
        return times[np.ix_(places, places)]
    if names and labels and (is_list or max(places) >= 0) and not labels[0].isdigit():
        absent = [name for name, place in zip(names, places, strict=True) if place < 0]
        raise InputError(f"{path} has no travel times for the sites {', '.join(absent[:20])}.")
    return times


def _of_matrix(table: Table) -> tuple[list[str], np.ndarray]:
    rows, width = table.numbers.shape
    if rows > MAX_SITES + 1:
        raise InputError(f"{table.source} has more than the limit of {MAX_SITES:,} sites.")
    is_numbered = not table.header and not table.texts and rows > 1 and rows == width
    if is_numbered and np.isnan(table.numbers[0, 0]):
        table.numbers, table.lines, rows = table.numbers[1:], table.lines[1:], rows - 1
    down: list[str] = next((texts.to_pylist() for texts in table.texts.values()), [])
    across = table.header or []
    if len(set(down)) == rows and set(down) <= set(across):
        columns = [across.index(label) for label in down]
    elif width in (rows, rows + 1):
        columns = list(range(width - rows, width))
    else:
        raise InputError(
            f"{table.source} must be square or a list of from, to, seconds, and has {rows} rows of "
            f"{width} columns."
        )
    times = table.values(columns, complete=True)
    _check_times(table, times.min(axis=1) < 0, times.diagonal() != 0)
    return down or across[width - rows :], times


def _of_list(table: Table, columns: list[int]) -> tuple[list[str], np.ndarray]:
    (origins, starts), (targets, ends) = (series_of(table, [c]) for c in columns[:2])
    labels = origins + [
        name for name, n in zip(targets, matches(targets, origins), strict=True) if n < 0
    ]
    if len(labels) > MAX_SITES:
        raise InputError(f"{table.source} has more than the limit of {MAX_SITES:,} sites.")
    ends, seconds = (
        np.array(matches(targets, labels))[ends],
        table.values(columns[2:], complete=True)[:, 0],
    )
    _check_times(table, seconds < 0, (starts == ends) & (seconds != 0))
    times = np.where(np.eye(len(labels)), 0.0, np.nan)
    times[starts, ends] = seconds
    if (twice := times[starts, ends] != seconds).any():
        raise table.error(int(twice.argmax()), "the pair is listed again, with another time.")
    one_way, times = np.isnan(times).sum(), np.where(np.isnan(times), times.T, times)
    if np.isnan(times).any():
        start, end = np.argwhere(np.isnan(times))[0]
        raise InputError(f"{table.source} has no time from {labels[start]} to {labels[end]}.")
    if one_way:
        note = f"{one_way} pairs are listed one way only, and take as long the other way."
        warnings.warn(f"In {table.source}, {note}", stacklevel=2)
    return labels, times


def _check_times(table: Table, negative: np.ndarray, to_itself: np.ndarray) -> None:
    if negative.any():
        raise table.error(int(negative.argmax()), "a travel time is negative.")
    if to_itself.any():
        raise table.error(int(to_itself.argmax()), "the time from a site to itself must be 0.")


def _plain_names(table: Table) -> list[str]:
    return [" ".join(re.findall("[a-z]+", name.lower())) for name in table.header or []]


def _named(table: Table, patterns: tuple[str, ...]) -> list[int]:
    names = _plain_names(table)
    found = [[c for c, name in enumerate(names) if re.fullmatch(p, name)] for p in patterns]
    if any(len(columns) > 1 for columns in found):
        raise InputError(f"{table.source} has two columns for the same thing.")
    return [columns[0] for columns in found] if all(found) else []


def _site_names(table: Table, coordinates: list[int], wanted: str | None) -> list[str] | None:
    """Of the columns that could name the sites, the first that gives each a name of its own."""
    header = _plain_names(table)
    named = [c for p in _NAMES for c, name in enumerate(header) if re.fullmatch(p, name)]
    for column in table.find([wanted]) if wanted else named + table.of_kind(TEXT):
        if column in table.texts or not np.isnan(table.numbers[:, column]).any():
            words, codes = table.words(column)
            if len(words) == len(codes) and all(words) and column not in coordinates:
                return [words[code] for code in codes]
    if wanted:
        raise InputError(
            f"In {table.source}, {wanted!r} does not give each site a name of its own."
        )
    return None


def _site_settings(table: Table, kept: np.ndarray) -> dict[str, list[float | None]]:
    """A column that does not fit is no error: it may be about something else, such as a road."""
    found: dict[str, list[float | None]] = {}
    for setting in _SETTINGS:
        try:
            found |= _site_setting(table, kept, setting)
        except InputError as error:
            advice = "That column is not read. Correct it, or give settings = false with the file."
            warnings.warn(f"{error} {advice}", stacklevel=3)
    return found


def _site_setting(table: Table, kept: np.ndarray, setting: str) -> dict[str, list[float | None]]:
    pattern, meaning, low, high = _SETTINGS[setting]
    for column in _named(table, (f"((site|server) )?{pattern}",)):
        unit = {"ghz": 1e9, "mhz": 1e6}.get(_plain_names(table)[column][-3:], 1)
        values = unit * table.values([column])[:, 0]
        fits = (low <= values) & (values <= high) & ((values % 1 == 0) | (setting != "site_seats"))
        if (faulty := ~fits & ~np.isnan(values) & kept).any():
            row = int(faulty.argmax())
            raise table.error(row, f"{values[row] / unit:g} is not {meaning}.")
        return {setting: [None if np.isnan(v) else v for v in values[kept].tolist()]}
    return {}
