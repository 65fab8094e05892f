"""Many offline episodes in one process, for `gymnasium.make_vec`."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from inspect import signature
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.vector import SyncVectorEnv

from fusion_envs.core.errors import InputError, fixed, whole_number
from fusion_envs.core.memory import check_memory
from fusion_envs.core.records import checked_array
from fusion_envs.core.streams import BatchSeed, batch_seeds
from fusion_envs.engine.checking.assigning import refuse_setting
from fusion_envs.engine.checking.options import FIRST_ROW, check_options
from fusion_envs.engine.stepping.footprint import episode_bytes
from fusion_envs.offline.env import OfflineEnv
from fusion_envs.offline.game import checked_action
from fusion_envs.offline.handing_on import HandingOn

ENV_ID = "fusion/Offline-v0"
_VECTOR_OPTIONS = ("copy", "observation_mode", "autoreset_mode")


class OfflineVectorEnv(SyncVectorEnv):
    """Gymnasium's own vector environment, whose copies share a trace and its forecasts.

    It takes the arguments of `gymnasium.make` and of `SyncVectorEnv`. Positional arguments after
    `num_envs` are those of `OfflineEnv`.
    """

    scenario = fixed("_first.scenario")
    feature_names = fixed("_first.feature_names")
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
        positional = signature(OfflineEnv).bind_partial(*in_order).arguments
        for name in positional.keys() & arguments.keys():
            warnings.warn(f"{name} is given twice, and the keyword is ignored.", stacklevel=2)
        arguments |= positional
        options = {}
        for name in _VECTOR_OPTIONS:
            if name in arguments:
                options[name] = arguments.pop(name)
        arguments.setdefault("disable_env_checker", True)
        first = gymnasium.make(ENV_ID, **arguments)
        self._first = cast(Any, first.unwrapped)
        simulation = self._first._game.simulation
        needed = count * episode_bytes(simulation)
        check_memory(f"A batch of {count:,} environments", needed, "Use fewer.")

        shared = [self._first.spec, simulation, arguments.get("reward")]
        envs = [first] + [_copy_of(first, shared) for _ in range(count - 1)]
        makers = [partial(_wrapped, env, wrappers) for env in envs]
        super().__init__(makers, **options, **(vector_kwargs or {}))
        # Wrappers may take other actions and options, so we check those only if there are none.
        self._is_wrapped = bool(wrappers)
        if self.render_mode == "human":
            for env in self.envs[1:]:
                env.unwrapped.render_mode = None  # One window is enough.

    def reset(
        self, *, seed: BatchSeed = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """`options["reset_mask"]` is true for the environments to reset; the others go on."""
        options = dict(options or {})
        chosen = np.ones(self.num_envs, np.bool_)
        if "reset_mask" in options:
            mask = options.pop("reset_mask")
            chosen = checked_array("reset_mask", mask, chosen.dtype, self.num_envs)
        if self._first._game.seed is None and not chosen.all():
            raise gymnasium.error.ResetNeeded("Call reset() without a reset_mask first.")
        if not self._is_wrapped:
            check_options(options)
            # This has warned of any unknown option, so that each environment need not.
            options = {FIRST_ROW: options[FIRST_ROW]} if FIRST_ROW in options else {}
        previous = [env.unwrapped._game.seed for env in self.envs]  # type: ignore[attr-defined]
        seeds: Any = None if seed is None else batch_seeds(seed, previous, self.num_envs)

        if chosen.all():
            return super().reset(seed=seeds, options=options or None)
        if not chosen.any():  # Gymnasium refuses such a mask.
            return copy.deepcopy(self._observations), self._with_masks({})
        observations, info = super().reset(seed=seeds, options=options | {"reset_mask": chosen})
        return observations, self._with_masks(info)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if not self._is_wrapped:  # A wrong action is refused before any environment moves.
            shape = np.shape(actions)
            if shape != (self.num_envs,):
                raise InputError(f"Expected {self.num_envs} actions, not the shape {shape}.")
            actions = [checked_action(action, self._first.action_space.n) for action in actions]
        observations, rewards, terminated, truncated, info = super().step(actions)
        for key in ("masked_action", "_masked_action"):  # Absent if all have just restarted.
            info.setdefault(key, np.zeros(self.num_envs, np.bool_))
        return observations, rewards, terminated, truncated, info

    def set_attr(self, name: str, values: Any) -> None:
        if not self._is_wrapped:  # A wrapper may have an attribute of that name.
            refuse_setting(self, name)
        super().set_attr(name, values)

    def action_masks(self) -> np.ndarray:
        """(envs, actions), true for each open action."""
        return np.array(self.call("action_masks"))

    def render(self) -> Any:
        """A frame for each environment; `human` shows the first."""
        return self._first.render() if self.render_mode == "human" else super().render()

    def _with_masks(self, info: dict[str, Any]) -> dict[str, Any]:
        """The info with every environment's action mask, also of those that were not reset."""
        masks = self.action_masks().astype(np.int8)
        return info | {"action_mask": masks, "_action_mask": np.ones(self.num_envs, np.bool_)}


def _copy_of(env: gymnasium.Env[Any, Any], shared: Sequence[object]) -> gymnasium.Env[Any, Any]:
    """A deep copy that still refers to the `shared` objects themselves."""
    already_copied = {id(part): part for part in shared}
    return copy.deepcopy(env, already_copied)


def _wrapped(env: Any, wrappers: Sequence[Callable[[Any], Any]]) -> Any:
    for wrapper in wrappers:
        env = wrapper(env)
    return env


def register() -> None:
    gymnasium.register(
        ENV_ID,
        entry_point="fusion_envs.offline.env:OfflineEnv",
        vector_entry_point=f"{__name__}:{OfflineVectorEnv.__name__}",
    )
    # This lets `make_vec` pass `wrappers` and `vector_kwargs` on to us; see handing_on.py.
    # If a later Gymnasium forbids this, `make_vec` refuses wrappers aloud, and all else works.
    with suppress(Exception):
        gymnasium.spec(ENV_ID).kwargs = HandingOn()
