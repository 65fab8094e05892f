"""Reading a column of written times as seconds."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fusion_envs.data.files.cells import TIME, kind_of
from fusion_envs.data.files.table import Table, distinct
from fusion_envs.data.options import DAY, HOUR

_PARTS = (
    r"^(?:(?P<date>.*?)[ T,_]+)??(?P<clock>\d\d?:\d\d(?::\d\d)?)(?P<fraction>\.\d+)?"
    r"(?P<rest>(?: ?[AaPp][Mm])? ?(?:Z|[A-Z]{3,4})? ?"
    r"(?:[-+–] ?\d\d?(?::?\d\d){0,2}(?: ?[AaPp][Mm])?)?)$"
)
_DOTTED_CLOCK = r"(\d[ T_]\d\d)[.-](\d\d)[.-](\d\d)$"  # 09.30.00 or 09-30-00, after a date.
_CLOCK = re.compile(
    r"(?P<hour>\d+):(?P<minute>\d+)(?::(?P<second>\d+))? ?(?P<half>[ap]m)?[a-z ]*"
    r"(?:(?P<sign>[-+–]) ?(?P<tail_hour>\d\d?):?(?P<tail_minute>\d\d)?.*)?"
)
"""A time of day. Its tail is a zone, as in 09:30+01:00, or an interval's end, as in 9:30-9:45."""
_DAY_AND_MONTH = (
    r"^(?:[A-Za-z]+,? )?(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.]"
    r"(?P<year>\d{4}|\d\d)\b,?(?P<rest>.*)$"
)
_MONTH_ABOVE_12 = r"\d{4}-(1[3-9]|[2-9]\d)"
_MOST_ZONES = 6
"""More distinct tails than this are the ends of intervals, even if their lengths differ."""


def read_stamps(table: Table, column: int, dates: str | None) -> tuple[np.ndarray, bool]:
    """Seconds since 1970 and True, or else seconds since midnight and False. Zones become UTC."""
    texts = table.texts[column]
    try:  # The quick way, for ISO.
        return texts.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy() / 1e6, True
    except pa.ArrowInvalid:
        pass
    # A log has millions of times, but few dates and few times of day. So each is parsed once.
    days, clocks, fractions = _parts_of(texts)
    days, day_codes = distinct(days)
    clocks, clock_codes = distinct(clocks)
    seconds = _read_clocks(table, clocks)[clock_codes] + np.concatenate(fractions)
    dated = any(days)
    if dated:
        seconds += _read_dates(table, column, days, day_codes, dates)[day_codes]
    else:
        is_blank = np.array(clocks) == ""
        seconds[is_blank[clock_codes]] = np.nan
    if np.isnan(seconds).any():
        row = int(np.argmax(np.isnan(seconds)))
        raise table.error(row, f"{table.cell(row, column)!r} is not a time.")
    return seconds, dated


def since_1970(moments: Any) -> np.ndarray:
    """Pandas' times in UTC as seconds, with NaN for a missing one."""
    elapsed = pd.DatetimeIndex(moments) - pd.Timestamp(0, unit="s", tz="UTC")
    return np.array(elapsed.total_seconds(), np.float64)


def _parts_of(texts: Any) -> tuple[list[Any], list[Any], list[np.ndarray]]:
    """The cells' dates, times of day and fractions of a second, each as a list of chunks."""
    days, clocks, fractions = [], [], []
    for chunk in texts.chunks:
        with_colons = pc.replace_substring_regex(chunk, _DOTTED_CLOCK, r"\1:\2:\3")
        date, clock, fraction, rest = pc.extract_regex(with_colons, _PARTS).flatten()
        days.append(pc.coalesce(date, chunk))  # A cell without a time of day is all date.
        clocks.append(pc.binary_join_element_wise(clock, rest, "").fill_null(""))
        fraction = pc.binary_join_element_wise("0", fraction.fill_null(""), "")
        fractions.append(fraction.cast(pa.float64()).to_numpy())
    return days, clocks, fractions


def _read_clocks(table: Table, clocks: list[str]) -> np.ndarray:
    """Seconds since midnight. What follows a dash is a zone, or else the end of an interval."""
    starts, tails = np.zeros((2, len(clocks)))
    for n, clock in enumerate(clocks):
        if found := _CLOCK.fullmatch(clock.lower()):
            starts[n] = _start_seconds(found)
            tails[n] = _tail_seconds(found)
    if _are_intervals(starts, tails):
        table.notes.append(f"Times such as {clocks[0]} are intervals. Each row is at its start.")
        return starts
    return starts + tails


def _start_seconds(clock: re.Match[str]) -> float:
    """Seconds since midnight, or NaN for an impossible time. 24:00 and leap seconds are valid."""
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = int(clock["second"] or 0)
    last_hour = 12 if clock["half"] else 24
    if hour > last_hour or minute >= 60 or second > 60:
        return np.nan
    if clock["half"] == "am":
        hour %= 12
    elif clock["half"] == "pm":
        hour = hour % 12 + 12
    return hour * HOUR + minute * 60 + second


def _tail_seconds(clock: re.Match[str]) -> int:
    """A zone's seconds behind UTC, or an interval's end in seconds since midnight."""
    seconds = int(clock["tail_hour"] or 0) * HOUR + int(clock["tail_minute"] or 0) * 60
    return -seconds if clock["sign"] == "+" else seconds


def _are_intervals(starts: np.ndarray, tails: np.ndarray) -> bool:
    """Whether the tails are ends, as in a meter's 9:30-9:45, and not zones west of Greenwich.

    A place has at most two zones, while an interval's end moves with its start.
    """
    ends = np.unique(tails)
    lengths = np.unique((tails - starts) % (DAY / 2))  # An end's am or pm is not read.
    return ends[0] >= 0 and len(ends) > 1 and (len(lengths) == 1 or len(ends) > _MOST_ZONES)


def _read_dates(
    table: Table, column: int, days: list[str], codes: np.ndarray, dates: str | None
) -> np.ndarray:
    """Seconds since 1970 for each of the distinct `days`, or NaN. `codes` has each row's day."""
    text = pd.Series(days, dtype=object)
    parts = text.str.extract(_DAY_AND_MONTH)
    has_year_last = parts["first"].notna()
    if has_year_last.any():
        if dates:
            month_first = dates == "month-first"
        else:
            month_first = _shows_month_first(table, column, parts, codes)
        text = text.where(~has_year_last, _as_iso(parts, month_first))

    seconds = since_1970(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True))
    # Dates such as 31 Jan 2024 are left to the lenient parser. It must not see a month above 12,
    # which it would swap with the day, nor a cell that is no date, for which it would guess one.
    others = np.isnan(seconds) & ~text.str.match(_MONTH_ABOVE_12).to_numpy(bool)
    if others.any():
        others &= np.array([kind_of(cell) == TIME for cell in text])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lenient = pd.to_datetime(text[others], format="mixed", errors="coerce", utc=True)
    seconds[others] = since_1970(lenient)
    return seconds


def _shows_month_first(table: Table, column: int, parts: Any, codes: np.ndarray) -> bool:
    """Whether dates such as 1/31/2024 have the month first. Raises if no number above 12 tells."""
    first, second = pd.to_numeric(parts["first"]), pd.to_numeric(parts["second"])
    day_first, month_first = (first > 12).any(), (second > 12).any()
    # Dots mean day-first wherever they are in use.
    is_unclear = (parts["first"].notna() & (first != second) & (parts["mark"] != ".")).to_numpy()
    if day_first == month_first and is_unclear.any():
        row = int(np.argmax(is_unclear[codes]))
        raise table.error(
            row,
            f"{table.cell(row, column)!r} may have the day or the month first. Set the option "
            "dates to day-first or month-first.",
        )
    return month_first


def _as_iso(parts: Any, month_first: bool) -> Any:
    """The matches of `_DAY_AND_MONTH` as 2024-01-31. A year of two digits is in this century."""
    if month_first:
        month, day = parts["first"], parts["second"]
    else:
        day, month = parts["first"], parts["second"]
    year = parts["year"].where(parts["year"].str.len() == 4, "20" + parts["year"])
    return year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts["rest"]
