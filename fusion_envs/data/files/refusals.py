"""Tables that would pass for loads, and are none. Each is refused with options to try.

Throughout, `numeric` and `text` are the columns of each kind that do not hold the times.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from fusion_envs.data.files.cells import NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.table import Table
from fusion_envs.data.files.times import Times, are_unix_times, is_irregular, rises, unix_unit
from fusion_envs.data.options import HOUR, TraceOptions
from fusion_envs.data.trace import RISES_LIKE_A_CLOCK

ID_NAME = re.compile(r"(.*[ _])?(id|name|series|site|client|station|server|cell|meter|variable)")
_CAMEL_CASE_ID = re.compile("[a-z]I[Dd]$")  # JobID, stationId.
_LATITUDE_NAME = re.compile("lat(itude|(deg|dd|wgs)?(?![a-z]))")  # latDeg, but not latency.
_LONGITUDE_NAME = re.compile("longitude|(lon|long|lng)(deg|dd|wgs)?(?![a-z])")
_WORD_START = re.compile("(?<=[a-z])(?=[A-Z])")
_CALENDAR_NAME = re.compile(r"(month|hour|(week.?)?day)(.?of.?\w+|.?(no|num|number))?")

_DATE_SAMPLE_ROWS = 200
_DATE_SHARE = 0.7
"""A column repeats the date if it does in more than this share of the rows. Zones shift some."""
_CLOCK_SAMPLE_ROWS = 2000
_FEWEST_CLOCK_STEPS = 20
_CLOCK_RISING_SHARE = 0.8
_CLOCK_EVEN_SHARE = 0.5
"""With this share of equal steps or more, a rise is even."""
_FEW = 4
"""So few series or times are too few to tell a log of events from a small table of loads."""
_THIN_SHARE = 0.8
"""A table is a log if more than this share of its rows are in series of one or two rows."""
_ROWS_PER_EVENT_TIME = 1.5
"""A long table's series share their times. A log has fewer rows than this for each time."""
_ROWS_PER_ID = 4
"""Whole numbers may be ids if each occurs at least so often, on average."""
_EVENTS_PER_SOURCE = 15
_LARGEST_GROUP_SHARE = 0.8
"""A column with one word in this share of the rows is a status or a remark, and no source."""
_SHORT_LOG_SECONDS = 3 * HOUR
"""A log of at most this span is counted by the minute, and any other by the hour."""


def refuse_other_layouts(
    table: Table, times: Times, numeric: list[int], guessed_ids: list[int]
) -> None:
    """Refuse a table that is not plainly wide or long, where no option says how to read it.

    `guessed_ids` is the column that seems to name each row's series, or is empty.
    """
    text = text_columns(table, times)
    if times.columns:
        _refuse_events(table, times, numeric, text, guessed_ids)
        return
    _refuse_one_row(table, numeric)
    _refuse_series_in_rows(table, numeric, text)
    _refuse_overlooked_times(table, numeric, text)
    if 0 in text:
        # The first column may hold times in an unknown form, or the names of series in rows.
        cause = table.error(0, f"{table.cell(0, 0)!r} is neither a time nor a number.")
        guesses: list[dict[str, Any]] = []
        if len(numeric) > len(table.lines):
            guesses.append({"by": table.label(0), "transpose": True})
        raise table.refusal(cause, *guesses, {"time": False})


def refuse_positions(table: Table, times: Times, loads: list[int]) -> None:
    """Refuse a table if the columns that would be its loads include a coordinate."""
    numeric = [column for column in table.of_kind(NUMBER) if column not in times.columns]
    coordinates = _coordinates(table, numeric)
    if not set(coordinates) & set(loads):
        return
    names = ", ".join(repr(table.label(column)) for column in coordinates)
    if times.columns:
        cause = (
            f"{table.source} seems to hold positions over time, in {names}, and no loads. To let "
            "users follow them, read it with pandas and give it to fusion_envs.Walks, as the "
            "scenario's workload. If it has loads too, name them by the option value or columns."
        )
    else:
        cause = (
            f"{table.source} seems to list places, by {names}, and no loads over time. To put ESs "
            "there, give it as the scenario's `sites`. If its rows are times after all, name the "
            "loads by the option columns."
        )
    raise table.refusal(cause)


def check_loads(table: Table, names: list[str], grid: np.ndarray, options: TraceOptions) -> None:
    """Refuse a table whose series are all clocks, unless an option asked for them.

    If only some are clocks, or they were asked for, the table gets a note instead.
    """
    clocks = [name for name, values in zip(names, grid.T, strict=True) if is_clock(values)]
    if not clocks:
        return
    cause = f"{clocks[0]!r} {RISES_LIKE_A_CLOCK}, as {len(clocks)} of the {len(names)} series do."
    were_asked_for = options.columns or options.value or options.time is False
    if clocks == names and not were_asked_for:
        raise table.refusal(f"{table.source} has no load: {cause}")
    table.notes.append(cause)


def check_series(table: Table, times: Times, series: np.ndarray) -> None:
    """Refuse a long table in which nearly every row has a series of its own, as an id would."""
    counts = np.bincount(series)
    is_thin = len(counts) > _FEW and counts[counts <= 2].sum() > _THIN_SHARE * len(series)
    if is_thin and len(np.unique(times.seconds)) > _FEW:
        cause = f"{table.source} looks like a log of events: its series have a value or two each."
        if not times.dated:
            raise table.refusal(cause)
        others = [column for column in range(len(table.kinds)) if column not in times.columns]
        raise table.refusal(cause, counting(times.seconds, by=source_of(table, others)))


def date_columns(table: Table, times: Times, numeric: list[int]) -> list[int]:
    """The columns with each row's year or Unix time, or, if so named, its month, day or hour.

    This is for data sets that spell out their times for machine learning. A load may happen to
    equal a small number such as the hour, so those columns must also be named for the calendar.
    """
    if not times.dated:
        return []
    rows = np.linspace(0, len(table.lines) - 1, _DATE_SAMPLE_ROWS).astype(int)
    seconds = times.seconds[rows]
    at = pd.to_datetime(seconds, unit="s", errors="coerce")
    packed_month = 100 * at.year + at.month  # 202401
    packed_day = 100 * packed_month + at.day  # 20240131
    dates = np.array([at.year, packed_month, packed_day, seconds, 1000 * seconds])
    # Monday may be 0 or 1, and Sunday 6, 7 or 0.
    weekdays = [at.day_of_week, at.day_of_week + 1, (at.day_of_week + 1) % 7]
    dates_and_parts = np.array([*dates, at.month, at.day, at.hour, *weekdays])
    found = []
    for column in numeric:
        is_named = _CALENDAR_NAME.fullmatch(table.name(column).casefold())
        forms = dates_and_parts if is_named else dates
        agreement = (forms == table.numbers[rows, column]).mean(axis=1)
        if agreement.max() > _DATE_SHARE:
            found.append(column)
    return found


def is_clock(values: np.ndarray) -> bool:
    """Whether numbers never fall and rise unevenly, as times of events and meter readings do.

    An even rise is a usual made-up load.
    """
    sample = values[:_CLOCK_SAMPLE_ROWS]
    steps = np.diff(sample[~np.isnan(sample)])
    if len(steps) < _FEWEST_CLOCK_STEPS:
        return False
    is_rising = steps.min() >= 0 and (steps > 0).mean() > _CLOCK_RISING_SHARE
    return bool(is_rising and np.isclose(steps, np.median(steps)).mean() < _CLOCK_EVEN_SHARE)


def counting(seconds: np.ndarray, **options: Any) -> dict[str, Any]:
    """The options that count events, in steps of which there are several."""
    step = "1h" if np.ptp(seconds) > _SHORT_LOG_SECONDS else "1min"
    return options | {"aggregate": "count", "resample": step}


def are_ids(values: np.ndarray) -> bool:
    """Whether numbers are whole and recur, as those that name a long table's series do."""
    return not (values % 1).any() and len(np.unique(values)) <= len(values) / _ROWS_PER_ID


def text_columns(table: Table, times: Times) -> list[int]:
    return [column for column in table.of_kind(TEXT) if column not in times.columns]


def headed_by_times(table: Table, columns: list[int]) -> list[int]:
    """Those of the columns whose name is a time or a step's number."""
    return [column for column in columns if kind_of(table.name(column)) in (NUMBER, TIME)]


def most_distinct(table: Table, columns: list[int]) -> str:
    """The label of the column with the most distinct cells, and among equals of the last."""
    return table.label(max(columns, key=lambda column: (_word_count(table, column), column)))


def source_of(table: Table, columns: list[int]) -> str | list[str] | None:
    """The option `by` that most likely says where each row of a log is from.

    That is a latitude with a longitude, or else the text that makes the fewest groups, or else a
    number that is named like an id.
    """
    numeric = [column for column in columns if table.kinds[column] == NUMBER]
    if degrees := _degrees(table, numeric):
        return [table.label(column) for column in degrees]
    group_counts = {}
    for column in columns:
        if table.kinds[column] == TEXT:
            _, codes = table.words(column)
            sizes = np.bincount(codes)
            if 1 < sizes.max() < _LARGEST_GROUP_SHARE * len(table.lines):
                group_counts[column] = len(sizes)
    if group_counts:
        return table.label(min(group_counts, key=lambda column: group_counts[column]))
    ids = [column for column in numeric if ID_NAME.fullmatch(table.name(column).casefold())]
    ids += [column for column in numeric if _CAMEL_CASE_ID.search(table.name(column))]
    return table.label(ids[0]) if ids else None


def _degrees(table: Table, numeric: list[int]) -> list[int]:
    """The columns of a latitude and a longitude, if there is one of each."""
    names = {c: _WORD_START.sub(" ", table.name(c)).casefold() for c in numeric}
    latitudes = [c for c in numeric if _LATITUDE_NAME.match(names[c])]
    longitudes = [c for c in numeric if _LONGITUDE_NAME.match(names[c])]
    return sorted(latitudes + longitudes) if len(latitudes) == len(longitudes) == 1 else []


def _coordinates(table: Table, numeric: list[int]) -> list[int]:
    """The columns x and y if there are both, and those of a latitude and a longitude."""
    plane = [column for column in numeric if table.name(column).casefold() in ("x", "y")]
    return (plane if len(plane) == 2 else []) + _degrees(table, numeric)


def _refuse_one_row(table: Table, numeric: list[int]) -> None:
    if len(table.lines) == 1 and len(numeric) > _FEW:
        cause = f"{table.source} has a single row, which seems to be one series."
        raise table.refusal(cause, {"transpose": True})


def _refuse_series_in_rows(table: Table, numeric: list[int], text: list[int]) -> None:
    """Refuse a table whose header is mostly times, as one with a row for each customer has."""
    steps = headed_by_times(table, numeric)
    dates = [column for column in steps if kind_of(table.name(column)) == TIME]
    # Without a column of names, numbers in the header are more likely the ids of series.
    evidence = steps if text else dates
    if len(evidence) > max(2, len(numeric) / 2):
        others = text if text else [column for column in numeric if column not in steps]
        guess = {"transpose": True, "by": most_distinct(table, others) if others else None}
        raise table.refusal(f"{table.source} seems to have a series in each row.", guess)


def _refuse_events(
    table: Table, times: Times, numeric: list[int], text: list[int], guessed_ids: list[int]
) -> None:
    """Refuse a log of trips or tasks, whose numbers describe single events and are no loads.

    Irregular times alone may be a meter's, but not if each row has a source or an end.
    """
    moments = np.unique(times.seconds)
    source = source_of(table, numeric + text)
    if guessed_ids:
        may_be_log = len(times.seconds) < _ROWS_PER_EVENT_TIME * len(moments)
    else:
        may_be_log = source is not None or _has_starts_and_ends(table)
    if isinstance(source, list) and len(numeric) == 2:
        sign = "its only numbers are positions"
    elif may_be_log and is_irregular(moments):
        sign = "its times are irregular"
    else:
        return
    column = times.columns[0]
    if times.dated or column in table.texts:
        guess = counting(times.seconds, time=table.label(column), by=source)
    else:
        guess = counting(table.numbers[:, column], time=table.label(column), unit="s", by=source)
    cause = f"{table.source} looks like a log of events, as {sign}."
    raise table.refusal(cause, guess, lead="Count them with")


def _has_starts_and_ends(table: Table) -> bool:
    """Whether several columns each hold a date with a time of day."""
    stamps = [table.cell(0, column) for column in table.of_kind(TIME)]
    return len([stamp for stamp in stamps if re.search(r"\d[ T]\d\d?:", stamp)]) > 1


def _refuse_overlooked_times(table: Table, numeric: list[int], text: list[int]) -> None:
    """Refuse a table in which no times were found, if a column seems to hold them after all.

    This is for traces of clusters, with a column such as start_time, or with no header at all.
    """
    for column in numeric:
        name = table.name(column).casefold()
        values = table.numbers[:, column]
        is_named = bool(re.search("timestamp|(^|_| )(ts|time)$", name))
        # A table that opens with text is refused anyway, so a fainter sign of times will do.
        is_hinted = is_named or (0 in text and "time" in name)
        is_timed = are_unix_times(values) or is_clock(values) or (is_hinted and rises(values))
        if not (is_timed or (is_named and text)):
            continue
        guesses = [_reading_with_time(table, column, numeric, text)]
        if not is_timed:  # The name is the only sign, and may be a load's, as response_time is.
            guesses.append({"time": False})
        cause = f"{table.source} seems to have times in the column {table.label(column)!r}."
        raise table.refusal(cause, *guesses)


def _reading_with_time(
    table: Table, column: int, numeric: list[int], text: list[int]
) -> dict[str, Any]:
    """The options that most likely read the table, if this column holds its times."""
    values = table.numbers[:, column]
    ticks = unix_unit(values)
    others = [other for other in numeric if other != column]
    source = source_of(table, others + text)
    is_log = is_irregular(np.unique(values)) or _names_each_row(table, text)
    if source is None:
        source = _unnamed_source(table, others, is_log)
    guess = {"time": table.label(column), "unit": None if ticks else "s", "by": source}
    if is_log:
        return counting(values / (ticks or 1), **guess)
    sources = source if isinstance(source, list) else [source]
    loads = [table.label(other) for other in others if table.label(other) not in sources]
    if source and loads:
        return guess | {"value": loads[-1], "aggregate": "sum"}
    return guess


def _unnamed_source(table: Table, numeric: list[int], is_log: bool) -> str | None:
    """The column of whole numbers that seems to say where each row is from, if there is one.

    The sizes and durations in a log recur too. So there it must be the only one, and recur often.
    """
    ids = [c for c in numeric if are_ids(table.numbers[:, c]) and np.ptp(table.numbers[:, c])]
    if not ids:
        return None
    rows_per_id = len(table.lines) / len(np.unique(table.numbers[:, ids[0]]))
    if is_log and (len(ids) > 1 or rows_per_id < _EVENTS_PER_SOURCE):
        return None
    return table.label(ids[0])


def _names_each_row(table: Table, text: list[int]) -> bool:
    """Whether a column has a name of its own for each row, as a log of tasks has."""
    return any(_word_count(table, column) == len(table.lines) for column in text)


def _word_count(table: Table, column: int) -> int:
    words, _ = table.words(column)
    return len(words)
