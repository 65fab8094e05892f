"""A posted price: the simplest mechanism in which no report can move the price."""

from functools import lru_cache

import numpy as np

from fusion_baselines.planners.eaco_vrp import Colony
from fusion_baselines.planners.off_aic2 import NOBODY, route_in_turn, sealed_bids
from fusion_envs import Market, Plan, Prices
from fusion_envs.core import fork, frozen
from fusion_envs.model import PAIR, PARAMETERS, SITE, checked_market, deploy, draw_fleet, true_asks

ORDERS = 12
"""How many orders of the APs are tried."""
_TYPICAL_PAIRS = 200
_PRICES_TRIED = 31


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
        blind = _without_reports(market, price)

        # No ask ranks the APs, so several orders are tried: from most seats first to nearly random.
        random = np.random.default_rng(seed)
        colony = Colony.of(market.scenario)
        seats = (market.fleet["uavs"] * market.fleet["uav_seats"])[sellers]
        plans = []
        for n in range(ORDERS):
            noise = n * n * random.random(len(seats))
            order = sellers[np.argsort(noise - seats)]
            contracts = route_in_turn(blind.arrays, buyers, order, colony, fork(seed, n), NOBODY)
            plans.append(Plan(contracts))
        best = max(plans, key=lambda plan: deploy(blind, plan).planned_welfare)
        return best._replace(reports=sealed_bids(market))

    def settle(self, market: Market, plan: Plan, seed: int) -> Prices:
        market = checked_market(market)
        contracts = deploy(market, plan).plan.contracts
        prices = np.full(len(contracts), posted_price(market))
        return Prices(payments=prices, rewards=prices.copy())


def _without_reports(market: Market, price: float) -> Market:
    """The market with every bid and ask hidden.

    Routes are valued at the price, so none loses money under Eq. 2. Plans are compared at the mean
    value of the ESs that accept.
    """
    sites = market.sites.copy()
    sites["price"] = (price + market.scenario.price_range[1]) / 2
    return market._replace(
        sites=frozen(sites),
        bids=frozen(np.full_like(market.bids, price)),
        asks=frozen(np.zeros_like(market.asks)),
    )


def posted_price(market: Market) -> float:
    """The price at which a random ES and a random AP most often both accept."""
    mean_drive = float(market.travel[: len(market.sites)].mean())
    return _best_price(market.parameters.tobytes(), mean_drive)


@lru_cache(maxsize=16)
def _best_price(parameters: bytes, mean_drive: float) -> float:
    """The parameters come as bytes, because the cache cannot hash an array."""
    params = np.frombuffer(parameters, PARAMETERS)[0]
    fleet = np.empty(_TYPICAL_PAIRS, PAIR)
    draw_fleet(params, np.empty(0, SITE), at_sites=False, key=0, fleet=fleet)
    asks = true_asks(params, fleet, np.full((1 + len(fleet), 1), mean_drive))
    prices = np.linspace(params["price_range"][0], params["price_range"][1], _PRICES_TRIED)
    share_buying = np.linspace(1, 0, _PRICES_TRIED)
    share_selling = (asks <= prices[:, None]).mean(axis=1)
    return float(prices[np.argmax(share_buying * share_selling)])
