"""A round's market: the ESs' requests, the APs' asks, and the roads between them."""

import math
from typing import NamedTuple

import numpy as np

from fusion_envs.compiled import Record, kernel, record_type
from fusion_envs.offline.economics import compute_cost, drive_cost, flight_cost, upkeep_cost
from fusion_envs.offline.plan import Plan
from fusion_envs.scenario import Scenario
from fusion_envs.streams import below, uniform

REQUEST = record_type(
    demand="i8",  # D, seats; 0 means no request
    first="i8",  # the window's first slot
    slots="i8",  # the window's length
    due="f8",  # the window's start, in s after the vehicles leave
)
TYPICAL_LEGS = 2


class Market(NamedTuple):
    """Everything that is known when a round is planned."""

    scenario: Scenario
    parameters: np.ndarray
    """(1,) the scenario's numbers, for kernels."""
    sites: np.ndarray
    """(ESs,) of `world.SITE`."""
    fleet: np.ndarray
    """(APs,) of `world.PAIR`."""
    forecast: np.ndarray
    """(ESs, slots) expected users."""
    requests: np.ndarray
    """(ESs,) of `REQUEST`."""
    bids: np.ndarray
    """(ESs,) reported value of a task."""
    asks: np.ndarray
    """(APs,) reported cost of a task."""
    travel: np.ndarray
    """(ESs + APs, ESs) seconds to each ES: from every ES, then from every AP's start."""
    earlier_plans: tuple[Plan, ...] = ()
    """The plans of this episode's earlier rounds."""

    @property
    def params(self) -> Record:
        return self.parameters[0]


@kernel
def make_requests(
    params: Record, sites: np.ndarray, forecast: np.ndarray, key: int, requests: np.ndarray
) -> None:
    """An ES asks for its mean overload, from the first to the last slot with one user too many."""
    for i in range(len(sites)):
        first, last = params.slots, -1
        if params.random_windows:
            first = below(key, 2 * i, params.slots)
            last = first + below(key, 2 * i + 1, params.slots - first)
        else:
            for t in range(params.slots):
                if forecast[i, t] - sites[i].seats >= 1:
                    first, last = min(first, t), t
        total, peak = 0.0, 0.0
        for t in range(first, last + 1):
            total += forecast[i, t] - sites[i].seats
            peak = max(peak, forecast[i, t] - sites[i].seats)

        request = requests[i]
        request.demand, request.first, request.slots, request.due = 0, 0, 0, 0.0
        if peak >= 1:
            request.first, request.slots = first, last - first + 1
            # The margin keeps a whole overload from being rounded up by its last bit.
            request.demand = max(1, math.ceil(total / request.slots - 1e-9))
            request.due = params.lead_seconds + first * params.slot_seconds


@kernel
def travel_times(
    params: Record, sites: np.ndarray, fleet: np.ndarray, given: np.ndarray, key: int
) -> np.ndarray:
    """`Market.travel`, from the `given` matrix if it has rows, or else by Manhattan distance."""
    count = len(sites)
    travel = np.empty((count + len(fleet), count))
    for row in range(len(travel)):
        if row < count:
            origin, x, y = row, sites[row].x, sites[row].y
        else:
            origin, x, y = fleet[row - count].site, fleet[row - count].x, fleet[row - count].y
        for i in range(count):
            if len(given):
                seconds = given[origin, i]
            else:
                seconds = (abs(x - sites[i].x) + abs(y - sites[i].y)) / params.vehicle_speed
            if params.travel_noise:
                road = (row if origin < 0 else origin) * count + i
                seconds *= 1 + params.travel_noise * (2 * uniform(key, road) - 1)
            travel[row, i] = seconds
    return travel


@kernel
def true_asks(params: Record, fleet: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Each AP's cost of a task on a typical route: two mean legs, all UAVs up for half a round."""
    asks = np.empty(len(fleet))
    for k in range(len(fleet)):
        pair, slots = fleet[k], params.slots / 2
        cost = drive_cost(params, pair, TYPICAL_LEGS * travel[travel.shape[1] + k].mean())
        cost += flight_cost(params, pair, pair.uavs, slots) + upkeep_cost(params, pair)
        asks[k] = cost / (pair.uavs * pair.uav_seats * slots) + compute_cost(params, pair)
    return asks
