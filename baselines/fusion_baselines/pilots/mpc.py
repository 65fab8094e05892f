"""Model predictive control: each swarm keeps finding its best route, and flies its first leg."""

import math

import numpy as np

from fusion_baselines.pilots.places import with_places
from fusion_baselines.pilots.routes import best_route
from fusion_baselines.pilots.rules import actions_towards, places_of
from fusion_envs import Sky
from fusion_envs.core import kernel, whole_number
from fusion_envs.model import overlap

STEP_SECONDS = 10.0
"""The pilot plans in steps of about this length, if the scenario's are shorter."""


class Mpc:
    """Each swarm in turn plans over place, time and battery by dynamic programming.

    It expects the forecast, and that present surprises fade. A swarm does not count the users whom
    the other swarms' routes serve.

    Args:
        steps: How far it looks ahead.
    """

    def __init__(self, steps: int = 50) -> None:
        self.steps = whole_number("steps", steps, 1, 10_000)
        self.start_episode()

    def start_episode(self) -> None:
        self._routes = np.empty((0, self.steps), np.int64)

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = with_places(sky)
        scenario = sky.scenario
        stride = max(1, round(STEP_SECONDS / sky.params["step_seconds"]))  # Steps per planned step.
        parameters = sky.parameters.copy()
        parameters["step_seconds"] *= stride

        steps_left = max(1, (scenario.episode_steps - sky.step) // stride)
        goes_on = steps_left > self.steps
        step_in_slot = sky.step % scenario.steps_per_slot
        steps_ahead = stride * np.arange(min(steps_left, self.steps))
        slots_ahead = (step_in_slot + steps_ahead) // scenario.steps_per_slot
        unmet = _unmet(parameters, sky.sites, sky.cells, sky.forecast, slots_ahead)

        routes = self._remaining_routes(sky, stride)
        sites = _plan(parameters, sky.sites, sky.swarms, unmet, goes_on, routes)
        self._routes = routes
        return actions_towards(sky.parameters, sky.swarms, places_of(sky.sites)[sites], sites >= 0)

    def _remaining_routes(self, sky: Sky, stride: int) -> np.ndarray:
        """What is left of the last routes. They are dropped if they do not fit this sky."""
        routes = np.full((len(sky.swarms), self.steps), -1)
        if len(self._routes) == len(routes) and self._routes.max() < len(sky.sites):
            steps_flown = 1 if sky.step % stride == 0 else 0
            routes[:, : self.steps - steps_flown] = self._routes[:, steps_flown:]
        return routes


@kernel
def _unmet(
    parameters: np.ndarray,
    sites: np.ndarray,
    cells: np.ndarray,
    forecast: np.ndarray,
    slots: np.ndarray,
) -> np.ndarray:
    """(steps, ESs) the users expected to find no seat at an ES, so many `slots` from now."""
    params = parameters[0]
    unmet = np.empty((len(slots), len(sites)))
    for t, slot in enumerate(slots):
        lasting = (1 - 1 / params.spell_slots) ** slot  # The share of a surprise that is left then.
        for i, cell in enumerate(cells):
            seats = sites[i].seats
            expected = forecast[i, min(slot, forecast.shape[1] - 1)]
            users = max(0.0, expected + lasting * (cell.users - forecast[i, 0]))
            down = params.outage + lasting * (cell.down - params.outage)
            # About the mean of max(0, users - seats), with the variance that the users have gained.
            variance = max(users, 1) * (1 - lasting**2)
            excess = (users - seats + math.sqrt((users - seats) ** 2 + 0.64 * variance)) / 2
            # Neighbours seat some of the excess, or add to it. That is taken to last as well.
            seats_now = 0 if cell.down else seats
            spill = cell.unseated - max(0, cell.users - seats_now)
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
    params = parameters[0]
    shares = np.empty((len(sites), len(sites)))
    for i, n in np.ndindex(shares.shape):
        shares[i, n] = overlap(params, sites[i], sites[n])
    goals = np.empty(len(swarms), np.int64)
    for k, swarm in enumerate(swarms):
        routes[k] = -1
        worth = _worth_beside(routes, swarms, swarm.seats, unmet, shares)
        goals[k] = best_route(params, sites, swarm, worth, goes_on, routes[k])
    return goals


@kernel
def _worth_beside(
    routes: np.ndarray, swarms: np.ndarray, seats: int, unmet: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """(steps, ESs) the users that one more swarm of so many seats would serve, beside the routes.

    `shares[i, n]` is the share of cell n that a swarm at site i covers.
    """
    worth = np.empty_like(unmet)
    for t in range(len(unmet)):
        users_left = unmet[t].copy()
        for other, i in enumerate(routes[:, t]):
            if i >= 0:
                taken = min(1.0, swarms[other].seats / (1e-9 + _in_reach(shares[i], users_left)))
                for n in range(len(users_left)):
                    users_left[n] *= 1 - taken * shares[i, n]
        for i in range(len(shares)):
            # This is a smooth minimum of users and seats: the last seats crowd the processors.
            users = 0.5 + _in_reach(shares[i], users_left)
            worth[t, i] = users * seats / (users**3 + seats**3) ** (1 / 3)
    return worth


@kernel
def _in_reach(shares: np.ndarray, users: np.ndarray) -> float:
    """The users that a swarm reaches, if it covers these shares of the cells."""
    total = 0.0
    for n in range(len(users)):
        total += shares[n] * users[n]
    return total
