"""Pilots that decide nothing. They show what a score is worth."""

import numpy as np

from fusion_envs import Sky, steer_by_headings, steer_to_waypoints
from fusion_envs.model import HOME, checked_sky


class Grounded:
    """Every swarm stays at home."""

    stateless = True
    stays_grounded = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        return np.tile(HOME, (len(checked_sky(sky).swarms), 1))


class Hover:
    """Every swarm hovers over its vehicle, and lands only to charge: the field's fixed UAVs."""

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        return steer_by_headings(sky, np.zeros((len(checked_sky(sky).swarms), 2)))


class UniformPilot:
    """Samples the space of velocities: what an untrained agent does."""

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(-1, 1, (len(checked_sky(sky).swarms), 3))


class FirstWaypoint:
    """Always takes waypoint 1. The sites in view are sorted, so that alone looks like learning."""

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        return steer_to_waypoints(sky, np.ones(len(checked_sky(sky).swarms), np.int64))
