"""The part of a step that no choice changes: the users' tasks and their links."""

from collections.abc import Sequence

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.copies import StaysFrozen
from fusion_envs.engine.stepping.rounds import population_of
from fusion_envs.engine.stepping.simulation import Episode
from fusion_envs.engine.stepping.state import Arrays, Round
from fusion_envs.model.own_model import draw_own_step, link_own_swarms
from fusion_envs.model.providers import POOL
from fusion_envs.model.step.links import fill_options, heights_of_swarms, links_to_swarms
from fusion_envs.model.step.slot import Drawn, drawn_at
from fusion_envs.model.step.tasks import draw_gains, draw_step


class Draws(StaysFrozen):
    """Draws the steps of a batch, by the built-in model or by a user's own.

    Args:
        keeps: Whether to keep each step until the round ends, for a round that is played again.
            Not with flight, as `cells` is not kept.

    Attributes:
        cells: With flight, (episodes, users) the cell of each user in the last step drawn.
    """

    def __init__(self, episodes: Sequence[Episode], round_: Round, keeps: bool) -> None:
        scenario = episodes[0].simulation.scenario
        self._episodes = episodes
        self._round = round_
        self._has_own_model = scenario.has_own_model
        self._keeps = keeps
        self._kept: dict[int, Drawn] = {}
        self.cells = np.empty((len(episodes), scenario.users if scenario.flight else 0), np.int64)

    def start_round(self) -> None:
        """Forget the last round's steps. A round that is played again keeps its own."""
        self._kept = {}

    def draw(self, t: int) -> Drawn:
        """Step t of the round. With flight, its links to swarms wait for `link_swarms`."""
        if t in self._kept:
            return self._kept[t]
        drawn = Drawn.empty(*self._round.devices.shape)
        if self._has_own_model:
            self._draw_by_own_model(t, drawn)
        else:
            _draw(self._round[:], t, drawn[:], self.cells)
        if self._keeps:
            self._kept[t] = drawn
        return drawn

    def link_swarms(self, t: int, swarms: np.ndarray, drawn: Drawn) -> None:
        """Add the links to the swarms, where they are now."""
        if not self._has_own_model:
            _link_swarms(self._round[:], t, swarms, drawn[:])
            return
        for e, episode in enumerate(self._episodes):
            population = population_of(self._round[:], e)
            link_own_swarms(episode.market, population, t, swarms[e], drawn_at(drawn[:], e))

    def _draw_by_own_model(self, t: int, drawn: Drawn) -> None:
        for e, episode in enumerate(self._episodes):
            population = population_of(self._round[:], e)
            cells = draw_own_step(
                episode.market,
                is_sample=False,
                population=population,
                t=t,
                drawn=drawn_at(drawn[:], e),
            )
            if self.cells.size:
                self.cells[e] = cells


@kernel
def _draw(round_arrays: Arrays, t: int, drawn: Arrays, all_cells: np.ndarray) -> None:
    params = Round(*round_arrays).parameters[0]
    for e in range(len(all_cells)):
        cells = draw_step(params, population_of(round_arrays, e), t, drawn_at(drawn, e))
        for j in range(all_cells.shape[1]):
            all_cells[e, j] = cells[j]


@kernel
def _link_swarms(round_arrays: Arrays, t: int, swarms: np.ndarray, all_drawn: Arrays) -> None:
    params = Round(*round_arrays).parameters[0]
    for e in range(len(swarms)):
        drawn = drawn_at(all_drawn, e)
        links = links_to_swarms(swarms[e], params.coverage, drawn.tasks)
        heights = heights_of_swarms(swarms[e], links)
        population = population_of(round_arrays, e)
        gains = draw_gains(params, population, t, POOL, swarms[e], links, heights)
        fill_options(params, POOL, links, gains, drawn)
