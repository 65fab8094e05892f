"""Model predictive control: each swarm keeps finding its best route, and flies its first leg."""

import math

import numpy as np

from fusion_baselines.pilots.routes import best_route
from fusion_baselines.pilots.rules import actions_towards, places_of
from fusion_envs import Sky
from fusion_envs.core import kernel, whole_number
from fusion_envs.model import checked_sky, overlap

STEP_SECONDS = 10.0
"""It plans in steps of about this length, if the scenario's are shorter."""


class Mpc:
    """Each swarm in turn plans over place, time and battery by dynamic programming.

    It expects the forecast, and surprises that fade. What the others' routes serve is taken.

    Args:
        steps: How far it looks ahead.
    """

    def __init__(self, steps: int = 50) -> None:
        self.steps = whole_number("steps", steps, 1, 10_000)
        self.start_episode()

    def start_episode(self) -> None:
        self._routes = np.empty((0, self.steps), np.int64)

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = checked_sky(sky)
        scenario, parameters = sky.scenario, sky.parameters.copy()
        stride = max(1, round(STEP_SECONDS / sky.params["step_seconds"]))
        parameters["step_seconds"] *= stride
        routes = np.full((len(sky.swarms), self.steps), -1)
        if len(self._routes) == len(routes) and self._routes.max() < len(sky.sites):
            passed = sky.step % stride == 0
            routes[:, : self.steps - passed] = self._routes[:, int(passed) :]
        left = max(1, (scenario.episode_steps - sky.step) // stride)
        begun = sky.step % scenario.steps_per_slot
        slots = (begun + stride * np.arange(min(left, self.steps))) // scenario.steps_per_slot
        unmet = _unmet(parameters, sky.sites, sky.cells, sky.forecast, slots)
        sites = _plan(parameters, sky.sites, sky.swarms, unmet, left > self.steps, routes)
        self._routes = routes
        return actions_towards(sky.parameters, sky.swarms, places_of(sky.sites)[sites], sites >= 0)


@kernel
def _unmet(
    parameters: np.ndarray,
    sites: np.ndarray,
    cells: np.ndarray,
    forecast: np.ndarray,
    slots: np.ndarray,
) -> np.ndarray:
    """(steps, ESs) the users expected to find no seat at an ES, so many `slots` from now."""
    params, unmet = parameters[0], np.empty((len(slots), len(sites)))
    for t, slot in enumerate(slots):
        lasting = (1 - 1 / params.spell_slots) ** slot
        for i, cell in enumerate(cells):
            seats, expected = sites[i].seats, forecast[i, min(slot, forecast.shape[1] - 1)]
            users = max(0.0, expected + lasting * (cell.users - forecast[i, 0]))
            down = params.outage + lasting * (cell.down - params.outage)
            # About the mean of max(0, users - seats), with the variance that the users have gained.
            variance = max(users, 1) * (1 - lasting**2)
            excess = (users - seats + math.sqrt((users - seats) ** 2 + 0.64 * variance)) / 2
            # Neighbours seat some of the excess, or add to it. That is taken to last as well.
            spill = cell.unseated - max(0, cell.users - seats * (not cell.down))
            unmet[t, i] = max(0.0, excess * (1 - down) + users * down + spill * lasting)
    return unmet


@kernel
def _plan(
    parameters: np.ndarray,
    sites: np.ndarray,
    swarms: np.ndarray,
    unmet: np.ndarray,
    goes_on: bool,
    routes: np.ndarray,
) -> np.ndarray:
    """Replace each swarm's route, which has the site that it serves in each step or -1.

    Returns the site that each flies to now, or -1 for home.
    """
    params, goals = parameters[0], np.empty(len(swarms), np.int64)
    shares = np.empty((len(sites), len(sites)))
    for i, n in np.ndindex(shares.shape):
        shares[i, n] = overlap(params, sites[i], sites[n])
    for k, swarm in enumerate(swarms):
        worth, routes[k] = np.empty_like(unmet), -1
        for t in range(len(unmet)):
            left = unmet[t].copy()
            for other, i in enumerate(routes[:, t]):
                if i >= 0:
                    taken = min(1.0, swarms[other].seats / (1e-9 + _in_reach(shares[i], left)))
                    for n in range(len(left)):
                        left[n] *= 1 - taken * shares[i, n]
            for i in range(len(sites)):
                # A smooth minimum of users and seats: the last seats crowd the processors.
                users = 0.5 + _in_reach(shares[i], left)
                worth[t, i] = users * swarm.seats / (users**3 + swarm.seats**3) ** (1 / 3)
        goals[k] = best_route(params, sites, swarm, worth, goes_on, routes[k])
    return goals


@kernel
def _in_reach(shares: np.ndarray, users: np.ndarray) -> float:
    total = 0.0
    for n in range(len(users)):
        total += shares[n] * users[n]
    return total
