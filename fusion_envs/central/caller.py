"""Asking a central policy for the actions of one role, as if it were a policy of single agents."""

import copy
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from fusion_envs.central.env import Central
from fusion_envs.core.callers import Caller, ModuleCaller, Sb3Caller
from fusion_envs.core.errors import InputError
from fusion_envs.core.wrappers import WAY_ON, Stack, have_same_spaces, warn_of_wrappers
from fusion_envs.flight.observation import observe_sky, waypoint_masks
from fusion_envs.resources.actions import shared_actions
from fusion_envs.resources.observation import observe_as_trained


def central_of(caller: Caller, given: Any) -> Central | None:
    """The `Central` that the user names, or else the one that an SB3 model still trains on."""
    own = None
    if isinstance(caller, Sb3Caller):
        own = Stack.of(getattr(caller.policy, "env", None)).core
    if given is None:
        return own if isinstance(own, Central) else None

    stack = Stack.of(given)
    central = stack.core
    if not isinstance(central, Central):
        raise InputError(f"central must be the Central that was trained on, not {given!r}.")
    if isinstance(caller, Sb3Caller):
        _check_fits(caller, central)
    if isinstance(own, Central) and _meaning(own) != _meaning(central):
        raise InputError(
            f"The model trains on a Central with {_meaning(own)}, but `central` has "
            f"{_meaning(central)}. Leave `central` out."
        )
    if central is not own:  # Else these wrappers have been checked.
        warn_of_wrappers(stack.changing() + stack.doubtful())
    return central


def _check_fits(model: Sb3Caller, central: Central) -> None:
    width = central.layout.observation_space.shape[0]
    if model.width() != width:
        raise InputError(f"The model reads {model.width()} features, but `central` has {width}.")
    if not have_same_spaces(model.policy, central):
        raise InputError(
            "The model's observations or actions have other bounds or shapes than those of "
            "`central`, so the score would be wrong. Pass a Central with the arguments that it "
            f"trained on. If wrappers changed them, an adapter cannot apply those. {WAY_ON}"
        )


def _meaning(central: Central) -> dict[str, Any]:
    """The arguments that decide what the numbers of its spaces mean."""
    meaning: dict[str, Any] = {}
    if "allocator" in central.env.roles:
        meaning["user_actions"] = central.batch.users.actions
        meaning["decisions"] = list(central.scenario.decisions)
    if "pilot" in central.env.roles:
        meaning["swarm_actions"] = central.batch.swarms.actions
        meaning["view"] = tuple(central.batch.swarms.view)
    return meaning


class _Pending:
    """A policy's answer to one role, which waits for the other role to ask the same."""

    def __init__(self) -> None:
        self.role: str | None = None
        self.question = np.empty(0)
        self.answer: Any = None


_pending_by_policy: WeakValueDictionary[int, _Pending] = WeakValueDictionary()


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
        self._meaning = _meaning(central)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        twin._caller = copy.deepcopy(self._caller, memo)
        return twin

    def start_episode(self) -> None:
        self._caller.start_episode()
        self._shared().role = None

    def actions(self, observations: Any, masks: np.ndarray | None, **extras: Any) -> Any:
        """The extra `problem` is the `Devices` or `Sky` of which the observations were made."""
        layout = self._layout
        rows = {self._role: observations}
        own_masks = {} if masks is None else {self._role: masks}
        all_masks = own_masks.copy()
        if len(layout.groups) > 1:
            other_role = "pilot" if self._role == "allocator" else "allocator"
            rows[other_role], all_masks[other_role] = self._of_other_role(extras["problem"])
        self._check_counts(rows)
        flat = layout.observation(rows)[None]
        if isinstance(self._caller, ModuleCaller):  # It gives a score for each discrete option.
            return layout.best_actions(self._ask(flat, None), own_masks)[self._role]
        flat_mask = layout.mask(all_masks)[None] if layout.is_discrete else None
        return layout.actions(self._ask(flat, flat_mask), own_masks)[self._role]

    def _ask(self, flat: np.ndarray, mask: np.ndarray | None) -> Any:
        """A policy in both roles is asked once in a step, as it may remember or sample."""
        if isinstance(self._caller, Sb3Caller):  # It does not sample, and each role has a memory.
            return self._caller.actions(flat, mask)[0]
        pending = self._shared()
        if pending.role not in (None, self._role) and np.array_equal(pending.question, flat):
            pending.role = None
        else:
            pending.question = flat.copy()
            pending.answer = self._caller.actions(flat, mask)[0]
            pending.role = self._role
        return pending.answer

    def _shared(self) -> _Pending:
        """The same object for all callers of this very policy. They keep it in memory."""
        self._pending = _pending_by_policy.setdefault(id(self._caller.policy), _Pending())
        return self._pending

    def _of_other_role(self, problem: Any) -> tuple[np.ndarray, np.ndarray]:
        """Its rows and its masks."""
        other = problem.sky if self._role == "allocator" else problem.devices
        if other is None:
            raise InputError(
                "This central policy decides for users and swarms, so it needs a scenario with "
                "both device_queues and flight."
            )
        if self._role == "allocator":
            view = self._meaning["view"]
            return observe_sky(other, view), waypoint_masks(other, view)
        decisions = self._meaning["decisions"]
        kind = shared_actions(self._meaning["user_actions"], tuple(decisions))
        return observe_as_trained(other, decisions), kind.mask(other.mask)

    def _check_counts(self, rows: dict[str, np.ndarray]) -> None:
        for group in self._layout.groups:
            if len(rows[group.role]) != len(group.names):
                agents = "swarms" if group.role == "pilot" else "users"
                raise InputError(
                    f"A central policy plays only its own size. It was trained with "
                    f"{len(group.names)} {agents}, and this scenario has {len(rows[group.role])}."
                )
