"""When each row of a table is: by the option `time`, by a column that plainly says, or assumed."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.cells import NUMBER, TIME
from fusion_envs.data.files.stamps import read_stamps, since_1970
from fusion_envs.data.files.table import Table
from fusion_envs.data.options import DAY, HOUR, UNITS, TraceOptions, seconds_of
from fusion_envs.data.trace import ASSUMED_STEP

_TIME_NAME = re.compile(
    r"(unix|epoch|date)?[ _]?(time|date)[ _]?(stamp|step)?|t|ts|hour|step|slot|epoch"
)
_COUNTER_NAME = re.compile(r"|index|unnamed: 0|row|#")  # The name may be empty.

_UNIX_SECONDS = 5e8, 5e9  # From 1985 to 2128.
_UNIX_TICKS = 1, 1e3, 1e6, 1e9  # Seconds, milliseconds, microseconds and nanoseconds.
_UNIX_SPREAD = 0.2
"""The Unix times of one file span less than this share of their size: about ten years."""
_MOST_SECONDS = 1e11  # About 3,000 years.
_PACKED_DATES = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
"""The form of a date such as 20240131, by its number of digits."""
_PACKED_YEARS = 1970, 2100
_EXCEL_DAY_OF_1970 = 25_569
_LAST_EXCEL_DAY = 80_000  # In 2119.

_RISING_SHARE = 0.8
"""Times rise or stay in more than this share of the rows. They fall where a series starts."""
_REGULAR_SHARE = 0.5
"""Times are regular if at least this share of their steps are the same."""
_STEADY_SHARE = 0.9
"""A column without a time's name is the time only if more than this share of its steps agree."""
_FEWEST_STEADY_STEPS = 10
_IN_ORDER_SHARE = 0.75
"""With fewer rows in order, a file is shuffled, and a step back in time shows nothing."""
_STEPS_OVER_MIDNIGHT = 4
"""The rows on either side of midnight are at most so many usual steps apart, or else an hour."""


class Times(NamedTuple):
    seconds: np.ndarray
    """For each row: since 1970 if `dated`, or else since some midnight."""
    dated: bool
    columns: list[int]
    """The columns that hold times or row numbers, and so no series. The time's come first."""
    assumption: str | None = None
    """A note for the user, if a unit or a step had to be assumed."""
    are_row_numbers: bool = False
    """Whether the table has no times, so that each row is a step later than the last."""


def find_times(table: Table, options: TraceOptions) -> Times:
    """The time of each row."""
    counters = [0] if _has_row_counter(table) else []
    never_series = table.of_kind(TIME) + counters
    chosen = _time_columns(table, counters, options)
    if not chosen:
        return _one_step_for_each_row(table, never_series, options)
    if all(column in table.texts for column in chosen):
        options.refuse(f"{table.source}, whose times are no plain numbers,", "unit")
    if chosen[0] in table.texts:
        seconds, dated = read_stamps(table, chosen[0], options.dates)
        times = Times(seconds, dated=dated, columns=[])
    else:
        times = _read_numbers(table, chosen[0], options)
    for column in chosen[1:]:
        times = _with_time_of_day(table, times, column, options)
    if times.dated:
        times = times._replace(seconds=_unwrapped(table, times.seconds))
    return times._replace(columns=list(dict.fromkeys(chosen + never_series)))


def unix_unit(values: np.ndarray) -> float | None:
    """The numbers' ticks in a second, if all could be Unix times."""
    earliest, latest = _UNIX_SECONDS
    low, high = values.min(), values.max()
    for ticks in _UNIX_TICKS:
        if earliest < low / ticks and high / ticks < latest:
            return ticks
    return None


def are_unix_times(values: np.ndarray) -> bool:
    """Whether numbers are Unix times, and not large loads such as counts of bytes.

    They must lie close together, and either rise or all fall on whole minutes.
    """
    ticks = unix_unit(values)
    if ticks is None or not 0 < np.ptp(values) < _UNIX_SPREAD * values.min():
        return False
    return rises(values) or (len(values) > 3 and not (values / ticks % 60).any())


def rises(values: np.ndarray) -> bool:
    """Whether numbers rise, but for the starts of a long table's series. Loads go up and down."""
    steps = np.diff(values)
    return len(steps) > 2 and bool((steps > 0).any() and (steps >= 0).mean() > _RISING_SHARE)


def is_irregular(moments: np.ndarray) -> bool:
    """Whether sorted, distinct times have no usual step, as those of a log of events have none."""
    steps = np.diff(moments).round(3)
    if len(steps) <= 2:
        return False
    _, counts = np.unique(steps, return_counts=True)
    return counts.max() < _REGULAR_SHARE * len(steps)


def _has_row_counter(table: Table) -> bool:
    """Whether the first column is headed like the index that pandas and R write."""
    numeric = table.of_kind(NUMBER)
    if not table.header or len(numeric) < 2 or numeric[0] != 0:
        return False
    return bool(_COUNTER_NAME.fullmatch(table.name(0).casefold()))


def _time_columns(table: Table, counters: list[int], options: TraceOptions) -> list[int]:
    """The columns that together give the time, such as a date and a time of day."""
    if isinstance(options.time, tuple):
        return table.find(options.time)
    if options.time is False:
        return []
    written = table.of_kind(TIME)
    if not written:
        return _numeric_time_column(table, counters, options)
    # Hourly counts often have a written date, and a number in a column "hour".
    chosen = written[:2] + _numeric_column_named(table, "hour")
    # Other files have a written time of day, and a number such as 20240131 in a column "date".
    if len(written) == 1 and re.match(r"\d\d?:", table.cell(0, written[0])):
        return _numeric_column_named(table, "date") + chosen
    return chosen


def _numeric_column_named(table: Table, name: str) -> list[int]:
    """The first column of numbers with this name, or none."""
    return [c for c in table.of_kind(NUMBER) if table.name(c).casefold() == name][:1]


def _numeric_time_column(table: Table, counters: list[int], options: TraceOptions) -> list[int]:
    """The column of times in a table that has no written ones, as a simulator's output, or none."""
    numeric = table.of_kind(NUMBER)
    if len(numeric) < 2 and options.aggregate != "count":
        return []  # A single column of numbers is the load.
    named = [column for column in numeric if _TIME_NAME.fullmatch(table.name(column).casefold())]
    if not named:
        named = [column for column in numeric if _is_named_unix_time(table, column)]
    if named:
        return named[:1]
    if counters:
        return counters
    if 0 not in numeric or not _counts_steadily(table.numbers[:, 0]):
        return []
    if any(are_unix_times(table.numbers[:, column]) for column in numeric[1:]):
        return []  # Then the first column numbers the series.
    table.notes.append("The first column rises in equal steps, so it is taken as the time.")
    return [0]


def _is_named_unix_time(table: Table, column: int) -> bool:
    """Whether a column of Unix times has a time's name and a unit, such as "Timestamp [ms]".

    The unit is ignored, because the numbers show it better than the name does.
    """
    name = re.sub(r" ?[(\[].*[)\]]$", "", table.name(column).casefold())
    return bool(_TIME_NAME.fullmatch(name)) and are_unix_times(table.numbers[:, column])


def _counts_steadily(values: np.ndarray) -> bool:
    """Whether nearly every row is one step from the last. A long table starts over for each id."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(steps) < _FEWEST_STEADY_STEPS:
        return False
    return np.isclose(steps, np.median(steps), rtol=1e-3).mean() > _STEADY_SHARE


def _one_step_for_each_row(table: Table, columns: list[int], options: TraceOptions) -> Times:
    """The times of a table that has none."""
    if options.unit or options.time:
        raise InputError(f"{table.source} has no time column that is plain. Name it by time.")
    step = seconds_of("step", options.step) if options.step else HOUR
    return Times(
        seconds=np.arange(len(table.lines)) * float(step),
        dated=False,
        columns=columns,
        assumption=None if options.step else ASSUMED_STEP,
        are_row_numbers=True,
    )


def _read_numbers(table: Table, column: int, options: TraceOptions) -> Times:
    """Times from a column of plain numbers. Without the option `unit`, their size shows theirs."""
    values = table.values([column], complete=True)[:, 0]
    if options.unit:
        seconds = values * UNITS[options.unit]
        if seconds.max() > _MOST_SECONDS:
            raise table.error(int(values.argmax()), f"its time is too large for {options.unit}.")
        return Times(seconds, dated=unix_unit(seconds) == 1, columns=[])
    are_whole = not (values % 1).any()
    if are_whole and (unpacked := _packed_dates(values)) is not None:
        return Times(unpacked, dated=True, columns=[])
    if ticks := unix_unit(values):
        return Times(values / ticks, dated=True, columns=[])
    # A spreadsheet saves a date that lost its format as days since 1900, such as 45322.375.
    may_be_days = not are_whole or table.name(column).casefold() == "date"
    if may_be_days and values.min() > _EXCEL_DAY_OF_1970 and values.max() < _LAST_EXCEL_DAY:
        minutes = np.round((values - _EXCEL_DAY_OF_1970) * DAY / 60)
        assumption = "The times are taken for a spreadsheet's days. If they are not, give unit."
        return Times(minutes * 60, dated=True, columns=[], assumption=assumption)
    return _times_without_unit(table, column, values, options)


def _packed_dates(values: np.ndarray) -> np.ndarray | None:
    """Seconds since 1970, if all the whole numbers are dates such as 20240131 or 202401310930."""
    first_year, end_year = _PACKED_YEARS
    low, high = values.min(), values.max()
    for digits, form in _PACKED_DATES.items():
        one_year = 10 ** (digits - 4)
        if first_year <= low / one_year and high / one_year < end_year:
            text = values.astype(np.int64).astype(str)
            parsed = pd.to_datetime(text, format=form, errors="coerce", utc=True)
            if not parsed.isna().any():
                return since_1970(parsed)
    return None


def _times_without_unit(
    table: Table, column: int, values: np.ndarray, options: TraceOptions
) -> Times:
    """For a column that counts steps: its usual step is the option `step`, or else an hour."""
    if options.aggregate and options.resample and not options.step:
        cause = f"{table.source} does not say what unit the column {table.label(column)!r} counts."
        raise table.refusal(cause, {"unit": "s"}, lead="For seconds, give")
    differences = np.diff(np.unique(values))
    usual = np.median(differences) if len(differences) else 1
    steps = (values - values.min()) / usual
    if options.step:
        seconds = np.round(steps * seconds_of("step", options.step), 3)
        return Times(seconds, dated=False, columns=[])
    assumption = (
        f"The column {table.label(column)!r} has no unit, so its step of {usual:g} is assumed "
        "to be an hour. If it is not, give unit or step."
    )
    return Times(np.round(steps * HOUR), dated=False, columns=[], assumption=assumption)


def _with_time_of_day(table: Table, times: Times, column: int, options: TraceOptions) -> Times:
    """The times with a further column added, for files that keep date and time of day apart."""
    if column in table.texts:
        more, also_dated = read_stamps(table, column, options.dates)
        if times.dated == also_dated:  # The two columns are the start and the end of an interval.
            return times
        return times._replace(seconds=times.seconds + more, dated=True)
    has_times_of_day = (times.seconds % DAY).any()
    if has_times_of_day:
        if isinstance(options.time, tuple) or options.unit:
            raise InputError(
                f"{table.source} has its times of day already, so {table.label(column)!r} cannot "
                "be added to them. Name one column by time, and give no unit."
            )
        return times
    since_midnight = table.values([column], complete=True)[:, 0]
    return times._replace(seconds=times.seconds + since_midnight * UNITS[options.unit or "h"])


def _unwrapped(table: Table, seconds: np.ndarray) -> np.ndarray:
    """The times, with the small hours moved to the next day if each date runs past midnight.

    This is for files with a day of business, whose rows of one date run from 6:00 to 5:59, say.
    """
    steps = np.diff(seconds)
    if not (steps < 0).any() or (steps >= 0).mean() < _IN_ORDER_SHARE:
        return seconds
    clocks = seconds % DAY
    is_same_date = np.diff(seconds // DAY) == 0
    opens_a_date = np.append(True, ~is_same_date)
    opening = pd.Series(clocks[opens_a_date]).mode().iloc[0]
    is_early = clocks < opening

    usual = np.median(steps[steps > 0]) if steps.max() > 0 else 0
    is_just_past_midnight = steps + DAY <= max(_STEPS_OVER_MIDNIGHT * usual, HOUR)
    wraps = np.count_nonzero(is_same_date & ~is_early[:-1] & is_early[1:] & is_just_past_midnight)
    # Where dates are ordinary, their early rows come before the later ones.
    ordinary = np.count_nonzero(is_same_date & is_early[:-1] & ~is_early[1:])
    date_changes = np.count_nonzero(~is_same_date)
    if wraps <= max(ordinary, date_changes / 2):
        return seconds
    table.notes.append(
        f"Each date runs from {pd.Timestamp(opening, unit='s'):%H:%M} past midnight, so "
        f"{np.count_nonzero(is_early)} rows are taken for the next day's."
    )
    return np.where(is_early, seconds + DAY, seconds)
