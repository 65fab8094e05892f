"""A batch's round: loading it from the episodes, and putting their plans' providers in place."""

from collections.abc import Sequence

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record
from fusion_envs.engine.stepping.simulation import ADMISSION, TASKS, Episode
from fusion_envs.engine.stepping.state import KEYS, Arrays, Round
from fusion_envs.model.metrics import COUNT, TALLY
from fusion_envs.model.providers import PROVIDER, SERVER, provider_at
from fusion_envs.model.step.movement import WALKER
from fusion_envs.model.step.tasks import Population
from fusion_envs.model.surprises import OUTAGE
from fusion_envs.model.trading.deployment import Deployment
from fusion_envs.model.world import DEVICE, SITE

_BLANK_TALLY = np.zeros(1, TALLY)


def empty_round(episodes: Sequence[Episode]) -> Round:
    simulation = episodes[0].simulation
    scenario = simulation.scenario
    count = len(episodes)
    walkers = scenario.users if scenario.keeps_places else 0
    return Round(
        parameters=simulation.parameters,
        keys=np.empty(count, KEYS),
        sites=np.empty((count, scenario.edge_servers), SITE),
        devices=np.empty((count, scenario.users), DEVICE),
        walkers=np.zeros((count, walkers), WALKER),
        expected=np.empty((count, scenario.slots, scenario.edge_servers)),
        tallies=np.zeros((count, scenario.slots), TALLY),
        counts=np.empty((count, scenario.slots, scenario.users), COUNT),
    )


def load_round(round_: Round, episodes: Sequence[Episode]) -> None:
    """Fill `round_` with the round at whose start the episodes stand."""
    scenario = episodes[0].simulation.scenario
    seconds = episodes[0].round * scenario.slots * scenario.slot_seconds
    for e, episode in enumerate(episodes):
        round_.keys[e] = (episode.key(TASKS), episode.key(ADMISSION), episode.walk_key, seconds)
        _load(round_[:], e, episode.market.sites, episode.devices, episode.expected)


def providers_under(deployments: Sequence[Deployment], episodes: Sequence[Episode]) -> np.ndarray:
    """(slots, episodes, providers) under each episode's plan. An ES in an outage has no seats."""
    scenario = episodes[0].simulation.scenario
    providers = np.zeros((scenario.slots, len(episodes), scenario.providers), PROVIDER)
    for e, deployment in enumerate(deployments):
        _place(deployment.providers, providers, e)
        spells = episodes[e].spells
        if spells is not None:
            sites, slots = spells[OUTAGE].nonzero()
            providers["seats"][slots, e, provider_at(sites, SERVER)] = 0
    return providers


@kernel
def slots_differ(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each slot, whether any provider of any episode differs."""
    is_changed = np.zeros(len(after), np.bool_)
    for t in range(len(after)):
        for old, new in zip(before[t].flat, after[t].flat):  # noqa: B905
            if old.seats != new.seats or old.speed != new.speed or old.cycle_cost != new.cycle_cost:
                is_changed[t] = True
    return is_changed


@kernel
def population_of(round_arrays: Arrays, e: int) -> Population:
    """What episode e's users and tasks are drawn from."""
    round_ = Round(*round_arrays)
    keys = round_.keys[e]
    return Population(
        sites=round_.sites[e],
        devices=round_.devices[e],
        walkers=round_.walkers[e],
        expected=round_.expected[e],
        tasks_key=keys.tasks,
        walk_key=keys.walks,
        seconds=keys.seconds,
    )


@kernel
def tally_for(round_arrays: Arrays, e: int, t: int) -> Record:
    """The tally in which episode e books step t.

    A slot may have been played before, under another plan. So its first step clears its tally, and
    its users' counts.
    """
    round_ = Round(*round_arrays)
    slot, step = divmod(t, round_.parameters[0].steps_per_slot)
    if step == 0:
        round_.tallies[e, slot] = _BLANK_TALLY[0]
        for count in round_.counts[e, slot]:
            count.tasks = 0
            count.served = 0
            count.timely = 0
    return round_.tallies[e, slot]


# These two only copy. They are kernels because numpy copies records slowly, field by field.
@kernel
def _load(
    round_arrays: Arrays, e: int, sites: np.ndarray, devices: np.ndarray, expected: np.ndarray
) -> None:
    round_ = Round(*round_arrays)
    for j in range(len(devices)):
        round_.devices[e, j] = devices[j]
    for i in range(len(sites)):
        round_.sites[e, i] = sites[i]
        for t in range(expected.shape[1]):
            round_.expected[e, t, i] = expected[i, t]


@kernel
def _place(providers: np.ndarray, all_providers: np.ndarray, e: int) -> None:
    for t, p in np.ndindex(providers.shape):
        all_providers[t, e, p] = providers[t, p]
