"""The driver's kernels: the model's rules, applied to every episode of a batch."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record
from fusion_envs.core.streams import fork
from fusion_envs.engine.state import Arrays, Carried, Outcome, Round, Step
from fusion_envs.model.metrics import TALLY
from fusion_envs.model.providers import LOCAL, POOL, SERVER, kind_of, place_of
from fusion_envs.model.step.outcome import admit, tally_choices
from fusion_envs.model.step.queues import board, offer, run, take_stock, update_hosts
from fusion_envs.model.step.slot import drawn_at
from fusion_envs.model.step.tasks import Population, draw_step

_BLANK = np.zeros(1, TALLY)


@kernel
def slot_of(step: Step, e: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return step.tasks[e], step.options[e], step.providers[e]


@kernel
def load(round_: Arrays, e: int, sites: np.ndarray, devices: np.ndarray, users: np.ndarray) -> None:
    own = Round(*round_)
    for j in range(len(devices)):
        own.devices[e, j] = devices[j]
    for i in range(len(sites)):
        own.sites[e, i] = sites[i]
        for t in range(users.shape[1]):
            own.expected[e, t, i] = users[i, t]


@kernel
def place(providers: np.ndarray, all_providers: np.ndarray, e: int) -> None:
    for t, p in np.ndindex(providers.shape):
        all_providers[t, e, p] = providers[t, p]


@kernel
def changed_slots(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    changed = np.zeros(len(after), np.bool_)
    for t in range(len(after)):
        for old, new in zip(before[t].flat, after[t].flat):  # noqa: B905
            changed[t] |= old.seats != new.seats or old.speed != new.speed
            changed[t] |= old.cycle_cost != new.cycle_cost
    return np.flatnonzero(changed)


@kernel
def population_of(round_: Arrays, e: int) -> Population:
    own = Round(*round_)
    arrays, key = (own.sites[e], own.devices[e], own.walkers[e], own.expected[e]), own.keys[e]
    return Population(*arrays, key.tasks, key.walks, key.seconds)


@kernel
def draw(round_: Arrays, t: int, drawn: Arrays, cells: np.ndarray) -> None:
    own = Round(*round_)
    for e in range(len(own.keys)):
        found = draw_step(own.parameters[0], population_of(round_, e), t, drawn_at(drawn, e))
        for j in range(cells.shape[1]):
            cells[e, j] = found[j]


@kernel
def take_in(
    parameters: np.ndarray, t: int, left: int, deployed: np.ndarray, carried_: Arrays, step_: Arrays
) -> None:
    """Complete step t, given the tasks in progress. The episode has `left` steps to go."""
    params, (running, hosts, swarms), step = parameters[0], Carried(*carried_), Step(*step_)
    slot = t // params.steps_per_slot
    for e in range(len(hosts)):
        update_hosts(params, deployed[slot, e], hosts[e])
        take_stock(running[e], hosts[e], step.backlogs[e], step.providers[e])
        offer(step.tasks[e], step.drawn[e], running[e], step.backlogs[e], step.options[e])
        for j, job in enumerate(running[e]):
            step.running[e, j] = job
        for p, backlog in enumerate(step.backlogs[e]):
            if not backlog.seats:
                backlog.window = 0.0
            elif kind_of(p) == SERVER:
                backlog.window = left * params.step_seconds
            elif params.flight:
                stay = params.step_seconds + swarms[e, place_of(p)].spare
                backlog.window = min(stay, left * params.step_seconds)
            else:
                end = slot
                while end < len(deployed) and deployed[end][e][p].seats:
                    end += 1
                backlog.window = (end * params.steps_per_slot - t) * params.step_seconds


@kernel
def play_step(
    round_: Arrays,
    t: int,
    seconds: float,
    step_: Arrays,
    choices: np.ndarray,
    carried_: Arrays,
    outcome_: Arrays,
) -> None:
    """Admit the users, and run all tasks for that long."""
    own, step, outcome = Round(*round_), Step(*step_), Outcome(*outcome_)
    params, carried = own.parameters[0], Carried(*carried_)
    slot = t // params.steps_per_slot
    for e in range(len(choices)):
        tasks, options, providers = arrays = slot_of(step, e)
        profile, results, tally = outcome.profiles[e], outcome.results[e], own.tallies[e, slot]
        if t % params.steps_per_slot == 0:
            own.tallies[e, slot] = _BLANK[0]
        before = tally.net_utility
        refused = admit(options, providers, choices[e], fork(own.keys[e].admission, t), profile)
        tally_choices(arrays, step.has_task[e], choices[e], profile, outcome.polls[e], tally)
        _count(t % params.steps_per_slot > 0, step.has_task[e], profile, own.counts[e, slot])
        board(tasks, options, profile, carried.running[e], results)
        if not len(step.backlogs):
            update_hosts(params, providers, carried.hosts[e])
        run(params, seconds, carried.running[e], carried.hosts[e], results, tally)
        if params.flight:
            _book_swarms(
                params, tasks, profile, carried.hosts[e], results, carried.swarms[e], tally
            )
        for p in range(len(refused)):
            outcome.first_refused[e, p] = refused[p]
        outcome.net_utility[e], outcome.polls[e] = tally.net_utility - before, 0


@kernel
def _count(goes_on: bool, has_task: np.ndarray, profile: np.ndarray, counts: np.ndarray) -> None:
    for j in range(len(counts)):
        counts[j].tasks = goes_on * counts[j].tasks + has_task[j]
        counts[j].served = goes_on * counts[j].served + (profile[j] != LOCAL)


@kernel
def _book_swarms(
    params: Record,
    tasks: np.ndarray,
    profile: np.ndarray,
    hosts: np.ndarray,
    results: np.ndarray,
    swarms: np.ndarray,
    tally: Record,
) -> None:
    """Add the swarms' flight to the tally, and give each its part of the step's welfare."""
    is_used = np.zeros(len(swarms), np.bool_)
    for swarm in swarms:
        swarm.served, swarm.welfare = 0, -swarm.cost
        tally.fleet_cost += swarm.cost
        tally.uav_energy += swarm.energy
        tally.forced_returns += swarm.forced
        tally.seat_slots += swarm.airborne * swarm.seats / params.steps_per_slot
    for j, result in enumerate(results):
        if result.host >= 0 and kind_of(result.host) == POOL:
            k, host, is_new = place_of(result.host), hosts[result.host], profile[j] != LOCAL
            costs = is_new * host.cycle_cost * tasks[j].cycles + (not is_used[k]) * host.upkeep
            swarms[k].welfare += result.money - costs
            swarms[k].served += is_new
            is_used[k] = True
