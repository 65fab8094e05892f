"""The driver's kernels: the model's rules, applied to every episode of a batch."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.streams import fork
from fusion_envs.engine.state import Arrays, Carried, Outcome, Round, Step
from fusion_envs.model.metrics import TALLY
from fusion_envs.model.providers import SERVER, kind_of
from fusion_envs.model.step.outcome import admit, tally_choices
from fusion_envs.model.step.queues import board, offer, run, take_stock, update_hosts
from fusion_envs.model.step.slot import drawn_at
from fusion_envs.model.step.tasks import Crowd, draw_step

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
def crowd_of(round_: Arrays, e: int) -> Crowd:
    own = Round(*round_)
    arrays, key = (own.sites[e], own.devices[e], own.walkers[e], own.expected[e]), own.keys[e]
    return Crowd(*arrays, key.tasks, key.walks, key.seconds)


@kernel
def draw(round_: Arrays, t: int, drawn: Arrays) -> None:
    own = Round(*round_)
    for e in range(len(own.keys)):
        draw_step(own.parameters[0], crowd_of(round_, e), t, drawn_at(drawn, e))


@kernel
def take_in(
    parameters: np.ndarray, t: int, left: int, deployed: np.ndarray, carried_: Arrays, step_: Arrays
) -> None:
    """Complete step t, given the tasks in progress. The episode has `left` steps to go."""
    params, (running, hosts), step = parameters[0], Carried(*carried_), Step(*step_)
    slot = t // params.steps_per_slot
    for e in range(len(hosts)):
        update_hosts(params, deployed[slot, e], hosts[e])
        take_stock(running[e], hosts[e], step.backlogs[e], step.providers[e])
        offer(step.tasks[e], step.drawn[e], running[e], step.backlogs[e], step.options[e])
        for j, job in enumerate(running[e]):
            step.running[e, j] = job
        for p, backlog in enumerate(step.backlogs[e]):
            is_server, end = kind_of(p) == SERVER, slot
            while not is_server and end < len(deployed) and deployed[end][e][p].seats:
                end += 1
            steps = left if is_server else max(0, end * params.steps_per_slot - t)
            backlog.window = steps * params.step_seconds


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
        board(tasks, options, profile, carried.running[e], results)
        if not len(step.backlogs):
            update_hosts(params, providers, carried.hosts[e])
        run(params, seconds, carried.running[e], carried.hosts[e], results, tally)
        for p in range(len(refused)):
            outcome.first_refused[e, p] = refused[p]
        outcome.net_utility[e], outcome.polls[e] = tally.net_utility - before, 0
