"""One swarm's best route over place, time and battery, by dynamic programming.

The places are nodes. Node 0 is home, node n is the site `picks[n - 1]`, and one last node is where
the swarm is now. The battery is counted in whole levels.
"""

import math

import numpy as np

from fusion_envs.core import Record, kernel, pick_highest
from fusion_envs.model import trip

HOME = 0
CANDIDATES = 12
"""A route may visit only this many of the most promising sites."""
EDGE_SHARE = 0.3
"""In the step after it leaves a site or before it arrives, a swarm covers about this much of it."""
BATTERY_SHARE = 0.3
"""At the horizon, a second of battery is worth this share of a second at the best site."""


@kernel
def best_route(
    params: Record,
    sites: np.ndarray,
    swarm: Record,
    worth: np.ndarray,
    goes_on: bool,
    route: np.ndarray,
) -> int:
    """Collect most of `worth`, (steps, ESs). `route` gets the site served in each step.

    Returns the first goal, or -1 for home. `goes_on` says that the episode outlasts the horizon, so
    that battery left over is worth something.

    Both passes are in this function so that numba inlines `served`: as a call it slows them down.
    """
    # There are so many levels that a step of hovering or of charging is two of them or more.
    longest = max(params.battery_seconds, params.charge_seconds) / params.step_seconds
    full = int(min(max(2 * longest, 120), 3000))
    level_seconds = params.battery_seconds / full
    level_price = 0.0
    if goes_on:
        level_price = BATTERY_SHARE * worth[-1].max() * level_seconds / params.step_seconds

    picks = _candidates(params, sites, swarm, worth)
    times, levels = _legs(params, sites, swarm, picks, level_seconds)
    steps = len(worth)
    nodes = len(picks) + 1

    def served(t: int, a: int, b: int) -> float:
        """What the swarm collects on a leg from node a to node b, which starts in step t."""
        last_step = t + times[a, b] - 1
        total = 0.0
        if last_step < steps and b != HOME:
            share = 1 + EDGE_SHARE if last_step > t else 1.0
            total += worth[last_step, picks[b - 1]] * share
        if t < last_step < steps and HOME < a < nodes:
            total += EDGE_SHARE * worth[t, picks[a - 1]]
        return total

    # `values` has the most that is still to collect, by step, node and level. At the horizon the
    # swarm must be able to get home, and each further level has its price.
    values = np.full((steps + 1, nodes, full + 1), -np.inf, np.float32)
    for b in range(nodes):
        needed = max(levels[b, HOME], 0)
        for level in range(needed, full + 1):
            values[steps, b, level] = level_price * (level - needed)

    # The first pass works back from the horizon.
    for t in range(steps - 1, 0, -1):
        for a, b in np.ndindex(nodes, nodes):
            cost = int(levels[a, b])
            duration = int(times[a, b])
            there = values[min(t + duration, steps), b]
            here = values[t, a, max(cost, 0) :]  # Only these levels can afford the leg.
            gain = np.float32(served(t, a, b))
            if cost < 0:  # The swarm charges.
                for level in range(len(here)):
                    here[level] = max(here[level], there[min(level - cost, full)])
            else:
                for level in range(len(here)):
                    here[level] = max(here[level], gain + there[level])

    # The second pass starts where the swarm is now, and always takes the best leg.
    t = 0
    a = nodes
    level = int(min(max(swarm.battery / level_seconds, 0), full))
    goal = -1
    while t < steps:
        best = HOME
        best_value = -np.inf
        for b in range(nodes):
            if level >= levels[a, b]:
                after = values[min(t + times[a, b], steps), b, min(level - levels[a, b], full)]
                value = after + served(t, a, b)
                if value > best_value:
                    best, best_value = b, value
        site = -1 if best == HOME else picks[best - 1]
        if t == 0:
            goal = site
        t += times[a, best]
        level = min(max(level - levels[a, best], 0), full)
        a = best
        if t <= steps:
            route[t - 1] = site
    return goal


@kernel
def _candidates(params: Record, sites: np.ndarray, swarm: Record, worth: np.ndarray) -> np.ndarray:
    """The sites that are worth most after the swarm could arrive, and those within a step."""
    steps = len(worth)
    scores = np.empty(len(sites))
    for i, site in enumerate(sites):
        steps_away, _ = trip(params, math.hypot(site.x - swarm.x, site.y - swarm.y))
        scores[i] = worth[min(steps_away, steps - 1) :, i].sum()
        if steps_away <= 1:
            scores[i] += steps * worth[0, i]
    picks = np.empty(min(CANDIDATES, len(sites)), np.int64)
    pick_highest(scores, picks)
    return picks


@kernel
def _legs(
    params: Record, sites: np.ndarray, swarm: Record, picks: np.ndarray, level_seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """The steps and levels of battery from each node to each. To stay is to hover or charge."""
    x, y = np.full(len(picks) + 2, swarm.x), np.full(len(picks) + 2, swarm.y)
    x[HOME], y[HOME] = swarm.home_x, swarm.home_y
    for n, i in enumerate(picks):
        x[n + 1], y[n + 1] = sites[i].x, sites[i].y
    shape = (len(x), len(x) - 1)  # No leg leads to the last node.
    times, levels = np.empty(shape, np.int64), np.empty(shape, np.int64)
    for a, b in np.ndindex(shape):
        steps, battery = trip(params, math.hypot(x[a] - x[b], y[a] - y[b]))
        if steps == 0:
            drain = -params.battery_seconds / params.charge_seconds if b == HOME else 1.0
            steps = 1
            battery = drain * params.step_seconds
        times[a, b] = steps
        levels[a, b] = round(min(max(battery / level_seconds, -1e6), 1e6))
    return times, levels
