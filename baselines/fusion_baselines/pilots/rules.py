"""Pilots that follow a rule. Their swarms go home when they must, and stay until they are full."""

import numpy as np

from fusion_envs import Sky
from fusion_envs.core import kernel
from fusion_envs.model import can_afford, checked_sky, heading

CHASE_SECONDS, LLOYD_ROUNDS = 200.0, 5


class Chase:
    """Myopic: best pair first, it gives swarms to the sites where most users have no seat now.

    A pair is worth those users, up to the swarm's seats, less the share of the next 200 s that the
    flight takes.
    """

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = checked_sky(sky)
        shares = (1 - flight_seconds(sky) / CHASE_SECONDS).clip(0) * _is_ready(sky)[:, None]
        sites = best_pairs(shares, sky.swarms["seats"].copy(), sky.cells["unseated"].copy())
        return _go_for(sky, places_of(sky.sites)[sites], sites >= 0)


class KMeans:
    """Each swarm flies to the centre of its cluster of the users whom no ES seats."""

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = checked_sky(sky)
        centres, is_ready = places_of(sky.swarms), _is_ready(sky)
        users, counts = places_of(sky.tasks[sky.unseated]), np.zeros(len(centres), np.int64)
        for _ in range(LLOYD_ROUNDS if is_ready.any() and len(users) else 0):
            squares = np.square(users[:, None] - centres).sum(axis=2)
            nearest = np.where(is_ready, squares, np.inf).argmin(axis=1)
            counts = np.bincount(nearest, minlength=len(centres))
            sums = np.column_stack([np.bincount(nearest, own, len(centres)) for own in users.T])
            centres[counts > 0] = sums[counts > 0] / counts[counts > 0, None]
        return _go_for(sky, centres, is_ready & (counts > 0))


class Planned:
    """The paper's way: at each take-off a swarm picks one site from the forecast, and stays there.

    It takes the one with most forecast overload during its stay, after the swarms bound there.
    """

    def __init__(self) -> None:
        self._sites = np.empty(0, np.int64)

    def start_episode(self) -> None:
        self._sites = np.empty(0, np.int64)

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = checked_sky(sky)
        if len(self._sites) != len(sky.swarms):
            self._sites = np.full(len(sky.swarms), -1)
        sites, is_ready = self._sites, _is_ready(sky)
        sites[~is_ready | (sites >= len(sky.sites))] = -1
        for k in np.flatnonzero(is_ready & (sites < 0)):
            taken = np.bincount(sites + 1, sky.swarms["seats"], len(sky.sites) + 1)[1:]
            overload = sky.forecast - (sky.sites["seats"] + taken)[:, None]
            begins = sky.scenario.slot_seconds * np.arange(overload.shape[1])
            flight = flight_seconds(sky)[k, :, None]
            leaves = np.minimum(
                begins + sky.scenario.slot_seconds, sky.swarms["battery"][k] - flight
            )
            stay = (leaves - np.maximum(begins, flight)).clip(0)
            worth = (stay * overload.clip(0, sky.swarms["seats"][k])).sum(axis=1)
            sites[k] = worth.argmax() if worth.max() > 0 else -1
        return _go_for(sky, places_of(sky.sites)[sites], sites >= 0)


def places_of(records: np.ndarray) -> np.ndarray:
    return np.column_stack([records["x"], records["y"]])


def flight_seconds(sky: Sky) -> np.ndarray:
    """(APs, ESs)."""
    ways = places_of(sky.swarms)[:, None] - places_of(sky.sites)
    return np.linalg.norm(ways, axis=2) / sky.scenario.airspeed


def _is_ready(sky: Sky) -> np.ndarray:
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
    """Straight for the goals. Those that do not fly, or cannot afford to, go home."""
    params, actions = parameters[0], np.zeros((len(swarms), 3))
    for k, swarm in enumerate(swarms):
        east, north = heading(params, goals[k, 0] - swarm.x, goals[k, 1] - swarm.y)
        actions[k, 2] = 1
        if flies[k] and can_afford(params, swarm, east, north):
            actions[k, 0], actions[k, 1], actions[k, 2] = east, north, -1
    return actions


@kernel
def best_pairs(shares: np.ndarray, seats: np.ndarray, unseated: np.ndarray) -> np.ndarray:
    """Each swarm's site, or -1. `unseated` is used up."""
    sites = np.full(len(seats), -1)
    for _ in range(len(seats)):
        most, swarm, site = 0.0, -1, -1
        for k in range(len(seats)):
            for i in range(len(unseated) if sites[k] < 0 else 0):
                worth = shares[k, i] * min(seats[k], unseated[i])
                if worth > most:
                    most, swarm, site = worth, k, i
        if swarm < 0:
            break
        sites[swarm], unseated[site] = site, max(0, unseated[site] - seats[swarm])
    return sites
