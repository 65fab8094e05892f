"""Local search for the best W(π) less the price of each further step for which a task is held.

Whether a task ends within a step depends on who shares its provider, so each trial works out the
steps of all tasks at that provider.
"""

import numpy as np

from fusion_envs.core import Record, kernel
from fusion_envs.model import HOLDER, LOCAL, fill_holder, open_menus, priced_worth

MAX_SWEEPS = 30
CHAIN = 3
"""The most users that one chain moves."""
_LEAST_GAIN = 1e-6
_NONE = -1
"""Stands for no user, no provider or no row of `holders`."""


@kernel
def search(
    slot: tuple[np.ndarray, np.ndarray, np.ndarray],
    running: np.ndarray,
    backlogs: np.ndarray,
    prices: tuple[np.ndarray, np.ndarray],
    step: float,
) -> tuple[np.ndarray, int]:
    """Returns the profile and the sweeps, which are above `MAX_SWEEPS` if it was cut short.

    A user takes a seat, free or not. The user that it displaces takes its own best seat, and so on
    for up to `CHAIN` users. A chain that does not pay is undone.

    The steps are inner functions, because numba inlines those and they share the arrays below.

    Args:
        slot: The tasks, options and providers.
        running: Each user's task in progress.
        prices: The price of a further step, for a seat of each provider and for each user.
        step: The length of a step (s).
    """
    tasks, options, providers = slot
    seat_prices, user_prices = prices
    users, menus, starts = open_menus(options, providers)
    profile = np.zeros(len(tasks), np.int64)

    # Provider p's tasks are `holders[p, :counts[p]]`. The first `in_progress[p]` of them came in
    # earlier steps, and the others are newcomers. Spare rows are for trials.
    most_newcomers = min(len(tasks), providers["seats"].max())
    room = (running["provider"] >= 0).sum() + most_newcomers + CHAIN
    holders = np.empty((len(providers), room), HOLDER)
    counts = np.zeros(len(providers), np.int64)
    in_progress = np.zeros_like(counts)
    worths = np.zeros(len(providers))  # Each provider's part of the objective.

    # A user's hope is what it could earn at a free seat elsewhere, and helps to pick whom to
    # displace. `_NONE` reads the spare last entry, which stays 0.
    hopes = np.zeros(len(tasks) + 1)
    chain = np.empty((CHAIN, 2), np.int64)  # Each moved user and its old action, for undoing.

    def seat(p: int, j: int, task: Record, upload: float, age: float) -> None:
        """Add user j's new or running task to provider p's holders."""
        holder = holders[p, counts[p]]
        fill_holder(holder, task, upload, age, backlogs[p], step)
        holder.price = seat_prices[p] + user_prices[j]
        counts[p] += 1

    def join(j: int, action: int) -> None:
        """Seat user j's new task, without updating `worths`."""
        task = tasks[j]
        option = options[j, action]
        p = option.provider
        profile[j] = action
        seat(p, j, task, option.uplink, 0.0)
        holder = holders[p, counts[p] - 1]
        holder.user = j
        holder.value = option.value - providers[p].cycle_cost * task.cycles

    def leave(j: int) -> None:
        """Make user j's new task local, without updating `worths`."""
        p = options[j, profile[j]].provider
        profile[j] = LOCAL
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
            change = -worths[p]
            worths[p] = priced_worth(holders, p, counts[p], _NONE, providers)
            change += worths[p]
        if action != LOCAL:
            p = options[j, action].provider
            join(j, action)
            change -= worths[p]
            worths[p] = priced_worth(holders, p, counts[p], _NONE, providers)
            change += worths[p]
        return change

    def best_seat(
        j: int, first: int, end: int, banned: int, may_displace: bool
    ) -> tuple[float, int, int]:
        """The best of the actions `menus[first:end]` for a local user, except at provider `banned`.

        Returns the estimated gain, the action, and the user who must go or `_NONE`.
        """
        best_prospect = -np.inf
        best_action = LOCAL
        victim = _NONE
        for action in menus[first:end]:
            p = options[j, action].provider
            if p == banned:
                continue
            join(j, action)
            # Try to leave out each newcomer but j, who is the last. If there is room, first try to
            # leave out nobody: the row before the newcomers stands for that.
            first_newcomer = in_progress[p]
            has_room = counts[p] - first_newcomer <= providers[p].seats
            first_row = first_newcomer - 1 if has_room else first_newcomer
            end_row = counts[p] - 1 if may_displace else first_newcomer
            for row in range(first_row, end_row):
                left_out = row if row >= first_newcomer else _NONE
                v = holders[p, row].user if left_out >= 0 else _NONE
                worth = priced_worth(holders, p, counts[p], left_out, providers)
                prospect = worth - worths[p] + hopes[v]
                if prospect > best_prospect:
                    best_prospect, best_action, victim = prospect, action, v
            leave(j)
        return best_prospect, best_action, victim

    def try_chain(user: int, first: int) -> bool:
        """Start a chain with the user's action `menus[first]`. Returns whether it was kept."""
        end = first + 1
        banned = _NONE
        gain = 0.0
        length = 0
        while user >= 0:
            chain[length, 0] = user
            chain[length, 1] = profile[user]
            gain += move(user, LOCAL)
            length += 1
            prospect, action, victim = best_seat(user, first, end, banned, length < CHAIN)
            if action == LOCAL or (length > 1 and prospect <= 0):
                break
            gain += move(user, action)
            # The displaced user goes next. It may take any seat but one at the same provider.
            banned = options[user, action].provider
            user = victim
            first, end = starts[user], starts[user + 1]
        if gain <= _LEAST_GAIN:
            for link in range(length - 1, -1, -1):
                move(chain[link, 0], chain[link, 1])
        return gain > _LEAST_GAIN

    # Start with only the tasks in progress.
    for j, job in enumerate(running):
        if 0 <= job.provider < len(providers):
            seat(job.provider, j, job, job.upload, job.age)
    in_progress[:] = counts
    for p in range(len(providers)):
        worths[p] = priced_worth(holders, p, counts[p], _NONE, providers)

    for sweep in range(1, MAX_SWEEPS + 1):
        # Try a chain from every open action that is not in use.
        moves = 0
        for n in range(len(menus)):
            if menus[n] != profile[users[n]]:
                moves += try_chain(users[n], n)

        # Take each user out to renew its hope. It stays local if its seat lowered the objective.
        for j in range(len(tasks)):
            was = profile[j]
            present_worth = -move(j, LOCAL)
            home = options[j, was].provider
            hopes[j] = max(0.0, best_seat(j, starts[j], starts[j + 1], home, False)[0])
            if present_worth < -_LEAST_GAIN:
                moves += 1
            else:
                move(j, was)
        if moves == 0 and sweep > 1:  # The first sweep had no hopes to go by.
            return profile, sweep
    return profile, MAX_SWEEPS + 1
