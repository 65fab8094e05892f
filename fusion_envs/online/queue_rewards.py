"""The rewards `difference` and `priced` with queues, where a seat is held for several steps."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.engine.stepping.seats import slot_of
from fusion_envs.engine.stepping.state import Arrays, Outcome, Step
from fusion_envs.model.providers import ACTIONS, LOCAL
from fusion_envs.model.step.equations import latency
from fusion_envs.model.step.prices import HOLDER, fill_holder, priced_worth, steady_prices
from fusion_envs.model.step.queues import steps_held


@kernel
def money_less_seats(step_arrays: Arrays, step_seconds: float, results: np.ndarray) -> np.ndarray:
    """`difference`: the money that a user accrues, less what its seat costs the others."""
    step = Step(*step_arrays)
    money = np.empty(results.shape)
    for e in range(len(money)):
        tasks, options, providers = slot_of(step, e)
        kept_out = _lost_by_those_kept_out(
            tasks, options, step.backlogs[e], results[e], step_seconds
        )
        slowed = _lost_by_those_slowed(
            tasks, step.drawn[e], len(providers), results[e], step_seconds
        )
        for j, result in enumerate(results[e]):
            money[e, j] = result.money - kept_out[result.host] - slowed[j]
    return money


@kernel
def _lost_by_those_slowed(
    tasks: np.ndarray, drawn: np.ndarray, providers: int, results: np.ndarray, step_seconds: float
) -> np.ndarray:
    """For each user, what the others at its provider lose because it slows them down.

    While a user waits for its task, its new tasks must run locally. So its computing time costs it
    what a new task would earn in that time. A task that takes a third of the processor causes a
    third of the others' computing time.
    """
    waiting_costs = np.zeros(len(tasks))
    totals = np.zeros(providers)
    for j, result in enumerate(results):
        if result.host >= 0:
            nearest = drawn[j, 1]  # The nearest ES. If that link is closed, its value is 0.
            steps = steps_held(tasks[j], nearest.uplink, step_seconds)
            value_of_a_step = max(0.0, nearest.value) / steps
            waiting_costs[j] = value_of_a_step * result.computing / step_seconds
            totals[result.host] += waiting_costs[j]
    caused = np.zeros(len(tasks))
    for j, result in enumerate(results):
        if result.host >= 0:
            caused[j] = result.share * (totals[result.host] - waiting_costs[j])
    return caused


@kernel
def _lost_by_those_kept_out(
    tasks: np.ndarray,
    options: np.ndarray,
    backlogs: np.ndarray,
    results: np.ndarray,
    step_seconds: float,
) -> np.ndarray:
    """For each provider, what a seat would have earned in this step for a user who got none.

    At a full provider that is the mean value, for each step held, of the idle users in reach. At
    any other it is 0. A last entry of 0 stands for the provider -1, of users without a seat.
    """
    holders, sums, counts = np.zeros((3, len(backlogs) + 1))
    for j, task in enumerate(tasks):
        holders[results[j].host] += 1
        if results[j].host >= 0:
            continue
        for action in range(1, ACTIONS):
            option = options[j, action]
            backlog = backlogs[option.provider]
            if option.provider >= 0 and backlog.seats and option.value > 0:
                seconds = latency(task, option, backlog, backlog.weight + task.weight)
                sums[option.provider] += option.value / steps_held(task, seconds, step_seconds)
                counts[option.provider] += 1
    means = np.zeros(len(backlogs) + 1)
    for p in range(len(backlogs)):
        if holders[p] >= backlogs[p].seats and counts[p]:
            means[p] = sums[p] / counts[p]
    return means


@kernel
def money_at_prices(
    step_arrays: Arrays, step_seconds: float, choices: np.ndarray, outcome_arrays: Arrays
) -> np.ndarray:
    """`priced`: the paper's `difference`, with a price on every further step in a seat."""
    step = Step(*step_arrays)
    outcome = Outcome(*outcome_arrays)
    money = np.zeros(choices.shape)
    for e in range(len(money)):
        providers, refused = step.providers[e], outcome.first_refused[e]
        holders, counts = _holders(step, e, step_seconds, choices[e], outcome.profiles[e], refused)
        for p, count in enumerate(counts):
            if count == 0:
                continue
            worth = priced_worth(holders, p, count, -1, providers)
            # Had a newcomer stayed local, the first user turned away would have its seat.
            with_refused = count + 1 if refused[p] >= 0 else count
            for n in range(count):
                user = holders[p, n].user
                if user >= 0:  # A task that was in progress already is not paid again.
                    money[e, user] = worth - priced_worth(holders, p, with_refused, n, providers)
    return money


@kernel
def _holders(
    step: Step,
    e: int,
    step_seconds: float,
    choices: np.ndarray,
    profile: np.ndarray,
    refused: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each provider of episode e, a `HOLDER` for each of its tasks, and their number.

    The first user whom a provider turned away follows its last task, and is not counted.
    """
    tasks, options, providers = slot_of(step, e)
    backlogs = step.backlogs[e]
    seat_prices, user_prices = steady_prices(tasks, step.drawn[e], backlogs, step_seconds)
    room = 1 + max([backlog.held + backlog.seats for backlog in backlogs])
    holders = np.empty((len(providers), room), HOLDER)
    counts = np.zeros(len(providers), np.int64)
    for j, task in enumerate(tasks):
        job, option = step.running[e, j], options[j, choices[j]]
        is_busy = job.provider >= 0
        p = job.provider if is_busy else option.provider
        if p < 0:
            continue
        if is_busy or profile[j] != LOCAL:
            holder = holders[p, counts[p]]
            counts[p] += 1
        elif refused[p] == j:
            holder = holders[p, -1]  # It waits in the last row until the count is known.
        else:
            continue
        if is_busy:
            fill_holder(holder, job, job.upload, job.age, backlogs[p], step_seconds)
        else:
            fill_holder(holder, task, option.uplink, 0.0, backlogs[p], step_seconds)
            holder.user = j
            holder.value = option.value - providers[p].cycle_cost * task.cycles
        holder.price = seat_prices[p] + user_prices[j]
    for p, count in enumerate(counts):
        holders[p, count] = holders[p, -1]
    return holders, counts
