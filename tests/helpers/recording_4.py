"""What release 4 adds to release 3, for fixed seeds and through its public names alone.

Under that release, `python -m helpers.recording_4 FOLDER` writes its numbers and stored files.
"""

import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gymnasium import spaces

from fusion_agents import ResourcesVecEnv, Tracker
from fusion_envs import (
    Central,
    FlightEnv,
    JointBatch,
    JointEnv,
    OnlineEnv,
    ResourcesBatch,
    ResourcesEnv,
    as_allocator,
    as_pilot,
    as_scheduler,
    load_scenario,
    observe_devices,
    observe_sky,
    steer_by_headings,
)
from helpers.recording_1 import digest, fusion, played, record
from helpers.recording_2 import Canyon, Drifting, delay_and_energy
from helpers.recording_3 import SHORT_FLIGHT, last_open_action, sb3_model, with_fixed_weights

RUNS = {
    "resources-ppo": "--config ppo.toml --scenario devices.toml",
    "resources-ppo-taught": "--config ppo.toml --scenario devices.toml --imitate least-cost",
    "resources-dqn": "--config replay.toml --scenario devices.toml",
    "resources-maddpg": "--config replay.toml --scenario devices.toml",
    "flight-ppo-goals": "--config ppo.toml --scenario both.toml",
    "joint-ppo": "--config joint.toml --scenario both.toml",
}
LOGS = {
    "devices.csv": "--scenario devices.toml --episodes 2",
    "both.parquet": "--scenario both.toml --pilot patrol --episodes 2",
}
ALLOCATORS = "least-cost local nearest uniform fastest lyapunov pretrained-ppo"
PILOTS = "grounded uniform hover waypoint-1 planned k-means chase patrol mpc pretrained-ppo"
REFERENCES = {
    "allocators": "--allocator least-cost",
    "pairs": "--allocator least-cost --pilot patrol",
}

DEVICES = load_scenario("resources", users=12, slots=2, slot_seconds=20, machine_deadline=[4, 8])
BOTH = load_scenario(
    "joint", users=12, slots=3, slot_seconds=20, map_side=500, battery_seconds=40, charge_seconds=8
)
GAMES = {
    "devices": DEVICES,
    "two rounds": DEVICES.replace(rounds=2, slots=1, outage=0.3, crowd=0.2, min_snr_db=5),
    "one decision": DEVICES.replace(decisions=["power"], shared_band=False, step_seconds=2),
    "own model": DEVICES.replace(channel=Canyon(), workload=Drifting()),
    "with flight": BOTH.replace(server_seats=(0, 1), terrain="urban"),
}
CENTRAL = {
    "online": partial(OnlineEnv, "tiny"),
    "flight": partial(FlightEnv, SHORT_FLIGHT, actions="heading"),
    "resources": partial(ResourcesEnv, DEVICES),
    "hybrid": partial(ResourcesEnv, DEVICES, actions="hybrid", reward=delay_and_energy),
    "joint": partial(JointEnv, BOTH, swarm_actions="heading"),
    "discrete": partial(JointEnv, BOTH, user_actions="discrete", swarm_actions="waypoint"),
}


def random_action(space, random):
    """A space's own samples may change with Gymnasium's version."""
    if isinstance(space, spaces.Dict):
        return {key: random_action(space[key], random) for key in sorted(space)}
    if isinstance(space, spaces.Discrete):
        return random.randint(space.n)
    if isinstance(space, spaces.MultiDiscrete):
        return random.randint(space.nvec)
    return random.uniform(space.low, space.high).astype(np.float32)


def arrays_in(value):
    if isinstance(value, dict):
        return [array for key in sorted(value) for array in arrays_in(value[key])]
    return [value]


def parallel(make_env, consulted, **arguments):
    env = make_env(**arguments, details=True)
    random = np.random.RandomState(9)
    env.reset(seed=21)
    seen = {"observations": [], "states": [], "rewards": [], "details": [], "consulted": []}
    while env.agents:
        seen["states"].append(env.state())
        seen["consulted"] += arrays_in(env.consult(*consulted))
        actions = {agent: random_action(env.action_space(agent), random) for agent in env.agents}
        observations, rewards, _, _, infos = env.step(actions)
        seen["observations"] += arrays_in(observations)
        seen["rewards"] += arrays_in(rewards)
        for info in infos.values():
            seen["details"] += arrays_in({key: info[key] for key in info if key != "metrics"})
    return {name: digest(arrays) for name, arrays in seen.items()} | infos["hu_0"]["metrics"]


resources = partial(parallel, ResourcesEnv, ["least-cost"])
joint = partial(parallel, partial(JointEnv, BOTH), ["least-cost", "patrol"])


def resources_batch(scenario):
    """It goes on past the end of its first episodes."""
    batch = ResourcesBatch(2, scenario, split="validation", graph=True, full_state=True)
    seen = arrays_in(batch.reset(seed=22)[0])
    for _ in range(batch.episode_steps + 2):
        seen += [observe_devices(batch.devices(1)), batch.option_providers(), batch.state()]
        observations, rewards, ended, _, info = batch.step(batch.consult("fastest"))
        seen += [*arrays_in(observations), rewards, ended, info["provider_mask"]]
    return {"all": digest(seen)}


def joint_batch():
    batch = JointBatch(2, BOTH, split="validation", view=(4, 2))
    random = np.random.RandomState(10)
    seen = arrays_in(batch.reset(seed=23)[0])
    for _ in range(batch.episode_steps + 2):
        sky = batch.sky(1)
        headings = random.uniform(-1, 1, (len(sky.swarms), 2))
        seen += [observe_sky(sky), steer_by_headings(sky, headings), batch.state()]
        observations, rewards, ended, _, _ = batch.step(batch.consult("lyapunov", "chase"))
        seen += [*arrays_in(observations), *arrays_in(rewards), *arrays_in(ended)]
    return {"all": digest(seen)}


def central(name):
    env = Central(CENTRAL[name]())
    random = np.random.RandomState(11)
    observation, info = env.reset(seed=24)
    seen = {"observations": [observation], "rewards": []}
    while "metrics" not in info:
        observation, reward, _, _, info = env.step(random_action(env.action_space, random))
        seen["observations"].append(observation)
        seen["rewards"].append(reward)
    return {name: digest(arrays) for name, arrays in seen.items()} | info["metrics"]


def adapted_allocator(kind):
    if kind == "function":
        allocator = as_allocator(last_open_action, "discrete")
    elif kind == "module":
        allocator = as_allocator(with_fixed_weights(torch.nn.Linear(99, 10)))
    else:
        allocator = as_allocator(sb3_model(ResourcesVecEnv(scenario=DEVICES, actions=kind)))
    return played(allocator=allocator, scenario=DEVICES)


def adapted_headings():
    return played(pilot=as_pilot(with_fixed_weights(torch.nn.Linear(207, 2))), scenario=BOTH)


def adapted_central(name, kind):
    env = Central(CENTRAL[name]())
    if kind == "SB3":
        policy = sb3_model(env)
    else:
        sizes = spaces.flatdim(env.observation_space), spaces.flatdim(env.action_space)
        policy = with_fixed_weights(torch.nn.Linear(*sizes))
    adapters = {"scheduler": as_scheduler, "allocator": as_allocator, "pilot": as_pilot}
    team = {role: adapters[role](policy, central=env) for role in env.env.roles}
    return played(**team, scenario=env.scenario)


def cases():
    """A function for each recorded case."""
    found = {
        "whole resources": partial(played, scenario="resources"),
        "whole joint": partial(played, scenario="joint", pilot="patrol"),
    }
    for name in ALLOCATORS.split():
        found[f"allocator {name}"] = partial(played, allocator=name, scenario=DEVICES)
        found[f"allocator {name} with flight"] = partial(played, allocator=name, scenario=BOTH)
    for name in PILOTS.split():
        found[f"pilot {name}"] = partial(played, pilot=name, scenario=BOTH)
    for name in ("hover", "waypoint-1", "patrol"):
        found[f"pilot {name} over seats"] = partial(played, pilot=name, scenario=SHORT_FLIGHT)
    for name, scenario in GAMES.items():
        for actions, reward in (("box", "own"), ("hybrid", "toll"), ("discrete", "team")):
            found[f"{name} {actions}"] = partial(
                resources, scenario=scenario, actions=actions, reward=reward
            )
        found[f"{name} batch"] = partial(resources_batch, scenario)
    found["own reward"] = partial(resources, scenario=DEVICES, reward=delay_and_energy)
    found["joint box"] = partial(joint, user_reward="toll", swarm_reward="blend")
    found["joint hybrid"] = partial(joint, user_actions="hybrid", swarm_actions="heading")
    found["joint discrete"] = partial(
        joint, user_actions="discrete", swarm_actions="waypoint", reward="team"
    )
    found["joint own reward"] = partial(joint, reward=delay_and_energy)
    found["joint batch"] = joint_batch
    for kind in ("function", "module", "box", "discrete"):
        found[f"adapted allocator, {kind}"] = partial(adapted_allocator, kind)
    found["adapted headings"] = adapted_headings
    for name in CENTRAL:
        found[f"central {name}"] = partial(central, name)
        for kind in ("module", "SB3"):
            found[f"adapted central {name}, {kind}"] = partial(adapted_central, name, kind)
    return found


def stored_cases(stored):
    """A function for each stored folder, which plays with it."""
    roles = {"resources": ["allocator"], "flight": ["pilot"], "joint": ["allocator", "pilot"]}
    found = {}
    for name, options in RUNS.items():
        team = dict.fromkeys(roles[name.split("-")[0]], stored / name)
        found[name] = partial(played, **team, scenario=stored / options.split()[3])
    return found


def track(folder, scenario):
    return Tracker(folder, "joint", scenario=scenario, episodes=1)


def store(folder):
    """Train, track, log, compare and score with the files that are already in `folder`."""
    os.chdir(folder)
    for name, options in RUNS.items():
        stage, algo = name.split("-")[:2]
        fusion(f"train --stage {stage} --algo {algo} --out {name} {options}")
    tracker = track("tracked", "both.toml")
    tracker.record(0, ("local", "hover"))
    tracker.record(500, ("fastest", "chase"))
    for name, options in LOGS.items():
        fusion(f"rollout --log logs/{name} {options}")
    fusion("compare study.toml --out results")
    with tempfile.TemporaryDirectory() as scratch:
        for name, options in REFERENCES.items():
            fusion(f"benchmark --suite 2 {options} --out {scratch}/{name}")
            shutil.copy(f"{scratch}/{name}/scores.csv", f"suite-2-{name}.csv")
    # These name the machine or hold pictures, and nothing reads them.
    for unread in [*Path().rglob("tensorboard"), "results/figures", "results/tables"]:
        shutil.rmtree(unread)
    for report in Path("results").glob("report.*"):
        report.unlink()


if __name__ == "__main__":
    home = Path(sys.argv[1]).resolve()
    store(home / "stored")
    record(home, cases() | stored_cases(home / "stored"))
