"""Pilots that do not look."""

import numpy as np

from fusion_envs import Sky
from fusion_envs.model import HOME, checked_sky


class Grounded:
    """Every swarm stays at home."""

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        return np.tile(HOME, (len(checked_sky(sky).swarms), 1))


class UniformPilot:
    """Samples the space of velocities: what an untrained agent does."""

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(-1, 1, (len(checked_sky(sky).swarms), 3))
