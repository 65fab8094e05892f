"""What release 3 adds to release 2, for fixed seeds and through its public names alone.

Under that release, `python -m helpers.recording_3 FOLDER` writes its numbers and stored files.
"""

import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO

from fusion_agents import FlightVecEnv, OnlineVecEnv
from fusion_envs import (
    FlightBatch,
    FlightEnv,
    OnlineBatch,
    as_pilot,
    as_planner,
    as_scheduler,
    load_scenario,
    observe_sky,
    steer_to_waypoints,
)
from helpers.recording_1 import digest, fusion, played, record
from helpers.recording_2 import Canyon, Drifting, delay_and_energy, of_scenario

RUNS = {
    "flight-ppo": "--config ppo.toml --scenario flying.toml",
    "flight-ppo-waypoints": "--config waypoints.toml --scenario flying.toml",
    "flight-dqn": "--config replay.toml --scenario flying.toml",
    "flight-maddpg": "--config replay.toml --scenario flying.toml",
    "online-gnn": "--config ppo.toml --scenario tiny",
}
LOGS = ("flying.csv", "flying.parquet")
LOG_OPTIONS = "--scenario flying.toml --episodes 2"
PILOTS = "grounded uniform planned k-means chase mpc pretrained-ppo pretrained-maddpg"
REFERENCES = {"scheduler": "pg-brd", "planner": "off-aic2", "pilot": "chase"}

SHORT_FLIGHT = load_scenario("flight", slots=5, battery_seconds=150, charge_seconds=60)
FLIGHTS = {
    "flight": SHORT_FLIGHT,
    "two rounds": SHORT_FLIGHT.replace(rounds=2, slots=2, rician_k=2, min_snr_db=0, arrival=0.6),
    "no queues": load_scenario(flight=True, server_seats=0, uavs=1),
    "own model": SHORT_FLIGHT.replace(slots=2, channel=Canyon(), workload=Drifting()),
}
SURPRISES = {
    "surprises": load_scenario(rounds=2, slots=5, outage=0.2, crowd=0.1),
    "queued surprises": load_scenario("queues", slots=3, step_seconds=10, outage=0.2, crowd=0.1),
}


def random_actions(random, actions, *shape):
    if actions == "waypoint":
        return random.randint(9, size=shape)
    return random.uniform([-1, -1, -1], [1, 1, 0.2], (*shape, 3))


def flight(scenario, actions, reward):
    env = FlightEnv(scenario, actions=actions, reward=reward, details=True)
    random = np.random.RandomState(5)
    observations, infos = env.reset(seed=18)
    seen = {"observations": [], "states": [], "rewards": [], "details": [], "consulted": []}
    while env.agents:
        seen["states"].append(env.state())
        seen["consulted"].append(list(env.consult("chase").values()))
        chosen = random_actions(random, actions, len(env.agents))
        observations, rewards, _, _, infos = env.step(dict(zip(env.agents, chosen, strict=True)))
        seen["observations"].append(list(observations.values()))
        seen["rewards"].append(list(rewards.values()))
        for name in ("airborne", "forced", "served", "energy", "welfare"):
            seen["details"].append([info[name] for info in infos.values()])
    return {name: digest(arrays) for name, arrays in seen.items()} | infos["ap_0"]["metrics"]


def flight_batch(scenario):
    """It goes on past the end of its first episodes."""
    batch = FlightBatch(2, scenario, split="validation", actions="waypoint", view=(8, 2))
    random = np.random.RandomState(6)
    seen = [batch.reset(seed=19)[0]]
    for _ in range(batch.episode_steps + 2):
        waypoints = random_actions(random, "waypoint", 2, batch.num_agents)
        sky = batch.sky(1)
        seen += [observe_sky(sky), steer_to_waypoints(sky, waypoints[1]), batch.sites_in_view()]
        observations, rewards, ended, _, info = batch.step(waypoints)
        seen += [observations, rewards, ended, info["action_mask"]]
    return {"all": digest(seen)}


def graph(scenario, reward):
    batch = OnlineBatch(2, scenario, reward=reward, graph=True, full_state=True)
    random = np.random.RandomState(7)
    batch.reset(seed=20)
    seen = []
    for _ in range(6):
        observations, rewards, *_ = batch.step(random.randint(7, size=(2, batch.num_users)))
        seen += [observations["observation"], observations["providers"], rewards, batch.state()]
    return {"all": digest(seen)}


def with_fixed_weights(network):
    """PyTorch's own first weights may change with its version."""
    random = np.random.RandomState(8)
    for weight in network.parameters():
        weight.data = torch.tensor(random.normal(0, 0.3, weight.shape), dtype=torch.float32)
    return network


def sb3_model(env):
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": [8]})
    with_fixed_weights(model.policy)
    return model


def last_open_action(observations, masks):
    return masks.shape[1] - 1 - masks[:, ::-1].argmax(axis=1)


def adapted(role, kind):
    if role == "planner":
        return played(planner=as_planner(last_open_action))
    if role == "scheduler":
        policies = {
            "function": last_open_action,
            "module": with_fixed_weights(torch.nn.Linear(60, 7)),
            "SB3": sb3_model(OnlineVecEnv()),
        }
        return played(scheduler=as_scheduler(policies[kind]))
    policies = {
        "function": last_open_action,
        "module": with_fixed_weights(torch.nn.Linear(207, 9)),
        "SB3": sb3_model(FlightVecEnv(actions="waypoint")),
    }
    return played(pilot=as_pilot(policies[kind], "waypoint"), scenario=SHORT_FLIGHT)


def cases():
    """A function for each recorded case."""
    found = {"whole flight": partial(played, scenario="flight")}
    for name in PILOTS.split():
        found[f"pilot {name}"] = partial(played, pilot=name, scenario=SHORT_FLIGHT)
    for name, scenario in FLIGHTS.items():
        found[f"{name} velocity"] = partial(flight, scenario, "velocity", "own")
        found[f"{name} waypoint"] = partial(flight, scenario, "waypoint", "blend")
        found[f"{name} batch"] = partial(flight_batch, scenario)
        found[f"{name} users"] = partial(graph, scenario, "difference")
    found["team reward"] = partial(flight, SHORT_FLIGHT, "velocity", "team")
    found["own reward"] = partial(flight, SHORT_FLIGHT, "velocity", delay_and_energy)
    for name, scenario in SURPRISES.items():
        found |= of_scenario(name, scenario)
        found[f"{name} graph"] = partial(graph, scenario, "priced")
        found[f"{name} gnn"] = partial(played, scheduler="pretrained-gnn", scenario=scenario)
    found["adapted planner"] = partial(adapted, "planner", "function")
    for kind in ("function", "module", "SB3"):
        found[f"adapted scheduler, {kind}"] = partial(adapted, "scheduler", kind)
        found[f"adapted pilot, {kind}"] = partial(adapted, "pilot", kind)
    return found


def stored_cases(stored):
    """A function for each stored folder, which plays with it."""
    found = {"online-gnn": partial(played, scheduler=stored / "online-gnn")}
    for name in RUNS:
        if name.startswith("flight"):
            found[name] = partial(played, pilot=stored / name, scenario=stored / "flying.toml")
    return found


def store(folder):
    """Train, log, compare and score with the files that are already in `folder`."""
    os.chdir(folder)
    for name, options in RUNS.items():
        stage, algo = name.split("-")[:2]
        fusion(f"train --stage {stage} --algo {algo} --out {name} {options}")
    for name in LOGS:
        fusion(f"rollout --log logs/{name} {LOG_OPTIONS}")
    fusion("compare study.toml --out results")
    with tempfile.TemporaryDirectory() as scratch:
        for role, name in REFERENCES.items():
            fusion(f"benchmark --suite 2 --{role} {name} --out {scratch}/{role}")
            shutil.copy(f"{scratch}/{role}/scores.csv", f"suite-2-{role}s.csv")
    # These name the machine or hold pictures, and nothing reads them.
    for unread in [*Path().rglob("tensorboard"), "results/figures", "results/tables"]:
        shutil.rmtree(unread)
    for report in Path("results").glob("report.*"):
        report.unlink()


if __name__ == "__main__":
    home = Path(sys.argv[1]).resolve()
    store(home / "stored")
    record(home, cases() | stored_cases(home / "stored"))
