"""Planners that do not search."""

import numpy as np

from fusion_envs import Draft, Market, Plan
from fusion_envs.model import uavs_needed


class NoContracts:
    """The paper's PurOnline: no UAV leaves the ground."""

    def plan(self, market: Market, seed: int) -> Plan:
        return Plan.of()


class UniformPlanner:
    """Samples the environment's action mask: what an untrained agent does."""

    def plan(self, market: Market, seed: int) -> Plan:
        random = np.random.default_rng(seed)
        draft = Draft(market)
        while not draft.done:
            draft.act(int(random.choice(np.flatnonzero(draft.mask))))
        return draft.plan


class RandomRoutes:
    """The paper's FUSION_Random: each AP meets the demand of random feasible ESs while it can."""

    def plan(self, market: Market, seed: int) -> Plan:
        random = np.random.default_rng(seed)
        draft = Draft(market)
        while not draft.done:
            most_uavs = dict(draft.stops())  # The last stop listed at an ES leaves the most.
            if most_uavs:
                i = int(random.choice(list(most_uavs)))
                needed = uavs_needed(draft.market.fleet[draft.turn], draft.market.requests[i])
                draft.add_stop(i, min(needed, most_uavs[i]))
            else:
                draft.end_route()
        return draft.plan
