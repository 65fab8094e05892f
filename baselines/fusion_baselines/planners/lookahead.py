"""Planning against simulated demand rather than against the bids."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_baselines.planners.off_aic2 import OffAic2, sealed_bids
from fusion_baselines.planners.rebuilding import rebuild
from fusion_baselines.schedulers.pg_brd import EPSILON, MAX_SWEEPS, best_response_dynamics
from fusion_envs import Market, Plan, sample_rounds
from fusion_envs.core import fork, frozen, kernel, whole_number
from fusion_envs.model import (
    POOL,
    MarketArrays,
    checked_market,
    deploy,
    fewest_uavs,
    flight_cost,
    net_utility,
    open_provider,
    provider_at,
)

# Pools are simulated at this many numbers of seats and speeds, and interpolated between them.
_SEAT_GRID = 5
_SPEED_GRID = 3
_TASKS_PER_SAMPLE = 1200
_TRIES_PER_REQUEST = 100


@dataclass(frozen=True)
class Lookahead:
    """Maximises the gain expected under PG-BRD. It sees the forecast, never the realised future.

    It samples rounds from the forecast and starts from Off-AIC²'s plan. Each pass simulates what
    a pool of any size would add at each ES beside the plan's other contracts, and searches for
    the routes that collect most of that. The plan that does best in simulation wins.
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
        if market.fleet["uavs"].any():
            for n in range(self.passes):
                plans.append(_best_beside(plans[-1], market, rounds, fork(fork(seed, -1), n)))
        return max(plans, key=rounds.welfare)._replace(reports=sealed_bids(market))


class SampledRounds:
    """What plans and pools would earn under PG-BRD, in rounds sampled from the forecast.

    A case is one slot of one sample, numbered through.
    """

    def __init__(self, market: Market, samples: int, seed: int) -> None:
        self._market = market
        self._samples = samples
        self._game_key = fork(seed, -2)  # eACO-VRP forks the same seed by AP, from 0 up.
        rounds = sample_rounds(market, samples, seed)
        self._tasks = frozen(np.concatenate([sampled.tasks for sampled in rounds]))
        self._options = frozen(np.concatenate([sampled.options for sampled in rounds]))

    def welfare(self, plan: Plan) -> float:
        deployment = deploy(self._market, plan)
        utility = self._mean_utility(deployment.providers, np.arange(len(self._tasks)))
        return self._market.scenario.slots * utility - deployment.cost

    def pool_gains(self, plan: Plan, sites: np.ndarray, seats: Any, speeds: Any) -> np.ndarray:
        """(sites, seats, speeds) what such a pool adds, in place of the plan's own there."""
        market = self._market
        planned = deploy(market, plan).providers
        watts_per_speed = (market.fleet["compute_power"] / market.fleet["uav_speed"]).mean()
        gains = np.empty((len(sites), len(seats), len(speeds)))
        for n, i in enumerate(sites):
            request = market.requests[i]
            providers = planned.copy()
            pools = providers[:, provider_at(i, POOL)]  # A view of ES i's pool in every slot.
            cases = self._cases(request["first"], request["slots"])
            pools["seats"] = 0
            without = self._mean_utility(providers, cases)
            for row, column in np.ndindex(gains.shape[1:]):
                speed = speeds[column]
                watts = speed * watts_per_speed
                open_provider(market.params, market.sites[i], seats[row], speed, watts, pools[0])
                pools[:] = pools[0]
                added = self._mean_utility(providers, cases) - without
                gains[n, row, column] = request["slots"] * added
        return gains

    def _cases(self, first: int, slots: int) -> np.ndarray:
        """Cases spread evenly over a window's slots. With many users, fewer cases say as much."""
        scenario, samples = self._market.scenario, self._samples
        enough = max(2, samples * _TASKS_PER_SAMPLE // scenario.users)
        count = min(samples * slots, enough)
        slot_of_case = first + (2 * np.arange(count) + 1) * slots // (2 * count)
        sample_of_case = np.arange(count) % samples
        return sample_of_case * scenario.slots + slot_of_case

    def _mean_utility(self, providers: np.ndarray, cases: np.ndarray) -> float:
        """The net utility of a slot, on average over these cases."""
        total = _under_pg_brd(self._tasks, self._options, frozen(providers), cases, self._game_key)
        return self._market.scenario.steps_per_slot * total / max(len(cases), 1)


def _best_beside(plan: Plan, market: Market, rounds: SampledRounds, key: int) -> Plan:
    """One pass: the best routes, if each stop is worth what it adds to the plan's other stops."""
    fleet = market.fleet
    requested = np.flatnonzero(market.requests["demand"])
    most_seats = (fleet["uavs"] * fleet["uav_seats"]).max()
    seats = np.unique(np.geomspace(1, most_seats, _SEAT_GRID).round().astype(np.int64))
    fastest = (fleet["uavs"] * fleet["uav_speed"]).max()
    speeds = np.geomspace(fleet["uav_speed"].min(), fastest, _SPEED_GRID)
    gains = rounds.pool_gains(plan, requested, seats, speeds)

    prizes = np.full((len(fleet), len(market.sites), fleet["uavs"].max() + 1), -np.inf)
    for k, pair in enumerate(fleet):
        uavs = np.arange(1, pair["uavs"] + 1)
        by_seats = _interpolation(uavs * pair["uav_seats"], seats)
        by_speed = _interpolation(np.log(uavs * pair["uav_speed"]), np.log(speeds))
        prizes[k, requested[:, None], uavs] = ((by_seats @ gains) * by_speed).sum(axis=2)
    _apply_rules(market.arrays, prizes)
    return Plan(rebuild(market.arrays, prizes, _TRIES_PER_REQUEST * len(requested), key))


@kernel
def _apply_rules(market: MarketArrays, prizes: np.ndarray) -> None:
    """Charge each stop its flight, and strike those that no contract may have."""
    params = market.parameters[0]
    for k, pair in enumerate(market.fleet):
        for i, request in enumerate(market.requests):
            for uavs in range(prizes.shape[2]):
                prizes[k, i, uavs] -= flight_cost(params, pair, uavs, request.slots)
                if market.bids[i] < market.asks[k] or uavs < fewest_uavs(params, pair, request):
                    prizes[k, i, uavs] = -np.inf


def _interpolation(points: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(points, grid) the weight of each grid value in the linear interpolation at each point."""
    return np.column_stack([np.interp(points, grid, unit) for unit in np.eye(len(grid))])


@kernel
def _under_pg_brd(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, cases: np.ndarray, key: int
) -> float:
    """The net utility of all these cases together, when PG-BRD schedules each."""
    total = 0.0
    for case in cases:
        slot_tasks, slot_options = tasks[case], options[case]
        slot_providers = providers[case % len(providers)]
        profile, _, _ = best_response_dynamics(
            slot_tasks, slot_options, slot_providers, EPSILON, MAX_SWEEPS, fork(key, case)
        )
        total += net_utility(slot_tasks, slot_options, slot_providers, profile)
    return total
