"""The users' rewards for a step."""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.engine.stepping.seats import Seats, slot_of
from fusion_envs.engine.stepping.state import Arrays, Outcome, Step
from fusion_envs.model.providers import LOCAL
from fusion_envs.model.step.equations import contribution, join, leave, loads_of, payoffs
from fusion_envs.online.queue_rewards import money_at_prices, money_less_seats

REWARDS = ("marginal", "own", "team", "difference", "priced")
REWARD_UNIT = 100.0
"""Rewards are money divided by this."""


def pay(reward: str, seats: Seats, choices: np.ndarray) -> np.ndarray:
    """(episodes, users) for the step just played. Only `team` pays a user who holds no seat."""
    step, outcome = seats.step, seats.outcome
    if reward == "marginal":
        return _marginal_rewards(step.tasks, step.options, step.providers, outcome.profiles)
    if reward == "own":
        money = _own_utility(step[:], outcome.profiles, outcome.results)
    elif reward == "team":
        users = choices.shape[1]
        money = np.repeat(outcome.net_utility[:, None] / users, users, axis=1)
    elif seats.step_seconds == math.inf:  # Without queues a seat has no price: both are the same.
        money = _difference(step[:], choices, outcome[:])
    elif reward == "difference":
        money = money_less_seats(step[:], seats.step_seconds, outcome.results)
    else:
        money = money_at_prices(step[:], seats.step_seconds, choices, outcome[:])
    return _as_rewards(money)


@kernel
def _as_rewards(money: np.ndarray) -> np.ndarray:
    rewards = np.empty(money.shape, np.float32)
    for e in range(len(money)):
        for j in range(money.shape[1]):
            rewards[e, j] = money[e, j] / REWARD_UNIT
    return rewards


@kernel
def _marginal_rewards(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, profiles: np.ndarray
) -> np.ndarray:
    """Eq. 21 at the final profile of each episode.

    This is the default, so it ends with `_as_rewards` itself, which saves a call from Python.
    """
    money = np.empty(profiles.shape)
    for e in range(len(profiles)):
        for j, payoff in enumerate(payoffs(tasks[e], options[e], providers[e], profiles[e])):
            money[e, j] = payoff
    return _as_rewards(money)


@kernel
def _own_utility(step_arrays: Arrays, profiles: np.ndarray, results: np.ndarray) -> np.ndarray:
    """What each user accrued in the step, less the price of a new seat."""
    step = Step(*step_arrays)
    money = np.empty(profiles.shape)
    for e in range(len(profiles)):
        _tasks, options, providers = slot_of(step, e)
        for j, result in enumerate(results[e]):
            money[e, j] = result.money
            if profiles[e, j] != LOCAL:
                money[e, j] -= providers[options[j, profiles[e, j]].provider].price
    return money


@kernel
def _difference(step_arrays: Arrays, choices: np.ndarray, outcome_arrays: Arrays) -> np.ndarray:
    """What each user adds to W(π), less what the user whom it keeps out would add."""
    step = Step(*step_arrays)
    outcome = Outcome(*outcome_arrays)
    money = np.zeros(choices.shape)
    for e in range(len(choices)):
        tasks, options, providers = slot_of(step, e)
        profile = outcome.profiles[e]
        loads = loads_of(tasks, options, providers, profile)
        for j in np.flatnonzero(profile):
            task, option = tasks[j], options[j, profile[j]]
            provider, others = providers[option.provider], loads[option.provider]
            leave(others, task)
            money[e, j] = contribution(task, option, provider, others)
            # Had this user stayed local, the first one turned away would have its seat.
            rival = outcome.first_refused[e, option.provider]
            if rival >= 0:
                rivals_option = options[rival, choices[e, rival]]
                money[e, j] -= contribution(tasks[rival], rivals_option, provider, others)
            join(others, task)
    return money
