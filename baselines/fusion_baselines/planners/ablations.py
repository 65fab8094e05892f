"""Off-AIC² with one part taken away, as in the paper's experiments."""

from fusion_baselines.planners.off_aic2 import OffAic2, admitted, sealed_bids
from fusion_envs import Draft, Market, Plan
from fusion_envs.model import actions_of, checked_market, checked_plan, fewest_uavs, uavs_needed


class NoSpaceTime:
    """FUSION_NoST: the cheapest AP takes the highest bids while its UAVs last, wherever they are.

    It drives to them in the order of their bids, and UAVs that are late serve from their arrival.
    """

    def plan(self, market: Market, seed: int) -> Plan:
        market = checked_market(market)
        buyers, sellers, _, _ = admitted(market.arrays)
        free = buyers.tolist()
        contracts = []
        for k in sellers.tolist():
            pair = market.fleet[k]
            uavs_left = int(pair["uavs"])
            for i in free.copy():
                request = market.requests[i]
                pays = market.bids[i] > market.asks[k]
                if pays and fewest_uavs(market.params, pair, request) <= uavs_left:
                    uavs = min(uavs_needed(pair, request), uavs_left)
                    contracts.append((k, i, uavs))
                    free.remove(i)
                    uavs_left -= uavs
        return Plan.of(contracts, sealed_bids(market))._replace(allow_late=True)


class StaticRoutes:
    """eACO-Static: Off-AIC² plans the first round, and later rounds repeat its contracts.

    A stop that has no request or cannot be reached in time is skipped.
    """

    def plan(self, market: Market, seed: int) -> Plan:
        if not market.earlier_plans:
            return OffAic2().plan(market, seed)
        draft = Draft(market)
        for action in actions_of(market, checked_plan(market.earlier_plans[0])):
            if 0 <= action < len(draft.mask) and draft.mask[action]:
                draft.act(action)
        return draft.plan


def greedy_routing() -> OffAic2:
    """Greedy-RH."""
    return OffAic2(router="greedy")


def random_routing() -> OffAic2:
    """Random-RH."""
    return OffAic2(router="random")
