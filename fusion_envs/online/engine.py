"""The kernels that step a whole batch of online episodes, and the arrays that they work on."""

from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel, record_type
from fusion_envs.core.streams import fork
from fusion_envs.model.metrics import TALLY
from fusion_envs.model.outcome import admit, tally_slot
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.slot import ACTIONS, OPTION, PROVIDER, TASK
from fusion_envs.model.tasks import draw_slot
from fusion_envs.model.world import DEVICE, SITE
from fusion_envs.online.observation import observe
from fusion_envs.online.rewards import pay

KEYS = record_type(tasks="i8", admission="i8")


class BatchArrays(NamedTuple):
    """The state of a batch. The first axis of every array is the environment."""

    sites: np.ndarray
    devices: np.ndarray
    expected: np.ndarray  # (envs, slots, ESs)
    providers: np.ndarray  # (envs, slots, 2 × ESs)
    keys: np.ndarray
    tasks: np.ndarray  # The current slot's.
    options: np.ndarray
    polls: np.ndarray
    tallies: np.ndarray  # (envs, slots)

    @classmethod
    def allocate(cls, scenario: Scenario, envs: int) -> "BatchArrays":
        sites, users, slots = scenario.edge_servers, scenario.users, scenario.slots
        return cls(
            sites=np.zeros((envs, sites), SITE),
            devices=np.zeros((envs, users), DEVICE),
            expected=np.zeros((envs, slots, sites)),
            providers=np.zeros((envs, slots, 2 * sites), PROVIDER),
            keys=np.zeros(envs, KEYS),
            tasks=np.zeros((envs, users), TASK),
            options=np.zeros((envs, users, ACTIONS), OPTION),
            polls=np.zeros(envs, np.int64),
            tallies=np.zeros((envs, slots), TALLY),
        )


@kernel
def load_round(
    arrays: BatchArrays,
    e: int,
    sites: np.ndarray,
    devices: np.ndarray,
    expected: np.ndarray,
    providers: np.ndarray,
    tasks_key: int,
    admission_key: int,
) -> None:
    """Put a new round into environment e."""
    arrays.keys[e].tasks, arrays.keys[e].admission = tasks_key, admission_key
    for j in range(len(devices)):
        arrays.devices[e, j] = devices[j]
    blank = np.zeros(1, TALLY)[0]
    for t in range(len(providers)):
        arrays.tallies[e, t] = blank
        for p in range(providers.shape[1]):
            arrays.providers[e, t, p] = providers[t, p]
    for i in range(len(sites)):
        arrays.sites[e, i] = sites[i]
        for t in range(len(providers)):
            arrays.expected[e, t, i] = expected[i, t]


@kernel
def open_slots(
    parameters: np.ndarray,
    arrays: BatchArrays,
    t: int,
    progress: float,
    observations: np.ndarray,
    masks: np.ndarray,
) -> None:
    """Draw slot t of every environment, and fill `observations` and `masks`."""
    params = parameters[0]
    for e in range(len(arrays.keys)):
        tasks, options, key = arrays.tasks[e], arrays.options[e], fork(arrays.keys[e].tasks, t)
        if progress < 1:  # No slot follows the last, so the final observation keeps its tasks.
            expected = arrays.expected[e, t]
            draw_slot(params, arrays.sites[e], arrays.devices[e], expected, key, tasks, options)
        observe(tasks, options, arrays.providers[e, t], progress, observations[e], masks[e])
        arrays.polls[e] = 0


@kernel
def play_slots(
    arrays: BatchArrays,
    t: int,
    mode: int,
    choices: np.ndarray,
    profiles: np.ndarray,
    rewards: np.ndarray,
) -> None:
    """Play slot t of every environment, and fill `profiles` and `rewards`."""
    for e in range(len(choices)):
        tasks, options, providers = arrays.tasks[e], arrays.options[e], arrays.providers[e, t]
        tally, key = arrays.tallies[e, t], fork(arrays.keys[e].admission, t)
        refused = admit(options, providers, choices[e], key, profiles[e])
        tally_slot(tasks, options, providers, choices[e], profiles[e], arrays.polls[e], tally)
        pay(
            mode, tasks, options, providers, choices[e], profiles[e], refused, tally.net_utility,
            rewards[e],
        )  # fmt: skip
