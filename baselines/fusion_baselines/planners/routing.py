"""One vehicle's routing problem, which eACO-VRP and the exact planner both solve."""

import math
from typing import NamedTuple

import numpy as np

from fusion_envs.core import kernel
from fusion_envs.model import (
    MarketArrays,
    drive_cost,
    fewest_uavs,
    stop_value,
    uavs_needed,
    upkeep_cost,
)


class RoutingProblem(NamedTuple):
    """Orienteering with time windows. Node 0 is the start, and arrays are indexed by node."""

    travel: np.ndarray
    """(nodes, nodes) time from one node to another."""
    earliest: np.ndarray
    """A vehicle that arrives sooner waits."""
    latest: np.ndarray
    """A vehicle must arrive by then."""
    dwell: np.ndarray
    fewest: np.ndarray
    """The fewest UAVs that a stop accepts."""
    needed: np.ndarray
    """The UAVs that meet its whole demand."""
    prizes: np.ndarray
    """(nodes, capacity + 1) the value of leaving u UAVs."""
    capacity: int
    travel_cost: float = 0.0
    """The cost of each unit of travel time."""
    fixed_cost: float = 0.0
    """The cost of having a route at all."""
    return_by: float = math.inf
    """When the vehicle must be back at node 0."""


@kernel
def routing_problem(market: MarketArrays, k: int, candidates: np.ndarray) -> RoutingProblem:
    """AP k's problem of Eq. 2, where node n is ES `candidates[n - 1]` and pays its bid."""
    params = market.parameters[0]
    requests, travel = market.requests, market.travel
    pair = market.fleet[k]
    nodes = len(candidates) + 1
    times = np.zeros((nodes, nodes))
    latest = np.zeros(nodes)
    fewest, needed = np.zeros(nodes, np.int64), np.zeros(nodes, np.int64)
    prizes = np.zeros((nodes, pair.uavs + 1))
    for n in range(1, nodes):
        i = candidates[n - 1]
        request = requests[i]
        times[0, n] = travel[len(requests) + k, i]  # In `travel`, the APs' starts follow the ESs.
        for m in range(1, nodes):
            times[m, n] = travel[candidates[m - 1], i]
        latest[n] = request.due
        fewest[n] = fewest_uavs(params, pair, request)
        needed[n] = uavs_needed(pair, request)
        for uavs in range(1, pair.uavs + 1):
            prizes[n, uavs] = stop_value(params, pair, request, uavs, market.bids[i])
    return RoutingProblem(
        travel=times,
        earliest=np.zeros(nodes),
        latest=latest,
        dwell=np.full(nodes, params.dwell_seconds),
        fewest=fewest,
        needed=needed,
        prizes=prizes,
        capacity=pair.uavs,
        travel_cost=drive_cost(params, pair, 1.0),
        fixed_cost=upkeep_cost(params, pair),
        return_by=math.inf,
    )


@kernel
def last_arrivals(problem: RoutingProblem) -> np.ndarray:
    """When a vehicle must reach each node, to meet its window and still get home in time."""
    last = np.empty(len(problem.travel))
    for s in range(len(last)):
        last_to_get_home = problem.return_by - problem.dwell[s] - problem.travel[s, 0]
        last[s] = min(problem.latest[s], last_to_get_home)
        if last[s] < problem.earliest[s]:
            last[s] = -np.inf
    return last
