"""The driver's kernels: the model's rules, applied to every episode of a batch."""

from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import record_type
from fusion_envs.core.streams import fork
from fusion_envs.model.metrics import TALLY
from fusion_envs.model.step.outcome import admit, tally_choices
from fusion_envs.model.step.queues import board, offer, run, take_stock, update_hosts
from fusion_envs.model.step.tasks import Crowd, draw_step

Arrays = tuple[np.ndarray, ...]
"""Kernels take plain tuples, which numba unpacks in half the time of named ones."""
KEYS = record_type(tasks="i8", admission="i8", walks="i8", seconds="f8 When the round begins")
_BLANK = np.zeros(1, TALLY)


class Outcome(NamedTuple):
    """What became of the step played last. The first axis is the episode."""

    polls: np.ndarray  # Filled in beforehand, where a scheduler chose.
    profiles: np.ndarray  # The actions that took effect.
    first_refused: np.ndarray  # (episodes, providers)
    results: np.ndarray  # Of `RESULT`.
    net_utility: np.ndarray


@kernel
def arrays_of(step: Arrays, e: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An episode's tasks, options and providers."""
    return step[0][e], step[1][e], step[2][e]


@kernel
def load(
    crowds: Arrays, e: int, sites: np.ndarray, devices: np.ndarray, expected: np.ndarray
) -> None:
    all_sites, all_devices, _walkers, all_expected = crowds
    for j in range(len(devices)):
        all_devices[e, j] = devices[j]
    for i in range(len(sites)):
        all_sites[e, i] = sites[i]
        for t in range(expected.shape[1]):
            all_expected[e, t, i] = expected[i, t]


@kernel
def place(providers: np.ndarray, all_providers: np.ndarray, e: int) -> None:
    for t, p in np.ndindex(providers.shape):
        all_providers[t, e, p] = providers[t, p]


@kernel
def changed_slots(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    changed = np.zeros(len(after), np.bool_)
    for t in range(len(after)):
        for old, new in zip(before[t].flat, after[t].flat):  # noqa: B905
            changed[t] |= old.seats != new.seats or old.speed != new.speed
            changed[t] |= old.cycle_cost != new.cycle_cost
    return np.flatnonzero(changed)


@kernel
def crowd_of(keys: np.ndarray, crowds: Arrays, e: int) -> Crowd:
    (sites, devices, walkers, expected), key = crowds, keys[e]
    return Crowd(sites[e], devices[e], walkers[e], expected[e], key.tasks, key.walks, key.seconds)


@kernel
def draw(
    parameters: np.ndarray,
    keys: np.ndarray,
    crowds: Arrays,
    t: int,
    tasks: np.ndarray,
    options: np.ndarray,
) -> None:
    for e in range(len(keys)):
        draw_step(parameters[0], crowd_of(keys, crowds, e), t, tasks[e], options[e])


@kernel
def take_in(
    clock: tuple[np.ndarray, int, int],
    deployed: np.ndarray,
    carried: Arrays,
    tasks: np.ndarray,
    drawn: np.ndarray,
    offered: Arrays,
) -> None:
    """Fill `offered` with what the users meet, given the tasks in flight."""
    (parameters, t, steps_left), (flights, hosts) = clock, carried
    params, (options, providers, shown_flights, backlogs) = parameters[0], offered
    slot = t // params.steps_per_slot
    for e in range(len(tasks)):
        update_hosts(params, deployed[slot, e], hosts[e])
        take_stock(flights[e], hosts[e], backlogs[e], providers[e])
        offer(tasks[e], drawn[e], flights[e], backlogs[e], options[e])
        for j, flight in enumerate(flights[e]):
            shown_flights[e, j] = flight
        for p, backlog in enumerate(backlogs[e]):
            end = slot
            while p % 2 and end < len(deployed) and deployed[end][e][p].seats:
                end += 1
            steps = max(0, end * params.steps_per_slot - t) if p % 2 else steps_left
            backlog.window = steps * params.step_seconds


@kernel
def play_step(
    clock: tuple[np.ndarray, np.ndarray, int, float],
    step: Arrays,
    state: Arrays,
    choices: np.ndarray,
    outcome_arrays: Arrays,
) -> None:
    (parameters, keys, t, seconds), (drawn, flights, hosts, tallies) = clock, state
    params, outcome = parameters[0], Outcome(*outcome_arrays)
    slot = t // params.steps_per_slot
    for e in range(len(choices)):
        tasks, options, providers = arrays = arrays_of(step, e)
        profile, results, tally = outcome.profiles[e], outcome.results[e], tallies[e, slot]
        if t % params.steps_per_slot == 0:
            tallies[e, slot] = _BLANK[0]
        before = tally.net_utility
        refused = admit(options, providers, choices[e], fork(keys[e].admission, t), profile)
        tally_choices(arrays, drawn[e], choices[e], profile, outcome.polls[e], tally)
        board(tasks, options, profile, flights[e], results)
        run(params, seconds, flights[e], hosts[e], results, tally)
        for p in range(len(refused)):
            outcome.first_refused[e, p] = refused[p]
        outcome.net_utility[e], outcome.polls[e] = tally.net_utility - before, 0
