"""Many offline episodes in one process, for `gymnasium.make_vec`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from inspect import signature
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.vector import SyncVectorEnv

from fusion_envs.core.errors import InputError, fixed, whole_number
from fusion_envs.core.memory import check_memory
from fusion_envs.core.records import checked_array
from fusion_envs.core.streams import BatchSeed, batch_seeds
from fusion_envs.engine.footprint import episode_bytes
from fusion_envs.engine.options import FIRST_ROW, check_options
from fusion_envs.offline.env import OfflineEnv
from fusion_envs.offline.game import checked_action

ENV_ID = "fusion/Offline-v0"
_VECTOR_OPTIONS = ("copy", "observation_mode", "autoreset_mode")


class OfflineVectorEnv(SyncVectorEnv):
    """Gymnasium's own vector environment, whose copies share a trace and its forecasts.

    It takes the arguments of `gymnasium.make` and of `SyncVectorEnv`.
    """

    scenario, feature_names = fixed("_first.scenario"), fixed("_first.feature_names")
    episode_steps = None

    def __init__(
        self,
        num_envs: int = 1,
        *in_order: Any,
        wrappers: Sequence[Callable[[Any], Any]] = (),
        vector_kwargs: Mapping[str, Any] | None = None,
        **arguments: Any,
    ) -> None:
        count = whole_number("num_envs", num_envs, 1)
        arguments |= zip(signature(OfflineEnv).parameters, in_order, strict=False)
        options = {name: arguments.pop(name) for name in _VECTOR_OPTIONS if name in arguments}
        first = gymnasium.make(ENV_ID, **{"disable_env_checker": True, **arguments})
        self._first = cast(Any, first.unwrapped)
        needed = count * episode_bytes(self._first._game.simulation)
        check_memory(f"A batch of {count:,} environments", needed, "Use fewer.")
        shared = self._first.spec, self._first._game.simulation, arguments.get("reward")
        envs = [first, *(copy.deepcopy(first, {id(s): s for s in shared}) for _ in range(1, count))]
        wrap = partial(reduce, lambda env, wrapper: wrapper(env), wrappers)
        super().__init__([partial(wrap, env) for env in envs], **options, **vector_kwargs or {})
        self._is_wrapped = bool(wrappers)
        for env in self.envs[1:] if self.render_mode == "human" else ():
            env.unwrapped.render_mode = None  # One window is enough.

    def reset(
        self, *, seed: BatchSeed = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """`options["reset_mask"]` is true for the environments to reset; the others go on."""
        options, chosen = dict(options or {}), np.ones(self.num_envs, np.bool_)
        if "reset_mask" in options:
            mask = options.pop("reset_mask")
            chosen = checked_array("reset_mask", mask, chosen.dtype, self.num_envs)
        if self._first._game.seed is None and not chosen.all():
            raise gymnasium.error.ResetNeeded("Call reset() without a reset_mask first.")
        if not self._is_wrapped:
            check_options(options)
            options = {FIRST_ROW: options[FIRST_ROW]} if FIRST_ROW in options else {}
        previous = [env.unwrapped._game.seed for env in self.envs]  # type: ignore[attr-defined]
        seeds: Any = None if seed is None else batch_seeds(seed, previous, self.num_envs)
        if not chosen.any():
            return copy.deepcopy(self._observations), self._with_masks({})
        options |= {} if chosen.all() else {"reset_mask": chosen}
        observations, info = super().reset(seed=seeds, options=options or None)
        return observations, info if chosen.all() else self._with_masks(info)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if not self._is_wrapped:  # A wrong action is refused before any environment moves.
            if np.shape(actions) != (self.num_envs,):
                shape = np.shape(actions)
                raise InputError(f"Expected {self.num_envs} actions, not the shape {shape}.")
            actions = [checked_action(action, self._first.action_space.n) for action in actions]
        *results, info = super().step(actions)
        for key in ("masked_action", "_masked_action"):  # Absent if all have just restarted.
            info.setdefault(key, np.zeros(self.num_envs, np.bool_))
        return *results, info

    def action_masks(self) -> np.ndarray:
        """(envs, actions), true for each open action."""
        return np.array(self.call("action_masks"))

    def render(self) -> Any:
        """A frame for each environment; `human` shows the first."""
        return self._first.render() if self.render_mode == "human" else super().render()

    def _with_masks(self, info: dict[str, Any]) -> dict[str, Any]:
        """Those that go on have a mask too."""
        masks = self.action_masks().astype(np.int8)
        return info | {"action_mask": masks, "_action_mask": np.ones(self.num_envs, np.bool_)}


class HandingOn(dict[str, Any]):
    """The registered keyword arguments, through which `make_vec` can pass two more to the class.

    `make_vec` refuses `wrappers` and `vector_kwargs` for an id with a vector entry point. Without
    one, `action_masks()` would be lost. But it offers both to this dict's `pop` as defaults.
    """

    _is_ours = False

    def copy(self) -> "HandingOn":
        return HandingOn(self)

    def pop(self, key: str, default: Any = None) -> Any:
        value = super().pop(key, default)
        if key == "vectorization_mode":
            self._is_ours = getattr(value, "value", value) in (None, "vector_entry_point")
        elif key in ("wrappers", "vector_kwargs") and value and self._is_ours:
            self[key], value = value, type(value)()
        return value


def register() -> None:
    gymnasium.register(
        ENV_ID,
        entry_point="fusion_envs.offline.env:OfflineEnv",
        vector_entry_point=f"{__name__}:{OfflineVectorEnv.__name__}",
    )
    gymnasium.spec(ENV_ID).kwargs = HandingOn()
