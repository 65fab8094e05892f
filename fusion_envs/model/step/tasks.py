"""Drawing a step: who has which task, where it is, and what its options are."""

import math
from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record
from fusion_envs.core.streams import fork, uniform, within
from fusion_envs.model.step.links import disturbance, fill_options, links_of, path_gains
from fusion_envs.model.step.movement import disc_point, lasting_cell, random_cells, walk
from fusion_envs.model.step.slot import ACTIONS

# What each number of a user's stream decides. Its place takes all from `_PLACE` on.
_ARRIVAL, _CELL, _BITS, _DEADLINE, _WORTH, _PLACE = -2, 0, 1, 2, 3, 4
_SLOT_LINKS, _STEP_LINKS = -2, -3  # Users have the labels from 0 up.


class Crowd(NamedTuple):
    """What an episode's steps in one round are drawn from."""

    sites: np.ndarray
    devices: np.ndarray
    walkers: np.ndarray  # Of `WALKER`; empty unless users walk.
    expected: np.ndarray  # (slots, ESs) users with a task.
    tasks_key: int  # The round's.
    walk_key: int  # The episode's.
    seconds: float  # When the round begins.


@kernel
def draw_step(params: Record, crowd: Crowd, t: int, tasks: np.ndarray, options: np.ndarray) -> None:
    """Fill `tasks` and `options` for step t. A slot's first step must come before its others."""
    links, gains = draw_links(params, crowd, t, draw_tasks(params, crowd, t, tasks), tasks)
    fill_options(params, links, gains, tasks, options)
    if params.sporadic:
        withdraw(who_has_a_task(params, crowd, t), options)


@kernel
def draw_tasks(params: Record, crowd: Crowd, t: int, tasks: np.ndarray) -> np.ndarray:
    """Fill `tasks`. Returns the users' cells."""
    # Each loop does one thing, so that the processor can overlap its turns.
    key = fork(crowd.tasks_key, t)
    keys, draws = np.empty(len(tasks), np.int64), np.empty((_PLACE, len(tasks)))
    for j in range(len(tasks)):
        keys[j] = fork(key, j)
    for n in range(_PLACE):
        for j in range(len(tasks)):
            draws[n, j] = uniform(keys[j], n)
    _describe(params, crowd.devices, draws, tasks)

    if params.walking:
        return _walk_on(params, crowd, t, tasks)
    cells = random_cells(crowd.expected[t // params.steps_per_slot], draws[_CELL])
    for j in range(len(tasks)):
        (x, y), site = disc_point(keys[j], _PLACE), crowd.sites[cells[j]]
        tasks[j].x, tasks[j].y = site.x + params.coverage * x, site.y + params.coverage * y
    return cells


@kernel
def draw_links(
    params: Record, crowd: Crowd, t: int, cells: np.ndarray, tasks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The links, and their gains of shape (2, links)."""
    links = links_of(crowd.sites, params.coverage, cells, tasks)
    gains = path_gains(params, links)
    if params.shadowing_db or params.fading or params.terrain[2]:
        slot_key = fork(fork(crowd.tasks_key, t - t % params.steps_per_slot), _SLOT_LINKS)
        _disturb(params, crowd, links, slot_key, fork(fork(crowd.tasks_key, t), _STEP_LINKS), gains)
    return links, gains


@kernel
def who_has_a_task(params: Record, crowd: Crowd, t: int) -> np.ndarray:
    key, has_task = fork(crowd.tasks_key, t), np.ones(len(crowd.devices), np.bool_)
    chance = crowd.expected[t // params.steps_per_slot].sum() / len(has_task)
    for j in range(len(has_task) if params.sporadic else 0):
        has_task[j] = uniform(fork(key, j), _ARRIVAL) < chance
    return has_task


@kernel
def withdraw(has_task: np.ndarray, options: np.ndarray) -> None:
    """Close the options of the users without a task."""
    for j in range(len(options)):
        for action in range(0 if has_task[j] else ACTIONS):
            option = options[j, action]
            option.provider, option.uplink, option.value = -1, 0.0, 0.0


@kernel
def _walk_on(params: Record, crowd: Crowd, t: int, tasks: np.ndarray) -> np.ndarray:
    """Put each task where its user has walked to. Returns the users' cells."""
    slot, step = divmod(t, params.steps_per_slot)
    cells = np.empty(len(tasks), np.int64)
    for j in range(len(tasks)):
        walker, task, own = crowd.walkers[j], tasks[j], fork(crowd.walk_key, j)
        if step == 0:
            walker.cell = lasting_cell(crowd.expected[slot], own)
        x, y = walk(params, own, crowd.seconds + t * params.step_seconds, walker)
        site, cells[j] = crowd.sites[walker.cell], walker.cell
        task.x, task.y = site.x + x, site.y + y
        if step == 0:
            walker.slot_x, walker.slot_y = task.x, task.y
    return cells


@kernel
def _disturb(
    params: Record, crowd: Crowd, links: np.ndarray, slot_key: int, key: int, gains: np.ndarray
) -> None:
    for n, link in enumerate(links):
        ground, site = math.sqrt(link.square), crowd.sites[link.site]
        if params.walking:
            walker = crowd.walkers[link.user]
            ground = math.hypot(walker.slot_x - site.x, walker.slot_y - site.y)
        for by_uav in range(2):
            gains[by_uav, n] *= disturbance(params, link, by_uav, ground, slot_key, key)


@kernel
def _describe(params: Record, devices: np.ndarray, draws: np.ndarray, tasks: np.ndarray) -> None:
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
            task.deadline, task.urgency = params.human_target, params.time_value
    derive_from_sizes(params, devices, tasks)


@kernel
def derive_from_sizes(params: Record, devices: np.ndarray, tasks: np.ndarray) -> None:
    """Fill in all that follows from the tasks' cycles."""
    for j in range(len(tasks)):
        task, device = tasks[j], devices[j]
        task.local_seconds = task.cycles / device.speed
        task.local_energy = task.local_seconds * device.power
        if not task.machine:
            task.worth = params.time_value * task.local_seconds
        # With this weight, y² / 2f equals what the users of a provider lose by waiting.
        task.weight = 1.0 if params.unit_weights else math.sqrt(2 * task.urgency * task.cycles)
