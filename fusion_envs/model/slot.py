"""A slot's problem and its answer."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import Record, kernel, record_type
from fusion_envs.core.errors import InputError
from fusion_envs.core.records import checked_array

VISIBLE_SITES = 3
LOCAL = 0
ACTIONS = 1 + 2 * VISIBLE_SITES
"""Action 0 is local. 1, 3 and 5 are the ESs of the nearest sites; 2, 4 and 6 their UAV pools."""

TASK = record_type(
    machine="?",  # an MU's task, not an HU's
    x="f8",  # m
    y="f8",
    bits="f8",  # d
    cycles="f8",  # r
    deadline="f8",  # s; for an HU, the latency target
    worth="f8",  # the value of an instant answer: V_t·t^loc for an HU, v for an MU
    urgency="f8",  # κ, the value of a second: V_t for an HU, v / deadline for an MU
    weight="f8",  # γ
    local_seconds="f8",  # t^loc
    local_energy="f8",  # E^loc, J
    energy_value="f8",  # V_e, for each J
    radio_power="f8",  # e^tx, W
)
OPTION = record_type(
    provider="i8",  # 2i for ES i, 2i + 1 for the UAVs there; -1 if local or out of coverage
    uplink="f8",  # t^tx, s
    value="f8",  # S, the valuation without congestion
)
PROVIDER = record_type(
    seats="i8",  # G; 0 for a pool outside its window or without a contract
    speed="f8",  # f, cycles/s
    price="f8",  # p, for each task
    cycle_cost="f8",  # ω₁·e^comp / f
    upkeep="f8",  # ω₂·c^hard, for a slot in use
    signal_power="f8",  # W
)


class Slot(NamedTuple):
    """Everything that the users of one slot decide on."""

    tasks: np.ndarray
    """(users,) of `TASK`."""
    options: np.ndarray
    """(users, 7) of `OPTION`, indexed by action."""
    providers: np.ndarray
    """(2 × ESs,) of `PROVIDER`."""
    progress: float = 0.0
    """The share of the episode's slots that have passed."""

    @property
    def mask(self) -> np.ndarray:
        """(users, 7), true for each action that is open to a user."""
        return _mask(*checked_slot(self)[1:3])


class Schedule(NamedTuple):
    """A scheduler's answer."""

    choices: np.ndarray
    """(users,) each user's action."""
    polls: int = 0
    """How often every user asked all its providers for their load; DoI and ECoI count these."""
    converged: bool = True
    """False if the search hit its limit on sweeps or time."""


_FAULTS = (
    "options[{}] names a provider that is not in providers, or one twice, or one for action 0",
    "options[{}] holds NaN or infinity",
    "tasks[{}] holds NaN or infinity, or its weight or cycles are not above 0",
    "providers[{}] has negative seats, or seats but no speed, or holds NaN or infinity",
)


def checked_slot(slot: Slot) -> Slot:
    """The slot as kernels need it. Whatever takes a slot from a user calls this first."""
    if not isinstance(slot, Slot):
        raise InputError(f"Expected a Slot, not {type(slot).__name__}.")
    tasks = checked_array("slot.tasks", slot.tasks, TASK, -1)
    options = checked_array("slot.options", slot.options, OPTION, len(tasks), ACTIONS)
    providers = checked_array("slot.providers", slot.providers, PROVIDER, -1)
    if not len(providers):
        raise InputError("slot.providers is empty.")
    fault, row = _first_fault(tasks, options, providers)
    if row >= 0:
        raise InputError(f"In the slot, {_FAULTS[fault].format(row)}.")
    if not isinstance(slot.progress, float | Real) or not 0 <= slot.progress <= 1:
        raise InputError(f"slot.progress must be from 0 to 1, not {slot.progress!r}.")
    return Slot(tasks, options, providers, float(slot.progress))


@kernel
def _first_fault(tasks: np.ndarray, options: np.ndarray, providers: np.ndarray) -> tuple[int, int]:
    last_user = np.full(len(providers), -1)
    for j in range(len(tasks)):
        task, total = tasks[j], 0.0
        for action in range(ACTIONS):
            p = options[j, action].provider
            if p != -1:
                if action == LOCAL or not 0 <= p < len(providers) or last_user[p] == j:
                    return 0, j
                last_user[p] = j
                total += options[j, action].uplink + options[j, action].value
        if not math.isfinite(total):
            return 1, j
        total = task.cycles + task.worth + task.urgency + task.weight + task.local_seconds
        if not (math.isfinite(total + task.local_energy) and task.weight > 0 < task.cycles):
            return 2, j
    for p in range(len(providers)):
        provider = providers[p]
        total = provider.speed + provider.price + provider.cycle_cost + provider.upkeep
        if provider.seats and not (provider.seats > 0 < provider.speed and math.isfinite(total)):
            return 3, p
    return 0, -1


@kernel
def is_open(option: Record, providers: np.ndarray) -> bool:
    """Eq. 25b: the provider exists in this slot and covers the user."""
    return option.provider >= 0 and providers[option.provider].seats > 0


@kernel
def _mask(options: np.ndarray, providers: np.ndarray) -> np.ndarray:
    mask = np.empty(options.shape, np.bool_)
    for j in range(len(options)):
        for action in range(ACTIONS):
            mask[j, action] = action == LOCAL or is_open(options[j, action], providers)
    return mask
