"""Planners that do not search."""

import numpy as np

from fusion_envs import Market, Plan
from fusion_envs.model.draft import END_ROUTE, Draft
from fusion_envs.model.economics import uavs_needed


class NoContracts:
    """The paper's PurOnline: no UAV leaves the ground."""

    def plan(self, market: Market, seed: int) -> Plan:
        return Plan.of()


class UniformPlanner:
    """Samples the environment's action mask: what an untrained agent does."""

    def plan(self, market: Market, seed: int) -> Plan:
        random, draft = np.random.default_rng(seed), Draft(market)
        while not draft.done:
            draft.act(int(random.choice(np.flatnonzero(draft.mask))))
        return draft.plan


class RandomRoutes:
    """The paper's FUSION_Random: each AP meets the demand of random feasible ESs while it can."""

    def plan(self, market: Market, seed: int) -> Plan:
        random, draft = np.random.default_rng(seed), Draft(market)
        most = market.scenario.uavs[1]
        while not draft.done:
            feasible = np.flatnonzero(draft.mask[1:].reshape(-1, most).any(axis=1))
            if len(feasible):
                i, k = int(random.choice(feasible)), draft.turn
                needed = uavs_needed(market.fleet[k], market.requests[i])
                draft.act(i * most + min(needed, int(draft.progress["uavs"][k])))
            else:
                draft.act(END_ROUTE)
        return draft.plan
