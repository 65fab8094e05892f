"""Asking a central policy for the actions of one role, as if it were a policy of single agents."""

import copy
from typing import Any, Self

import numpy as np

from fusion_envs.central.env import Central
from fusion_envs.core.callers import Caller, ModuleCaller, Sb3Caller
from fusion_envs.core.errors import InputError
from fusion_envs.flight.observation import observe_sky
from fusion_envs.resources.observation import observe_devices


def central_of(caller: Caller, given: Any) -> Central | None:
    """The `Central` that the user names, or else the one that an SB3 model still trains on."""
    if given is None and isinstance(caller, Sb3Caller):
        vec_env = getattr(caller.policy, "env", None)
        envs = getattr(getattr(vec_env, "unwrapped", None), "envs", [None])
        found = getattr(envs[0], "unwrapped", None)
        return found if isinstance(found, Central) else None
    if given is None:
        return None
    found = getattr(given, "unwrapped", None)
    if not isinstance(found, Central):
        raise InputError(f"central must be the Central that was trained on, not {given!r}.")
    return found


class CentralCaller(Caller):
    """It lays the agents' rows out flat, and keeps its own role's part of the answer."""

    def __init__(self, caller: Caller, central: Central, role: str) -> None:
        super().__init__(caller.policy, normaliser=None)
        roles = list(central.env.roles)
        if role not in roles:
            raise InputError(
                f"This central policy is no {role}: it was trained as the {' and '.join(roles)}."
            )
        self._caller = caller
        self._layout = central.layout
        self._role = role
        self._view = central.batch.swarms.view if "pilot" in roles else None
        width = central.layout.observation_space.shape[0]
        if isinstance(caller, Sb3Caller) and caller.width() != width:
            raise InputError(
                f"The model reads {caller.width()} features, but `central` has {width}."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        twin._caller = copy.deepcopy(self._caller, memo)
        return twin

    def start_episode(self) -> None:
        self._caller.start_episode()

    def actions(self, observations: Any, masks: np.ndarray | None, **extras: Any) -> Any:
        """The extra `problem` is the `Devices` or `Sky` of which the observations were made."""
        layout = self._layout
        rows = {self._role: observations}
        if len(layout.groups) > 1:
            rows |= self._rows_of_other_role(extras["problem"])
        self._check_counts(rows)
        flat = layout.observation(rows)[None]
        own_masks = {} if masks is None else {self._role: masks}
        if isinstance(self._caller, ModuleCaller):  # It gives a score for each discrete option.
            return layout.best_actions(self._caller.actions(flat, None)[0], own_masks)[self._role]
        flat_mask = layout.mask(own_masks)[None] if layout.is_discrete else None
        return layout.actions(self._caller.actions(flat, flat_mask)[0], own_masks)[self._role]

    def _rows_of_other_role(self, problem: Any) -> dict[str, np.ndarray]:
        other = problem.sky if self._role == "allocator" else problem.devices
        if other is None:
            raise InputError(
                "This central policy decides for users and swarms, so it needs a scenario with "
                "both device_queues and flight."
            )
        if self._role == "allocator":
            assert self._view
            return {"pilot": observe_sky(other, self._view)}
        return {"allocator": observe_devices(other)}

    def _check_counts(self, rows: dict[str, np.ndarray]) -> None:
        for group in self._layout.groups:
            if len(rows[group.role]) != len(group.names):
                agents = "swarms" if group.role == "pilot" else "users"
                raise InputError(
                    f"A central policy plays only its own size. It was trained with "
                    f"{len(group.names)} {agents}, and this scenario has {len(rows[group.role])}."
                )
