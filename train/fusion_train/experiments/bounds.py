"""How far an episode fell short of a proven upper bound."""

import hashlib
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.recfunctions import repack_fields

from fusion_baselines import MilpScheduler, full_information_bound
from fusion_baselines.exact.hindsight import round_bound
from fusion_baselines.exact.program import Solution
from fusion_envs import Market, Plan, Slot
from fusion_envs.engine import Driver, Episode
from fusion_envs.model import SERVER, Deployment, deploy, provider_at


class _Part(NamedTuple):
    """The bound of one round or one slot, and the time that solving for the bound took."""

    bound: float
    proven: bool
    seconds: float


# Methods that share a plan share its bounds, and a worker solves each bound only once.
_solved: dict[bytes, _Part] = {}


def gap_to_bound(
    episode: Episode, plans: Sequence[Plan], kind: str, seconds: float, metrics: Mapping[str, float]
) -> dict[str, float]:
    """Bound a fresh episode, given the plans with which a method played it and what it scored.

    `hindsight` bounds the welfare under those plans, and `online` ΣW(π). `full` bounds ΣW(π) less
    the fleet's cost under any plan, round by round from where the method left the vehicles.
    """
    bounds, proven, times = np.transpose(_parts_of(episode, plans, kind, seconds))
    bound = bounds.sum()
    if kind == "hindsight":
        bound -= metrics["fleet_cost"]
        reached = metrics["welfare"]
    elif kind == "full":
        reached = metrics["online_welfare"] - metrics["fleet_cost"]
    else:
        reached = metrics["online_welfare"]

    found = {"bound": bound, "bound_proven": proven.all(), "bound_ms": 1000 * times.sum()}
    if bound > 0:
        found["gap"] = 1 - reached / bound
    return {name: float(value) for name, value in found.items()}


def _parts_of(episode: Episode, plans: Sequence[Plan], kind: str, seconds: float) -> list[_Part]:
    """Go through the episode under the plans, and bound each round, or for `online` each slot."""
    driver = Driver([episode])
    parts = []
    for plan in plans:
        market = episode.market
        deployment = deploy(market, plan)
        slots = driver.preview(deployment)
        facts = (kind, seconds, episode.round, market.scenario.model_dump_json())
        if kind == "hindsight":
            arrays = (array for slot in slots for array in _arrays_of(slot))
            parts.append(_solve_once(partial(_in_hindsight, driver, deployment), facts, arrays))
        elif kind == "full":
            parts.append(_with_full_information(market, list(slots), seconds, facts))
        else:
            for slot in slots:
                solve = partial(MilpScheduler(seconds).solve, slot)
                parts.append(_solve_once(solve, facts, _arrays_of(slot)))
        driver.close_round([deployment])
    return parts


def _arrays_of(slot: Slot) -> tuple[np.ndarray, ...]:
    return slot.tasks, slot.options, slot.providers


def _in_hindsight(driver: Driver, deployment: Deployment) -> Solution[None]:
    return Solution(answer=None, value=0.0, bound=round_bound(driver, deployment), proven=True)


def _with_full_information(market: Market, slots: list[Slot], seconds: float, facts: Any) -> _Part:
    tasks = np.array([slot.tasks for slot in slots])
    options = np.array([slot.options for slot in slots])
    providers = np.array([slot.providers for slot in slots])
    solve = partial(full_information_bound, market, tasks, options, seconds, providers=providers)
    # This bound holds under any plan, so the seats of the plan's pools do not identify it.
    server_seats = providers["seats"][:, provider_at(np.arange(len(market.sites)), SERVER)]
    arrays = (tasks, options, market.sites, market.fleet, market.travel, market.bids, server_seats)
    return _solve_once(solve, facts, arrays)


def _solve_once(
    solve: Callable[[], Solution[Any]], facts: Any, arrays: Iterable[np.ndarray]
) -> _Part:
    """Solve a problem, unless one with the same facts and arrays has been solved.

    The key is made of the problem's numbers rather than of the seed and methods that led to them,
    so that nothing on which the bound depends can be left out.
    """
    digest = hashlib.sha256(repr(facts).encode())
    for array in arrays:
        digest.update(repack_fields(array).tobytes())  # The padding between fields is arbitrary.
    key = digest.digest()
    if key not in _solved:
        started = time.perf_counter()
        solution = solve()
        _solved[key] = _Part(solution.bound, solution.proven, time.perf_counter() - started)
    return _solved[key]
