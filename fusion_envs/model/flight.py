"""Swarms: how an AP's UAVs move, what that takes of their battery, and what it costs."""

import math
from typing import Any

import numpy as np

from fusion_envs.core.compiled import formula, kernel
from fusion_envs.core.errors import InputError
from fusion_envs.core.records import Record, record_type
from fusion_envs.core.streams import between
from fusion_envs.model.providers import POOL, provider_at
from fusion_envs.model.step.movement import nearest_site
from fusion_envs.model.trading.deployment import open_pool
from fusion_envs.model.trading.economics import upkeep_cost

SWARM = record_type(
    x="f8 Position (m)",
    y="f8 Position (m)",
    home_x="f8 Where its vehicle stands (m)",
    home_y="f8 Where its vehicle stands (m)",
    seats="i8 Of all its UAVs",
    speed="f8 Of all their processors (cycles/s)",
    battery="f8 For how long it could still hover (s)",
    spare="f8 The same, after the way home (s)",
    site="i8 The nearest site, whose price it posts",
    airborne="? Whether it was in the air in the last step. The fields below tell of that step too",
    homeward="? Whether it flew home or charged",
    forced="? Whether it had to, against its action",
    has_flown="? Whether it has flown in this round",
    east="f8 Its velocity (m/s)",
    north="f8 Its velocity (m/s)",
    energy="f8 What its UAVs spent on flying (J)",
    cost="f8 Of that energy, and any upkeep (money)",
    served="i8 The tasks that it admitted",
    welfare="f8 What accrued from the tasks that it held, less all its costs (money)",
    height="f8 `uav_height`, unless an extension has changed it (m)",
)
HOME = (0.0, 0.0, 1.0)
"""An action is a velocity east and north, as shares of `airspeed`, and home if the third is > 0."""
_ROUNDING = 1e-6
"""A swarm is home if it misses by less than this share of a step's flight. That covers the rounding
of an action in float32."""


@formula
def rotor_power(speed: Any) -> Any:
    """The power of a rotary-wing UAV at that speed (W), after Zeng, Xu and Zhang (2019)."""
    blades = 79.86 * (1 + 3 * speed**2 / 120**2)
    ratio = speed**2 / (2 * 4.03**2)
    # The root is √(√(1 + r²) - r), in a form that subtracts no two nearly equal numbers.
    lift = 88.63 * (1 / ((1 + ratio**2) ** 0.5 + ratio)) ** 0.5
    drag = 0.009243 * speed**3
    return blades + lift + drag


@formula
def drain(speed: Any) -> Any:
    """The seconds of hovering that a second at this speed takes of a battery."""
    return rotor_power(speed) / rotor_power(0.0)


@kernel
def trip(params: Record, distance: float) -> tuple[int, float]:
    """The steps that a flight takes, all but the last at top speed, and the battery it uses (s)."""
    if not distance > 0:
        return 0, 0.0
    seconds = params.step_seconds
    reach = params.airspeed * seconds
    # The cap keeps the count within an integer, and the margin keeps a whole count as it is.
    steps = max(1, math.ceil(min(distance / reach, 1e9) - 1e-9))
    last_speed = (distance - (steps - 1) * reach) / seconds
    return steps, seconds * ((steps - 1) * drain(params.airspeed) + drain(last_speed))


@kernel
def _is_home(params: Record, swarm: Record, x: float, y: float) -> bool:
    tolerance = _ROUNDING * params.airspeed * params.step_seconds
    return abs(swarm.home_x - x) < tolerance and abs(swarm.home_y - y) < tolerance


@kernel
def way_home(params: Record, swarm: Record, x: float, y: float) -> float:
    """The battery that a swarm needs to get home from there (s)."""
    if _is_home(params, swarm, x, y):
        return 0.0
    _steps, battery = trip(params, math.sqrt((swarm.home_x - x) ** 2 + (swarm.home_y - y) ** 2))
    return battery


@kernel
def heading(params: Record, east: float, north: float) -> tuple[float, float]:
    """The action that goes straight for a point, given in metres from here, and stops there."""
    length = max(math.sqrt(east**2 + north**2), params.airspeed * params.step_seconds)
    return east / length, north / length


@kernel
def _fenced(params: Record, swarm: Record, east: float, north: float) -> tuple[float, float]:
    """The action, less any part of it that would cross the fence."""
    if not params.fence:
        return east, north
    reach = params.airspeed * params.step_seconds
    east = min(max(east, -swarm.x / reach), (params.map_side - swarm.x) / reach)
    north = min(max(north, -swarm.y / reach), (params.map_side - swarm.y) / reach)
    return east, north


@kernel
def can_afford(params: Record, swarm: Record, east: float, north: float) -> bool:
    """Whether a step of that action, of length up to 1, leaves enough to get home."""
    east, north = _fenced(params, swarm, east, north)
    reach = params.airspeed * params.step_seconds
    speed = params.airspeed * math.sqrt(east**2 + north**2)
    needed = way_home(params, swarm, swarm.x + reach * east, swarm.y + reach * north)
    return swarm.battery - params.step_seconds * drain(speed) >= needed


def swarms_at_home(fleet: np.ndarray, batteries: np.ndarray, height: float) -> np.ndarray:
    """Each AP's swarm, landed on its vehicle."""
    swarms: Any = np.zeros(fleet.shape, SWARM)  # Else mypy takes seconds over numpy's overloads.
    swarms["x"] = swarms["home_x"] = fleet["x"]
    swarms["y"] = swarms["home_y"] = fleet["y"]
    swarms["seats"] = fleet["uavs"] * fleet["uav_seats"]
    swarms["speed"] = fleet["uavs"] * fleet["uav_speed"]
    swarms["battery"] = swarms["spare"] = batteries
    swarms["height"] = height
    return swarms


@kernel
def draw_batteries(parameters: np.ndarray, key: int) -> np.ndarray:
    """The battery with which each swarm starts an episode (s)."""
    params = parameters[0]
    batteries = np.empty(params.agent_pairs)
    for k in range(len(batteries)):
        batteries[k] = params.battery_seconds * between(key, k, params.start_charge)
    return batteries


def checked_steering(actions: Any, shape: tuple[int, ...], decisions: int = 0) -> np.ndarray:
    """The actions as fresh floats from -1 to 1, with that shape and three for each swarm.

    Args:
        decisions: How many numbers for extensions' decisions follow those three.
    """
    try:
        array = np.asarray(actions)
    except ValueError:
        raise InputError("Expected three numbers for each swarm, not unequal rows.") from None
    wanted = (*shape, 3 + decisions)
    if array.shape != wanted or array.dtype.kind not in "fiub":
        further = f", and then {decisions} for the extensions' decisions" if decisions else ""
        raise InputError(
            f"Expected three numbers for each swarm: east, north and home{further}. That is the "
            f"shape {wanted}, not {array.shape} of {array.dtype}."
        )
    if np.isnan(array).any():
        whose = f" at {np.argwhere(np.isnan(array))[0, :-1].tolist()}" if shape else ""
        raise InputError(f"The action{whose} holds NaN.")
    return array.astype(np.float64, order="C").clip(-1, 1)


@kernel
def move(params: Record, pair: Record, action: np.ndarray, swarm: Record) -> None:
    """Take a swarm through one step. It goes home if it asks to, or cannot afford its action."""
    length = max(1.0, math.sqrt(action[0] ** 2 + action[1] ** 2))
    east, north = _fenced(params, swarm, action[0] / length, action[1] / length)
    swarm.forced = action[2] <= 0 and not can_afford(params, swarm, east, north)
    swarm.homeward = action[2] > 0 or swarm.forced
    starts_at_home = swarm.x == swarm.home_x and swarm.y == swarm.home_y
    swarm.airborne = not (swarm.homeward and starts_at_home)

    lands = False
    if swarm.homeward:
        far_x, far_y = swarm.home_x - swarm.x, swarm.home_y - swarm.y
        east, north = heading(params, far_x, far_y)
        steps_home, _battery = trip(params, math.sqrt(far_x**2 + far_y**2))
        lands = steps_home <= 1

    swarm.east, swarm.north = params.airspeed * east, params.airspeed * north
    swarm.x += params.step_seconds * swarm.east
    swarm.y += params.step_seconds * swarm.north
    if params.fence:  # Rounding must not take it outside.
        swarm.x = min(max(swarm.x, 0.0), params.map_side)
        swarm.y = min(max(swarm.y, 0.0), params.map_side)
    if lands or _is_home(params, swarm, swarm.x, swarm.y):
        swarm.x, swarm.y = swarm.home_x, swarm.home_y
    _update_battery_and_cost(params, pair, swarm)


@kernel
def _update_battery_and_cost(params: Record, pair: Record, swarm: Record) -> None:
    """After its move, a swarm in the air pays for the step, and a swarm on the ground charges."""
    used = 0.0
    charged = 0.0
    if swarm.airborne:
        used = params.step_seconds * drain(math.sqrt(swarm.east**2 + swarm.north**2))
    else:
        charged = params.step_seconds * params.battery_seconds / params.charge_seconds
    # Only rounding on the last step home, or an extension's drain, could take the battery below 0.
    swarm.battery = min(max(swarm.battery - used + charged, 0.0), params.battery_seconds)
    swarm.spare = max(0.0, swarm.battery - way_home(params, swarm, swarm.x, swarm.y))

    swarm.energy = pair.uavs * pair.flight_power * used
    swarm.cost = params.energy_cost * swarm.energy
    if swarm.airborne and not swarm.has_flown:
        swarm.has_flown = True
        swarm.cost += upkeep_cost(params, pair)


@kernel
def find_sites(sites: np.ndarray, swarms: np.ndarray) -> None:
    """Set each swarm's `site` to the nearest one."""
    for swarm in swarms:
        swarm.site, _ = nearest_site(sites, swarm.x, swarm.y)


@kernel
def open_swarms(
    params: Record, sites: np.ndarray, fleet: np.ndarray, swarms: np.ndarray, providers: np.ndarray
) -> None:
    """Make each swarm a provider like a contract's pool. A swarm on the ground has no seats."""
    for k, swarm in enumerate(swarms):
        provider = providers[provider_at(k, POOL)]
        open_pool(params, sites[swarm.site], fleet[k], fleet[k].uavs, provider)
        if not swarm.airborne:
            provider.seats = 0


@kernel
def book_flight(params: Record, swarms: np.ndarray, tally: Record) -> None:
    """Add the swarms' moves to the tally. Each swarm's `welfare` starts at minus its cost."""
    for swarm in swarms:
        swarm.served = 0
        swarm.welfare = -swarm.cost
        tally.fleet_cost += swarm.cost
        tally.uav_energy += swarm.energy
        tally.forced_returns += swarm.forced
        if swarm.airborne:
            tally.seat_slots += swarm.seats / params.steps_per_slot
