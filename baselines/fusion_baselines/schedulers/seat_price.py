"""A scheduler that looks ahead, by charging for the time that a seat is held."""

import math

from fusion_baselines.schedulers.holding import MAX_SWEEPS, search
from fusion_baselines.schedulers.swap import Swap
from fusion_envs import Schedule, Slot
from fusion_envs.model import checked_activity, checked_slot, steady_prices


class SeatPrice:
    """Drift-plus-penalty: it maximises W(π) less a price for each further step that a task holds.

    That price is what the seat and the user would earn in such a step if they were free. Both
    prices are found anew in every step, so the scheduler keeps no state. Without queues it is
    `swap`.
    """

    stateless = True

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        activity = checked_activity(slot)
        backlogs, step_seconds = activity.backlogs, activity.step_seconds
        if step_seconds == math.inf:
            return Swap().schedule(slot, seed)
        slot = checked_slot(slot)
        prices = steady_prices(slot.tasks, activity.drawn, backlogs, step_seconds)
        arrays = (slot.tasks, slot.options, slot.providers)
        profile, sweeps = search(arrays, activity.flights, backlogs, prices, step_seconds)
        return Schedule(profile, polls=1 + sweeps, converged=sweeps <= MAX_SWEEPS)
