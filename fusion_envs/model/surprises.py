"""Outages and crowds: spells that no forecast sees."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.streams import fork, uniform

OUTAGE, CROWD = range(2)


@kernel
def draw_spells(parameters: np.ndarray, key: int, round_: int, before: np.ndarray) -> np.ndarray:
    """(2, ESs, slots) true in a round's outages, and in its crowds. `before` is the last round's.

    Each is a Markov chain of two states, which starts in its steady state.
    """
    params, spells = parameters[0], np.empty(before.shape, np.bool_)
    for kind, share in enumerate((params.outage, params.crowd)):
        stays = 1 - 1 / params.spell_slots if share < 1 else 1.0
        begins = share * (1 - stays) / (1 - share) if share < 1 else 1.0
        for i in range(params.edge_servers):
            own, is_on = fork(fork(key, kind), i), before[kind, i, -1]
            for t in range(params.slots):
                slot = round_ * params.slots + t
                chance = share if slot == 0 else stays if is_on else begins
                is_on = spells[kind, i, t] = uniform(own, slot) < chance
    return spells


def with_crowds(expected: np.ndarray, crowds: np.ndarray, size: float) -> np.ndarray:
    """A crowd adds to its cell's weight. The total stays, so it draws its users from the others."""
    weights = expected + size * crowds * expected.sum(axis=0)
    return weights / (1 + size * crowds.sum(axis=0))
