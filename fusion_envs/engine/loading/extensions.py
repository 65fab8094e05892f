"""From the entries of a scenario's `extensions` to checked objects."""

import copy
from difflib import get_close_matches
from typing import Any

from fusion_envs.core.errors import InputError, unknown
from fusion_envs.engine.loading.plugins import imported, is_import_path, registered
from fusion_envs.model.extension import HOOKS, Entry, Extension, check_made_right, made

_METHODS = (*HOOKS, "metrics")
_OF_ENVIRONMENTS = ("reset", "step")
_LIKE_A_HOOK = 0.8
"""A method whose name is at least so close to a hook's was meant to be that hook."""


def load_extension(entry: Entry) -> Extension:
    """A copy of the user's object, or a new one. Later changes of the original do not reach it."""
    extension = entry if isinstance(entry, Extension) else _found(entry.use, entry.arguments)
    check_made_right(extension)
    _check_methods(extension)
    return copy_of(extension)


def copy_of(extension: Extension) -> Extension:
    try:
        return copy.deepcopy(extension)
    except Exception as error:  # Locks, files and compiled models each fail in their own way.
        raise InputError(
            f"Each episode needs a copy of the extension {type(extension).__name__}, which cannot "
            f"be copied ({error}). Keep only numbers, arrays and the like in its attributes."
        ) from error


def defines(extension: Extension, hook: str) -> bool:
    return getattr(type(extension), hook) is not getattr(Extension, hook)


def _found(use: str, arguments: dict[str, Any]) -> Extension:
    if use in registered("extension"):
        found = registered("extension")[use].load()
    elif is_import_path(use):
        found = imported(use)
    elif use.startswith("<"):
        raise InputError(f"The extension {use} was an object, which no file holds. Pass it again.")
    else:
        message = unknown("extension", use, registered("extension"))
        raise InputError(f"{message} A module:Class of your own works too.")
    # Only such a class is called, so that a file cannot run just any function with its arguments.
    if isinstance(found, type) and issubclass(found, Extension):
        return made(found, arguments)
    if not isinstance(found, Extension):
        raise InputError(f"{use} is no extension: its class must inherit fusion_envs.Extension.")
    if arguments:
        raise InputError(f"{use} is an object, so it takes no arguments. Name its class instead.")
    return found


def _check_methods(extension: Extension) -> None:
    """A hook that is misspelt, or that is no method, would never be called."""
    kind = type(extension)
    undefined = [hook for hook in _METHODS if not defines(extension, hook)]
    for name in dir(kind):
        if name in _METHODS or name.startswith("_") or not callable(getattr(kind, name)):
            continue
        meant = get_close_matches(name.lower(), undefined, n=1, cutoff=_LIKE_A_HOOK)
        has_no_hook = len(undefined) == len(_METHODS)
        if meant or has_no_hook or name in _OF_ENVIRONMENTS:
            advice = f"Did you mean {meant[0]!r}?" if meant else f"Those are {', '.join(_METHODS)}."
            raise InputError(
                f"{kind.__name__}.{name} is no hook. {advice} If it is a helper, call it _{name}."
            )
    for hook in _METHODS:
        is_only_assigned = hook in undefined and callable(vars(extension).get(hook))
        if is_only_assigned or not callable(getattr(kind, hook)):
            raise InputError(f"{kind.__name__}.{hook} is a hook, so it must be the class's method.")
