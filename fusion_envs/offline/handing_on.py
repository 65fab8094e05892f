"""How `wrappers` and `vector_kwargs` get from `gymnasium.make_vec` to our vector environment.

`make_vec` refuses both arguments for an id with a vector entry point. But we need that entry
point, as Gymnasium's own vector environments have no `action_masks()`.

This file leans on a detail of `make_vec`. It starts with these calls on a copy of the id's
registered keyword arguments, and later passes all that is left in the copy to the entry point:

    vectorization_mode = kwargs.pop("vectorization_mode", vectorization_mode)
    vector_kwargs = kwargs.pop("vector_kwargs", vector_kwargs)
    wrappers = kwargs.pop("wrappers", wrappers)

So we register a dict whose `pop` keeps those two arguments, and answers that there are none.

Any version of Gymnasium may change this. If it no longer makes these calls in this order, we take
nothing from it, and it treats the arguments as for any other id. If it makes the calls, but what
we keep would not arrive, a trial finds that out. We then take nothing either, and warn.
"""

import warnings
from contextlib import suppress
from typing import Any, NoReturn, Self

import gymnasium

_HANDED_ON = ("wrappers", "vector_kwargs")


class HandingOn(dict[str, Any]):
    """Registered keyword arguments that keep what `make_vec` offers to `pop` as a default."""

    _uses_entry_point = False

    def copy(self) -> Self:
        return type(self)(self)

    def pop(self, key: str, default: Any = None) -> Any:
        value = super().pop(key, default)
        if key == "vectorization_mode":
            mode = getattr(value, "value", value)  # It is a string, a `VectorizeMode` or None.
            self._uses_entry_point = mode in (None, "vector_entry_point")
        elif key in _HANDED_ON and value and self._uses_entry_point and self._may_keep(key, value):
            self[key] = value
            return type(value)()  # An empty list or dict.
        return value

    def _may_keep(self, key: str, value: Any) -> bool:
        if _would_arrive(key, value):
            return True
        warnings.warn(
            f"With Gymnasium {gymnasium.__version__}, fusion-envs cannot hand `{key}` on to its "
            'own vector environment. If make_vec refuses them, pass vectorization_mode="sync", '
            'and get the masks by call("action_masks").',
            stacklevel=4,
        )
        return False


class _OnTrial(HandingOn):
    """The keyword arguments of the trial itself, which must not start another one."""

    def _may_keep(self, key: str, value: Any) -> bool:
        return True


def _would_arrive(key: str, value: Any) -> bool:
    """Try `make_vec` on an entry point that only notes its arguments. No environment is made."""
    arrived: dict[str, Any] = {}

    def entry_point(**arguments: Any) -> NoReturn:
        arrived.update(arguments)
        raise RuntimeError("The trial is over.")

    with suppress(Exception):  # A new Gymnasium may fail in any way.
        spec = gymnasium.envs.registration.EnvSpec(
            "Trial-v0", vector_entry_point=entry_point, kwargs=_OnTrial()
        )
        gymnasium.make_vec(spec, **{key: value})
    return bool(arrived.get(key))
