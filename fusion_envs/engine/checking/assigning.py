"""Settings that are assigned to an environment, which has already read its scenario."""

import warnings
from typing import Any

from fusion_envs.core.errors import FixedError
from fusion_envs.core.private import is_shipped
from fusion_envs.model.scenario import Scenario

_SETTINGS = frozenset(Scenario.model_fields)


def refuse_setting(env: object, name: str) -> None:
    """For a vector's `set_attr`, which is meant to change its environments."""
    if name in _SETTINGS:
        raise FixedError(_is_fixed(env, name))


class FixedSettings:
    """A base for environments. It warns, but not in a user's subclass, which may use the name."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS and is_shipped(self):
            warnings.warn(_is_fixed(self, name), stacklevel=2)
        super().__setattr__(name, value)


def _is_fixed(env: object, name: str) -> str:
    kind = type(env).__name__
    return f"The setting {name} is fixed, so assigning it changes nothing. Make a new {kind}."
