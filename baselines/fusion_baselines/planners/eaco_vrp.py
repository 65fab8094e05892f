"""eACO-VRP: ant colony optimisation of one vehicle's route (Algorithm 1 of the paper)."""

from typing import NamedTuple

import numpy as np

from fusion_baselines.planners.routing import RoutingProblem, last_arrivals
from fusion_envs import Scenario
from fusion_envs.core import kernel, uniform

ANTS, GREEDY, RANDOM = range(3)
"""How a stop is chosen: by Eq. 6, by the largest gain, or uniformly."""

_EPSILON = 1.0  # ε_d and ε_t, in units of travel time.


class Colony(NamedTuple):
    ants: int = 10
    iterations: int = 20
    pheromone_exponent: float = 1.0  # ε₁
    distance_exponent: float = 1.0  # ε₂
    slack_exponent: float = 1.0  # ε₃
    evaporation: float = 0.1  # θ
    rule: int = ANTS

    @classmethod
    def of(cls, scenario: Scenario, rule: int = ANTS) -> "Colony":
        """The scenario's colony. The rules that do not learn build a single route."""
        if rule != ANTS:
            return cls(ants=1, iterations=1, rule=rule)
        named_alike = (getattr(scenario, name) for name in cls._fields[2:-1])
        return cls(scenario.ants, scenario.ant_iterations, *named_alike)


@kernel
def eaco_vrp(problem: RoutingProblem, colony: Colony, key: int) -> tuple[np.ndarray, float]:
    """The best route or prefix of any iteration, as rows of (node, UAVs), and its utility.

    The route is empty if nothing pays.
    """
    travel, earliest, latest, dwell, fewest, needed, prizes = problem[:7]
    nodes, last_call = len(travel), last_arrivals(problem)

    # Step 1. χ is scaled to the largest prize, so that the unit of money does not matter.
    pheromone, chi = np.ones((nodes, nodes)), 1 / max(prizes.max(), 1e-9)
    closeness, appeal = np.empty((nodes, nodes)), np.empty((nodes, nodes))
    for r in range(nodes):
        for s in range(nodes):
            closeness[r, s] = _power(1 / (travel[r, s] + _EPSILON), colony.distance_exponent)
    path, leader, best = np.zeros((3, nodes, 2), np.int64)
    (gains, leader_gains), odds = np.zeros((2, nodes)), np.zeros((nodes, nodes))
    unvisited = np.empty(nodes, np.int64)
    best_length, best_utility = 0, 0.0

    for iteration in range(colony.iterations):
        for r in range(nodes):
            for s in range(nodes):
                appeal[r, s] = _power(pheromone[r, s], colony.pheromone_exponent) * closeness[r, s]
        leader_length, leader_utility = 0, -np.inf

        # Step 2: each ant walks until no stop is feasible.
        for ant in range(colony.ants):
            for n in range(nodes - 1):
                unvisited[n] = n + 1
            r, clock, uavs, utility, length = 0, 0.0, problem.capacity, -problem.fixed_cost, 0
            while uavs > 0:
                count, total = nodes - 1 - length, 0.0
                known = ant > 0 and length == 0  # All ants start alike.
                for n in range(0 if known else count):  # Eq. 6, as running sums over the set J.
                    s = unvisited[n]
                    arrival = clock + travel[r, s]
                    slack = _power(abs(latest[s] - arrival) + _EPSILON, colony.slack_exponent)
                    weight = appeal[r, s] / slack if colony.rule == ANTS else 1.0
                    total += weight * ((arrival <= last_call[s]) & (fewest[s] <= uavs))
                    odds[length, n] = total
                if count == 0 or odds[length, count - 1] == 0:
                    break
                if colony.rule == GREEDY:
                    n = _most_gainful(problem, r, uavs, unvisited, odds[length, :count])
                else:
                    draw = (iteration * colony.ants + ant) * nodes + length
                    n, target = 0, odds[length, count - 1] * uniform(key, draw)
                    for m in range(count - 1):
                        n += odds[length, m] <= target
                s, unvisited[n] = unvisited[n], unvisited[count - 1]

                left = min(needed[s], uavs)
                gains[length] = prizes[s, left] - problem.travel_cost * travel[r, s]  # ΔU
                path[length, 0], path[length, 1] = s, left
                clock = max(clock + travel[r, s], earliest[s]) + dwell[s]
                r, uavs, utility, length = s, uavs - left, utility + gains[length], length + 1
                if utility > best_utility:
                    best_length, best_utility = length, utility
                    for n in range(length):
                        best[n, 0], best[n, 1] = path[n, 0], path[n, 1]
            if utility > leader_utility:
                leader_length, leader_utility = length, utility
                for n in range(length):
                    leader[n, 0], leader_gains[n] = path[n, 0], gains[n]
        if leader_length == 0 or nodes == 2:
            break  # Every later walk would be the same.

        # Step 3: Eq. 7 and 8. The floor keeps a long run's unused edges from vanishing.
        for r in range(nodes):
            for s in range(nodes):
                pheromone[r, s] = max((1 - colony.evaporation) * pheromone[r, s], 1e-12)
        r = 0
        for n in range(leader_length):
            pheromone[r, leader[n, 0]] += chi * max(0.0, leader_gains[n])
            r = leader[n, 0]
    return best[:best_length].copy(), best_utility


@kernel
def _most_gainful(
    problem: RoutingProblem, r: int, uavs: int, unvisited: np.ndarray, odds: np.ndarray
) -> int:
    """The place in `unvisited` of the feasible stop with the largest ΔU."""
    best, best_gain, before = 0, -np.inf, 0.0
    for n in range(len(odds)):
        s = unvisited[n]
        gain = problem.prizes[s, min(problem.needed[s], uavs)]
        gain -= problem.travel_cost * problem.travel[r, s]
        if odds[n] > before and gain > best_gain:
            best, best_gain = n, gain
        before = odds[n]
    return best


@kernel
def _power(base: float, exponent: float) -> float:
    return base if exponent == 1 else base**exponent
