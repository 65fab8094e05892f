"""The one driver of a step. Environments, batches, rollouts and offline rewards all use it."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.errors import InputError
from fusion_envs.core.private import shown_to
from fusion_envs.core.promises import declares
from fusion_envs.core.records import frozen, seal
from fusion_envs.core.streams import fork
from fusion_envs.engine import airspace, stepping
from fusion_envs.engine.airspace import Airspace, Skies
from fusion_envs.engine.protocols import Pilot, Scheduler
from fusion_envs.engine.simulation import ADMISSION, SCHEDULER, TASKS, Episode
from fusion_envs.engine.state import KEYS, Arrays, Carried, Outcome, Round, Step
from fusion_envs.engine.step_outcome import StepOutcome, Watcher, users_outcomes
from fusion_envs.model.flight import HOME, SWARM, checked_steering
from fusion_envs.model.metrics import COUNT, TALLY
from fusion_envs.model.own_model import draw_own_step, link_own_swarms
from fusion_envs.model.providers import PROVIDER, SERVER, provider_at
from fusion_envs.model.sky import Sky
from fusion_envs.model.step.activity import BACKLOG, RUNNING, Activity, nothing_running
from fusion_envs.model.step.movement import WALKER
from fusion_envs.model.step.outcome import checked_choices
from fusion_envs.model.step.queues import RESULT
from fusion_envs.model.step.slot import OPTION, Drawn, Slot, checked_schedule, states_polls
from fusion_envs.model.surprises import OUTAGE
from fusion_envs.model.trading.deployment import Deployment
from fusion_envs.model.world import DEVICE, SITE

_NO_QUEUES = frozen(np.empty((0, 0), RUNNING)), frozen(np.empty((0, 0), BACKLOG))
_NO_SWARMS = np.empty((0, 0), SWARM)


def takes_many(scheduler: Scheduler) -> bool:
    has_no_memory = declares(scheduler, "stateless") and not hasattr(scheduler, "start_episode")
    return has_no_memory and "schedule_many" in vars(type(scheduler))


class Driver(StaysFrozen):
    """Takes some episodes through the steps of their rounds, in lockstep.

    Attributes:
        t: The step that is open, counted from the start of the round.
        round, carried, step, outcome: See `state.py`.
        deployments: The plans that are in place.
        pilots: With flight, the one of each episode; without any, the swarms stay at home.
        skies: What they see, from `look` until the next.
        seconds: (episodes, steps) what a scheduler took, in those steps that were `timed`.
        times_batches: One slot of a batch is also scheduled alone, so that all are timed alike.
        polls_unstated: (episodes,) whether any schedule has left its polls out.
        steering_seconds: (episodes,) what the pilots have taken.
    """

    step: Step
    skies: Skies
    pilots: Sequence[Pilot] = ()
    times_batches = False
    _providers: np.ndarray

    def __init__(self, episodes: Sequence[Episode]) -> None:
        self.episodes, self.scenario = episodes, episodes[0].simulation.scenario
        scenario, count = self.scenario, len(episodes)
        self.steps = scenario.slots * scenario.steps_per_slot
        self._episode_steps = scenario.episode_steps
        self.step_seconds = scenario.step_seconds or math.inf
        self._users, self._hosts = (count, scenario.users), (count, scenario.providers)
        self.extended, self._own_model = scenario.extended, scenario.has_own_model
        self.round = Round(
            episodes[0].simulation.parameters,
            np.empty(count, KEYS),
            np.empty((count, scenario.edge_servers), SITE),
            np.empty(self._users, DEVICE),
            np.zeros((count, scenario.users if scenario.user_speed else 0), WALKER),
            np.empty((count, scenario.slots, scenario.edge_servers)),
            np.zeros((count, scenario.slots), TALLY),
            np.empty((count, scenario.slots, scenario.users), COUNT),
        )
        self.outcome = Outcome(
            np.zeros(count, np.int64),
            np.empty(self._users, np.int64),
            np.empty(self._hosts, np.int64),
            np.empty(self._users, RESULT),
            np.empty(count),
        )
        self._cells = np.empty((count, scenario.users * scenario.flight), np.int64)
        self.seconds, self.steering_seconds = np.zeros((count, self.steps)), np.zeros(count)
        self.polls = np.zeros((count, self.steps))
        self.polls_unstated = np.zeros(count, np.bool_)
        self.timed, self.cut_short = np.zeros((2, count, self.steps), np.bool_)
        self._load_round()
        swarms = self._air.first_swarms(episodes) if self._air else _NO_SWARMS
        self.carried = Carried(
            nothing_running(*self._users), np.zeros(self._hosts, PROVIDER), swarms
        )

    def deploy(self, deployments: Sequence[Deployment]) -> np.ndarray:
        """Put a plan's providers in place in each episode. Returns the slots that this changes."""
        before, after = self._providers, np.zeros((self.scenario.slots, *self._hosts), PROVIDER)
        for e, deployment in enumerate(deployments):
            stepping.place(deployment.providers, after, e)
            if (spells := self.episodes[e].spells) is not None:
                sites, slots = spells[OUTAGE].nonzero()
                after["seats"][slots, e, provider_at(sites, SERVER)] = 0
        self._providers, self.deployments = after, deployments
        return stepping.changed_slots(before, after) if len(before) else np.arange(len(after))

    def open(self, t: int, keep: bool = False, recycle: bool = False) -> None:
        """Draw step t. With `keep`, it is not drawn again when the round is served anew.

        `recycle` overwrites the last step, which is faster. Nobody may have been shown that one.
        """
        if self._air:
            self.look(t)
            self.fly(self.steer(*self.pilots))
            return
        drawn = self._drawn.get(t) or seal(*self._draw(t, recycle))
        if keep:
            self._drawn[t] = drawn
        self.t, self.progress = t, (self._steps_before + t) / self._episode_steps
        self._offer(drawn, recycle)

    def look(self, t: int) -> None:
        """With flight, the first half of `open`: draw the tasks, for the pilots to see."""
        assert self._air
        self._pending, slot = self._draw(t, False), t // self.scenario.steps_per_slot
        self.t, self.progress = t, (self._steps_before + t) / self._episode_steps
        seen = self._providers[slot], self._pending, self._cells, self.carried.swarms
        self.skies = self._air.skies(slot, *seen)

    @property
    def episode_step(self) -> int:
        return round(self.progress * self._episode_steps)

    def sky(self, e: int) -> Sky:
        arrays = (array[e] for array in self.skies)
        return Sky._make((self.scenario, self.round.parameters, *arrays, self.episode_step))

    def steer(self, *pilots: Pilot) -> np.ndarray:
        """The checked actions of each episode's pilot. Without any, all go home."""
        actions = np.tile(HOME, (*self.carried.swarms.shape, 1))
        for e, pilot in enumerate(pilots):
            sky = shown_to(pilot, self.sky(e))
            seed = fork(self.episodes[e].planner_seed, self.t)
            started = time.perf_counter()
            answer = pilot.steer(sky, seed)
            self.steering_seconds[e] += time.perf_counter() - started
            actions[e] = checked_steering(answer, sky.swarms.shape)
        return actions

    def fly(self, actions: np.ndarray) -> None:
        """The second half: move the swarms by checked actions, and link the users to them."""
        assert self._air
        t, swarms = self.t, self.carried.swarms
        slot = self._providers[t // self.scenario.steps_per_slot]
        airspace.fly(self.round[:], t, self._air.fleet, actions, swarms, slot)
        if self._own_model:
            for e, own in enumerate(map(Drawn, *self._pending)):
                population = stepping.population_of(self.round[:], e)
                link_own_swarms(self.episodes[e].market, population, t, swarms[e], own)
        else:
            airspace.link_swarms(self.round[:], t, swarms, self._pending)
        self._offer(seal(*self._pending), False)

    def slot(self, e: int) -> Slot:
        """An episode's open step."""
        step = self.step
        slot = Slot(step.tasks[e], step.options[e], step.providers[e], self.progress)
        if self.extended:
            activity = Activity(step.drawn[e], step.running[e], step.backlogs[e], self.step_seconds)
            slot.activity, activity.has_task = activity, step.has_task[e]
        return slot

    def consult(self, *schedulers: Any, together: bool = False) -> np.ndarray:
        """The choices in the open step of one scheduler, or of one for each episode.

        Their polls count when the step is played.
        """
        scheduler, t, choices = schedulers[0], self.t, np.empty(self._users, np.int64)
        calls = [(self.slot(e), fork(key, t)) for e, key in enumerate(self._scheduler_keys)]
        if together:
            slots, seeds = zip(*calls, strict=True)
            schedules = list(scheduler.schedule_many(shown_to(scheduler, slots), seeds))
            if len(schedules) != len(calls):
                raise InputError("schedule_many() must return a Schedule for each slot.")
            if self.times_batches:
                self._timed_call(scheduler, t % len(calls), *calls[t % len(calls)])
        else:
            schedules = [
                self._timed_call(schedulers[e % len(schedulers)], e, *call)
                for e, call in enumerate(calls)
            ]
        for e, schedule in enumerate(schedules):
            chosen, self.outcome.polls[e], converged = checked_schedule(schedule)
            choices[e] = checked_choices(chosen, self._users[1:])
            self.cut_short[e, t], self.polls[e, t] = not converged, self.outcome.polls[e]
            if not states_polls(schedule):
                self.polls_unstated[e] = True
        return choices

    def play(self, choices: np.ndarray) -> None:
        """Play the open step with checked choices, and fill `outcome`."""
        # The last step of an episode runs everything to its end.
        is_last = self._steps_before + self.t + 1 == self._episode_steps
        seconds = math.inf if is_last else self.step_seconds
        state = self.carried[:], self.outcome[:]
        stepping.play_step(self.round[:], self.t, seconds, self.step[:], choices, *state)

    def played(self, choices: np.ndarray) -> StepOutcome:
        """What became of each task in the step that was just played with these choices."""
        users = users_outcomes(self.step[:], self.outcome.profiles, self.outcome.results)
        costs = np.array([deployment.cost for deployment in self.deployments]) / self.steps
        costs += self.carried.swarms["cost"].sum(axis=1) if self._air else 0
        arrays = *users, choices, self.step.tasks, self.outcome.net_utility - costs, costs
        outcome = StepOutcome(*map(frozen, arrays))
        outcome.swarms = frozen(self.carried.swarms.copy()) if self._air else None
        return outcome

    def metrics(self) -> list[dict[str, float]]:
        """Each episode's metrics before the open step. A plan counts from its first step on."""
        if self.episodes[0].done or not self.t:
            return [episode.metrics() for episode in self.episodes]
        slots = -(-self.t // self.scenario.steps_per_slot)
        tallies, counts = self.round.tallies[:, :slots], self.round.counts[:, :slots]
        return [
            episode.metrics(tallies[e], self.deployments[e].tally, counts=counts[e])
            for e, episode in enumerate(self.episodes)
        ]

    def serve(
        self,
        deployments: Sequence[Deployment],
        scheduler: Scheduler,
        carried: Carried,
        watch: Watcher | None = None,
    ) -> np.ndarray:
        """Play the round from `carried`, in place of any earlier run. Returns its welfare."""
        changed = self.deploy(deployments).tolist()
        has_memory = self.scenario.queues or self.scenario.flight
        together = len(deployments) > 1 and takes_many(scheduler)
        if has_memory:
            self.carried = Carried(*map(np.copy, carried))
        may_skip = declares(scheduler, "stateless") and not (has_memory or watch)
        for t in changed if may_skip else range(self.steps):
            self.open(t, keep=not has_memory)
            self.play(choices := self.consult(scheduler, together=together))
            if watch:
                watch(self.played(choices))
        welfare = (self.round.tallies["net_utility"] - self.round.tallies["fleet_cost"]).sum(axis=1)
        return welfare - [deployment.cost for deployment in deployments]

    def preview(self, deployment: Deployment) -> Iterator[Slot]:
        """Open each step of a lone episode's round under a plan. The caller may play it."""
        self.deploy([deployment])
        for t in range(self.steps):
            self.open(t)
            yield self.slot(0)

    def close_round(self, deployments: Sequence[Deployment]) -> bool:
        """Book the round. Says whether another follows; if not, the last tasks stay on view."""
        for e, episode in enumerate(self.episodes):
            episode.close_round(deployments[e], self.round.tallies[e], self.round.counts[e])
        if not self.episodes[0].done:
            self._load_round()
            return True
        self.progress = 1.0
        if self._air and len(self._providers):
            self.skies = self.skies._replace(swarms=frozen(self.carried.swarms.copy()))
        if self.extended and len(self._providers):  # A round may be booked without being opened.
            self._offer((self.step.tasks, self.step.has_task, self.step.drawn), False)
        return False

    def _load_round(self) -> None:
        self._steps_before = self.episodes[0].round * self.steps
        seconds = self.episodes[0].round * self.scenario.slots * self.scenario.slot_seconds
        for e, episode in enumerate(self.episodes):
            keys = episode.key(TASKS), episode.key(ADMISSION), episode.walk_key
            self.round.keys[e] = *keys, seconds
            stepping.load(self.round[:], e, episode.market.sites, episode.devices, episode.expected)
        self._scheduler_keys = [episode.key(SCHEDULER) for episode in self.episodes]
        self._drawn: dict[int, Arrays] = {}
        self._providers = np.empty(0)
        self._air = Airspace.of(self.episodes) if self.scenario.flight else None

    def _draw(self, t: int, recycle: bool) -> Arrays:
        """The fields of a `Drawn`."""
        if recycle:
            drawn = seal(self.step.tasks, self.step.has_task, self.step.drawn, writable=True)
        else:
            drawn = Drawn.empty(*self._users)[:]
        if self._own_model:
            for e, own in enumerate(map(Drawn, *drawn)):
                population = stepping.population_of(self.round[:], e)
                cells = draw_own_step(self.episodes[e].market, False, population, t, own)
                self._cells[e] = cells[: self._cells.shape[1]]
        else:
            stepping.draw(self.round[:], t, drawn, self._cells)
        return drawn

    def _offer(self, arrays: Arrays, recycle: bool) -> None:
        tasks, has_task, drawn = arrays
        if not self.extended:
            (providers,) = seal(self._providers[self.t])
            self.step = Step(tasks, has_task, drawn, providers, drawn, *_NO_QUEUES)
            return
        if not recycle:
            offered = np.empty(drawn.shape, OPTION), np.empty(self._hosts, PROVIDER)
            queues = np.empty(self._users, RUNNING), np.empty(self._hosts, BACKLOG)
            self.step = Step(tasks, has_task, *offered, drawn, *queues)
        step, left = self.step, self._episode_steps - self._steps_before - self.t
        filled = seal(step.options, step.providers, step.running, step.backlogs, writable=True)
        stepping.take_in(
            self.round.parameters, self.t, left, self._providers, self.carried[:], step[:]
        )
        seal(*filled)

    def _timed_call(self, scheduler: Scheduler, e: int, slot: Slot, seed: int) -> Any:
        slot = shown_to(scheduler, slot)
        started = time.perf_counter()
        schedule = scheduler.schedule(slot, seed)
        self.seconds[e, self.t], self.timed[e, self.t] = time.perf_counter() - started, True
        return schedule
