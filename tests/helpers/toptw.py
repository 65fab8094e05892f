"""Team-orienteering instances with time windows, as routing problems."""

import numpy as np

from fusion_baselines.exact.program import Program, Solution
from fusion_baselines.exact.routes import Route
from fusion_baselines.planners.routing import RoutingProblem


def read_toptw(path):
    """Times are in tenths, in which the rounded distances are whole. Each stop takes one UAV."""
    rows = [line.split() for line in path.read_text().splitlines()[2:] if line.strip()]
    x, y, dwell, prize, earliest, latest = np.array([row[1:5] + row[-2:] for row in rows], float).T
    travel = np.floor(10 * np.hypot(x[:, None] - x, y[:, None] - y) + 1e-9)
    ones = np.ones(len(rows), np.int64)
    prizes = np.repeat(prize[:, None], len(rows) + 1, axis=1)
    times = 10 * earliest, 10 * latest, 10 * dwell
    return RoutingProblem(travel, *times, ones, ones, prizes, len(rows), return_by=10 * latest[0])


def score(problem, route):
    """The utility of (node, UAVs) stops, or None if they break a rule."""
    place, clock, total = 0, 0.0, -problem.fixed_cost * (len(route) > 0)
    for node, uavs in route:
        clock += problem.travel[place, node]
        if clock > problem.latest[node] or uavs < problem.fewest[node]:
            return None
        total += problem.prizes[node, uavs] - problem.travel_cost * problem.travel[place, node]
        place, clock = node, max(clock, problem.earliest[node]) + problem.dwell[node]
    repeats = len({node for node, _ in route}) < len(route)
    overloaded = sum(uavs for _, uavs in route) > problem.capacity
    late = clock + problem.travel[place, 0] > problem.return_by
    return None if repeats or overloaded or late else total


def best_route(problem, seconds=60.0):
    """One vehicle's optimum."""
    program = Program()
    route = Route(program, problem)
    values, value, bound, proven = program.solve(seconds, gap=0.0)
    return Solution(route.read(values), value, bound, proven)
