"""A slot's problem and its answer."""

import math
from numbers import Real
from typing import Annotated, NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError, switch, whole_number
from fusion_envs.core.records import (
    BOOL,
    Extensible,
    Record,
    checked_array,
    documented,
    frozen,
    record_type,
)
from fusion_envs.model.metrics import MAX_MESSAGES
from fusion_envs.model.providers import ACTIONS, LOCAL, PROVIDER
from fusion_envs.model.step.activity import BACKLOG, RUNNING, Activity, nothing_running

TASK = record_type(
    machine="? True for an MU's task, false for an HU's",
    x="f8 The user's position (m)",
    y="f8 The user's position (m)",
    bits="f8 d, the input (bit)",
    cycles="f8 r, the workload (cycles)",
    deadline="f8 An MU's deadline, or an HU's target (s)",
    worth="f8 Of an instant answer: V_t·t^loc for an HU, v for an MU (money)",
    urgency="f8 κ: V_t for an HU, v / deadline for an MU (money/s)",
    weight="f8 γ, its claim on a shared processor: √(2κr), or 1 with unit weights",
    local_seconds="f8 t^loc, if it runs locally (s)",
    local_energy="f8 E^loc, if it runs locally (J)",
    energy_value="f8 V_e (money/J)",
    radio_power="f8 e^tx (W)",
)
OPTION = record_type(
    provider="i8 2i for ES i, 2i + 1 for its UAVs or for swarm i; -1 if local or closed",
    uplink="f8 t^tx, the time of the upload (s)",
    value="f8 S, the valuation without congestion (money)",
)


class Drawn(NamedTuple):
    """All of some steps that no choice changes. The shape may have leading axes."""

    tasks: np.ndarray
    has_task: np.ndarray
    options: np.ndarray

    @classmethod
    def empty(cls, *shape: int) -> "Drawn":
        return cls(
            np.empty(shape, TASK), np.empty(shape, BOOL), np.empty((*shape, ACTIONS), OPTION)
        )


@documented
class SlotFields(NamedTuple):
    tasks: Annotated[np.ndarray, "(users,) records, HUs first:", TASK]
    options: Annotated[np.ndarray, "(users, 7) records, one for each action:", OPTION]
    providers: Annotated[np.ndarray, "(2 × ESs,) records:", PROVIDER]
    progress: Annotated[float, "The share of the episode that has passed."] = 0.0


class Slot(Extensible, SlotFields):
    """Everything that the users of one slot decide on: a tuple of its four fields.

    With queues it is one step. `seats` are then the free ones, a `value` allows for the tasks in
    flight, and a user that is busy or has no task has no option.
    """

    activity: Activity | None = None
    """The state behind it, in a scenario with queues or absent tasks."""
    EXTRAS = ("activity",)

    @property
    def mask(self) -> np.ndarray:
        """(users, 7), true for each action that is open to a user."""
        return _mask(*checked_slot(self)[1:3])


class _Unstated(int):
    """A 0 that nobody has vouched for. It reads like any other 0."""


_UNSTATED = _Unstated(0)


@documented
class Schedule(NamedTuple):
    """A scheduler's answer.

    Give `polls=0` if each user chooses from its own observation alone. Left out, it also counts as
    0 in the metrics, but the benchmark does not rank the method among those that need no polls.
    """

    choices: Annotated[np.ndarray, "(users,) each user's action."]
    polls: Annotated[int, "How often every user asked its providers; DoI counts it."] = _UNSTATED
    converged: Annotated[bool, "False if the search hit its limit on sweeps or time."] = True


def states_polls(schedule: Schedule) -> bool:
    return not isinstance(schedule.polls, _Unstated)


def checked_schedule(schedule: Schedule) -> tuple[np.ndarray, int, bool]:
    if not isinstance(schedule, Schedule):
        raise InputError(f"A scheduler must return a Schedule, not {type(schedule).__name__}.")
    polls = whole_number("A schedule's polls", schedule.polls, 0, MAX_MESSAGES)
    return schedule.choices, polls, switch("A schedule's converged", schedule.converged)


_FAULTS = (
    "options[{}] names a provider that is not in providers, or one twice, or one for action 0",
    "options[{}] holds NaN or infinity",
    "tasks[{}] holds NaN or infinity, or its weight or cycles are not above 0",
    "providers[{}] has negative seats, or seats but no speed, or holds NaN or infinity",
)


def checked_slot(slot: Slot) -> Slot:
    """The slot as kernels need it. Whatever takes a slot from a user calls this first."""
    if not isinstance(slot, Slot):
        raise InputError(f"Expected a Slot, not {type(slot).__name__}.")
    tasks = checked_array("slot.tasks", slot.tasks, TASK, -1)
    options = checked_array("slot.options", slot.options, OPTION, len(tasks), ACTIONS)
    providers = checked_array("slot.providers", slot.providers, PROVIDER, -1)
    if not len(providers):
        raise InputError("slot.providers is empty.")
    fault, row = _first_fault(tasks, options, providers)
    if row >= 0:
        raise InputError(f"In the slot, {_FAULTS[fault].format(row)}.")
    if not isinstance(slot.progress, float | Real) or not 0 <= slot.progress <= 1:
        raise InputError(f"slot.progress must be from 0 to 1, not {slot.progress!r}.")
    return Slot(tasks, options, providers, float(slot.progress))


def checked_activity(slot: Slot) -> Activity:
    """The slot's activity as kernels need it; for a slot of the paper, that of an idle system."""
    tasks, options, providers, _ = checked_slot(slot)
    if slot.activity is None:
        backlogs = np.zeros(len(providers), BACKLOG)
        backlogs["seats"], backlogs["speed"] = providers["seats"], providers["speed"]
        backlogs["window"] = np.where(providers["seats"], np.inf, 0)
        idle = Activity(options, frozen(nothing_running(len(tasks))), frozen(backlogs), np.inf)
        return idle._replace(has_task=frozen(np.ones(len(tasks), np.bool_)))
    if not isinstance(slot.activity, Activity) or not slot.activity.step_seconds > 0:
        raise InputError("slot.activity must be None, or an Activity whose step is above 0.")
    drawn, flights, backlogs, step_seconds = slot.activity
    drawn = checked_array("slot.activity.drawn", drawn, OPTION, len(tasks), ACTIONS)
    flights = checked_array("slot.activity.flights", flights, RUNNING, len(tasks))
    backlogs = checked_array("slot.activity.backlogs", backlogs, BACKLOG, len(providers))
    fault, row = _first_fault(tasks, drawn, providers)
    if row >= 0:
        raise InputError(f"Among the drawn options of slot.activity, {_FAULTS[fault].format(row)}.")
    has_task = checked_array("slot.activity.has_task", slot.activity.has_task, BOOL, len(tasks))
    return Activity(drawn, flights, backlogs, float(step_seconds))._replace(has_task=has_task)


@kernel
def _first_fault(tasks: np.ndarray, options: np.ndarray, providers: np.ndarray) -> tuple[int, int]:
    last_user = np.full(len(providers), -1)
    for j in range(len(tasks)):
        task, total = tasks[j], 0.0
        for action in range(ACTIONS):
            p = options[j, action].provider
            if p != -1:
                if action == LOCAL or not 0 <= p < len(providers) or last_user[p] == j:
                    return 0, j
                last_user[p] = j
                total += options[j, action].uplink + options[j, action].value
        if not math.isfinite(total):
            return 1, j
        total = task.cycles + task.worth + task.urgency + task.weight + task.local_seconds
        if not (math.isfinite(total + task.local_energy) and task.weight > 0 < task.cycles):
            return 2, j
    for p in range(len(providers)):
        provider = providers[p]
        total = provider.speed + provider.price + provider.cycle_cost + provider.upkeep
        if provider.seats and not (provider.seats > 0 < provider.speed and math.isfinite(total)):
            return 3, p
    return 0, -1


@kernel
def drawn_at(drawn: tuple[np.ndarray, ...], n: int) -> Drawn:
    tasks, has_task, options = drawn
    return Drawn(tasks[n], has_task[n], options[n])


@kernel
def close(option: Record) -> None:
    option.provider, option.uplink, option.value = -1, 0.0, 0.0


@kernel
def is_open(option: Record, providers: np.ndarray) -> bool:
    """Eq. 25b: the provider exists in this slot and covers the user."""
    return (option.provider >= 0) & (providers[option.provider].seats > 0)


class Menus(NamedTuple):
    """All open offloading actions in one list. User j's run from `starts[j]` to `starts[j + 1]`."""

    users: np.ndarray
    actions: np.ndarray
    starts: np.ndarray


@kernel
def open_menus(options: np.ndarray, providers: np.ndarray) -> Menus:
    """For hot loops: whether an action is open is a branch that no processor predicts."""
    is_there = np.zeros(len(providers) + 1, np.int64)  # Provider -1 reads the last entry.
    for p in range(len(providers)):
        is_there[p] = providers[p].seats > 0
    steps, starts = np.empty(options.shape, np.int64), np.zeros(len(options) + 1, np.int64)
    count = 0
    for j in range(len(options)):
        for action in range(1, ACTIONS):
            steps[j, action] = count
            count += is_there[options[j, action].provider]
        starts[j + 1] = count
    users, actions = np.empty(count + 1, np.int64), np.empty(count + 1, np.int64)
    for j in range(len(options)):
        for action in range(1, ACTIONS):
            users[steps[j, action]], actions[steps[j, action]] = j, action
    return Menus(users[:count], actions[:count], starts)


@kernel
def _mask(options: np.ndarray, providers: np.ndarray) -> np.ndarray:
    mask = np.empty(options.shape, np.bool_)
    for j in range(len(options)):
        for action in range(ACTIONS):
            mask[j, action] = action == LOCAL or is_open(options[j, action], providers)
    return mask
