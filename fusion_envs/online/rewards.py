"""The users' rewards for a step."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.engine.state import Arrays, Outcome, Step
from fusion_envs.engine.stepping import slot_of
from fusion_envs.model.providers import ACTIONS, LOCAL
from fusion_envs.model.step.equations import contribution, join, latency, leave, loads_of, payoffs
from fusion_envs.model.step.prices import HOLDER, hold, priced_worth, steady_prices
from fusion_envs.model.step.queues import steps_held

REWARDS = ("marginal", "own", "team", "difference", "priced")
MARGINAL, OWN, TEAM, DIFFERENCE, PRICED = range(5)
REWARD_UNIT = 100.0
"""Rewards are money divided by this."""


@kernel
def pay(mode: int, step_: Arrays, choices: np.ndarray, outcome_: Arrays) -> np.ndarray:
    """(episodes, users). Only `team` pays a user who holds no seat."""
    rewards, users = np.empty(choices.shape, np.float32), choices.shape[1]
    step, outcome = Step(*step_), Outcome(*outcome_)
    for e in range(len(choices)):
        tasks, options, providers = slot_of(step, e)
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


@kernel
def pay_for_seats(step_: Arrays, step_seconds: float, results: np.ndarray) -> np.ndarray:
    """`difference` with queues: the money that a user accrues, less what its seat keeps out."""
    step, rewards = Step(*step_), np.empty(results.shape, np.float32)
    for e in range(len(rewards)):
        (tasks, options, providers), backlogs = slot_of(step, e), step.backlogs[e]
        unseated = _kept_out(tasks, options, backlogs, results[e], step_seconds)
        slowed = _kept_busy(tasks, step.drawn[e], len(providers), results[e], step_seconds)
        for j, result in enumerate(results[e]):
            rewards[e, j] = (result.money - unseated[result.host] - slowed[j]) / REWARD_UNIT
    return rewards


@kernel
def _kept_busy(
    tasks: np.ndarray, drawn: np.ndarray, providers: int, results: np.ndarray, step_seconds: float
) -> np.ndarray:
    """What each holder keeps out by slowing the others, whose next tasks must then run locally.

    Its share of their computing time is due to it. Their time is worth what their new tasks are.
    """
    losses, totals = np.zeros(len(tasks)), np.zeros(providers)
    for j, result in enumerate(results):
        if result.host >= 0:
            nearest = drawn[j, 1]  # A closed link has no value.
            rate = max(0.0, nearest.value) / steps_held(tasks[j], nearest.uplink, step_seconds)
            losses[j] = rate * result.computing / step_seconds
            totals[result.host] += losses[j]
    for j, result in enumerate(results):
        if result.host >= 0:
            losses[j] = result.share * (totals[result.host] - losses[j])
    return losses


@kernel
def _kept_out(
    tasks: np.ndarray,
    options: np.ndarray,
    backlogs: np.ndarray,
    results: np.ndarray,
    step_seconds: float,
) -> np.ndarray:
    """What a seat of each provider keeps out in this step; provider -1 reads a last entry of 0.

    At a full provider it is the mean value, for each step held, of the idle users in reach who got
    no seat.
    """
    holders, sums, counts = np.zeros((3, len(backlogs) + 1))
    for j in range(len(tasks)):
        holders[results[j].host] += 1
        for action in range(1, ACTIONS if results[j].host < 0 else 0):
            task, option = tasks[j], options[j, action]
            backlog = backlogs[option.provider]
            if option.provider >= 0 and backlog.seats and option.value > 0:
                seconds = latency(task, option, backlog, backlog.weight + task.weight)
                sums[option.provider] += option.value / steps_held(task, seconds, step_seconds)
                counts[option.provider] += 1
    for p in range(len(backlogs)):
        sums[p] *= (holders[p] >= backlogs[p].seats) / max(counts[p], 1)
    return sums


@kernel
def pay_at_prices(
    step_: Arrays, step_seconds: float, choices: np.ndarray, outcome_: Arrays
) -> np.ndarray:
    """`priced` with queues: the paper's `difference`, with a price on every further step held."""
    step, outcome = Step(*step_), Outcome(*outcome_)
    rewards = np.zeros(choices.shape, np.float32)
    for e in range(len(rewards)):
        (tasks, options, providers), backlogs = slot_of(step, e), step.backlogs[e]
        seat_prices, user_prices = steady_prices(tasks, step.drawn[e], backlogs, step_seconds)
        room = 1 + max([backlog.held + backlog.seats for backlog in backlogs])
        holders, counts = (
            np.empty((len(providers), room), HOLDER),
            np.zeros(len(providers), np.int64),
        )
        refused = outcome.first_refused[e]
        for j, task in enumerate(tasks):
            job, option = step.running[e, j], options[j, choices[e, j]]
            p = job.provider if job.provider >= 0 else option.provider
            if p < 0 or not (job.provider >= 0 or outcome.profiles[e, j] or refused[p] == j):
                continue
            # The first to be turned away waits in the last row, for any seat that is freed.
            holder = holders[p, -1 if refused[p] == j else counts[p]]
            counts[p] += refused[p] != j
            if job.provider >= 0:
                hold(holder, job, job.upload, job.deadline - job.age, backlogs[p], step_seconds)
            else:
                hold(holder, task, option.uplink, task.deadline, backlogs[p], step_seconds)
                holder.user, holder.value = j, option.value - providers[p].cycle_cost * task.cycles
            holder.price = seat_prices[p] + user_prices[j]
        for p in range(len(providers)):
            count = counts[p]
            holders[p, count] = holders[p, -1]
            worth = priced_worth(holders, p, count, -1, providers) if count else 0.0
            for n in range(count):
                if holders[p, n].user >= 0:
                    without = priced_worth(holders, p, count + (refused[p] >= 0), n, providers)
                    rewards[e, holders[p, n].user] = (worth - without) / REWARD_UNIT
    return rewards
