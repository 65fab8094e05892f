"""Which places cover a user, and how long an upload to each takes."""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.core.streams import fork, normal, uniform
from fusion_envs.core.vector_math import LN2, exp_all, log_all
from fusion_envs.model.providers import POOL, VISIBLE_PLACES, action_for, provider_at
from fusion_envs.model.step.equations import base_value
from fusion_envs.model.step.movement import nearest_site
from fusion_envs.model.step.slot import Drawn

LINK = record_type(
    user="i8",
    rank="i8 0 for the user's nearest place",
    place="i8",
    square="f8 The distance on the ground, squared (m²)",
)
_SHADOW, _SIGHT, _FADING = range(3)  # The labels of a link's random streams.
STRIPS = 64
"""The number of lists of swarms. Strips of the map that are this far apart share a list."""


@kernel
def links_of(params: Record, sites: np.ndarray, cells: np.ndarray, tasks: np.ndarray) -> np.ndarray:
    """A `LINK` from each user to each of the nearest sites that cover it. Cell -1 has none."""
    neighbours, counts = _neighbours(sites, 2 * params.coverage)
    own_site_covers = not params.is_open_field
    return _nearest(sites, params.coverage, neighbours, counts, cells, own_site_covers, tasks)


@kernel
def links_to_swarms(swarms: np.ndarray, radius: float, tasks: np.ndarray) -> np.ndarray:
    """A `LINK` from each user to each of the nearest swarms in the air that cover it.

    Swarms may be anywhere. So the map is cut from west to east into strips, each one radius wide,
    and a user tries only the swarms that are near its strip.
    """
    candidates = np.empty((STRIPS, len(swarms)), np.int32)
    counts = np.zeros(STRIPS, np.int64)
    for k, swarm in enumerate(swarms):
        if not swarm.airborne:
            continue
        middle = int(np.floor(swarm.x / radius))
        # A swarm reaches one strip to each side. The second strip allows for rounding.
        for strip in range(middle - 2, middle + 3):
            row = strip % STRIPS
            candidates[row, counts[row]] = k
            counts[row] += 1
    strips = np.array([int(np.floor(task.x / radius)) % STRIPS for task in tasks], np.int64)
    return _nearest(swarms, radius, candidates, counts, strips, False, tasks)


@kernel
def _nearest(
    places: np.ndarray,
    radius: float,
    candidates: np.ndarray,
    counts: np.ndarray,
    groups: np.ndarray,
    own_site_covers: bool,
    tasks: np.ndarray,
) -> np.ndarray:
    """Each user's links to the `VISIBLE_PLACES` nearest places that cover it.

    User j is in the group `groups[j]`, a cell or a strip, and tries the first `counts[group]`
    places of `candidates[group]`. With `own_site_covers`, a cell's site covers all its users,
    whatever the rounding.

    No processor can predict these comparisons, so none is a branch. Each link is written at the
    end of the list, and `total` then grows by 1 to keep the link, or by 0 to drop it.
    """
    links = np.empty(len(tasks) * VISIBLE_PLACES + len(places), LINK)
    total = 0
    for j in range(len(tasks)):
        group = groups[j]
        if group < 0:
            continue

        # List the candidates that cover the user.
        first = total
        for n in range(counts[group]):
            i = candidates[group, n]
            square = (tasks[j].x - places[i].x) ** 2 + (tasks[j].y - places[i].y) ** 2
            link = links[total]
            link.user = j
            link.rank = 0
            link.place = i
            link.square = square
            total += (square <= radius**2) | (own_site_covers & (i == group))

        # Of each two links, the farther one moves down a rank. In a tie, the later one does.
        for later in range(first + 1, total):
            for earlier in range(first, later):
                later_is_nearer = links[later].square < links[earlier].square
                links[later].rank += 1 - later_is_nearer
                links[earlier].rank += later_is_nearer

        # Keep only the nearest.
        if total - first > VISIBLE_PLACES:
            end = total
            total = first
            for n in range(first, end):
                links[total] = links[n]
                total += links[n].rank < VISIBLE_PLACES
    return links[:total]


@kernel
def rehouse(
    params: Record, sites: np.ndarray, tasks: np.ndarray, has_moved: np.ndarray, cells: np.ndarray
) -> None:
    """Put each user who has moved in the cell of the nearest site.

    Except on an open field, a user whom no site covers gets the cell -1.
    """
    for j, task in enumerate(tasks):
        if has_moved[j]:
            nearest, square = nearest_site(sites, task.x, task.y)
            cells[j] = nearest if params.is_open_field or square <= params.coverage**2 else -1


@kernel
def _neighbours(sites: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """For each site, a row that begins with the sites within `reach`, and their count.

    No other site can cover a user of its cell.
    """
    neighbours = np.empty((len(sites), len(sites)), np.int32)
    counts = np.zeros(len(sites), np.int64)
    for i in range(len(sites)):
        for other in range(len(sites)):
            neighbours[i, counts[i]] = other
            square = (sites[i].x - sites[other].x) ** 2 + (sites[i].y - sites[other].y) ** 2
            counts[i] += square <= reach**2  # As in `_nearest`, this keeps or drops the entry.
    return neighbours, counts


@kernel
def usual_heights(params: Record, kind: int, links: np.ndarray) -> np.ndarray:
    """For each link, the height of a provider of that kind."""
    heights = np.empty(len(links))
    heights[:] = params.uav_height if kind == POOL else params.server_height
    return heights


@kernel
def heights_of_swarms(swarms: np.ndarray, links: np.ndarray) -> np.ndarray:
    heights = np.empty(len(links))
    for n in range(len(links)):
        heights[n] = swarms[links[n].place].height
    return heights


@kernel
def path_gains(params: Record, kind: int, links: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Each link's SNR at 1 W, by distance alone: the gain at 1 m, over distance ** path loss.

    `heights` has that of each link's receiver.
    """
    if kind == POOL:
        path_loss = params.uav_path_loss
        gain_db = params.uav_gain_db
    else:
        path_loss = params.server_path_loss
        gain_db = params.server_gain_db

    gains = np.empty(len(links))
    for n in range(len(links)):
        gains[n] = links[n].square + heights[n] * heights[n]
    # The power is taken by a logarithm and an exponential, which use vector instructions.
    log_all(gains)
    gains *= -0.5 * path_loss
    exp_all(gains)
    gains *= 10 ** (gain_db / 10)
    return gains


@kernel
def disturbance(
    params: Record,
    link: Record,
    kind: int,
    ground: float,
    height: float,
    slot_key: int,
    step_key: int,
) -> float:
    """The factor on a link's gain from shadowing, terrain and fading.

    `ground` is the distance that decides, for the whole slot, whether a UAV is in sight.
    """
    provider = provider_at(link.place, kind)
    lasting_key = fork(fork(slot_key, link.user), provider)
    factor = 1.0
    if params.shadowing_db:
        factor *= 10 ** (params.shadowing_db * normal(fork(lasting_key, _SHADOW), 0) / 10)

    a, b, loss_db = params.terrain[0], params.terrain[1], params.terrain[2]
    if kind == POOL and loss_db:
        degrees = math.degrees(math.atan2(height, ground))
        odds_against_sight = a * math.exp(-b * (degrees - a))
        if uniform(fork(lasting_key, _SIGHT), 0) * (1 + odds_against_sight) >= 1:
            factor *= 10 ** (-loss_db / 10)

    if params.fading:
        # The factor is |h|², scaled to a mean of 1. h is a fixed ray plus scatter, in the ratio K.
        fading_key = fork(fork(fork(step_key, link.user), provider), _FADING)
        real = math.sqrt(2 * params.rician_k) + normal(fading_key, 0)
        imaginary = normal(fading_key, 1)
        factor *= (real * real + imaginary * imaginary) / (2 * params.rician_k + 2)
    return factor


@kernel
def fill_options(
    params: Record, kind: int, links: np.ndarray, gains: np.ndarray, drawn: Drawn
) -> None:
    """Open an option at the Shannon rate for each link that is strong enough. Overwrites gains.

    With device queues a user without a new task has options too, as it may still be sending.
    """
    tasks, has_task, options = drawn
    nats = gains  # The same memory comes to hold ln(1 + SNR), the rate for each hertz.
    for n in range(len(links)):
        snr = tasks[links[n].user].radio_power * gains[n]
        # A link that is too weak gets ln(1) = 0. The product saves a branch for each link.
        nats[n] = 1 + snr * (snr >= params.min_snr)
    log_all(nats)
    is_for_all = params.device_queues
    for n in range(len(links)):
        link = links[n]
        if (has_task[link.user] | is_for_all) and nats[n] > 0:
            task = tasks[link.user]
            option = options[link.user, action_for(link.rank, kind)]
            option.provider = provider_at(link.place, kind)
            option.uplink = task.bits * LN2 / (params.bandwidth * nats[n])
            option.value = base_value(task, option.uplink)


@kernel
def snr_of(params: Record, task: Record, option: Record) -> float:
    """The SNR at the user's full power, from which `fill_options` made an open option."""
    return math.expm1(task.bits * LN2 / (params.bandwidth * option.uplink))
