"""A policy from any trainer as a scheduler, planner, pilot or allocator.

Each adapter takes an SB3 model, a torch module, or a function `(observations, masks) -> actions`
of arrays with a row for each agent. A module is called on the observations alone. It answers with a
score for each action, of which the best open one is taken, or with continuous actions.
A module or function with a memory of its own needs `start_episode()`, as any method does.

A policy that was trained on `Central` gets one row, the flat observation. An SB3 model that still
has its environment shows that. For any other, pass that environment, or its like, as `central`.
"""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from fusion_envs.central.caller import CentralCaller, central_of
from fusion_envs.central.env import Central
from fusion_envs.core.callers import (
    Caller,
    FunctionCaller,
    ModuleCaller,
    Sb3Caller,
    best_open,
    caller_for,
)
from fusion_envs.core.errors import InputError, one_of
from fusion_envs.core.features import box
from fusion_envs.core.wrappers import are_alike
from fusion_envs.engine.loading.catalogue import ScenarioLike, load_scenario
from fusion_envs.engine.loading.protocols import Allocator, Pilot, Planner, Scheduler
from fusion_envs.flight.features import View
from fusion_envs.flight.headings import steer_by_headings
from fusion_envs.flight.observation import observe_sky, steer_to_waypoints, waypoint_masks
from fusion_envs.flight.swarms import ACTION_KINDS
from fusion_envs.model.resources.devices import Allocation, Devices, allocation_of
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
from fusion_envs.resources.actions import Actions, shared_actions
from fusion_envs.resources.features import FEATURES as DEVICE_FEATURES
from fusion_envs.resources.observation import decisions_in, observe_as_trained

_VELOCITY_NUMBERS = 3  # East, north, and whether to fly home.
_HEADING_NUMBERS = 2
_IF_CENTRAL = "If it was trained on a Central environment, pass that as `central`."


def as_scheduler(
    policy: Any,
    trained_on: ScenarioLike | None = None,
    *,
    vec_normalize: Any = None,
    central: Central | None = None,
) -> Scheduler:
    """A scheduler that gives the policy the features that it was trained on, in any scenario.

    It promises that each user chooses from its own row, and so reports no polls. If your policy
    lets the rows inform each other, write a scheduler that states its polls.

    Args:
        trained_on: Its scenario, where the policy does not show how many features it reads. A
            function otherwise gets the paper's 60.
        vec_normalize: The `VecNormalize` that it was trained under, or False for none. A model that
            still has its environment needs neither.
        central: The `Central` that it was trained on, if any. Such a policy sees all users, so it
            makes no promise about polls.
    """
    caller = caller_for(policy, vec_normalize)
    if central := central_of(caller, central):
        return _Scheduler(CentralCaller(caller, central, "scheduler"), central.scenario.extended)
    if isinstance(caller, Sb3Caller):
        _check_sb3_scheduler(caller)
    elif trained_on:
        return _Scheduler(caller, extended=load_scenario(trained_on).extended)
    return _Scheduler(caller, extended=caller.width() == len(EXTENDED_FEATURES))


def as_planner(
    policy: Any, trained_on: ScenarioLike | None = None, *, vec_normalize: Any = None
) -> Planner:
    """A planner that asks the policy for each action, with a dict of arrays of one row.

    Args:
        trained_on: Its scenario. Like an SB3 model, the policy then gets only that one's keys, and
            is refused where their shapes differ.
        vec_normalize: As for `as_scheduler`.
    """
    caller = caller_for(policy, vec_normalize)
    parts: Any = {}
    if isinstance(caller, Sb3Caller):
        parts = caller.parts
        if "requests" not in parts:
            raise caller.other_stage_error()
    if trained_on:
        parts = OfflineEnv(trained_on).observation_space
    return _Planner(caller, shapes={key: part.shape for key, part in parts.items()})


def as_pilot(
    policy: Any,
    actions: str | None = None,
    view: tuple[int, int] = (8, 3),
    *,
    vec_normalize: Any = None,
    central: Central | None = None,
) -> Pilot:
    """A pilot that takes the policy's velocities, waypoints or headings.

    Args:
        actions, view: Those of the environment that it was trained on. `actions` shows from the
            answers, but a function gets masks only if it is "waypoint", and else None.
        vec_normalize, central: As for `as_scheduler`.
    """
    caller = caller_for(policy, vec_normalize)
    if central := central_of(caller, central):
        as_one_role = CentralCaller(caller, central, "pilot")
        _check_central_decisions(caller, central)
        return _Pilot(as_one_role, central.batch.swarms.actions, central.batch.swarms.view)
    checked_view = View.checked(view)
    if isinstance(caller, Sb3Caller):
        actions = _checked_sb3_pilot(caller, actions, view)
    elif actions:
        one_of("actions", actions, ACTION_KINDS)
    elif isinstance(caller, ModuleCaller) and checked_view.waypoints == _VELOCITY_NUMBERS:
        raise InputError("Three numbers may be a velocity or waypoints' scores. Pass `actions`.")
    return _Pilot(caller, actions, checked_view)


def as_allocator(
    policy: Any,
    actions: str | None = None,
    trained_on: ScenarioLike | None = None,
    *,
    vec_normalize: Any = None,
    central: Central | None = None,
) -> Allocator:
    """An allocator that takes the policy's box, hybrid or discrete actions.

    Args:
        actions: Those of the environment that it was trained on. An SB3 model shows them, and any
            other policy has the environment's default, "box". A function gets that kind's masks,
            and gives hybrid actions as a dict of two arrays.
        trained_on: Its scenario, if that has other `decisions` than the one that it is to play.
        vec_normalize, central: As for `as_scheduler`.
    """
    caller = caller_for(policy, vec_normalize)
    if central := central_of(caller, central):
        as_one_role = CentralCaller(caller, central, "allocator")
        _check_central_decisions(caller, central)
        return _Allocator(as_one_role, central.batch.users.actions, central.scenario.decisions)
    if isinstance(caller, Sb3Caller):
        actions = _checked_sb3_allocator(caller, actions)
    actions = actions or "box"
    valid = ["box", "discrete"]
    if not isinstance(caller, ModuleCaller):  # A module gives a single array.
        valid.append("hybrid")
    one_of("actions for this policy:", actions, valid)
    decisions = load_scenario(trained_on).decisions if trained_on else None
    return _Allocator(caller, actions, decisions)


class _Adapter:
    """A method that asks a trained policy. The caller knows how to ask each kind of policy."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller

    @property
    def policy(self) -> Any:
        return self._caller.policy

    def start_episode(self) -> None:
        self._caller.start_episode()


class _Scheduler(_Adapter):
    def __init__(self, caller: Caller, extended: bool) -> None:
        super().__init__(caller)
        self._extended = extended

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        rows = observe_slot(slot, self._extended)
        choices = self._caller.actions(rows, slot.mask, providers=slot.options["provider"])
        if isinstance(self._caller, CentralCaller):
            return Schedule(choices)
        return Schedule(choices, polls=0)


class _Planner(_Adapter):
    """`shapes` has the keys that the policy trained on. If it is empty, the policy gets all."""

    def __init__(self, caller: Caller, shapes: dict[str, tuple[int, ...]]) -> None:
        super().__init__(caller)
        self._shapes = shapes

    def plan(self, market: Market, seed: int) -> Plan:
        draft = Draft(market)
        while not draft.done:
            observation = observe_draft(draft, extended="outlook" in self._shapes)
            if self._shapes:
                self._check_shapes(observation)
                observation = {key: observation[key] for key in self._shapes}
            rows = {key: part[None] for key, part in observation.items()}
            action = self._caller.actions(rows, draft.mask[None] > 0)
            draft.act(checked_action(action, len(draft.mask)))
        return draft.plan

    def _check_shapes(self, observation: dict[str, np.ndarray]) -> None:
        differences = [
            f"{key} is {observation[key].shape}, not {shape}"
            for key, shape in self._shapes.items()
            if observation[key].shape != shape
        ]
        if differences:
            raise InputError(
                f"The model was trained on another size of scenario: {'; '.join(differences)}. "
                "Their axes count ESs, APs, slots or actions. Train a policy for this task."
            )


class _Pilot(_Adapter):
    """`actions` is the kind of actions, or None if the policy's answers must show it."""

    def __init__(self, caller: Caller, actions: str | None, view: View) -> None:
        super().__init__(caller)
        self._actions = actions
        self._view = view

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        rows = observe_sky(sky, self._view)
        if not self._actions and isinstance(self._caller, ModuleCaller):
            answer = self._caller.actions(rows, masks=None)
            if self._are_scores(answer.shape[-1]):
                answer = best_open(answer, waypoint_masks(sky, self._view))
        else:
            masks = waypoint_masks(sky, self._view) if self._actions == "waypoint" else None
            answer = self._caller.actions(rows, masks, problem=sky)
        if answer.ndim == 1:
            return steer_to_waypoints(sky, answer, self._view)
        if self._actions != "velocity" and answer.shape[-1:] == (_HEADING_NUMBERS,):
            return steer_by_headings(sky, answer)
        return answer

    def _are_scores(self, outputs: int) -> bool:
        """Whether a module with so many outputs scores waypoints."""
        if outputs == _HEADING_NUMBERS == self._view.waypoints:
            warnings.warn(
                "Two numbers may be a heading or waypoints' scores, and are read as scores. Pass "
                "`actions` to as_pilot.",
                stacklevel=2,
            )
            return True
        return outputs not in (_VELOCITY_NUMBERS, _HEADING_NUMBERS)


class _Allocator(_Adapter):
    """`decisions` are those that the policy makes, or None for those of the scenario in play."""

    def __init__(self, caller: Caller, actions: str, decisions: tuple[str, ...] | None) -> None:
        super().__init__(caller)
        self._actions = actions
        self._decisions = decisions

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        decisions = devices.scenario.decisions if self._decisions is None else self._decisions
        rows = observe_as_trained(devices, decisions)
        kind = shared_actions(self._actions, decisions)
        if isinstance(self._caller, Sb3Caller):
            _check_action_space(self._caller.policy.action_space, kind)
            _check_decisions(self._caller, decisions)

        providers = devices.mask
        masks = kind.mask(providers).astype(np.bool_)
        gives_numbers = self._actions == "box" and not isinstance(self._caller, FunctionCaller)
        answer = self._caller.actions(
            rows,
            None if gives_numbers else masks,
            provider_mask=providers,
            providers=devices.links["provider"],
            problem=devices,
        )
        return allocation_of(kind.choices(answer, providers))


def _check_decisions(model: Sb3Caller, decisions: tuple[str, ...]) -> None:
    """Other decisions of the same number have the same spaces, but the features tell them."""
    row = model.last_row()
    trained = None if row is None else decisions_in(row)
    if trained is not None and len(trained) == len(decisions) and trained != decisions:
        raise InputError(
            f"The model was trained on the decisions {list(trained)}, not {list(decisions)}. "
            "Pass what it was trained on, as `trained_on` or `central`."
        )


def _check_central_decisions(caller: Caller, central: Central) -> None:
    if isinstance(caller, Sb3Caller) and "allocator" in central.env.roles:
        _check_decisions(caller, central.scenario.decisions)  # The first features are a user's.


def _check_action_space(models_space: Any, kind: Actions) -> None:
    if spaces.flatdim(models_space) != spaces.flatdim(kind.space):
        raise InputError(
            f"The model acts in {models_space}, but the decisions {list(kind.decisions)} need "
            f"{kind.space}. Pass the scenario that it was trained on as `trained_on`."
        )


def _checked_sb3_allocator(model: Sb3Caller, actions: str | None) -> str:
    """The model's kind of actions, once its spaces are seen to fit the resources stage."""
    if model.width() != len(DEVICE_FEATURES):
        raise InputError(
            f"The model reads {model.width()} features, but the resources stage has "
            f"{len(DEVICE_FEATURES)}. If wrappers changed them, give a function that does the "
            f"same. {_IF_CENTRAL}"
        )
    action_space = model.policy.action_space
    trained_actions = "box" if action_space.shape else "discrete"
    if actions:
        one_of("actions for this model:", actions, [trained_actions])
    _warn_of_rescaling("observations", model.row_space(), box(DEVICE_FEATURES))
    if trained_actions == "box":
        _warn_of_rescaling("actions", action_space, spaces.Box(-1, 1, action_space.shape))
    return trained_actions


def _check_sb3_scheduler(model: Sb3Caller) -> None:
    """Refuse a model that reads no user's features, and warn if it knows them on another scale."""
    width = model.width()
    if width not in (len(USER_FEATURES), len(EXTENDED_FEATURES)):
        raise InputError(
            f"The model reads {width} features, but the online stage has {len(USER_FEATURES)}, or "
            f"with queues {len(EXTENDED_FEATURES)}. If wrappers changed them, give a function that "
            f"does the same. {_IF_CENTRAL}"
        )
    features = EXTENDED_FEATURES if width == len(EXTENDED_FEATURES) else USER_FEATURES
    _warn_of_rescaling("observations", model.row_space(), box(features))


def _checked_sb3_pilot(model: Sb3Caller, actions: str | None, view: tuple[int, int]) -> str:
    """The model's kind of actions, once its spaces are seen to fit the user's arguments."""
    features = View.checked(view).features
    width = model.width()
    if width != len(features):
        raise InputError(
            f"The model reads {width} features, but the view {view} has {len(features)}. "
            f"Pass the `view` that it was trained with, if it is a pilot. {_IF_CENTRAL}"
        )
    action_space = model.policy.action_space
    by_shape = {(): "waypoint", (_HEADING_NUMBERS,): "heading"}
    trained_actions = by_shape.get(action_space.shape, "velocity")
    if actions:
        one_of("actions for this model:", actions, [trained_actions])
    _warn_of_rescaling("observations", model.row_space(), box(features))
    if trained_actions != "waypoint":
        _warn_of_rescaling("actions", action_space, spaces.Box(-1, 1, action_space.shape))
    return trained_actions


def _warn_of_rescaling(what: str, models_space: Any, our_space: spaces.Box) -> None:
    """A wrapper that scales numbers also changes their bounds, which the model keeps."""
    if not are_alike(models_space, our_space):
        warnings.warn(
            f"The model's {what} have other bounds than the environment's. If a wrapper scaled "
            "them in training, the score will be wrong: give a function that does the same.",
            stacklevel=4,
        )
