"""The users' rewards for a step with device queues."""

import numpy as np

from fusion_envs.engine.stepping.driver import Driver

REWARDS = ("own", "team", "toll")
REWARD_UNIT = 100.0
"""Rewards are money divided by this, as in the online stage."""
TOLL = 1.5
"""Under `toll`, a second that is taken from others costs so many times the users' mean κ.

PPO did equally well on `resources` with 1 and with 2, and 4% worse with 3.5.
"""


def pay(reward: str, driver: Driver) -> np.ndarray:
    """(episodes, users) for the step just played."""
    usage = driver.device_queues.held.usage
    if reward == "team":
        users = usage.shape[1]
        money = np.repeat(driver.welfare[:, None] / users, users, axis=1)
    elif reward == "toll":
        money = -usage["cost"] - TOLL * driver.scenario.mean_urgency * usage["crowding"]
    else:
        money = -usage["cost"]
    return (money / REWARD_UNIT).astype(np.float32)
