"""Where users are: drawn anew for every task, or walking within their cells or over the map."""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.core.streams import between, fork, uniform

WALKER = record_type(
    cell="i8 The ES in whose disc it walks",
    slot_x="f8 Its position when the slot began (m)",
    slot_y="f8 Its position when the slot began (m)",
    legs="i8 How many legs it has begun; 0 before the first",
    x="f8 Where the leg begins (m from the ES, or from the map's origin)",
    y="f8 Where the leg begins (m from the ES, or from the map's origin)",
    east="f8 Its velocity (m/s)",
    north="f8 Its velocity (m/s)",
    departs="f8 When the leg begins (s into the episode)",
    arrives="f8 When it ends (s into the episode)",
)
"""A walk depends on its key alone. This record only remembers how far it has been worked out."""
_CELLS, _LEGS = range(2)  # The labels of a walker's two random streams.
_GRID = 64


@kernel
def disc_point(key: int, draw: int) -> tuple[float, float]:
    """A uniform point of the unit disc, by rejection. It reads the stream from index `draw` on."""
    x, y = 1.0, 1.0
    while x * x + y * y > 1:
        x, y = 2 * uniform(key, draw) - 1, 2 * uniform(key, draw + 1) - 1
        draw += 2
    return x, y


@kernel
def random_cells(expected: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """For each uniform draw, a cell, with chances in proportion to `expected`."""
    cumulative = np.empty(len(expected))  # np.cumsum is slow to compile.
    total = 0.0
    for i in range(len(expected)):
        total += expected[i]
        cumulative[i] = total

    cells = np.zeros(len(draws), np.int64)
    # All users bisect together. A user's cell is among the `width` cells from `cells[j]` on.
    width = len(expected)
    while width > 1:
        half = width // 2
        for j in range(len(draws)):
            is_in_upper_half = cumulative[cells[j] + half - 1] <= draws[j] * total
            cells[j] += half * is_in_upper_half  # A branch would be mispredicted half the time.
        width -= half
    return cells


@kernel
def lasting_cell(expected: np.ndarray, key: int) -> int:
    """A cell in proportion to `expected`, which changes only when the shares move.

    The user has a fixed exponential number for each cell. Divided by the cell's expected users,
    that number is a waiting time, and the cell with the shortest time wins.
    """
    cells_key = fork(key, _CELLS)
    shortest = math.inf
    cell = 0
    for i in range(len(expected)):
        draw = uniform(cells_key, i)
        if draw < shortest * expected[i]:  # As -log(1 - u) ≥ u, most cells need no logarithm.
            time = -math.log1p(-draw) / expected[i]
            if time < shortest:
                shortest = time
                cell = i
    return cell


@kernel
def walk(params: Record, key: int, seconds: float, walker: Record) -> tuple[float, float]:
    """A user's offset from its ES at that time, by random waypoints in the cell's disc.

    On an open field the waypoints are on the whole map, and the offset is from its origin.
    """
    if walker.legs == 0 or seconds < walker.departs:  # Work the walk out from its beginning.
        walker.legs = 0
        walker.arrives = 0.0
    while seconds >= walker.arrives:
        _begin_leg(params, fork(key, _LEGS), walker)
    walked = seconds - walker.departs
    return walker.x + walked * walker.east, walker.y + walked * walker.north


@kernel
def _begin_leg(params: Record, legs_key: int, walker: Record) -> None:
    """Send the walker from the waypoint that it has reached to the next one."""
    start_key = fork(legs_key, walker.legs)
    end_key = fork(legs_key, walker.legs + 1)
    x, y = _waypoint(params, start_key)
    to_x, to_y = _waypoint(params, end_key)
    unit = params.map_side if params.is_open_field else params.coverage
    speed = between(start_key, 0, params.user_speed)
    length = math.hypot(to_x - x, to_y - y)
    walker.x, walker.y = unit * x, unit * y
    walker.east = speed * (to_x - x) / length
    walker.north = speed * (to_y - y) / length
    walker.legs += 1
    walker.departs = walker.arrives
    walker.arrives += unit * length / speed


@kernel
def _waypoint(params: Record, key: int) -> tuple[float, float]:
    """A uniform point of the unit square on an open field, and else of the unit disc."""
    if params.is_open_field:
        return uniform(key, 1), uniform(key, 2)
    return disc_point(key, 1)


@kernel
def nearest_site(sites: np.ndarray, x: float, y: float) -> tuple[int, float]:
    """The site's number, and the square of its distance."""
    nearest = 0
    least_square = math.inf
    for i, site in enumerate(sites):
        square = (x - site.x) ** 2 + (y - site.y) ** 2
        if square < least_square:
            nearest = i
            least_square = square
    return nearest, least_square


@kernel
def area_shares(sites: np.ndarray, side: float) -> np.ndarray:
    """The share of the map to which each site is the nearest, counted on a grid."""
    shares = np.zeros(len(sites))
    for column in range(_GRID):
        for row in range(_GRID):
            i, _ = nearest_site(sites, side * (column + 0.5) / _GRID, side * (row + 0.5) / _GRID)
            shares[i] += 1 / _GRID**2
    return shares
