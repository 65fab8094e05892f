"""The `options` of `reset`. The only one is `first_row`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.model.demand import Demand
from fusion_envs.model.scenario import Scenario

FIRST_ROW = "first_row"
_ARGUMENTS = {
    "scenario", "trace", "split", "forecaster", "planner", "scheduler", "allocator", "reward",
    "seed",
}  # fmt: skip


def check_options(options: Mapping[str, Any] | None) -> None:
    """Refuse what was meant to change the episode. Other keys may be a wrapper's, so they warn."""
    if options is None:
        return
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {type(options).__name__}.")
    others = [name for name in options if name != FIRST_ROW]
    for name in others:
        if name in _ARGUMENTS or name in Scenario.model_fields or name == "reset_mask":
            raise InputError(
                f"reset() cannot take {name!r} among its options. It takes a seed and "
                f"{FIRST_ROW}; for anything else, make a new environment."
            )
    if others and options != {"options": 1}:  # PettingZoo's own tests pass that.
        warnings.warn(f"reset() ignores the options {others}.", stacklevel=3)


def first_rows(options: Mapping[str, Any] | None, demand: Demand, count: int) -> list[int | None]:
    """The row that the user has chosen for each of so many environments, or None."""
    given = options.get(FIRST_ROW) if options else None
    if given is None:
        return [None] * count
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, str) or not isinstance(given, Sequence):
        given = [given] * count
    if len(given) != count:
        raise InputError(f"Give one {FIRST_ROW}, or one for each of the {count} environments.")
    return [demand.checked_first_row(row) for row in given]
