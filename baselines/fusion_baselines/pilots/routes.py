"""One swarm's best route over place, time and battery, by dynamic programming."""

import math

import numpy as np

from fusion_envs.core import Record, kernel
from fusion_envs.model import trip

CANDIDATES, HOME = 12, 0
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

    Returns the first goal, or -1 for home. Node 0 is home, and the last is where the swarm is now.
    """
    # So many levels of battery that a step of hovering or of charging is two of them or more.
    longest = max(params.battery_seconds, params.charge_seconds) / params.step_seconds
    full = int(min(max(2 * longest, 120), 3000))
    steps, unit = len(worth), params.battery_seconds / full
    picks = _candidates(params, sites, swarm, worth)
    times, levels = _legs(params, sites, swarm, picks, unit)
    nodes = len(picks) + 1

    def served(t: int, a: int, b: int) -> float:
        end, total = t + times[a, b] - 1, 0.0
        if end < steps and b != HOME:
            total += worth[end, picks[b - 1]] * (1 + EDGE_SHARE * (end > t))
        if t < end < steps and HOME < a < nodes:
            total += EDGE_SHARE * worth[t, picks[a - 1]]
        return total

    # The most that is still to collect, by step, node and battery. It must be able to get home.
    values = np.full((steps + 1, nodes, full + 1), -np.inf, np.float32)
    price = goes_on * BATTERY_SHARE * worth[-1].max() * unit / params.step_seconds
    for b in range(nodes):
        needed = max(levels[b, HOME], 0)
        for level in range(needed, full + 1):
            values[steps, b, level] = price * (level - needed)
    for t in range(steps - 1, 0, -1):
        for a, b in np.ndindex(nodes, nodes):
            there, cost = values[min(t + times[a, b], steps), b], levels[a, b]
            here, gain = values[t, a, max(cost, 0) :], np.float32(served(t, a, b))
            for level in range(len(here) if cost < 0 else 0):
                here[level] = max(here[level], there[min(level - cost, full)])
            for level in range(len(here) if cost >= 0 else 0):
                here[level] = max(here[level], gain + there[level])

    t, a, level, goal = 0, nodes, int(min(max(swarm.battery / unit, 0), full)), -1
    while t < steps:
        most, best = -np.inf, HOME
        for b in range(nodes):
            if level >= levels[a, b]:
                after = values[min(t + times[a, b], steps), b, min(level - levels[a, b], full)]
                if after + served(t, a, b) > most:
                    most, best = after + served(t, a, b), b
        site = -1 if best == HOME else picks[best - 1]
        goal = site if t == 0 else goal
        t, a, level = t + times[a, best], best, min(max(level - levels[a, best], 0), full)
        if t <= steps:
            route[t - 1] = site
    return goal


@kernel
def _candidates(params: Record, sites: np.ndarray, swarm: Record, worth: np.ndarray) -> np.ndarray:
    """The sites that are worth most after the swarm could arrive, and those within a step."""
    claims, steps = np.empty(len(sites)), len(worth)
    for i, site in enumerate(sites):
        way = trip(params, math.hypot(site.x - swarm.x, site.y - swarm.y))[0]
        claims[i] = worth[min(way, steps - 1) :, i].sum() + steps * worth[0, i] * (way <= 1)
    picks = np.empty(min(CANDIDATES, len(sites)), np.int64)
    for n in range(len(picks)):
        picks[n] = claims.argmax()
        claims[picks[n]] = -np.inf
    return picks


@kernel
def _legs(
    params: Record, sites: np.ndarray, swarm: Record, picks: np.ndarray, unit: float
) -> np.ndarray:
    """The steps and levels of battery from each node to each. To stay is to hover or charge."""
    x, y = np.full(len(picks) + 2, swarm.x), np.full(len(picks) + 2, swarm.y)
    x[HOME], y[HOME] = swarm.home_x, swarm.home_y
    for n, i in enumerate(picks):
        x[n + 1], y[n + 1] = sites[i].x, sites[i].y
    legs = np.empty((2, len(x), len(x) - 1), np.int64)
    for a, b in np.ndindex(len(x), len(x) - 1):
        steps, battery = trip(params, math.hypot(x[a] - x[b], y[a] - y[b]))
        if steps == 0:
            rate = -params.battery_seconds / params.charge_seconds if b == HOME else 1.0
            steps, battery = 1, rate * params.step_seconds
        legs[0, a, b], legs[1, a, b] = steps, round(min(max(battery / unit, -1e6), 1e6))
    return legs
