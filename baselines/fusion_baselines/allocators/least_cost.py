"""The best rule that we know for device queues: it puts a price on everything."""

import math
from typing import NamedTuple

import numpy as np

from fusion_baselines.allocators.estimates import radio_seconds
from fusion_envs import Allocation, Devices
from fusion_envs.core import Record, kernel
from fusion_envs.model import (
    CHOICE,
    LOCAL,
    allocation_of,
    bits_per_hertz,
    checked_devices,
    usual_rate,
)

_SHARES = 20
_POWERS = 10
"""So many even steps of the share and of the power are tried."""
_SLACK = 1.0001
"""Rounding must not put a deadline out of reach that full speed just meets."""


class Constants(NamedTuple):
    """The rule's constants. tests/benchmarks/least_cost.py searches them, on training episodes.

    Charges and values are for a second, in multiples of the users' mean κ.
    """

    band_charge: float = 2.4
    """For the time that is taken from others on a band."""
    provider_charge: float = 18.0
    """The same for the whole of a provider's processor."""
    processor_value: float = 0.7
    """What it is worth to end the processor's work sooner."""
    radio_value: float = 0.6
    """The same for the radio's work, on top of the κ of the tasks in its queue."""
    usual_parts: float = 3.0
    """At a busy provider a new part expects to meet so many others,"""
    lasting_share: float = 0.65
    """plus this share of those of the last step. Trusting all of them makes users move in herds."""
    safe_share: float = 0.5
    """The risk of a drop rises evenly from 0 at this share of the deadline to 1 at the deadline."""


class LeastCost:
    """Each user takes the provider and share with the least expected cost for its new task.

    That cost has the task's latency and energy, its risk of a drop, and a charge for the time that
    it takes from others. Frequency and power weigh energy against time. No energy is spent on
    hurrying for a deadline that is out of reach. Each user needs only its own observation.
    """

    stateless = True

    def __init__(self, **constants: float) -> None:
        self.constants = Constants._make(map(float, Constants(**constants)))

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        devices = checked_devices(devices)
        choices = _choose(
            devices.parameters,
            self.constants,
            devices.has_task,
            devices.tasks,
            devices.queues,
            devices.links,
            devices.providers,
        )
        return allocation_of(choices)


@kernel
def _choose(
    parameters: np.ndarray,
    constants: Constants,
    has_task: np.ndarray,
    tasks: np.ndarray,
    queues: np.ndarray,
    links: np.ndarray,
    hosts: np.ndarray,
) -> np.ndarray:
    params = parameters[0]
    choices = np.zeros(len(tasks), CHOICE)
    for j, choice in enumerate(choices):
        task, device = tasks[j], queues[j]
        local_cycles = 0.0
        radio_urgency = device.radio_urgency
        if has_task[j]:
            _place_task(params, constants, task, device, links[j], hosts, choice)
            local_cycles = (1 - choice.share) * task.cycles
            if choice.action != LOCAL:
                radio_urgency += task.urgency

        choice.frequency = _frequency(params, constants, device, task, local_cycles)
        target = choice.action if device.target == LOCAL else device.target
        if target != LOCAL:
            choice.power = _power(params, constants, device, links[j, target].snr, radio_urgency)
    return choices


@kernel
def _place_task(
    params: Record,
    constants: Constants,
    task: Record,
    device: Record,
    links: np.ndarray,
    hosts: np.ndarray,
    choice: Record,
) -> None:
    """Set the choice's action and share."""
    seconds, cost = _on_device(params, constants, device, task, task.cycles)
    least = cost + _cost_of_latency(params, constants, task, seconds)
    shares = _SHARES if params.decides_share else 1
    for action, link in enumerate(links):
        if link.provider < 0:
            continue
        # A busy radio keeps to its provider: a change would waste the rest of a step.
        if device.target != LOCAL and action != device.target:
            continue
        power = _power(
            params, constants, device, link.mean_snr, device.radio_urgency + task.urgency
        )
        waiting = radio_seconds(params, device, links, power)
        remote_seconds, remote_cost = _offloaded(
            params, constants, device, task, link, hosts, power
        )
        for n in range(1, shares + 1):
            share = n / shares
            seconds, cost = _on_device(params, constants, device, task, (1 - share) * task.cycles)
            seconds = max(seconds, waiting + share * remote_seconds)
            cost += share * remote_cost + _cost_of_latency(params, constants, task, seconds)
            if cost < least:
                choice.action = action
                choice.share = share
                least = cost


@kernel
def _on_device(
    params: Record, constants: Constants, device: Record, task: Record, cycles: float
) -> tuple[float, float]:
    """When so many cycles of the new task would end on the device, and their energy's cost."""
    if cycles == 0:
        return 0.0, 0.0
    frequency = _frequency(params, constants, device, task, cycles)
    speed = frequency * device.speed
    cost_rate = params.energy_value * frequency**3 * device.power
    return (device.cycles + cycles) / speed, cost_rate * cycles / speed


@kernel
def _offloaded(
    params: Record,
    constants: Constants,
    device: Record,
    task: Record,
    link: Record,
    hosts: np.ndarray,
    power: float,
) -> tuple[float, float]:
    """The time to upload and compute the whole task over that link, and what else that costs."""
    host = hosts[link.provider]
    sending = task.bits / usual_rate(params, link, power)
    computing_alone = task.cycles / host.speed
    parts = 1 + constants.usual_parts * _taken(host.parts) + constants.lasting_share * host.parts
    energy_cost = params.energy_value * power * device.radio_power * sending
    charge = constants.band_charge * sending * _taken(link.rivals)
    charge += constants.provider_charge * computing_alone * _taken(host.parts)
    return sending + parts * computing_alone, energy_cost + charge * params.mean_urgency


@kernel
def _cost_of_latency(params: Record, constants: Constants, task: Record, seconds: float) -> float:
    seconds = min(seconds, task.deadline)  # A task that is dropped waits no longer.
    risk = (seconds / task.deadline - constants.safe_share) / (1 - constants.safe_share)
    return task.urgency * seconds + params.drop_cost * max(risk, 0.0)


@kernel
def _frequency(
    params: Record, constants: Constants, device: Record, task: Record, new_cycles: float
) -> float:
    """The frequency at which a cycle costs least in time and energy, or what deadlines need."""
    watts_value = params.energy_value * device.power
    if not params.decides_frequency or watts_value == 0:
        return 1.0
    # The waiting κ would overrate haste, as most tasks also wait for their other part.
    time_value = constants.processor_value * params.mean_urgency
    # A cycle costs (time_value + watts_value · f³) / f, which is least at this f.
    cheapest = min(1.0, (time_value / (2 * watts_value)) ** (1 / 3))

    needed_speed = device.needed_speed
    if new_cycles > 0:
        needed_speed = max(needed_speed, (device.cycles + new_cycles) / task.deadline)
    if needed_speed > _SLACK * device.speed:  # Even full speed would be too late.
        return cheapest
    return min(1.0, max(cheapest, needed_speed / device.speed))


@kernel
def _power(
    params: Record, constants: Constants, device: Record, snr: float, urgency: float
) -> float:
    """The power at which a bit costs least in time and energy."""
    best = 1.0
    if not params.decides_power:
        return best
    cost_of_time = urgency + constants.radio_value * params.mean_urgency
    least = math.inf
    for n in range(1, _POWERS + 1):
        power = n / _POWERS
        cost_rate = cost_of_time + params.energy_value * power * device.radio_power
        cost = cost_rate / bits_per_hertz(power * snr)
        if cost < least:
            best = power
            least = cost
    return best


@kernel
def _taken(others: int) -> float:
    """Of each second on a band or processor that is shared with so many, this much is theirs."""
    return others / (1 + others)
