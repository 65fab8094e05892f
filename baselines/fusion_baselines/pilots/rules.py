"""Pilots that follow a rule. Their swarms go home when they must, and stay until they are full."""

import numpy as np

from fusion_baselines.pilots.places import with_places
from fusion_envs import Sky
from fusion_envs.core import kernel
from fusion_envs.model import can_afford, checked_sky, heading

CHASE_SECONDS = 200.0
LLOYD_ROUNDS = 5


class Chase:
    """Myopic: best pair first, it gives swarms to the sites where most users have no seat now.

    A pair is worth those users, up to the swarm's seats, less the share of the next 200 s that the
    flight takes.
    """

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = with_places(sky)
        shares = (1 - flight_seconds(sky) / CHASE_SECONDS).clip(0)
        shares[~_is_ready(sky)] = 0
        sites = best_pairs(shares, sky.swarms["seats"].copy(), sky.cells["unseated"].copy())
        return _go_for(sky, places_of(sky.sites)[sites], sites >= 0)


class KMeans:
    """Each swarm flies to the centre of its cluster of the users whom no ES seats."""

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = checked_sky(sky)
        is_ready = _is_ready(sky)
        users = places_of(sky.tasks[sky.unseated])
        centres = places_of(sky.swarms)
        counts = np.zeros(len(centres), np.int64)
        if is_ready.any() and len(users):
            for _ in range(LLOYD_ROUNDS):
                squares = np.square(users[:, None] - centres).sum(axis=2)
                nearest = np.where(is_ready, squares, np.inf).argmin(axis=1)
                counts = np.bincount(nearest, minlength=len(centres))
                sums = np.column_stack(
                    [np.bincount(nearest, weights=axis, minlength=len(centres)) for axis in users.T]
                )
                centres[counts > 0] = sums[counts > 0] / counts[counts > 0, None]
        return _go_for(sky, centres, is_ready & (counts > 0))


class Planned:
    """The paper's way: at each take-off a swarm picks one site from the forecast, and stays there.

    It takes the site with most forecast overload during its stay. The seats of the swarms that are
    already bound for a site count against that site's overload.
    """

    def __init__(self) -> None:
        self._sites = np.empty(0, np.int64)

    def start_episode(self) -> None:
        self._sites = np.empty(0, np.int64)

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = with_places(sky)
        if len(self._sites) != len(sky.swarms):
            self._sites = np.full(len(sky.swarms), -1)
        sites = self._sites
        is_ready = _is_ready(sky)
        sites[~is_ready | (sites >= len(sky.sites))] = -1
        for k in np.flatnonzero(is_ready & (sites < 0)):
            sites[k] = _most_overloaded(sky, int(k), sites)
        return _go_for(sky, places_of(sky.sites)[sites], sites >= 0)


def _most_overloaded(sky: Sky, k: int, sites: np.ndarray) -> int:
    """The site where swarm k would serve most, or -1. `sites` has each swarm's site, or -1."""
    seats = sky.swarms["seats"]
    slot_seconds = sky.scenario.slot_seconds
    promised = np.bincount(sites + 1, weights=seats, minlength=len(sky.sites) + 1)[1:]
    overload = sky.forecast - (sky.sites["seats"] + promised)[:, None]

    # The swarm stays from its arrival until it needs the rest of its battery for the way back.
    slot_starts = slot_seconds * np.arange(overload.shape[1])
    flight = flight_seconds(sky)[k, :, None]
    arrives = np.maximum(slot_starts, flight)
    leaves = np.minimum(slot_starts + slot_seconds, sky.swarms["battery"][k] - flight)
    stay = (leaves - arrives).clip(0)
    worth = (stay * overload.clip(0, seats[k])).sum(axis=1)
    return worth.argmax() if worth.max() > 0 else -1


def places_of(records: np.ndarray) -> np.ndarray:
    return np.column_stack([records["x"], records["y"]])


def flight_seconds(sky: Sky) -> np.ndarray:
    """(APs, ESs) how long each swarm would fly to each site."""
    ways = places_of(sky.swarms)[:, None] - places_of(sky.sites)
    return np.linalg.norm(ways, axis=2) / sky.scenario.airspeed


def _is_ready(sky: Sky) -> np.ndarray:
    """Which swarms can serve: those that are not homeward, or are fully charged."""
    return ~sky.swarms["homeward"] | (sky.swarms["battery"] >= sky.scenario.battery_seconds)


def _go_for(sky: Sky, goals: np.ndarray, has_goal: np.ndarray) -> np.ndarray:
    """A ready swarm without a goal waits where it is."""
    waits = _is_ready(sky) & ~has_goal & sky.swarms["airborne"]
    goals = np.where(waits[:, None], places_of(sky.swarms), goals)
    return actions_towards(sky.parameters, sky.swarms, goals, has_goal | waits)


@kernel
def actions_towards(
    parameters: np.ndarray, swarms: np.ndarray, goals: np.ndarray, flies: np.ndarray
) -> np.ndarray:
    """Actions that head straight for the goals.

    A swarm goes home if `flies` is false for it, or if it cannot afford the step.
    """
    params = parameters[0]
    actions = np.zeros((len(swarms), 3))  # East, north, and whether to go home.
    for k, swarm in enumerate(swarms):
        east, north = heading(params, goals[k, 0] - swarm.x, goals[k, 1] - swarm.y)
        if flies[k] and can_afford(params, swarm, east, north):
            actions[k, 0], actions[k, 1] = east, north
            actions[k, 2] = -1
        else:
            actions[k, 2] = 1
    return actions


@kernel
def best_pairs(shares: np.ndarray, seats: np.ndarray, unseated: np.ndarray) -> np.ndarray:
    """Each swarm's site or -1, by matching the best pair first. `unseated` is used up.

    Swarm k at site i is worth the users that it would seat, times `shares[k, i]`.
    """
    sites = np.full(len(seats), -1)
    for _ in range(len(seats)):
        best_swarm, best_site = -1, -1
        best_worth = 0.0
        for k in range(len(seats)):
            if sites[k] >= 0:
                continue
            for i in range(len(unseated)):
                worth = shares[k, i] * min(seats[k], unseated[i])
                if worth > best_worth:
                    best_swarm, best_site, best_worth = k, i, worth
        if best_swarm < 0:
            break
        sites[best_swarm] = best_site
        unseated[best_site] = max(0, unseated[best_site] - seats[best_swarm])
    return sites
