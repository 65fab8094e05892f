"""How soon each online learner reaches 0.97 of PG-BRD's welfare on validation, and where it ends.

Usage: training_time.py [REWARD]. It runs on release 1 too. Without a reward it takes the default.
"""

import sys
import tempfile
import time
from statistics import fmean

from fusion_agents import train
from fusion_envs import rollout

SEEDS, TEST_EPISODES = range(3), 200


def welfare(scheduler, split="test", episodes=TEST_EPISODES):
    return fmean(m["welfare"] for m in rollout(scheduler=scheduler, split=split, episodes=episodes))


def run(algo, seed, settings, level):
    """The seconds to the level and to the end, the best checkpoint's test welfare, the curve."""
    times, started = [], time.perf_counter()

    def report(*_):
        times.append(time.perf_counter() - started)

    with tempfile.TemporaryDirectory() as out:
        curve = train("online", algo, out, seed=seed, settings=settings, report=report)
        ratios = [point["welfare"] / level for point in curve]
        reached = next((t for t, r in zip(times, ratios, strict=True) if r >= 0.97), float("inf"))
        return reached, times[-1], welfare(out), ratios


if __name__ == "__main__":
    settings = {"reward": sys.argv[1]} if sys.argv[1:] else {}
    level, reference = welfare("pg-brd", "validation", 20), welfare("pg-brd")
    for algo in ("ppo", "dqn", "maddpg"):
        run(algo, 0, {"steps": 1, "checkpoints": 1}, level)  # Loads kernels and libraries.
        for seed in SEEDS:
            reached, seconds, tested, ratios = run(algo, seed, settings, level)
            print(
                f"{algo} seed {seed}: 0.97 after {reached:.1f} s of {seconds:.1f} s; "
                f"test {tested / reference:.3f}; validation best {max(ratios):.3f}, "
                f"last {ratios[-1]:.3f}, lowest after the first quarter {min(ratios[5:]):.3f}",
                flush=True,
            )
