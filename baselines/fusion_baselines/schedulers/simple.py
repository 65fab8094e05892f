"""Schedulers that do not negotiate."""

import numpy as np

from fusion_envs import Schedule, Slot
from fusion_envs.core import below, fork, kernel, permutation
from fusion_envs.model import (
    ACTIONS,
    LOAD,
    LOCAL,
    checked_activity,
    checked_slot,
    join,
    latency,
    open_menus,
    payoff,
)


class Local:
    """Every task runs on its own device."""

    stateless = True

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        return Schedule(np.full(len(checked_slot(slot).tasks), LOCAL), polls=0)


class UniformScheduler:
    """Every user samples its action mask: what an untrained agent does."""

    stateless = True

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        mask = slot.mask
        # An open action scores from 1 to 2 at random, and a closed one scores 0.
        scores = mask * (1 + np.random.default_rng(seed).random(mask.shape))
        return Schedule(scores.argmax(axis=1), polls=0)


class RandomSeats:
    """The paper's NoPG: each user takes a random free seat, an MU only one that is in time."""

    stateless = True

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        tasks, options, providers, _ = checked_slot(slot)
        loads = np.zeros(len(providers), LOAD)
        if slot.activity:  # Tasks in progress lengthen a newcomer's delay.
            loads["weight"] = checked_activity(slot).backlogs["weight"]
        return Schedule(_random_seats(tasks, options, providers, loads, seed), polls=1)


class Greedy:
    """The users with most to gain go first, and each takes its best free seat by Eq. 21."""

    stateless = True

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        slot = checked_slot(slot)
        most_to_gain = (slot.options["value"] * slot.mask).max(axis=1)
        order = np.argsort(-most_to_gain, kind="stable")
        return Schedule(_best_seats(slot.tasks, slot.options, slot.providers, order), polls=1)


@kernel
def _random_seats(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, loads: np.ndarray, key: int
) -> np.ndarray:
    _users, menus, starts = open_menus(options, providers)
    profile = np.zeros(len(tasks), np.int64)
    feasible = np.empty(ACTIONS, np.int64)
    for j in permutation(fork(key, 0), len(tasks)):
        task = tasks[j]
        count = 0
        for action in menus[starts[j] : starts[j + 1]]:
            option = options[j, action]
            provider, load = providers[option.provider], loads[option.provider]
            seconds = latency(task, option, provider, load.weight + task.weight)
            is_late = task.machine and seconds > task.deadline
            if load.users < provider.seats and not is_late:
                feasible[count] = action
                count += 1
        if count:
            profile[j] = feasible[below(fork(key, 1), j, count)]
            join(loads[options[j, profile[j]].provider], task)
    return profile


@kernel
def _best_seats(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, order: np.ndarray
) -> np.ndarray:
    _users, menus, starts = open_menus(options, providers)
    profile = np.zeros(len(tasks), np.int64)
    loads = np.zeros(len(providers), LOAD)
    for j in order:
        best_payoff = 0.0
        for action in menus[starts[j] : starts[j + 1]]:
            p = options[j, action].provider
            value = payoff(tasks[j], options[j, action], providers[p], loads[p])
            if loads[p].users < providers[p].seats and value > best_payoff:
                profile[j] = action
                best_payoff = value
        if profile[j] != LOCAL:
            join(loads[options[j, profile[j]].provider], tasks[j])
    return profile
