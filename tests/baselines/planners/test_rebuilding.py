from itertools import permutations, product

import numpy as np
import pytest
from pytest import approx

from fusion_baselines.planners.rebuilding import rebuild
from fusion_envs import Plan, score_plan
from helpers.support import markets


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_what_brute_force_does(seed):
    settings = {"edge_servers": 3, "uavs": 3, "flight_power": 0, "lead_seconds": 90, "price": 99}
    market = markets(seed + 1, "tiny", human_users=30, **settings)[-1]
    prizes = np.random.default_rng(seed).uniform(-100, 500, (2, 3, 4))
    prizes[:, market.requests["demand"] == 0] = -np.inf

    def value(contracts):
        score = score_plan(market, Plan.of(contracts))
        return sum(prizes[stop] for stop in contracts) - score.fleet_cost if score.feasible else -1

    choices = [None, *product(range(2), range(1, 4))]
    plans = (
        [(own[i][0], i, own[i][1]) for i in order if own[i]]
        for own, order in product(product(choices, repeat=3), permutations(range(3)))
    )
    found = rebuild(market.arrays, prizes, 300, seed)
    assert 0 < value([*map(tuple, found)]) == approx(max(map(value, plans)))
    assert not len(rebuild(market.arrays, np.full_like(prizes, -1), 300, seed))
