"""The one driver of a step. Environments, batches, rollouts and offline rewards all use it."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.records import frozen
from fusion_envs.engine.airspace import Airspace
from fusion_envs.engine.draws import Draws
from fusion_envs.engine.rounds import empty_round, load_round, providers_under
from fusion_envs.engine.seats import Seats
from fusion_envs.engine.simulation import Episode
from fusion_envs.engine.state import Carried, Held
from fusion_envs.engine.step_outcome import StepOutcome, step_outcome
from fusion_envs.model.flight import SWARM
from fusion_envs.model.sky import Sky
from fusion_envs.model.step.slot import Drawn, Slot
from fusion_envs.model.trading.deployment import Deployment

Steer = Callable[["Driver"], np.ndarray]
"""Gives the checked actions of all swarms, for the step that the driver has drawn."""

_NO_SWARMS = np.empty((0, 0), SWARM)


class Driver(StaysFrozen):
    """Takes some episodes through the steps of their rounds, in lockstep. It asks no method.

    A round is `deploy`, then its steps, then `close_round`. A step is `open`, and then `play` with
    the users' choices. Each step has arrays of its own, so what was shown of one stays as it is.

    Args:
        keeps_draws: Whether to draw each step only once, however often its round is played.

    Attributes:
        steps: How many a round has.
        t: The step that is open, counted from the start of the round.
        episode_step: The same from the start of the episode; after its end, the number of steps.
        round: See `state.py`.
        seats: How the users are served.
        airspace: The swarms, or None without flight.
        deployments: The plans that are in place.
        providers: (slots, episodes, providers) what those plans give; None before `deploy`.
    """

    _drawn: Drawn
    deployments: Sequence[Deployment]

    def __init__(self, episodes: Sequence[Episode], keeps_draws: bool = False) -> None:
        self.episodes = episodes
        self.scenario = episodes[0].simulation.scenario
        self.steps = self.scenario.slots * self.scenario.steps_per_slot
        self._episode_steps = self.scenario.episode_steps
        self.t = 0
        self.episode_step = 0
        self.providers: np.ndarray | None = None
        self.round = empty_round(episodes)
        load_round(self.round, episodes)
        self._draws = Draws(episodes, self.round, keeps_draws)
        self.airspace = Airspace(episodes) if self.scenario.flight else None
        self.seats = Seats(self.scenario, len(episodes))

    # The course of a round

    def deploy(self, deployments: Sequence[Deployment]) -> None:
        """Put a plan's providers in place in each episode."""
        self.deployments = deployments
        self.providers = providers_under(deployments, self.episodes)

    def open(self, t: int, steer: Steer | None = None) -> None:
        """Bring step t to where the users choose. Without `steer`, any swarms go home."""
        self.draw(t)
        if self.airspace:
            self.fly(steer(self) if steer else self.airspace.all_home())
        self.offer()

    def draw(self, t: int) -> None:
        """Draw the tasks of step t. With flight, the pilots can then see the sky."""
        self.t = t
        self.episode_step = self.episodes[0].round * self.steps + t
        self._drawn = self._draws.draw(t)
        if self.airspace:
            slot = t // self.scenario.steps_per_slot
            self.airspace.look(slot, self._deployed[slot], self._drawn, self._draws.cells)

    def fly(self, actions: np.ndarray) -> None:
        """Move the swarms by checked actions, and link the users to them."""
        assert self.airspace
        slot = self.t // self.scenario.steps_per_slot
        self.airspace.fly(self.round, self.t, actions, self._deployed[slot])
        self._draws.link_swarms(self.t, self.airspace.swarms, self._drawn)

    def offer(self) -> None:
        """Show the users their options."""
        steps_left = self._episode_steps - self.episode_step
        self.seats.offer(self.round, self.t, steps_left, self._drawn, self._deployed, self.swarms)

    def play(self, choices: np.ndarray) -> None:
        """Play the open step with checked choices."""
        is_last = self.episode_step + 1 == self._episode_steps
        self.seats.play(self.round, self.t, is_last, choices, self.swarms)

    def close_round(self, deployments: Sequence[Deployment]) -> bool:
        """Book the round. Says whether another follows; if not, the last tasks stay on view."""
        for e, episode in enumerate(self.episodes):
            episode.close_round(deployments[e], self.round.tallies[e], self.round.counts[e])
        if not self.episodes[0].done:
            self._start_next_round()
            return True
        if self.providers is not None:  # A round may be booked without being played.
            self._show_the_end()
        self.episode_step = self._episode_steps
        return False

    def preview(self, deployment: Deployment, steer: Steer | None = None) -> Iterator[Slot]:
        """Open each step of a lone episode's round under a plan. The caller may play it."""
        self.deploy([deployment])
        for t in range(self.steps):
            self.open(t, steer)
            yield self.slot(0)

    # What can be seen

    @property
    def progress(self) -> float:
        """The share of the episode that has passed."""
        return self.episode_step / self._episode_steps

    @property
    def swarms(self) -> np.ndarray:
        return self.airspace.swarms if self.airspace else _NO_SWARMS

    def slot(self, e: int) -> Slot:
        """What episode e's users choose from in the open step."""
        return self.seats.slot(e, self.progress)

    def sky(self, e: int) -> Sky:
        """What episode e's pilot sees of the step that is drawn."""
        assert self.airspace
        skies = self.airspace.skies
        return Sky(
            scenario=self.scenario,
            parameters=self.round.parameters,
            sites=skies.sites[e],
            cells=skies.cells[e],
            forecast=skies.forecast[e],
            swarms=skies.swarms[e],
            tasks=skies.tasks[e],
            unseated=skies.unseated[e],
            step=self.episode_step,
        )

    def played(self, choices: np.ndarray) -> StepOutcome:
        """What became of each task in the step that was just played with these choices."""
        fleet_cost = np.array([deployment.cost for deployment in self.deployments]) / self.steps
        swarms = None
        if self.airspace:
            swarms = frozen(self.airspace.swarms.copy())
            fleet_cost += swarms["cost"].sum(axis=1)
        return step_outcome(self.seats.step, choices, self.seats.outcome, fleet_cost, swarms)

    def metrics(self) -> list[dict[str, float]]:
        """Each episode's metrics before the open step. A plan counts from its first step on."""
        if self.episodes[0].done or self.t == 0:
            return [episode.metrics() for episode in self.episodes]
        slots_begun = (self.t - 1) // self.scenario.steps_per_slot + 1
        tallies = self.round.tallies[:, :slots_begun]
        counts = self.round.counts[:, :slots_begun]
        return [
            episode.metrics(tallies[e], self.deployments[e].tally, counts=counts[e])
            for e, episode in enumerate(self.episodes)
        ]

    # Playing a round again

    @property
    def carried(self) -> Carried:
        """What the last step left. These arrays change in play, until `go_on_from` is called."""
        return Carried(self.seats.held, self.swarms)

    def go_on_from(self, carried: Carried) -> None:
        """Play on from a copy of an earlier state."""
        self.seats.held = Held(carried.held.running.copy(), carried.held.hosts.copy())
        if self.airspace:
            self.airspace.swarms = carried.swarms.copy()

    @property
    def _deployed(self) -> np.ndarray:
        assert self.providers is not None, "A round starts with deploy()."
        return self.providers

    def _start_next_round(self) -> None:
        load_round(self.round, self.episodes)
        self._draws.start_round()
        if self.airspace:
            self.airspace.start_round(self.episodes)
        self.providers = None

    def _show_the_end(self) -> None:
        """The final observation has the last step's tasks, and the state that the step left."""
        if self.airspace:
            self.airspace.look_at_swarms()
        self.offer()
