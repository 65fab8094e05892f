"""Allocators that weigh nothing. They show what a cost is worth."""

import numpy as np

from fusion_envs import Allocation, Devices
from fusion_envs.model import LOCAL, POOL, SERVER, actions_for, checked_devices


class AllLocal:
    """Every task runs on its device, at full speed."""

    stateless = True

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        return flat_out(np.full(len(checked_devices(devices).tasks), LOCAL))


class Nearest:
    """Every task goes whole to the nearest open provider, at full power.

    An action tells only the rank among providers of its own kind. So of the nearest open ES and
    the nearest open swarm, the one with the stronger mean signal counts as nearer.
    """

    stateless = True

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        devices = checked_devices(devices)
        is_open = devices.links["provider"] >= 0
        is_nearest = np.zeros_like(is_open)
        for kind in (SERVER, POOL):
            actions = list(actions_for(kind))
            is_first = is_open[:, actions].cumsum(axis=1) == 1
            is_nearest[:, actions] = is_open[:, actions] & is_first
        return flat_out(np.where(is_nearest, devices.links["mean_snr"], 0).argmax(axis=1))


class UniformAllocator:
    """A random open provider, and random levels: what an untrained agent does."""

    stateless = True

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        mask = checked_devices(devices).mask
        random = np.random.default_rng(seed)
        providers = np.where(mask, random.random(mask.shape), -1).argmax(axis=1)
        share, power, frequency = random.random((3, len(mask)))
        return Allocation(providers, share, power, frequency)


def flat_out(providers: np.ndarray) -> Allocation:
    """Whole tasks to these providers, with every radio and processor at its limit."""
    share, power, frequency = np.ones((3, len(providers)))
    return Allocation(providers, share, power, frequency)
