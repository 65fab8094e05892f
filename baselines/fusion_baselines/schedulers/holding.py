"""Local search for the best W(π) less the price of each further step for which a task is held.

Whether a task ends within a step depends on who shares its provider, so each trial works out the
steps of all that are there.
"""

import numpy as np

from fusion_envs.core import Record, kernel
from fusion_envs.model import HOLDER, LOCAL, hold, open_menus, priced_worth

MAX_SWEEPS, CHAIN = 30, 3
_LEAST_GAIN = 1e-6


@kernel
def search(
    slot: tuple[np.ndarray, np.ndarray, np.ndarray],
    running: np.ndarray,
    backlogs: np.ndarray,
    prices: tuple[np.ndarray, np.ndarray],
    step: float,
) -> tuple[np.ndarray, int]:
    """Returns the profile and the sweeps, which are above `MAX_SWEEPS` if it was cut short.

    A user takes a seat, free or not. Whoever must go takes its own best seat, and so on for up to
    `CHAIN` users; `hopes`, what each could earn at a free seat elsewhere, picks who goes. A chain
    that does not pay is undone.
    """
    (tasks, options, providers), (seat_prices, user_prices) = slot, prices
    users, menus, starts = open_menus(options, providers)
    # Each provider lists its tasks in progress, and then its newcomers. Spare rows are for trials.
    room = (running["provider"] >= 0).sum() + min(len(tasks), providers["seats"].max()) + CHAIN
    holders = np.empty((len(providers), room), HOLDER)
    counts, profile = np.zeros(len(providers), np.int64), np.zeros(len(tasks), np.int64)

    worths, hopes = np.zeros(len(providers)), np.zeros(len(tasks) + 1)
    chain, earlier = np.empty((CHAIN, 2), np.int64), np.zeros_like(counts)

    def seat(p: int, j: int, task: Record, upload: float, patience: float) -> None:
        holder = holders[p, counts[p]]
        hold(holder, task, upload, patience, backlogs[p], step)
        holder.price = seat_prices[p] + user_prices[j]
        counts[p] += 1

    def join(j: int, action: int) -> None:
        option, task = options[j, action], tasks[j]
        p, profile[j] = option.provider, action
        seat(p, j, task, option.uplink, task.deadline)
        holder = holders[p, counts[p] - 1]
        holder.user, holder.value = j, option.value - providers[p].cycle_cost * task.cycles

    def leave(j: int) -> None:
        p, profile[j] = options[j, profile[j]].provider, LOCAL
        counts[p] -= 1
        for n in range(counts[p]):
            if holders[p, n].user == j:
                holders[p, n] = holders[p, counts[p]]

    def move(j: int, action: int) -> float:
        """Move j, whether or not there is room. Returns the change of the objective."""
        change = 0.0
        if profile[j] != LOCAL:
            p = options[j, profile[j]].provider
            leave(j)
            change, worths[p] = -worths[p], priced_worth(holders, p, counts[p], -1, providers)
            change += worths[p]
        if action != LOCAL:
            p = options[j, action].provider
            join(j, action)
            change -= worths[p]
            worths[p] = priced_worth(holders, p, counts[p], -1, providers)
            change += worths[p]
        return change

    def best_seat(
        j: int, first: int, end: int, banned: int, may_displace: bool
    ) -> tuple[float, int, int]:
        """Among these open actions of a local user: the prospect, the action, and who must go."""
        most, best, victim = -np.inf, LOCAL, -1
        for action in menus[first:end]:
            p = options[j, action].provider
            if p == banned:
                continue
            join(j, action)
            has_room = counts[p] - earlier[p] <= providers[p].seats
            for n in range(earlier[p] - has_room, counts[p] - 1 if may_displace else earlier[p]):
                without = n if n >= earlier[p] else -1
                v = holders[p, n].user if without >= 0 else -1
                prospect = (
                    priced_worth(holders, p, counts[p], without, providers) - worths[p] + hopes[v]
                )
                if prospect > most:
                    most, best, victim = prospect, action, v
            leave(j)
        return most, best, victim

    def try_chain(user: int, first: int) -> bool:
        end, banned, total, length = first + 1, -1, 0.0, 0
        while user >= 0:
            chain[length, 0], chain[length, 1] = user, profile[user]
            total += move(user, LOCAL)
            length += 1
            prospect, action, victim = best_seat(user, first, end, banned, length < CHAIN)
            if action == LOCAL or (length > 1 and prospect <= 0):
                break
            total += move(user, action)
            banned, user = options[user, action].provider, victim
            first, end = starts[user], starts[user + 1]
        for link in range(length - 1 if total <= _LEAST_GAIN else -1, -1, -1):
            move(chain[link, 0], chain[link, 1])
        return total > _LEAST_GAIN

    for j, job in enumerate(running):
        if 0 <= job.provider < len(providers):
            seat(job.provider, j, job, job.upload, job.deadline - job.age)
    earlier[:] = counts
    for p in range(len(providers)):
        worths[p] = priced_worth(holders, p, counts[p], -1, providers)

    for sweep in range(1, MAX_SWEEPS + 1):
        moves = 0
        for n in range(len(menus)):
            if menus[n] != profile[users[n]]:
                moves += try_chain(users[n], n)
        for j in range(len(tasks)):
            was = profile[j]
            held = -move(j, LOCAL)
            home = options[j, was].provider
            hopes[j] = max(0.0, best_seat(j, starts[j], starts[j + 1], home, False)[0])
            if held < -_LEAST_GAIN:
                moves += 1
            else:
                move(j, was)
        if moves == 0 and sweep > 1:
            return profile, sweep
    return profile, MAX_SWEEPS + 1
