"""Settings as typed records: read from TOML, checked whole, every fault named at once."""

import tomllib
import warnings
from pathlib import Path
from typing import Any, Self, get_args

import pydantic

from fusion_envs.core.errors import InputError, unknown
from fusion_envs.core.storage import FORMAT, check_format
from fusion_envs.core.text import decode, encoding_of, is_other_script

MAX_FILE_BYTES = 10_000_000


class Settings(pydantic.BaseModel):
    """An immutable record whose constructor raises `InputError` with a line for each fault."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            faults = [_describe(type(self), fault) for fault in _true_faults(error.errors())]
            raise InputError("\n".join(dict.fromkeys(faults))) from None

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _refuse_true_as_one(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
            raise ValueError(f"it is not a switch, so it cannot be {str(value).lower()}")
        return value

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some settings changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**(given | changes))


def name_of(source: object) -> str:
    """How a stored file refers to code. An object is known only by its class or function."""
    if isinstance(source, str):
        return source
    return f"<{getattr(source, '__name__', type(source).__name__)}>"


def _true_faults(faults: list[Any]) -> list[Any]:
    """The faults, less those of a list that is too short only for lack of its faulty entries.

    Pydantic drops such entries before it counts.
    """

    def has_faulty_entry(place: tuple[Any, ...]) -> bool:
        locations = (fault["loc"] for fault in faults)
        return any(inner != place and inner[: len(place)] == place for inner in locations)

    return [
        fault
        for fault in faults
        if not (fault["type"] == "too_short" and has_faulty_entry(fault["loc"]))
    ]


def _describe(model: type[Settings], fault: Any) -> str:
    """One of pydantic's faults in our words. Each line starts with the setting, as in `uavs[1]`."""
    steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"]]
    place = "".join(steps).lstrip(".")
    if fault["type"] == "extra_forbidden":
        return unknown("setting", place, model.model_fields)
    if fault["type"] == "value_error":
        message = str(fault["ctx"]["error"]).rstrip(".")
    elif fault["type"] == "missing":
        message = "it is required"
    else:
        message = f"{fault['msg']}, not {str(fault['input'])[:60]!r}"
    prefix = f"{place}: " if place else ""
    return "\n".join(prefix + line for line in f"{message}.".splitlines())


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's table, less its optional `format` key, which is checked."""
    content = _content_of(path)
    is_legacy = encoding_of(content) == "cp1252"
    is_foreign = is_legacy and is_other_script(content)
    save_again = f"{path} is neither UTF-8 nor Western text. Save it as UTF-8."
    try:
        # Latin-1 takes any bytes, so foreign words that stand only in comments do no harm.
        table = tomllib.loads(decode(content, "latin-1" if is_foreign else None))
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        hint = f" {save_again}" if is_foreign or isinstance(error, UnicodeError) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    if is_legacy and not str(table).isascii():
        if is_foreign:
            raise InputError(save_again)
        warnings.warn(f"{path} is not UTF-8, and was read as Windows-1252.", stacklevel=2)
    check_format(path, table.pop("format", FORMAT))
    return table


def _content_of(path: Path) -> bytes:
    """The bytes of a file of settings, which must be neither huge nor empty."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not content.strip():
        raise InputError(f"{path} is empty.")
    return content
