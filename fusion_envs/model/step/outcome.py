"""What follows from the users' choices: who is admitted, and what that adds to the metrics."""

from typing import Any

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError
from fusion_envs.core.records import Record
from fusion_envs.core.streams import permutation
from fusion_envs.model.providers import ACTIONS, LOCAL, SERVER, actions_for
from fusion_envs.model.step.equations import slot_welfare
from fusion_envs.model.step.slot import is_open, open_menus


def checked_choices(choices: Any, shape: tuple[int, ...], actions: int = ACTIONS) -> np.ndarray:
    """The choices as a fresh int64 array, if they have that shape and are all actions."""
    try:
        array = np.asarray(choices)
    except ValueError:
        raise InputError(
            "Expected one action for each agent, not rows of unequal length."
        ) from None
    if array.shape != shape:
        raise InputError(f"Expected one action for each agent: shape {shape}, not {array.shape}.")
    if array.dtype.kind in "iu":
        array = array.astype(np.int64, order="C")
        if not array.size or _all_below(array.ravel(), actions):
            return array
    raise InputError(_describe_invalid_action(array, actions))


def _describe_invalid_action(choices: np.ndarray, actions: int) -> str:
    first = 0  # Unless the choices are whole numbers, all are invalid.
    if choices.dtype.kind == "i":
        first = int(np.argmax((choices < 0) | (choices >= actions)))
    where = ""
    if choices.shape:
        indices = [int(index) for index in np.unravel_index(first, choices.shape)]
        where = f" at {indices}"
    action = choices.ravel().tolist()[first]
    return f"Invalid action {action!r}{where}. Valid: the whole numbers 0 to {actions - 1}."


@kernel
def _all_below(choices: np.ndarray, actions: int) -> bool:
    is_valid = True
    for n in range(len(choices)):  # With no early exit, this compiles to vector instructions.
        is_valid &= 0 <= choices[n] < actions
    return is_valid


@kernel
def admit(
    options: np.ndarray, providers: np.ndarray, choices: np.ndarray, key: int, profile: np.ndarray
) -> np.ndarray:
    """Fill `profile` with what really happens: Eq. 25b and 25c hold for it whatever was chosen.

    Users ask in a random order. Returns each provider's first user to be turned away, or -1.
    """
    taken = np.zeros(len(providers), np.int64)
    first_refused = np.full(len(providers), -1)
    for j in permutation(key, len(choices)):
        option = options[j, choices[j]]
        profile[j] = LOCAL
        if is_open(option, providers):
            p = option.provider
            if taken[p] < providers[p].seats:
                taken[p] += 1
                profile[j] = choices[j]
            elif first_refused[p] < 0:
                first_refused[p] = j
    return first_refused


@kernel
def tally_choices(
    slot: tuple[np.ndarray, np.ndarray, np.ndarray],
    has_task: np.ndarray,
    choices: np.ndarray,
    profile: np.ndarray,
    polls: int,
    tally: Record,
) -> None:
    """Add to `tally`, a row of `metrics.TALLY`, all that is settled once users are admitted."""
    tasks, options, providers = slot
    tally.online_welfare += slot_welfare(tasks, options, providers, profile)
    for j in range(len(tasks)):
        if not has_task[j]:
            continue
        task = tasks[j]
        option = options[j, choices[j]]
        tally.tasks += 1
        tally.machine_tasks += task.machine
        if is_open(option, providers):
            tally.asked += 1
            _count_exchanges(task, providers[option.provider], 1, tally)
        if profile[j] == LOCAL:
            tally.local_seconds += task.local_seconds
            tally.energy += task.local_energy
            tally.timely += task.local_seconds <= task.deadline
        else:
            tally.net_utility -= providers[option.provider].cycle_cost * task.cycles
            tally.served += 1
            tally.served_machines += task.machine
            tally.energy += task.radio_power * option.uplink

    if polls:
        users, actions, _starts = open_menus(options, providers)
        for n, j in enumerate(users):
            provider = providers[options[j, actions[n]].provider]
            _count_exchanges(tasks[j], provider, polls, tally)


@kernel
def _count_exchanges(task: Record, provider: Record, count: int, tally: Record) -> None:
    """An exchange is two messages: the user's question and the provider's answer."""
    tally.messages += 2 * count
    tally.message_watts += count * (task.radio_power + provider.signal_power)


@kernel
def find_unseated(
    has_task: np.ndarray, options: np.ndarray, providers: np.ndarray, unseated: np.ndarray
) -> None:
    """Mark the users with a task who get no seat, if each takes the emptiest ES in reach."""
    free = np.array([provider.seats for provider in providers])
    for j in range(len(options)):
        emptiest = -1
        most_free = 0
        for action in actions_for(SERVER):
            p = options[j, action].provider
            if p >= 0 and free[p] > most_free:
                emptiest = p
                most_free = free[p]
        unseated[j] = has_task[j] and emptiest < 0
        free[emptiest] -= emptiest >= 0  # A user without a seat takes 0, which saves a branch.
