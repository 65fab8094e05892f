"""PG-BRD: potential-guided best-response dynamics (Algorithm 3 of the paper)."""

from dataclasses import dataclass

import numpy as np

from fusion_envs import InputError, Schedule, Slot
from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import whole_number
from fusion_envs.core.streams import fork, permutation, uniform
from fusion_envs.model.equations import LOAD, join, leave, payoff
from fusion_envs.model.slot import ACTIONS, LOCAL, checked_slot, is_open


@dataclass(frozen=True)
class PgBrd:
    """Users take turns to switch to their best free seat by Eq. 21, until nobody gains.

    Args:
        epsilon: ε. A user switches only for a larger gain.
        max_sweeps: T_max. If a last sweep changes nothing, the schedule has converged and is an
            ε-equilibrium.
    """

    epsilon: float = 1e-6
    max_sweeps: int = 100
    stateless = True

    def __post_init__(self) -> None:
        whole_number("max_sweeps", self.max_sweeps, 0)
        if not self.epsilon >= 0:
            raise InputError(f"epsilon must be at least 0, not {self.epsilon!r}.")

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        profile, sweeps, converged = best_response_dynamics(
            *checked_slot(slot)[:3], float(self.epsilon), self.max_sweeps, seed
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
    menus, sizes = open_actions(options, providers)

    # Step 1: a random feasible profile.
    profile, loads = np.zeros(len(tasks), np.int64), np.zeros(len(providers), LOAD)
    picks = fork(key, 0)
    for j in permutation(fork(key, 1), len(tasks)):
        pick = int(uniform(picks, j) * (sizes[j] + 1))
        if pick < sizes[j]:
            p = options[j, menus[j, pick]].provider
            if loads[p].users < providers[p].seats:
                profile[j] = menus[j, pick]
                join(loads[p], tasks[j])

    sweeps, converged = 0, False
    while not converged and sweeps < max_sweeps:
        converged = True
        for j in permutation(fork(key, 2 + sweeps), len(tasks)):
            task, current = tasks[j], profile[j]
            if current != LOCAL:
                leave(loads[options[j, current].provider], task)

            # Steps 2 and 3: the best action among those of Eq. 26.
            best, best_payoff, current_payoff = LOCAL, 0.0, 0.0
            for n in range(sizes[j]):
                action = menus[j, n]
                p = options[j, action].provider
                if loads[p].users < providers[p].seats:
                    value = payoff(task, options[j, action], providers[p], loads[p])
                    if action == current:
                        current_payoff = value
                    if value > best_payoff:
                        best, best_payoff = action, value
            if best_payoff - current_payoff > epsilon:
                profile[j], converged = best, False

            if profile[j] != LOCAL:
                join(loads[options[j, profile[j]].provider], task)
        sweeps += 1
    return profile, sweeps, converged


@kernel
def open_actions(options: np.ndarray, providers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each user's open offloading actions, packed to the left, and how many there are."""
    menus, sizes = np.empty((len(options), ACTIONS), np.int64), np.zeros(len(options), np.int64)
    for j in range(len(options)):
        for action in range(1, ACTIONS):
            menus[j, sizes[j]] = action
            sizes[j] += is_open(options[j, action], providers)
    return menus, sizes
