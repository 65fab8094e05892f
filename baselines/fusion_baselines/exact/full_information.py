"""The paper's bound over both stages (Appendix G): planning with the round's tasks known."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fusion_baselines.exact.program import Program, Solution
from fusion_baselines.exact.routes import Fleet, at_cost
from fusion_baselines.exact.scheduler import existing
from fusion_baselines.exact.seating import Seating, Variant, solve_with_tangents
from fusion_envs import InputError, Market, Plan, Slot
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
    servers = deploy(market := checked_market(market), Plan.of()).providers
    if not np.shape(tasks)[:1] == np.shape(options)[:1] == (len(servers),):
        raise InputError(f"tasks and options need a row for each of the {len(servers)} slots.")
    check_small(np.size(tasks))
    if providers is not None:
        servers, own = servers.copy(), provider_at(np.arange(len(market.sites)), SERVER)
        servers[:, own] = providers[:, own]
    slots = [checked_slot(Slot(*rows)) for rows in zip(tasks, options, servers, strict=True)]
    tasks, options = np.array([s.tasks for s in slots]), np.array([s.options for s in slots])
    scenario, program = market.scenario, Program()
    begins = scenario.lead_seconds + scenario.slot_seconds * np.arange(scenario.slots)
    requests = np.zeros_like(market.requests)
    requests["demand"], requests["due"] = 1, begins[-1]  # Of no slots, so a stop costs no flight.
    market = market._replace(requests=frozen(requests), asks=frozen(np.zeros_like(market.asks)))
    fleet = Fleet(program, market, partial(at_cost, market))

    variants = [existing(program, row) for row in servers]
    flights: list[_Flight] = []
    airborne: dict[tuple[int, int, int], dict[int, float]] = {}
    for (k, i, uavs), contract in fleet.contracts.items():
        pool = np.zeros(1, PROVIDER)[0]
        cost = flight_cost(market.params, market.fleet[k], uavs, 1.0)
        open_pool(market.params, market.sites[i], market.fleet[k], uavs, pool)
        for t in range(scenario.slots):
            used = program.binary(-pool["upkeep"] - cost)
            program.at_most({used: 1, contract: -1}, 0)
            variants[t].setdefault(provider_at(i, POOL), []).append(Variant(pool, used))
            flights.append(_Flight(t, provider_at(i, POOL), pool, used, cost))
            airborne.setdefault((k, i, t), {})[used] = begins[-1] - begins[t]
    for (k, i, _), sooner in airborne.items():  # To fly in a slot, arrive before it begins.
        program.at_most({fleet.arrivals[k, i]: 1, **sooner}, begins[-1])
    seatings = [Seating(program, *slot) for slot in zip(tasks, options, variants, strict=True)]

    def read(values: np.ndarray) -> tuple[Plan, float]:
        routes, providers = deploy(market, fleet.plan(values)), servers.copy()
        value = -routes.cost
        for flight in flights:
            if values[flight.used] > 0.5:
                providers[flight.slot, flight.provider] = flight.pool
                value -= flight.cost
        profiles = (seating.profile(values) for seating in seatings)
        return routes.plan, value + sum(map(slot_welfare, tasks, options, providers, profiles))

    return solve_with_tangents(program, seatings, read, seconds, gap)
