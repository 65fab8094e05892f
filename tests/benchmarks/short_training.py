"""Whether each learner improves on `tiny` in a run of a few seconds.

Usage: short_training.py [SEED]. The target is a best validation welfare that is 1% above the
untrained network's, and above that of uniform play. The exit status is 1 if a learner misses it.
"""

import sys
import tempfile
from statistics import fmean

from fusion_agents import train
from fusion_envs import rollout
from fusion_envs.stages import STAGES

EPISODES = 20
SHARED_SETTINGS = {"checkpoints": 3, "hidden": 32, "envs": 4, "validation_episodes": EPISODES}
SETTINGS = {
    ("online", "ppo"): {"steps": 12_000, "rollout_steps": 640, "batch_size": 160},
    ("online", "dqn"): {"steps": 8000, "warm_up_steps": 500, "batch_size": 160},
    ("online", "maddpg"): {"steps": 20_000, "warm_up_steps": 500, "batch_size": 160},
    ("offline", "ppo"): {"steps": 1500, "rollout_steps": 256, "batch_size": 64},
    ("offline", "dqn"): {"steps": 1500, "warm_up_steps": 200, "batch_size": 64},
}


def uniform_welfare(stage):
    method = {STAGES[stage].role: "uniform"}
    played = rollout(scenario="tiny", split="validation", episodes=EPISODES, **method)
    return fmean(metrics["welfare"] for metrics in played)


def meets_target(stage, algo, seed):
    """Train one learner, and print how it did."""
    settings = SHARED_SETTINGS | SETTINGS[stage, algo]
    with tempfile.TemporaryDirectory() as out:
        curve = train(stage, algo, out, scenario="tiny", seed=seed, settings=settings)
    untrained = curve[0]["welfare"]
    best = max(point["welfare"] for point in curve)
    uniform = uniform_welfare(stage)
    is_met = best > max(1.01 * untrained, uniform)
    print(
        f"{stage} {algo}: best {best:.0f}, untrained {untrained:.0f}, uniform {uniform:.0f}; "
        f"target {'met' if is_met else 'MISSED'}",
        flush=True,
    )
    return is_met


if __name__ == "__main__":
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    verdicts = [meets_target(stage, algo, seed) for stage, algo in SETTINGS]
    sys.exit(0 if all(verdicts) else 1)
