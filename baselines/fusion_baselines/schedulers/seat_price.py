"""A scheduler that looks ahead, by charging for the time that a seat is held."""

import math

import numpy as np

from fusion_baselines.schedulers.holding import MAX_SWEEPS, search
from fusion_baselines.schedulers.swap import Swap
from fusion_envs import Schedule, Slot
from fusion_envs.core import kernel
from fusion_envs.model import ACTIONS, checked_activity, checked_slot, latency, steps_held

PRICE_ROUNDS = 20


class SeatPrice:
    """Drift-plus-penalty: it maximises W(π) less a price for each further step that a task holds.

    That price is what the seat and the user would earn in such a step if they were free. Both are
    found anew in every step, so it keeps no state. Without queues it is `swap`.
    """

    stateless = True

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        drawn, running, backlogs, step = checked_activity(slot)
        if step == math.inf:
            return Swap().schedule(slot, seed)
        tasks, options, providers, _ = checked_slot(slot)
        prices = steady_prices(tasks, drawn, backlogs, step)
        profile, sweeps = search((tasks, options, providers), running, backlogs, prices, step)
        return Schedule(profile, polls=1 + sweeps, converged=sweeps <= MAX_SWEEPS)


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
