"""Routes as part of a mixed-integer program: arcs, stops, and a start time for each stop."""

from collections.abc import Callable

import numpy as np

from fusion_baselines.exact.program import Program
from fusion_baselines.planners.routing import RoutingProblem, last_arrivals, routing_problem
from fusion_envs import Market, Plan
from fusion_envs.model import flight_cost


class Route:
    """The variables of one vehicle.

    Attributes:
        stops: The variable for each possible (node, UAVs): 1 if that stop is made, else 0.
        starts: The variable for each node: when its stop starts, if it is made.
    """

    def __init__(self, program: Program, problem: RoutingProblem) -> None:
        latest = last_arrivals(problem)
        soonest = _soonest_starts(problem, latest)
        self.stops: dict[tuple[int, int], int] = {}
        for s in range(1, len(problem.travel)):
            if soonest[s] <= latest[s]:
                for uavs in range(problem.fewest[s], min(problem.needed[s], problem.capacity) + 1):
                    self.stops[s, uavs] = program.binary(problem.prizes[s, uavs])
        self._nodes = sorted({s for s, _ in self.stops})
        self.starts = {s: program.variable(lower=soonest[s], upper=latest[s]) for s in self._nodes}
        self._arcs: dict[tuple[int, int], int] = {}
        self._add_arcs(program, problem, soonest, latest)
        self._add_flow(program, problem.capacity)

    def _add_arcs(
        self, program: Program, problem: RoutingProblem, soonest: np.ndarray, latest: np.ndarray
    ) -> None:
        """Add a binary for each drive that can be in time, and make it delay the next stop."""
        nodes, starts = self._nodes, self.starts
        ranks = {s: program.variable(upper=len(nodes)) for s in nodes}
        for r in (0, *nodes):
            for s in nodes:
                lapse = problem.travel[r, s]
                cost = problem.travel_cost * problem.travel[r, s]
                if r == 0:
                    cost += problem.fixed_cost
                else:
                    lapse += problem.dwell[r]
                if r == s or soonest[r] + lapse > latest[s]:
                    continue
                arc = program.binary(-cost)
                self._arcs[r, s] = arc
                if r == 0:
                    program.at_most({arc: lapse, starts[s]: -1}, 0)
                    continue
                # M is just large enough to lift the constraint if the arc is not driven.
                big_m = latest[r] + lapse - soonest[s]
                if big_m > 0:
                    program.at_most({starts[r]: 1, starts[s]: -1, arc: big_m}, big_m - lapse)
                if lapse < 1e-3:  # Start times cannot rule out a loop that takes no time.
                    program.at_most({ranks[r]: 1, ranks[s]: -1, arc: len(nodes) + 1}, len(nodes))

    def _add_flow(self, program: Program, capacity: int) -> None:
        """Make the arcs one path through the stops, which leave no more UAVs than there are."""
        nodes = self._nodes
        leaving = {arc: 1.0 for (r, _), arc in self._arcs.items() if r == 0}
        program.at_most(leaving, 1)
        load = {stop: float(uavs) for (_, uavs), stop in self.stops.items()}
        program.at_most(load | dict.fromkeys(leaving, -capacity), 0)
        for s in nodes:
            visit = {stop: -1.0 for (node, _), stop in self.stops.items() if node == s}
            arrivals = {self._arcs[r, s]: 1.0 for r in (0, *nodes) if (r, s) in self._arcs}
            onward = {self._arcs[s, n]: 1.0 for n in nodes if (s, n) in self._arcs}
            # The vehicle arrives exactly where it stops, and drives on only from such a node.
            program.equal(arrivals | visit, 0)
            program.at_most(onward | visit, 0)
            # It stops only if it has left the start.
            program.at_most(dict.fromkeys(visit, 1.0) | dict.fromkeys(leaving, -1.0), 0)

    def read(self, values: np.ndarray) -> list[tuple[int, int]]:
        """The (node, UAVs) of each stop, in order."""
        successor = {r: s for (r, s), arc in self._arcs.items() if values[arc] > 0.5}
        uavs = {s: count for (s, count), stop in self.stops.items() if values[stop] > 0.5}
        route = []
        node = 0
        while node in successor:
            node = successor[node]
            route.append((node, uavs[node]))
        return route


def _soonest_starts(problem: RoutingProblem, latest: np.ndarray) -> np.ndarray:
    """When each stop can start at best. With a given matrix, a detour can be the quickest way."""
    soonest = np.maximum(problem.travel[0], problem.earliest)
    while True:
        leaving = np.where(soonest <= latest, soonest + problem.dwell, np.inf)[1:, None]
        arriving = (leaving + problem.travel[1:]).min(axis=0, initial=np.inf)
        by_detour = np.maximum(arriving, problem.earliest)
        if (by_detour >= soonest).all():
            soonest[0] = 0.0
            return soonest
        soonest = np.minimum(soonest, by_detour)


Repricing = Callable[[int, np.ndarray, RoutingProblem], RoutingProblem]


class Fleet:
    """Every AP's route, with at most one contract for each ES (Eq. 5a).

    Args:
        reprice: Given AP k, the ES behind each node from 1 on, and its problem under Eq. 4,
            returns the problem to solve instead.

    Attributes:
        contracts: The variable for each possible (AP, ES, UAVs): 1 if it is signed, else 0.
        arrivals: The variable for each (AP, ES): the time of arrival.
    """

    def __init__(self, program: Program, market: Market, reprice: Repricing | None = None) -> None:
        self._routes = []
        self.contracts: dict[tuple[int, int, int], int] = {}
        self.arrivals: dict[tuple[int, int], int] = {}
        takers: dict[int, dict[int, float]] = {}
        for k, ask in enumerate(market.asks):
            sites = np.flatnonzero((market.requests["demand"] > 0) & (market.bids >= ask))
            problem = routing_problem(market.arrays, k, sites)
            if reprice is not None:
                problem = reprice(k, sites, problem)
            route = Route(program, problem)
            self._routes.append((sites, route))
            for (node, uavs), stop in route.stops.items():
                i = sites[node - 1]
                self.contracts[k, i, uavs] = stop
                self.arrivals[k, i] = route.starts[node]
                takers.setdefault(i, {})[stop] = 1.0
        for terms in takers.values():
            program.at_most(terms, 1)

    def plan(self, values: np.ndarray) -> Plan:
        return Plan.of(
            (k, sites[node - 1], uavs)
            for k, (sites, route) in enumerate(self._routes)
            for node, uavs in route.read(values)
        )


def at_cost(market: Market, k: int, sites: np.ndarray, problem: RoutingProblem) -> RoutingProblem:
    """The problem in which a stop may get more UAVs than it needs, and only costs their flight."""
    prizes = np.zeros_like(problem.prizes)
    for node, i in enumerate(sites, start=1):
        one_uav = flight_cost(market.params, market.fleet[k], 1, float(market.requests["slots"][i]))
        prizes[node] = -one_uav * np.arange(problem.capacity + 1)
    return problem._replace(prizes=prizes, needed=np.full_like(problem.needed, problem.capacity))
