"""The one driver of a step. Environments, batches, rollouts and offline rewards all use it."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.errors import InputError
from fusion_envs.core.promises import declares
from fusion_envs.core.records import frozen
from fusion_envs.core.streams import fork
from fusion_envs.engine import stepping
from fusion_envs.engine.protocols import Scheduler
from fusion_envs.engine.simulation import ADMISSION, SCHEDULER, TASKS, Episode
from fusion_envs.engine.step_outcome import StepOutcome, Watcher, users_outcomes
from fusion_envs.engine.stepping import KEYS, Arrays, Outcome
from fusion_envs.model.metrics import TALLY
from fusion_envs.model.own_model import draw_own_step
from fusion_envs.model.step.activity import BACKLOG, FLIGHT, Activity, no_flights
from fusion_envs.model.step.movement import WALKER
from fusion_envs.model.step.outcome import checked_choices
from fusion_envs.model.step.queues import RESULT
from fusion_envs.model.step.slot import ACTIONS, OPTION, PROVIDER, TASK, Slot, checked_schedule
from fusion_envs.model.trading.deployment import Deployment
from fusion_envs.model.world import DEVICE, SITE


def takes_many(scheduler: Scheduler) -> bool:
    has_no_memory = declares(scheduler, "stateless") and not hasattr(scheduler, "start_episode")
    return has_no_memory and "schedule_many" in vars(type(scheduler))


class Driver(StaysFrozen):
    """Takes some episodes through the steps of their rounds, in lockstep.

    The first axis of each array is the episode.

    Attributes:
        t: The step that is open, counted from the start of the round.
        step: Its tasks, options and providers.
        deployments: The plans that are in place.
        activity: Its drawn options, flights and backlogs; empty in the paper's game.
        carried: All that one step leaves to the next: the flights, and their hosts.
        tallies: (episodes, slots) of `TALLY`.
        seconds: (episodes, steps) what a scheduler took, in those steps that were `timed`.
    """

    step: Arrays
    _providers: np.ndarray
    activity: Arrays = ()

    def __init__(self, episodes: Sequence[Episode]) -> None:
        self.episodes, self.scenario = episodes, episodes[0].simulation.scenario
        scenario, count = self.scenario, len(episodes)
        self.steps = scenario.slots * scenario.steps_per_slot
        self.step_seconds = scenario.step_seconds or math.inf
        self._users, self._hosts = (count, scenario.users), (count, 2 * scenario.edge_servers)
        self._extended, self._own_model = scenario.extended, scenario.has_own_model
        self.walkers = np.zeros((count, scenario.users if scenario.user_speed else 0), WALKER)
        self._parameters, self._keys = episodes[0].simulation.parameters, np.empty(count, KEYS)
        self._crowds = (
            np.empty((count, scenario.edge_servers), SITE),
            np.empty(self._users, DEVICE),
            self.walkers,
            np.empty((count, scenario.slots, scenario.edge_servers)),
        )
        self.outcome = Outcome(
            np.zeros(count, np.int64),
            np.empty(self._users, np.int64),
            np.empty(self._hosts, np.int64),
            np.empty(self._users, RESULT),
            np.empty(count),
        )
        self.carried: Arrays = no_flights(*self._users), np.zeros(self._hosts, PROVIDER)
        self.tallies = np.zeros((count, scenario.slots), TALLY)
        self.seconds = np.zeros((count, self.steps))
        self.timed, self.cut_short = np.zeros((2, count, self.steps), np.bool_)
        self._spare: dict[str, tuple[Arrays, Arrays]] = {}
        self._load_round()

    def _state(self) -> dict[str, Any]:
        return vars(self) | {"_spare": {}}  # In a copy, a view is an array of its own.

    def deploy(self, deployments: Sequence[Deployment]) -> np.ndarray:
        """Put a plan's providers in place in each episode. Returns the slots that this changes."""
        before, providers = self._providers, np.empty((self.scenario.slots, *self._hosts), PROVIDER)
        for e, deployment in enumerate(deployments):
            stepping.place(deployment.providers, providers, e)
        self._providers = after = frozen(providers)
        self.deployments = deployments
        return stepping.changed_slots(before, after) if len(before) else np.arange(len(after))

    def open(self, t: int, keep: bool = False) -> None:
        """Draw step t. With `keep`, it is not drawn again when the round is served anew."""
        if (drawn := self._drawn.get(t)) is None:
            arrays, drawn = self._spare.get("drawn") or self._allocate("drawn")
            if self._own_model:
                self._draw_own(t, *arrays)
            else:
                stepping.draw(self._parameters, self._keys, self._crowds, t, *arrays)
            if keep:
                self._drawn[t], self._spare = drawn, {}
        self.t, self.progress = t, (self._steps_before + t) / (self.scenario.rounds * self.steps)
        if self._extended:
            self._offer(*drawn)
        else:
            self.step = (*drawn, self._providers[t])

    def slot(self, e: int) -> Slot:
        """An episode's open step. Its arrays never change."""
        (tasks, options, providers), self._spare = self.step, {}
        slot = Slot(tasks[e], options[e], providers[e], self.progress)
        if self.activity:
            drawn, flights, backlogs = (part[e] for part in self.activity)
            slot.activity = Activity(drawn, flights, backlogs, self.step_seconds)
        return slot

    def consult(self, *schedulers: Any, together: bool = False) -> np.ndarray:
        """The choices in the open step of one scheduler, or of one for each episode.

        Their polls count when the step is played.
        """
        scheduler, t, choices = schedulers[0], self.t, np.empty(self._users, np.int64)
        calls = [(self.slot(e), fork(key, t)) for e, key in enumerate(self._scheduler_keys)]
        if together:  # One slot is also scheduled alone, so that all schedulers are timed alike.
            schedules = list(scheduler.schedule_many(*zip(*calls, strict=True)))
            if len(schedules) != len(calls):
                raise InputError("schedule_many() must return a Schedule for each slot.")
            self._timed_call(scheduler, t % len(calls), *calls[t % len(calls)])
        else:
            schedules = [
                self._timed_call(schedulers[e % len(schedulers)], e, *call)
                for e, call in enumerate(calls)
            ]
        for e, schedule in enumerate(schedules):
            chosen, self.outcome.polls[e], converged = checked_schedule(schedule)
            choices[e], self.cut_short[e, t] = (
                checked_choices(chosen, self._users[1:]),
                not converged,
            )
        return choices

    def play(self, choices: np.ndarray) -> None:
        """Play the open step with checked choices, and fill `outcome`."""
        t, (flights, hosts) = self.t, self.carried
        if self._extended:
            state = self.activity[0], flights, frozen(hosts), self.tallies
        else:
            state = self.step[1], flights, self.step[2], self.tallies
        # The last step of an episode runs everything to its end.
        is_last = self._steps_before + t + 1 == self.scenario.rounds * self.steps
        clock = self._parameters, self._keys, t, math.inf if is_last else self.step_seconds
        stepping.play_step(clock, self.step, state, choices, self.outcome[:])

    def played(self, choices: np.ndarray) -> StepOutcome:
        """What became of each task in the step that was just played with these choices."""
        outcome, self._spare = self.outcome, {}
        drawn = self.activity[0] if self.activity else self.step[1]
        users = users_outcomes(self.step, drawn, outcome.profiles, outcome.results)
        costs = np.array([deployment.cost for deployment in self.deployments]) / self.steps
        arrays = *users, choices, self.step[0], outcome.net_utility - costs, costs
        return StepOutcome(*map(frozen, arrays))

    def metrics(self) -> list[dict[str, float]]:
        """Each episode's metrics before the open step. A plan counts from its first step on."""
        if self.episodes[0].done or not self.t:
            return [episode.metrics() for episode in self.episodes]
        tallies = self.tallies[:, : -(-self.t // self.scenario.steps_per_slot)]
        parts = zip(self.episodes, tallies, self.deployments, strict=True)
        return [episode.metrics(own, deployment.tally) for episode, own, deployment in parts]

    def serve(
        self,
        deployments: Sequence[Deployment],
        scheduler: Scheduler,
        carried: Arrays,
        watch: Watcher | None = None,
    ) -> np.ndarray:
        """Play the round from `carried`, in place of any earlier run. Returns net utilities."""
        changed, queues = self.deploy(deployments).tolist(), self.scenario.queues
        together = len(deployments) > 1 and takes_many(scheduler)
        if queues:
            self.carried = tuple(array.copy() for array in carried)
        may_skip = declares(scheduler, "stateless") and not (queues or watch)
        for t in changed if may_skip else range(self.steps):
            self.open(t, keep=not queues)
            self.play(choices := self.consult(scheduler, together=together))
            if watch:
                watch(self.played(choices))
        return self.tallies["net_utility"].sum(axis=1)

    def preview(self, deployment: Deployment) -> Iterator[Slot]:
        """Open each step of a lone episode's round under a plan. The caller may play it."""
        self.deploy([deployment])
        for t in range(self.steps):
            self.open(t)
            yield self.slot(0)

    def close_round(self, deployments: Sequence[Deployment]) -> bool:
        """Book the round. Says whether another follows; if not, the last tasks stay on view."""
        for e, episode in enumerate(self.episodes):
            episode.close_round(deployments[e], self.tallies[e])
        if not self.episodes[0].done:
            self._load_round()
            return True
        self.progress = 1.0
        if self.activity and len(self._providers):  # A round may be booked without being opened.
            self._offer(self.step[0], self.activity[0])
        return False

    def _load_round(self) -> None:
        self._steps_before = self.episodes[0].round * self.steps
        seconds = self.episodes[0].round * self.scenario.slots * self.scenario.slot_seconds
        for e, episode in enumerate(self.episodes):
            self._keys[e] = episode.key(TASKS), episode.key(ADMISSION), episode.walk_key, seconds
            stepping.load(self._crowds, e, episode.market.sites, episode.devices, episode.expected)
        self._scheduler_keys = [episode.key(SCHEDULER) for episode in self.episodes]
        self._drawn: dict[int, Arrays] = {}
        self._providers = np.empty(0)

    def _draw_own(self, t: int, tasks: np.ndarray, options: np.ndarray) -> None:
        for e, episode in enumerate(self.episodes):
            crowd = stepping.crowd_of(self._keys, self._crowds, e)
            draw_own_step(episode.market, False, crowd, t, tasks[e], options[e])

    def _offer(self, tasks: np.ndarray, drawn: np.ndarray) -> None:
        arrays, (options, providers, *rest) = self._spare.get("offered") or self._allocate(
            "offered"
        )
        left = self.scenario.rounds * self.steps - self._steps_before - self.t
        clock = self._parameters, self.t, left
        stepping.take_in(clock, self._providers, self.carried, tasks, drawn, arrays)
        self.step, self.activity = (tasks, options, providers), (drawn, *rest)

    def _allocate(self, kind: str) -> tuple[Arrays, Arrays]:
        """Arrays to fill, and read-only views. They serve again and again until one is handed out,
        as fresh memory is slow to touch."""
        options = np.empty((*self._users, ACTIONS), OPTION)
        arrays: Arrays = np.empty(self._users, TASK), options
        if kind == "offered":
            providers, backlogs = np.empty(self._hosts, PROVIDER), np.empty(self._hosts, BACKLOG)
            arrays = options, providers, np.empty(self._users, FLIGHT), backlogs
        self._spare[kind] = arrays, tuple(map(frozen, arrays))
        return self._spare[kind]

    def _timed_call(self, scheduler: Scheduler, e: int, slot: Slot, seed: int) -> Any:
        started = time.perf_counter()
        schedule = scheduler.schedule(slot, seed)
        self.seconds[e, self.t], self.timed[e, self.t] = time.perf_counter() - started, True
        return schedule
