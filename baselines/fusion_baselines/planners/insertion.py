"""Routes that collect most of the unmet demand, by inserting the best stop again and again."""

import math

import numpy as np

from fusion_baselines.planners.unmet import Unmet, earnings
from fusion_envs.core import kernel, uniform
from fusion_envs.model import MarketArrays, drive_cost, fewest_uavs, flight_cost, upkeep_cost

NOWHERE = -1
"""The place of a stop that is not in the route."""


@kernel
def insert_stops(
    market: MarketArrays, unmet: Unmet, charges: np.ndarray, noise: float, key: int
) -> tuple[np.ndarray, float]:
    """The contracts, and their gain less each AP's charge for a UAV.

    Each pair of an AP and an ES has a best number of UAVs. A stop's score is the geometric mean of
    its net gain and its net gain per seat, scaled at random by up to the share `noise`.
    """
    fleet, requests = market.fleet, market.requests
    sites = len(requests)
    served = np.zeros(unmet.users, np.bool_)
    routes = np.empty((len(fleet), sites), np.int64)
    lengths = np.zeros(len(fleet), np.int64)
    uavs_left = fleet["uavs"].copy()
    uavs_at = np.zeros(sites, np.int64)
    total = 0.0
    while True:
        # Find the stop with the best score.
        best_stop = (-1, 0, 0, 0)
        best_score, best_net = 0.0, 0.0
        for option in range(len(fleet) * sites):
            k, i = divmod(option, sites)
            is_wanted = requests[i].demand != 0 and uavs_at[i] == 0
            if not (is_wanted and uavs_left[k] and market.bids[i] >= market.asks[k]):
                continue
            place, detour = cheapest_place(market, k, routes[k, : lengths[k]], i)
            if place == NOWHERE:
                continue
            fixed_cost = drive_cost(market.parameters[0], fleet[k], detour)
            if lengths[k] == 0:
                fixed_cost += upkeep_cost(market.parameters[0], fleet[k])
            uavs, net = _best_size(
                market, unmet, served, k, i, uavs_left[k], fixed_cost, charges[k]
            )
            luck = 1 + noise * (2 * uniform(key, option) - 1)
            score = luck * net / math.sqrt(uavs * fleet[k].uav_seats)
            if score > best_score:
                best_stop = (k, i, uavs, place)
                best_score, best_net = score, net
        k, i, uavs, place = best_stop
        if k < 0:
            return _as_contracts(routes, lengths, uavs_at), total

        # Make that stop, and mark its users as served.
        seats, speed = uavs * fleet[k].uav_seats, uavs * fleet[k].uav_speed
        earnings(unmet, i, requests[i], seats, speed, served, take=True)
        insert(routes[k, : lengths[k]], place, i, routes[k])
        lengths[k] += 1
        uavs_left[k] -= uavs
        uavs_at[i] = uavs
        total += best_net


@kernel
def _best_size(
    market: MarketArrays,
    unmet: Unmet,
    served: np.ndarray,
    k: int,
    i: int,
    uavs_left: int,
    fixed_cost: float,
    charge: float,
) -> tuple[int, float]:
    """How many UAVs AP k should leave at ES i, and the net gain. It adds UAVs while they pay."""
    params = market.parameters[0]
    pair, request = market.fleet[k], market.requests[i]
    uav_cost = charge + flight_cost(params, pair, 1, request.slots)
    best_uavs = 0
    best_net = -np.inf
    for uavs in range(fewest_uavs(params, pair, request), uavs_left + 1):
        seats, speed = uavs * pair.uav_seats, uavs * pair.uav_speed
        earned = earnings(unmet, i, request, seats, speed, served, take=False)
        net = earned - fixed_cost - uavs * uav_cost
        if net <= best_net:
            break
        best_uavs, best_net = uavs, net
    return best_uavs, best_net


@kernel
def _as_contracts(routes: np.ndarray, lengths: np.ndarray, uavs_at: np.ndarray) -> np.ndarray:
    """A row of (AP, ES, UAVs) for each stop, in the order of driving."""
    contracts = np.empty((lengths.sum(), 3), np.int64)
    row = 0
    for k in range(len(routes)):
        for i in routes[k, : lengths[k]]:
            contracts[row, 0] = k
            contracts[row, 1] = i
            contracts[row, 2] = uavs_at[i]
            row += 1
    return contracts


@kernel
def insert(route: np.ndarray, place: int, i: int, longer: np.ndarray) -> None:
    """Write the route into `longer`, with ES i put at `place`.

    It moves the later stops first, so `longer` may share the route's memory.
    """
    for n in range(len(route), place, -1):
        longer[n] = route[n - 1]
    longer[place] = i
    for n in range(place):
        longer[n] = route[n]


@kernel
def cheapest_place(market: MarketArrays, k: int, route: np.ndarray, i: int) -> tuple[int, float]:
    """Where in AP k's route a stop at ES i adds least driving, and the seconds that it adds.

    The place is `NOWHERE` if every place makes some stop late.
    """
    driven_without, _ = drive_along(market, k, route, NOWHERE, i)
    best_place = NOWHERE
    least_detour = np.inf
    for place in range(len(route) + 1):
        driven, in_time = drive_along(market, k, route, place, i)
        detour = driven - driven_without
        if in_time and detour < least_detour:
            best_place, least_detour = place, detour
    return best_place, least_detour


@kernel
def drive_along(
    market: MarketArrays, k: int, route: np.ndarray, place: int, i: int
) -> tuple[float, bool]:
    """AP k's driving time with ES i put at `place`, and whether every stop is in time.

    If the place is `NOWHERE`, the route is driven as it is.
    """
    stops = len(route) if place == NOWHERE else len(route) + 1
    at = len(market.sites) + k  # In `travel`, the APs' starts follow the ESs.
    clock, driven = 0.0, 0.0
    in_time = True
    for n in range(stops):
        if n == place:
            site = i
        elif 0 <= place < n:
            site = route[n - 1]
        else:
            site = route[n]
        leg = market.travel[at, site]
        driven += leg
        clock += leg
        in_time &= clock <= market.requests[site].due
        clock += market.parameters[0].dwell_seconds
        at = site
    return driven, in_time
