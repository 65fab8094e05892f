"""Outages and crowds: spells that no forecast sees."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.streams import fork, uniform

OUTAGE, CROWD = range(2)


@kernel
def draw_spells(parameters: np.ndarray, key: int, round_: int, before: np.ndarray) -> np.ndarray:
    """A round's spells: (2, ESs, slots), true during an outage (row 0) or a crowd (row 1).

    `before` holds the last round's spells. Each kind at each ES is a Markov chain of two states,
    which starts in its steady state.
    """
    params = parameters[0]
    spells = np.empty(before.shape, np.bool_)
    for kind, share in enumerate((params.outage, params.crowd)):
        # With these chances, spells last `spell_slots` on average, and fill `share` of the time.
        if share < 1:
            chance_to_stay = 1 - 1 / params.spell_slots
            chance_to_begin = share * (1 - chance_to_stay) / (1 - share)
        else:
            chance_to_stay = 1.0
            chance_to_begin = 1.0
        for i in range(params.edge_servers):
            site_key = fork(fork(key, kind), i)
            is_on = before[kind, i, -1]
            for t in range(params.slots):
                slot = round_ * params.slots + t
                if slot == 0:
                    chance = share
                elif is_on:
                    chance = chance_to_stay
                else:
                    chance = chance_to_begin
                is_on = uniform(site_key, slot) < chance
                spells[kind, i, t] = is_on
    return spells


def with_crowds(expected: np.ndarray, crowds: np.ndarray, size: float) -> np.ndarray:
    """The expected users with crowds. The total stays, so a crowd draws users from other cells."""
    weights = expected + size * crowds * expected.sum(axis=0)
    return weights / (1 + size * crowds.sum(axis=0))
