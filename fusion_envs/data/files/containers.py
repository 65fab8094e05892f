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
from fusion_envs.data.files.opening import check_bytes, checked_encoding
from fusion_envs.data.options import seconds_of
from fusion_envs.data.trace import check_size

_KIND_OF_FORMAT = {
    "Excel": "workbook",
    "NumPy": "array",
    "Parquet": "parquet",
    "tsf": "tsf",
    "JSON": "json",
}
_TSF_STEPS = {
    "minutely": "1min", "half_hourly": "30min", "hourly": "1h", "daily": "24h", "weekly": "168h",
    "monthly": "1", "quarterly": "3", "yearly": "12",
}  # fmt: skip


def kind_of_file(path: Path) -> str:
    """By its content, as names mislead: text, parquet, workbook, array, json or tsf."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        names = zipfile.ZipFile(path).namelist() if head.startswith(b"PK\x03\x04") else []
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if {"[Content_Types].xml", "mimetype"} & {*names}:
        return "workbook"
    if path.suffix.lower() == ".npy" or (names and all(name.endswith(".npy") for name in names)):
        return "array"
    return _KIND_OF_FORMAT.get(format_of(head) or "", "tsf" if path.suffix == ".tsf" else "text")


def sheet_as_text(path: Path, sheet: str | None) -> str:
    """With tabs between its cells, so that it is read like any other table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_unpacked_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
        chosen = book.get_sheet_by_name(_part(path, "sheet", filled, sheet))
        check_size(path, chosen.total_height, chosen.total_width)
        rows = chosen.to_python(skip_empty_area=False)
    except (CalamineError, OSError) as error:
        raise InputError(f"Cannot read {path} as a workbook: {error}.") from None
    text, first = io.StringIO(), (chosen.start or (0, 0))[1]
    csv.writer(text, delimiter="\t").writerows([*map(_cell_text, row[first:])] for row in rows)
    return text.getvalue()


def read_array(path: Path, key: str | None) -> np.ndarray:
    try:
        _check_unpacked_size(path)
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            if key is not None:
                raise InputError(f"{path} holds one array, so it has no use for the option sheet.")
            return loaded
        with loaded:
            return loaded[_part(path, "array", loaded.files, key)]
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as an array of numbers: {error}") from None


def read_parquet(path: Path) -> Any:
    import pyarrow as pa
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(path)
        facts = file.metadata
        check_size(path, facts.num_rows, facts.num_columns)
        check_bytes(
            path, sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
        )
        return file.read().to_pandas()
    except (pa.ArrowException, OSError, TypeError) as error:
        raise InputError(f"Cannot read {path} as a flat Parquet table: {error}") from None


def read_tsf(path: Path, encoding: str | None) -> Any:
    """A DataFrame with a column for each series. It has times where the file gives them."""
    import pandas as pd

    step, series = None, {}
    for number, line in enumerate(_text_of(path, encoding).splitlines(), start=1):
        if line.startswith("@frequency"):
            word = _TSF_STEPS.get(line.split()[-1], line.split()[-1])
            if word.isdigit():  # Months, whose lengths differ.
                step = pd.DateOffset(months=int(word))
            elif word[0].isdigit():
                step = pd.Timedelta(seconds=seconds_of("@frequency", word.replace("_", "")))
        elif line.strip() and line[0] not in "#@":
            *attributes, numbers = line.split(":")
            try:
                values = np.array(numbers.replace("?", "nan").split(","), np.float64)
                start = pd.to_datetime(attributes[1:], format="%Y-%m-%d %H-%M-%S", errors="coerce")
                if attributes[0] in series:
                    raise ValueError(f"{attributes[0]} is there twice")
                own = series[attributes[0]] = pd.Series(values)
                if step:
                    own.index = pd.date_range([*start.dropna(), "1970"][0], None, len(own), step)
            except (ValueError, IndexError) as error:
                raise InputError(f"{path}, line {number}: not a .tsf series ({error}).") from None
    return pd.DataFrame(series)


def read_points(path: Path, encoding: str | None) -> Any:
    """A DataFrame of GeoJSON points: latitude, longitude, and then their plain properties."""
    import pandas as pd

    text = _text_of(path, encoding)
    try:
        content, rows = json.loads(text), []
        for number, feature in enumerate(content.get("features") or [content], start=1):
            if (feature.get("geometry") or {}).get("type") != "Point":
                raise ValueError(f"feature {number} is no Point")
            longitude, latitude = map(float, feature["geometry"]["coordinates"][:2])
            facts = {"id": feature.get("id"), **(feature.get("properties") or {})}.items()
            plain = {k: v for k, v in facts if isinstance(v, str | int | float)}
            rows.append({"GeoJSON north": latitude, "GeoJSON east": longitude, **plain})
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is JSON, but no collection of GeoJSON points: {error}.") from None
    return pd.DataFrame(rows)


def _text_of(path: Path, encoding: str | None) -> str:
    check_bytes(path, path.stat().st_size)
    try:
        return decode(path.read_bytes(), encoding and checked_encoding(encoding)).lstrip("\ufeff")
    except UnicodeError as error:
        raise InputError(
            f"Cannot decode {path} ({error}). Name its code page by encoding."
        ) from None


def _part(path: Path, what: str, names: list[str], wanted: str | None) -> str:
    if not names:
        raise InputError(f"{path} is empty.")
    if wanted is None and len(names) > 1:
        cause = f"{path} has {len(names)} {what}s for the option sheet: {', '.join(names[:30])}."
        raise OptionsError(cause, *({"sheet": name} for name in names[:3]))
    return names[0] if wanted is None else one_of(f"{what} of {path}:", wanted, names)


def _check_unpacked_size(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(member.file_size for member in archive.infolist()))


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if getattr(cell, "microsecond", 0) and hasattr(
        cell, "timestamp"
    ):  # Days as floats are inexact.
        return str(np.datetime64(cell, "us") + np.timedelta64(5000, "us"))[:22]
    return str(cell)
