"""The rule for least delay alone."""

import numpy as np

from fusion_baselines.allocators.estimates import computing_seconds, radio_seconds
from fusion_baselines.allocators.simple import flat_out
from fusion_envs import Allocation, Devices
from fusion_envs.core import kernel
from fusion_envs.model import checked_devices, usual_rate


class Fastest:
    """Each task goes whole to where it is expected to end first. Every device runs flat out."""

    stateless = True

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        devices = checked_devices(devices)
        return flat_out(
            _fastest(
                devices.parameters, devices.tasks, devices.queues, devices.links, devices.providers
            )
        )


@kernel
def _fastest(
    parameters: np.ndarray,
    tasks: np.ndarray,
    queues: np.ndarray,
    links: np.ndarray,
    hosts: np.ndarray,
) -> np.ndarray:
    params = parameters[0]
    actions = np.zeros(len(tasks), np.int64)
    for j, task in enumerate(tasks):
        device = queues[j]
        least = (device.cycles + task.cycles) / device.speed
        waiting = radio_seconds(params, device, links[j], 1.0)
        for action, link in enumerate(links[j]):
            if link.provider < 0:
                continue
            sending = task.bits / usual_rate(params, link, 1.0)
            seconds = waiting + sending + computing_seconds(hosts[link.provider], task.cycles)
            if seconds < least:
                actions[j] = action
                least = seconds
    return actions
