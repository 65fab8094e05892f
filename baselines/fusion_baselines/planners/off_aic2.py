"""Off-AIC²: the offline double auction (Algorithm 2 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fusion_baselines.planners.eaco_vrp import ANTS, GREEDY, RANDOM, Colony, eaco_vrp
from fusion_baselines.planners.routing import routing_problem
from fusion_envs import InputError, Market, Plan, Prices
from fusion_envs.core import fork, frozen, kernel, one_of
from fusion_envs.model import MarketArrays, checked_market, deploy

ROUTERS = {"eaco": ANTS, "greedy": GREEDY, "random": RANDOM}
NOBODY = -1


@dataclass(frozen=True)
class OffAic2:
    """Rank bids and asks, route the cheapest APs in turn, and search for critical prices.

    Args:
        router: eaco is eACO-VRP; greedy and random are the paper's ablations of it.
    """

    router: str = "eaco"

    def __post_init__(self) -> None:
        one_of("router", self.router, ROUTERS)

    def plan(self, market: Market, seed: int) -> Plan:
        arrays = checked_market(market).arrays
        buyers, sellers, _, _ = admitted(arrays)
        colony = Colony.of(market.scenario, ROUTERS[self.router])
        contracts = route_in_turn(arrays, buyers, sellers, colony, seed, NOBODY)
        return Plan(contracts, sealed_bids(market))

    def settle(self, market: Market, plan: Plan, seed: int) -> Prices:
        """Step 3: each winner's critical report, by bisection on reruns of step 2."""
        market = checked_market(market)
        plan = deploy(market, plan).plan
        arrays = market.arrays
        buyers, sellers, next_bid, next_ask = admitted(arrays)
        colony = Colony.of(market.scenario, ROUTERS[self.router])
        tolerance = market.scenario.price_tolerance
        pairs, sites = plan.contracts[:, 0], plan.contracts[:, 1]
        if not (set(pairs) <= set(sellers) and set(sites) <= set(buyers)):
            raise InputError(
                "Off-AIC² settles only its own plans: this one has a party it left out."
            )

        def critical_bid(i: int) -> float:
            def wins(bid: float) -> bool:
                trial = arrays._replace(bids=with_report(market.bids, i, bid))
                contracts = route_in_turn(trial, buyers, sellers, colony, seed, i)
                return i in contracts[:, 1]

            return _last_winning(market.bids[i], next_bid, tolerance, wins)

        def critical_ask(k: int) -> float:
            # The APs ahead of AP k route as they did, and those behind cannot affect its route.
            ahead = sellers[: sellers.tolist().index(k)]
            free = np.setdiff1d(buyers, sites[np.isin(pairs, ahead)])

            def wins(ask: float) -> bool:
                trial = arrays._replace(asks=with_report(market.asks, k, ask))
                contracts = route_in_turn(trial, free, np.array([k]), colony, seed, NOBODY)
                return len(contracts) > 0

            return _last_winning(market.asks[k], max(next_ask, market.asks[k]), tolerance, wins)

        critical_asks = {k: critical_ask(k) for k in set(pairs.tolist())}
        prices = Prices(
            payments=np.array([critical_bid(i) for i in sites]),
            rewards=np.array([critical_asks[k] for k in pairs]),
        )
        if market.scenario.settlement == "critical":
            return prices
        return within_band(prices, market.asks[pairs], market.bids[sites])


def within_band(prices: Prices, asks: np.ndarray, bids: np.ndarray) -> Prices:
    """Eq. 29: where the reward would exceed the payment, both become their midpoint."""
    crossed = prices.rewards > prices.payments
    midpoint = np.clip((prices.payments + prices.rewards) / 2, asks, bids)
    return Prices(
        payments=np.where(crossed, midpoint, prices.payments),
        rewards=np.where(crossed, midpoint, prices.rewards),
    )


def sealed_bids(market: Market) -> int:
    """The number of reports: each ES with a request sends a bid, and each AP an ask."""
    return int(np.count_nonzero(market.requests["demand"])) + len(market.fleet)


def with_report(reports: np.ndarray, index: int, value: float) -> np.ndarray:
    """A copy of the bids or asks, in which one party reports another value."""
    changed = reports.copy()
    changed[index] = value
    return frozen(changed)


def _last_winning(
    winning: float, limit: float, tolerance: float, wins: Callable[[float], bool]
) -> float:
    """By bisection, the report nearest to `limit` that still wins."""
    while abs(limit - winning) > tolerance:
        middle = (winning + limit) / 2
        if middle in (winning, limit):  # No floating-point number lies between the two.
            break
        if wins(middle):
            winning = middle
        else:
            limit = middle
    return winning


@kernel
def admitted(market: MarketArrays) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Step 1: the top I* ESs and top K* APs in rank order, and the next bid and ask behind them.

    Where nobody is behind, the reserves are a bid of 0 and the highest price that an ES can have.
    """
    params = market.parameters[0]
    fleet, requests, bids, asks = market.fleet, market.requests, market.bids, market.asks
    buyers = np.array([i for i in _ascending(-bids) if requests[i].demand > 0], np.int64)
    sellers = _ascending(asks.copy())  # A read-only array would compile the sort a second time.

    supply = np.zeros(len(fleet) + 1, np.int64)  # Entry K has the seats of the K cheapest APs.
    most_seats = 0
    for rank, k in enumerate(sellers):
        seats = fleet[k].uavs * fleet[k].uav_seats
        supply[rank + 1] = supply[rank] + seats
        most_seats = max(most_seats, seats)

    top_buyers, top_sellers = 0, 0
    demand = 0
    affordable = len(fleet)
    for i in buyers:
        demand += min(requests[i].demand, most_seats) if params.partial else requests[i].demand
        # Of all K that fit, the largest leaves the most slack.
        while affordable > 0 and asks[sellers[affordable - 1]] > bids[i]:
            affordable -= 1
        if affordable == 0 or supply[affordable] < demand:
            break
        top_buyers += 1
        top_sellers = affordable

    next_bid = bids[buyers[top_buyers]] if top_buyers < len(buyers) else 0.0
    next_ask = asks[sellers[top_sellers]] if top_sellers < len(sellers) else params.price_range[1]
    return buyers[:top_buyers].copy(), sellers[:top_sellers].copy(), next_bid, next_ask


@kernel
def _ascending(values: np.ndarray) -> np.ndarray:
    """A stable argsort, by insertion. Numba's own takes two seconds to compile."""
    order = np.empty(len(values), np.int64)
    for n in range(len(values)):
        place = n
        while place > 0 and values[order[place - 1]] > values[n]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = n
    return order


@kernel
def route_in_turn(
    market: MarketArrays,
    buyers: np.ndarray,
    sellers: np.ndarray,
    colony: Colony,
    key: int,
    until: int,
) -> np.ndarray:
    """Step 2: the contracts when each seller routes over the free buyers that bid above its ask.

    It stops early once ES `until` is matched, unless that is `NOBODY`.
    """
    bids, asks = market.bids, market.asks
    free = np.zeros(len(market.sites), np.bool_)
    for i in buyers:
        free[i] = True
    contracts = np.empty((len(buyers), 3), np.int64)
    count = 0
    for k in sellers:
        # The candidates are in the order of the ESs, not of their bids, and each AP has its own
        # random numbers. So a rerun differs only by the report that it changes.
        candidates = _free_bidders(free, bids, asks[k])
        if len(candidates) == 0:
            continue
        problem = routing_problem(market, k, candidates)
        route, _ = eaco_vrp(problem, colony, fork(key, k))
        for stop in range(len(route)):
            i = candidates[route[stop, 0] - 1]
            contracts[count, 0] = k
            contracts[count, 1] = i
            contracts[count, 2] = route[stop, 1]
            free[i] = False
            count += 1
        if until != NOBODY and not free[until]:
            break
    return contracts[:count].copy()


@kernel
def _free_bidders(free: np.ndarray, bids: np.ndarray, ask: float) -> np.ndarray:
    """The free ESs that bid above the ask. A loop compiles far sooner than numpy's way."""
    bidders = np.empty(len(free), np.int64)
    count = 0
    for i in range(len(free)):
        if free[i] and bids[i] > ask:
            bidders[count] = i
            count += 1
    return bidders[:count]
