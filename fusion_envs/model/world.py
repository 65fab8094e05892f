"""What stays fixed for an episode: the edge servers, the fleet and the users' devices."""

from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.core.streams import below, between, fork, uniform, whole_between

SITE = record_type(
    x="f8 Position (m)",
    y="f8 Position (m)",
    speed="f8 f^E (cycles/s)",
    seats="i8 G, the users that it serves at once",
    power="f8 e^E, when computing (W)",
    price="f8 p̄: posted to users, and the ES's true value of a task (money/task)",
    signal_power="f8 For control messages (W)",
)
PAIR = record_type(
    x="f8 Position (m)",
    y="f8 Position (m)",
    site="i8 The ES at which the vehicle stands, or -1",
    uavs="i8 C^A, the UAVs on board that are ready",
    uav_seats="i8 G^A, the seats of each UAV",
    uav_speed="f8 f^A, of each UAV (cycles/s)",
    drive_power="f8 e^move (W)",
    flight_power="f8 e^fly, of each UAV (W)",
    compute_power="f8 e^comp, of each UAV (W)",
    upkeep="f8 c^hard, for a round with a contract (money)",
)
DEVICE = record_type(speed="f8 f^loc (cycles/s)", power="f8 e^loc (W)", radio_power="f8 e^tx (W)")


class World(NamedTuple):
    sites: np.ndarray
    fleet: np.ndarray
    devices: np.ndarray  # HUs come first.


@kernel
def draw_sites(params: Record, pinned: np.ndarray, key: int, sites: np.ndarray) -> None:
    """Fill `sites`. Positions are uniform on the map unless `pinned` has rows."""
    for i in range(len(sites)):
        site = sites[i]
        site_key = fork(key, i)
        if len(pinned):
            site.x, site.y = pinned[i, 0], pinned[i, 1]
        else:
            site.x = params.map_side * uniform(site_key, 0)
            site.y = params.map_side * uniform(site_key, 1)
        site.speed = between(site_key, 2, params.server_speed)
        site.seats = whole_between(site_key, 3, params.server_seats)
        site.power = between(site_key, 4, params.server_power)
        site.price = between(site_key, 5, params.price)
        site.signal_power = between(site_key, 6, params.signal_power)


@kernel
def draw_fleet(
    params: Record, sites: np.ndarray, at_sites: bool, key: int, fleet: np.ndarray
) -> None:
    """Fill `fleet`. Vehicles start at a random site if `at_sites`, or else anywhere on the map."""
    for k in range(len(fleet)):
        pair = fleet[k]
        pair_key = fork(key, k)
        if at_sites:
            pair.site = below(pair_key, 0, len(sites))
            pair.x, pair.y = sites[pair.site].x, sites[pair.site].y
        else:
            pair.site = -1
            pair.x = params.map_side * uniform(pair_key, 0)
            pair.y = params.map_side * uniform(pair_key, 1)
        pair.uavs = whole_between(pair_key, 2, params.uavs)
        pair.uav_seats = whole_between(pair_key, 3, params.uav_seats)
        pair.uav_speed = between(pair_key, 4, params.uav_speed)
        pair.drive_power = between(pair_key, 5, params.drive_power)
        pair.flight_power = between(pair_key, 6, params.flight_power)
        pair.compute_power = between(pair_key, 7, params.uav_compute_power)
        pair.upkeep = between(pair_key, 8, params.upkeep)


@kernel
def draw_devices(params: Record, key: int, devices: np.ndarray) -> None:
    for j in range(len(devices)):
        device = devices[j]
        device.speed = between(key, 3 * j, params.local_speed)
        device.power = between(key, 3 * j + 1, params.local_power)
        device.radio_power = between(key, 3 * j + 2, params.radio_power)
