"""Figures of the flight stage. Name the part to run: speed, state, or transfer TOWN_FOLDER."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper

from fusion_agents import FlightVecEnv, train
from fusion_envs import FlightBatch, OnlineBatch, as_pilot, load_scenario, rollout
from fusion_train.statistics import ratio

EPISODES = 50


def scaled(times):
    """`flight` at the same density."""
    sizes = {"human_users": 100, "machine_users": 100, "edge_servers": 20, "agent_pairs": 6}
    sizes = {name: times * size for name, size in sizes.items()}
    return load_scenario("flight", map_side=2500 * times**0.5, **sizes)


def report(pilots, **where):
    def gains(pilot):
        return np.array([own["gain"] for own in rollout(pilot=pilot, episodes=EPISODES, **where)])

    patrol = gains("patrol")
    for label, pilot in pilots.items():
        mean, low, high = ratio(gains(pilot)[None], patrol[None])
        print(f"{label}: {mean:.3f} [{low:.3f}, {high:.3f}] of patrol's gain", flush=True)


def step_ms(batch, method, steps=150):
    """Users are scheduled by PG-BRD in both stages, and that is timed. The pilot is not."""
    batch.reset(seed=0)
    seconds = 0.0
    for _ in range(steps):
        actions = batch.consult(method) if method == "chase" else None
        started = time.perf_counter()
        batch.step(batch.consult(method) if actions is None else actions)
        seconds += time.perf_counter() - started
    return 1000 * seconds / steps / batch.num_envs


def speed():
    runs = {
        "flight": (FlightBatch(8, "flight"), "chase"),
        "queues": (OnlineBatch(8, "queues", human_users=100, machine_users=100), "pg-brd"),
        "flight, ten times the size": (FlightBatch(2, scaled(10)), "chase"),
    }
    turns = [[step_ms(*run) for run in runs.values()] for _ in range(5)]
    for label, best in zip(runs, np.min(turns, axis=0), strict=True):
        print(f"{label}: {best:.3f} ms for a step of one environment")
    rollout(pilot="mpc", scenario="flight", episodes=1)
    started = time.perf_counter()
    rollout(pilot="mpc", scenario="flight", episodes=5)
    print(f"mpc: {(time.perf_counter() - started) / 5:.2f} s for an episode")


class ClockAndPlace(VecEnvWrapper):
    def __init__(self, env):
        super().__init__(env, Box(-100, 100, (3,)))

    def reset(self):
        return self.venv.reset()[:, :3]

    def step_wait(self):
        observations, rewards, dones, infos = self.venv.step_wait()
        ends = [{"TimeLimit.truncated": False} for _ in infos]
        return observations[:, :3], rewards, dones, ends


def state():
    env = ClockAndPlace(FlightVecEnv(24, reward="blend"))
    blind = PPO("MlpPolicy", env, 1e-3, n_steps=30, batch_size=720, n_epochs=2, gamma=0.96, seed=0)
    blind.learn(1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        train("flight", "ppo", Path(folder, "run"), settings={"gamma": 0.5})
        pilots = {
            "PPO with the discount 0.5": Path(folder, "run"),
            "PPO that sees the clock and its place": as_pilot(
                lambda rows, _: blind.predict(rows[:, :3], deterministic=True)[0]
            ),
        }
        report(pilots, scenario="flight")


def transfer(folder):
    names = "mpc", "pretrained-ppo", "pretrained-maddpg"
    report({f"{name}, twice the size": name for name in names}, scenario=scaled(2))
    town = {"sites": Path(folder, "sites.csv"), "site_series": "own", "busiest_sites": 20}
    where = {"scenario": load_scenario("flight", **town), "trace": Path(folder, "counts.csv")}
    report({f"{name}, the town": name for name in names}, **where)


{"speed": speed, "state": state, "transfer": transfer}[sys.argv[1]](*sys.argv[2:])
