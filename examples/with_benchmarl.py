"""IPPO from BenchMARL, with the online environment as a task of its own."""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from benchmarl.algorithms import IppoConfig
from benchmarl.environments.pettingzoo.common import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models.mlp import MlpConfig
from tensordict import TensorDict
from torchrl.envs import ExplorationType, MarlGroupMapType, PettingZooWrapper, set_exploration_type

import fusion_envs
from fusion_envs import as_scheduler
from scoring import budget, score


class FusionTask(PettingZooClass):
    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int, device: Any
    ) -> Callable:
        return lambda: PettingZooWrapper(
            fusion_envs.OnlineEnv(reward="difference"),
            group_map=MarlGroupMapType.ALL_IN_ONE_GROUP,
            categorical_actions=True,
            seed=seed,
        )

    def supports_discrete_actions(self) -> bool:
        return True


torch.set_num_threads(1)
config = ExperimentConfig.get_from_yaml()
config.gamma, config.lr = 1e-6, 2e-3  # Without queues no action changes a later slot.
config.max_n_iters, config.max_n_frames = budget(100), None
config.on_policy_collected_frames_per_batch, config.on_policy_minibatch_size = 20, 4
config.on_policy_n_envs_per_worker, config.on_policy_n_minibatch_iters = 1, 3
config.loggers, config.create_json, config.evaluation, config.render = [], False, False, False
model = MlpConfig(num_cells=[64, 64], layer_class=torch.nn.Linear, activation_class=torch.nn.Tanh)

with tempfile.TemporaryDirectory() as config.save_folder:
    task = FusionTask("FUSION", {"max_cycles": 10})
    experiment = Experiment(task, IppoConfig.get_from_yaml(), model, seed=0, config=config)
    experiment.run()


def policy(rows: np.ndarray, masks: np.ndarray) -> np.ndarray:
    users = TensorDict({"observation": rows, "action_mask": masks}, [len(rows)])
    with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
        return experiment.policy(TensorDict({"agents": users}))["agents", "action"].numpy()


score(as_scheduler(policy))
