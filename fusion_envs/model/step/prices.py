"""The price of holding a seat with queues, and the priced objective: a step's W(π) less that price.

The scheduler `seat-price` maximises the priced objective, and the reward `priced` pays by it.
"""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.model.providers import ACTIONS
from fusion_envs.model.step.equations import congestion, latency, patience, utility_without_floor
from fusion_envs.model.step.queues import steps_held

PRICE_ROUNDS = 20
"""How often `steady_prices` adjusts the prices."""
HOLDER = record_type(
    user="i8 -1 for a task that is already in progress",
    value="f8 What it adds before congestion (money)",
    weight="f8 γ",
    upload="f8 (steps)",
    computing="f8 For each unit of its provider's y (steps)",
    longest="f8 The most that it is charged for (steps)",
    price="f8 Of each step after this one (money)",
)


@kernel
def steady_prices(
    tasks: np.ndarray, drawn: np.ndarray, backlogs: np.ndarray, step_seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """What a step earns for a seat of each provider, and for each user, in a steady state.

    This step's tasks, the busy users' too, stand for those to come. Each user picks its best option
    at the prices. A seat's price then moves with the excess demand, like the length of a virtual
    queue. A user's price becomes the surplus of its kind, HU or MU, for each step that passes.
    """
    values, holds = _values_and_holds(tasks, drawn, backlogs, step_seconds)
    kinds = tasks["machine"].astype(np.int64)  # 0 for an HU, and 1 for an MU.
    # An option's mean value for each step sets how far a seat's price moves at a time.
    scale = (values / holds).sum() / max((values != 0).sum(), 1)
    seat_prices = np.zeros(len(backlogs))
    user_prices = np.zeros(2)
    for round_ in range(PRICE_ROUNDS):
        surplus, users, steps = np.zeros((3, 2))  # Each is a sum for each kind of user.
        demand = np.zeros((2, len(backlogs)))  # The steps that each kind wants at each provider.
        for j, kind in enumerate(kinds):
            # The local option earns nothing, takes one step, and has no provider.
            best = 0.0
            earned = 0.0
            held = 1.0
            chosen = -1
            for action in range(1, ACTIONS):
                p = drawn[j, action].provider
                length = holds[j, action]
                after_seat_price = values[j, action] - seat_prices[p] * length
                after_both_prices = after_seat_price - user_prices[kind] * (length - 1)
                if after_both_prices > best:
                    best = after_both_prices
                    earned = after_seat_price
                    held = length
                    chosen = p
            surplus[kind] += earned
            users[kind] += 1
            steps[kind] += held
            demand[kind, chosen] += held * (chosen >= 0)  # A local task adds 0, without a branch.
        user_prices = surplus / np.maximum(steps, 1)
        idle = users / np.maximum(steps, 1)  # Only this share of a kind is free to choose.
        for p, backlog in enumerate(backlogs):
            wanted = idle[0] * demand[0, p] + idle[1] * demand[1, p]
            excess = (wanted - backlog.seats) / max(wanted, backlog.seats, 1)
            seat_prices[p] = max(0.0, seat_prices[p] + abs(scale) * excess / (1 + round_))
    return seat_prices, user_prices[kinds]


@kernel
def _values_and_holds(
    tasks: np.ndarray, drawn: np.ndarray, backlogs: np.ndarray, step_seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each option's value beside the tasks in progress, and the steps that it would hold a seat."""
    values = np.zeros(drawn.shape)
    holds = np.ones(drawn.shape)
    for j, task in enumerate(tasks):
        for action in range(1, ACTIONS):
            option = drawn[j, action]
            backlog = backlogs[option.provider]
            if option.provider >= 0 and backlog.seats > 0:
                seconds = latency(task, option, backlog, backlog.weight + task.weight)
                values[j, action] = utility_without_floor(task, option, seconds)
                holds[j, action] = steps_held(task, seconds, step_seconds)
    return values, holds


@kernel
def fill_holder(
    holder: Record, task: Record, upload: float, age: float, backlog: Record, step_seconds: float
) -> None:
    """Fill `holder` for a task at the provider of `backlog`, as if the task were in progress.

    For a new task, the caller then sets `user` and `value`. The caller always sets `price`.
    """
    holder.user = -1
    holder.value = 0.0
    holder.weight = task.weight
    holder.upload = upload / step_seconds
    holder.computing = task.cycles / (task.weight * backlog.speed * step_seconds)
    holder.longest = min(patience(task, age), backlog.window) / step_seconds


@kernel
def priced_worth(
    holders: np.ndarray, p: int, count: int, without: int, providers: np.ndarray
) -> float:
    """Provider p's part of the priced objective, from its first `count` holders.

    The holder `without` is left out, unless that is -1. Searches call this in their innermost
    loop, so a term that does not count is multiplied by 0, which saves a branch.
    """
    weight = 0.0
    new_weight = 0.0
    for n in range(count):
        holder = holders[p, n]
        counts = n != without
        is_new = holder.user >= 0
        weight += counts * holder.weight
        new_weight += counts * is_new * holder.weight

    total = 0.0
    for n in range(count):
        holder = holders[p, n]
        counts = n != without
        held = min(holder.upload + holder.computing * weight, holder.longest)
        later_steps = max(0.0, np.ceil(held) - 1)
        total += counts * (holder.value - holder.price * later_steps)
    upkeep = providers[p].upkeep * (new_weight > 0)
    return total - congestion(providers[p], new_weight) - upkeep
