"""Carrying out a plan: the one feasibility check, its costs, and the providers that it creates."""

import math
from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError
from fusion_envs.core.records import Record, record_type
from fusion_envs.model.metrics import TALLY
from fusion_envs.model.providers import POOL, PROVIDER, PROVIDER_KINDS, SERVER, provider_at
from fusion_envs.model.trading.economics import (
    billed_tasks,
    compute_cost,
    drive_cost,
    fewest_uavs,
    flight_cost,
    upkeep_cost,
)
from fusion_envs.model.trading.market import Market, MarketArrays
from fusion_envs.model.trading.plan import Plan, checked_plan

STOP = record_type(
    arrival="f8 After the vehicles leave (s)",
    first="i8 The first slot served",
    slots="i8 The number of slots served",
    tasks="i8 N^Trad",
    cost="f8 The stop's costs in Eq. 2; an AP's first stop bears its upkeep",
)

_FAULTS = (
    "there is no such AP or ES",
    "the ES made no request",
    "the ES already has a contract",
    "the AP does not have that many UAVs left, or the count is below 1",
    "the UAVs do not meet the whole demand, and the scenario has partial = false",
    "the ES bids less than the AP asks",
    "the vehicle arrives after the window starts",
)
_UNKNOWN, _UNREQUESTED, _TAKEN, _CAPACITY, _PARTIAL, _PRICE, _LATE = range(len(_FAULTS))


class Deployment(NamedTuple):
    plan: Plan
    stops: np.ndarray  # (contracts,) of `STOP`
    providers: np.ndarray  # (slots, 2 × ESs) of `PROVIDER`
    tally: np.ndarray  # (1,) of `TALLY`

    @property
    def cost(self) -> float:
        return self.tally["fleet_cost"].item()

    @property
    def planned_welfare(self) -> float:
        return self.tally["planned_welfare"].item()


def deploy(market: Market, plan: Plan) -> Deployment:
    """Check a plan against Eq. 5a to 5c and the windows, and carry it out in a checked market."""
    plan = checked_plan(plan)
    deployment = Deployment(
        plan,
        np.empty(len(plan.contracts), STOP),
        np.zeros((market.scenario.slots, PROVIDER_KINDS * len(market.sites)), PROVIDER),
        np.zeros(1, TALLY),
    )
    row, fault = _deploy(market.arrays, deployment)
    if row >= 0:
        k, i, uavs = plan.contracts[row]
        site = market.scenario.site_name(i) if 0 <= i < market.scenario.edge_servers else f"ES {i}"
        raise InputError(f"AP {k} cannot leave {uavs} UAVs at {site}: {_FAULTS[fault]}.")
    return deployment


@kernel
def _deploy(market: MarketArrays, deployment: Deployment) -> tuple[int, int]:
    """Fill the deployment's arrays. Returns the first faulty row and its fault, or (-1, -1)."""
    parameters, sites, fleet, _forecast, requests, bids, asks, travel = market
    (contracts, reports, allow_late, _converged), stops, providers, tallies = deployment
    params, tally = parameters[0], tallies[0]
    for t in range(params.slots):
        for i in range(len(sites)):
            site, server = sites[i], providers[t, provider_at(i, SERVER)]
            open_provider(params, site, site.seats, site.speed, site.power, server)

    place = len(sites) + np.arange(len(fleet))
    clock, used = np.zeros(len(fleet)), np.zeros(len(fleet), np.int64)
    taken = np.zeros(len(sites), np.bool_)
    for row in range(len(contracts)):
        k, i, uavs = contracts[row, 0], contracts[row, 1], contracts[row, 2]
        if not (0 <= k < len(fleet) and 0 <= i < len(sites)):
            return row, _UNKNOWN
        pair, request, stop = fleet[k], requests[i], stops[row]
        stop.arrival = clock[k] + travel[place[k], i]
        if request.demand == 0:
            return row, _UNREQUESTED
        if taken[i]:
            return row, _TAKEN
        if not 1 <= uavs <= pair.uavs - used[k]:
            return row, _CAPACITY
        if uavs < fewest_uavs(params, pair, request):
            return row, _PARTIAL
        if bids[i] < asks[k]:
            return row, _PRICE
        if stop.arrival > request.due and not (allow_late and params.late_stops):
            return row, _LATE

        late = max(0.0, stop.arrival - request.due) / params.slot_seconds
        missed = math.ceil(late) if late < request.slots else request.slots
        stop.first, stop.slots = request.first + missed, request.slots - missed
        stop.tasks = billed_tasks(pair, request, uavs, stop.slots)
        cost = drive_cost(params, pair, travel[place[k], i])
        cost += flight_cost(params, pair, uavs, stop.slots)
        cost += upkeep_cost(params, pair) if used[k] == 0 else 0.0
        stop.cost = cost + stop.tasks * compute_cost(params, pair)
        for t in range(stop.first, stop.first + stop.slots):
            open_pool(params, sites[i], pair, uavs, providers[t, provider_at(i, POOL)])

        tally.fleet_cost += cost  # Eq. 18 charges for the computing that really happens.
        tally.planned_welfare += stop.tasks * sites[i].price - stop.cost
        tally.uav_energy += pair.flight_power * uavs * stop.slots * params.slot_seconds
        tally.seat_slots += uavs * pair.uav_seats * stop.slots
        taken[i], place[k], clock[k] = True, i, stop.arrival + params.dwell_seconds
        used[k] += uavs

    tally.contracts = len(contracts)
    tally.messages = reports + 2 * len(contracts)  # Both parties are told of a contract.
    tally.message_watts = tally.messages * (params.signal_power[0] + params.signal_power[1]) / 2
    return -1, -1


@kernel
def open_provider(
    params: Record, site: Record, seats: int, speed: float, power: float, provider: Record
) -> None:
    provider.seats, provider.speed = seats, speed
    provider.price, provider.signal_power = site.price, site.signal_power
    provider.cycle_cost = params.energy_cost * power / speed
    provider.upkeep = params.hardware_weight * params.provider_upkeep


@kernel
def open_pool(params: Record, site: Record, pair: Record, uavs: int, provider: Record) -> None:
    """A contract's UAVs serve as one provider, with their summed seats and speed."""
    seats, speed, power = uavs * pair.uav_seats, uavs * pair.uav_speed, uavs * pair.compute_power
    open_provider(params, site, seats, speed, power, provider)
