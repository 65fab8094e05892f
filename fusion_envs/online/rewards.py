"""The users' rewards for a step."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.engine.driver import Outcome, Step, arrays_of
from fusion_envs.model.equations import contribution, join, leave, loads_of, payoffs
from fusion_envs.model.slot import LOCAL

REWARDS = ("marginal", "own", "team", "difference")
MARGINAL, OWN, TEAM = range(3)
REWARD_UNIT = 100.0
"""Rewards are money divided by this."""


@kernel
def pay(
    mode: int, step: Step, choices: np.ndarray, outcome_arrays: tuple[np.ndarray, ...]
) -> np.ndarray:
    """(episodes, users). Only `team` pays a user whose task ran locally."""
    rewards, users = np.empty(choices.shape, np.float32), choices.shape[1]
    outcome = Outcome(*outcome_arrays)
    for e in range(len(choices)):
        tasks, options, providers = arrays_of(step, e)
        profile = outcome.profiles[e]
        if mode == MARGINAL:
            money = payoffs(tasks, options, providers, profile)
        elif mode == OWN:
            money = _own(options, providers, profile, outcome.results[e])
        elif mode == TEAM:
            money = np.full(users, outcome.net_utility[e] / users)
        else:
            refused = outcome.first_refused[e]
            money = _difference(tasks, options, providers, choices[e], profile, refused)
        for j in range(users):
            rewards[e, j] = money[j] / REWARD_UNIT
    return rewards


@kernel
def _own(
    options: np.ndarray, providers: np.ndarray, profile: np.ndarray, results: np.ndarray
) -> np.ndarray:
    money = np.empty(len(profile))
    for j in range(len(profile)):
        price = providers[options[j, profile[j]].provider].price if profile[j] != LOCAL else 0.0
        money[j] = results[j].money - price
    return money


@kernel
def _difference(
    tasks: np.ndarray,
    options: np.ndarray,
    providers: np.ndarray,
    choices: np.ndarray,
    profile: np.ndarray,
    first_refused: np.ndarray,
) -> np.ndarray:
    money, loads = np.zeros(len(tasks)), loads_of(tasks, options, providers, profile)
    for j in np.flatnonzero(profile):
        task, option = tasks[j], options[j, profile[j]]
        provider, others = providers[option.provider], loads[option.provider]
        leave(others, task)
        money[j] = contribution(task, option, provider, others)
        # Had this user stayed local, the first one turned away would have its seat.
        v = first_refused[option.provider]
        if v >= 0:
            money[j] -= contribution(tasks[v], options[v, choices[v]], provider, others)
        join(others, task)
    return money
