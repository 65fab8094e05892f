"""Layouts that would pass for a table of loads. Each is refused with the options that read it."""

import re

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.data.files.cells import NUMBER, TEXT, TIME, kind_of
from fusion_envs.data.files.table import Table
from fusion_envs.data.files.times import Times, are_unix_times, is_irregular, rises, unix_unit
from fusion_envs.data.options import spelt

ID_NAME = re.compile(r"(.*[ _])?(id|name|series|site|client|station|server|cell|meter|variable)")
COUNTING = spelt(aggregate="count", resample="1h")


def refuse_other_layouts(table: Table, times: Times, numeric: list[int], by: list[int]) -> None:
    text = [column for column in table.of_kind(TEXT) if column not in times.columns]
    if times.columns:
        _refuse_events(table, times, numeric, text, by)
        return
    _refuse_series_in_rows(table, numeric, text)
    _refuse_overlooked_times(table, numeric, text)
    if 0 in text:
        raise table.error(
            0,
            f"{table.cell(0, 0)!r} is neither a time nor a number. If it names a series, give "
            f"{spelt(by=table.label(0))}, with {spelt(transpose=True)} if that fills the row. If "
            f"it labels the row, give {spelt(time=False)} and step.",
        )


def are_ids(values: np.ndarray) -> bool:
    return not (values % 1).any() and len(np.unique(values)) <= len(values) / 4


def most_distinct(table: Table, columns: list[int]) -> str:
    return table.label(max(columns, key=lambda column: (len(table.words(column)[0]), column)))


def _refuse_series_in_rows(table: Table, numeric: list[int], text: list[int]) -> None:
    steps = [column for column in numeric if kind_of(table.name(column)) in (NUMBER, TIME)]
    dates = [column for column in steps if kind_of(table.name(column)) == TIME]
    if len(steps if text else dates) > max(2, len(numeric) / 2):
        others = text or [column for column in numeric if column not in steps]
        advice = spelt(transpose=True, by=most_distinct(table, others) if others else None)
        raise InputError(f"{table.source} seems to have a series in each row. Give {advice}.")


def _refuse_events(
    table: Table, times: Times, numeric: list[int], text: list[int], by: list[int]
) -> None:
    """Irregular times may be a meter's, but not if each row has a source or an end."""
    moments, source = np.unique(times.seconds), _source(table, numeric, text, by)
    stamps = [table.cell(0, column) for column in table.of_kind(TIME)]
    has_ends = sum(bool(re.search(r"\d[ T]\d\d?:", stamp)) for stamp in stamps) > 1
    is_log = len(times.seconds) < 1.5 * len(moments) if by else source or has_ends
    only_places = isinstance(source, list) and len(numeric) == 2
    if only_places or (is_log and is_irregular(moments)):
        sign = "its only numbers are positions" if only_places else "its times are irregular"
        time, unit = table.label(times.columns[0]), None if times.dated else "s"
        raise InputError(
            f"{table.source} looks like a log of events, as {sign}. Count them "
            f"with {spelt(time=time, unit=unit, by=source)}, {COUNTING}. If it holds loads, name "
            "their columns with columns, or their series with by."
        )


def _refuse_overlooked_times(table: Table, numeric: list[int], text: list[int]) -> None:
    for column in numeric:
        values = table.numbers[:, column]
        is_named = re.search("timestamp|(^|_| )(ts|time)$", table.name(column).casefold())
        if not (are_unix_times(values) or (is_named and (text or rises(values)))):
            continue
        others = [other for other in numeric if other != column]
        ids = [other for other in others if are_ids(table.numbers[:, other])]
        source = _source(table, others, text, []) or next(map(table.label, ids), None)
        advice = spelt(time=table.label(column), unit=None if unix_unit(values) else "s", by=source)
        if source and others:
            total = spelt(value=table.label(others[-1]), aggregate="sum")
            advice += f", and then {total} for loads, or {COUNTING} for events"
        raise InputError(
            f"{table.source} seems to have times in the column {table.label(column)!r}. Give "
            f"{advice}. If it has no times, give {spelt(time=False)}."
        )


def _source(
    table: Table, numeric: list[int], text: list[int], by: list[int]
) -> str | list[str] | None:
    """The column that most likely says where each row is from."""
    place = [table.label(c) for c in numeric if re.match("lat|lon|lng", table.name(c).casefold())]
    sizes = {c: np.bincount(table.words(c)[1]) for c in text if "" not in table.words(c)[0]}
    groups = [column for column in sizes if sizes[column].max() < 0.8 * len(table.lines)]
    ids = [c for c in numeric if ID_NAME.fullmatch(table.name(c).casefold())]
    ids += [c for c in numeric if re.search("[a-z]I[Dd]$", table.name(c))]
    columns = by + sorted(groups, key=lambda column: len(sizes[column])) + ids
    return place if len(place) == 2 else next(map(table.label, columns), None)
