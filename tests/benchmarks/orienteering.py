"""One route on the TOPTW instances in a folder: the exact model, eACO-VRP, and PyVRP at equal time.

Usage: PYTHONPATH=tests orienteering.py FOLDER
"""

import csv
import sys
import time
from pathlib import Path

import numpy as np
import pyvrp
from pyvrp.stop import MaxRuntime

from fusion_baselines.planners.eaco_vrp import Colony, eaco_vrp
from fusion_train.terminal import number, print_table
from helpers.toptw import best_route, read_toptw, score

SEEDS, EXACT_SECONDS = range(5), 30
COLONIES = (Colony(), Colony(ants=200, iterations=200))


def by_pyvrp(problem, seconds, seed):
    """Travel costs nothing here, so only prizes count. A route that breaks a rule scores 0."""
    model, nodes = pyvrp.Model(), range(len(problem.travel))
    places = [model.add_location(node, 0) for node in nodes]
    model.add_depot(places[0])
    model.add_vehicle_type(1, tw_late=int(problem.return_by))
    for node in nodes[1:]:
        model.add_client(
            places[node],
            service_duration=int(problem.dwell[node]),
            tw_early=int(problem.earliest[node]),
            tw_late=int(problem.latest[node]),
            prize=int(100 * problem.prizes[node, 1]),
            required=False,
        )
    for r, s in np.ndindex(problem.travel.shape):
        model.add_edge(places[r], places[s], distance=0, duration=int(problem.travel[r, s]))
    best = model.solve(MaxRuntime(seconds), seed=seed, display=False).best
    stops = [(visit.idx + 1, 1) for route in best.routes() for visit in route if visit.is_client()]
    return score(problem, stops) or 0


def measure(problem, best_known):
    started = time.perf_counter()
    exact = best_route(problem, EXACT_SECONDS)
    verdict = "proven" if exact.proven else f"bound {exact.bound:.0f}"
    yield f"{score(problem, exact.answer):.0f}, {verdict}, {time.perf_counter() - started:.0f} s"
    eaco_vrp(problem, COLONIES[0], 0)
    for colony in COLONIES:
        started = time.perf_counter()
        ants = [score(problem, eaco_vrp(problem, colony, seed)[0]) for seed in SEEDS]
        seconds = (time.perf_counter() - started) / len(SEEDS)
        yield number(round(1000 * seconds, 1))
        for scores in (ants, [by_pyvrp(problem, seconds, seed) for seed in SEEDS]):
            yield f"{1 - np.mean(scores) / best_known:.1%}"


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with (folder / "best_known.csv").open() as file:
        known = {
            row["instance"]: row["best_known"] for row in csv.DictReader(file) if row["m"] == "1"
        }
    rows = [
        [n, best, *measure(read_toptw(folder / f"{n}.txt"), int(best))] for n, best in known.items()
    ]
    header = ["", "Best known", "Exact", *["ms", "eACO-VRP's gap", "PyVRP's gap"] * len(COLONIES)]
    print_table("The default colony, then 200 ants for 200 iterations", header, rows)
