"""A plain PyTorch loop: the policy gradient, on the arrays of `OnlineBatch`."""

import numpy as np
import torch
from torch import nn

import fusion_envs
from fusion_envs import as_scheduler
from scoring import budget, score

torch.set_num_threads(1)
torch.manual_seed(0)
network = nn.Sequential(
    nn.Linear(60, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 8)
)
optimizer = torch.optim.Adam(network.parameters(), 3e-3)


def logits_and_value(rows: np.ndarray, masks: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    outputs = network(torch.as_tensor(rows))
    return outputs[..., :7].masked_fill(torch.as_tensor(masks == 0), -1e9), outputs[..., 7]


batch = fusion_envs.OnlineBatch(num_envs=16, reward="difference")
observations, info = batch.reset(seed=0)
for _ in range(budget(3000)):
    logits, value = logits_and_value(observations, info["action_mask"])
    policy = torch.distributions.Categorical(logits=logits)
    actions = policy.sample()
    observations, rewards, _, _, info = batch.step(actions.numpy())

    # Without queues no action changes a later slot, so the return is the reward.
    advantage = torch.as_tensor(rewards) - value
    loss = advantage.square() / 2 - advantage.detach() * policy.log_prob(actions)
    optimizer.zero_grad()
    (loss - 0.01 * policy.entropy()).mean().backward()
    optimizer.step()

score(as_scheduler(lambda rows, masks: logits_and_value(rows, masks)[0].argmax(-1).numpy()))
