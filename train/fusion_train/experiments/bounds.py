"""How far an episode fell short of a proven upper bound."""

import hashlib
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fusion_baselines import MilpScheduler, full_information_bound
from fusion_baselines.exact.program import Solution
from fusion_envs import Plan
from fusion_envs.engine import Driver, Episode
from fusion_envs.model import deploy

# Methods that share a plan share its bounds, and a worker solves each only once.
_solved: dict[bytes, tuple[float, bool, float]] = {}


def gap_to_bound(
    episode: Episode, plans: Sequence[Plan], kind: str, seconds: float, metrics: Mapping[str, float]
) -> dict[str, float]:
    """Bound a fresh episode, given the plans with which a method played it and what it scored.

    `online` bounds ΣW(π) under those plans. `full` bounds ΣW(π) less the fleet's cost under any
    plan, round by round from where the method left the vehicles.
    """
    parts, driver = [], Driver([episode])
    for plan in plans:
        market, deployment = episode.market, deploy(episode.market, plan)
        slots = list(driver.preview(deployment))
        seen = (
            episode.simulation.trace.digest,
            episode.seed,
            episode.round,
            market.scenario,
            seconds,
        )
        if kind == "full":
            tasks, options = (np.array([slot[n] for slot in slots]) for n in (0, 1))
            solve = partial(full_information_bound, market, tasks, options, seconds)
            parts.append(_once(solve, seen, market.travel.tolist()))
        else:
            for t, slot in enumerate(slots):
                solve_slot = partial(MilpScheduler(seconds).solve, slot)
                parts.append(_once(solve_slot, seen, t, slot.providers.tolist()))
        driver.close_round([deployment])

    bounds, proven, times = np.transpose(parts)
    reached = metrics["online_welfare"] - (metrics["fleet_cost"] if kind == "full" else 0.0)
    found = {"bound": bounds.sum(), "bound_proven": proven.all(), "bound_ms": 1000 * times.sum()}
    if bounds.sum() > 0:
        found["gap"] = 1 - reached / bounds.sum()
    return {name: float(value) for name, value in found.items()}


def _once(solve: Callable[[], Solution[Any]], *identity: Any) -> tuple[float, bool, float]:
    key = hashlib.sha256(repr(identity).encode()).digest()
    if key not in _solved:
        started = time.perf_counter()
        solution = solve()
        _solved[key] = solution.bound, solution.proven, time.perf_counter() - started
    return _solved[key]
