"""Each scheduler's W(π) as a share of the proven bound, and its time beside the solver's."""

import time
from collections import defaultdict

import numpy as np

from fusion_baselines import MilpScheduler, OffAic2
from fusion_envs import load_scheduler
from fusion_envs.engine import Driver, Simulation
from fusion_envs.model.step.equations import slot_welfare
from fusion_train.statistics import ratio
from fusion_train.terminal import number, print_table

SLOTS = 50
SCHEDULERS = {name: load_scheduler(name) for name in ("random", "pg-brd", "greedy", "swap")}


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), 1000 * (time.perf_counter() - started)


def measure(scenario):
    simulation, values, times, bounds = (
        Simulation(scenario, split="test"),
        defaultdict(list),
        defaultdict(list),
        [],
    )
    for seed in range(SLOTS + 1):
        episode = simulation.episode(seed)
        slot = list(Driver([episode]).preview(episode.deployed(OffAic2())))[seed % 10]
        solution, solver_ms = timed(MilpScheduler().solve, slot)
        answers = {name: timed(method.schedule, slot, seed) for name, method in SCHEDULERS.items()}
        if seed:  # The first loads the kernels.
            bounds.append(solution.bound)
            for name, (answer, ms) in (answers | {"milp": (solution, solver_ms)}).items():
                values[name].append(slot_welfare(*slot[:3], answer[0]))
                times[name].append(ms)
    for name, found in values.items():
        share = ratio(np.array([found]), np.array([bounds])).text("{:.4f}".format)
        speed_up = np.mean(times["milp"]) / np.mean(times[name])
        yield [name, share, number(np.mean(times[name])), number(speed_up)]


if __name__ == "__main__":
    for scenario in ("default", "medium", "large"):
        print_table(
            scenario, ["", "Share of the bound", "ms", "Solver's time ÷ this"], measure(scenario)
        )
