"""Routes that collect most of the unmet demand, by inserting the best stop again and again."""

import math

import numpy as np

from fusion_baselines.planners.unmet import Unmet, earnings
from fusion_envs.core import kernel, uniform
from fusion_envs.model import MarketArrays, drive_cost, fewest_uavs, flight_cost, upkeep_cost


@kernel
def insert_stops(
    market: MarketArrays, unmet: Unmet, charges: np.ndarray, noise: float, key: int
) -> tuple[np.ndarray, float]:
    """The contracts, and their gain less each AP's charge for a UAV.

    Each AP and ES has a best number of UAVs. Stops are ranked midway between their net gain and
    that for each seat, scaled at random by up to the share `noise`.
    """
    params, fleet, requests = market.parameters[0], market.fleet, market.requests
    sites, served = len(requests), np.zeros(unmet.users, np.bool_)
    routes, lengths = np.empty((len(fleet), sites), np.int64), np.zeros(len(fleet), np.int64)
    left, uavs_at, total = fleet["uavs"].copy(), np.zeros(sites, np.int64), 0.0
    while True:
        best, best_score, best_net = (-1, 0, 0, 0), 0.0, 0.0
        for option in range(len(fleet) * sites):
            k, i = divmod(option, sites)
            pair, request = fleet[k], requests[i]
            if uavs_at[i] or not (left[k] and request.demand and market.bids[i] >= market.asks[k]):
                continue
            place, detour = cheapest_place(market, k, routes[k, : lengths[k]], i)
            fixed = drive_cost(params, pair, detour) + upkeep_cost(params, pair) * (lengths[k] == 0)
            each, count, most = charges[k] + flight_cost(params, pair, 1, request.slots), 0, -np.inf
            for uavs in range(fewest_uavs(params, pair, request), left[k] + 1 if place >= 0 else 0):
                seats, speed = uavs * pair.uav_seats, uavs * pair.uav_speed
                net = earnings(unmet, i, request, seats, speed, served, False) - fixed - uavs * each
                if net <= most:
                    break
                count, most = uavs, net
            luck = 1 + noise * (2 * uniform(key, option) - 1)
            score = luck * most / math.sqrt(count * pair.uav_seats)
            if score > best_score:
                best, best_score, best_net = (k, i, count, place), score, most
        k, i, uavs, place = best
        if k < 0:
            break
        seats, speed = uavs * fleet[k].uav_seats, uavs * fleet[k].uav_speed
        earnings(unmet, i, requests[i], seats, speed, served, True)
        insert(routes[k, : lengths[k]], place, i, routes[k])
        uavs_at[i], total = uavs, total + best_net
        lengths[k], left[k] = lengths[k] + 1, left[k] - uavs

    contracts, count = np.empty((lengths.sum(), 3), np.int64), 0
    for k in range(len(fleet)):
        for i in routes[k, : lengths[k]]:
            contracts[count, 0], contracts[count, 1], contracts[count, 2] = k, i, uavs_at[i]
            count += 1
    return contracts, total


@kernel
def insert(route: np.ndarray, place: int, i: int, longer: np.ndarray) -> None:
    """`longer` may be the route's own memory."""
    for n in range(len(route), -1, -1):
        longer[n] = i if n == place else route[n - (n > place)]


@kernel
def cheapest_place(market: MarketArrays, k: int, route: np.ndarray, i: int) -> tuple[int, float]:
    """Where in AP k's route a stop at ES i adds least driving and makes none late; else -1."""
    best, least, (before, _) = -1, np.inf, drive_along(market, k, route, -1, i)
    for place in range(len(route) + 1):
        driven, in_time = drive_along(market, k, route, place, i)
        if in_time and driven - before < least:
            best, least = place, driven - before
    return best, least


@kernel
def drive_along(
    market: MarketArrays, k: int, route: np.ndarray, place: int, i: int
) -> tuple[float, bool]:
    """The driving time with ES i put at that place, or with -1 left out; and if none is late."""
    at, clock, driven, in_time = len(market.sites) + k, 0.0, 0.0, True
    for n in range(len(route) + (place >= 0)):
        site = i if n == place else route[n - (0 <= place < n)]
        clock, driven = clock + market.travel[at, site], driven + market.travel[at, site]
        in_time &= clock <= market.requests[site].due
        at, clock = site, clock + market.parameters[0].dwell_seconds
    return driven, in_time
