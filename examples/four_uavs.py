"""The field's usual paper: four single UAVs and no server, at least weighted delay and energy."""

import sys

import numpy as np
from stable_baselines3 import PPO

import fusion_envs
from fusion_agents import FlightVecEnv

WORLD = {"agent_pairs": 4, "uavs": 1, "uav_seats": 8, "uav_speed": 3e10, "server_seats": 0}
WORLD |= {"human_users": 40, "machine_users": 0, "edge_servers": 5, "map_side": 1000, "slots": 10}
VIEW = (3, 1)


def saving(step: fusion_envs.StepOutcome) -> np.ndarray:
    """The cost, less what it would be with every task on its device."""
    local = 0.8 * step.tasks["local_seconds"] + 0.2 * step.tasks["local_energy"]
    users = (local - 0.8 * step.delay - 0.2 * step.energy).mean(axis=1, keepdims=True)
    return (users - 0.0005 * step.swarms["energy"]) / 10


share = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
env = FlightVecEnv(32, reward=saving, view=VIEW, **WORLD)
model = PPO("MlpPolicy", env, 1e-3, n_steps=60, batch_size=960, n_epochs=4, gamma=0.9, seed=0)
model.learn(int(share * 1_500_000))

trained = fusion_envs.as_pilot(model, view=VIEW)
for name, pilot in {"PPO": trained, "uniform": "uniform", "k-means": "k-means"}.items():
    episodes = fusion_envs.rollout(pilot=pilot, scenario="flight", episodes=20, **WORLD)
    means = (np.mean([own[key] for own in episodes]) for key in ("mean_delay", "energy"))
    print("{}: {:.2f} s for a task, and the users spend {:,.0f} J".format(name, *means))
