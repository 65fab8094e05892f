"""The one exception for a user's mistake, and the wording that goes with it."""

import json
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from operator import attrgetter
from typing import Any

import numpy as np


class InputError(ValueError):
    """A name, setting, file or action is wrong. The message names the cause."""


class FixedError(InputError, AttributeError):
    """An attribute was assigned that cannot change."""


class OptionsError(InputError):
    """A file cannot be read, but other options may read it.

    The message advises only options that were tried on the file, and worked.

    Attributes:
        guesses: Sets of options to try.
        options: The sets that were tried, and worked.
        lead: The words with which the advice starts.
        listing: What the file holds, so that the user can choose.
        way_out: What works if no option does.
    """

    def __init__(self, cause: object, *guesses: Mapping[str, Any], lead: str = "Give") -> None:
        super().__init__(str(cause))
        self.guesses = [_without_none(guess) for guess in guesses]
        self.options: list[dict[str, Any]] = []
        self.lead = lead
        self.listing = ""
        self.way_out = ""

    def message(self, spell: Callable[[Mapping[str, Any]], str], hint: str = "") -> str:
        """The cause with its advice, then the listing, the hint and the way out.

        Args:
            spell: Writes a set of options as the user would type it.
        """
        cause = self.args[0]
        if self.options:
            are_single = all(len(options) == 1 for options in self.options)
            joint = " or " if are_single else ". Or give "
            cause += f" {self.lead} {joint.join(map(spell, self.options))}."
        parts = [cause, self.listing, hint, self.way_out]
        return "\n".join(part for part in parts if part)

    def __str__(self) -> str:
        return self.message(_as_keywords)


def _without_none(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _as_keywords(options: Mapping[str, Any]) -> str:
    """The options as a Python call would give them."""
    keywords = []
    for name, value in options.items():
        literal = str(value) if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)
        keywords.append(f"{name}={literal}")
    return ", ".join(keywords)


def as_refusal(error: InputError, listing: str = "") -> OptionsError:
    """The same error as one that can show a file's columns. A listing that it has is kept."""
    refusal = error if isinstance(error, OptionsError) else OptionsError(error)
    if not refusal.listing:
        refusal.listing = listing
    return refusal


def fixed(path: str) -> Any:
    """An attribute that is read from `path`, and that refuses to be assigned."""

    def refuse(owner: object, value: object) -> None:
        kind = type(owner).__name__
        name = path.rpartition(".")[2].lstrip("_")
        raise FixedError(f"{kind}.{name} is fixed. Make a new {kind} instead.")

    return property(attrgetter(path), refuse, doc="Read-only.")


def suggestion(name: object, valid: Collection[str]) -> str:
    """A sentence to append that offers the nearest valid name, if one is near."""
    nearest = get_close_matches(str(name).lower(), valid, n=1)
    if not nearest:
        nearest = get_close_matches(str(name), valid, n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """Say that `name` is no known `what`, with the nearest match and all valid names."""
    names = sorted(valid)
    return f"Unknown {what} {name!r}.{suggestion(name, names)} Valid: {', '.join(names)}."


def one_of(what: str, name: object, valid: Iterable[str]) -> str:
    """Return `name` if it is valid, and raise otherwise."""
    names = list(valid)
    if not isinstance(name, str) or name not in names:
        raise InputError(unknown(what, name, names))
    return name


def whole_number(what: str, value: object, least: int, most: float = math.inf) -> int:
    """Return `value` as an int if it is a whole number from `least` to `most`."""
    if type(value) is int and least <= value <= most:
        return value
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{what} must be at most {most:,}, not {value!r}.")
    return int(value)


def switch(what: str, value: object) -> bool:
    """Return `value` as a bool if it is one, or is 0 or 1."""
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise InputError(f"{what} must be True or False, not {value!r}.")
    return bool(value)
