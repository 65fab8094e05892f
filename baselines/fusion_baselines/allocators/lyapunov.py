"""The field's usual rival: drift plus penalty."""

import math

import numpy as np

from fusion_baselines.allocators.estimates import computing_seconds, radio_seconds
from fusion_envs import Allocation, Devices, InputError
from fusion_envs.core import Record, kernel
from fusion_envs.model import CHOICE, LOCAL, allocation_of, checked_devices, usual_rate


class Lyapunov:
    """In each step it minimises the drift of half the queues' squares, plus V × energy.

    A queue is measured in the seconds that it would take flat out, so that a slow processor counts
    for as much as a fast radio. The rule knows no deadline and no urgency.

    Args:
        v: V, the weight of a joule against a square second. The default was chosen on training
            episodes of `resources`.
    """

    stateless = True

    def __init__(self, v: float = 0.01) -> None:
        if not isinstance(v, int | float | np.integer | np.floating) or not 0 <= v < math.inf:
            raise InputError(f"v must be a number of at least 0, not {v!r}.")
        self.v = float(v)

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        devices = checked_devices(devices)
        choices = _choose(
            devices.parameters,
            self.v,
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
    v: float,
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
        processor = device.cycles / device.speed
        radio = radio_seconds(params, device, links[j], 1.0)
        if has_task[j]:
            _split(params, task, device, links[j], hosts, processor, radio, choice)
            processor += (1 - choice.share) * task.cycles / device.speed
            if choice.action != LOCAL:
                radio += choice.share * task.bits / usual_rate(params, links[j, choice.action], 1.0)

        # The processor minimises V · f³ · watts - queue · f.
        choice.frequency = (
            min(1.0, math.sqrt(processor / (3 * v * device.power))) if processor else 0
        )
        target = choice.action if device.target == LOCAL else device.target
        if target != LOCAL:
            # The radio minimises V · p · watts - queue · rate(p) / usual rate: water-filling.
            link = links[j, target]
            level = radio / (v * device.radio_power * math.log1p(link.mean_snr))
            choice.power = min(1.0, max(0.0, level - 1 / link.snr)) if radio else 0
    return choices


@kernel
def _split(
    params: Record,
    task: Record,
    device: Record,
    links: np.ndarray,
    hosts: np.ndarray,
    processor: float,
    radio: float,
    choice: Record,
) -> None:
    """Choose the provider and share that leave the least sum of squared queues."""
    local = task.cycles / device.speed
    least = (processor + local) ** 2 + radio**2
    for action, link in enumerate(links):
        if link.provider < 0:
            continue
        # The provider's computing counts with the upload, as it follows that.
        remote = task.bits / usual_rate(params, link, 1.0)
        remote += computing_seconds(hosts[link.provider], task.cycles)
        share = 1.0
        if params.decides_share:  # The sum is a parabola in the share.
            share = (local * (processor + local) - remote * radio) / (local**2 + remote**2)
            share = min(1.0, max(0.0, share))
        squares = (processor + (1 - share) * local) ** 2 + (radio + share * remote) ** 2
        if squares < least:
            choice.action = action
            choice.share = share
            least = squares
