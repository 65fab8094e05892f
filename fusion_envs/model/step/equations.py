"""Eq. 12 to 23 of the paper: delays, utilities, costs and the potential."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.model.providers import LOCAL

LOAD = record_type(users="i8 n", weight="f8 y", cycles="f8 x")
"""Eq. 22: what a profile puts on a provider."""


@kernel
def latency(task: Record, option: Record, provider: Record, weight: float) -> float:
    """Eq. 12 to 14: uplink plus computing, at a provider whose users' weights sum to `weight`."""
    return option.uplink + task.cycles * weight / (task.weight * provider.speed)


@kernel
def energy_saving(task: Record, uplink: float) -> float:
    """V_e·c^save: the worth of the energy that a user saves by offloading."""
    return task.energy_value * (task.local_energy - task.radio_power * uplink)


@kernel
def patience(task: Record, elapsed: float) -> float:
    """For how much longer waiting costs the task anything, when so many seconds have passed.

    A late MU has lost its reward, and loses no more (Eq. 17). An HU's loss has no limit.
    """
    return task.deadline - elapsed if task.machine else np.inf


@kernel
def waiting_loss(task: Record, seconds: float, patient_seconds: float) -> float:
    """What the task loses by waiting: its κ for each second, until its `patience` ends."""
    return task.urgency * min(seconds, patient_seconds)


@kernel
def utility(task: Record, option: Record, seconds: float) -> float:
    """Eq. 15 to 17 before payment, for a task with that latency.

    The option's value already bears the time of the upload, so only the rest is charged.
    """
    computing = seconds - option.uplink
    return option.value - waiting_loss(task, computing, patience(task, option.uplink))


@kernel
def utility_without_floor(task: Record, option: Record, seconds: float) -> float:
    """The utility as W(π) counts it, where an MU goes on losing after its deadline."""
    return option.value - waiting_loss(task, seconds - option.uplink, np.inf)


@kernel
def base_value(task: Record, uplink: float) -> float:
    """S of Eq. 19 and 20: the utility without congestion, in the MU's active regime."""
    return task.worth - task.urgency * uplink + energy_saving(task, uplink)


@kernel
def operating_cost(provider: Record, users: int, cycles: float) -> float:
    """Eq. 18: a provider's energy for these cycles, and its upkeep if it is in use."""
    if users > 0:
        return provider.cycle_cost * cycles + provider.upkeep
    return 0.0


@kernel
def congestion(provider: Record, weight: float) -> float:
    """The integral of τ(z) = z / f from 0 to y."""
    return weight * weight / (2 * provider.speed)


@kernel
def burden(provider: Record, load: Record) -> float:
    """What a provider's load takes from W(π): congestion and operating cost."""
    if load.users == 0:
        return 0.0
    return congestion(provider, load.weight) + operating_cost(provider, load.users, load.cycles)


@kernel
def contribution(task: Record, option: Record, provider: Record, others: Record) -> float:
    """What a task adds to W(π) by joining `others` at a provider: Eq. 21 before payment."""
    crowding = task.weight * (others.weight + task.weight / 2) / provider.speed  # Δ(y² / 2f)
    # Only a provider's first user causes its upkeep. The product saves every search a branch.
    upkeep = provider.upkeep * (others.users == 0)
    cost = provider.cycle_cost * task.cycles + upkeep
    return option.value - crowding - cost


@kernel
def payoff(task: Record, option: Record, provider: Record, others: Record) -> float:
    """Eq. 21: the task's contribution, less the provider's price."""
    return contribution(task, option, provider, others) - provider.price


@kernel
def join(load: Record, task: Record) -> None:
    load.users += 1
    load.weight += task.weight
    load.cycles += task.cycles


@kernel
def leave(load: Record, task: Record) -> None:
    load.users -= 1
    load.weight -= task.weight
    load.cycles -= task.cycles


@kernel
def loads_of(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, profile: np.ndarray
) -> np.ndarray:
    """Eq. 22, as an array of `LOAD`."""
    loads = np.zeros(len(providers), LOAD)
    for j in range(len(tasks)):
        if profile[j] != LOCAL:
            join(loads[options[j, profile[j]].provider], tasks[j])
    return loads


@kernel
def slot_welfare(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, profile: np.ndarray
) -> float:
    """W(π) of a feasible profile."""
    total = 0.0
    for j in range(len(tasks)):
        total += options[j, profile[j]].value
    loads = loads_of(tasks, options, providers, profile)
    for p in range(len(providers)):
        total -= burden(providers[p], loads[p])
    return total


@kernel
def potential(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, profile: np.ndarray
) -> float:
    """Eq. 23: W(π) less the posted prices."""
    total = slot_welfare(tasks, options, providers, profile)
    for j in range(len(tasks)):
        if profile[j] != LOCAL:
            total -= providers[options[j, profile[j]].provider].price
    return total


@kernel
def net_utility(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, profile: np.ndarray
) -> float:
    """Eq. 15 to 17 before payments, less Eq. 18, if every task runs to its end in this slot."""
    loads = loads_of(tasks, options, providers, profile)
    total = 0.0
    for p in range(len(providers)):
        total -= operating_cost(providers[p], loads[p].users, loads[p].cycles)
    for j in np.flatnonzero(profile):
        option = options[j, profile[j]]
        p = option.provider
        seconds = latency(tasks[j], option, providers[p], loads[p].weight)
        total += utility(tasks[j], option, seconds)
    return total


@kernel
def payoffs(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, profile: np.ndarray
) -> np.ndarray:
    """Each user's Eq. 21 at a feasible profile."""
    loads = loads_of(tasks, options, providers, profile)
    found = np.zeros(len(tasks))
    for j in range(len(tasks)):
        if profile[j] != LOCAL:
            option = options[j, profile[j]]
            load = loads[option.provider]
            leave(load, tasks[j])
            found[j] = payoff(tasks[j], option, providers[option.provider], load)
            join(load, tasks[j])
    return found
