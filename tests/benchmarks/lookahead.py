"""`lookahead`'s gain and its time for a plan. It runs on release 1 too.

Usage: lookahead.py [SCENARIO:EPISODES …]
"""

import sys
import time
from statistics import fmean

from fusion_baselines import Lookahead
from fusion_envs import rollout


class Timed:
    def __init__(self):
        self.seconds = []

    def plan(self, market, seed):
        started = time.perf_counter()
        plan = Lookahead().plan(market, seed)
        self.seconds.append(time.perf_counter() - started)
        return plan


if __name__ == "__main__":
    rollout("lookahead", scenario="tiny", episodes=3)  # Compiles.
    for case in sys.argv[1:] or ["default:30", "city:30", "large:8"]:
        (scenario, episodes), planner = case.split(":"), Timed()
        gains = [m["gain"] for m in rollout(planner, scenario=scenario, episodes=int(episodes))]
        print(
            f"{case}: gain {fmean(gains):,.0f}, {fmean(planner.seconds):.3f} s a plan", flush=True
        )
