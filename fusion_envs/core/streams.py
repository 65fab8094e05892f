"""Random streams without state: the n-th number of a stream depends on its key and n alone.

The generator is SplitMix64. A draw that is skipped or repeated shifts no other, so one seed gives
every method the same users and tasks, and no process or library version changes them.
"""

import math
import secrets
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError, whole_number

BatchSeed: TypeAlias = int | Sequence[int | None] | None

NEXT_EPISODE = 6
"""The label of the fork from one episode's seed to the next one's."""


@kernel
def _bits(key: int, index: int) -> np.uint64:
    """The stream's 64 random bits at an index. The sum and the products overflow on purpose."""
    # Key and index can be negative. Uncompiled, numpy wraps such a number only from an int64.
    start = np.uint64(np.int64(key))
    steps = np.uint64(np.int64(index + 1))
    z = start + steps * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def fork(key: int, label: int) -> int:
    """The key of an independent stream."""
    return int(np.int64(_bits(~key, label) >> np.uint64(1)))


@kernel
def uniform(key: int, index: int) -> float:
    """A number in [0, 1)."""
    return float(np.int64(_bits(key, index) >> np.uint64(11))) * 2.0**-53


@kernel
def normal(key: int, index: int) -> float:
    """A standard normal number, by Box-Muller from the draws 2·index and 2·index + 1."""
    radius = math.sqrt(-2 * math.log(1 - uniform(key, 2 * index)))
    return radius * math.cos(2 * math.pi * uniform(key, 2 * index + 1))


@kernel
def within(bounds: np.ndarray, share: float) -> float:
    """The number at that share of the way from bounds[0] to bounds[1]."""
    return bounds[0] + (bounds[1] - bounds[0]) * share


@kernel
def between(key: int, index: int, bounds: np.ndarray) -> float:
    """A number in [bounds[0], bounds[1])."""
    return within(bounds, uniform(key, index))


@kernel
def below(key: int, index: int, count: int) -> int:
    """A whole number from 0 to count - 1."""
    return int(uniform(key, index) * count)


@kernel
def whole_between(key: int, index: int, bounds: np.ndarray) -> int:
    """A whole number from bounds[0] to bounds[1], both included."""
    return bounds[0] + below(key, index, bounds[1] - bounds[0] + 1)


@kernel
def permutation(key: int, count: int) -> np.ndarray:
    """The numbers 0 to count - 1 in random order."""
    order = np.zeros(count, np.int64)
    for i in range(count):
        j = below(key, i, i + 1)
        order[i] = order[j]
        order[j] = i
    return order


def as_key(seed: int | None) -> int:
    """Check a user's seed. None draws one from the operating system."""
    if seed is None:
        return secrets.randbits(63)
    return whole_number("seed", seed, 0) % 2**63


def episode_seeds(seed: int, count: int) -> list[int]:
    """The seeds of the episodes that follow `reset(seed=seed)`, that episode first."""
    seeds = [as_key(seed)]
    while len(seeds) < count:
        seeds.append(fork(seeds[-1], NEXT_EPISODE))
    return seeds[:count]


def next_seed(requested: int | None, previous: int | None) -> int:
    """The seed of the episode that `reset(seed=requested)` starts after episode `previous`."""
    if requested is None and previous is not None:
        return fork(previous, NEXT_EPISODE)
    return as_key(requested)


def batch_seeds(seed: BatchSeed, previous: Sequence[int | None], count: int) -> list[int]:
    """`next_seed` for each environment of a batch. One number s stands for s, s + 1, and so on."""
    if seed is None:
        seed = [None] * count
    if not isinstance(seed, Sequence | np.ndarray):
        seed = [as_key(seed) + index for index in range(count)]
    if len(seed) != count:
        raise InputError(f"Give one seed, or one for each of the {count} environments.")
    if not previous:
        previous = [None] * count
    return [next_seed(requested, previous[e]) for e, requested in enumerate(seed)]
