"""What a user sees of a slot, and the state that a central critic sees."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import columns, rescale, scaled, scaling
from fusion_envs.engine.stepping.seats import slot_of
from fusion_envs.engine.stepping.state import Arrays, Step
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

# Where each feature stands in its part of a row, and how it is scaled.
_TASK, _TASK_SCALE = columns(TASK_FEATURES), scaling(TASK_FEATURES)
_OPTION, _OPTION_SCALE = columns(OPTION_FEATURES), scaling(OPTION_FEATURES)
_PROVIDER, _PROVIDER_SCALE = columns(PROVIDER_FEATURES), scaling(PROVIDER_FEATURES)
_NOBODY = np.zeros(1, LOAD)


def observe_slot(slot: Slot, extended: bool | None = None) -> np.ndarray:
    """Every user's observation, as the online environment gives it: (users, features).

    Args:
        extended: False gives the paper's 60 features in any scenario, and True always gives those
            of queues too. So a policy can play a game that it was not trained on.
    """
    tasks, options, providers, progress = checked_slot(slot)
    has_more = slot.activity is not None or extended
    width = len(EXTENDED_FEATURES if has_more else USER_FEATURES)
    # The kernels take a batch, so each array gets a first axis of one episode.
    rows, _masks = observe(tasks[None], options[None], providers[None], progress, width)
    if not has_more:
        return rows[0]
    activity = checked_activity(slot)
    step = Step(
        tasks=tasks[None],
        has_task=activity.has_task[None],
        options=options[None],
        providers=providers[None],
        drawn=activity.drawn[None],
        running=activity.flights[None],
        backlogs=activity.backlogs[None],
    )
    extend(step[:], activity.step_seconds, rows)  # It also corrects some of the first 60 features.
    if extended is False:
        return rows[0, :, : len(USER_FEATURES)].copy()
    return rows[0]


@kernel
def observe(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, progress: float, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each episode's rows, which begin with `USER_FEATURES`, and its masks."""
    rows = np.zeros((*tasks.shape, width), np.float32)
    masks = np.zeros(options.shape, np.int8)
    for e in range(len(rows)):
        _describe_tasks(tasks[e], progress, rows[e])
        _describe_options(tasks[e], options[e], providers[e], rows[e], masks[e])
    return rows, masks


@kernel
def provider_states(step_arrays: Arrays) -> np.ndarray:
    """For each episode, the `PROVIDER_FEATURES` of every provider, flat."""
    step = Step(*step_arrays)
    states = np.empty((*step.providers.shape, len(_PROVIDER)), np.float32)
    for e in range(len(states)):
        tasks, options, providers = slot_of(step, e)
        rows = _provider_rows(tasks, options, providers, open_menus(options, providers))
        for p in range(len(rows)):
            for column in range(len(_PROVIDER)):
                states[e, p, column] = scaled(rows[p, column], _PROVIDER_SCALE, column)
    return states.reshape(len(states), -1)


@kernel
def _describe_tasks(tasks: np.ndarray, progress: float, rows: np.ndarray) -> None:
    for j in range(len(tasks)):
        task = tasks[j]
        rows[j, _TASK.machine] = task.machine
        rows[j, _TASK.cycles] = task.cycles
        rows[j, _TASK.urgency] = task.urgency
        rows[j, _TASK.deadline] = task.deadline
        rows[j, _TASK.local_seconds] = task.local_seconds
        rows[j, _TASK.progress] = progress
        for column in range(len(_TASK)):
            rows[j, column] = scaled(rows[j, column], _TASK_SCALE, column)


@kernel
def _describe_options(
    tasks: np.ndarray,
    options: np.ndarray,
    providers: np.ndarray,
    rows: np.ndarray,
    mask: np.ndarray,
) -> None:
    """Fill in the features of each open action, and mark it in the mask."""
    for j in range(len(tasks)):
        mask[j, LOCAL] = 1
    menus = open_menus(options, providers)

    # Most features of an option are its provider's, so they are scaled once for all users.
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
        task, option = tasks[j], options[j, action]
        provider = providers[option.provider]
        mask[j, action] = 1
        first = len(_TASK) + len(_OPTION) * (action - 1)
        for column in range(len(_OPTION)):
            rows[j, first + column] = shared[option.provider, column]
        value = contribution(task, option, provider, _NOBODY[0])
        rows[j, first + _OPTION.value] = scaled(value, _OPTION_SCALE, _OPTION.value)
        delay = latency(task, option, provider, task.weight)
        rows[j, first + _OPTION.delay] = scaled(delay, _OPTION_SCALE, _OPTION.delay)


@kernel
def _provider_rows(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, menus: Menus
) -> np.ndarray:
    """The raw `PROVIDER_FEATURES`, where `rivals` counts every user who can choose the provider."""
    # The chance that a user picks a given one of its open providers, and an MU one of its open ESs.
    chances = 1 / (menus.starts[1:] - menus.starts[:-1])
    machine_chances = np.empty(len(tasks))
    for j in range(len(tasks)):
        servers = 0
        for action in actions_for(SERVER):
            servers += is_open(options[j, action], providers)
        machine_chances[j] = tasks[j].machine / max(servers, 1)

    rows = np.zeros((len(providers), len(_PROVIDER)), np.float32)
    for n in range(len(menus.users)):
        j, action = menus.users[n], menus.actions[n]
        p = options[j, action].provider
        rows[p, _PROVIDER.rivals] += 1
        rows[p, _PROVIDER.pressure] += chances[j]
        # ESs and pools come in no order that a processor can predict, so this is no `if`.
        rows[p, _PROVIDER.machine_pressure] += (kind_of(p) == SERVER) * machine_chances[j]
    for p in range(len(providers)):
        seats = providers[p].seats
        if seats:
            rows[p, _PROVIDER.seats] = seats
            rows[p, _PROVIDER.speed] = providers[p].speed
            rows[p, _PROVIDER.pressure] /= seats
            rows[p, _PROVIDER.machine_pressure] /= seats
    return rows
