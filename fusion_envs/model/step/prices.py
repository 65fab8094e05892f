"""What holding a seat is worth with queues, and a step's W(π) less that.

The scheduler `seat-price` maximises this, and the reward `priced` pays by it.
"""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.model.providers import ACTIONS
from fusion_envs.model.step.equations import congestion, latency
from fusion_envs.model.step.queues import steps_held

PRICE_ROUNDS = 20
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
    tasks: np.ndarray, drawn: np.ndarray, backlogs: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """What a step earns for a seat of each provider, and for each user, in a steady state.

    This step's tasks, the busy users' too, stand for those to come. Each user picks its best option
    at the prices. A seat's price then moves with the excess demand, like the length of a virtual
    queue. A user's becomes the surplus of its kind, HU or MU, for each step that passes.
    """
    values, holds = np.zeros(drawn.shape), np.ones(drawn.shape)
    for j, task in enumerate(tasks):
        for action in range(1, ACTIONS):
            option, backlog = drawn[j, action], backlogs[drawn[j, action].provider]
            if option.provider >= 0 and backlog.seats > 0:
                seconds = latency(task, option, backlog, backlog.weight + task.weight)
                values[j, action] = option.value - task.urgency * (seconds - option.uplink)
                holds[j, action] = steps_held(task, seconds, step)

    kinds = tasks["machine"].astype(np.int64)
    scale = (values / holds).sum() / max((values != 0).sum(), 1)
    seat_prices, user_prices = np.zeros(len(backlogs)), np.zeros(2)
    for round_ in range(PRICE_ROUNDS):
        surplus, users, steps = np.zeros((3, 2))
        demand = np.zeros((2, len(backlogs)))
        for j, kind in enumerate(kinds):
            best, earned, held, choice = 0.0, 0.0, 1.0, -1
            for action in range(1, ACTIONS):
                p, hold = drawn[j, action].provider, holds[j, action]
                net = values[j, action] - seat_prices[p] * hold
                if net - user_prices[kind] * (hold - 1) > best:
                    best, earned, held, choice = net - user_prices[kind] * (hold - 1), net, hold, p
            surplus[kind] += earned
            users[kind] += 1
            steps[kind] += held
            demand[kind, choice] += held * (choice >= 0)
        user_prices = surplus / np.maximum(steps, 1)
        idle = users / np.maximum(steps, 1)  # Only this share of a kind is free to choose.
        for p, backlog in enumerate(backlogs):
            wanted = idle[0] * demand[0, p] + idle[1] * demand[1, p]
            excess = (wanted - backlog.seats) / max(wanted, backlog.seats, 1)
            seat_prices[p] = max(0.0, seat_prices[p] + abs(scale) * excess / (1 + round_))
    return seat_prices, user_prices[kinds]


@kernel
def hold(
    holder: Record, task: Record, upload: float, patience: float, backlog: Record, step: float
) -> None:
    """Describe a new or running task at that provider, as one that adds no value."""
    holder.user, holder.value, holder.weight, holder.upload = -1, 0.0, task.weight, upload / step
    holder.computing = task.cycles / (task.weight * backlog.speed * step)
    holder.longest = min(patience if task.machine else np.inf, backlog.window) / step


@kernel
def priced_worth(
    holders: np.ndarray, p: int, count: int, without: int, providers: np.ndarray
) -> float:
    """A provider's part of the objective, with one of its holders left out unless that is -1."""
    weight, new_weight, total = 0.0, 0.0, 0.0
    for n in range(count):
        holder, stays = holders[p, n], n != without
        weight += stays * holder.weight
        new_weight += stays * (holder.user >= 0) * holder.weight
    for n in range(count):
        holder = holders[p, n]
        held = min(holder.upload + holder.computing * weight, holder.longest)
        total += (n != without) * (holder.value - holder.price * max(0.0, np.ceil(held) - 1))
    return total - congestion(providers[p], new_weight) - providers[p].upkeep * (new_weight > 0)
