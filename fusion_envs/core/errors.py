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
    """Other options may read the file. The message advises only those that were seen to.

    Attributes:
        guesses: Sets of options to try.
        options: Those that were tried, and worked.
        listing: What the file holds, so that the user can choose.
        way_out: What works if no option does.
    """

    def __init__(self, cause: object, *guesses: Mapping[str, Any], lead: str = "Give") -> None:
        super().__init__(str(cause))
        self.guesses = [{k: v for k, v in own.items() if v is not None} for own in guesses]
        self.options: list[dict[str, Any]] = []
        self.lead = lead
        self.listing = ""
        self.way_out = ""

    def message(self, spell: Callable[[Mapping[str, Any]], str], hint: str = "") -> str:
        """With each set of options as `spell` writes it, and the hint before the way out."""
        joint = " or " if all(len(own) == 1 for own in self.options) else ". Or give "
        advice = f" {self.lead} {joint.join(map(spell, self.options))}." * bool(self.options)
        return "\n".join(filter(None, [self.args[0] + advice, self.listing, hint, self.way_out]))

    def __str__(self) -> str:
        def literal(value: Any) -> str:
            return str(value) if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)

        return self.message(lambda own: ", ".join(f"{k}={literal(v)}" for k, v in own.items()))


def as_refusal(error: InputError, listing: str = "") -> OptionsError:
    """The same error as one that can show a file's columns. A listing that it has is kept."""
    refusal = error if isinstance(error, OptionsError) else OptionsError(error)
    refusal.listing = refusal.listing or listing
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
    nearest = nearest or get_close_matches(str(name), valid, n=1)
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
