"""A round's tasks, drawn once, which a scheduler can serve under any number of plans."""

import time

import numpy as np

from fusion_envs.core import streams
from fusion_envs.core.compiled import frozen, kernel
from fusion_envs.core.errors import InputError, switch, whole_number
from fusion_envs.core.promises import declares
from fusion_envs.core.streams import fork
from fusion_envs.engine.protocols import Scheduler
from fusion_envs.engine.simulation import Episode
from fusion_envs.model.metrics import TALLY
from fusion_envs.model.outcome import admit, checked_choices, tally_slot
from fusion_envs.model.plan import MAX_MESSAGES
from fusion_envs.model.slot import ACTIONS, OPTION, TASK, Schedule, Slot
from fusion_envs.model.tasks import draw_slot


def consult(scheduler: Scheduler, slot: Slot, seed: int) -> tuple[Schedule, float]:
    """A scheduler's answer, checked, and the seconds that it took."""
    started = time.perf_counter()
    schedule = scheduler.schedule(slot, seed)
    seconds = time.perf_counter() - started
    if not isinstance(schedule, Schedule):
        raise InputError(f"A scheduler must return a Schedule, not {type(schedule).__name__}.")
    choices, polls, converged = schedule
    polls = whole_number("A schedule's polls", polls, 0, MAX_MESSAGES)
    converged = switch("A schedule's converged", converged)
    return Schedule(checked_choices(choices, slot.tasks.shape), polls, converged), seconds


class RoundTasks:
    """The tasks of an episode's current round, and how each slot went when last scheduled.

    Attributes:
        tallies: (slots,) of `metrics.TALLY`.
        profiles: (slots, users) the actions that took effect.
        converged: (slots,) the scheduler's flags.
    """

    def __init__(self, episode: Episode) -> None:
        scenario, world = episode.simulation.scenario, episode.world
        self.tasks, self.options = draw_round(
            episode.simulation.parameters, world.sites, world.devices, episode.expected,
            episode.key(streams.TASKS),
        )  # fmt: skip
        self.tallies = np.zeros(scenario.slots, TALLY)
        self.profiles = np.zeros((scenario.slots, scenario.users), np.int64)
        self.converged = np.ones(scenario.slots, np.bool_)
        self.seconds = np.zeros(scenario.slots)
        self._slots_before = episode.round * scenario.slots
        self._slots_in_all = scenario.rounds * scenario.slots
        self._scheduler_key = episode.key(streams.SCHEDULER)
        self._admission_key = episode.key(streams.ADMISSION)
        self._scheduled_for: np.ndarray | None = None

    def slot(self, t: int, providers: np.ndarray) -> Slot:
        """Slot t's problem, given a deployment's providers for the whole round."""
        progress = (self._slots_before + t) / self._slots_in_all
        return Slot(self.tasks[t], self.options[t], frozen(providers[t]), progress)

    def serve(self, providers: np.ndarray, scheduler: Scheduler) -> float:
        """Returns the round's net utility. A stateless scheduler gets only the changed slots."""
        if self._scheduled_for is None or not declares(scheduler, "stateless"):
            changed = np.arange(len(providers))
        else:
            changed = _changed_slots(self._scheduled_for, providers)
        for t in changed.tolist():
            slot = self.slot(t, providers)
            schedule, self.seconds[t] = consult(scheduler, slot, fork(self._scheduler_key, t))
            self.converged[t] = schedule.converged
            _play(
                slot.tasks, slot.options, slot.providers, schedule.choices, schedule.polls,
                self._admission_key, t, self.profiles, self.tallies,
            )  # fmt: skip
        self._scheduled_for = providers
        return float(self.tallies["net_utility"].sum())


def draw_round(
    parameters: np.ndarray, sites: np.ndarray, devices: np.ndarray, expected: np.ndarray, key: int
) -> tuple[np.ndarray, np.ndarray]:
    """The tasks and options of every slot, for `expected` users of shape (ESs, slots)."""
    shape = expected.shape[1], len(devices)
    tasks, options = np.empty(shape, TASK), np.empty((*shape, ACTIONS), OPTION)
    _draw_slots(parameters, frozen(sites), devices, frozen(expected), key, tasks, options)
    return frozen(tasks), frozen(options)


@kernel
def _draw_slots(
    parameters: np.ndarray,
    sites: np.ndarray,
    devices: np.ndarray,
    expected: np.ndarray,
    key: int,
    tasks: np.ndarray,
    options: np.ndarray,
) -> None:
    params = parameters[0]
    for t in range(len(tasks)):
        draw_slot(params, sites, devices, expected[:, t].copy(), fork(key, t), tasks[t], options[t])


@kernel
def _changed_slots(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    changed = np.zeros(len(after), np.bool_)
    for t in range(len(after)):
        for p in range(after.shape[1]):
            old, new = before[t, p], after[t, p]
            changed[t] |= old.seats != new.seats or old.speed != new.speed
            changed[t] |= old.cycle_cost != new.cycle_cost
    return np.flatnonzero(changed)


@kernel
def _play(
    tasks: np.ndarray,
    options: np.ndarray,
    providers: np.ndarray,
    choices: np.ndarray,
    polls: int,
    admission_key: int,
    t: int,
    profiles: np.ndarray,
    tallies: np.ndarray,
) -> None:
    admit(options, providers, choices, fork(admission_key, t), profiles[t])
    tallies[t] = np.zeros(1, TALLY)[0]
    tally_slot(tasks, options, providers, choices, profiles[t], polls, tallies[t])
