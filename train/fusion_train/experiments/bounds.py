"""How far an episode fell short of a proven upper bound."""

import hashlib
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from fusion_baselines import MilpScheduler, full_information_bound
from fusion_baselines.exact.hindsight import round_bound
from fusion_baselines.exact.program import Solution
from fusion_envs import Plan
from fusion_envs.engine import Driver, Episode
from fusion_envs.model import SERVER, Deployment, deploy, provider_at

Solver = Callable[[], Solution[Any]]
# Methods that share a plan share its bounds, and a worker solves each only once.
_solved: dict[bytes, tuple[float, bool, float]] = {}


def gap_to_bound(
    episode: Episode, plans: Sequence[Plan], kind: str, seconds: float, metrics: Mapping[str, float]
) -> dict[str, float]:
    """Bound a fresh episode, given the plans with which a method played it and what it scored.

    `hindsight` bounds the welfare under those plans, and `online` ΣW(π). `full` bounds ΣW(π) less
    the fleet's cost under any plan, round by round from where the method left the vehicles.
    """
    parts, driver = [], Driver([episode])
    for plan in plans:
        market, deployment = episode.market, deploy(episode.market, plan)
        slots = driver.preview(deployment)
        seen = kind, seconds, episode.round, market.scenario.model_dump_json()
        if kind == "hindsight":
            solve: Solver = partial(_in_hindsight, driver, deployment)
            parts.append(_once(solve, seen, (array for slot in slots for array in slot[:3])))
        elif kind == "full":
            tasks, options, servers, *_ = map(np.array, zip(*slots, strict=True))
            solve = partial(
                full_information_bound, market, tasks, options, seconds, providers=servers
            )
            seats = servers["seats"][:, provider_at(np.arange(len(market.sites)), SERVER)]
            world = market.sites, market.fleet, market.travel, market.bids, seats
            parts.append(_once(solve, seen, (tasks, options, *world)))
        else:
            for slot in slots:
                parts.append(_once(partial(MilpScheduler(seconds).solve, slot), seen, slot[:3]))
        driver.close_round([deployment])

    bounds, proven, times = np.transpose(parts)
    reached = metrics["online_welfare"] - (metrics["fleet_cost"] if kind == "full" else 0.0)
    bound = bounds.sum()
    if kind == "hindsight":
        reached, bound = metrics["welfare"], bound - metrics["fleet_cost"]
    found = {"bound": bound, "bound_proven": proven.all(), "bound_ms": 1000 * times.sum()}
    if bound > 0:
        found["gap"] = 1 - reached / bound
    return {name: float(value) for name, value in found.items()}


def _in_hindsight(driver: Driver, deployment: Deployment) -> Solution[None]:
    return Solution(None, 0.0, round_bound(driver, deployment), True)


def _once(solve: Solver, facts: Any, arrays: Iterable[np.ndarray]) -> tuple[float, bool, float]:
    """A problem is known by its numbers, not by where they came from: no cause can be left out."""
    digest = hashlib.sha256(repr(facts).encode())
    for array in arrays:
        digest.update(repack_fields(array).tobytes())  # The gaps between fields hold anything.
    if (key := digest.digest()) not in _solved:
        started = time.perf_counter()
        solution = solve()
        _solved[key] = solution.bound, solution.proven, time.perf_counter() - started
    return _solved[key]
