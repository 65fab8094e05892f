"""The action `heading`: a velocity alone. The battery decides when a swarm goes home."""

from typing import Any

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import checked_numbers
from fusion_envs.model.flight import heading
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.signals import shapes_of, width_of
from fusion_envs.model.sky import Sky, checked_sky


def steer_by_headings(sky: Sky, headings: np.ndarray) -> np.ndarray:
    """A pilot's answer, from the actions of the environment with `actions="heading"`."""
    decisions = width_of(shapes_of(getattr(sky, "decisions", {}), 1))
    has_only_headings = np.array(headings, object).shape[1:] == (2,)
    sky = checked_sky(sky)
    checked = checked_headings(headings, sky.swarms.shape, 0 if has_only_headings else decisions)
    return steering_by_headings(sky.scenario, sky.swarms, checked)


def checked_headings(headings: Any, shape: tuple[int, ...], decisions: int = 0) -> np.ndarray:
    """The headings as fresh floats from -1 to 1, with that shape and two for each swarm.

    Args:
        decisions: How many numbers for extensions' decisions follow those two.
    """
    further = ", and then the extensions' decisions" if decisions else ""
    what = f"A heading, which is east and north{further},"
    return checked_numbers(what, headings, (*shape, 2 + decisions)).clip(-1, 1)


def steering_by_headings(
    scenario: Scenario, swarms: np.ndarray, headings: np.ndarray
) -> np.ndarray:
    """The velocity actions for these headings.

    The rules send a swarm home once it must go. These actions keep it so, until it is full.
    """
    is_resting = swarms["homeward"] & (swarms["battery"] < scenario.battery_seconds)
    home = np.where(is_resting, 1.0, -1.0)
    return np.concatenate([headings[..., :2], home[..., None], headings[..., 2:]], axis=-1)


@kernel
def headings_like(parameters: np.ndarray, swarms: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """The headings that move the swarms as these velocity actions do. None makes a swarm land."""
    headings = np.empty((*swarms.shape, 2))
    for e in range(len(swarms)):
        for k, swarm in enumerate(swarms[e]):
            east, north = steering[e, k, 0], steering[e, k, 1]
            if steering[e, k, 2] > 0:
                east, north = heading(parameters[0], swarm.home_x - swarm.x, swarm.home_y - swarm.y)
            headings[e, k, 0], headings[e, k, 1] = east, north
    return headings
