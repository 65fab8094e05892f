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
    """The settings of the search."""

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
        return cls(
            ants=scenario.ants,
            iterations=scenario.ant_iterations,
            pheromone_exponent=scenario.pheromone_exponent,
            distance_exponent=scenario.distance_exponent,
            slack_exponent=scenario.slack_exponent,
            evaporation=scenario.evaporation,
        )


@kernel
def eaco_vrp(problem: RoutingProblem, colony: Colony, key: int) -> tuple[np.ndarray, float]:
    """The best route or prefix of any iteration, as rows of (node, UAVs), and its utility.

    The route is empty if nothing pays. As in the paper, an ant stands at node r and goes to node s.
    This is the auction's hot loop, so it is one function: a call for each walk would have to pass a
    dozen arrays.
    """
    travel, prizes = problem.travel, problem.prizes
    earliest, latest, dwell = problem.earliest, problem.latest, problem.dwell
    fewest, needed = problem.fewest, problem.needed
    nodes = len(travel)
    last_arrival = last_arrivals(problem)

    # Step 1. χ is scaled to the largest prize, so that the unit of money does not matter.
    chi = 1 / max(prizes.max(), 1e-9)
    pheromone = np.ones((nodes, nodes))
    closeness = _closeness(travel, colony.distance_exponent)
    appeal = np.empty((nodes, nodes))

    # `path` is the present ant's route, `leader` the iteration's best, and `best` the best of all.
    path, leader, best = np.zeros((3, nodes, 2), np.int64)
    gains, leader_gains = np.zeros((2, nodes))  # ΔU of each stop.
    odds = np.zeros((nodes, nodes))  # Row n has the running sums of Eq. 6 for the n-th stop.
    unvisited = np.empty(nodes, np.int64)
    best_length = 0
    best_utility = 0.0

    for iteration in range(colony.iterations):
        for r in range(nodes):
            for s in range(nodes):
                appeal[r, s] = _power(pheromone[r, s], colony.pheromone_exponent) * closeness[r, s]
        leader_length = 0
        leader_utility = -np.inf

        # Step 2: each ant walks until no stop is feasible.
        for ant in range(colony.ants):
            for n in range(nodes - 1):
                unvisited[n] = n + 1
            r = 0
            length = 0
            clock = 0.0
            uavs = problem.capacity
            utility = -problem.fixed_cost
            while uavs > 0:
                # Weigh the unvisited nodes by Eq. 6. All ants start alike, so the first ant's odds
                # for the first stop serve the others too.
                count = nodes - 1 - length
                if ant == 0 or length > 0:
                    total = 0.0
                    for n in range(count):
                        s = unvisited[n]
                        arrival = clock + travel[r, s]
                        slack = _power(abs(latest[s] - arrival) + _EPSILON, colony.slack_exponent)
                        weight = appeal[r, s] / slack if colony.rule == ANTS else 1.0
                        # A node outside the set J adds 0. The product spares a branch that the
                        # processor could not predict.
                        is_feasible = (arrival <= last_arrival[s]) & (fewest[s] <= uavs)
                        total += weight * is_feasible
                        odds[length, n] = total
                if count == 0 or odds[length, count - 1] == 0:
                    break

                # Pick the next node.
                if colony.rule == GREEDY:
                    pick = _most_gainful(problem, r, uavs, unvisited, odds[length, :count])
                else:
                    draw = (iteration * colony.ants + ant) * nodes + length
                    target = odds[length, count - 1] * uniform(key, draw)
                    # Counting the sums up to the target finds its place without a branch.
                    pick = 0
                    for n in range(count - 1):
                        pick += odds[length, n] <= target
                s = unvisited[pick]
                unvisited[pick] = unvisited[count - 1]

                # Go there, and leave UAVs.
                uavs_here = min(needed[s], uavs)
                gains[length] = prizes[s, uavs_here] - problem.travel_cost * travel[r, s]
                path[length, 0], path[length, 1] = s, uavs_here
                clock = max(clock + travel[r, s], earliest[s]) + dwell[s]
                uavs -= uavs_here
                utility += gains[length]
                length += 1
                r = s

                if utility > best_utility:
                    best_length, best_utility = length, utility
                    for n in range(length):
                        best[n, 0], best[n, 1] = path[n, 0], path[n, 1]
            if utility > leader_utility:
                leader_length, leader_utility = length, utility
                for n in range(length):
                    leader[n, 0] = path[n, 0]
                    leader_gains[n] = gains[n]
        if leader_length == 0 or nodes == 2:
            break  # Every later walk would be the same.

        # Step 3: pheromone evaporates (Eq. 7), and the leader lays more on its route (Eq. 8).
        # The floor keeps a long run's unused edges from vanishing.
        for r in range(nodes):
            for s in range(nodes):
                pheromone[r, s] = max((1 - colony.evaporation) * pheromone[r, s], 1e-12)
        r = 0
        for n in range(leader_length):
            s = leader[n, 0]
            pheromone[r, s] += chi * max(0.0, leader_gains[n])
            r = s
    return best[:best_length].copy(), best_utility


@kernel
def _closeness(travel: np.ndarray, exponent: float) -> np.ndarray:
    """(nodes, nodes) the factor of Eq. 6 that favours short drives."""
    nodes = len(travel)
    closeness = np.empty((nodes, nodes))
    for r in range(nodes):
        for s in range(nodes):
            closeness[r, s] = _power(1 / (travel[r, s] + _EPSILON), exponent)
    return closeness


@kernel
def _most_gainful(
    problem: RoutingProblem, r: int, uavs: int, unvisited: np.ndarray, odds: np.ndarray
) -> int:
    """The place in `unvisited` of the feasible stop with the largest ΔU."""
    best = 0
    best_gain = -np.inf
    odds_before = 0.0
    for n in range(len(odds)):
        s = unvisited[n]
        gain = problem.prizes[s, min(problem.needed[s], uavs)]
        gain -= problem.travel_cost * problem.travel[r, s]
        is_feasible = odds[n] > odds_before  # Only a feasible stop raises the running sum.
        if is_feasible and gain > best_gain:
            best, best_gain = n, gain
        odds_before = odds[n]
    return best


@kernel
def _power(base: float, exponent: float) -> float:
    """A power is slow, and the exponents are usually 1."""
    return base if exponent == 1 else base**exponent
