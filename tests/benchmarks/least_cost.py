"""Searches the constants of `least-cost`, and `lyapunov`'s V, on training episodes of `resources`.

It changes one constant at a time, and keeps a change if the mean cost falls.
"""

from statistics import fmean

from fusion_baselines import LeastCost, Lyapunov
from fusion_envs.core import episode_seeds
from fusion_envs.engine import Simulation, load_team, play

SIMULATION = Simulation("resources", split="train")
SEEDS = episode_seeds(0, 16)


def cost_of(allocator):
    team = load_team(SIMULATION.scenario, allocator=allocator)
    return fmean(played.metrics["cost"] for played in play(SIMULATION, SEEDS, team))


def search(constants):
    least = cost_of(LeastCost(**constants))
    print(f"At the start: {least:,.0f}", flush=True)
    for stride in (0.5, 0.25, 0.1):
        for name in constants:
            for direction in (1, -1):
                while True:
                    step = direction * stride * max(abs(constants[name]), 0.4)
                    changed = constants | {name: round(constants[name] + step, 2)}
                    cost = cost_of(LeastCost(**changed))
                    if cost > 0.9995 * least:
                        break
                    constants, least = changed, cost
        print(f"{least:,.0f} with {constants}", flush=True)


if __name__ == "__main__":
    for v in (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1):
        print(f"lyapunov with V = {v}: {cost_of(Lyapunov(v)):,.0f}", flush=True)
    search(LeastCost().constants._asdict())
