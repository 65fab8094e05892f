"""The part of a step with flight: what pilots see, and where their swarms then are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.records import frozen
from fusion_envs.engine.stepping.simulation import Episode
from fusion_envs.engine.stepping.state import Arrays, Round
from fusion_envs.model.flight import HOME, find_sites, move, open_swarms, swarms_at_home
from fusion_envs.model.providers import SERVER, provider_at
from fusion_envs.model.sky import CELL
from fusion_envs.model.step.outcome import find_unseated
from fusion_envs.model.step.slot import Drawn, drawn_at


class Skies(NamedTuple):
    """The arrays of `Sky`, with a row for each episode."""

    sites: np.ndarray
    cells: np.ndarray
    forecast: np.ndarray
    swarms: np.ndarray
    tasks: np.ndarray
    unseated: np.ndarray


class Airspace(StaysFrozen):
    """The swarms of a batch.

    Attributes:
        swarms: (episodes, APs) as they are now.
        skies: What the pilots see, from one `look` until the next.
    """

    skies: Skies

    def __init__(self, episodes: Sequence[Episode]) -> None:
        self._scenario = episodes[0].simulation.scenario
        self._counts_everyone = self._scenario.device_queues
        self.start_round(episodes)
        batteries = np.array([episode.first_batteries() for episode in episodes])
        self.swarms = swarms_at_home(self._fleet, batteries, self._scenario.uav_height)
        for sites, swarms in zip(self._sites, self.swarms, strict=True):
            find_sites(sites, swarms)

    def start_round(self, episodes: Sequence[Episode]) -> None:
        self._sites = frozen(np.array([episode.market.sites for episode in episodes]))
        self._fleet = frozen(np.array([episode.market.fleet for episode in episodes]))
        # (slots, episodes, ESs, horizon)
        outlooks = np.stack([episode.outlooks for episode in episodes], axis=1)
        if self._counts_everyone:  # The forecast counts only the users with a task.
            outlooks *= self._scenario.users / outlooks.sum(axis=2, keepdims=True)
        self._outlooks = frozen(outlooks)

    def look(self, slot: int, providers: np.ndarray, drawn: Drawn, user_cells: np.ndarray) -> None:
        """Fill `skies`, for a step of that slot with these providers and tasks."""
        cells = np.zeros(self._sites.shape, CELL)
        unseated = np.empty(user_cells.shape, np.bool_)
        if self._counts_everyone:  # With device queues, a user without a new task is served too.
            drawn = drawn._replace(has_task=np.ones_like(drawn.has_task))
        _count_users(self._sites, providers, drawn[:], user_cells, cells, unseated)
        self.skies = Skies(
            sites=self._sites,
            cells=frozen(cells),
            forecast=self._outlooks[slot],
            swarms=frozen(self.swarms.copy()),
            tasks=frozen(drawn.tasks),
            unseated=frozen(unseated),
        )

    def look_at_swarms(self) -> None:
        """After an episode's last step there are no new tasks, but the swarms have moved."""
        self.skies = self.skies._replace(swarms=frozen(self.swarms.copy()))

    def all_home(self) -> np.ndarray:
        """The actions that send every swarm home."""
        return np.tile(HOME, (*self.swarms.shape, 1))

    def fly(self, round_: Round, t: int, actions: np.ndarray) -> None:
        """Move the swarms by checked actions."""
        _fly(round_.parameters, t, self._sites, self._fleet, actions, self.swarms)

    def fly_drained(self, round_: Round, t: int, actions: np.ndarray, drains: np.ndarray) -> None:
        """The same, after each swarm has spent so many seconds of its battery on something else."""
        swarms = self.swarms
        swarms["battery"] = np.maximum(swarms["battery"] - drains, 0)
        self.fly(round_, t, actions)
        joules = self._fleet["uavs"] * self._fleet["flight_power"] * drains
        swarms["energy"] += joules
        swarms["cost"] += self._scenario.energy_cost * joules

    def open(self, round_: Round, providers: np.ndarray) -> None:
        """Put the swarms among the slot's providers, as they are now."""
        _open(round_.parameters, self._sites, self._fleet, self.swarms, providers)


@kernel
def _count_users(
    sites: np.ndarray,
    providers: np.ndarray,
    all_drawn: Arrays,
    user_cells: np.ndarray,
    cells: np.ndarray,
    unseated: np.ndarray,
) -> None:
    """Fill `cells` and `unseated`."""
    for e in range(len(sites)):
        drawn = drawn_at(all_drawn, e)
        find_unseated(drawn.has_task, drawn.options, providers[e], unseated[e])
        for j, i in enumerate(user_cells[e]):
            if i >= 0:
                cells[e, i].users += drawn.has_task[j]
                cells[e, i].unseated += unseated[e, j]
        for i, cell in enumerate(cells[e]):
            cell.down = providers[e, provider_at(i, SERVER)].seats < sites[e, i].seats


@kernel
def _fly(
    parameters: np.ndarray,
    t: int,
    sites: np.ndarray,
    fleet: np.ndarray,
    actions: np.ndarray,
    swarms: np.ndarray,
) -> None:
    for e in range(len(swarms)):
        for k, swarm in enumerate(swarms[e]):
            if t == 0:  # A swarm pays its upkeep anew in each round.
                swarm.has_flown = False
            move(parameters[0], fleet[e, k], actions[e, k], swarm)
        find_sites(sites[e], swarms[e])


@kernel
def _open(
    parameters: np.ndarray,
    sites: np.ndarray,
    fleet: np.ndarray,
    swarms: np.ndarray,
    providers: np.ndarray,
) -> None:
    for e in range(len(swarms)):
        open_swarms(parameters[0], sites[e], fleet[e], swarms[e], providers[e])
