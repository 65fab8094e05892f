"""Which columns name a series and which hold its loads.

The options decide. Without them, only a plainly wide or long table is read. Any other is refused.
"""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from fusion_envs.data.files import refusals
from fusion_envs.data.files.cells import MISSING, NUMBER, TEXT, kind_of
from fusion_envs.data.files.refusals import ID_NAME, are_ids, counting, is_clock
from fusion_envs.data.files.table import Table
from fusion_envs.data.files.times import Times
from fusion_envs.data.options import TraceOptions
from fusion_envs.data.trace import column_numbers

_VALUE_NAME = re.compile(r"(.*[ _])?(value|load|demand|target|y)")
_ADVISED_VALUES = 5
"""Each piece of advice takes another reading of the file."""
_CODE = re.compile(r"\d{1,2}[A-Z][A-Za-z+]*")
_MOST_CODES = 10


class Rows(NamedTuple):
    """A table's rows, ready to be put in their places."""

    names: list[str]
    series: np.ndarray | None
    """Of each row of a long table. A wide one has a column of `values` for each name."""
    values: np.ndarray
    reading: str
    are_chosen: bool = False
    """Whether they are a wide table's columns, among which the option `columns` has chosen."""


def rows_of_table(table: Table, times: Times, options: TraceOptions) -> Rows:
    how = f"the {options.aggregate} of " * bool(options.aggregate)
    numeric = [column for column in table.of_kind(NUMBER) if column not in times.columns]
    remarks = [column for column in numeric if _has_only_words(table, column)]
    if remarks and not (options.columns or options.value):
        table.notes.append(f"Left out the text in: {', '.join(map(table.label, remarks))}.")
        numeric = [column for column in numeric if column not in remarks]
    calendar = refusals.repeats_the_date(table, times, numeric)
    if calendar and not (options.columns or options.value or options.aggregate == "count"):
        table.notes.append(f"Left out, as dates: {', '.join(map(table.label, calendar))}.")
        numeric = [column for column in numeric if column not in calendar]
    by = table.find(options.by) if options.by else _id_column(table, times, numeric, options)
    is_told = options.aggregate or options.by or options.columns or options.time is False
    if not is_told:
        refusals.refuse_other_layouts(table, times, numeric, by)
    if not by and not options.value and options.aggregate != "count":
        names, columns = _wide(table, times, numeric, options.columns)
        line = "row" if options.transpose else "column"
        reading = f"{how}a {line} for each series"
        return Rows(names, None, table.values(columns), reading, are_chosen=True)

    if options.aggregate == "count":
        what, values = "rows", _counted(table, options.value)
    else:
        column = _value_column(table, times, [c for c in numeric if c not in by], options.value)
        what, values = table.label(column), table.values([column])
    if not by:
        return Rows([what], None, values, f"{how}{what!r} as one series")
    names, series = series_of(table, by)
    refusals.check_series(table, times, series)
    letters = Counter(
        re.sub(r"^\W+|\W+$", "", name) for name in names if re.search(r"[^\W\d]", name)
    )
    if twins := [name for name, count in letters.items() if count > 1]:
        table.notes.append(
            f"{twins[0]!r} has several spellings, which count as series of their own."
        )
    if not (options.columns or options.aggregate):
        _question_rare_series(table, names, series, None if options.by else table.label(by[0]))
    return Rows(
        names, series, values, f"{how}{what!r} by {', '.join(repr(table.label(c)) for c in by)}"
    )


def _has_only_words(table: Table, column: int) -> bool:
    """Empty or None in most rows, it passed for numbers. But the rest are words, not values."""
    return column in table.faults and bool(np.isnan(table.numbers[:, column]).all())


def _counted(table: Table, value: str | None) -> np.ndarray:
    """(rows, 1) what each row adds to a count: 1, unless it is empty in the column `value`."""
    if value is None:
        return np.ones((len(table.lines), 1))
    (column,) = table.find([value])
    if column in table.texts:
        words, codes = table.words(column)
        is_filled = np.array([kind_of(word) != MISSING for word in words])[codes]
    else:
        is_filled = ~np.isnan(table.values([column])[:, 0])
    return is_filled.astype(np.float64)[:, None]


def _question_rare_series(
    table: Table, names: list[str], series: np.ndarray, guessed: str | None
) -> None:
    """One with hardly any row may be a misspelling of another."""
    counts = np.bincount(series)
    if counts.min() <= min(3, np.median(counts) / 10):
        row = int(np.argmax(series == counts.argmin()))
        rarity = f"{names[series[row]]!r} has only {counts.min()} rows."
        if guessed:
            cause = f"the series {rarity} Correct its name, or leave it out by the option columns."
            raise table.refusal(table.error(row, cause), {"by": guessed}, lead="Or keep it with")
        table.notes.append(f"The series {rarity}")


def series_of(table: Table, by: list[int]) -> tuple[list[str], np.ndarray]:
    """The series' names, and each row's series. Letter case and Unicode forms part no series.

    They are sorted as people would sort them, so that the order of the rows does not matter.
    """
    words, codes = table.words(by[0])
    spellings = [[word] for word in words]
    for column in by[1:]:
        more, more_codes = table.words(column)
        pairs, codes = np.unique(
            codes.astype(np.int64) * len(more) + more_codes, return_inverse=True
        )
        spellings = [[*spellings[pair // len(more)], more[pair % len(more)]] for pair in pairs]
    if (blank := np.array(["" in parts for parts in spellings])).any():
        raise table.error(int(np.argmax(blank[codes])), "the row names no series.")
    names = [", ".join(map(_without_trailing_zeros, parts)) for parts in spellings]
    if len(by) == 1 and len({*names}) < len(names):  # Alone, 1.1 and 1.10 are ids and no place.
        names = [re.sub(r"^(-?\d+)\.0*$", r"\1", word) for word in words]
    keys = [unicodedata.normalize("NFKC", name).casefold() for name in names]
    order = sorted(set(keys), key=lambda key: (re.sub(r"\d+", lambda m: m[0].zfill(20), key), key))
    number = {key: n for n, key in enumerate(order)}
    commonest = {keys[code]: names[code] for code in np.argsort(np.bincount(codes), kind="stable")}
    return [commonest[key] for key in order], np.array([number[key] for key in keys])[codes]


def _without_trailing_zeros(name: str) -> str:
    """30.10 and 30.1 are one place."""
    return name.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d*", name) else name


def _id_column(table: Table, times: Times, numeric: list[int], options: TraceOptions) -> list[int]:
    """The column that names the series of each row, if the table is plainly long."""
    if options.aggregate == "count":
        return []
    text = [column for column in table.of_kind(TEXT) if column not in times.columns]
    named = [c for c in text + numeric if ID_NAME.fullmatch(table.name(c).casefold())]
    repeated = len(np.unique(times.seconds)) <= 0.75 * len(times.seconds)
    if repeated and (named or text):
        return (named or text)[:1]
    if len(numeric) == 1 and named and named[0] in text and times.columns:
        return named[:1]
    if repeated and len(numeric) == 2 and are_ids(table.numbers[:, numeric[0]]):
        return numeric[:1]
    return []


def _value_column(table: Table, times: Times, numeric: list[int], wanted: str | None) -> int:
    if wanted:
        return table.find([wanted])[0]
    named = [
        c for c in numeric if len(numeric) == 1 or _VALUE_NAME.fullmatch(table.name(c).casefold())
    ]
    if len(named) != 1:
        cause = f"{table.source} is a long table, and {len(numeric)} columns could be its value."
        loads = [{"value": table.label(c)} for c in numeric if not is_clock(table.numbers[:, c])]
        raise table.refusal(cause, *loads[:_ADVISED_VALUES] or [counting(times.seconds)])
    return named[0]


def _wide(
    table: Table, times: Times, numeric: list[int], wanted: tuple[str, ...] | None
) -> tuple[list[str], list[int]]:
    candidates = sorted({*numeric, *table.of_kind(TEXT)} - {*times.columns})
    names = [table.name(column) or str(place) for place, column in enumerate(candidates)]
    places = [n for n, column in enumerate(candidates) if _is_a_series(table, column)]
    places = column_numbers(names, wanted) if wanted else places
    if not wanted and (left_out := [n for place, n in enumerate(names) if place not in places]):
        table.notes.append(f"Left out the text in: {', '.join(left_out)}.")
    if not places:
        cause = f"{table.source} has no column of loads beside the time."
        guess = counting(times.seconds, by=refusals.source_of(table, candidates))
        raise table.refusal(cause, *[guess] * bool(times.columns), lead="To count its rows, give")
    return [names[place] for place in places], [candidates[place] for place in places]


def _is_a_series(table: Table, column: int) -> bool:
    """Text with digits in it, such as "12 kWh", is a series gone wrong rather than a remark."""
    words = table.words(column)[0] if column in table.texts else ["0"]
    is_few = len(words) <= min(_MOST_CODES, len(table.lines) / 2)
    if is_few:  # Codes such as 4G and 5G start with a digit too.
        words = [word for word in words if not _CODE.fullmatch(word)]
    return sum(bool(re.match(r"\W{0,2}\d|#[A-Z/0]+[!?]", w)) for w in words) > len(words) / 2
