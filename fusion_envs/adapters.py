"""A policy from any trainer as a scheduler, planner or pilot.

Each adapter takes an SB3 model, a torch module, or a function `(observations, masks) -> actions`
of arrays with a row for each agent. A module is called on the observations alone. It answers with a
score for each action, of which the best open one is taken, or with a pilot's velocities.
A module or function with a memory of its own needs `start_episode()`, as any method does.
"""

import copy
import inspect
import sys
import warnings
from typing import Any, cast

import numpy as np
from gymnasium import spaces

from fusion_envs.core.errors import InputError, one_of
from fusion_envs.core.features import box
from fusion_envs.core.normalising import normalised, normaliser_for
from fusion_envs.core.promises import start_episode
from fusion_envs.engine.catalogue import ScenarioLike, load_scenario
from fusion_envs.engine.protocols import Pilot, Planner, Scheduler
from fusion_envs.flight.features import View
from fusion_envs.flight.observation import observe_sky, steer_to_waypoints
from fusion_envs.model.sky import Sky
from fusion_envs.model.step.slot import Schedule, Slot
from fusion_envs.model.trading.draft import Draft
from fusion_envs.model.trading.market import Market
from fusion_envs.model.trading.plan import Plan
from fusion_envs.offline.env import OfflineEnv
from fusion_envs.offline.game import checked_action
from fusion_envs.offline.observation import observe_draft
from fusion_envs.online.features import EXTENDED_FEATURES, USER_FEATURES
from fusion_envs.online.observation import observe_slot


def _other_stage(model: Any) -> InputError:
    space = model.observation_space
    read = f"{space.shape[-1]} features" if space.shape else f"the keys {', '.join(space.keys())}"
    return InputError(f"The model was trained on another stage: it reads {read}.")


def _warn_of_rescaling(what: str, models_space: Any, our_space: spaces.Box) -> None:
    """A wrapper that scales numbers also changes their bounds, which the model keeps."""
    has_same_bounds = (
        isinstance(models_space, spaces.Box)
        and models_space.shape == our_space.shape
        and np.allclose(models_space.low, our_space.low)
        and np.allclose(models_space.high, our_space.high)
    )
    if not has_same_bounds:
        warnings.warn(
            f"The model's {what} have other bounds than the environment's. If a wrapper scaled "
            "them in training, the score will be wrong: give a function that does the same.",
            stacklevel=4,
        )


class _Adapter:
    """Asks the policy, and keeps a recurrent SB3 model's state through an episode."""

    def __init__(self, policy: Any, vec_normalize: Any) -> None:
        self._is_sb3 = hasattr(policy, "predict") and hasattr(policy, "observation_space")
        torch = sys.modules.get("torch")
        self._is_module = (
            not self._is_sb3 and torch is not None and isinstance(policy, torch.nn.Module)
        )
        if isinstance(policy, type) or not (self._is_sb3 or callable(policy)):
            raise InputError(
                "Expected an SB3 model, a torch module or a function (observations, masks), not "
                f"{policy!r}. Load a saved model yourself, as with PPO.load(path)."
            )
        self.policy, self._state = policy, None
        self._normaliser = normaliser_for(policy, vec_normalize)
        self._takes_masks = (
            self._is_sb3 and "action_masks" in inspect.signature(policy.predict).parameters
        )
        self._parts = getattr(policy.observation_space, "spaces", None) if self._is_sb3 else None

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Adapter":
        twin = copy.copy(self)  # An SB3 model's state is replaced, never changed.
        if hasattr(self.policy, "start_episode"):
            twin.policy = copy.deepcopy(self.policy, memo)
        return twin

    def start_episode(self) -> None:
        self._state = None
        start_episode(self.policy)

    def _row_space(self) -> Any:
        """An SB3 model's space of one agent's features."""
        space = self._parts.get("observation") if self._parts else self.policy.observation_space
        if space is None or len(space.shape) != 1:
            raise _other_stage(self.policy)
        return space

    def _width(self) -> int | None:
        """The features that it reads, where that shows."""
        if self._is_sb3:
            return self._row_space().shape[0]
        layers = self.policy.modules() if self._is_module else ()
        return next((own.in_features for own in layers if hasattr(own, "in_features")), None)

    def _ask(self, observations: Any, masks: np.ndarray | None, **parts: np.ndarray) -> np.ndarray:
        if self._parts and not isinstance(observations, dict):
            given = {"observation": observations, "action_mask": masks, **parts}
            observations = {key: given[key] for key in self._parts}
        if self._normaliser is not None:
            observations = normalised(self._normaliser, observations)
        if self._is_module:
            scores = self._scores(observations)
            if masks is not None and scores.shape != masks.shape:
                raise InputError(
                    f"The module gave the shape {scores.shape}, not {masks.shape}: a score for "
                    "each action."
                )
            return scores if masks is None else np.where(masks, scores, -np.inf).argmax(axis=1)
        if not self._is_sb3:
            return np.asarray(self.policy(observations, masks))
        options = {"action_masks": masks} if self._takes_masks else {}
        actions, self._state = self.policy.predict(
            observations, self._state, deterministic=True, **options
        )
        return actions

    def _scores(self, observations: Any) -> np.ndarray:
        import torch

        like = next(self.policy.parameters(), torch.zeros(1))

        def tensor(array: np.ndarray) -> Any:
            return torch.as_tensor(array).to(like)

        is_dict = isinstance(observations, dict)
        inputs = (
            {k: tensor(v) for k, v in observations.items()} if is_dict else tensor(observations)
        )
        modes = {layer: layer.training for layer in self.policy.modules()}
        try:
            with torch.no_grad():
                scores = self.policy.eval()(inputs).cpu().numpy()
        except RuntimeError as error:
            shapes = (
                {k: v.shape for k, v in observations.items()} if is_dict else observations.shape
            )
            raise InputError(f"The module cannot read observations of {shapes}: {error}") from error
        finally:
            for layer, mode in modes.items():
                layer.training = mode
        if np.isnan(scores).any():
            raise InputError("The module answered NaN. Its training may have diverged.")
        return scores


class _Scheduler(_Adapter):
    def __init__(self, policy: Any, trained_on: ScenarioLike | None, vec_normalize: Any) -> None:
        super().__init__(policy, vec_normalize)
        widths, width = (len(USER_FEATURES), len(EXTENDED_FEATURES)), self._width()
        if self._is_sb3 and width not in widths:
            raise InputError(
                f"The model reads {width} features, but the online stage has {widths[0]}, or with "
                f"queues {widths[1]}. If wrappers changed them, give a function that does the same."
            )
        self._extended = width == widths[1]
        if self._is_sb3:
            features = EXTENDED_FEATURES if self._extended else USER_FEATURES
            _warn_of_rescaling("observations", self._row_space(), box(features))
        elif trained_on:
            self._extended = load_scenario(trained_on).extended

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        rows, providers = observe_slot(slot, self._extended), slot.options["provider"]
        return Schedule(self._ask(rows, slot.mask, providers=providers), polls=0)


class _Planner(_Adapter):
    def __init__(self, policy: Any, trained_on: ScenarioLike | None, vec_normalize: Any) -> None:
        super().__init__(policy, vec_normalize)
        self._shapes = {key: part.shape for key, part in (self._parts or {}).items()}
        if self._is_sb3 and "requests" not in self._shapes:
            raise _other_stage(policy)
        if trained_on:
            space = OfflineEnv(trained_on).observation_space
            self._shapes = {key: part.shape for key, part in cast(Any, space).items()}

    def plan(self, market: Market, seed: int) -> Plan:
        draft = Draft(market)
        while not draft.done:
            seen = observe_draft(draft, "outlook" in self._shapes)
            shapes = self._shapes or {key: part.shape for key, part in seen.items()}
            if differing := [key for key in shapes if seen[key].shape != shapes[key]]:
                found = "; ".join(f"{k} is {seen[k].shape}, not {shapes[k]}" for k in differing)
                raise InputError(
                    f"The model was trained on another size of scenario: {found}. Their axes count "
                    "ESs, APs, slots or actions. Train a policy for this task."
                )
            action = self._ask({key: seen[key][None] for key in shapes}, draft.mask[None] > 0)
            draft.act(checked_action(action, len(draft.mask)))
        return draft.plan


class _Pilot(_Adapter):
    def __init__(
        self, policy: Any, actions: str | None, view: tuple[int, int], vec_normalize: Any
    ) -> None:
        super().__init__(policy, vec_normalize)
        self._view, width = View.checked(view), self._width()
        if self._is_sb3 and width != len(self._view.features):
            raise InputError(
                f"The model reads {width} features, but the view {view} has "
                f"{len(self._view.features)}. Pass the `view` that it was trained with, "
                "if it is a pilot."
            )
        if self._is_sb3:
            own = "velocity" if policy.action_space.shape else "waypoint"
            actions = one_of("actions for this model:", actions or own, [own])
            _warn_of_rescaling("observations", self._row_space(), box(self._view.features))
            if actions == "velocity":
                _warn_of_rescaling("actions", policy.action_space, spaces.Box(-1, 1, (3,)))
        elif self._is_module and not actions and self._view.sites == 2:
            raise InputError(
                "Three numbers may be a velocity or waypoints' scores. Pass `actions`."
            )
        self._actions = actions and one_of("actions", actions, ("velocity", "waypoint"))

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        rows, masks = observe_sky(sky, self._view), None
        if self._is_module and not self._actions:
            self._actions = "velocity" if self._scores(rows).shape[-1] == 3 else "waypoint"
        if self._actions == "waypoint":
            masks = np.tile(np.arange(1 + self._view.sites) <= len(sky.sites), (len(rows), 1))
        actions = self._ask(rows, masks)
        return steer_to_waypoints(sky, actions, self._view) if actions.ndim == 1 else actions


def as_scheduler(
    policy: Any, trained_on: ScenarioLike | None = None, *, vec_normalize: Any = None
) -> Scheduler:
    """A scheduler that gives the policy the features that it was trained on, in any scenario.

    It promises that each user chooses from its own row, and so reports no polls. If your policy
    lets the rows inform each other, write a scheduler that states its polls.

    Args:
        trained_on: Its scenario, where the policy does not show how many features it reads. A
            function otherwise gets the paper's 60.
        vec_normalize: The `VecNormalize` that it was trained under, or False for none. A model that
            still has its environment needs neither.
    """
    return _Scheduler(policy, trained_on, vec_normalize)


def as_planner(
    policy: Any, trained_on: ScenarioLike | None = None, *, vec_normalize: Any = None
) -> Planner:
    """A planner that asks the policy for each action, with a dict of arrays of one row.

    Args:
        trained_on: Its scenario. Like an SB3 model, the policy then gets only that one's keys, and
            is refused where their shapes differ.
        vec_normalize: As for `as_scheduler`.
    """
    return _Planner(policy, trained_on, vec_normalize)


def as_pilot(
    policy: Any,
    actions: str | None = None,
    view: tuple[int, int] = (8, 3),
    *,
    vec_normalize: Any = None,
) -> Pilot:
    """A pilot that takes the policy's velocities or waypoints.

    Args:
        actions, view: Those of the environment that it was trained on. `actions` shows from the
            answers, but a function gets masks only if it is "waypoint", and else None.
        vec_normalize: As for `as_scheduler`.
    """
    return _Pilot(policy, actions, view, vec_normalize)
