"""The four adapters, which find out how a policy was trained."""

import math
from typing import Any

from fusion_envs.adapters.checks import (
    HEADING_NUMBERS,
    check_central_decisions,
    check_sb3_scheduler,
    checked_sb3_allocator,
    checked_sb3_pilot,
)
from fusion_envs.adapters.methods import (
    VELOCITY_NUMBERS,
    AdaptedAllocator,
    AdaptedPilot,
    AdaptedPlanner,
    AdaptedScheduler,
    CentralAllocator,
    CentralPilot,
    CentralScheduler,
)
from fusion_envs.central.caller import CentralCaller, central_of
from fusion_envs.central.env import Central
from fusion_envs.core.callers import (
    Caller,
    ModuleCaller,
    Sb3Caller,
    caller_for,
)
from fusion_envs.core.errors import InputError, one_of
from fusion_envs.core.wrappers import Stack
from fusion_envs.engine.loading.catalogue import ScenarioLike, load_scenario
from fusion_envs.engine.loading.protocols import Allocator, Pilot, Planner, Scheduler
from fusion_envs.engine.playing.trial import first_signals, on_any_trace
from fusion_envs.flight.features import View
from fusion_envs.flight.swarms import ACTION_KINDS, added_to_swarms
from fusion_envs.model.signals import (
    Added,
    width_of,
)
from fusion_envs.offline.env import OfflineEnv
from fusion_envs.online.features import EXTENDED_FEATURES
from fusion_envs.resources.features import FEATURES as DEVICE_FEATURES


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
        return CentralScheduler(CentralCaller(caller, central, "scheduler"))
    if isinstance(caller, Sb3Caller):
        check_sb3_scheduler(caller)
    elif trained_on:
        return AdaptedScheduler(caller, extended=load_scenario(trained_on).extended)
    return AdaptedScheduler(caller, extended=caller.width() == len(EXTENDED_FEATURES))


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
    return AdaptedPlanner(caller, shapes={key: part.shape for key, part in parts.items()})


def as_pilot(
    policy: Any,
    actions: str | None = None,
    view: tuple[int, int] = (8, 3),
    *,
    vec_normalize: Any = None,
    central: Central | None = None,
    trained_on: ScenarioLike | None = None,
) -> Pilot:
    """A pilot that takes the policy's velocities, waypoints or headings.

    Args:
        actions, view: Those of the environment that it was trained on. `actions` shows from the
            answers, but a function gets masks only if it is "waypoint", and else None.
        vec_normalize, central: As for `as_scheduler`.
        trained_on: Its scenario, if that has other extensions than the one that it is to play.
    """
    caller = caller_for(policy, vec_normalize)
    if central := central_of(caller, central):
        as_one_role = CentralCaller(caller, central, "pilot")
        check_central_decisions(caller, central)
        swarms = central.batch.swarms
        return CentralPilot(as_one_role, swarms.actions, swarms.view, swarms.added)
    checked_view = View.checked(view)
    added = _added_in_training(caller, "swarms", len(checked_view.features), trained_on)
    if isinstance(caller, Sb3Caller):
        actions = _sb3_pilots_actions(caller, actions, view, added)
    elif actions:
        one_of("actions", actions, ACTION_KINDS)
    elif isinstance(caller, ModuleCaller) and checked_view.waypoints == VELOCITY_NUMBERS:
        raise InputError("Three numbers may be a velocity or waypoints' scores. Pass `actions`.")
    return AdaptedPilot(caller, actions, checked_view, added)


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
        trained_on: Its scenario, if that has other `decisions` or extensions than the one that it
            is to play.
        vec_normalize, central: As for `as_scheduler`.
    """
    caller = caller_for(policy, vec_normalize)
    if central := central_of(caller, central):
        as_one_role = CentralCaller(caller, central, "allocator")
        check_central_decisions(caller, central)
        return CentralAllocator(as_one_role, central)
    if isinstance(caller, Sb3Caller):
        actions = checked_sb3_allocator(caller, actions)
    actions = actions or "box"
    valid = ["box", "discrete"]
    if not isinstance(caller, ModuleCaller):  # A module gives a single array.
        valid.append("hybrid")
    one_of("actions for this policy:", actions, valid)
    decisions = load_scenario(trained_on).decisions if trained_on else None
    added = _added_in_training(caller, "users", len(DEVICE_FEATURES), trained_on)
    return AdaptedAllocator(caller, actions, decisions, added)


def _added_in_training(
    caller: Caller, kind: str, built_in: int, trained_on: ScenarioLike | None
) -> Added:
    """What extensions added to the policy's "users" or "swarms", as far as that shows."""
    batch = getattr(Stack.of(getattr(caller.policy, "env", None)).core, "batch", None)
    if hasattr(batch, kind):
        return getattr(batch, kind).added
    if not trained_on:
        return Added(features={} if caller.width() == built_in else None, decisions=None)
    scenario = load_scenario(trained_on)
    if not scenario.extensions:
        return Added({}, {})
    signals = first_signals(on_any_trace(scenario))
    if kind == "swarms":
        return added_to_swarms(signals, scenario.agent_pairs)
    return Added.of(signals.features["users"], signals.decisions["users"])


def _sb3_pilots_actions(
    model: Sb3Caller, actions: str | None, view: tuple[int, int], added: Added
) -> str | None:
    """None if that shows only beside the decisions of the scenario in play."""
    numbers = math.prod(model.policy.action_space.shape)
    if added.decisions is not None or numbers <= HEADING_NUMBERS:
        return checked_sb3_pilot(model, actions, view, width_of(added.decisions))
    moves = HEADING_NUMBERS if actions == "heading" else VELOCITY_NUMBERS
    checked_sb3_pilot(model, actions, view, decisions=numbers - moves)
    return actions
