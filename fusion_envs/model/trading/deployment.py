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
    tasks="i8 N^Trad, the billed seats summed over those slots; not a count of users' tasks",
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
    """A checked plan, and what comes of it."""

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
    scenario = market.scenario
    stops = np.empty(len(plan.contracts), STOP)
    providers = np.zeros((scenario.slots, PROVIDER_KINDS * len(market.sites)), PROVIDER)
    tally = np.zeros(1, TALLY)
    deployment = Deployment(plan, stops, providers, tally)
    row, fault = _deploy(market.arrays, deployment)
    if row >= 0:
        k, i, uavs = plan.contracts[row]
        site = scenario.site_name(i) if 0 <= i < scenario.edge_servers else f"ES {i}"
        raise InputError(f"AP {k} cannot leave {uavs} UAVs at {site}: {_FAULTS[fault]}.")
    return deployment


@kernel
def _deploy(market: MarketArrays, deployment: Deployment) -> tuple[int, int]:
    """Fill the deployment's arrays. Returns the first faulty row and its fault, or (-1, -1)."""
    parameters, sites, fleet, _forecast, requests, bids, asks, travel = market
    plan, stops, providers, tallies = deployment
    params = parameters[0]
    tally = tallies[0]
    _open_servers(params, sites, providers)

    place = np.arange(len(sites), len(travel))  # The row of `travel` from which each AP leaves.
    clock = np.zeros(len(fleet))  # When each AP leaves there.
    uavs_used = np.zeros(len(fleet), np.int64)
    has_contract = np.zeros(len(sites), np.bool_)
    for row in range(len(plan.contracts)):
        k, i, uavs = plan.contracts[row, 0], plan.contracts[row, 1], plan.contracts[row, 2]
        if not (0 <= k < len(fleet) and 0 <= i < len(sites)):
            return row, _UNKNOWN
        pair = fleet[k]
        request = requests[i]
        stop = stops[row]
        drive = travel[place[k], i]
        stop.arrival = clock[k] + drive
        if request.demand == 0:
            return row, _UNREQUESTED
        if has_contract[i]:
            return row, _TAKEN
        if not 1 <= uavs <= pair.uavs - uavs_used[k]:
            return row, _CAPACITY
        if uavs < fewest_uavs(params, pair, request):
            return row, _PARTIAL
        if bids[i] < asks[k]:
            return row, _PRICE
        if stop.arrival > request.due and not (plan.allow_late and params.late_stops):
            return row, _LATE

        _set_served_slots(params, request, stop)
        stop.tasks = billed_tasks(pair, request, uavs, stop.slots)
        is_first_stop = uavs_used[k] == 0
        _charge_stop(params, sites[i], pair, uavs, drive, is_first_stop, stop, tally)
        for t in range(stop.first, stop.first + stop.slots):
            open_pool(params, sites[i], pair, uavs, providers[t, provider_at(i, POOL)])
        has_contract[i] = True
        place[k] = i
        clock[k] = stop.arrival + params.dwell_seconds
        uavs_used[k] += uavs

    tally.contracts = len(plan.contracts)
    tally.messages = plan.reports + 2 * len(plan.contracts)  # Both parties are told of a contract.
    tally.message_watts = tally.messages * (params.signal_power[0] + params.signal_power[1]) / 2
    return -1, -1


@kernel
def _open_servers(params: Record, sites: np.ndarray, providers: np.ndarray) -> None:
    """Every ES is a provider in every slot."""
    for t in range(params.slots):
        for i in range(len(sites)):
            site = sites[i]
            server = providers[t, provider_at(i, SERVER)]
            open_provider(params, site, site.seats, site.speed, site.power, server)


@kernel
def _set_served_slots(params: Record, request: Record, stop: Record) -> None:
    """A stop serves the slots of the window that have not begun when the vehicle arrives."""
    slots_late = max(0.0, stop.arrival - request.due) / params.slot_seconds
    missed = math.ceil(slots_late) if slots_late < request.slots else request.slots
    stop.first = request.first + missed
    stop.slots = request.slots - missed


@kernel
def _charge_stop(
    params: Record,
    site: Record,
    pair: Record,
    uavs: int,
    drive_seconds: float,
    is_first_stop: bool,
    stop: Record,
    tally: Record,
) -> None:
    """Set the stop's cost, and add the stop to `tally`."""
    billed_seats = stop.tasks
    fleet_cost = drive_cost(params, pair, drive_seconds)
    fleet_cost += flight_cost(params, pair, uavs, stop.slots)
    if is_first_stop:
        fleet_cost += upkeep_cost(params, pair)
    stop.cost = fleet_cost + billed_seats * compute_cost(params, pair)

    # The fleet's cost leaves computing out, as Eq. 18 charges for the computing that happens.
    tally.fleet_cost += fleet_cost
    tally.planned_welfare += billed_seats * site.price - stop.cost
    tally.uav_energy += pair.flight_power * uavs * stop.slots * params.slot_seconds
    tally.seat_slots += uavs * pair.uav_seats * stop.slots


@kernel
def open_provider(
    params: Record, site: Record, seats: int, speed: float, power: float, provider: Record
) -> None:
    """Fill `provider`, which posts the site's price, and draws `power` watts when it computes."""
    provider.seats = seats
    provider.speed = speed
    provider.price = site.price
    provider.signal_power = site.signal_power
    provider.cycle_cost = params.energy_cost * power / speed
    provider.upkeep = params.hardware_weight * params.provider_upkeep


@kernel
def open_pool(params: Record, site: Record, pair: Record, uavs: int, provider: Record) -> None:
    """A contract's UAVs serve as one provider, with their summed seats and speed."""
    seats = uavs * pair.uav_seats
    speed = uavs * pair.uav_speed
    power = uavs * pair.compute_power
    open_provider(params, site, seats, speed, power, provider)
