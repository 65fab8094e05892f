"""What a user sees of a slot, and the state that a central critic sees."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import columns, rescale, scaled, scaling
from fusion_envs.engine.state import Arrays, Step
from fusion_envs.engine.stepping import slot_of
from fusion_envs.model.providers import LOCAL, SERVER, actions_for, kind_of
from fusion_envs.model.step.equations import LOAD, contribution, latency
from fusion_envs.model.step.slot import (
    Menus,
    Slot,
    checked_activity,
    checked_slot,
    is_open,
    open_menus,
)
from fusion_envs.online.extension import extend
from fusion_envs.online.features import (
    EXTENDED_FEATURES,
    OPTION_FEATURES,
    PROVIDER_FEATURES,
    TASK_FEATURES,
    USER_FEATURES,
)

_TABLES = TASK_FEATURES, OPTION_FEATURES, PROVIDER_FEATURES
_TASK, _OPTION, _PROVIDER = map(columns, _TABLES)
_TASK_SCALE, _OPTION_SCALE, _PROVIDER_SCALE = map(scaling, _TABLES)
_NOBODY = np.zeros(1, LOAD)


def observe_slot(slot: Slot, extended: bool | None = None) -> np.ndarray:
    """Every user's observation, as the online environment gives it: (users, features).

    Args:
        extended: False gives the paper's 60 features in any scenario, and True always gives those
            of queues too. So a policy can play a game that it was not trained on.
    """
    tasks, options, providers, progress = checked_slot(slot)
    arrays = tasks[None], options[None], providers[None]
    if slot.activity is None and not extended:
        return observe(*arrays, progress, len(USER_FEATURES))[0][0]
    activity, rows = checked_activity(slot), observe(*arrays, progress, len(EXTENDED_FEATURES))[0]
    step = Step(tasks, activity.has_task, options, providers, *activity[:3])
    extend(tuple(array[None] for array in step), activity.step_seconds, rows)
    return rows[0, :, : len(USER_FEATURES)].copy() if extended is False else rows[0]


@kernel
def observe(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, progress: float, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each episode's rows, which begin with `USER_FEATURES`, and its masks."""
    rows, masks = np.zeros((*tasks.shape, width), np.float32), np.zeros(options.shape, np.int8)
    for e in range(len(rows)):
        _observe(tasks[e], options[e], providers[e], progress, rows[e], masks[e])
    return rows, masks


@kernel
def _provider_rows(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, menus: Menus
) -> np.ndarray:
    """The raw `PROVIDER_FEATURES`, where `rivals` counts every user who can choose the provider."""
    rows = np.zeros((len(providers), len(_PROVIDER)), np.float32)
    shares, machine_shares = 1 / (menus.starts[1:] - menus.starts[:-1]), np.empty(len(tasks))
    for j in range(len(tasks)):
        servers = 0
        for action in actions_for(SERVER):
            servers += is_open(options[j, action], providers)
        machine_shares[j] = tasks[j].machine / max(servers, 1)
    for n in range(len(menus.users)):
        j, action = menus.users[n], menus.actions[n]
        p = options[j, action].provider
        rows[p, _PROVIDER.rivals] += 1
        rows[p, _PROVIDER.pressure] += shares[j]
        rows[p, _PROVIDER.machine_pressure] += (kind_of(p) == SERVER) * machine_shares[j]
    for p in range(len(providers)):
        seats = providers[p].seats
        if seats:
            rows[p, _PROVIDER.seats], rows[p, _PROVIDER.speed] = seats, providers[p].speed
            rows[p, _PROVIDER.pressure] /= seats
            rows[p, _PROVIDER.machine_pressure] /= seats
    return rows


@kernel
def _observe(
    tasks: np.ndarray,
    options: np.ndarray,
    providers: np.ndarray,
    progress: float,
    rows: np.ndarray,
    mask: np.ndarray,
) -> None:
    for j in range(len(tasks)):
        task, mask[j, LOCAL] = tasks[j], 1
        rows[j, _TASK.machine], rows[j, _TASK.cycles] = task.machine, task.cycles
        rows[j, _TASK.urgency], rows[j, _TASK.deadline] = task.urgency, task.deadline
        rows[j, _TASK.local_seconds], rows[j, _TASK.progress] = task.local_seconds, progress
        for column in range(len(_TASK)):
            rows[j, column] = scaled(rows[j, column], _TASK_SCALE, column)

    # Most features of an option are its provider's, so they are scaled once for all users.
    menus = open_menus(options, providers)
    shared = np.ones((len(providers), len(_OPTION)), np.float32)
    raw = _provider_rows(tasks, options, providers, menus)
    for p in range(len(providers)):
        for column in range(len(_PROVIDER)):
            shared[p, _OPTION.seats + column] = raw[p, column]
        shared[p, _OPTION.price] = providers[p].price
        shared[p, _OPTION.rivals] -= 1  # A user is not its own rival.
    rescale(shared, _OPTION_SCALE)
    for n in range(len(menus.users)):
        j, action = menus.users[n], menus.actions[n]
        task, option, at = tasks[j], options[j, action], len(_TASK) + len(_OPTION) * (action - 1)
        provider, mask[j, action] = providers[option.provider], 1
        for column in range(len(_OPTION)):
            rows[j, at + column] = shared[option.provider, column]
        value = contribution(task, option, provider, _NOBODY[0])
        rows[j, at + _OPTION.value] = scaled(value, _OPTION_SCALE, _OPTION.value)
        delay = latency(task, option, provider, task.weight)
        rows[j, at + _OPTION.delay] = scaled(delay, _OPTION_SCALE, _OPTION.delay)


@kernel
def provider_states(step_: Arrays) -> np.ndarray:
    """For each episode, the `PROVIDER_FEATURES` of every provider, flat."""
    step = Step(*step_)
    states = np.empty((*step.providers.shape, len(_PROVIDER)), np.float32)
    for e in range(len(states)):
        tasks, options, providers = slot_of(step, e)
        rows = _provider_rows(tasks, options, providers, open_menus(options, providers))
        for p in range(len(rows)):
            for column in range(len(_PROVIDER)):
                states[e, p, column] = scaled(rows[p, column], _PROVIDER_SCALE, column)
    return states.reshape(len(states), -1)
