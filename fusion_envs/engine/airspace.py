"""The first part of a step with flight: what pilots see, and where their swarms then are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import frozen
from fusion_envs.engine.simulation import Episode
from fusion_envs.engine.state import Arrays, Round
from fusion_envs.engine.stepping import population_of
from fusion_envs.model.flight import find_sites, move, open_swarms, swarms_at_home
from fusion_envs.model.providers import POOL, SERVER, provider_at
from fusion_envs.model.sky import CELL
from fusion_envs.model.step.links import fill_options, links_to_swarms
from fusion_envs.model.step.outcome import find_unseated
from fusion_envs.model.step.slot import drawn_at
from fusion_envs.model.step.tasks import draw_gains


class Skies(NamedTuple):
    """The arrays of `Sky`, with a row for each episode."""

    sites: np.ndarray
    cells: np.ndarray
    forecast: np.ndarray
    swarms: np.ndarray
    tasks: np.ndarray
    unseated: np.ndarray


class Airspace(NamedTuple):
    """What a round with flight adds to `Round`."""

    sites: np.ndarray  # Read-only, for pilots.
    fleet: np.ndarray
    outlooks: np.ndarray  # (slots, episodes, ESs, horizon)

    @classmethod
    def of(cls, episodes: Sequence[Episode]) -> "Airspace":
        sites = np.array([episode.market.sites for episode in episodes])
        fleet = np.array([episode.market.fleet for episode in episodes])
        outlooks = np.stack([episode.outlooks for episode in episodes], axis=1)
        return cls(*map(frozen, (sites, fleet, outlooks)))

    def first_swarms(self, episodes: Sequence[Episode]) -> np.ndarray:
        batteries = np.array([episode.first_batteries() for episode in episodes])
        swarms = swarms_at_home(self.fleet, batteries)
        for sites, own in zip(self.sites, swarms, strict=True):
            find_sites(sites, own)
        return swarms

    def skies(
        self, slot: int, servers: np.ndarray, drawn: Arrays, places: np.ndarray, swarms: np.ndarray
    ) -> Skies:
        """`places` has each user's cell."""
        cells, unseated = np.zeros(self.sites.shape, CELL), np.empty(places.shape, np.bool_)
        _count(self.sites, servers, drawn, places, cells, unseated)
        arrays = cells, self.outlooks[slot], swarms.copy(), drawn[0], unseated
        return Skies(self.sites, *map(frozen, arrays))


@kernel
def _count(
    sites: np.ndarray,
    servers: np.ndarray,
    drawn: Arrays,
    places: np.ndarray,
    cells: np.ndarray,
    unseated: np.ndarray,
) -> None:
    for e in range(len(sites)):
        _tasks, has_task, options = drawn_at(drawn, e)
        find_unseated(has_task, options, servers[e], unseated[e])
        for j, i in enumerate(places[e]):
            if i >= 0:
                cells[e, i].users += has_task[j]
                cells[e, i].unseated += unseated[e, j]
        for i, cell in enumerate(cells[e]):
            cell.down = servers[e, provider_at(i, SERVER)].seats < sites[e, i].seats


@kernel
def fly(
    round_: Arrays,
    t: int,
    fleet: np.ndarray,
    actions: np.ndarray,
    swarms: np.ndarray,
    providers: np.ndarray,
) -> None:
    """Move the swarms, and put them among the slot's providers."""
    own = Round(*round_)
    for e in range(len(swarms)):
        for k, swarm in enumerate(swarms[e]):
            swarm.has_flown &= t > 0
            move(own.parameters[0], fleet[e, k], actions[e, k], swarm)
        open_swarms(own.parameters[0], own.sites[e], fleet[e], swarms[e], providers[e])


@kernel
def link_swarms(round_: Arrays, t: int, swarms: np.ndarray, drawn: Arrays) -> None:
    params = Round(*round_).parameters[0]
    for e in range(len(swarms)):
        own = drawn_at(drawn, e)
        links = links_to_swarms(swarms[e], params.coverage, own.tasks)
        gains = draw_gains(params, population_of(round_, e), t, POOL, swarms[e], links)
        fill_options(params, POOL, links, gains, own)
