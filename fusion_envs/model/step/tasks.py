"""Drawing a step: who has which task, where it is, and what its options are."""

import math
from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record
from fusion_envs.core.streams import fork, uniform, within
from fusion_envs.model.providers import PROVIDER_KINDS
from fusion_envs.model.step.links import (
    disturbance,
    fill_options,
    links_of,
    path_gains,
    usual_heights,
)
from fusion_envs.model.step.movement import (
    disc_point,
    lasting_cell,
    nearest_site,
    random_cells,
    walk,
)
from fusion_envs.model.step.slot import Drawn, close

# What each number of a user's stream decides. The user's position takes all from `_PLACE` on.
_ARRIVAL = -2
_CELL, _BITS, _DEADLINE, _WORTH, _PLACE = range(5)

# The labels of a step's streams for links. The users' streams have the labels from 0 up.
_SLOT_LINKS = -2
_STEP_LINKS = -3

_TOKEN_URGENCY = 1e-9
"""A task whose time is worth nothing is weighed with this, or it would get no share at all."""


class Population(NamedTuple):
    """What an episode's steps in one round are drawn from."""

    sites: np.ndarray
    devices: np.ndarray
    walkers: np.ndarray  # Of `WALKER`; empty unless users walk.
    expected: np.ndarray  # (slots, ESs) users with a task.
    tasks_key: int  # Each round has its own.
    walk_key: int  # It lasts for the whole episode.
    seconds: float  # When the round begins.


@kernel
def draw_step(params: Record, population: Population, t: int, drawn: Drawn) -> np.ndarray:
    """Fill `drawn` for step t, and return the users' cells. A slot's first step must come first.

    With flight, the links to UAVs wait until the swarms have moved.
    """
    cells = draw_tasks(params, population, t, drawn)
    links = links_of(params, population.sites, cells, drawn.tasks)
    has_contracts = not (params.flight or params.device_queues)
    kinds = PROVIDER_KINDS if has_contracts else 1  # The first kind is `SERVER`.
    for kind in range(kinds):
        heights = usual_heights(params, kind, links)
        gains = draw_gains(params, population, t, kind, population.sites, links, heights)
        fill_options(params, kind, links, gains, drawn)
    return cells


@kernel
def draw_tasks(params: Record, population: Population, t: int, drawn: Drawn) -> np.ndarray:
    """Fill in the tasks and who has one, with every option closed. Returns the users' cells."""
    tasks = drawn.tasks
    expected = population.expected[t // params.steps_per_slot]
    step_key = fork(population.tasks_key, t)
    user_keys = np.empty(len(tasks), np.int64)
    draws = np.empty((_PLACE, len(tasks)))
    chance = expected.sum() / len(tasks)

    # Each loop does one thing, so that the processor can work on several users at once.
    for j in range(len(tasks)):
        user_keys[j] = fork(step_key, j)
    for j in range(len(tasks)):
        drawn.has_task[j] = not params.sporadic or uniform(user_keys[j], _ARRIVAL) < chance
    for option in drawn.options.ravel():
        close(option)
    for n in range(_PLACE):
        for j in range(len(tasks)):
            draws[n, j] = uniform(user_keys[j], n)
    _fill_tasks(params, population.devices, draws, tasks)

    if params.is_open_field:
        return _place_on_map(params, population, t, user_keys, tasks)
    if params.walking:
        return _walk_on(params, population, t, tasks)
    cells = random_cells(expected, draws[_CELL])
    for j in range(len(tasks)):
        x, y = disc_point(user_keys[j], _PLACE)
        site = population.sites[cells[j]]
        tasks[j].x = site.x + params.coverage * x
        tasks[j].y = site.y + params.coverage * y
    return cells


@kernel
def draw_gains(
    params: Record,
    population: Population,
    t: int,
    kind: int,
    places: np.ndarray,
    links: np.ndarray,
    heights: np.ndarray,
) -> np.ndarray:
    """Each link's SNR at 1 W, for providers of that kind at these places and each link's height."""
    gains = path_gains(params, kind, links, heights)
    terrain_loss_db = params.terrain[2]
    if not (params.shadowing_db or params.fading or terrain_loss_db):
        return gains

    first_step_of_slot = t - t % params.steps_per_slot
    slot_key = fork(fork(population.tasks_key, first_step_of_slot), _SLOT_LINKS)
    step_key = fork(fork(population.tasks_key, t), _STEP_LINKS)
    for n, link in enumerate(links):
        if params.walking:  # The line of sight depends on where the user was when the slot began.
            walker = population.walkers[link.user]
            place = places[link.place]
            ground = math.hypot(walker.slot_x - place.x, walker.slot_y - place.y)
        else:
            ground = math.sqrt(link.square)
        gains[n] *= disturbance(params, link, kind, ground, heights[n], slot_key, step_key)
    return gains


@kernel
def _walk_on(params: Record, population: Population, t: int, tasks: np.ndarray) -> np.ndarray:
    """Put each task where its user has walked to. Returns the users' cells."""
    slot, step = divmod(t, params.steps_per_slot)
    seconds = population.seconds + t * params.step_seconds
    cells = np.empty(len(tasks), np.int64)
    for j in range(len(tasks)):
        walker = population.walkers[j]
        task = tasks[j]
        user_key = fork(population.walk_key, j)
        if step == 0:
            walker.cell = lasting_cell(population.expected[slot], user_key)
        cells[j] = walker.cell
        x, y = walk(params, user_key, seconds, walker)
        site = population.sites[walker.cell]
        task.x, task.y = site.x + x, site.y + y
        if step == 0:
            walker.slot_x, walker.slot_y = task.x, task.y
    return cells


@kernel
def _place_on_map(
    params: Record, population: Population, t: int, user_keys: np.ndarray, tasks: np.ndarray
) -> np.ndarray:
    """Put each task anywhere, or where its user has walked to. Returns the nearest sites."""
    seconds = population.seconds + t * params.step_seconds
    cells = np.empty(len(tasks), np.int64)
    for j, task in enumerate(tasks):
        if params.walking:
            walker = population.walkers[j]
            task.x, task.y = walk(params, fork(population.walk_key, j), seconds, walker)
            if t % params.steps_per_slot == 0:
                walker.slot_x, walker.slot_y = task.x, task.y
        else:
            task.x = params.map_side * uniform(user_keys[j], _PLACE)
            task.y = params.map_side * uniform(user_keys[j], _PLACE + 1)
        cells[j], _ = nearest_site(population.sites, task.x, task.y)
    return cells


@kernel
def _fill_tasks(params: Record, devices: np.ndarray, draws: np.ndarray, tasks: np.ndarray) -> None:
    """Fill in all of each task but its position, from the user's column of uniform `draws`."""
    for j in range(len(tasks)):
        task = tasks[j]
        task.machine = j >= params.human_users
        sizes = params.machine_bits if task.machine else params.human_bits
        task.bits = within(sizes, draws[_BITS, j])
        task.cycles = params.cycles_per_bit * task.bits
        task.radio_power = devices[j].radio_power
        task.energy_value = params.energy_value
        if task.machine:
            task.deadline = within(params.machine_deadline, draws[_DEADLINE, j])
            task.worth = within(params.machine_reward, draws[_WORTH, j])
            task.urgency = task.worth / task.deadline
        else:
            task.deadline = params.human_target
            task.urgency = params.time_value
    derive_from_sizes(params, devices, tasks)


@kernel
def derive_from_sizes(params: Record, devices: np.ndarray, tasks: np.ndarray) -> None:
    """Fill in all that follows from the tasks' cycles and urgencies."""
    for j in range(len(tasks)):
        task = tasks[j]
        device = devices[j]
        task.local_seconds = task.cycles / device.speed
        task.local_energy = task.local_seconds * device.power
        if not task.machine:
            task.worth = task.urgency * task.local_seconds
        if params.unit_weights:
            task.weight = 1.0
        else:
            # With this weight, y² / 2f equals what the users of a provider lose by waiting.
            urgency = task.urgency if task.urgency > 0 else _TOKEN_URGENCY
            task.weight = math.sqrt(2 * urgency * task.cycles)
