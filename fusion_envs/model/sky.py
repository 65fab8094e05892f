"""What a pilot sees."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError, whole_number
from fusion_envs.core.records import BOOL, FLOAT, Record, checked_array, documented, record_type
from fusion_envs.model.flight import SWARM
from fusion_envs.model.parameters import PARAMETERS
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.step.slot import TASK
from fusion_envs.model.world import SITE

LEAST_HORIZON, MOST_HORIZON = 6, 10
CELL = record_type(
    users="i8 Those in the site's cell who have a task now",
    unseated="i8 Those of them whom no ES seats",
    down="? Whether its ES has an outage",
)


@documented
class Sky(NamedTuple):
    """Everything that is known before the swarms move in a step. Read its fields by name."""

    scenario: Annotated[Scenario, "The settings."]
    parameters: Annotated[np.ndarray, "(1,) their numbers as a record, with the same names."]
    sites: Annotated[np.ndarray, "(ESs,) records:", SITE]
    cells: Annotated[np.ndarray, "(ESs,) records:", CELL]
    forecast: Annotated[np.ndarray, "(ESs, 6 to 10) the users expected in this slot and the next."]
    swarms: Annotated[np.ndarray, "(APs,) records:", SWARM]
    tasks: Annotated[np.ndarray, "(users,) this step's, as in `Slot`, with the users' positions."]
    unseated: Annotated[np.ndarray, "(users,) who finds no seat, if each takes the emptiest ES."]
    step: Annotated[int, "Counted from the episode's start."]

    @property
    def params(self) -> Record:
        return self.parameters[0]


def checked_sky(sky: Sky) -> Sky:
    """The sky as kernels need it. Whatever takes a sky from a user calls this first."""
    if not isinstance(sky, Sky) or not isinstance(sky.scenario, Scenario):
        raise InputError(f"Expected a Sky with a Scenario, not {type(sky).__name__}.")
    sites = checked_array("sky.sites", sky.sites, SITE, -1)
    tasks = checked_array("sky.tasks", sky.tasks, TASK, -1)
    horizon = max([LEAST_HORIZON, *np.shape(sky.forecast)[1:]])
    checked = Sky(
        sky.scenario,
        checked_array("sky.parameters", sky.parameters, PARAMETERS, 1),
        sites,
        checked_array("sky.cells", sky.cells, CELL, len(sites)),
        checked_array("sky.forecast", sky.forecast, FLOAT, len(sites), horizon),
        checked_array("sky.swarms", sky.swarms, SWARM, -1),
        tasks,
        checked_array("sky.unseated", sky.unseated, BOOL, len(tasks)),
        whole_number("sky.step", sky.step, 0, sky.scenario.episode_steps),
    )
    if not (len(sites) and len(checked.swarms) and _is_sound(*checked[1:3], *checked[4:6])):
        raise InputError("The sky lacks sites or swarms, or holds NaN, infinity or no time.")
    return checked


@kernel
def overlap(params: Record, one: Record, other: Record) -> float:
    """About the share of one cell that a provider at another place covers."""
    square = ((one.x - other.x) ** 2 + (one.y - other.y) ** 2) / (2 * params.coverage) ** 2
    if square >= 1:
        return 0.0
    apart = 1 - math.sqrt(square)
    return apart * math.sqrt(apart)  # Within 0.06 of the area of the lens.


@kernel
def _is_sound(
    parameters: np.ndarray, sites: np.ndarray, forecast: np.ndarray, swarms: np.ndarray
) -> bool:
    params, total = parameters[0], forecast.sum()
    for site in sites:
        total += site.x + site.y + site.price
    for swarm in swarms:
        total += swarm.x + swarm.y + swarm.home_x + swarm.home_y + swarm.battery + swarm.speed
    for value in (params.airspeed, params.step_seconds, params.battery_seconds, params.coverage):
        total += value if value > 0 else np.nan
    return math.isfinite(total) and params.charge_seconds > 0 and params.steps_per_slot > 0
