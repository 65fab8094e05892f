"""DQN from Tianshou, with one network and one replay buffer for all users."""

import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Batch, VectorReplayBuffer
from tianshou.utils.net.common import Net
from tianshou.utils.torch_utils import policy_within_training_step

import fusion_envs
from fusion_envs import as_scheduler
from scoring import budget, score

torch.set_num_threads(1)
torch.manual_seed(0)

# Tianshou's PettingZooEnv lets agents act one by one, which is slow for 120 of them. So the users
# of a batch are given to it as the rows of a vector environment would be.
batch = fusion_envs.OnlineBatch(4, reward="difference", mask_in_observation=True)
network = Net(state_shape=60, action_shape=7, hidden_sizes=[64, 64])
policy = DiscreteQLearningPolicy(
    model=network, action_space=batch.single_action_space, eps_training=0.1
)
# Without queues no action changes a later slot, so the discount is 0.
dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.0)
replay = VectorReplayBuffer(20_000, batch.num_envs * batch.num_users)


def rows_of(observation: dict[str, np.ndarray]) -> Batch:
    rows, masks = observation["observation"], observation["action_mask"] == 1
    return Batch(obs=rows.reshape(-1, 60), mask=masks.reshape(-1, 7))


now = rows_of(batch.reset(seed=0)[0])
with policy_within_training_step(policy):
    for _ in range(budget(600)):
        step = Batch(obs=now, info={})
        step.act = policy.add_exploration_noise(policy(step).act, step)
        observation, *results, _ = batch.step(step.act.reshape(batch.num_envs, -1))
        step.rew, step.terminated, step.truncated = (array.ravel() for array in results)
        step.obs_next = now = rows_of(observation)
        replay.add(step)
        dqn.update(replay, sample_size=512)

score(as_scheduler(lambda rows, masks: policy(Batch(obs=Batch(obs=rows, mask=masks), info={})).act))
