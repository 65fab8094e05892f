"""What a swarm sees of the sky, and the state that a central critic sees."""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import columns, rescale, scaling
from fusion_envs.core.picking import pick_highest
from fusion_envs.core.records import Record
from fusion_envs.engine.stepping.airspace import Skies
from fusion_envs.engine.stepping.state import Arrays
from fusion_envs.flight import features
from fusion_envs.flight.features import FORECAST_SLOTS, View
from fusion_envs.flight.waypoints import steering_to_waypoints
from fusion_envs.model.flight import trip, way_home
from fusion_envs.model.signals import Shapes, as_trained, with_features
from fusion_envs.model.sky import Sky, checked_sky, overlap
from fusion_envs.model.step.outcome import checked_choices

# Where each feature stands in its part of a row, and how it is scaled.
_SWARM, _SWARM_SCALE = columns(features.SWARM_FEATURES), scaling(features.SWARM_FEATURES)
_SITE, _SITE_SCALE = columns(features.SITE_FEATURES), scaling(features.SITE_FEATURES)
_OTHER, _OTHER_SCALE = columns(features.OTHER_FEATURES), scaling(features.OTHER_FEATURES)
_CELL_SCALE = scaling(features.CELL_FEATURES)
_FADING_SECONDS = 120.0
"""A site's claim to be in view falls by 1/e with a flight of this long."""
_APPROACH = 0.9
"""A swarm approaches a site if the square of its speed that way is this share of `airspeed`'s."""


def observe_sky(sky: Sky, view: tuple[int, int] = (8, 3)) -> np.ndarray:
    """Every swarm's observation, as the flight environment gives it: (APs, features)."""
    added = getattr(sky, "features", {})
    sky = checked_sky(sky)
    view = View.checked(view)
    rows, _in_view = observe(sky.parameters, sky.step, _as_batch(sky), view.sites, view.swarms)
    return with_features(rows[0], added)


def observe_sky_as_trained(sky: Sky, view: tuple[int, int], added: Shapes | None) -> np.ndarray:
    """The same, for a policy that has always seen these extensions' features."""
    if added is not None and isinstance(sky, Sky):
        sky = sky._replace(features=as_trained(sky.features, added, "feature"))
    return observe_sky(sky, view)


def waypoint_masks(sky: Sky, view: tuple[int, int]) -> np.ndarray:
    """(APs, waypoints). 0 is home. The view may have room for more sites than there are."""
    is_open = np.arange(View.checked(view).waypoints) <= len(sky.sites)
    return np.tile(is_open, (len(sky.swarms), 1))


def steer_to_waypoints(
    sky: Sky, waypoints: np.ndarray, view: tuple[int, int] = (8, 3)
) -> np.ndarray:
    """A pilot's answer, from the actions of the environment with `actions="waypoint"`."""
    sky = checked_sky(sky)
    view = View.checked(view)
    waypoints = checked_choices(waypoints, sky.swarms.shape, view.waypoints)
    in_view = _sites_in_view(sky.parameters, _as_batch(sky), view.sites)
    steering = steering_to_waypoints(
        sky.parameters, sky.sites[None], sky.swarms[None], in_view, waypoints[None]
    )
    return steering[0]


def _as_batch(sky: Sky) -> Arrays:
    """A sky's arrays, as the `Skies` of a batch of one episode."""
    return tuple(getattr(sky, name)[None] for name in Skies._fields)


@kernel
def observe(
    parameters: np.ndarray, step: int, sky_arrays: Arrays, sites_shown: int, swarms_shown: int
) -> tuple[np.ndarray, np.ndarray]:
    """(episodes, APs, …) the observations, and the sites in view, with -1 for none."""
    params = parameters[0]
    skies = Skies(*sky_arrays)
    first_site = len(_SWARM)
    first_other = first_site + sites_shown * len(_SITE)
    width = first_other + swarms_shown * len(_OTHER)
    rows = np.zeros((*skies.swarms.shape, width), np.float32)
    in_view = np.empty((*skies.swarms.shape, sites_shown), np.int64)
    for e in range(len(rows)):
        sites, swarms = skies.sites[e], skies.swarms[e]
        site_rows = _site_rows(params, sites, skies.cells[e], skies.forecast[e])
        swarm_rows = _swarm_rows(params, step, sites, swarms)
        for k in range(len(swarms)):
            row = rows[e, k]
            for column in range(len(_SWARM)):
                row[column] = swarm_rows[k, column]

            _choose_sites(params, sites, site_rows, swarms[k], in_view[e, k])
            seen_sites = row[first_site:first_other].reshape(sites_shown, len(_SITE))
            for n, i in enumerate(in_view[e, k]):
                if i >= 0:
                    _describe_site(params, sites[i], site_rows[i], swarms, k, seen_sites[n])
            rescale(seen_sites, _SITE_SCALE)

            seen_others = row[first_other:].reshape(swarms_shown, len(_OTHER))
            _describe_others(params, swarms, k, seen_others)
    return rows, in_view


@kernel
def _sites_in_view(parameters: np.ndarray, sky_arrays: Arrays, sites_shown: int) -> np.ndarray:
    """The second answer of `observe`, without the work of the first."""
    params = parameters[0]
    skies = Skies(*sky_arrays)
    in_view = np.empty((*skies.swarms.shape, sites_shown), np.int64)
    for e in range(len(in_view)):
        site_rows = _site_rows(params, skies.sites[e], skies.cells[e], skies.forecast[e])
        for k, swarm in enumerate(skies.swarms[e]):
            _choose_sites(params, skies.sites[e], site_rows, swarm, in_view[e, k])
    return in_view


@kernel
def states(parameters: np.ndarray, step: int, sky_arrays: Arrays) -> np.ndarray:
    """For each episode, every swarm's `SWARM_FEATURES` and then every site's `CELL_FEATURES`."""
    params = parameters[0]
    skies = Skies(*sky_arrays)
    first_cell = skies.swarms.shape[1] * len(_SWARM)
    cell_width = _CELL_SCALE.shape[1]
    width = first_cell + skies.sites.shape[1] * cell_width
    found = np.empty((len(skies.sites), width), np.float32)
    for e in range(len(found)):
        sites = skies.sites[e]
        for n, value in enumerate(_swarm_rows(params, step, sites, skies.swarms[e]).ravel()):
            found[e, n] = value

        site_rows = _site_rows(params, sites, skies.cells[e], skies.forecast[e])
        x, y = _middle(sites)
        cells = found[e, first_cell:].reshape(len(sites), cell_width)
        for i in range(len(sites)):
            cells[i, 0], cells[i, 1] = sites[i].x - x, sites[i].y - y
            for n in range(cell_width - 2):  # After x and y come a site's features from `price` on.
                cells[i, 2 + n] = site_rows[i, _SITE.price + n]
        rescale(cells, _CELL_SCALE)
    return found


@kernel
def _way(start: Record, end: Record) -> tuple[float, float]:
    """How far east and north the end lies from the start."""
    return end.x - start.x, end.y - start.y


@kernel
def _middle(sites: np.ndarray) -> tuple[float, float]:
    x, y = 0.0, 0.0
    for site in sites:
        x += site.x / len(sites)
        y += site.y / len(sites)
    return x, y


@kernel
def _swarm_rows(params: Record, step: int, sites: np.ndarray, swarms: np.ndarray) -> np.ndarray:
    """Each swarm's `SWARM_FEATURES`, scaled."""
    rows = np.empty((len(swarms), len(_SWARM)), np.float32)
    x, y = _middle(sites)
    steps = params.rounds * params.slots * params.steps_per_slot
    seconds_into_slot = step % params.steps_per_slot * params.step_seconds
    for k, swarm in enumerate(swarms):
        row = rows[k]
        row[_SWARM.progress] = step / steps
        row[_SWARM.x] = swarm.x - x
        row[_SWARM.y] = swarm.y - y
        row[_SWARM.time_left] = (steps - step) * params.step_seconds
        row[_SWARM.slot_left] = params.slot_seconds - seconds_into_slot
        row[_SWARM.charge] = swarm.battery / params.battery_seconds
        row[_SWARM.spare] = swarm.spare
        row[_SWARM.at_home] = swarm.x == swarm.home_x and swarm.y == swarm.home_y
        row[_SWARM.homeward] = swarm.homeward
        row[_SWARM.home_east] = swarm.home_x - swarm.x
        row[_SWARM.home_north] = swarm.home_y - swarm.y
        row[_SWARM.seats] = swarm.seats
        row[_SWARM.speed] = swarm.speed
        row[_SWARM.reach] = params.airspeed * params.step_seconds
        row[_SWARM.served] = swarm.served
    rescale(rows, _SWARM_SCALE)
    return rows


@kernel
def _site_rows(
    params: Record, sites: np.ndarray, cells: np.ndarray, forecast: np.ndarray
) -> np.ndarray:
    """Those of each site's raw features that are the same for every swarm."""
    rows = np.zeros((len(sites), len(_SITE)), np.float32)
    for i, site in enumerate(sites):
        row, cell = rows[i], cells[i]
        row[_SITE.valid] = 1
        row[_SITE.price] = site.price
        row[_SITE.down] = cell.down
        row[_SITE.server_seats] = site.seats
        row[_SITE.unseated] = cell.unseated
        row[_SITE.surplus] = cell.users - forecast[i, 0]
        for ahead in range(FORECAST_SLOTS):
            row[_SITE.overload0 + ahead] = forecast[i, ahead] - site.seats
        if cell.unseated:  # These users are nearby for the other sites.
            for other in range(len(sites)):
                if other != i:
                    rows[other, _SITE.nearby] += overlap(params, site, sites[other]) * cell.unseated
    return rows


@kernel
def _choose_sites(
    params: Record, sites: np.ndarray, site_rows: np.ndarray, swarm: Record, in_view: np.ndarray
) -> None:
    """Fill `in_view` with the near sites at which many users have no seat, now or soon."""
    claims = np.empty(len(sites))
    for i, site in enumerate(sites):
        row = site_rows[i]
        soon = max(0, row[_SITE.overload0 + 1] + row[_SITE.overload0 + 3]) / 2
        need = min(max(row[_SITE.unseated], soon), 2 * swarm.seats)
        distance = math.sqrt((site.x - swarm.x) ** 2 + (site.y - swarm.y) ** 2)
        # The half user sorts the sites without any need by their distance.
        claims[i] = (need + 0.5) * math.exp(-distance / params.airspeed / _FADING_SECONDS)
    pick_highest(claims, in_view)


@kernel
def _describe_site(
    params: Record, site: Record, site_row: np.ndarray, swarms: np.ndarray, k: int, row: np.ndarray
) -> None:
    """Fill `row` with a site's raw features, as swarm k sees it."""
    swarm = swarms[k]
    for column in range(len(row)):
        row[column] = site_row[column]
    row[_SITE.east], row[_SITE.north] = _way(swarm, site)
    distance = math.sqrt((site.x - swarm.x) ** 2 + (site.y - swarm.y) ** 2)
    onward = math.sqrt((site.x - swarm.home_x) ** 2 + (site.y - swarm.home_y) ** 2)
    row[_SITE.flight] = distance / params.airspeed
    row[_SITE.onward] = onward / params.airspeed
    _steps, battery_there = trip(params, distance)
    row[_SITE.stay] = swarm.battery - battery_there - way_home(params, swarm, site.x, site.y)

    for n, other in enumerate(swarms):
        if n == k or other.homeward or not other.airborne:
            continue
        east, north = _way(other, site)
        square = east**2 + north**2
        if square < 4 * params.coverage**2:
            seats = other.seats * overlap(params, site, other)
            row[_SITE.covered] += seats
            row[_SITE.covered_for] += seats * other.spare
        # The other's speed towards the site, times its distance. Squares spare the roots.
        towards = east * other.east + north * other.north
        is_fast = towards > 0 and towards**2 > _APPROACH * square * params.airspeed**2
        if is_fast and square < distance**2:
            row[_SITE.approached] += other.seats
    row[_SITE.covered_for] /= max(row[_SITE.covered], 1)


@kernel
def _describe_others(params: Record, swarms: np.ndarray, k: int, rows: np.ndarray) -> None:
    """Fill `rows` with the scaled features of the swarms that are nearest to swarm k."""
    swarm = swarms[k]
    nearness = np.empty(len(swarms))
    for n, other in enumerate(swarms):
        nearness[n] = -((other.x - swarm.x) ** 2) - (other.y - swarm.y) ** 2
    nearness[k] = -np.inf
    nearest = np.empty(len(rows), np.int64)
    pick_highest(nearness, nearest)
    for n in range(min(len(rows), len(swarms) - 1)):
        row, other = rows[n], swarms[nearest[n]]
        row[_OTHER.other_valid] = 1
        row[_OTHER.other_east], row[_OTHER.other_north] = _way(swarm, other)
        row[_OTHER.other_heading_east] = other.east / params.airspeed
        row[_OTHER.other_heading_north] = other.north / params.airspeed
        row[_OTHER.other_seats] = other.seats
        row[_OTHER.other_spare] = other.spare
        row[_OTHER.other_homeward] = other.homeward
    rescale(rows, _OTHER_SCALE)
