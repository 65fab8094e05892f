"""How a file is to be read: the options of `load_trace`, of experiments and of `fusion trace`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator

from fusion_envs.core.errors import InputError
from fusion_envs.core.settings import Settings

HOUR = 3600
DAY = 86_400
UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": float(HOUR)}
"""The seconds in each value of the option `unit`."""
_SHORTEST_STEP = 1e-3  # Seconds.


def _as_name(value: Any) -> Any:
    """A column without a name goes by its number, which may be given as an int."""
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    return value


def _as_names(value: Any) -> Any:
    """One name or several as a tuple. An empty list counts as an option that is not given."""
    if isinstance(value, bool) or value is None:
        return value
    if isinstance(value, str | int):
        return (str(value),)
    names = tuple(map(str, value))
    return names if names else None


def _as_separator(text: str | None) -> str | None:
    """A tab is hard to type in a shell, so a backslash and a t stand for one."""
    if text is None:
        return None
    if not text or any(sign in text for sign in '"\r\n'):
        raise ValueError("it must be one or more characters, and no quote or line break")
    return text.replace("\\t", "\t")


Name = Annotated[str | None, BeforeValidator(_as_name)]
Names = Annotated[tuple[str, ...] | None, BeforeValidator(_as_names)]


class FileOptions(Settings):
    """How a file becomes a table."""

    header: bool | None = None
    encoding: str | None = None
    sheet: Name = None
    decimal: Literal["point", "comma"] | None = None
    separator: Annotated[str | None, AfterValidator(_as_separator)] = None

    def refuse(self, source: object, *names: str) -> None:
        """Raise if any of these options is given: an option is obeyed or refused, never ignored."""
        for name in names:
            if getattr(self, name) != type(self).model_fields[name].default:
                raise InputError(f"{source} has no use for the option {name}.")

    def refuse_those_of_text(self, source: object) -> None:
        """Refuse the options of text files, for a source such as Parquet that names its columns."""
        self.refuse(source, "separator", "sheet")
        if self.header is False:
            raise InputError(f"{source} has its own names of columns, so header cannot be false.")
        self.refuse_code_page(source)

    def refuse_code_page(self, source: object) -> None:
        """Refuse any encoding but UTF-8, for a source that holds its text as Unicode."""
        if self.encoding and not self.encoding.lower().replace("-", "").startswith("utf8"):
            self.refuse(source, "encoding")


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
    """A file of loads. `load_trace` explains each option."""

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
        text = step if step[0].isdigit() else "1" + step  # "h" means "1h".
        seconds = pd.Timedelta(text.lower().replace("d", "D")).total_seconds()
    except (ValueError, IndexError):
        seconds = 0.0
    # The comparison also refuses NaN. Pandas would take a bare number for nanoseconds.
    if not seconds >= _SHORTEST_STEP or step.isdigit():
        raise InputError(f"{option} cannot be {step!r}. Give a step such as 15min, 1h or 24h.")
    return seconds
