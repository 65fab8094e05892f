"""Which columns name a series and which hold its loads.

A wide table has a column for each series. A long one has a row for each series and time, with the
series' name in one column and its value in another.

The options decide. Without them, only a plainly wide or long table is read. Any other is refused.
"""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from fusion_envs.data.files import refusals
from fusion_envs.data.files.cells import MISSING, NUMBER, SPREADSHEET_ERROR, TEXT, kind_of
from fusion_envs.data.files.refusals import ID_NAME, are_ids, counting, is_clock, text_columns
from fusion_envs.data.files.table import Table
from fusion_envs.data.files.times import Times
from fusion_envs.data.options import TraceOptions
from fusion_envs.data.trace import column_numbers

_VALUE_NAME = re.compile(r"(.*[ _])?(value|load|demand|target|y)")
_ADVISED_VALUES = 5
"""At most so many columns are advised as the value, because each takes another reading."""
_DISTINCT_TIMES_SHARE = 0.75
"""Times repeat, as a long table's do, if the distinct ones are at most this share of the rows."""
_RARE_ROWS = 3
_RARE_FACTOR = 10
"""A series is rare with at most `_RARE_ROWS` rows, if the usual one has so many times more."""
_FAILED_NUMBER = re.compile(rf"\W{{0,2}}\d|{SPREADSHEET_ERROR}")  # 12 kWh, <5, #DIV/0!
_CODE = re.compile(r"\d{1,2}[A-Z][A-Za-z+]*")  # 4G, 5G+
_MOST_CODES = 10
"""With more distinct words, a column of cells such as 30W holds loads with a unit, not codes."""


class Rows(NamedTuple):
    """A table's rows, ready to be put in their places."""

    names: list[str]
    series: np.ndarray | None
    """The series of each row of a long table. A wide one has a column of `values` for each name."""
    values: np.ndarray
    reading: str
    """How the table was read, in words."""
    are_chosen: bool = False
    """Whether the series are a wide table's columns, among which `columns` has chosen already."""


def rows_of_table(table: Table, times: Times, options: TraceOptions) -> Rows:
    """The table's series and values, read as a wide table, a long one, or a single series."""
    numeric = _possible_loads(table, times, options)
    by = table.find(options.by) if options.by else _id_column(table, times, numeric, options)
    is_told = options.aggregate or options.by or options.columns or options.time is False
    if not is_told:
        refusals.refuse_other_layouts(table, times, numeric, by)

    how = f"the {options.aggregate} of " if options.aggregate else ""
    if not by and not options.value and options.aggregate != "count":
        names, columns = _wide(table, times, numeric, options.columns)
        if not options.columns:
            refusals.refuse_positions(table, times, columns)
        line = "row" if options.transpose else "column"
        reading = f"{how}a {line} for each series"
        return Rows(
            names, series=None, values=table.values(columns), reading=reading, are_chosen=True
        )

    if options.aggregate == "count":
        what = "rows"
        values = _counted(table, options.value)
    else:
        column = _value_column(table, times, [c for c in numeric if c not in by], options.value)
        if not options.value:
            refusals.refuse_positions(table, times, [column])
        what = table.label(column)
        values = table.values([column])
    if not by:
        return Rows([what], series=None, values=values, reading=f"{how}{what!r} as one series")

    names, series = series_of(table, by)
    refusals.check_series(table, times, series)
    _note_spellings(table, names)
    if not (options.columns or options.aggregate):
        guessed_by = None if options.by else table.label(by[0])
        _question_rare_series(table, names, series, guessed_by)
    labels = ", ".join(repr(table.label(column)) for column in by)
    return Rows(names, series=series, values=values, reading=f"{how}{what!r} by {labels}")


def series_of(table: Table, by: list[int]) -> tuple[list[str], np.ndarray]:
    """The series' names, and each row's series. Letter case and Unicode forms part no series.

    They are sorted as people would sort them, so that the order of the rows does not matter.
    """
    spellings, codes = _spellings(table, by)
    is_blank = np.array(["" in cells for cells in spellings])
    if is_blank.any():
        raise table.error(int(np.argmax(is_blank[codes])), "the row names no series.")
    names = [", ".join(map(_without_trailing_zeros, cells)) for cells in spellings]
    if len(by) == 1 and len(set(names)) < len(names):
        # In a single column, 1.1 and 1.10 are two ids and no position. Only 1.0 and 1 are the same.
        names = [re.sub(r"^(-?\d+)\.0*$", r"\1", cell) for (cell,) in spellings]

    keys = [unicodedata.normalize("NFKC", name).casefold() for name in names]
    order = sorted(set(keys), key=_natural_order)
    series_of_key = {key: n for n, key in enumerate(order)}
    series_of_spelling = np.array([series_of_key[key] for key in keys])
    # Each series is named by its commonest spelling, which is the last to be written here.
    rarest_first = np.argsort(np.bincount(codes), kind="stable")
    name_of_key = {keys[code]: names[code] for code in rarest_first}
    return [name_of_key[key] for key in order], series_of_spelling[codes]


def _spellings(table: Table, by: list[int]) -> tuple[list[list[str]], np.ndarray]:
    """The distinct combinations of cells in the columns `by`, and which of them each row has."""
    words, codes = table.words(by[0])
    spellings = [[word] for word in words]
    for column in by[1:]:
        words, word_codes = table.words(column)
        pair_codes = codes.astype(np.int64) * len(words) + word_codes
        pairs, codes = np.unique(pair_codes, return_inverse=True)
        spellings = [[*spellings[pair // len(words)], words[pair % len(words)]] for pair in pairs]
    return spellings, codes


def _without_trailing_zeros(name: str) -> str:
    """As latitudes, 30.10 and 30.1 are one place."""
    return name.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d*", name) else name


def _natural_order(name: str) -> tuple[str, str]:
    """A key that sorts site2 before site10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


def _possible_loads(table: Table, times: Times, options: TraceOptions) -> list[int]:
    """The columns of numbers but for the times and, unless options choose, remarks and dates."""
    numeric = [column for column in table.of_kind(NUMBER) if column not in times.columns]
    if options.columns or options.value:
        return numeric
    if remarks := [column for column in numeric if _has_only_words(table, column)]:
        table.notes.append(f"Left out the text in: {', '.join(map(table.label, remarks))}.")
        numeric = [column for column in numeric if column not in remarks]
    if options.aggregate == "count":
        return numeric
    if calendar := refusals.date_columns(table, times, numeric):
        table.notes.append(f"Left out, as dates: {', '.join(map(table.label, calendar))}.")
        numeric = [column for column in numeric if column not in calendar]
    return numeric


def _has_only_words(table: Table, column: int) -> bool:
    """Whether a column has words and no number, as one that names the rare holidays has.

    Such a column is empty or None in most rows, and so passed for numbers in the first lines.
    """
    return column in table.faults and bool(np.isnan(table.numbers[:, column]).all())


def _id_column(table: Table, times: Times, numeric: list[int], options: TraceOptions) -> list[int]:
    """The column that names the series of each row if the table is plainly long, or else none."""
    if options.aggregate == "count":
        return []
    text = text_columns(table, times)
    named = [c for c in text + numeric if ID_NAME.fullmatch(table.name(c).casefold())]
    times_repeat = len(np.unique(times.seconds)) <= _DISTINCT_TIMES_SHARE * len(times.seconds)
    if times_repeat and named:
        return named[:1]
    if times_repeat and text:
        return text[:1]
    # A time, a name and one value make a long table even if each series has times of its own.
    if times.columns and named and named[0] in text and len(numeric) == 1:
        return named[:1]
    # A time and two numbers make a long table if the first number looks like an id.
    if times_repeat and len(numeric) == 2 and are_ids(table.numbers[:, numeric[0]]):
        return numeric[:1]
    return []


def _wide(
    table: Table, times: Times, numeric: list[int], wanted: tuple[str, ...] | None
) -> tuple[list[str], list[int]]:
    """The names and the columns of a wide table's series. Unnamed series count from 0."""
    candidates = sorted({*numeric, *table.of_kind(TEXT)} - {*times.columns})
    names = [table.name(column) or str(place) for place, column in enumerate(candidates)]
    if wanted:
        places = column_numbers(names, wanted)
    else:
        places = [place for place, column in enumerate(candidates) if _is_a_series(table, column)]
        if left_out := [name for place, name in enumerate(names) if place not in places]:
            table.notes.append(f"Left out the text in: {', '.join(left_out)}.")
    if not places:
        cause = f"{table.source} has no column of loads beside the time."
        guesses = []
        if times.columns:
            guesses.append(counting(times.seconds, by=refusals.source_of(table, candidates)))
        raise table.refusal(cause, *guesses, lead="To count its rows, give")
    return [names[place] for place in places], [candidates[place] for place in places]


def _is_a_series(table: Table, column: int) -> bool:
    """Whether a column holds numbers, or text such as "12 kWh" that was meant as numbers.

    Such text is refused when its values are read, while a column of remarks is only left out.
    """
    if column not in table.texts:
        return True
    words, _ = table.words(column)
    if len(words) <= min(_MOST_CODES, len(table.lines) / 2):
        # Codes such as 4G and 5G start with a digit too.
        words = [word for word in words if not _CODE.fullmatch(word)]
    failed_numbers = [word for word in words if _FAILED_NUMBER.match(word)]
    return len(failed_numbers) > len(words) / 2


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


def _value_column(table: Table, times: Times, numeric: list[int], wanted: str | None) -> int:
    """A long table's column of values: the option `value`, the only one, or the one so named."""
    if wanted:
        return table.find([wanted])[0]
    if len(numeric) == 1:
        return numeric[0]
    named = [column for column in numeric if _VALUE_NAME.fullmatch(table.name(column).casefold())]
    if len(named) == 1:
        return named[0]
    cause = f"{table.source} is a long table, and {len(numeric)} columns could be its value."
    loads = [column for column in numeric if not is_clock(table.numbers[:, column])]
    if not loads:
        raise table.refusal(cause, counting(times.seconds))
    guesses = [{"value": table.label(column)} for column in loads[:_ADVISED_VALUES]]
    raise table.refusal(cause, *guesses)


def _note_spellings(table: Table, names: list[str]) -> None:
    """Note names that differ only in the signs around them, as the typed Gate and Gate* do."""
    with_letters = [name for name in names if re.search(r"[^\W\d]", name)]
    stems = Counter(re.sub(r"^\W+|\W+$", "", name) for name in with_letters)
    if twins := [stem for stem, count in stems.items() if count > 1]:
        table.notes.append(
            f"{twins[0]!r} has several spellings, which count as series of their own."
        )


def _question_rare_series(
    table: Table, names: list[str], series: np.ndarray, guessed_by: str | None
) -> None:
    """A series with hardly any row may be a misspelling of another.

    It is refused if the column of names was guessed, and only noted if the user chose the column.
    """
    counts = np.bincount(series)
    if counts.min() > min(_RARE_ROWS, np.median(counts) / _RARE_FACTOR):
        return
    row = int(np.argmax(series == counts.argmin()))
    rarity = f"{names[series[row]]!r} has only {counts.min()} rows."
    if guessed_by:
        cause = f"the series {rarity} Correct its name, or leave it out by the option columns."
        raise table.refusal(table.error(row, cause), {"by": guessed_by}, lead="Or keep it with")
    table.notes.append(f"The series {rarity}")
