"""The world of Tang and Wong (2022), with an unchanged PPO from Stable-Baselines3.

Each device sends its whole task to an edge node, or computes it. Only delay and drops count.
"""

import numpy as np
import torch
from stable_baselines3 import PPO

import fusion_envs
from fusion_agents import ResourcesVecEnv
from scoring import budget, print_costs


class SteadyLinks:
    """At 1 W every link has an SNR of 1, so its rate in bit/s equals the bandwidth."""

    def gains(self, links: fusion_envs.Links, moment: fusion_envs.Moment, seed: int) -> np.ndarray:
        return np.ones(len(links.user))


SETTINGS = {
    "device_queues": True, "decisions": [], "shared_band": False,
    "step_seconds": 0.1, "slot_seconds": 10.9, "slots": 1,
    "human_users": 50, "machine_users": 0, "local_speed": 2.5e9, "radio_power": 1,
    "arrival": 0.3, "human_bits": [2e6, 5e6], "cycles_per_bit": 297, "human_target": 1,
    "edge_servers": 5, "server_speed": 41.8e9, "map_side": 10, "bandwidth": 14e6,
    # A step of waiting costs 1, so a task that is dropped after ten steps costs 20 in all.
    "time_value": 10, "drop_cost": 10, "energy_value": 0, "energy_cost": 0, "provider_upkeep": 0,
}  # fmt: skip
world = fusion_envs.load_scenario(SETTINGS, channel=SteadyLinks())

torch.set_num_threads(1)
env = ResourcesVecEnv(num_envs=8, scenario=world, actions="discrete")
model = PPO("MlpPolicy", env, 2e-3, n_steps=32, batch_size=1600, n_epochs=4, gamma=0.9, seed=0)
model.learn(budget(1_500_000))

allocators = {"local": "local", "fastest": "fastest", "PPO": fusion_envs.as_allocator(model)}
print_costs(world, {label: {"allocator": method} for label, method in allocators.items()})
