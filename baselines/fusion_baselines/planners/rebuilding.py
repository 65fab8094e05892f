"""Routes that collect most of a table of prizes, by taking stops out and putting them back."""

import math
from typing import NamedTuple

import numpy as np

from fusion_baselines.planners.insertion import NOWHERE, cheapest_place, drive_along, insert
from fusion_envs.core import below, fork, kernel, permutation, uniform
from fusion_envs.model import MarketArrays, drive_cost, upkeep_cost

MOST_REMOVED = 4
_WHOLE_ROUTE_CHANCE = 0.3
_PASS_OVER_CHANCE = 0.1
_FIRST_HEAT = 0.05
"""The annealing's temperature at the start, as a share of the best plan's value per wanted ES."""

_ONWARD, _TO_LEAVE = 0, 1
"""The two tables that `_route_value` fills."""


class Routes(NamedTuple):
    """Every AP's route."""

    stops: np.ndarray
    """(APs, longest route) the ESs in their order."""
    lengths: np.ndarray
    values: np.ndarray


@kernel
def rebuild(market: MarketArrays, prizes: np.ndarray, tries: int, key: int) -> np.ndarray:
    """The contracts found by ruin and recreate, under simulated annealing.

    Args:
        prizes: (APs, ESs, UAVs + 1) the value of each stop before the drive; -inf if forbidden.
    """
    pairs, sites, width = prizes.shape
    wanted = np.array([i for i in range(sites) if prizes[:, i].max() > 0], np.int64)
    if len(wanted) == 0:
        return np.empty((0, 3), np.int64)
    stops = np.zeros((pairs, min(sites, width)), np.int64)
    current = Routes(stops=stops, lengths=np.zeros(pairs, np.int64), values=np.zeros(pairs))
    best = current
    tables = np.empty((2, stops.shape[1] + 2, width))
    for n in range(tries):
        try_key = fork(key, n)
        trial = Routes(current.stops.copy(), current.lengths.copy(), current.values.copy())
        _ruin(market, prizes, trial, wanted, fork(try_key, 0), tables)
        order = wanted[permutation(fork(try_key, 1), len(wanted))]
        _recreate(market, prizes, trial, order, try_key, tables)

        heat = _FIRST_HEAT * (1 - n / tries) * best.values.sum() / len(wanted)
        least_accepted = current.values.sum() + heat * math.log(1 - uniform(try_key, 0))
        if trial.values.sum() >= least_accepted:
            current = trial
        if trial.values.sum() > best.values.sum():
            best = trial
    return _as_contracts(market, prizes, best, tables)


@kernel
def _as_contracts(
    market: MarketArrays, prizes: np.ndarray, routes: Routes, tables: np.ndarray
) -> np.ndarray:
    """A row of (AP, ES, UAVs) for each stop, with each AP's UAVs shared out best."""
    contracts = np.empty((routes.lengths.sum(), 3), np.int64)
    row = 0
    for k in range(len(routes.stops)):
        route = routes.stops[k, : routes.lengths[k]]
        _route_value(market, prizes, k, route, tables)
        uavs_left = market.fleet[k].uavs
        for place, i in enumerate(route):
            uavs = int(tables[_TO_LEAVE, place, uavs_left])
            contracts[row, 0] = k
            contracts[row, 1] = i
            contracts[row, 2] = uavs
            row += 1
            uavs_left -= uavs
    return contracts


@kernel
def _route_value(
    market: MarketArrays, prizes: np.ndarray, k: int, route: np.ndarray, tables: np.ndarray
) -> float:
    """A route's prizes less its costs, with its UAVs shared out best by dynamic programming.

    It fills `tables` for each place in the route and each number of UAVs left: `_ONWARD` with the
    value from that place on, and `_TO_LEAVE` with the UAVs to leave there.
    """
    params = market.parameters[0]
    pair = market.fleet[k]
    driven, in_time = drive_along(market, k, route, NOWHERE, 0)
    if not in_time:
        return -np.inf
    if len(route) == 0:
        return 0.0

    tables[_ONWARD, len(route)] = 0.0
    for place in range(len(route) - 1, -1, -1):
        fewest_left = pair.uavs if place == 0 else 0  # The first stop is reached with all UAVs.
        for left in range(fewest_left, pair.uavs + 1):
            best_uavs = 0
            best_value = -np.inf
            for uavs in range(1, left + 1):
                value = prizes[k, route[place], uavs] + tables[_ONWARD, place + 1, left - uavs]
                if value > best_value:
                    best_uavs, best_value = uavs, value
            tables[_ONWARD, place, left] = best_value
            tables[_TO_LEAVE, place, left] = best_uavs
    collected = tables[_ONWARD, 0, pair.uavs]
    return collected - drive_cost(params, pair, driven) - upkeep_cost(params, pair)


@kernel
def _ruin(
    market: MarketArrays,
    prizes: np.ndarray,
    routes: Routes,
    wanted: np.ndarray,
    key: int,
    tables: np.ndarray,
) -> None:
    """Take out a few ESs at random. Now and then the ES's whole route is taken out."""
    removals = 1 + below(key, 0, MOST_REMOVED)
    for n in range(1, removals + 1):
        i = wanted[below(key, 2 * n, len(wanted))]
        is_whole = uniform(key, 2 * n + 1) < _WHOLE_ROUTE_CHANCE
        for k, route in enumerate(routes.stops):
            for place in range(routes.lengths[k]):
                if route[place] == i:
                    route[place:-1] = route[place + 1 :].copy()
                    routes.lengths[k] = 0 if is_whole else routes.lengths[k] - 1
                    shorter = route[: routes.lengths[k]]
                    routes.values[k] = _route_value(market, prizes, k, shorter, tables)
                    break


@kernel
def _recreate(
    market: MarketArrays,
    prizes: np.ndarray,
    routes: Routes,
    order: np.ndarray,
    key: int,
    tables: np.ndarray,
) -> None:
    """Give each free ES to the AP that gains most. Some APs are passed over, for variety."""
    is_taken = np.zeros(prizes.shape[1], np.bool_)
    for k, route in enumerate(routes.stops):
        is_taken[route[: routes.lengths[k]]] = True
    longer = np.empty(prizes.shape[1], np.int64)
    for i in order[~is_taken[order]]:
        best_pair = -1
        best_place = 0
        best_gain = 0.0
        for k, length in enumerate(routes.lengths):
            if length >= market.fleet[k].uavs or uniform(fork(key, 2 + i), k) < _PASS_OVER_CHANCE:
                continue
            place, _ = cheapest_place(market, k, routes.stops[k, :length], i)
            if place == NOWHERE:
                continue
            insert(routes.stops[k, :length], place, i, longer)
            gain = _route_value(market, prizes, k, longer[: length + 1], tables) - routes.values[k]
            if best_gain < gain < np.inf:
                best_pair, best_place, best_gain = k, place, gain
        if best_pair >= 0:
            stops = routes.stops[best_pair]
            insert(stops[: routes.lengths[best_pair]], best_place, i, stops)
            routes.lengths[best_pair] += 1
            routes.values[best_pair] += best_gain
