"""What the examples share: their budget, and the scoring of a policy on test episodes."""

import sys
from collections.abc import Callable
from statistics import fmean

import numpy as np

import fusion_envs

Policy = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the observations (users, 60) and the masks (users, 7) to an action for each user."""


def budget(full: int) -> int:
    """A number on the command line is the share of the full training to run, such as 0.01."""
    return max(1, round(full * float(sys.argv[1] if len(sys.argv) > 1 else 1)))


class AsScheduler:
    stateless = True

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def schedule(self, slot: fusion_envs.Slot, seed: int) -> fusion_envs.Schedule:
        actions = self.policy(fusion_envs.observe_slot(slot), slot.mask)
        return fusion_envs.Schedule(np.asarray(actions))


def score(policy: Policy, episodes: int = 20) -> None:
    """Print its welfare beside that of PG-BRD and of uniform play, on the same test episodes."""
    methods = {"PG-BRD": "pg-brd", "Uniform": "uniform", "Trained": AsScheduler(policy)}
    welfare = {
        label: fmean(m["welfare"] for m in fusion_envs.rollout(scheduler=s, episodes=episodes))
        for label, s in methods.items()
    }
    for label, value in welfare.items():
        print(f"{label:8} welfare {value:7,.0f} = {value / welfare['PG-BRD']:.3f} of PG-BRD's")
