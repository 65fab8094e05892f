"""What the examples share: their budget, and the scoring of a policy on test episodes."""

import sys
from statistics import fmean
from typing import Any

import fusion_envs


def budget(full: int) -> int:
    """A number on the command line is the share of the full training to run, such as 0.01."""
    return max(1, round(full * float(sys.argv[1] if len(sys.argv) > 1 else 1)))


def score(scheduler: fusion_envs.Scheduler, episodes: int = 20) -> None:
    """Print its welfare beside that of PG-BRD and of uniform play, on the same test episodes."""
    methods = {"PG-BRD": "pg-brd", "Uniform": "uniform", "Trained": scheduler}
    welfare = {
        label: fmean(m["welfare"] for m in fusion_envs.rollout(scheduler=s, episodes=episodes))
        for label, s in methods.items()
    }
    for label, value in welfare.items():
        print(f"{label:8} welfare {value:7,.0f} = {value / welfare['PG-BRD']:.3f} of PG-BRD's")


def print_costs(
    scenario: fusion_envs.Scenario, teams: dict[str, dict[str, Any]], episodes: int = 20
) -> None:
    """With device queues: print each team's cost, on the same test episodes."""
    for label, team in teams.items():
        played = fusion_envs.rollout(**team, scenario=scenario, episodes=episodes)
        cost = fmean(metrics["cost"] for metrics in played)
        dropped = fmean(metrics["dropped_ratio"] for metrics in played)
        delay = fmean(metrics["mean_delay"] for metrics in played)
        print(f"{label:20} cost {cost:8,.0f}, {dropped:6.1%} dropped, {delay:.2f} s for a task")
