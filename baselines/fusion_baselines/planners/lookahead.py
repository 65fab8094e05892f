"""Planning against simulated demand rather than against the bids."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_baselines.exact.program import Program
from fusion_baselines.exact.routes import Fleet, at_cost
from fusion_baselines.planners.off_aic2 import OffAic2, sealed_bids
from fusion_baselines.planners.routing import RoutingProblem
from fusion_baselines.schedulers.pg_brd import best_response_dynamics
from fusion_envs import Market, Plan, sample_rounds
from fusion_envs.core import fork, frozen, kernel, whole_number
from fusion_envs.model import checked_market, deploy, net_utility, open_provider

_GRID = 4


@dataclass(frozen=True)
class Lookahead:
    """Maximises the gain expected under PG-BRD. It sees the forecast, never the realised future.

    It samples rounds from the forecast and starts from Off-AIC²'s plan. Each pass simulates what
    a pool of any size would add at each ES beside the plan's other contracts, and solves for the
    routes that collect most of that. The plan that does best in simulation wins.
    """

    samples: int = 4
    passes: int = 2

    def __post_init__(self) -> None:
        whole_number("samples", self.samples, 1)
        whole_number("passes", self.passes, 0)

    def plan(self, market: Market, seed: int) -> Plan:
        market = checked_market(market)
        rounds = SampledRounds(market, self.samples, seed)
        plans = [OffAic2().plan(market, seed)]
        for _ in range(self.passes if market.fleet["uavs"].any() else 0):
            plans.append(_best_beside(plans[-1], market, rounds))
        return max(plans, key=rounds.welfare)._replace(reports=sealed_bids(market))


class SampledRounds:
    """What plans and pools would earn under PG-BRD, in rounds sampled from the forecast."""

    def __init__(self, market: Market, samples: int, seed: int) -> None:
        self._market, self._game_key = market, fork(seed, -2)  # eACO-VRP's labels are its APs.
        self._rounds = sample_rounds(market, samples, seed)

    def welfare(self, plan: Plan) -> float:
        deployment = deploy(self._market, plan)
        utility = self._net_utility(deployment.providers, range(self._market.scenario.slots))
        return utility - deployment.cost

    def pool_gains(self, plan: Plan, i: int, seats: Any, speeds: Any) -> np.ndarray:
        """(seats, speeds) what such a pool at ES i adds, in place of the plan's own."""
        market, request = self._market, self._market.requests[i]
        window = range(request["first"], request["first"] + request["slots"])
        providers = deploy(market, plan).providers
        pools = providers[:, 2 * i + 1]
        pools["seats"] = 0
        without = self._net_utility(providers, window)
        watts_per_speed = (market.fleet["compute_power"] / market.fleet["uav_speed"]).mean()
        gains = np.empty((len(seats), len(speeds)))
        for row, column in np.ndindex(gains.shape):
            speed = speeds[column]
            open_provider(
                market.params, market.sites[i], seats[row], speed, speed * watts_per_speed, pools[0]
            )
            pools[:] = pools[0]
            gains[row, column] = self._net_utility(providers, window) - without
        return gains

    def _net_utility(self, providers: np.ndarray, slots: range) -> float:
        return (
            self._market.scenario.steps_per_slot
            * sum(
                _under_pg_brd(
                    tasks, options, frozen(providers), slots.start, slots.stop, self._game_key
                )
                for _, tasks, options in self._rounds
            )
            / len(self._rounds)
        )


def _best_beside(plan: Plan, market: Market, rounds: SampledRounds) -> Plan:
    fleet = market.fleet
    most_seats = (fleet["uavs"] * fleet["uav_seats"]).max()
    seats = np.unique(np.geomspace(1, most_seats, _GRID + 2).round().astype(np.int64))
    fastest = (fleet["uavs"] * fleet["uav_speed"]).max()
    speeds = np.geomspace(fleet["uav_speed"].min(), fastest, _GRID)
    requested = np.flatnonzero(market.requests["demand"]).tolist()
    gains = {i: rounds.pool_gains(plan, i, seats, speeds) for i in requested}

    def reprice(k: int, sites: np.ndarray, problem: RoutingProblem) -> RoutingProblem:
        problem = at_cost(market, k, sites, problem)
        uavs = np.arange(1, problem.capacity + 1)
        by_seats = _interpolation(uavs * fleet["uav_seats"][k], seats)
        by_speed = _interpolation(np.log(uavs * fleet["uav_speed"][k]), np.log(speeds))
        for node, i in enumerate(sites, start=1):
            problem.prizes[node, 1:] += ((by_seats @ gains[i]) * by_speed).sum(axis=1)
        return problem

    program = Program()
    routes = Fleet(program, market, reprice)
    return routes.plan(program.solve(math.inf, gap=0.02, nodes=20).answer)


def _interpolation(points: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(points, grid) the weight of each grid value in the linear interpolation at each point."""
    return np.column_stack([np.interp(points, grid, unit) for unit in np.eye(len(grid))])


@kernel
def _under_pg_brd(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, first: int, end: int, key: int
) -> float:
    total = 0.0
    for t in range(first, end):
        profile, _, _ = best_response_dynamics(
            tasks[t], options[t], providers[t], 1e-6, 100, fork(key, t)
        )
        total += net_utility(tasks[t], options[t], providers[t], profile)
    return total
