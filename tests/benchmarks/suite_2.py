"""Is suite 2 sound? For each role named, with fast methods:

- How often do the intervals of 50 blocks of episodes cover the score of all blocks pooled?
- What do the references' scores gain if users also send their hopeless tasks?
"""

import sys

import numpy as np

from fusion_envs import Schedule, load_scheduler, rollout
from fusion_envs.core import episode_seeds
from fusion_envs.engine import Simulation, load_team, play
from fusion_train.commands.compare import STUDY_FOLDER
from fusion_train.experiments.experiment import load_experiment
from fusion_train.statistics import mean_share

BLOCKS = 50
FAST = {  # The method that is scored, and the one that stands in at 1.
    "scheduler": ("random", "pg-brd"),
    "planner": ("off-aic2", "posted-price"),
    "pilot": ("planned", "chase"),
}


class WithHopeless:
    """After a scheduler, each MU that cannot be in time anywhere takes a seat that is left."""

    stateless = True

    def __init__(self, name):
        self.scheduler = load_scheduler(name)

    def schedule(self, slot, seed):
        choices, polls, _ = self.scheduler.schedule(slot, seed)
        tasks, providers, choices = slot.tasks, slot.options["provider"], choices.copy()
        asked = providers[np.arange(len(tasks)), choices]
        free = (
            slot.providers["seats"] - np.bincount(asked + 1, minlength=len(slot.providers) + 1)[1:]
        )
        alone = slot.options["uplink"] + tasks["cycles"][:, None] / slot.providers["speed"][
            providers
        ].clip(1)
        is_hopeless = slot.mask & (providers >= 0) & (alone > tasks["deadline"][:, None])
        for j, action in np.argwhere(is_hopeless & (tasks["machine"] & (choices == 0))[:, None]):
            if not choices[j] and free[providers[j, action]] > 0:
                choices[j], free[providers[j, action]] = action, free[providers[j, action]] - 1
        return Schedule(choices, polls)


def coverage(role, experiment):
    metric, tasks = experiment.spec.score.metric, {}
    for point in experiment.points:
        simulation = Simulation(point.scenario, split="test")
        seeds = episode_seeds(1, BLOCKS * experiment.episodes_of(point))
        own, one = FAST[role]
        runs = (
            play(simulation, seeds, load_team(simulation.scenario, **{role: name}))
            for name in (own, "uniform", one)
        )
        tasks[point.label] = np.array([[p.metrics[metric] for p in run] for run in runs])
    for name, chosen in ({k: [k] for k in tasks} | {"Overall": [*tasks]}).items():
        pooled = mean_share([tasks[task][:, None] for task in chosen]).mean
        blocks = [
            [tasks[task].reshape(3, BLOCKS, 1, -1)[:, b] for task in chosen] for b in range(BLOCKS)
        ]
        covered = np.mean([low <= pooled <= high for _, low, high in map(mean_share, blocks)])
        print(f"{role}s, {name}: {covered:.0%} cover {pooled:.3f}", flush=True)


def hopeless(experiment):
    for point in experiment.points:
        floor, changes = rollout(scheduler="uniform", scenario=point.scenario, episodes=4), {}
        for name in experiment.spec.score.one:
            runs = [
                floor,
                *(
                    rollout(scheduler=s, scenario=point.scenario, episodes=4)
                    for s in (name, WithHopeless(name))
                ),
            ]
            zero, own, other = (sum(m["welfare"] for m in run) for run in runs)
            changes[name] = round((other - own) / (own - zero), 5)
        print(f"schedulers, {point.label}: hopeless tasks change the lead by {changes}", flush=True)


for role in sys.argv[1:] or FAST:
    experiment = load_experiment(STUDY_FOLDER / f"benchmark-2-{role}s.toml")
    if role == "scheduler":
        hopeless(experiment)
    coverage(role, experiment)
