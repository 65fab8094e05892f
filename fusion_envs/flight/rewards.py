"""The swarms' rewards for a step."""

import numpy as np

REWARDS = ("own", "team", "blend")
REWARD_UNIT = 1000.0
"""Rewards are money divided by this."""
_SHARED = 0.3
"""Under `blend`, this share of a swarm's reward is the swarms' mean."""


def pay(reward: str, swarms: np.ndarray, net_utility: np.ndarray) -> np.ndarray:
    """(episodes, APs), from the swarms after a step and from what all tasks accrued in it."""
    money = swarms["welfare"]
    if reward == "team":
        welfare = net_utility - swarms["cost"].sum(axis=1)
        money = np.broadcast_to(welfare[:, None] / swarms.shape[1], swarms.shape)
    elif reward == "blend":
        money = (1 - _SHARED) * money + _SHARED * money.mean(axis=1, keepdims=True)
    return (money / REWARD_UNIT).astype(np.float32)
