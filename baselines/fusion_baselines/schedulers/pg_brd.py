"""PG-BRD: potential-guided best-response dynamics (Algorithm 3 of the paper)."""

from dataclasses import dataclass

import numpy as np

from fusion_envs import InputError, Schedule, Slot
from fusion_envs.core import below, fork, kernel, permutation, whole_number
from fusion_envs.model import LOAD, LOCAL, checked_slot, join, leave, open_menus, payoff

EPSILON = 1e-6
MAX_SWEEPS = 100


@dataclass(frozen=True)
class PgBrd:
    """Users take turns to switch to their best free seat by Eq. 21, until nobody gains.

    Args:
        epsilon: ε. A user switches only for a larger gain.
        max_sweeps: T_max. If a last sweep changes nothing, the schedule has converged and is an
            ε-equilibrium.
    """

    epsilon: float = EPSILON
    max_sweeps: int = MAX_SWEEPS
    stateless = True

    def __post_init__(self) -> None:
        whole_number("max_sweeps", self.max_sweeps, 0)
        if not self.epsilon >= 0:
            raise InputError(f"epsilon must be at least 0, not {self.epsilon!r}.")

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        slot = checked_slot(slot)
        profile, sweeps, converged = best_response_dynamics(
            slot.tasks, slot.options, slot.providers, float(self.epsilon), self.max_sweeps, seed
        )
        return Schedule(profile, polls=1 + sweeps, converged=converged)


@kernel
def best_response_dynamics(
    tasks: np.ndarray,
    options: np.ndarray,
    providers: np.ndarray,
    epsilon: float,
    max_sweeps: int,
    key: int,
) -> tuple[np.ndarray, int, bool]:
    """Returns the profile, the number of sweeps, and whether the last one changed nothing."""
    _users, menus, starts = open_menus(options, providers)

    # Step 1: a random feasible profile. A pick beyond the user's menu leaves its task local.
    profile = np.zeros(len(tasks), np.int64)
    loads = np.zeros(len(providers), LOAD)
    pick_key = fork(key, 0)
    for j in permutation(fork(key, 1), len(tasks)):
        pick = starts[j] + below(pick_key, j, starts[j + 1] - starts[j] + 1)
        if pick < starts[j + 1]:
            p = options[j, menus[pick]].provider
            if loads[p].users < providers[p].seats:
                profile[j] = menus[pick]
                join(loads[p], tasks[j])

    sweeps = 0
    converged = False
    while not converged and sweeps < max_sweeps:
        converged = True
        for j in permutation(fork(key, 2 + sweeps), len(tasks)):
            task = tasks[j]
            current = profile[j]
            if current != LOCAL:
                leave(loads[options[j, current].provider], task)

            # Steps 2 and 3: the best action among those of Eq. 26.
            best = LOCAL
            best_payoff, current_payoff = 0.0, 0.0
            for n in range(starts[j], starts[j + 1]):
                action = menus[n]
                p = options[j, action].provider
                value = payoff(task, options[j, action], providers[p], loads[p])
                # Three products stand for branches that the processor could not predict. A full
                # provider is worth 0, the current action's payoff is noted, and a better action
                # becomes the best.
                value *= loads[p].users < providers[p].seats
                current_payoff += value * (action == current)
                best += (action - best) * (value > best_payoff)
                best_payoff = max(best_payoff, value)
            if best_payoff - current_payoff > epsilon:
                profile[j] = best
                converged = False

            if profile[j] != LOCAL:
                join(loads[options[j, profile[j]].provider], task)
        sweeps += 1
    return profile, sweeps, converged
