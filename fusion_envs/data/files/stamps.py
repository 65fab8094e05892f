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

# A log has millions of times, but few dates and few times of day. So each part is read apart.
_PARTS = (
    r"^(?:(?P<date>.*?)[ T,_]+)??(?P<clock>\d\d?:\d\d(?::\d\d)?)(?P<fraction>\.\d+)?"
    r"(?P<rest>(?: ?[AaPp][Mm])? ?(?:Z|[A-Z]{3,4})? ?"
    r"(?:[-+–] ?\d\d?(?::?\d\d){0,2}(?: ?[AaPp][Mm])?)?)$"
)
_DOTTED_CLOCK = r"(\d[ T_]\d\d)[.-](\d\d)[.-](\d\d)$", r"\1:\2:\3"
_CLOCK = re.compile(r"(\d+):(\d+)(?::(\d+))? ?([ap]m)?[a-z ]*(?:([-+–]) ?(\d\d?):?(\d\d)?.*)?")
_DAY_AND_MONTH = r"^(?:[A-Za-z]+,? )?(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)\b,?(.*)$"


def read_stamps(table: Table, column: int, dates: str | None) -> tuple[np.ndarray, bool]:
    """Seconds since 1970 and True, or else seconds since midnight and False. Zones become UTC."""
    texts = table.texts[column]
    try:  # The quick way, for ISO.
        return texts.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy() / 1e6, True
    except pa.ArrowInvalid:
        pass
    days, clocks, fractions = [], [], []
    for chunk in texts.chunks:
        parts = pc.extract_regex(pc.replace_substring_regex(chunk, *_DOTTED_CLOCK), _PARTS)
        date, clock, fraction, rest = parts.flatten()
        days.append(pc.coalesce(date, chunk))
        clocks.append(pc.binary_join_element_wise(clock, rest, "").fill_null(""))
        fraction = pc.binary_join_element_wise("0", fraction.fill_null(""), "")
        fractions.append(fraction.cast(pa.float64()).to_numpy())
    (days, day_codes), (clocks, clock_codes) = distinct(days), distinct(clocks)
    seconds = _read_clocks(table, clocks)[clock_codes] + np.concatenate(fractions)
    if dated := any(days):
        seconds += _read_dates(table, column, days, day_codes, dates)[day_codes]
    else:
        seconds[(np.array(clocks) == "")[clock_codes]] = np.nan
    if np.isnan(seconds).any():
        row = int(np.argmax(np.isnan(seconds)))
        raise table.error(row, f"{table.cell(row, column)!r} is not a time.")
    return seconds, dated


def _read_clocks(table: Table, clocks: list[str]) -> np.ndarray:
    """Seconds since midnight. What follows a dash is a zone, or else the end of an interval."""
    starts, tails = np.zeros((2, len(clocks)))
    for n, found in enumerate(_CLOCK.fullmatch(clock.lower()) for clock in clocks):
        if found:
            hour, minute, second, tail_hour, tail_minute = (
                int(found[g] or 0) for g in (1, 2, 3, 6, 7)
            )
            is_valid = hour <= (12 if found[4] else 24) and minute < 60 and second <= 60
            hour = hour % 12 + 12 * (found[4] == "pm") if found[4] else hour
            starts[n] = hour * HOUR + minute * 60 + second if is_valid else np.nan
            tails[n] = (tail_hour * HOUR + tail_minute * 60) * (-1 if found[5] == "+" else 1)
    # A place has at most two zones, while an interval's end moves with its start.
    ends, lengths = np.unique(tails), np.unique((tails - starts) % (DAY / 2))
    if ends[0] >= 0 and len(ends) > 1 and (len(lengths) == 1 or len(ends) > 6):
        table.notes.append(f"Times such as {clocks[0]} are intervals. Each row is at its start.")
        return starts
    return starts + tails


def _read_dates(
    table: Table, column: int, days: list[str], codes: np.ndarray, dates: str | None
) -> np.ndarray:
    text = pd.Series(days, dtype=object)
    parts = text.str.extract(_DAY_AND_MONTH)
    if (short := parts[0].notna()).any():
        first, second = (pd.to_numeric(parts[n]) for n in (0, 2))
        # Dots mean day-first wherever they are in use.
        unclear = (short & (first != second) & (parts[1] != ".")).to_numpy()
        if not dates and (first > 12).any() == (second > 12).any() and unclear.any():
            row = int(np.argmax(unclear[codes]))
            raise table.error(
                row,
                f"{table.cell(row, column)!r} may have the day or the month first. Set the option "
                "dates to day-first or month-first.",
            )
        month_first = dates == "month-first" or (not dates and (second > 12).any())
        day, month = (parts[2], parts[0]) if month_first else (parts[0], parts[2])
        year = parts[3].where(parts[3].str.len() == 4, "20" + parts[3])
        text = text.where(
            ~short, year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
        )

    seconds = since_1970(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True))
    # The lenient parser would swap a month above 12 with the day, and guess a missing date.
    others = np.isnan(seconds) & ~text.str.match(r"\d{4}-(1[3-9]|[2-9]\d)").to_numpy(bool)
    others &= np.array([kind_of(cell) == TIME for cell in text]) if others.any() else False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lenient = pd.to_datetime(text[others], format="mixed", errors="coerce", utc=True)
    seconds[others] = since_1970(lenient)
    return seconds


def since_1970(moments: Any) -> np.ndarray:
    elapsed = pd.DatetimeIndex(moments) - pd.Timestamp(0, unit="s", tz="UTC")
    return np.array(elapsed.total_seconds(), np.float64)
