"""Tables that would pass for loads, and are none. Each is refused with options to try."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fusion_envs.data.files.cells import NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.table import Table
from fusion_envs.data.files.times import Times, are_unix_times, is_irregular, rises, unix_unit
from fusion_envs.data.options import HOUR, TraceOptions
from fusion_envs.data.trace import NO_LOAD

ID_NAME = re.compile(r"(.*[ _])?(id|name|series|site|client|station|server|cell|meter|variable)")
_CALENDAR = re.compile(r"(month|hour|(week.?)?day)(.?of.?\w+|.?(no|num|number))?")


def refuse_other_layouts(table: Table, times: Times, numeric: list[int], by: list[int]) -> None:
    text = [column for column in table.of_kind(TEXT) if column not in times.columns]
    if times.columns:
        _refuse_events(table, times, numeric, text, by)
        return
    _refuse_series_in_rows(table, numeric, text)
    _refuse_overlooked_times(table, numeric, text)
    if 0 in text:
        cause = table.error(0, f"{table.cell(0, 0)!r} is neither a time nor a number.")
        by_rows = [{"by": table.label(0), "transpose": True}] * (len(numeric) > len(table.lines))
        raise table.refusal(cause, *by_rows, {"time": False})


def check_loads(table: Table, names: list[str], grid: np.ndarray, options: TraceOptions) -> None:
    """Refuse series that are clocks, unless they were asked for, or stand beside true loads."""
    if clocks := [name for name, values in zip(names, grid.T, strict=True) if is_clock(values)]:
        cause = f"{clocks[0]!r} {NO_LOAD}, as {len(clocks)} of the {len(names)} series do."
        if clocks == names and not (options.columns or options.value or options.time is False):
            raise table.refusal(f"{table.source} has no load: {cause}")
        table.notes.append(cause)


def check_series(table: Table, times: Times, series: np.ndarray) -> None:
    """Refuse a long table in which nearly every row has a series of its own, as an id would."""
    counts = np.bincount(series)
    is_thin = len(counts) > 4 and counts[counts <= 2].sum() > 0.8 * len(series)
    if is_thin and len(np.unique(times.seconds)) > 4:
        cause = f"{table.source} looks like a log of events: its series have a value or two each."
        source = source_of(table, sorted({*range(len(table.kinds))} - {*times.columns}))
        raise table.refusal(cause, *[counting(times.seconds, by=source)] * times.dated)


def repeats_the_date(table: Table, times: Times, numeric: list[int]) -> list[int]:
    """The columns with each row's year or Unix time, or, if so named, its month, day or hour."""
    rows, found = np.linspace(0, len(table.lines) - 1, 200).astype(int), []
    at = pd.to_datetime(seconds := times.seconds[rows], unit="s", errors="coerce")
    month, weekday = 100 * at.year + at.month, at.day_of_week
    dates = np.array([at.year, month, 100 * month + at.day, seconds, 1000 * seconds])
    parts = np.array([*dates, at.month, at.day, at.hour, weekday, weekday + 1, (weekday + 1) % 7])
    for column in numeric if times.dated else ():
        calendar = parts if _CALENDAR.fullmatch(table.name(column).casefold()) else dates
        found += [column] * bool((calendar == table.numbers[rows, column]).mean(1).max() > 0.7)
    return found


def is_clock(values: np.ndarray) -> bool:
    """Whether they never fall, and rise unevenly. An even rise is a usual made-up load."""
    steps = np.diff(values[:2000][~np.isnan(values[:2000])])
    is_rising = len(steps) >= 20 and steps.min() >= 0 and (steps > 0).mean() > 0.8
    return bool(is_rising and np.isclose(steps, np.median(steps)).mean() < 0.5)


def counting(seconds: np.ndarray, **options: Any) -> dict[str, Any]:
    """The options that count events, in steps of which there are several."""
    step = "1h" if np.ptp(seconds) > 3 * HOUR else "1min"
    return options | {"aggregate": "count", "resample": step}


def are_ids(values: np.ndarray) -> bool:
    return not (values % 1).any() and len(np.unique(values)) <= len(values) / 4


def most_distinct(table: Table, columns: list[int]) -> str:
    return table.label(max(columns, key=lambda column: (len(table.words(column)[0]), column)))


def _refuse_series_in_rows(table: Table, numeric: list[int], text: list[int]) -> None:
    steps = [column for column in numeric if kind_of(table.name(column)) in (NUMBER, TIME)]
    dates = [column for column in steps if kind_of(table.name(column)) == TIME]
    if len(steps if text else dates) > max(2, len(numeric) / 2):
        others = text or [column for column in numeric if column not in steps]
        guess = {"transpose": True, "by": most_distinct(table, others) if others else None}
        raise table.refusal(f"{table.source} seems to have a series in each row.", guess)


def _refuse_events(
    table: Table, times: Times, numeric: list[int], text: list[int], by: list[int]
) -> None:
    """Irregular times may be a meter's, but not if each row has a source or an end."""
    moments, source = np.unique(times.seconds), source_of(table, numeric + text)
    stamps = [table.cell(0, column) for column in table.of_kind(TIME)]
    has_ends = sum(bool(re.search(r"\d[ T]\d\d?:", stamp)) for stamp in stamps) > 1
    is_log = len(times.seconds) < 1.5 * len(moments) if by else source or has_ends
    only_places = isinstance(source, list) and len(numeric) == 2
    if only_places or (is_log and is_irregular(moments)):
        sign = "its only numbers are positions" if only_places else "its times are irregular"
        time, unit = table.label(times.columns[0]), None if times.dated else "s"
        seconds = times.seconds if times.dated else table.numbers[:, times.columns[0]]
        cause = f"{table.source} looks like a log of events, as {sign}."
        guess = counting(seconds, time=time, unit=unit, by=source)
        raise table.refusal(cause, guess, lead="Count them with")


def _refuse_overlooked_times(table: Table, numeric: list[int], text: list[int]) -> None:
    for column in numeric:
        values = table.numbers[:, column]
        is_named = re.search("timestamp|(^|_| )(ts|time)$", table.name(column).casefold())
        is_timed = are_unix_times(values) or is_clock(values) or (is_named and rises(values))
        # A table that opens with text is refused anyway, so a fainter sign of times will do.
        if 0 in text and "time" in table.name(column).casefold() and rises(values):
            is_timed = True
        if not (is_timed or (is_named and text)):
            continue
        others, ticks = [other for other in numeric if other != column], unix_unit(values)
        ids = [c for c in others if are_ids(table.numbers[:, c]) and np.ptp(table.numbers[:, c])]
        source = source_of(table, others + text) or next(map(table.label, ids), None)
        guess = {"time": table.label(column), "unit": None if ticks else "s", "by": source}
        if is_irregular(np.unique(values)) or _names_each_row(table, text):
            guess = counting(values / (ticks or 1), **guess)
        elif source and others:
            guess |= {"value": table.label(others[-1]), "aggregate": "sum"}
        cause = f"{table.source} seems to have times in the column {table.label(column)!r}."
        raise table.refusal(cause, guess, *[{"time": False}] * (not is_timed))


def _names_each_row(table: Table, text: list[int]) -> bool:
    """Whether a column has a name of its own for each row, as a log of tasks has."""
    return any(len(table.words(column)[0]) == len(table.lines) for column in text)


def source_of(table: Table, columns: list[int]) -> str | list[str] | None:
    """The column that most likely says where each row is from."""
    numeric = [column for column in columns if table.kinds[column] == NUMBER]
    place = [table.label(c) for c in numeric if re.match("lat|lon|lng", table.name(c).casefold())]
    sizes = {c: np.bincount(table.words(c)[1]) for c in columns if table.kinds[c] == TEXT}
    groups = [column for column in sizes if 1 < sizes[column].max() < 0.8 * len(table.lines)]
    ids = [c for c in numeric if ID_NAME.fullmatch(table.name(c).casefold())]
    ids += [c for c in numeric if re.search("[a-z]I[Dd]$", table.name(c))]
    found = sorted(groups, key=lambda column: len(sizes[column])) + ids
    return place if len(place) == 2 else next(map(table.label, found), None)
