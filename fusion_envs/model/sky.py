"""What a pilot sees."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError, whole_number
from fusion_envs.core.records import (
    BOOL,
    FLOAT,
    NOTHING,
    Extensible,
    Record,
    checked_array,
    documented,
    record_type,
)
from fusion_envs.model.flight import SWARM
from fusion_envs.model.parameters import PARAMETERS
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.signals import Named
from fusion_envs.model.step.slot import TASK
from fusion_envs.model.world import SITE

LEAST_HORIZON, MOST_HORIZON = 6, 10
CELL = record_type(
    users="i8 Those in the site's cell who have a task now; with device queues, all",
    unseated="i8 Those of them whom no ES seats",
    down="? Whether its ES has an outage",
)


@documented
class SkyFields(NamedTuple):
    scenario: Annotated[Scenario, "The settings."]
    parameters: Annotated[np.ndarray, "(1,) their numbers as a record, with the same names."]
    sites: Annotated[np.ndarray, "(ESs,) records:", SITE]
    cells: Annotated[np.ndarray, "(ESs,) records:", CELL]
    forecast: Annotated[np.ndarray, "(ESs, 6 to 10) the users expected in each slot from this one."]
    swarms: Annotated[np.ndarray, "(APs,) records:", SWARM]
    tasks: Annotated[np.ndarray, "(users,) this step's, as in `Slot`, with the users' positions."]
    unseated: Annotated[np.ndarray, "(users,) who finds no seat, if each takes the emptiest ES."]
    step: Annotated[int, "Counted from the episode's start."]


class Sky(Extensible, SkyFields):
    """Everything that is known before the swarms move in a step. Read its fields by name.

    Attributes:
        devices: With device queues, the `Devices` that the allocator sees of the step; else None.
        features: The extensions' features, by name, with a row for each swarm. Those that a swarm
            has as a provider come last.
        decisions: The same for its decisions' defaults. A pilot answers them by a `Steering`.
    """

    devices: Any = None
    features: Named = NOTHING
    decisions: Named = NOTHING
    EXTRAS = ("devices", "features", "decisions")

    @property
    def params(self) -> Record:
        return self.parameters[0]


@documented
class Steering(NamedTuple):
    """What a pilot returns in place of its moves alone, to answer extensions' decisions too."""

    moves: Annotated[np.ndarray, "(APs, 3) east, north and home."]
    decisions: Annotated[Named, "Levels from 0 to 1, for any of the names in `Sky.decisions`."]


def checked_sky(sky: Sky) -> Sky:
    """The sky as kernels need it. Whatever takes a sky from a user calls this first."""
    if not isinstance(sky, Sky) or not isinstance(sky.scenario, Scenario):
        raise InputError(f"Expected a Sky with a Scenario, not {type(sky).__name__}.")
    sites = checked_array("sky.sites", sky.sites, SITE, -1)
    tasks = checked_array("sky.tasks", sky.tasks, TASK, -1)
    horizon = max([LEAST_HORIZON, *np.shape(sky.forecast)[1:]])
    parameters = checked_array("sky.parameters", sky.parameters, PARAMETERS, 1)
    cells = checked_array("sky.cells", sky.cells, CELL, len(sites))
    forecast = checked_array("sky.forecast", sky.forecast, FLOAT, len(sites), horizon)
    swarms = checked_array("sky.swarms", sky.swarms, SWARM, -1)
    unseated = checked_array("sky.unseated", sky.unseated, BOOL, len(tasks))
    step = whole_number("sky.step", sky.step, 0, sky.scenario.episode_steps)
    if not (len(sites) and len(swarms) and _is_sound(parameters, sites, forecast, swarms)):
        raise InputError("The sky lacks sites or swarms, or holds NaN, infinity or no time.")
    return Sky(sky.scenario, parameters, sites, cells, forecast, swarms, tasks, unseated, step)


@kernel
def overlap(params: Record, one: Record, other: Record) -> float:
    """Roughly the share of its area that a disc of radius `coverage` has in common with another.

    For centres at the distance d, it is exactly (1 - d / (2·coverage)) ** 1.5, and 0 once the discs
    are apart. That is within 0.06 of the true share. Both records need only `x` and `y`.
    """
    square = ((one.x - other.x) ** 2 + (one.y - other.y) ** 2) / (2 * params.coverage) ** 2
    if square >= 1:
        return 0.0
    nearness = 1 - math.sqrt(square)
    return nearness * math.sqrt(nearness)


@kernel
def _is_sound(
    parameters: np.ndarray, sites: np.ndarray, forecast: np.ndarray, swarms: np.ndarray
) -> bool:
    """Whether the numbers that pilots use are finite, and those that they divide by are above 0."""
    params = parameters[0]
    total = forecast.sum()  # A sum is finite only if all its terms are.
    for site in sites:
        total += site.x + site.y + site.price
    for swarm in swarms:
        total += swarm.x + swarm.y + swarm.home_x + swarm.home_y + swarm.battery + swarm.speed
    for value in (params.airspeed, params.step_seconds, params.battery_seconds, params.coverage):
        if not value > 0:
            return False
        total += value
    return math.isfinite(total) and params.charge_seconds > 0 and params.steps_per_slot > 0
