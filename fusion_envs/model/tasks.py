"""Drawing a slot's tasks, and linking each to the sites that cover it."""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.core.streams import fork, uniform, within
from fusion_envs.core.vector_math import LN2, exp_all, log_all
from fusion_envs.model.equations import base_value
from fusion_envs.model.slot import ACTIONS, VISIBLE_SITES

_CELL, _BITS, _DEADLINE, _WORTH, _PLACE = range(5)  # What each number of a user's stream decides.
LINK = record_type(user="i8", rank="i8", site="i8", square="f8 The ground distance squared (m²)")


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
    # Each loop does one thing, so that the processor can overlap its turns.
    keys, draws = np.empty(len(tasks), np.int64), np.empty((_PLACE, len(tasks)))
    for j in range(len(tasks)):
        keys[j] = fork(key, j)
    for n in range(_PLACE):
        for j in range(len(tasks)):
            draws[n, j] = uniform(keys[j], n)
    cells = _cells(expected, draws[_CELL])
    _describe(params, devices, draws, tasks)
    for j in range(len(tasks)):
        _place(sites[cells[j]], params.coverage, keys[j], tasks[j])
    _rate(params, _links(sites, params.coverage, cells, tasks), tasks, options)


@kernel
def _links(sites: np.ndarray, radius: float, cells: np.ndarray, tasks: np.ndarray) -> np.ndarray:
    """A `LINK` from each user to each of the nearest sites that cover it."""
    neighbours, counts = _neighbours(sites, 2 * radius)
    links, total = np.empty(len(tasks) * VISIBLE_SITES + len(sites), LINK), 0
    for j in range(len(tasks)):
        cell, first = cells[j], total
        for n in range(counts[cell]):
            i, link = neighbours[cell, n], links[total]
            square = (tasks[j].x - sites[i].x) ** 2 + (tasks[j].y - sites[i].y) ** 2
            link.user, link.rank, link.site, link.square = j, 0, i, square
            total += (square <= radius**2) | (i == cell)
        for a in range(first + 1, total):
            for b in range(first, a):
                nearer = links[a].square < links[b].square
                links[a].rank += 1 - nearer
                links[b].rank += nearer
        if total - first > VISIBLE_SITES:
            found, total = total, first
            for a in range(first, found):
                links[total] = links[a]
                total += links[a].rank < VISIBLE_SITES
    return links[:total]


@kernel
def _rate(params: Record, links: np.ndarray, tasks: np.ndarray, options: np.ndarray) -> None:
    """Fill the options: each link has two, with an upload at the Shannon rate."""
    for j in range(len(tasks)):
        for action in range(ACTIONS):
            option = options[j, action]
            option.provider, option.uplink, option.value = -1, 0.0, 0.0
    terms = np.empty(len(links))
    for by_uav in range(2):
        height = params.uav_height if by_uav else params.server_height
        exponent = params.uav_path_loss if by_uav else params.server_path_loss
        at_one_metre = 10 ** ((params.uav_gain_db if by_uav else params.server_gain_db) / 10)
        for n in range(len(links)):
            terms[n] = links[n].square + height * height
        log_all(terms)
        for n in range(len(links)):
            terms[n] *= -0.5 * exponent
        exp_all(terms)  # The path gain, distance ** -exponent.
        for n in range(len(links)):
            snr = tasks[links[n].user].radio_power * (at_one_metre * terms[n])
            terms[n] = 1 + max(snr, 1e-12)  # The floor keeps a hopeless link slow but finite.
        log_all(terms)
        for n in range(len(links)):
            link = links[n]
            task, option = tasks[link.user], options[link.user, 1 + 2 * link.rank + by_uav]
            option.provider = 2 * link.site + by_uav
            option.uplink = task.bits * LN2 / (params.bandwidth * terms[n])
            option.value = base_value(task, option.uplink)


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
def _cells(expected: np.ndarray, draws: np.ndarray) -> np.ndarray:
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
def _describe(params: Record, devices: np.ndarray, draws: np.ndarray, tasks: np.ndarray) -> None:
    for j in range(len(tasks)):
        task, device = tasks[j], devices[j]
        task.machine = j >= params.human_users
        sizes = params.machine_bits if task.machine else params.human_bits
        task.bits = within(sizes, draws[_BITS, j])
        task.cycles = params.cycles_per_bit * task.bits
        task.local_seconds = task.cycles / device.speed
        task.local_energy = task.local_seconds * device.power
        task.radio_power = device.radio_power
        task.energy_value = params.energy_value
        if task.machine:
            task.deadline = within(params.machine_deadline, draws[_DEADLINE, j])
            task.worth = within(params.machine_reward, draws[_WORTH, j])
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
    draw, x, y = _PLACE, 1.0, 1.0
    while x * x + y * y > 1:
        x, y = 2 * uniform(key, draw) - 1, 2 * uniform(key, draw + 1) - 1
        draw += 2
    task.x, task.y = site.x + radius * x, site.y + radius * y
