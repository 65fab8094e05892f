"""PPO from TorchRL through its PettingZoo wrapper, with one policy for all users."""

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import MarlGroupMapType, PettingZooWrapper
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import fusion_envs
from fusion_envs import as_scheduler
from scoring import budget, score

torch.set_num_threads(1)
torch.manual_seed(0)
env = PettingZooWrapper(
    fusion_envs.OnlineEnv(reward="difference", details=True),  # The metrics need `details`.
    group_map=MarlGroupMapType.ALL_IN_ONE_GROUP,
    categorical_actions=True,
    seed=0,
)

network, rows = MLP(60, 7, num_cells=[64, 64]), [("agents", "observation")]
actor = ProbabilisticActor(
    TensorDictModule(network, rows, [("agents", "logits")]),
    in_keys={"logits": ("agents", "logits"), "mask": ("agents", "action_mask")},
    out_keys=[env.action_key],
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
critic = TensorDictModule(MLP(60, 1, num_cells=[64, 64]), rows, [("agents", "value")])
ppo = ClipPPOLoss(actor, critic, entropy_coeff=0.01)
ppo.set_keys(action=env.action_key, value=("agents", "value"))
optimizer = torch.optim.Adam(ppo.parameters(), 2e-3)

for episode in range(budget(100)):
    with torch.no_grad():
        steps = critic(env.rollout(10, actor))
    # Without queues no action changes a later slot, so the return is the reward.
    steps["value_target"] = steps["next", "agents", "reward"]
    steps["advantage"] = steps["value_target"] - steps["agents", "value"]
    for picked in torch.cat([torch.randperm(len(steps)) for _ in range(3)]).split(5):
        losses = ppo(steps[picked])
        optimizer.zero_grad()
        sum(losses[f"loss_{part}"] for part in ("objective", "critic", "entropy")).backward()
        optimizer.step()
    if episode % 20 == 0:  # The metrics come as a vector, whose first entry is the welfare.
        print(f"Training welfare {steps['next', 'agents', 'info', 'metrics'][-1, 0, 0]:,.0f}")


def policy(rows: np.ndarray, masks: np.ndarray) -> np.ndarray:
    return np.where(masks, network(torch.as_tensor(rows)).detach().numpy(), -np.inf).argmax(axis=1)


score(as_scheduler(policy))
