"""The rules of a step with device queues. docs/resources.md tells them under the same numbers.

1. A user may get a task: `can_arrive`.
2. The allocator chooses: see `devices.py`.
3. The task is split between the two queues: `split_tasks`.
4. The processors run: `run_processors`.
5. The radios send: `aim_radios` and `run_radios`.
6. A part whose link has closed goes back to its device: `take_back`.
7. The providers compute: `run_providers`.
8. Tasks end, or are dropped: `end_tasks`.
9. Any swarms move: `move`, in `flight.py`.

One list, `queued`, has the tasks of all users, the oldest first. So a loop over that list meets the
tasks of each queue first in, first out. Times count from the start of the step.
"""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record
from fusion_envs.model.providers import ACTIONS, LOCAL

_ROUNDING = 1e-9
"""Two moments count as one if they differ by less than this share of a step."""


@kernel
def can_arrive(params: Record, task: Record, steps_left: int) -> bool:
    """Rule 1: no task's deadline lies after the episode's end, so idling there gains nothing."""
    return task.deadline <= (steps_left + _ROUNDING) * params.step_seconds


@kernel
def split_tasks(
    step: int,
    tasks: np.ndarray,
    has_task: np.ndarray,
    links: np.ndarray,
    choices: np.ndarray,
    newcomers: np.ndarray,
    usage: np.ndarray,
) -> int:
    """Rule 3: fill `newcomers` with the new tasks, each in its two parts. Returns their number."""
    count = 0
    for j in range(len(tasks)):
        usage[j].provider = -1
        if not has_task[j]:
            continue
        provider = links[j, choices[j].action].provider
        share = choices[j].share if provider >= 0 else 0.0
        if share > 0:
            usage[j].provider = provider

        task = tasks[j]
        job = newcomers[count]
        job.user = j
        job.step = step
        job.provider = usage[j].provider
        job.urgency = task.urgency
        job.deadline = task.deadline
        job.age = 0.0
        job.local_cycles = (1 - share) * task.cycles
        job.bits = share * task.bits
        job.remote_cycles = share * task.cycles
        job.energy = 0.0
        job.returned = False
        job.dropped = False
        job.served = share > 0
        job.host = job.provider
        job.wait = 0.0
        job.weight = 1.0
        job.spared_cycles = 0.0
        count += 1
    return count


@kernel
def run_processors(
    params: Record,
    devices: np.ndarray,
    choices: np.ndarray,
    queued: np.ndarray,
    done_at: np.ndarray,
    usage: np.ndarray,
) -> None:
    """Rule 4: each processor works through its queue. `done_at` gets when it left each task."""
    clocks = np.zeros(len(devices))
    for n, job in enumerate(queued):
        if job.local_cycles == 0:
            continue
        j = job.user
        frequency = choices[j].frequency
        speed = frequency * devices[j].speed
        seconds, cycles = _work(params, job, job.local_cycles, speed, clocks[j])
        job.local_cycles -= cycles
        usage[j].computed += cycles
        _spend(frequency**3 * devices[j].power * seconds, job, usage[j])
        clocks[j] += seconds
        done_at[n] = clocks[j]


@kernel
def aim_radios(
    params: Record,
    links: np.ndarray,
    choices: np.ndarray,
    queued: np.ndarray,
    usage: np.ndarray,
    traffic: np.ndarray,
) -> None:
    """Rule 5: a radio sends to the provider of its first part, unless its power is 0."""
    for j in range(len(usage)):
        usage[j].target = -1
    for job in queued:
        j = job.user
        if job.bits > 0 and usage[j].target < 0 and choices[j].power > 0:
            usage[j].target = job.provider
            traffic[job.provider].senders += 1
    for j, user in enumerate(usage):
        if user.target >= 0:
            user.band = params.bandwidth / _sharers(params, traffic[user.target])
            user.sinr = choices[j].power * links[j, action_to(links[j], user.target)].snr


@kernel
def _sharers(params: Record, load: Record) -> int:
    return load.senders if params.shared_band else 1


@kernel
def run_radios(
    params: Record,
    devices: np.ndarray,
    choices: np.ndarray,
    queued: np.ndarray,
    uploaded_at: np.ndarray,
    usage: np.ndarray,
    traffic: np.ndarray,
) -> None:
    """Rule 5: each radio sends to its target. `uploaded_at` gets when it left each task."""
    clocks = np.zeros(len(devices))
    has_stopped = np.zeros(len(devices), np.bool_)
    for n, job in enumerate(queued):
        j = job.user
        target = usage[j].target
        if job.bits == 0 or target < 0 or has_stopped[j]:
            continue
        if _time_for(params, job, clocks[j]) == 0:  # The step is over, or the task is dropped.
            continue
        if job.provider != target:
            has_stopped[j] = True
            continue

        rate = usage[j].band * bits_per_hertz(usage[j].sinr)
        seconds, bits = _work(params, job, job.bits, rate, clocks[j])
        job.bits -= bits
        usage[j].sent += bits
        usage[j].crowding += seconds * (1 - 1 / _sharers(params, traffic[target]))
        _spend(choices[j].power * devices[j].radio_power * seconds, job, usage[j])
        clocks[j] += seconds
        uploaded_at[n] = clocks[j]
        if job.bits == 0:
            traffic[target].uploads += 1


@kernel
def take_back(links: np.ndarray, queued: np.ndarray) -> None:
    """Rule 6: a part that can no longer be uploaded goes to the processor, with all its cycles.

    A step's links are known when it begins. So this happens first, and the allocator sees it.
    """
    for job in queued:
        if job.bits > 0 and action_to(links[job.user], job.provider) == LOCAL:
            job.local_cycles += job.remote_cycles + job.spared_cycles
            job.remote_cycles = 0.0
            job.spared_cycles = 0.0
            job.wait = 0.0
            job.bits = 0.0
            job.returned = True


@kernel
def run_providers(
    params: Record,
    devices: np.ndarray,
    hosts: np.ndarray,
    queued: np.ndarray,
    uploaded_at: np.ndarray,
    done_at: np.ndarray,
    usage: np.ndarray,
    traffic: np.ndarray,
) -> None:
    """Rule 7: the parts that a provider holds in the step share its speed, by their weights.

    A part with a `wait` first lets that pass. Without an extension, all are equal and none waits.
    """
    weights = np.zeros(len(hosts))
    for n, job in enumerate(queued):
        if job.wait > 0 and job.bits == 0:
            seconds, passed = _work(params, job, job.wait, 1.0, uploaded_at[n])
            job.wait -= passed
            uploaded_at[n] += seconds
        done_at[n] = max(done_at[n], uploaded_at[n])  # It ends then, if it has no remote cycles.
        if _is_held(params, job, uploaded_at[n]):
            traffic[job.host].parts += 1
            traffic[job.host].cost = hosts[job.host].upkeep
            weights[job.host] += job.weight

    for n, job in enumerate(queued):
        if not _is_held(params, job, uploaded_at[n]):
            continue
        host = hosts[job.host]
        load = traffic[job.host]
        if weights[job.host] > 0:
            speed = host.speed * job.weight / weights[job.host]
        else:
            speed = host.speed / load.parts
        seconds, cycles = _work(params, job, job.remote_cycles, speed, uploaded_at[n])
        job.remote_cycles -= cycles
        done_at[n] = max(done_at[n], uploaded_at[n] + seconds)
        usage[job.user].crowding += seconds * (1 - 1 / load.parts)

        device = devices[job.user]
        load.computed += cycles
        load.cost += cycles * host.cycle_cost
        load.saving += cycles / device.speed * (job.urgency + params.energy_value * device.power)


@kernel
def _is_held(params: Record, job: Record, uploaded_at: float) -> bool:
    """Whether the task has a part at its host, with any of the step left for that part."""
    is_ready = job.bits == 0 and job.wait == 0 and job.remote_cycles > 0
    return is_ready and _time_for(params, job, uploaded_at) > 0


@kernel
def end_tasks(
    params: Record,
    step: int,
    queued: np.ndarray,
    done_at: np.ndarray,
    ended: np.ndarray,
    usage: np.ndarray,
) -> int:
    """Rule 8: move the tasks that are done or dropped to `ended`, and charge each user.

    Returns how many have ended. The others close up at the front of `queued`.
    """
    count = 0
    for n, job in enumerate(queued):
        is_done = job.local_cycles + job.bits + job.wait + job.remote_cycles == 0
        is_due = job.deadline - job.age <= (1 + _ROUNDING) * params.step_seconds
        if is_done:
            seconds = done_at[n]
        elif is_due:
            seconds = job.deadline - job.age
        else:
            seconds = params.step_seconds
        user = usage[job.user]
        user.delay += seconds
        user.cost += job.urgency * seconds

        if is_done or is_due:
            job.dropped = not is_done
            job.age = job.deadline if job.dropped else job.age + seconds
            user.ended += 1
            user.dropped += job.dropped
            user.latency += job.age
            ended[count] = job
            count += 1
        else:
            job.age = (step + 1 - job.step) * params.step_seconds  # A sum would gather errors.
            user.tasks += 1
            user.cycles += job.local_cycles
            user.bits += job.bits
            queued[n - count] = job  # The loop has already passed that place.

    for user in usage:
        user.cost += params.energy_value * user.energy + params.drop_cost * user.dropped
    return count


@kernel
def bits_per_hertz(snr: float) -> float:
    """Shannon's log₂(1 + SNR)."""
    return math.log1p(snr) / math.log(2)


@kernel
def usual_rate(params: Record, link: Record, power: float) -> float:
    """A link's rate at its mean SNR and that share of the power, if its rivals stay (bit/s)."""
    return params.bandwidth / (1 + link.rivals) * bits_per_hertz(power * link.mean_snr)


@kernel
def action_to(links: np.ndarray, provider: int) -> int:
    """The action by which a user with these links reaches a provider, or `LOCAL` if none does."""
    for action in range(1, ACTIONS):
        if links[action].provider == provider:
            return action
    return LOCAL


@kernel
def _time_for(params: Record, job: Record, start: float) -> float:
    """For how long a task can be worked on from that moment: until the step ends, or it is due."""
    seconds = min(params.step_seconds, job.deadline - job.age) - start
    return seconds if seconds > _ROUNDING * params.step_seconds else 0.0


@kernel
def _work(
    params: Record, job: Record, amount: float, rate: float, start: float
) -> tuple[float, float]:
    """Work on so many cycles or bits of a task. Returns the time taken, and the amount done."""
    seconds = _time_for(params, job, start)
    if seconds > 0 and amount <= rate * (seconds + _ROUNDING * params.step_seconds):
        return min(amount / rate, seconds), amount
    return seconds, rate * seconds


@kernel
def _spend(joules: float, job: Record, user: Record) -> None:
    job.energy += joules
    user.energy += joules
