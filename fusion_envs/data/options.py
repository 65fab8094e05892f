"""How a file is to be read: the options of `load_trace`, of experiments and of `fusion trace`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from fusion_envs.core.errors import InputError
from fusion_envs.core.settings import Settings

HOUR, DAY = 3600, 86_400
UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": float(HOUR)}


def _as_name(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _as_names(value: Any) -> Any:
    if isinstance(value, bool) or value is None:
        return value
    return tuple(map(str, [value] if isinstance(value, str | int) else value)) or None


Name = Annotated[str | None, BeforeValidator(_as_name)]
Names = Annotated[tuple[str, ...] | None, BeforeValidator(_as_names)]


class FileOptions(Settings):
    """How a file becomes a table."""

    header: bool | None = None
    encoding: str | None = None
    sheet: Name = None
    decimal: Literal["point", "comma"] | None = None


class MapOptions(FileOptions):
    """A file of sites or of travel times."""

    file: Path
    name: Name = None
    """The column that names the sites."""
    box: tuple[tuple[float, float], tuple[float, float]] | None = None
    """Two opposite corners, as [x, y] or [latitude, longitude]. Sites outside are left out."""
    settings: bool = True
    """Whether to read the columns speed, seats and price."""


class TraceOptions(FileOptions):
    """`load_trace` explains each."""

    columns: Names = None
    resample: str | None = None
    dates: Literal["day-first", "month-first"] | None = None
    time: Annotated[tuple[str, ...] | bool | None, BeforeValidator(_as_names)] = None
    by: Names = None
    value: Name = None
    aggregate: Literal["sum", "mean", "count"] | None = None
    step: str | None = None
    unit: Literal["s", "ms", "min", "h"] | None = None
    transpose: bool = False


def seconds_of(option: str, step: str) -> float:
    """A step such as 15min, in seconds."""
    import pandas as pd

    try:
        text = step if step[0].isdigit() else "1" + step
        seconds = pd.Timedelta(text.lower().replace("d", "D")).total_seconds()
    except (ValueError, IndexError):
        seconds = 0.0
    if not seconds >= 1e-3 or step.isdigit():
        raise InputError(f"{option} cannot be {step!r}. Give a step such as 15min, 1h or 24h.")
    return seconds
