"""From waypoints to the velocities that fly there."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.model.flight import heading


@kernel
def steering_to_waypoints(
    parameters: np.ndarray,
    sites: np.ndarray,
    swarms: np.ndarray,
    in_view: np.ndarray,
    waypoints: np.ndarray,
) -> np.ndarray:
    """The velocities that go straight for these waypoints. 0, or one that is no site, is home."""
    actions = np.zeros((*swarms.shape, 3))
    for e in range(len(swarms)):
        for k, swarm in enumerate(swarms[e]):
            i = in_view[e, k, waypoints[e, k] - 1] if waypoints[e, k] else -1
            if i < 0:
                actions[e, k, 2] = 1
                continue
            site = sites[e, i]
            east, north = heading(parameters[0], site.x - swarm.x, site.y - swarm.y)
            actions[e, k, 0], actions[e, k, 1] = east, north
            actions[e, k, 2] = -1
    return actions
