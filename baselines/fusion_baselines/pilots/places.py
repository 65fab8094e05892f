"""Where a pilot may send its swarms. On an open field, the sites say little of where users are."""

import math

import numpy as np

from fusion_envs import Sky
from fusion_envs.model import SITE, checked_sky

_MOST_PLACES_A_SIDE = 12


def with_places(sky: Sky) -> Sky:
    """The checked sky. On an open field, a grid of places without seats stands for its sites.

    A user counts for the place of its square, whose corners a swarm above that place just reaches.
    """
    sky = checked_sky(sky)
    scenario = sky.scenario
    if not scenario.is_open_field:
        return sky
    count = math.ceil(scenario.map_side / (math.sqrt(2) * scenario.coverage))
    count = min(count, _MOST_PLACES_A_SIDE)
    width = scenario.map_side / count

    places = np.zeros(count**2, SITE)
    columns, rows = np.divmod(np.arange(count**2), count)
    places["x"] = (columns + 0.5) * width
    places["y"] = (rows + 0.5) * width
    places["price"] = sky.sites["price"].mean()

    column, row = ((sky.tasks[axis] // width).clip(0, count - 1) for axis in ("x", "y"))
    place_of_user = (column * count + row).astype(np.int64)
    cells = np.zeros(len(places), sky.cells.dtype)
    cells["unseated"] = np.bincount(place_of_user[sky.unseated], minlength=len(places))
    cells["users"] = cells["unseated"]  # The places seat nobody, so those who have a seat are out.
    forecast = np.repeat(cells["users"][:, None].astype(np.float64), sky.forecast.shape[1], axis=1)
    return sky._replace(sites=places, cells=cells, forecast=forecast)
