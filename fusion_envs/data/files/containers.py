"""Files that are no delimited text: workbooks, Parquet, arrays, GeoJSON and Monash's .tsf."""

import csv
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fusion_envs.core.errors import InputError, OptionsError, one_of
from fusion_envs.core.text import decode, format_of
from fusion_envs.data.files.opening import (
    FORMAT_BYTES,
    ZIP_MAGIC,
    check_bytes,
    checked_encoding,
    undecodable,
)
from fusion_envs.data.options import seconds_of
from fusion_envs.data.trace import check_size

_KIND_OF_FORMAT = {
    "Excel": "workbook",
    "NumPy": "array",
    "Parquet": "parquet",
    "tsf": "tsf",
    "JSON": "json",
}
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
"""A zip archive with one of these is Excel's or OpenDocument's."""
_TSF_STEPS = {
    "minutely": "1min", "half_hourly": "30min", "hourly": "1h", "daily": "24h", "weekly": "168h",
    "monthly": "1", "quarterly": "3", "yearly": "12",
}  # fmt: skip
"""A bare number counts months, whose lengths differ."""
_LISTED_PARTS = 30
_ADVISED_PARTS = 3


def kind_of_file(path: Path) -> str:
    """By its content, as names mislead: text, parquet, workbook, array, json or tsf."""
    try:
        with path.open("rb") as file:
            head = file.read(FORMAT_BYTES)
        names = zipfile.ZipFile(path).namelist() if head.startswith(ZIP_MAGIC) else []
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if _WORKBOOK_MEMBERS.intersection(names):
        return "workbook"
    is_npz = names and all(name.endswith(".npy") for name in names)
    if is_npz or path.suffix.lower() == ".npy":
        return "array"
    file_format = format_of(head)
    if file_format in _KIND_OF_FORMAT:
        return _KIND_OF_FORMAT[file_format]
    return "tsf" if path.suffix == ".tsf" else "text"


def sheet_as_text(path: Path, sheet: str | None) -> str:
    """A workbook's sheet with tabs between its cells, to be read like any other table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_unpacked_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
        chosen = book.get_sheet_by_name(_chosen_part(path, "sheet", filled, sheet))
        check_size(path, chosen.total_height, chosen.total_width)
        rows = chosen.to_python(skip_empty_area=False)
    except (CalamineError, OSError) as error:
        raise InputError(f"Cannot read {path} as a workbook: {error}.") from None
    # Empty columns on the left are cut. Empty rows on top stay, so that lines keep their numbers.
    first_column = chosen.start[1] if chosen.start else 0
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t")
    writer.writerows(list(map(_cell_text, row[first_column:])) for row in rows)
    return text.getvalue()


def read_array(path: Path, key: str | None) -> np.ndarray:
    """The array of an .npy file, or the one under `key` in an .npz archive."""
    try:
        _check_unpacked_size(path)
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            if key is not None:
                raise InputError(f"{path} holds one array, so it has no use for the option sheet.")
            return loaded
        with loaded:
            return loaded[_chosen_part(path, "array", loaded.files, key)]
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as an array of numbers: {error}") from None


def read_parquet(path: Path) -> Any:
    """A DataFrame. Its size is checked from the metadata, before anything is unpacked."""
    import pyarrow as pa
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(path)
        facts = file.metadata
        check_size(path, facts.num_rows, facts.num_columns)
        groups = [facts.row_group(n) for n in range(facts.num_row_groups)]
        check_bytes(path, sum(group.total_byte_size for group in groups))
        return file.read().to_pandas()
    except (pa.ArrowException, OSError, TypeError) as error:
        raise InputError(f"Cannot read {path} as a flat Parquet table: {error}") from None


def read_tsf(path: Path, encoding: str | None) -> Any:
    """A DataFrame with a column for each series. It has times where the file gives them."""
    import pandas as pd

    step = None
    series = {}
    for number, line in enumerate(_text_of(path, encoding).splitlines(), start=1):
        if line.startswith("@frequency"):
            if (known_step := _tsf_step(line.split()[-1])) is not None:
                step = known_step
        elif line.strip() and line[0] not in "#@":
            # A series is written as name:attribute:…:value,value,… One attribute may be its start.
            *attributes, numbers = line.split(":")
            try:
                values = np.array(numbers.replace("?", "nan").split(","), np.float64)
                dates = pd.to_datetime(attributes[1:], format="%Y-%m-%d %H-%M-%S", errors="coerce")
                name = attributes[0]
                if name in series:
                    raise ValueError(f"{name} is there twice")
                series[name] = pd.Series(values)
                if step:
                    start = next(iter(dates.dropna()), "1970")
                    series[name].index = pd.date_range(start, periods=len(values), freq=step)
            except (ValueError, IndexError) as error:
                raise InputError(f"{path}, line {number}: not a .tsf series ({error}).") from None
    return pd.DataFrame(series)


def _tsf_step(frequency: str) -> Any:
    """The step for a frequency such as hourly or 10_minutes, or None for an unknown word."""
    import pandas as pd

    step = _TSF_STEPS.get(frequency, frequency)
    if step.isdigit():
        return pd.DateOffset(months=int(step))
    if step[0].isdigit():
        return pd.Timedelta(seconds=seconds_of("@frequency", step.replace("_", "")))
    return None


def read_points(path: Path, encoding: str | None) -> Any:
    """A DataFrame of GeoJSON points: latitude, longitude, and then their plain properties."""
    import pandas as pd

    text = _text_of(path, encoding)
    try:
        content = json.loads(text)
        features = content.get("features") or [content]  # The file may be a single feature.
        rows = [_point_row(feature, number) for number, feature in enumerate(features, start=1)]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is JSON, but no collection of GeoJSON points: {error}.") from None
    return pd.DataFrame(rows)


def _point_row(feature: Any, number: int) -> dict[str, Any]:
    geometry = feature.get("geometry") or {}
    if geometry.get("type") != "Point":
        raise ValueError(f"feature {number} is no Point")
    longitude, latitude = map(float, geometry["coordinates"][:2])  # A height may follow.
    facts = {"id": feature.get("id"), **(feature.get("properties") or {})}
    plain = {name: fact for name, fact in facts.items() if isinstance(fact, str | int | float)}
    return {"GeoJSON north": latitude, "GeoJSON east": longitude, **plain}


def _text_of(path: Path, encoding: str | None) -> str:
    check_bytes(path, path.stat().st_size)
    content = path.read_bytes()
    try:
        if encoding:
            encoding = checked_encoding(encoding)
        return decode(content, encoding).lstrip("\ufeff")
    except UnicodeError as error:
        raise undecodable(path, error) from None


def _chosen_part(path: Path, what: str, names: list[str], wanted: str | None) -> str:
    """The sheet or array that the option `sheet` names. A file with only one needs no option."""
    if not names:
        raise InputError(f"{path} is empty.")
    if wanted is not None:
        return one_of(f"{what} of {path}:", wanted, names)
    if len(names) > 1:
        listed = ", ".join(names[:_LISTED_PARTS])
        cause = f"{path} has {len(names)} {what}s for the option sheet: {listed}."
        guesses = [{"sheet": name} for name in names[:_ADVISED_PARTS]]
        raise OptionsError(cause, *guesses)
    return names[0]


def _check_unpacked_size(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(member.file_size for member in archive.infolist()))


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if getattr(cell, "microsecond", 0) and hasattr(cell, "timestamp"):
        # A workbook holds a date and time as an inexact number of days, so round it to 0.01 s.
        half_up = np.datetime64(cell, "us") + np.timedelta64(5000, "us")
        return str(half_up)[: len("2024-01-31T09:30:00.00")]
    return str(cell)
