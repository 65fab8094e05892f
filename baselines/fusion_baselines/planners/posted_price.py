"""A posted price: the simplest mechanism in which no report can move the price."""

from functools import lru_cache

import numpy as np

from fusion_baselines.planners.eaco_vrp import Colony
from fusion_baselines.planners.off_aic2 import NOBODY, route_in_turn, sealed_bids
from fusion_envs import Market, Plan, Prices
from fusion_envs.core import fork, frozen
from fusion_envs.model import PAIR, PARAMETERS, SITE, checked_market, deploy, draw_fleet, true_asks

ORDERS = 12
_TYPICAL_PAIRS, _PRICES_TRIED = 200, 31


class PostedPrice:
    """One price for all, set from the scenario's ranges and the map.

    ESs that bid at least the price and APs that ask at most the price take part. The plan depends
    on who accepts and on nothing else in the reports, and everyone trades at the price. So the
    truth is a best report, no trade is below an ask or above a bid, and the budget balances.
    """

    def plan(self, market: Market, seed: int) -> Plan:
        market = checked_market(market)
        price = posted_price(market)
        buyers = np.flatnonzero((market.requests["demand"] > 0) & (market.bids >= price))
        sellers = np.flatnonzero(market.asks <= price)

        # From here on the reports are hidden. Routes are valued at the price, so none loses money
        # under Eq. 2; plans are compared at the mean value of the ESs that accept.
        sites = market.sites.copy()
        sites["price"] = (price + market.scenario.price_range[1]) / 2
        blind = market._replace(
            sites=frozen(sites),
            bids=frozen(np.full_like(market.bids, price)),
            asks=frozen(np.zeros_like(market.asks)),
        )
        # No ask ranks the APs, so several orders are tried: from most seats first to nearly random.
        random, colony = np.random.default_rng(seed), Colony.of(market.scenario)
        seats = (market.fleet["uavs"] * market.fleet["uav_seats"])[sellers]
        orders = [
            sellers[np.argsort(n * n * random.random(len(seats)) - seats)] for n in range(ORDERS)
        ]
        plans = [
            Plan(route_in_turn(blind.arrays, buyers, order, colony, fork(seed, n), NOBODY))
            for n, order in enumerate(orders)
        ]
        best = max(plans, key=lambda plan: deploy(blind, plan).planned_welfare)
        return best._replace(reports=sealed_bids(market))

    def settle(self, market: Market, plan: Plan, seed: int) -> Prices:
        contracts = deploy(market := checked_market(market), plan).plan.contracts
        return Prices(*np.full((2, len(contracts)), posted_price(market)))


def posted_price(market: Market) -> float:
    """The price at which a random ES and a random AP most often both accept."""
    return _best_price(
        market.parameters.tobytes(), float(market.travel[: len(market.sites)].mean())
    )


@lru_cache(maxsize=16)
def _best_price(parameters: bytes, mean_drive: float) -> float:
    params, fleet = np.frombuffer(parameters, PARAMETERS)[0], np.empty(_TYPICAL_PAIRS, PAIR)
    draw_fleet(params, np.empty(0, SITE), False, 0, fleet)
    asks = true_asks(params, fleet, np.full((1 + len(fleet), 1), mean_drive))
    prices = np.linspace(params["price_range"][0], params["price_range"][1], _PRICES_TRIED)
    buying = np.linspace(1, 0, _PRICES_TRIED)
    selling = (asks <= prices[:, None]).mean(axis=1)
    return float(prices[np.argmax(buying * selling)])
