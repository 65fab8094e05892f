"""MAPPO from BenchMARL on the joint stage, with one policy for the users and one for the swarms."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.environments.pettingzoo.common import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models.mlp import MlpConfig
from tensordict import TensorDict
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type

from fusion_envs import JointEnv, as_allocator, as_pilot, load_scenario
from scoring import budget, print_costs

# This is the world of one_agent_for_all.py.
WORLD = load_scenario("field", users=6, slots=1, step_seconds=4, arrival=1, decisions=["share"])
VIEW = (1, 2)


class JointTask(PettingZooClass):
    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int, device: Any
    ) -> Callable:
        def make() -> PettingZooWrapper:
            # TorchRL needs the same keys in every info, which `details` gives.
            env = JointEnv(
                WORLD, user_reward="toll", swarm_actions="heading", view=VIEW, details=True
            )
            return PettingZooWrapper(env, group_map=env.groups, return_state=True, seed=seed)

        return make

    def supports_continuous_actions(self) -> bool:
        return True

    def has_state(self) -> bool:
        return True


torch.set_num_threads(1)
config = ExperimentConfig.get_from_yaml()
config.gamma, config.lr = 0.85, 1e-3
config.max_n_iters = budget(30)
config.max_n_frames = None
config.on_policy_collected_frames_per_batch, config.on_policy_minibatch_size = 600, 150
config.on_policy_n_envs_per_worker, config.on_policy_n_minibatch_iters = 1, 6
config.loggers = []
config.create_json = config.evaluation = config.render = False
model = MlpConfig(num_cells=[64, 64], layer_class=torch.nn.Linear, activation_class=torch.nn.Tanh)

with tempfile.TemporaryDirectory() as config.save_folder:
    task = JointTask("FUSION", {"max_cycles": WORLD.episode_steps})
    experiment = Experiment(task, MappoConfig.get_from_yaml(), model, seed=0, config=config)
    experiment.run()


def act(group: str, rows: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
    agents = TensorDict({"observation": rows}, [len(rows)])
    with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
        answer = experiment.group_policies[group](TensorDict({group: agents}))
    return answer[group, "action"].numpy()


trained = {
    "allocator": as_allocator(partial(act, "users")),
    "pilot": as_pilot(partial(act, "swarms"), actions="heading", view=VIEW),
}
hovering = {"allocator": "fastest", "pilot": "hover"}
best_rules = {"allocator": "least-cost", "pilot": "k-means"}
print_costs(
    WORLD, {"fastest, hovering": hovering, "least-cost, k-means": best_rules, "MAPPO": trained}
)
