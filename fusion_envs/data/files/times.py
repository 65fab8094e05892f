"""When each row of a table is: by the option `time`, by a column that must be it, or assumed."""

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
_COUNTER_NAME = re.compile(r"|index|unnamed: 0|row|#")
_EXCEL_DAY_OF_1970 = 25_569


class Times(NamedTuple):
    seconds: np.ndarray
    """For each row: since 1970 if `dated`, or else since some midnight."""
    dated: bool
    columns: list[int]
    """The columns that hold times or row numbers, and so no series. The time's come first."""
    assumption: str | None = None
    are_row_numbers: bool = False
    """Whether the table has no times, so that each row is a step later than the last."""


def find_times(table: Table, options: TraceOptions) -> Times:
    numeric, written = table.of_kind(NUMBER), table.of_kind(TIME)
    names = {column: table.name(column).casefold() for column in numeric}
    is_counted = table.header and len(numeric) > 1 and _COUNTER_NAME.fullmatch(names.get(0, "x"))
    counters = [0] if is_counted else []
    if isinstance(options.time, tuple):
        chosen = table.find(options.time)
    elif options.time is False:
        chosen = []
    elif written:  # A date, and perhaps its time of day.
        chosen = written[:2] + [column for column in numeric if names[column] == "hour"][:1]
        if re.match(r"\d\d?:", table.cell(0, written[0])) and len(written) == 1:
            chosen = [column for column in numeric if names[column] == "date"][:1] + chosen
    else:
        chosen = _numeric_time(table, names, counters, options)

    if not chosen:
        if options.unit or options.time:
            raise InputError(f"{table.source} has no time column that is plain. Name it by time.")
        step = seconds_of("step", options.step) if options.step else HOUR
        assumption = None if options.step else ASSUMED_STEP
        seconds = np.arange(len(table.lines)) * float(step)
        return Times(seconds, False, written + counters, assumption, are_row_numbers=True)
    if all(column in table.texts for column in chosen):
        options.refuse(f"{table.source}, whose times are no plain numbers,", "unit")
    if chosen[0] in table.texts:
        times = Times(*read_stamps(table, chosen[0], options.dates), [])
    else:
        times = _read_numbers(table, chosen[0], options)
    for column in chosen[1:]:
        times = _with_time_of_day(table, times, column, options)
    seconds = _unwrapped(table, times.seconds) if times.dated else times.seconds
    return times._replace(seconds=seconds, columns=list(dict.fromkeys(chosen + written + counters)))


def _unwrapped(table: Table, seconds: np.ndarray) -> np.ndarray:
    """Where a date's rows run from 6:00 to 5:59, say, the small hours are the next day's."""
    if not ((steps := np.diff(seconds)) < 0).any() or (steps >= 0).mean() < 0.75:
        return seconds
    clocks, is_same_date = seconds % DAY, np.diff(seconds // DAY) == 0
    start = pd.Series(clocks[np.append(True, ~is_same_date)]).mode().iloc[0]
    crossing = np.diff((clocks < start).astype(np.int8)) * is_same_date
    usual = np.median(steps[steps > 0]) if steps.max() > 0 else 0
    wraps = np.count_nonzero((crossing > 0) & (steps + DAY <= max(4 * usual, HOUR)))
    if wraps <= max(np.count_nonzero(crossing < 0), np.count_nonzero(~is_same_date) / 2):
        return seconds
    table.notes.append(
        f"Each date runs from {pd.Timestamp(start, unit='s'):%H:%M} past midnight, so "
        f"{np.count_nonzero(clocks < start)} rows are taken for the next day's."
    )
    return seconds + DAY * (clocks < start)


def unix_unit(values: np.ndarray) -> float | None:
    """The numbers' ticks in a second, if all could be Unix times from 1985 to 2128."""
    ticks = (n for n in (1, 1e3, 1e6, 1e9) if 5e8 < values.min() / n <= values.max() / n < 5e9)
    return next(ticks, None)


def are_unix_times(values: np.ndarray) -> bool:
    """In their range and close together, and rising or on whole minutes, as no load would be."""
    if (
        not (len(values) and (ticks := unix_unit(values)))
        or not 0 < np.ptp(values) < 0.2 * values.min()
    ):
        return False
    return rises(values) or (len(values) > 3 and not (values / ticks % 60).any())


def rises(values: np.ndarray) -> bool:
    """But for the starts of series. Loads go up and down."""
    steps = np.diff(values)
    return len(steps) > 2 and bool((steps > 0).any() and (steps >= 0).mean() > 0.8)


def is_irregular(moments: np.ndarray) -> bool:
    """Whether sorted, distinct times have no usual step."""
    steps = np.diff(moments).round(3)
    return len(steps) > 2 and np.unique(steps, return_counts=True)[1].max() < 0.5 * len(steps)


def _numeric_time(
    table: Table, names: dict[int, str], counters: list[int], options: TraceOptions
) -> list[int]:
    if len(names) < 2 and options.aggregate != "count":
        return []
    named = [column for column, name in names.items() if _TIME_NAME.fullmatch(name)]
    named = named or [column for column in names if _is_named_unix_time(table, column)]
    if not (named or counters) and 0 in names and _counts_steadily(table.numbers[:, 0]):
        if any(are_unix_times(table.numbers[:, column]) for column in names if column):
            return []  # Then the first column numbers the series.
        table.notes.append("The first column rises in equal steps, so it is taken as the time.")
        return [0]
    return (named or counters)[:1]


def _is_named_unix_time(table: Table, column: int) -> bool:
    """Such as "Timestamp [ms]". The numbers show their unit better than the name does."""
    name = re.sub(r" ?[(\[].*[)\]]$", "", table.name(column).casefold())
    return bool(_TIME_NAME.fullmatch(name)) and are_unix_times(table.numbers[:, column])


def _counts_steadily(values: np.ndarray) -> bool:
    """Whether nearly every row is one step from the last. A long table starts over for each id."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    return len(steps) >= 10 and np.isclose(steps, np.median(steps), rtol=1e-3).mean() > 0.9


def _with_time_of_day(table: Table, times: Times, column: int, options: TraceOptions) -> Times:
    if column in table.texts:
        more, also_dated = read_stamps(table, column, options.dates)
        if times.dated == also_dated:  # The start and the end of an interval.
            return times
        return times._replace(seconds=times.seconds + more, dated=True)
    if (times.seconds % DAY).any():
        if isinstance(options.time, tuple) or options.unit:
            raise InputError(
                f"{table.source} has its times of day already, so {table.label(column)!r} cannot "
                "be added to them. Name one column by time, and give no unit."
            )
        return times
    hours = table.values([column], complete=True)[:, 0]
    return times._replace(seconds=times.seconds + hours * UNITS[options.unit or "h"])


def _read_numbers(table: Table, column: int, options: TraceOptions) -> Times:
    values = table.values([column], complete=True)[:, 0]
    if options.unit:
        seconds = values * UNITS[options.unit]
        if seconds.max() > 1e11:
            raise table.error(int(values.argmax()), f"its time is too large for {options.unit}.")
        return Times(seconds, unix_unit(seconds) == 1, [])
    low, high, whole = values.min(), values.max(), not (values % 1).any()
    for digits, form in ((8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if whole and 1970 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2100:
            text = values.astype(np.int64).astype(str)
            parsed = pd.to_datetime(text, format=form, errors="coerce", utc=True)
            if not parsed.isna().any():
                return Times(since_1970(parsed), True, [])
    if ticks := unix_unit(values):
        return Times(values / ticks, True, [])
    is_date = table.name(column).casefold() == "date"
    if (is_date or not whole) and _EXCEL_DAY_OF_1970 < low <= high < 80_000:
        assumption = "The times are taken for a spreadsheet's days. If they are not, give unit."
        return Times(np.round((values - _EXCEL_DAY_OF_1970) * DAY / 60) * 60, True, [], assumption)
    if options.aggregate and options.resample and not options.step:
        cause = f"{table.source} does not say what unit the column {table.label(column)!r} counts."
        raise table.refusal(cause, {"unit": "s"}, lead="For seconds, give")
    steps = np.diff(np.unique(values))
    usual, step = np.median(steps) if len(steps) else 1, seconds_of("step", options.step or "1h")
    assumption = (
        f"The column {table.label(column)!r} has no unit, so its step of {usual:g} is assumed "
        "to be an hour. If it is not, give unit or step."
    )
    seconds = np.round((values - low) / usual * step, 3 if options.step else 0)
    return Times(seconds, False, [], None if options.step else assumption)
