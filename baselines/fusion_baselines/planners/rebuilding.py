"""Routes that collect most of a table of prizes, by taking stops out and putting them back."""

import math
from typing import NamedTuple

import numpy as np

from fusion_baselines.planners.insertion import cheapest_place, drive_along, insert
from fusion_envs.core import below, fork, kernel, permutation, uniform
from fusion_envs.model import MarketArrays, drive_cost, upkeep_cost

MOST_REMOVED = 4


class Routes(NamedTuple):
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
    stops = np.zeros((pairs, min(sites, width)), np.int64)
    current = best = Routes(stops, np.zeros(pairs, np.int64), np.zeros(pairs))
    tables = np.empty((2, stops.shape[1] + 2, width))
    for n in range(tries if len(wanted) else 0):
        own, trial = fork(key, n), Routes(*_copies(current))
        _ruin(market, prizes, trial, wanted, fork(own, 0), tables)
        _recreate(
            market, prizes, trial, wanted[permutation(fork(own, 1), len(wanted))], own, tables
        )
        heat = 0.05 * (1 - n / tries) * best.values.sum() / len(wanted)
        if trial.values.sum() >= current.values.sum() + heat * math.log(1 - uniform(own, 0)):
            current = trial
        if trial.values.sum() > best.values.sum():
            best = trial

    contracts, row = np.empty((best.lengths.sum(), 3), np.int64), 0
    for k in range(pairs):
        route, left = best.stops[k, : best.lengths[k]], market.fleet[k].uavs
        _value(market, prizes, k, route, tables)
        for place, i in enumerate(route):
            uavs = int(tables[1, place, left])
            contracts[row, 0], contracts[row, 1], contracts[row, 2] = k, i, uavs
            row, left = row + 1, left - uavs
    return contracts


@kernel
def _copies(routes: Routes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return routes.stops.copy(), routes.lengths.copy(), routes.values.copy()


@kernel
def _value(
    market: MarketArrays, prizes: np.ndarray, k: int, route: np.ndarray, tables: np.ndarray
) -> float:
    """A route's prizes less its costs, with its UAVs shared out best by dynamic programming.

    `tables` then has, for each place and UAVs left, the value from there on and the UAVs to leave.
    """
    pair, params = market.fleet[k], market.parameters[0]
    driven, in_time = drive_along(market, k, route, -1, 0)
    if not (len(route) and in_time):
        return 0.0 if in_time else -np.inf
    tables[0, len(route)] = 0.0
    for place in range(len(route) - 1, -1, -1):
        for left in range(pair.uavs if place == 0 else 0, pair.uavs + 1):
            most, count = -np.inf, 0
            for uavs in range(1, left + 1):
                value = prizes[k, route[place], uavs] + tables[0, place + 1, left - uavs]
                if value > most:
                    most, count = value, uavs
            tables[0, place, left], tables[1, place, left] = most, count
    return tables[0, 0, pair.uavs] - drive_cost(params, pair, driven) - upkeep_cost(params, pair)


@kernel
def _ruin(
    market: MarketArrays,
    prizes: np.ndarray,
    routes: Routes,
    wanted: np.ndarray,
    key: int,
    tables: np.ndarray,
) -> None:
    """Take out a few ESs. Now and then one takes its whole route with it."""
    for n in range(1, 2 + below(key, 0, MOST_REMOVED)):
        i, is_whole = wanted[below(key, 2 * n, len(wanted))], uniform(key, 2 * n + 1) < 0.3
        for k, route in enumerate(routes.stops):
            for place in range(routes.lengths[k]):
                if route[place] == i:
                    route[place:-1] = route[place + 1 :].copy()
                    routes.lengths[k] = 0 if is_whole else routes.lengths[k] - 1
                    routes.values[k] = _value(market, prizes, k, route[: routes.lengths[k]], tables)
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
    is_taken, longer = np.zeros(prizes.shape[1], np.bool_), np.empty(prizes.shape[1], np.int64)
    for k, route in enumerate(routes.stops):
        is_taken[route[: routes.lengths[k]]] = True
    for i in order[~is_taken[order]]:
        best, best_place, most = -1, 0, 0.0
        for k, length in enumerate(routes.lengths):
            if length >= market.fleet[k].uavs or uniform(fork(key, 2 + i), k) < 0.1:
                continue
            place, _ = cheapest_place(market, k, routes.stops[k, :length], i)
            if place >= 0:
                insert(routes.stops[k, :length], place, i, longer)
                gain = _value(market, prizes, k, longer[: length + 1], tables) - routes.values[k]
                if most < gain < np.inf:
                    best, best_place, most = k, place, gain
        if best >= 0:
            insert(routes.stops[best, : routes.lengths[best]], best_place, i, routes.stops[best])
            routes.lengths[best] += 1
            routes.values[best] += most
