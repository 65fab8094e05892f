"""What release 1 computes for fixed seeds, through its public names alone.

Under that release, `python -m helpers.recording_1 FOLDER` writes its numbers and
stored files. tests/releases/ then holds every later version to them.
"""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from fusion_envs import OfflineEnv, OnlineBatch, OnlineEnv, load_scenario, rollout

SCENARIOS = {name: load_scenario(name) for name in ("tiny", "default", "medium", "large", "city")}
SCENARIOS["drifting"] = load_scenario(rounds=3, slots=4, demand_drift=0.3, travel_noise=0.2)
SCENARIOS["literal"] = load_scenario(weights="unit", partial=False, windows="random", ants=3)
PLANNERS = "none random uniform no-st greedy random-rh eaco-static posted-price"
SCHEDULERS = "local random uniform greedy swap"
FORECASTERS = "lstm transformer linear seasonal persistence oracle"
LEARNERS = ("online-ppo", "online-dqn", "online-maddpg", "offline-ppo", "offline-dqn")


def digest(arrays):
    """Two sums that any changed or moved number shifts, and another processor's rounding hardly."""
    flat = np.concatenate([np.ravel(array) for array in arrays]).astype(np.float64)
    weights = np.random.RandomState(0).uniform(0, 2, len(flat))
    return [len(flat), float(flat.sum()), float(np.abs(flat) @ weights)]


def online(scenario, reward, trace=None):
    env, random = OnlineEnv(scenario, trace, reward=reward), np.random.RandomState(1)
    observations, infos = env.reset(seed=11)
    seen = {"observations": [list(observations.values())], "masks": [], "states": [], "rewards": []}
    while env.agents:
        seen["masks"].append([info["action_mask"] for info in infos.values()])
        seen["states"].append(env.state())
        actions = dict(zip(env.agents, random.randint(4, size=len(env.agents)), strict=True))
        observations, rewards, _, _, infos = env.step(actions)
        seen["observations"].append(list(observations.values()))
        seen["rewards"].append(list(rewards.values()))
    return {name: digest(arrays) for name, arrays in seen.items()} | infos["hu_0"]["metrics"]


def batch(scenario, trace=None):
    envs, random = OnlineBatch(2, scenario, trace, "validation"), np.random.RandomState(2)
    seen = [envs.reset(seed=12)[0]]
    for _ in range(scenario.rounds * scenario.slots + 1):
        observations, rewards, ended, _, info = envs.step(
            random.randint(4, size=(2, envs.num_users))
        )
        seen += [observations, rewards, ended, info["served"], envs.option_providers()]
    return {"all": digest(seen)}


def offline(scenario, reward, trace=None):
    env, random = OfflineEnv(scenario, trace, reward=reward), np.random.RandomState(3)
    (observation, info), rewards = env.reset(seed=13), []
    seen = {key: [value] for key, value in observation.items()}
    while "metrics" not in info:
        action = random.choice(np.flatnonzero(info["action_mask"]))
        observation, reward, _, _, info = env.step(action)
        rewards.append(reward)
        for key, value in observation.items():
            seen[key].append(value)
    found = {key: digest(arrays) for key, arrays in seen.items()}
    return found | {"rewards": rewards} | info["metrics"]


def played(**arguments):
    return rollout(**arguments, episodes=2, seed=14)[1]


def cases():
    """A function for each recorded case."""
    found = {}
    for name, scenario in SCENARIOS.items():
        for reward in ("marginal", "own", "team", "difference"):
            found[f"{name} online {reward}"] = partial(online, scenario, reward)
        for reward in ("welfare", "planned"):
            found[f"{name} offline {reward}"] = partial(offline, scenario, reward)
        found[f"{name} batch"] = partial(batch, scenario)
        found[f"{name} rollout"] = partial(played, scenario=scenario)
    methods = {"planner": PLANNERS, "scheduler": SCHEDULERS, "forecaster": FORECASTERS}
    for role, names in methods.items():
        for name in names.split():
            found[f"{role} {name}"] = partial(
                played, scenario=SCENARIOS["drifting"], **{role: name}
            )
    return found


def stored_cases(stored):
    """A function for each stored file or folder, which plays with it."""
    found = {"scenario file": partial(played, scenario=stored / "town.toml")}
    for name in LEARNERS:
        role = "scheduler" if name.startswith("online") else "planner"
        found[name] = partial(played, **{role: stored / name})
    for name in ("forecasts", "forecasts/linear"):
        found[name] = partial(played, forecaster=stored / name)
    return found


def fusion(command):
    subprocess.run([sys.executable, "-m", "fusion_train", *command.split()], check=True)


def record(home, cases):
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(case())}" for name, case in cases.items())
    (home / "numbers.json").write_text(f"{{\n{lines}\n}}\n")


def store(folder):
    """Train and compare with the files that are already in `folder`."""
    os.chdir(folder)
    for name in LEARNERS:
        stage, algo = name.split("-")
        config = "ppo.toml" if algo == "ppo" else "replay.toml"
        fusion(
            f"train --stage {stage} --algo {algo} --out {name} --config {config} --scenario tiny"
        )
    fusion("forecast --models pro-lnn,linear --batches 20 --out forecasts")
    fusion("compare study.toml --out results")
    # These name the machine or hold pictures, and nothing reads them.
    for events in list(Path().rglob("tensorboard")):
        shutil.rmtree(events)
    for picture in ("forecasts/forecasts.png", "results/report.html"):
        Path(picture).unlink()


if __name__ == "__main__":
    home = Path(sys.argv[1]).resolve()
    store(home / "stored")
    record(home, cases() | stored_cases(home / "stored"))
