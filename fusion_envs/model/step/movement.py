"""Where users are: drawn anew for every task, or walking within their cells."""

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
    x="f8 Where the leg begins (m from the ES)",
    y="f8 Where the leg begins (m from the ES)",
    east="f8 Its velocity (m/s)",
    north="f8 Its velocity (m/s)",
    departs="f8 When the leg begins (s into the episode)",
    arrives="f8 When it ends (s into the episode)",
)
"""A walk depends on its key alone. This only remembers how far it has been worked out."""
_CELLS, _LEGS = range(2)


@kernel
def disc_point(key: int, draw: int) -> tuple[float, float]:
    """A uniform point of the unit disc, by rejection, from the numbers `draw` on of a stream."""
    x, y = 1.0, 1.0
    while x * x + y * y > 1:
        x, y = 2 * uniform(key, draw) - 1, 2 * uniform(key, draw + 1) - 1
        draw += 2
    return x, y


@kernel
def random_cells(expected: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Cells in proportion to `expected`, by bisections with no branch to mispredict."""
    cumulative, cells, width = np.cumsum(expected), np.zeros(len(draws), np.int64), len(expected)
    total = cumulative[-1]
    while width > 1:
        half = width // 2
        for j in range(len(draws)):
            cells[j] += half * (cumulative[cells[j] + half - 1] <= draws[j] * total)
        width -= half
    return cells


@kernel
def lasting_cell(expected: np.ndarray, key: int) -> int:
    """A cell in proportion to `expected`, which changes only when the shares move.

    The user has a fixed exponential number for each cell. The smallest over its share wins.
    """
    best, cell, own = math.inf, 0, fork(key, _CELLS)
    for i in range(len(expected)):
        draw = uniform(own, i)
        if draw < best * expected[i]:  # As -log(1 - u) ≥ u, most cells need no logarithm.
            time = -math.log1p(-draw) / expected[i]
            if time < best:
                best, cell = time, i
    return cell


@kernel
def walk(params: Record, key: int, seconds: float, walker: Record) -> tuple[float, float]:
    """A user's offset from its ES at that time, by random waypoints in the cell's disc."""
    if walker.legs == 0 or seconds < walker.departs:
        walker.legs, walker.arrives = 0, 0.0
    while seconds >= walker.arrives:
        here, there = (fork(fork(key, _LEGS), walker.legs), fork(fork(key, _LEGS), walker.legs + 1))
        (x, y), (to_x, to_y) = disc_point(here, 1), disc_point(there, 1)
        speed, length = between(here, 0, params.user_speed), math.hypot(to_x - x, to_y - y)
        walker.x, walker.y = params.coverage * x, params.coverage * y
        walker.east, walker.north = speed * (to_x - x) / length, speed * (to_y - y) / length
        walker.legs, walker.departs = walker.legs + 1, walker.arrives
        walker.arrives += params.coverage * length / speed
    walked = seconds - walker.departs
    return walker.x + walked * walker.east, walker.y + walked * walker.north
