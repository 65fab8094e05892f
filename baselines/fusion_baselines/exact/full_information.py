"""The paper's bound over both stages (Appendix G): planning with the round's tasks known."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fusion_baselines.exact.program import Program, Solution
from fusion_baselines.exact.routes import Fleet, at_cost
from fusion_baselines.exact.scheduler import existing
from fusion_baselines.exact.seating import Seating, Variant, solve_with_tangents
from fusion_envs import InputError, Market, Plan, Scenario, Slot
from fusion_envs.core import Record, frozen
from fusion_envs.model import (
    POOL,
    PROVIDER,
    SERVER,
    checked_market,
    checked_slot,
    deploy,
    flight_cost,
    open_pool,
    provider_at,
    slot_welfare,
)

MAX_TASKS = 600


class _Flight(NamedTuple):
    """A contract's pool in one slot, and the binary `used` that makes it fly."""

    slot: int
    provider: int
    pool: Record
    used: int
    cost: float


def check_small(tasks: int) -> None:
    if tasks > MAX_TASKS:
        raise InputError(
            f"The full-information bound is for up to {MAX_TASKS} tasks in a round, and this one "
            f"has {tasks}. Use the online bound."
        )


def full_information_bound(
    market: Market,
    tasks: np.ndarray,
    options: np.ndarray,
    seconds: float = 20.0,
    gap: float = 1e-3,
    providers: np.ndarray | None = None,
) -> Solution[Plan]:
    """Bounds a round's ΣW(π) less the fleet's cost, for any forecaster, planner and scheduler.

    The dispatcher knows `tasks` and `options`, which have a row for each slot. It heeds no request
    or price: it may leave UAVs at any ES, and fly them in any slots after their arrival. So the
    answer gives its routes, which need not be a valid plan of the market. With the slots'
    `providers`, it knows the ESs' outages too; without them it takes every ES to be up.
    """
    market = checked_market(market)
    servers = deploy(market, Plan.of()).providers
    if not np.shape(tasks)[:1] == np.shape(options)[:1] == (len(servers),):
        raise InputError(f"tasks and options need a row for each of the {len(servers)} slots.")
    check_small(np.size(tasks))
    if providers is not None:
        server_columns = provider_at(np.arange(len(market.sites)), SERVER)
        servers = servers.copy()
        servers[:, server_columns] = providers[:, server_columns]
    slots = [checked_slot(Slot(*rows)) for rows in zip(tasks, options, servers, strict=True)]
    tasks = np.array([slot.tasks for slot in slots])
    options = np.array([slot.options for slot in slots])

    market = _open_to_all(market)
    program = Program()
    fleet = Fleet(program, market, reprice=partial(at_cost, market))
    variants = [existing(program, row) for row in servers]
    flights = _add_flights(program, market, fleet)
    for flight in flights:
        pools = variants[flight.slot].setdefault(flight.provider, [])
        pools.append(Variant(flight.pool, flight.used))
    seatings = [Seating(program, tasks[t], options[t], variants[t]) for t in range(len(slots))]

    def read(values: np.ndarray) -> tuple[Plan, float]:
        deployment = deploy(market, fleet.plan(values))
        serving = servers.copy()
        value = -deployment.cost
        for flight in flights:
            if values[flight.used] > 0.5:
                serving[flight.slot, flight.provider] = flight.pool
                value -= flight.cost
        value += sum(
            slot_welfare(tasks[t], options[t], serving[t], seating.profile(values))
            for t, seating in enumerate(seatings)
        )
        return deployment.plan, value

    return solve_with_tangents(program, seatings, read, seconds, gap)


def _slot_starts(scenario: Scenario) -> np.ndarray:
    """When each slot begins, counted from the vehicles' departure."""
    return scenario.lead_seconds + scenario.slot_seconds * np.arange(scenario.slots)


def _open_to_all(market: Market) -> Market:
    """The market in which any AP may stop at any ES, until the last slot begins.

    Its requests are for no slots, so a stop itself costs no flight.
    """
    requests = np.zeros_like(market.requests)
    requests["demand"] = 1
    requests["due"] = _slot_starts(market.scenario)[-1]
    return market._replace(requests=frozen(requests), asks=frozen(np.zeros_like(market.asks)))


def _add_flights(program: Program, market: Market, fleet: Fleet) -> list[_Flight]:
    """Let each contract's UAVs fly in any of the slots that begin after their arrival."""
    starts = _slot_starts(market.scenario)
    flights = []
    # For each (AP, ES, slot): by how much a flight then brings the latest arrival forward.
    advances: dict[tuple[int, int, int], dict[int, float]] = {}
    for (k, i, uavs), contract in fleet.contracts.items():
        pool = np.zeros(1, PROVIDER)[0]
        open_pool(market.params, market.sites[i], market.fleet[k], uavs, pool)
        cost = flight_cost(market.params, market.fleet[k], uavs, 1.0)
        for t in range(market.scenario.slots):
            used = program.binary(-pool["upkeep"] - cost)
            program.at_most({used: 1, contract: -1}, 0)
            flights.append(
                _Flight(slot=t, provider=provider_at(i, POOL), pool=pool, used=used, cost=cost)
            )
            advances.setdefault((k, i, t), {})[used] = starts[-1] - starts[t]
    for (k, i, _), advance in advances.items():
        program.at_most({fleet.arrivals[k, i]: 1, **advance}, starts[-1])
    return flights
