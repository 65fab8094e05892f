"""What release 2 adds to release 1, for fixed seeds and through its public names alone.

Under that release, `python -m helpers.recording_2 FOLDER` writes its numbers and stored files.
"""

import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from fusion_baselines import hindsight_bound
from fusion_envs import (
    OfflineEnv,
    OnlineBatch,
    load_planner,
    load_scenario,
    sample_rounds,
    score_choices,
    score_plan,
)
from helpers.recording_1 import batch, digest, fusion, offline, online, played, record

RUNS = {
    "online-ppo-mix": "--config ppo.toml --scenario tiny,default",
    "online-maddpg-queues": "--config replay.toml --scenario queued.toml",
    "offline-dqn-mix": "--config replay.toml --scenario tiny,default",
    "offline-ppo-recharging": "--config ppo.toml --scenario recharging.toml",
}
LOGS = {
    "queued.csv": "--scenario queued.toml --episodes 1",
    "town.parquet": "--scenario town.toml --trace loads.csv --episodes 2",
}


class Canyon:
    def gains(self, links, moment, seed):
        shadows = np.random.RandomState(moment.slot_seed % 2**32).uniform(0.1, 1, 50)
        return links.gains * shadows[links.user % 50] / (1 + links.site % 3 + links.to_uav)


class Drifting:
    def tasks(self, drawn, moment, seed):
        _scenario, _sites, _expected, step, _slot_seed, episode_seed = moment
        has_task = np.random.RandomState(seed % 2**32).random(len(drawn.x)) < 0.8
        x = drawn.x + 10 * step + episode_seed % 100
        return drawn._replace(has_task=has_task, x=x, cycles=500 * drawn.bits)


def delay_and_energy(step):
    return -(0.8 * step.delay + 0.2 * step.energy) / 100


SCENARIOS = {
    "queues": load_scenario("queues", slots=2, slot_seconds=20),
    "day": load_scenario("day", rounds=4),
    "fading": load_scenario(shadowing_db=6, rician_k=1, terrain="urban"),
    "everything": load_scenario(
        "queues",
        rounds=2,
        slots=2,
        step_seconds=10,
        arrival=0.7,
        recharge_rounds=1,
        terrain="urban",
    ),
    "own": load_scenario(slots=4, channel=Canyon(), workload=Drifting()),
    "own queues": load_scenario("queues", slots=2, step_seconds=5, workload=Drifting()),
}


def details(scenario):
    """Every field of each step's outcome, as a reward function and `details` show them."""
    outcomes, shown = [], []

    def watching(step):
        outcomes.append(step)
        return delay_and_energy(step)

    envs, random = OnlineBatch(2, scenario, details=True, reward=watching), np.random.RandomState(4)
    envs.reset(seed=15)
    for _ in range(4):
        _, rewards, _, _, info = envs.step(random.randint(4, size=(2, envs.num_users)))
        shown += [info[name] for name in ("served", "provider", "delay", "energy", "utility")]
        shown += [rewards, info["metrics"]["welfare"]]
    fields = zip(outcomes[0]._fields, zip(*outcomes, strict=True), strict=True)
    found = {name: digest(np.nan_to_num(steps)) for name, steps in fields if name != "tasks"}
    slot = envs.slot(1)
    if slot.activity:
        drawn, flights, backlogs, _ = slot.activity
        busy = flights[slot.activity.busy]
        found["activity"] = digest([slot.activity.has_task, drawn["value"], busy["cycles"]])
        found["backlogs"] = digest([backlogs[name] for name in ("seats", "held", "weight")])
    return found | {"infos": digest(shown)}


def kit(scenario):
    env = OfflineEnv(scenario)
    env.reset(seed=16)
    plan = load_planner("off-aic2").plan(env.market, 0)
    slots = sample_rounds(env.market, 2, 17)[1].slots(plan)
    scores = [score_choices(slot, np.arange(scenario.users) % 3) for slot in slots]
    return {
        "plan": score_plan(env.market, plan)[2:],
        "choices": digest([part for score in scores for part in score]),
        "bound": hindsight_bound(scenario=scenario, episodes=1),
    }


def of_scenario(name, scenario, trace=None):
    found = {}
    for reward in ("marginal", "own", "team", "difference"):
        found[f"{name} online {reward}"] = partial(online, scenario, reward, trace)
    for reward in ("welfare", "planned"):
        found[f"{name} offline {reward}"] = partial(offline, scenario, reward, trace)
    found[f"{name} batch"] = partial(batch, scenario, trace)
    found[f"{name} rollout"] = partial(played, scenario=scenario, trace=trace)
    return found


def cases():
    """A function for each recorded case."""
    found = {f"whole {name}": partial(played, scenario=name) for name in ("queues", "day")}
    for name, scenario in SCENARIOS.items():
        found |= of_scenario(name, scenario)
        found[f"{name} details"] = partial(details, scenario)
        found[f"{name} kit"] = partial(kit, scenario)
    found["own reward"] = partial(offline, SCENARIOS["day"], delay_and_energy)
    for name in ("seat-price", "swap", "random", "pretrained-ppo", "pretrained-dqn"):
        found[f"scheduler {name}"] = partial(played, scheduler=name, scenario=SCENARIOS["queues"])
    small = load_scenario("day", rounds=3, human_users=20, machine_users=20, edge_servers=3)
    for name in ("reserve", "lookahead", "pretrained-ppo", "pretrained-dqn"):
        found[f"planner {name}"] = partial(played, planner=name, scenario=small)
    return found


def stored_cases(stored):
    """A function for each stored file or folder, which plays with it."""
    found = of_scenario("town", load_scenario(stored / "town.toml"), stored / "loads.csv")
    for name, scenario in zip(RUNS, ("default", "queues", "default", "day"), strict=True):
        role = "scheduler" if name.startswith("online") else "planner"
        scenario = SCENARIOS.get(scenario, scenario)
        found[name] = partial(played, scenario=scenario, **{role: stored / name})
    return found


def store(folder):
    """Train, log and compare with the files that are already in `folder`."""
    os.chdir(folder)
    with tempfile.TemporaryDirectory() as scratch:
        hours, raw = np.arange(240), Path(scratch, "raw.csv")
        loads = [size * (1.2 + np.sin(hours / 3.82 + size)) for size in (40, 300, 900, 500)]
        times = np.datetime64("2024-01-01T00:00") + 60 * hours
        rows = [",".join(map(str, row)) for row in zip(times, *np.int64(loads), strict=True)]
        raw.write_text("\n".join(["time,Harbour,Market,Station,Park", *rows]))
        fusion(f"trace {raw} --out loads.csv --plot {scratch}/plot.png")
        for role, name in (("scheduler", "pg-brd"), ("planner", "off-aic2")):
            fusion(f"benchmark --{role} {name} --out {scratch}/{role}")
            shutil.copy(f"{scratch}/{role}/scores.csv", f"suite-1-{role}s.csv")
    for name, options in RUNS.items():
        stage, algo, _ = name.split("-")
        fusion(f"train --stage {stage} --algo {algo} --out {name} {options}")
    for name, options in LOGS.items():
        fusion(f"rollout --log logs/{name} {options}")
    fusion("compare study.toml --out results")
    # These name the machine or hold pictures, and nothing reads them.
    for events in list(Path().rglob("tensorboard")):
        shutil.rmtree(events)
    Path("results/report.html").unlink()


if __name__ == "__main__":
    home = Path(sys.argv[1]).resolve()
    store(home / "stored")
    record(home, cases() | stored_cases(home / "stored"))
