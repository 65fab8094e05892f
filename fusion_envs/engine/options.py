"""The `options` of `reset`, of which the environments have none."""

import warnings
from collections.abc import Mapping
from typing import Any

from fusion_envs.core.errors import InputError
from fusion_envs.model.scenario import Scenario

_ARGUMENTS = {"scenario", "trace", "split", "forecaster", "planner", "scheduler", "reward", "seed"}


def check_options(options: Mapping[str, Any] | None) -> None:
    """Refuse what was meant to change the episode. Other keys may be a wrapper's, so they warn."""
    if options is None or options == {"options": 1}:  # PettingZoo's own tests pass this.
        return
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {type(options).__name__}.")
    for name in options:
        if name in _ARGUMENTS or name in Scenario.model_fields or name == "reset_mask":
            raise InputError(
                f"reset() cannot take {name!r} among its options. It takes a seed; for anything "
                "else, make a new environment."
            )
    if options:
        warnings.warn(f"reset() ignores the options {list(options)}.", stacklevel=3)
