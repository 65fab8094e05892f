"""The one exception for a user's mistake, and the wording that goes with it."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral


class InputError(ValueError):
    """A name, setting, file or action is wrong. The message names the cause."""


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """Say that `name` is no known `what`, with the nearest match and all valid names."""
    names = sorted(valid)
    nearest = get_close_matches(str(name).lower(), names, n=1)
    nearest = nearest or get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {what} {name!r}.{hint} Valid: {', '.join(names)}."


def one_of(what: str, name: object, valid: Iterable[str]) -> str:
    """Return `name` if it is valid, and raise otherwise."""
    names = list(valid)
    if not isinstance(name, str) or name not in names:
        raise InputError(unknown(what, name, names))
    return name


def whole_number(what: str, value: object, least: int) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
