"""A slot's problem and its answer."""

from typing import NamedTuple

import numpy as np

from fusion_envs.compiled import Record, kernel, record_type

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
        return _mask(self.options, self.providers)


class Schedule(NamedTuple):
    """A scheduler's answer."""

    choices: np.ndarray
    """(users,) each user's action."""
    polls: int = 0
    """How often every user asked all its providers for their load; DoI and ECoI count these."""
    converged: bool = True
    """False if the search hit its limit on sweeps or time."""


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
