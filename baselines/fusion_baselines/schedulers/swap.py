"""PG-BRD, then the move that it lacks: taking another user's seat."""

import numpy as np

from fusion_baselines.schedulers.pg_brd import PgBrd
from fusion_envs import Schedule, Slot
from fusion_envs.core import kernel, record_type
from fusion_envs.model import (
    LOCAL,
    actions_for,
    checked_slot,
    congestion,
    contribution,
    join,
    kind_of,
    leave,
    loads_of,
    open_menus,
)

MAX_SWEEPS = 100
_LEAST_GAIN = 1e-6

_SEAT = record_type(user="i8", weight="f8", net_value="f8")


class Swap:
    """Maximises W(π) by local search. It ignores prices, so its result is no equilibrium."""

    stateless = True

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        profile, polls, _ = PgBrd().schedule(slot, seed)
        sweeps, converged = _improve(*checked_slot(slot)[:3], profile)
        return Schedule(profile, polls + sweeps, converged)


@kernel
def _improve(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, profile: np.ndarray
) -> tuple[int, bool]:
    """Change `profile` while W(π) rises.

    User j takes a free seat, or v's. Then v takes its best free seat, which may be j's old one,
    or displaces a third user, w. Estimates pick out such chains, and each is tried exactly.
    """
    users = len(tasks)
    _users, menus, starts = open_menus(options, providers)
    loads = loads_of(tasks, options, providers, profile)
    # One spare seat: within a chain, a user may be listed before another has left.
    seats = np.empty((len(providers), min(users, providers["seats"].max()) + 1), _SEAT)
    filled, place = np.zeros(len(providers), np.int64), np.zeros(users, np.int64)
    free, hope = np.zeros(users), np.zeros(users)
    victim, victim_action = np.zeros(users, np.int64), np.zeros(users, np.int64)

    def worth(j: int, action: int) -> float:
        p = options[j, action].provider
        return contribution(tasks[j], options[j, action], providers[p], loads[p])

    def move(j: int, action: int) -> float:
        """Move j, whether or not there is room. Returns the change of W(π)."""
        change = 0.0
        if profile[j] != LOCAL:
            leave(loads[options[j, profile[j]].provider], tasks[j])
            change -= worth(j, profile[j])
        if action != LOCAL:
            change += worth(j, action)
            join(loads[options[j, action].provider], tasks[j])
        profile[j] = action
        return change

    def best_free(j: int) -> tuple[int, float]:
        """The best seat that is free at another provider than j's, or else local."""
        best, best_worth = LOCAL, 0.0
        for n in range(starts[j], starts[j + 1]):
            action, p = menus[n], options[j, menus[n]].provider
            if action != profile[j] and loads[p].users < providers[p].seats:
                value = worth(j, action)
                if value > best_worth:
                    best, best_worth = action, value
        return best, best_worth

    def net_value(j: int, action: int) -> float:
        option = options[j, action]
        return option.value - providers[option.provider].cycle_cost * tasks[j].cycles

    def takeover(p: int, n: int, value: float, weight: float) -> float:
        """The change of W(π) at provider p if a newcomer replaces its n-th user."""
        after = congestion(providers[p], loads[p].weight + weight - seats[p, n].weight)
        return value - seats[p, n].net_value - after + congestion(providers[p], loads[p].weight)

    def reseat(j: int, was: int) -> None:
        """Bring `seats` up to date, after j has moved from action `was`."""
        if was != LOCAL:
            p = options[j, was].provider
            filled[p] -= 1
            seats[p, place[j]] = seats[p, filled[p]]
            place[seats[p, place[j]].user] = place[j]
        if profile[j] != LOCAL:
            p = options[j, profile[j]].provider
            seat = seats[p, filled[p]]
            seat.user, seat.weight, seat.net_value = j, tasks[j].weight, net_value(j, profile[j])
            place[j] = filled[p]
            filled[p] += 1

    def refresh_hopes() -> None:
        """What each user could add elsewhere: at a free seat, or at best by displacing someone."""
        for v in range(users):
            free[v] = best_free(v)[1]
        for v in range(users):
            hope[v], victim[v] = free[v], -1
            for m in range(starts[v], starts[v + 1] if profile[v] != LOCAL else 0):
                action, p = menus[m], options[v, menus[m]].provider
                value = net_value(v, action)
                for n in range(filled[p] if action != profile[v] else 0):
                    gain = takeover(p, n, value, tasks[v].weight) + free[seats[p, n].user]
                    if gain > hope[v]:
                        hope[v], victim[v], victim_action[v] = gain, seats[p, n].user, action

    def exchange(v: int, j: int) -> float:
        """The change of W(π) at j's provider if v replaces j there."""
        home, action = options[j, profile[j]].provider, LOCAL
        for candidate in actions_for(kind_of(home)):
            action += candidate * (options[v, candidate].provider == home)
        if action == LOCAL:
            return -np.inf
        return takeover(home, place[j], net_value(v, action), tasks[v].weight)

    def displace(j: int, action: int, v: int) -> bool:
        """Give j the seat of v, if the chain that follows pays. Otherwise undo it."""
        j_was, v_was, w = profile[j], profile[v], victim[v]
        opening = move(j, action)
        pays = opening + move(v, best_free(v)[0]) > _LEAST_GAIN
        if not pays:
            move(v, v_was)
            q = options[v, victim_action[v]].provider
            if w >= 0 and victim_action[v] != v_was and options[w, profile[w]].provider == q:
                w_was = profile[w]
                opening += move(v, victim_action[v])
                pays = opening + move(w, best_free(w)[0]) > _LEAST_GAIN
                if pays:
                    reseat(w, w_was)
                else:
                    move(w, w_was)
                    move(v, v_was)
        if pays:
            reseat(v, v_was)
            reseat(j, j_was)
        else:
            move(j, j_was)
        return pays

    for j in range(users):
        reseat(j, LOCAL)
    for sweep in range(1, MAX_SWEEPS + 1):
        refresh_hopes()
        moves = 0
        for j in range(users):
            was, (action, free_worth) = profile[j], best_free(j)
            home, held = options[j, was].provider, -move(j, LOCAL)
            moved = free_worth > held + _LEAST_GAIN
            move(j, action if moved else was)
            if moved:
                reseat(j, was)
            for m in range(starts[j], starts[j + 1]):
                action, p = menus[m], options[j, menus[m]].provider
                value = net_value(j, action)
                for n in range(0 if moved or p == home else filled[p]):
                    v = seats[p, n].user
                    prospect = hope[v] - held
                    if 0 <= home < p:  # Each pair's exchange is looked at once.
                        prospect = max(prospect, exchange(v, j))
                    promising = takeover(p, n, value, tasks[j].weight) + prospect > _LEAST_GAIN
                    if promising and displace(j, action, v):
                        moved = True
                        break
            moves += moved
        if moves == 0:
            return sweep, True
    return MAX_SWEEPS, False
