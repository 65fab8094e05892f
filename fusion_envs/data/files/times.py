"""Finding a table's time column, and reading it as seconds."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fusion_envs.core.errors import one_of
from fusion_envs.data.files.cells import NUMBER, TIME, kind_of
from fusion_envs.data.files.table import Table

DATE_ORDERS = ("day-first", "month-first")
HOUR, DAY = 3600, 86_400

_TIME_NAME = re.compile(
    r"(unix|epoch|date)?[ _]?(time|date)[ _]?(stamp|step)?|t|ts|hour|step|slot|epoch"
)
_COUNTER_NAME = re.compile(r"|index|unnamed: 0|row|#")
_DAY_AND_MONTH = r"^(?:[A-Za-z]+,? )?(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)\b,?(.*)$"
_EXCEL_DAY_OF_1970 = 25_569


class Times(NamedTuple):
    seconds: np.ndarray
    """For each row: since 1970 if `dated`, or else since some midnight."""
    dated: bool
    columns: list[int]
    """The columns that hold times or row numbers, and so no series."""


def find_times(table: Table, dates: str | None) -> Times:
    """The rows' times. Without a time column they are an hour apart."""
    if dates:
        one_of("date order", dates, DATE_ORDERS)
    numeric, written = table.of_kind(NUMBER), table.of_kind(TIME)
    names = {column: table.name(column).casefold() for column in numeric}
    counters = (
        [0]
        if table.header and len(numeric) > 1 and _COUNTER_NAME.fullmatch(names.get(0, "x"))
        else []
    )
    if written:
        seconds, dated = _read_written(table, written[0], dates)
        if len(written) > 1:  # A date and a time of day, or the start and end of an interval.
            more, also_dated = _read_written(table, written[1], dates)
            seconds, dated = (seconds + more, True) if dated != also_dated else (seconds, dated)
        hours = [column for column in numeric if names[column] == "hour"]
        if hours and not (seconds % DAY).any():
            seconds = seconds + HOUR * table.values(hours[:1], complete=True)[:, 0]
        return Times(seconds, dated, written + counters + hours)

    named = [column for column in numeric if _TIME_NAME.fullmatch(names[column])] or counters
    if not named and len(numeric) > 1 and numeric[0] == 0 and _counts_steadily(table.numbers[:, 0]):
        table.notes.append("The first column rises in equal steps, so it is taken as the time.")
        named = [0]
    if named and len(numeric) > 1:
        seconds, dated = _read_numbers(table.values(named[:1], complete=True)[:, 0])
        return Times(seconds, dated, named + counters)
    return Times(np.arange(len(table.lines)) * float(HOUR), False, [])


def _counts_steadily(values: np.ndarray) -> bool:
    """Whether nearly every row is one step from the last. A long table starts over for each id."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    return len(steps) >= 10 and np.isclose(steps, np.median(steps), rtol=1e-3).mean() > 0.9


def _read_numbers(values: np.ndarray) -> tuple[np.ndarray, bool]:
    low, high, whole = values.min(), values.max(), not (values % 1).any()
    for digits, form in ((8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if whole and 1970 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2100:
            parsed = pd.to_datetime(
                values.astype(np.int64).astype(str), format=form, errors="coerce", utc=True
            )
            if not parsed.isna().any():
                return _seconds(parsed), True
    for per_second in (1, 1e3, 1e6, 1e9):
        if 5e8 < low / per_second <= high / per_second < 5e9:
            return values / per_second, True
    if not whole and _EXCEL_DAY_OF_1970 < low <= high < 80_000:
        return np.round((values - _EXCEL_DAY_OF_1970) * DAY / 60) * 60, True
    steps = np.diff(np.unique(values))
    return np.round((values - low) / (np.median(steps) if len(steps) else 1) * HOUR), False


def _read_written(table: Table, column: int, dates: str | None) -> tuple[np.ndarray, bool]:
    labels = table.labels[column]
    text = pd.Series(labels.categories, dtype=object)

    def first_row(wrong: Any) -> int:
        return int(np.argmax(np.asarray(wrong)[labels.codes]))

    dated = not text.str.match(r"\d\d?:\d\d").any()
    text = text if dated else "1970-01-01 " + text
    parts = text.str.extract(_DAY_AND_MONTH)
    if (short := parts[0].notna()).any():
        first, second = (pd.to_numeric(parts[n]) for n in (0, 2))
        if not dates and (first > 12).any() == (second > 12).any():
            # Dots mean day-first wherever they are in use.
            unclear = short & (first != second) & (parts[1] != ".")
            if unclear.any():
                row = first_row(unclear)
                raise table.error(
                    row,
                    f"{labels[row]!r} may have the day or the month first. Set the option dates "
                    "to day-first or month-first.",
                )
        month_first = dates == "month-first" or (not dates and (second > 12).any())
        day, month = (parts[2], parts[0]) if month_first else (parts[0], parts[2])
        year = parts[3].where(parts[3].str.len() == 4, "20" + parts[3])
        text = text.where(
            ~short, year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
        )

    midnight = text.str.contains(r"[ T]24:00")
    text = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    seconds = _seconds(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True))
    # The lenient parser would swap a month above 12 with the day, and guess a missing date.
    others = np.isnan(seconds) & ~text.str.match(r"\d{4}-(1[3-9]|[2-9]\d)").to_numpy(bool)
    others &= np.array([kind_of(cell) == TIME for cell in text]) if others.any() else False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds[others] = _seconds(
            pd.to_datetime(text[others], format="mixed", errors="coerce", utc=True)
        )
    if np.isnan(seconds).any():
        row = first_row(np.isnan(seconds))
        raise table.error(row, f"{labels[row]!r} is not a time.")
    return (seconds + DAY * midnight.to_numpy(bool))[labels.codes], dated


def _seconds(moments: Any) -> np.ndarray:
    since_1970 = pd.DatetimeIndex(moments) - pd.Timestamp(0, unit="s", tz="UTC")
    return np.array(since_1970.total_seconds(), np.float64)
