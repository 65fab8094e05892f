"""The users' rewards for a slot."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.model.equations import (
    contribution,
    join,
    latency,
    leave,
    loads_of,
    payoff,
    utility,
)
from fusion_envs.model.slot import LOCAL

REWARDS = ("marginal", "own", "team", "difference")
MARGINAL, OWN, TEAM = range(3)
REWARD_UNIT = 100.0
"""Rewards are money divided by this."""


@kernel
def pay(
    mode: int,
    tasks: np.ndarray,
    options: np.ndarray,
    providers: np.ndarray,
    choices: np.ndarray,
    profile: np.ndarray,
    first_refused: np.ndarray,
    net_utility: float,
    rewards: np.ndarray,
) -> None:
    """Fill `rewards`. Only `team` pays a user whose task ran locally."""
    if mode == TEAM:
        rewards[:] = net_utility / len(tasks) / REWARD_UNIT
        return
    loads = loads_of(tasks, options, providers, profile)
    for j in range(len(tasks)):
        money = 0.0
        if profile[j] != LOCAL:
            task, option = tasks[j], options[j, profile[j]]
            provider, load = providers[option.provider], loads[option.provider]
            if mode == OWN:
                seconds = latency(task, option, provider, load.weight)
                money = utility(task, option, seconds) - provider.price
            else:
                leave(load, task)
                if mode == MARGINAL:
                    money = payoff(task, option, provider, load)
                else:
                    # Had this user stayed local, the first one turned away would have its seat.
                    money = contribution(task, option, provider, load)
                    v = first_refused[option.provider]
                    if v >= 0:
                        money -= contribution(tasks[v], options[v, choices[v]], provider, load)
                join(load, task)
        rewards[j] = money / REWARD_UNIT
