"""Which places cover a user, and how long an upload to each takes."""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.core.streams import fork, normal, uniform
from fusion_envs.core.vector_math import LN2, exp_all, log_all
from fusion_envs.model.providers import POOL, VISIBLE_PLACES, action_for, provider_at
from fusion_envs.model.step.equations import base_value
from fusion_envs.model.step.slot import Drawn

LINK = record_type(
    user="i8",
    rank="i8 0 for the user's nearest place",
    place="i8",
    square="f8 The distance on the ground, squared (m²)",
)
_SHADOW, _SIGHT, _FADING = range(3)
STRIPS = 64
"""After so many, strips of the map share their lists of swarms."""


@kernel
def links_of(sites: np.ndarray, radius: float, cells: np.ndarray, tasks: np.ndarray) -> np.ndarray:
    """A `LINK` from each user to each of the nearest sites that cover it. Cell -1 has none."""
    neighbours, counts = _neighbours(sites, 2 * radius)
    return _nearest(sites, radius, neighbours, counts, cells, True, tasks)


@kernel
def links_to_swarms(swarms: np.ndarray, radius: float, tasks: np.ndarray) -> np.ndarray:
    """The same for the swarms in the air, which may be anywhere.

    The map is cut into strips from west to east, so that a user tries only the swarms near its own.
    """
    candidates, counts = np.empty((STRIPS, len(swarms)), np.int32), np.zeros(STRIPS, np.int64)
    for k, swarm in enumerate(swarms):
        own = int(np.floor(swarm.x / radius))
        for strip in range(own - 2, own + 3) if swarm.airborne else range(0):  # 2 for the rounding.
            candidates[strip % STRIPS, counts[strip % STRIPS]] = k
            counts[strip % STRIPS] += 1
    strips = np.array([int(np.floor(task.x / radius)) % STRIPS for task in tasks], np.int64)
    return _nearest(swarms, radius, candidates, counts, strips, False, tasks)


@kernel
def _nearest(
    places: np.ndarray,
    radius: float,
    candidates: np.ndarray,
    counts: np.ndarray,
    cells: np.ndarray,
    is_in_cell: bool,
    tasks: np.ndarray,
) -> np.ndarray:
    """Among the `counts[cell]` candidates of each user's cell."""
    links, total = np.empty(len(tasks) * VISIBLE_PLACES + len(places), LINK), 0
    for j in range(len(tasks)):
        cell, first = cells[j], total
        for n in range(counts[cell] if cell >= 0 else 0):
            i, link = candidates[cell, n], links[total]
            square = (tasks[j].x - places[i].x) ** 2 + (tasks[j].y - places[i].y) ** 2
            link.user, link.rank, link.place, link.square = j, 0, i, square
            total += (square <= radius**2) | (is_in_cell & (i == cell))  # Whatever the rounding.
        for a in range(first + 1, total):
            for b in range(first, a):
                nearer = links[a].square < links[b].square
                links[a].rank += 1 - nearer
                links[b].rank += nearer
        if total - first > VISIBLE_PLACES:
            found, total = total, first
            for a in range(first, found):
                links[total] = links[a]
                total += links[a].rank < VISIBLE_PLACES
    return links[:total]


@kernel
def covering_cells(sites: np.ndarray, radius: float, tasks: np.ndarray) -> np.ndarray:
    """For each user, a site that covers it, or -1."""
    cells = np.full(len(tasks), -1)
    for j, task in enumerate(tasks):
        for i, site in enumerate(sites):
            if (task.x - site.x) ** 2 + (task.y - site.y) ** 2 <= radius**2:
                cells[j] = i
                break
    return cells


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
def path_gains(params: Record, kind: int, links: np.ndarray) -> np.ndarray:
    """Each link's SNR of 1 W, by distance alone."""
    by_uav, gains = kind == POOL, np.empty(len(links))
    height = params.uav_height if by_uav else params.server_height
    for n in range(len(links)):
        gains[n] = links[n].square + height * height
    log_all(gains)
    gains *= -0.5 * (params.uav_path_loss if by_uav else params.server_path_loss)
    exp_all(gains)
    gains *= 10 ** ((params.uav_gain_db if by_uav else params.server_gain_db) / 10)
    return gains


@kernel
def disturbance(
    params: Record, link: Record, kind: int, ground: float, slot_key: int, step_key: int
) -> float:
    """The factor on a link's gain from shadowing, terrain and fading.

    `ground` is the distance that decides, for the whole slot, whether a UAV is in sight.
    """
    factor, provider = 1.0, provider_at(link.place, kind)
    lasting = fork(fork(slot_key, link.user), provider)
    if params.shadowing_db:
        factor *= 10 ** (params.shadowing_db * normal(fork(lasting, _SHADOW), 0) / 10)
    a, b, loss_db = params.terrain[0], params.terrain[1], params.terrain[2]
    if kind == POOL and loss_db:
        degrees = math.degrees(math.atan2(params.uav_height, ground))
        if uniform(fork(lasting, _SIGHT), 0) * (1 + a * math.exp(-b * (degrees - a))) >= 1:
            factor *= 10 ** (-loss_db / 10)
    if params.fading:  # |h|², where h is a fixed ray of power K and scatter of power 1.
        own = fork(fork(fork(step_key, link.user), provider), _FADING)
        real, imaginary = math.sqrt(2 * params.rician_k) + normal(own, 0), normal(own, 1)
        factor *= (real * real + imaginary * imaginary) / (2 * params.rician_k + 2)
    return factor


@kernel
def fill_options(
    params: Record, kind: int, links: np.ndarray, gains: np.ndarray, drawn: Drawn
) -> None:
    """Each link that is not too weak gives an upload at the Shannon rate. `gains` is used up."""
    (tasks, has_task, options), nats = drawn, gains
    for n in range(len(links)):
        snr = tasks[links[n].user].radio_power * gains[n]
        nats[n] = 1 + snr * (snr >= params.min_snr)
    log_all(nats)
    for n in range(len(links)):
        link = links[n]
        if has_task[link.user] and nats[n] > 0:
            task, option = tasks[link.user], options[link.user, action_for(link.rank, kind)]
            option.provider = provider_at(link.place, kind)
            option.uplink = task.bits * LN2 / (params.bandwidth * nats[n])
            option.value = base_value(task, option.uplink)
