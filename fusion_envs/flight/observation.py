"""What a swarm sees of the sky, and the state that a central critic sees."""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import columns, rescale, scaling
from fusion_envs.core.records import Record
from fusion_envs.engine.airspace import Skies
from fusion_envs.engine.state import Arrays
from fusion_envs.flight import features
from fusion_envs.flight.features import FORECAST_SLOTS, View
from fusion_envs.model.flight import heading, trip, way_home
from fusion_envs.model.sky import Sky, checked_sky, overlap
from fusion_envs.model.step.outcome import checked_choices

_TABLES = features.SWARM_FEATURES, features.SITE_FEATURES, features.OTHER_FEATURES
_SWARM, _SITE, _OTHER = map(columns, _TABLES)
_SWARM_SCALE, _SITE_SCALE, _OTHER_SCALE = map(scaling, _TABLES)
_CELL_SCALE = scaling(features.CELL_FEATURES)
_FADING_SECONDS = 120.0
"""A site's claim to be in view falls by 1/e with a flight of this long."""


def observe_sky(sky: Sky, view: tuple[int, int] = (8, 3)) -> np.ndarray:
    """Every swarm's observation, as the flight environment gives it: (APs, features)."""
    return _look_at(sky, view)[0][0]


def steer_to_waypoints(
    sky: Sky, waypoints: np.ndarray, view: tuple[int, int] = (8, 3)
) -> np.ndarray:
    """A pilot's answer, from the actions of the environment with `actions="waypoint"`."""
    sky, shown = checked_sky(sky), _look_at(sky, view)[1]
    waypoints = checked_choices(waypoints, sky.swarms.shape, 1 + shown.shape[2])
    return headings(sky.parameters, sky.sites[None], sky.swarms[None], shown, waypoints[None])[0]


def _look_at(sky: Sky, view: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    sky = checked_sky(sky)
    skies = tuple(getattr(sky, name)[None] for name in Skies._fields)
    return observe(sky.parameters, sky.step, skies, *View.checked(view))


@kernel
def observe(
    parameters: np.ndarray, step: int, skies_: Arrays, sites_shown: int, swarms_shown: int
) -> tuple[np.ndarray, np.ndarray]:
    """(episodes, APs, …) the observations, and the sites in view, with -1 for none."""
    params, skies = parameters[0], Skies(*skies_)
    shape, cut = skies.swarms.shape, len(_SWARM) + sites_shown * len(_SITE)
    rows = np.zeros((*shape, cut + swarms_shown * len(_OTHER)), np.float32)
    shown = np.empty((*shape, sites_shown), np.int64)
    for e in range(len(rows)):
        sites, swarms = skies.sites[e], skies.swarms[e]
        shared = _site_rows(params, sites, skies.cells[e], skies.forecast[e])
        own = _swarm_rows(params, step, sites, swarms)
        for k in range(len(swarms)):
            row = rows[e, k]
            for column in range(len(_SWARM)):
                row[column] = own[k, column]
            _choose_sites(params, sites, shared, swarms[k], shown[e, k])
            seen = row[len(_SWARM) : cut].reshape(sites_shown, len(_SITE))
            for n, i in enumerate(shown[e, k]):
                if i >= 0:
                    _describe_site(params, sites[i], shared[i], swarms, k, seen[n])
            rescale(seen, _SITE_SCALE)
            _describe_others(params, swarms, k, row[cut:].reshape(swarms_shown, len(_OTHER)))
    return rows, shown


@kernel
def states(parameters: np.ndarray, step: int, skies_: Arrays) -> np.ndarray:
    """For each episode, every swarm's `SWARM_FEATURES` and then every site's `CELL_FEATURES`."""
    params, skies = parameters[0], Skies(*skies_)
    cut, width = skies.swarms.shape[1] * len(_SWARM), _CELL_SCALE.shape[1]
    found = np.empty((len(skies.sites), cut + skies.sites.shape[1] * width), np.float32)
    for e in range(len(found)):
        sites = skies.sites[e]
        for n, value in enumerate(_swarm_rows(params, step, sites, skies.swarms[e]).ravel()):
            found[e, n] = value
        shared = _site_rows(params, sites, skies.cells[e], skies.forecast[e])
        x, y = _middle(sites)
        rows = found[e, cut:].reshape(len(sites), width)
        for i in range(len(sites)):
            rows[i, 0], rows[i, 1] = sites[i].x - x, sites[i].y - y
            for column in range(2, width):
                rows[i, column] = shared[i, _SITE.price + column - 2]
        rescale(rows, _CELL_SCALE)
    return found


@kernel
def headings(
    parameters: np.ndarray,
    sites: np.ndarray,
    swarms: np.ndarray,
    shown: np.ndarray,
    waypoints: np.ndarray,
) -> np.ndarray:
    """The velocities that go straight for these waypoints. 0, or one that is no site, is home."""
    actions = np.zeros((*swarms.shape, 3))
    for e, k in np.ndindex(swarms.shape):
        i = shown[e, k, waypoints[e, k] - 1] if waypoints[e, k] else -1
        actions[e, k, 2] = 1 if i < 0 else -1
        if i >= 0:
            east, north = _way(swarms[e, k], sites[e, i])
            actions[e, k, 0], actions[e, k, 1] = heading(parameters[0], east, north)
    return actions


@kernel
def _way(start: Record, end: Record) -> tuple[float, float]:
    return end.x - start.x, end.y - start.y


@kernel
def _middle(sites: np.ndarray) -> tuple[float, float]:
    x, y = 0.0, 0.0
    for site in sites:
        x, y = x + site.x / len(sites), y + site.y / len(sites)
    return x, y


@kernel
def _swarm_rows(params: Record, step: int, sites: np.ndarray, swarms: np.ndarray) -> np.ndarray:
    rows, at, (x, y) = np.empty((len(swarms), len(_SWARM)), np.float32), _SWARM, _middle(sites)
    steps = params.rounds * params.slots * params.steps_per_slot
    for k, swarm in enumerate(swarms):
        row = rows[k]
        row[at.progress], row[at.x], row[at.y] = step / steps, swarm.x - x, swarm.y - y
        row[at.time_left] = (steps - step) * params.step_seconds
        row[at.slot_left] = params.slot_seconds - step % params.steps_per_slot * params.step_seconds
        row[at.charge], row[at.spare] = swarm.battery / params.battery_seconds, swarm.spare
        row[at.home_east], row[at.home_north] = swarm.home_x - swarm.x, swarm.home_y - swarm.y
        row[at.at_home] = swarm.x == swarm.home_x and swarm.y == swarm.home_y
        row[at.homeward], row[at.served] = swarm.homeward, swarm.served
        row[at.seats], row[at.speed] = swarm.seats, swarm.speed
        row[at.reach] = params.airspeed * params.step_seconds
    rescale(rows, _SWARM_SCALE)
    return rows


@kernel
def _site_rows(
    params: Record, sites: np.ndarray, cells: np.ndarray, forecast: np.ndarray
) -> np.ndarray:
    """The raw features that are the same for every swarm."""
    rows, at = np.zeros((len(sites), len(_SITE)), np.float32), _SITE
    for i, site in enumerate(sites):
        row, cell = rows[i], cells[i]
        row[at.valid], row[at.price], row[at.down] = 1, site.price, cell.down
        row[at.server_seats], row[at.unseated] = site.seats, cell.unseated
        row[at.surplus] = cell.users - forecast[i, 0]
        for n in range(FORECAST_SLOTS):
            row[at.overload0 + n] = forecast[i, n] - site.seats
        for n in range(len(sites) if cell.unseated else 0):
            rows[n, at.nearby] += (n != i) * overlap(params, site, sites[n]) * cell.unseated
    return rows


@kernel
def _choose_sites(
    params: Record, sites: np.ndarray, shared: np.ndarray, swarm: Record, shown: np.ndarray
) -> None:
    """Those with most users without a seat, now or soon, discounted by the way there."""
    claims, at = np.empty(len(sites)), _SITE
    for i, site in enumerate(sites):
        soon = max(0, shared[i, at.overload0 + 1] + shared[i, at.overload0 + 3]) / 2
        need = min(max(shared[i, at.unseated], soon), 2 * swarm.seats)
        way = math.sqrt((site.x - swarm.x) ** 2 + (site.y - swarm.y) ** 2)
        claims[i] = (need + 0.5) * math.exp(-way / params.airspeed / _FADING_SECONDS)
    _pick_highest(claims, shown)


@kernel
def _pick_highest(claims: np.ndarray, picks: np.ndarray) -> None:
    """A claim of -inf is none, and picks that are left over are -1. `claims` is used up."""
    for n in range(len(picks)):
        best = claims.argmax()
        picks[n], claims[best] = best if claims[best] > -np.inf else -1, -np.inf


@kernel
def _describe_site(
    params: Record, site: Record, shared: np.ndarray, swarms: np.ndarray, k: int, row: np.ndarray
) -> None:
    swarm, at = swarms[k], _SITE
    for column in range(len(row)):
        row[column] = shared[column]
    row[at.east], row[at.north] = _way(swarm, site)
    way = math.sqrt((site.x - swarm.x) ** 2 + (site.y - swarm.y) ** 2)
    onward = math.sqrt((site.x - swarm.home_x) ** 2 + (site.y - swarm.home_y) ** 2)
    row[at.flight], row[at.onward] = way / params.airspeed, onward / params.airspeed
    row[at.stay] = swarm.battery - trip(params, way)[1] - way_home(params, swarm, site.x, site.y)
    for n, other in enumerate(swarms):
        if n == k or other.homeward or not other.airborne:
            continue
        east, north = _way(other, site)
        square = east**2 + north**2
        if square < 4 * params.coverage**2:
            seats = other.seats * overlap(params, site, other)
            row[at.covered] += seats
            row[at.covered_for] += seats * other.spare
        towards = east * other.east + north * other.north
        if square < way**2 and towards > 0 and towards**2 > 0.9 * square * params.airspeed**2:
            row[at.approached] += other.seats
    row[at.covered_for] /= max(row[at.covered], 1)


@kernel
def _describe_others(params: Record, swarms: np.ndarray, k: int, rows: np.ndarray) -> None:
    """The nearest first."""
    swarm, at, shown = swarms[k], _OTHER, np.empty(len(rows), np.int64)
    claims = np.array([-((own.x - swarm.x) ** 2) - (own.y - swarm.y) ** 2 for own in swarms])
    claims[k] = -np.inf
    _pick_highest(claims, shown)
    for n in range(min(len(rows), len(swarms) - 1)):
        row, other = rows[n], swarms[shown[n]]
        row[at.other_valid], row[at.other_seats] = 1, other.seats
        row[at.other_east], row[at.other_north] = _way(swarm, other)
        row[at.other_heading_east] = other.east / params.airspeed
        row[at.other_heading_north] = other.north / params.airspeed
        row[at.other_spare], row[at.other_homeward] = other.spare, other.homeward
    rescale(rows, _OTHER_SCALE)
