"""Drawing a slot's tasks, and linking each to the sites that cover it."""

import math

import numpy as np

from fusion_envs.core.compiled import Record, kernel
from fusion_envs.core.streams import between, fork, uniform
from fusion_envs.model.equations import base_value, uplink_seconds
from fusion_envs.model.slot import ACTIONS, VISIBLE_SITES


@kernel
def draw_slot(
    params: Record,
    sites: np.ndarray,
    devices: np.ndarray,
    expected: np.ndarray,
    key: int,
    tasks: np.ndarray,
    options: np.ndarray,
) -> None:
    """Fill `tasks` and `options`. A user's cell is drawn in proportion to `expected`, (ESs,)."""
    cumulative = np.cumsum(expected)
    neighbours, counts = _neighbours(sites, 2 * params.coverage)
    gains = 10 ** (params.server_gain_db / 10), 10 ** (params.uav_gain_db / 10)
    nearest = np.empty(VISIBLE_SITES + 1, np.int64)
    squares = np.empty(VISIBLE_SITES + 1)

    for j in range(len(tasks)):
        task, own = tasks[j], fork(key, j)
        cell = _search(cumulative, uniform(own, 0) * cumulative[-1])
        _describe(params, devices[j], j >= params.human_users, own, task)
        _place(sites[cell], params.coverage, own, task)

        # Keep the nearest covering sites in order; the spare last entry takes what falls off.
        found = 0
        for n in range(counts[cell]):
            i = neighbours[cell, n]
            square = (task.x - sites[i].x) ** 2 + (task.y - sites[i].y) ** 2
            if square <= params.coverage**2 or i == cell:
                rank = found
                while rank > 0 and squares[rank - 1] > square:
                    nearest[rank], squares[rank] = nearest[rank - 1], squares[rank - 1]
                    rank -= 1
                nearest[rank], squares[rank] = i, square
                found = min(found + 1, VISIBLE_SITES)

        for action in range(ACTIONS):
            option = options[j, action]
            option.provider, option.uplink, option.value = -1, 0.0, 0.0
        for rank in range(found):
            i, square = nearest[rank], squares[rank]
            ground = _path_gain(square, params.server_height, params.server_path_loss)
            air = _path_gain(square, params.uav_height, params.uav_path_loss)
            _link(params, task, 2 * i, gains[0] * ground, options[j, 2 * rank + 1])
            _link(params, task, 2 * i + 1, gains[1] * air, options[j, 2 * rank + 2])


@kernel
def _neighbours(sites: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """For each site, those within `reach`: no other can cover a user of its cell."""
    neighbours = np.empty((len(sites), len(sites)), np.int32)
    counts = np.zeros(len(sites), np.int64)
    for i in range(len(sites)):
        for other in range(len(sites)):
            neighbours[i, counts[i]] = other
            square = (sites[i].x - sites[other].x) ** 2 + (sites[i].y - sites[other].y) ** 2
            counts[i] += square <= reach**2
    return neighbours, counts


@kernel
def _search(cumulative: np.ndarray, target: float) -> int:
    """The first index whose sum exceeds `target`, by a bisection with no branch to mispredict."""
    low, width = 0, len(cumulative)
    while width > 1:
        half = width // 2
        low += half * (cumulative[low + half - 1] <= target)
        width -= half
    return low


@kernel
def _describe(params: Record, device: Record, machine: bool, key: int, task: Record) -> None:
    task.machine = machine
    task.bits = between(key, 1, params.machine_bits if machine else params.human_bits)
    task.cycles = params.cycles_per_bit * task.bits
    task.local_seconds = task.cycles / device.speed
    task.local_energy = task.local_seconds * device.power
    task.radio_power = device.radio_power
    task.energy_value = params.energy_value
    if machine:
        task.deadline = between(key, 2, params.machine_deadline)
        task.worth = between(key, 3, params.machine_reward)
        task.urgency = task.worth / task.deadline
    else:
        task.deadline = params.human_target
        task.worth = params.time_value * task.local_seconds
        task.urgency = params.time_value
    # With this weight, y² / 2f equals what the users of a provider lose by waiting.
    task.weight = 1.0 if params.unit_weights else math.sqrt(2 * task.urgency * task.cycles)


@kernel
def _place(site: Record, radius: float, key: int, task: Record) -> None:
    """A uniform point of the coverage disc, by rejection from the square around it."""
    draw, x, y = 4, 1.0, 1.0
    while x * x + y * y > 1:
        x, y = 2 * uniform(key, draw) - 1, 2 * uniform(key, draw + 1) - 1
        draw += 2
    task.x, task.y = site.x + radius * x, site.y + radius * y


@kernel
def _path_gain(ground_square: float, height: float, exponent: float) -> float:
    return math.exp(-0.5 * exponent * math.log(ground_square + height * height))


@kernel
def _link(params: Record, task: Record, provider: int, gain: float, option: Record) -> None:
    option.provider = provider
    option.uplink = uplink_seconds(task.bits, params.bandwidth, task.radio_power * gain)
    option.value = base_value(task, option.uplink)
