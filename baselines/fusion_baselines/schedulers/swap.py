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
        slot = checked_slot(slot)
        sweeps, converged = _improve(slot.tasks, slot.options, slot.providers, profile)
        return Schedule(profile, polls + sweeps, converged)


@kernel
def _improve(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, profile: np.ndarray
) -> tuple[int, bool]:
    """Change `profile` while W(π) rises. Returns the sweeps, and whether the last changed nothing.

    User j takes a free seat, or user v's. Then v takes its best free seat, which may be j's old
    one, or displaces a third user, w. Estimates pick out such chains, and each is tried exactly.

    The steps are inner functions, because numba inlines those and they share the arrays below.
    """
    users = len(tasks)
    _users, menus, starts = open_menus(options, providers)
    loads = loads_of(tasks, options, providers, profile)

    # Provider p's users are `seats[p, :filled[p]]`, and user j is at `place[j]` among them. There
    # is one spare seat: within a chain, a user may be listed before another has left.
    seats = np.empty((len(providers), min(users, providers["seats"].max()) + 1), _SEAT)
    filled = np.zeros(len(providers), np.int64)
    place = np.zeros(users, np.int64)

    # What each user could add elsewhere: at a free seat, and at best. If its best needs another
    # user's seat, `victim` is that user and `victim_action` leads there. Otherwise `victim` is -1.
    free_worth = np.zeros(users)
    hope = np.zeros(users)
    victim = np.zeros(users, np.int64)
    victim_action = np.zeros(users, np.int64)

    def worth(j: int, action: int) -> float:
        """What user j, who is not seated, would add to W(π) by this action."""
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
        """The action and worth of j's best free seat at another provider, or else `LOCAL`."""
        best = LOCAL
        best_worth = 0.0
        for n in range(starts[j], starts[j + 1]):
            action = menus[n]
            p = options[j, action].provider
            if action != profile[j] and loads[p].users < providers[p].seats:
                value = worth(j, action)
                if value > best_worth:
                    best, best_worth = action, value
        return best, best_worth

    def net_value(j: int, action: int) -> float:
        """The action's value less the provider's cost of computing, before congestion."""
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
            seat.user = j
            seat.weight = tasks[j].weight
            seat.net_value = net_value(j, profile[j])
            place[j] = filled[p]
            filled[p] += 1

    def refresh_hopes() -> None:
        """Estimate anew what each user could add elsewhere."""
        for v in range(users):
            free_worth[v] = best_free(v)[1]
        for v in range(users):
            hope[v] = free_worth[v]
            victim[v] = -1
            if profile[v] == LOCAL:
                continue
            for m in range(starts[v], starts[v + 1]):
                action = menus[m]
                if action == profile[v]:
                    continue
                p = options[v, action].provider
                value = net_value(v, action)
                for n in range(filled[p]):
                    w = seats[p, n].user
                    gain = takeover(p, n, value, tasks[v].weight) + free_worth[w]
                    if gain > hope[v]:
                        hope[v] = gain
                        victim[v] = w
                        victim_action[v] = action

    def exchange(v: int, j: int) -> float:
        """The change of W(π) at j's provider if v replaces j there."""
        home = options[j, profile[j]].provider
        # At most one of v's actions leads there, and `LOCAL` is 0. A sum finds it without a branch.
        action = LOCAL
        for candidate in actions_for(kind_of(home)):
            action += candidate * (options[v, candidate].provider == home)
        if action == LOCAL:
            return -np.inf
        return takeover(home, place[j], net_value(v, action), tasks[v].weight)

    def displace(j: int, action: int, v: int) -> bool:
        """Give j the seat of v, if the chain that follows pays. Otherwise undo it."""
        j_was, v_was = profile[j], profile[v]
        change = move(j, action)
        pays = change + move(v, best_free(v)[0]) > _LEAST_GAIN
        if not pays:
            # No free seat is good enough for v. So v tries its victim's, if the victim stayed.
            move(v, v_was)
            w = victim[v]
            q = options[v, victim_action[v]].provider
            if w >= 0 and victim_action[v] != v_was and options[w, profile[w]].provider == q:
                w_was = profile[w]
                change += move(v, victim_action[v])
                pays = change + move(w, best_free(w)[0]) > _LEAST_GAIN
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

    def take_a_seat(j: int, present_worth: float) -> bool:
        """Try the promising seats that others hold, until j gets one. Returns whether it did."""
        home = options[j, profile[j]].provider
        for m in range(starts[j], starts[j + 1]):
            action = menus[m]
            p = options[j, action].provider
            if p == home:
                continue
            value = net_value(j, action)
            for n in range(filled[p]):
                v = seats[p, n].user
                prospect = hope[v] - present_worth
                if 0 <= home < p:  # Each pair's exchange is looked at once.
                    prospect = max(prospect, exchange(v, j))
                is_promising = takeover(p, n, value, tasks[j].weight) + prospect > _LEAST_GAIN
                if is_promising and displace(j, action, v):
                    return True
        return False

    for j in range(users):
        reseat(j, LOCAL)
    for sweep in range(1, MAX_SWEEPS + 1):
        refresh_hopes()
        moves = 0
        for j in range(users):
            was = profile[j]
            free_action, worth_there = best_free(j)
            present_worth = -move(j, LOCAL)
            prefers_free_seat = worth_there > present_worth + _LEAST_GAIN
            move(j, free_action if prefers_free_seat else was)
            if prefers_free_seat:
                reseat(j, was)
                moves += 1
            elif take_a_seat(j, present_worth):
                moves += 1
        if moves == 0:
            return sweep, True
    return MAX_SWEEPS, False
