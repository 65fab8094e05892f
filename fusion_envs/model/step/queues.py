"""Tasks that keep their seats: how they run, and what they leave to the next step's users.

The paper's slot is the case in which every task runs to its end at once.
"""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record, record_type
from fusion_envs.model.providers import ACTIONS, LOCAL, POOL, kind_of
from fusion_envs.model.step.equations import energy_saving, patience, waiting_loss
from fusion_envs.model.step.slot import close

RESULT = record_type(
    host="i8 The provider at which the user held a seat in the step, or -1",
    money="f8 What it accrued in the step, before the price",
    share="f8 Its share of that provider's processor",
    computing="f8 For how long it computed in the step (s)",
    stayed="f8 For how long it held that seat in the step (s)",
    late="? Whether its offloaded task ended in the step, and late",
    latency="f8 Of its offloaded task, if that ended in the step (s); else NaN",
)


@kernel
def update_hosts(params: Record, deployed: np.ndarray, hosts: np.ndarray) -> None:
    """Make `hosts` the `deployed` providers as they run in one step, with a step's upkeep.

    With queues, a provider that has closed loses only its seats: its tasks still need its speed.
    """
    for p in range(len(hosts)):
        if deployed[p].seats or not params.queues:
            hosts[p] = deployed[p]
            hosts[p].upkeep /= params.steps_per_slot
        hosts[p].seats = deployed[p].seats


@kernel
def take_stock(
    running: np.ndarray, hosts: np.ndarray, backlogs: np.ndarray, providers: np.ndarray
) -> None:
    """Fill `backlogs`, except for their windows, and the `providers` that newcomers meet."""
    for p in range(len(hosts)):
        backlog = backlogs[p]
        backlog.seats = hosts[p].seats
        backlog.speed = hosts[p].speed
        backlog.held = 0
        backlog.cycles = 0.0
        backlog.weight = 0.0
        backlog.impatience = 0.0
    for job in running:
        if job.provider >= 0:
            backlog = backlogs[job.provider]
            backlog.held += 1
            backlog.cycles += job.cycles
            backlog.weight += job.weight
            backlog.impatience += job.urgency * job.cycles / job.weight
    for p in range(len(hosts)):
        providers[p] = hosts[p]
        providers[p].seats = max(0, hosts[p].seats - backlogs[p].held)
        if backlogs[p].held:  # A provider in use pays its upkeep anyway, so no newcomer causes it.
            providers[p].upkeep = 0.0


@kernel
def allow_for_backlogs(
    tasks: np.ndarray,
    drawn: np.ndarray,
    running: np.ndarray,
    backlogs: np.ndarray,
    options: np.ndarray,
) -> None:
    """Fill `options` so that the step is an ordinary slot of the users who are not busy.

    A newcomer loses κ·r·y₀/(γ·f) to the tasks in progress, and costs them K₀·γ/f.
    """
    for j in range(len(tasks)):
        task = tasks[j]
        if running[j].provider >= 0:  # A busy user has no option.
            for action in range(ACTIONS):
                close(options[j, action])
            continue
        impatience = task.urgency * task.cycles / task.weight
        for action in range(ACTIONS):
            options[j, action] = drawn[j, action]
            option = options[j, action]
            if option.provider >= 0 and backlogs[option.provider].held:
                backlog = backlogs[option.provider]
                losses = impatience * backlog.weight + backlog.impatience * task.weight
                option.value -= losses / backlog.speed


@kernel
def steps_held(task: Record, seconds: float, step_seconds: float) -> int:
    """The steps for which a task of that latency keeps its seat."""
    seconds = min(seconds, patience(task, 0.0))
    # The cap keeps the count within an integer, and the margin keeps a whole count as it is.
    return max(1, math.ceil(min(seconds / step_seconds, 1e9) - 1e-9))


@kernel
def start_tasks(
    tasks: np.ndarray,
    options: np.ndarray,
    profile: np.ndarray,
    running: np.ndarray,
    results: np.ndarray,
) -> None:
    """Start the admitted tasks. Each earns its worth and its energy saving at once."""
    for j in range(len(tasks)):
        results[j].money = 0.0
        if profile[j] != LOCAL:
            task = tasks[j]
            option = options[j, profile[j]]
            job = running[j]
            job.provider = option.provider
            job.machine = task.machine
            job.upload = option.uplink
            job.cycles = task.cycles
            job.weight = task.weight
            job.urgency = task.urgency
            job.deadline = task.deadline
            job.age = 0.0
            results[j].money = task.worth + energy_saving(task, option.uplink)


@kernel
def run_tasks(
    params: Record,
    seconds: float,
    running: np.ndarray,
    hosts: np.ndarray,
    results: np.ndarray,
    tally: Record,
) -> None:
    """Run the tasks in progress for that long, at the shares of Eq. 12.

    Each second costs a task its urgency κ.
    """
    weights, held = np.zeros((2, len(hosts)))
    for job in running:
        if job.provider >= 0:
            weights[job.provider] += job.weight
            held[job.provider] += 1
    for p in range(len(hosts)):
        if weights[p]:
            tally.net_utility -= hosts[p].upkeep
        if kind_of(p) == POOL:
            # A pool that took over a larger one's tasks holds more than its seats.
            tally.served_by_uavs += min(held[p], hosts[p].seats) / params.steps_per_slot

    for j in range(len(running)):
        job = running[j]
        result = results[j]
        p = job.provider
        result.host = p
        result.latency = np.nan
        if p >= 0:
            result.share = job.weight / weights[p]
            _run_task(params, seconds, hosts[p].speed * result.share, job, result, tally)


@kernel
def _run_task(
    params: Record, seconds: float, rate: float, job: Record, result: Record, tally: Record
) -> None:
    """Run one task for that long at `rate` cycles a second, and free its seat if it ends."""
    needed = job.upload + job.cycles / rate
    # At its deadline an MU has nothing left to lose (Eq. 17). A queue then drops its task.
    patient_seconds = patience(job, job.age)
    stay = min(needed, patient_seconds) if params.queues else needed
    ends = stay <= seconds

    result.money -= waiting_loss(job, min(stay, seconds), patient_seconds)
    result.stayed = min(stay, seconds)
    result.computing = max(0.0, result.stayed - job.upload)
    result.late = ends & (job.age + needed > job.deadline)  # Unlike `and`, `&` needs no branch.
    tally.net_utility += result.money
    if ends:
        result.latency = job.age + stay
        job.provider = -1
        tally.served_seconds += result.latency
        tally.timely += not result.late
    else:
        job.cycles -= rate * result.computing
        job.upload = max(0.0, job.upload - seconds)
        job.age += seconds
