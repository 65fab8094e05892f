"""The paper's bound over both stages (Appendix G): planning with the round's tasks known."""

from functools import partial

import numpy as np

from fusion_baselines.exact.program import Program, Solution
from fusion_baselines.exact.routes import Fleet, at_cost
from fusion_baselines.exact.scheduler import existing
from fusion_baselines.exact.seating import Seating, Variant, solve_with_tangents
from fusion_envs import InputError, Market, Plan
from fusion_envs.offline.deployment import deploy, open_pool
from fusion_envs.online.equations import slot_welfare
from fusion_envs.online.slot import PROVIDER

MAX_TASKS = 600


def check_small(tasks: int) -> None:
    if tasks > MAX_TASKS:
        raise InputError(
            f"The full-information bound is for up to {MAX_TASKS} tasks in a round, and this one "
            f"has {tasks}. Use the online bound."
        )


def full_information_bound(
    market: Market, tasks: np.ndarray, options: np.ndarray, seconds: float = 20.0, gap: float = 1e-3
) -> Solution[Plan]:
    """Bounds ΣW(π) less the fleet's cost, over every punctual plan and every schedule of a round.

    `tasks` and `options` have a row for each slot.
    """
    check_small(tasks.size)
    program = Program()
    fleet = Fleet(program, market, partial(at_cost, market))
    variants = [existing(row) for row in deploy(market, Plan.of()).providers]
    for (k, i, uavs), switch in fleet.contracts.items():
        pool, request = np.zeros(1, PROVIDER)[0], market.requests[i]
        open_pool(market.params, market.sites[i], market.fleet[k], uavs, pool)
        for t in range(request["first"], request["first"] + request["slots"]):
            variants[t].setdefault(2 * i + 1, []).append(Variant(pool, switch))
    seatings = [Seating(program, *slot) for slot in zip(tasks, options, variants, strict=True)]

    def read(values: np.ndarray) -> tuple[Plan, float]:
        deployment = deploy(market, fleet.plan(values))
        profiles = (seating.profile(values) for seating in seatings)
        online = sum(map(slot_welfare, tasks, options, deployment.providers, profiles))
        return deployment.plan, online - float(deployment.tally["fleet_cost"][0])

    return solve_with_tangents(program, seatings, read, seconds, gap)
