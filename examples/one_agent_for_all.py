"""The field's usual paper: one SAC agent flies the UAVs, and also runs every user's device."""

import torch
from stable_baselines3 import SAC

from fusion_envs import Central, JointEnv, as_allocator, as_pilot, load_scenario
from scoring import budget, print_costs

# Two UAVs and six users on a fixed map, for 60 s. The users decide only how much they offload.
world = load_scenario(
    "joint",
    users=6,
    agent_pairs=2,
    edge_servers=2,
    layout_seed=0,
    slots=1,
    start_charge=1,
    decisions=["share"],
)

torch.set_num_threads(1)
env = Central(JointEnv(world, swarm_actions="heading", view=(2, 1)))
network = {"net_arch": [128, 128]}
model = SAC("MlpPolicy", env, 1e-3, gamma=0.95, train_freq=4, policy_kwargs=network, seed=0)
model.learn(budget(60_000))

teams = {
    "fastest, hovering": {"allocator": "fastest", "pilot": "hover"},
    "least-cost, patrol": {"allocator": "least-cost", "pilot": "patrol"},
    "SAC": {"allocator": as_allocator(model), "pilot": as_pilot(model)},
}
print_costs(world, teams)
