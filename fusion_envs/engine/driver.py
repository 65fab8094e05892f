"""The one driver of a step. Environments, batches, rollouts and offline rewards all use it."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.promises import declares
from fusion_envs.core.records import frozen, record_type
from fusion_envs.core.streams import fork
from fusion_envs.engine.protocols import Scheduler
from fusion_envs.engine.simulation import ADMISSION, SCHEDULER, TASKS, Episode
from fusion_envs.model.deployment import Deployment
from fusion_envs.model.metrics import TALLY
from fusion_envs.model.outcome import (
    FLIGHT,
    RESULT,
    admit,
    board,
    checked_choices,
    run,
    tally_choices,
)
from fusion_envs.model.slot import ACTIONS, OPTION, PROVIDER, TASK, Slot, checked_schedule
from fusion_envs.model.tasks import draw_slot
from fusion_envs.model.world import DEVICE, SITE

KEYS = record_type(tasks="i8", admission="i8")
Drawn = tuple[np.ndarray, np.ndarray]
_BLANK = np.zeros(1, TALLY)


# Kernels take plain tuples, which numba unpacks in half the time of named ones.
Round = tuple[np.ndarray, ...]
"""The parameters, and each episode's sites, devices, (slots, ESs) expected users and `KEYS`."""
Step = tuple[np.ndarray, ...]
"""Each episode's tasks, options and providers."""


class Outcome(NamedTuple):
    """What became of the step played last. The first axis is the episode."""

    polls: np.ndarray  # Filled in beforehand, where a scheduler chose.
    profiles: np.ndarray  # The actions that took effect.
    first_refused: np.ndarray  # (episodes, providers)
    results: np.ndarray
    net_utility: np.ndarray


class Driver:
    """Takes some episodes through the steps of their rounds, in lockstep.

    Attributes:
        t: The step that is open, counted from the start of the round.
        flights: (episodes, users) of `FLIGHT`: all that one step leaves to the next.
        tallies: (episodes, slots) of `TALLY`.
        seconds: (episodes, steps) the time that a scheduler took.
        converged: (episodes, steps) its flags.
    """

    step: Step
    _spare: tuple[Drawn, Drawn] | None = None

    def __init__(self, episodes: Sequence[Episode]) -> None:
        self.episodes, simulation = episodes, episodes[0].simulation
        self.scenario = scenario = simulation.scenario
        count, sites, slots = len(episodes), scenario.edge_servers, scenario.slots
        self._users = users = count, scenario.users
        self._keys = np.empty(count, KEYS)
        self._round = (
            simulation.parameters,
            np.empty((count, sites), SITE),
            np.empty(users, DEVICE),
            np.empty((count, slots, sites)),
            self._keys,
        )
        self.outcome = Outcome(
            np.zeros(count, np.int64),
            np.empty(users, np.int64),
            np.empty((count, 2 * sites), np.int64),
            np.empty(users, RESULT),
            np.empty(count),
        )
        self.flights = np.zeros(users, FLIGHT)
        self.flights["provider"] = -1
        self.tallies = np.zeros((count, slots), TALLY)
        self.seconds, self.converged = np.zeros((count, slots)), np.ones((count, slots), np.bool_)
        self._load_round()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spare": None}  # In a copy, a view is an array of its own.

    def _allocate(self) -> tuple[Drawn, Drawn]:
        """Arrays to draw into, and read-only views of them."""
        tasks, options = np.empty(self._users, TASK), np.empty((*self._users, ACTIONS), OPTION)
        return (tasks, options), (frozen(tasks), frozen(options))

    def _load_round(self) -> None:
        for e, episode in enumerate(self.episodes):
            keys = episode.key(TASKS), episode.key(ADMISSION)
            _load(self._round, e, episode.market.sites, episode.devices, episode.expected, *keys)
        self._scheduler_keys = [episode.key(SCHEDULER) for episode in self.episodes]
        self._steps_before = self.episodes[0].round * self.scenario.slots
        self._drawn: dict[int, Drawn] = {}
        self._providers: np.ndarray | None = None

    def deploy(self, deployments: Sequence[Deployment]) -> np.ndarray:
        """Put a plan's providers in place in each episode. Returns the slots that this changes."""
        before, (slots, width) = self._providers, deployments[0].providers.shape
        providers = np.empty((slots, len(deployments), width), PROVIDER)
        for e, deployment in enumerate(deployments):
            _place(deployment.providers, providers, e)
        self._providers = frozen(providers)
        return np.arange(slots) if before is None else _changed_slots(before, self._providers)

    def open(self, t: int, keep: bool = False) -> None:
        """Draw step t. With `keep`, it is not drawn again when the round is served anew."""
        assert self._providers is not None
        if (drawn := self._drawn.get(t)) is None:
            # Fresh memory is slow to touch, so arrays that nobody was given are used again.
            self._spare = arrays = self._spare or self._allocate()
            _draw(self._round, t, *arrays[0])
            drawn = arrays[1]
            if keep:
                self._drawn[t], self._spare = drawn, None
        self.t, self.step = t, (*drawn, self._providers[t])
        self.progress = (self._steps_before + t) / (self.scenario.rounds * self.scenario.slots)

    def slot(self, e: int) -> Slot:
        """An episode's open step. Its arrays never change."""
        (tasks, options, providers), self._spare = self.step, None
        if tasks.flags.writeable:  # As they are in a copy.
            tasks, options, providers = map(frozen, self.step)
        return Slot(tasks[e], options[e], providers[e], self.progress)

    def consult(self, scheduler: Scheduler) -> np.ndarray:
        """A scheduler's choices in the open step. Its polls count when that is played."""
        choices, t = np.empty(self._users, np.int64), self.t
        for e, key in enumerate(self._scheduler_keys):
            slot, seed, started = self.slot(e), fork(key, t), time.perf_counter()
            schedule = scheduler.schedule(slot, seed)
            self.seconds[e, t] = time.perf_counter() - started
            chosen, self.outcome.polls[e], self.converged[e, t] = checked_schedule(schedule)
            choices[e] = checked_choices(chosen, self._users[1:])
        return choices

    def play(self, choices: np.ndarray) -> None:
        """Play the open step with checked choices, and fill `outcome`."""
        _play(self._keys, self.t, self.step, choices, self.flights, self.outcome[:], self.tallies)

    def serve(self, deployments: Sequence[Deployment], scheduler: Scheduler) -> np.ndarray:
        """Play the whole round, in place of any earlier run. Returns each episode's net utility."""
        changed = self.deploy(deployments).tolist()
        for t in changed if declares(scheduler, "stateless") else range(self.scenario.slots):
            self.open(t, keep=True)
            self.play(self.consult(scheduler))
        return self.tallies["net_utility"].sum(axis=1)

    def preview(self, deployment: Deployment) -> Iterator[Slot]:
        """The slots of a lone episode's round under a plan, without playing any."""
        self.deploy([deployment])
        for t in range(self.scenario.slots):
            self.open(t)
            yield self.slot(0)

    def close_round(self, deployments: Sequence[Deployment]) -> bool:
        """Book the round. Says whether another follows; if not, the last step stays on view."""
        for e, episode in enumerate(self.episodes):
            episode.close_round(deployments[e], self.tallies[e])
        if self.episodes[0].done:
            self.progress = 1.0
        else:
            self._load_round()
        return self.progress < 1


@kernel
def arrays_of(step: Step, e: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return step[0][e], step[1][e], step[2][e]


@kernel
def _load(
    round_: Round,
    e: int,
    sites: np.ndarray,
    devices: np.ndarray,
    expected: np.ndarray,
    tasks_key: int,
    admission_key: int,
) -> None:
    _parameters, all_sites, all_devices, all_expected, keys = round_
    keys[e].tasks, keys[e].admission = tasks_key, admission_key
    for j in range(len(devices)):
        all_devices[e, j] = devices[j]
    for i in range(len(sites)):
        all_sites[e, i] = sites[i]
        for t in range(expected.shape[1]):
            all_expected[e, t, i] = expected[i, t]


@kernel
def _place(providers: np.ndarray, all_providers: np.ndarray, e: int) -> None:
    for t, p in np.ndindex(providers.shape):
        all_providers[t, e, p] = providers[t, p]


@kernel
def _changed_slots(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    changed = np.zeros(len(after), np.bool_)
    for t in range(len(after)):
        for old, new in zip(before[t].flat, after[t].flat):  # noqa: B905
            changed[t] |= old.seats != new.seats or old.speed != new.speed
            changed[t] |= old.cycle_cost != new.cycle_cost
    return np.flatnonzero(changed)


@kernel
def _draw(round_: Round, t: int, tasks: np.ndarray, options: np.ndarray) -> None:
    parameters, sites, devices, expected, keys = round_
    for e in range(len(tasks)):
        key = fork(keys[e].tasks, t)
        draw_slot(parameters[0], sites[e], devices[e], expected[e, t], key, tasks[e], options[e])


@kernel
def _play(
    keys: np.ndarray,
    t: int,
    step: Step,
    choices: np.ndarray,
    flights: np.ndarray,
    outcome_arrays: tuple[np.ndarray, ...],
    tallies: np.ndarray,
) -> None:
    outcome = Outcome(*outcome_arrays)
    for e in range(len(choices)):
        tasks, options, providers = arrays_of(step, e)
        profile, results, tally = outcome.profiles[e], outcome.results[e], tallies[e, t]
        tallies[e, t] = _BLANK[0]
        refused = admit(options, providers, choices[e], fork(keys[e].admission, t), profile)
        tally_choices(tasks, options, providers, choices[e], profile, outcome.polls[e], tally)
        board(tasks, options, profile, flights[e], results)
        run(flights[e], providers, results, tally)
        for p in range(len(refused)):
            outcome.first_refused[e, p] = refused[p]
        outcome.net_utility[e], outcome.polls[e] = tally.net_utility, 0
