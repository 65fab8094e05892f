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
    """The parts of a step that no choice changes. Leading axes may hold several steps."""

    tasks: np.ndarray
    has_task: np.ndarray
    options: np.ndarray

    @classmethod
    def empty(cls, *shape: int) -> "Drawn":
        return cls(
            tasks=np.empty(shape, TASK),
            has_task=np.empty(shape, BOOL),
            options=np.empty((*shape, ACTIONS), OPTION),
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
    progress, and a user that is busy or has no task has no option.
    """

    activity: Activity | None = None
    """The state behind it, in a scenario with queues or absent tasks."""
    EXTRAS = ("activity",)

    @property
    def mask(self) -> np.ndarray:
        """(users, 7), true for each action that is open to a user."""
        slot = checked_slot(self)
        return _mask(slot.options, slot.providers)


class _Unstated(int):
    """The default of `Schedule.polls`: it equals 0, but `states_polls` tells it from a given 0."""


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
    """Whether the scheduler gave `polls`, rather than leaving the default."""
    return not isinstance(schedule.polls, _Unstated)


def checked_schedule(schedule: Schedule) -> tuple[np.ndarray, int, bool]:
    """The schedule's three fields. Its choices still need `checked_choices`."""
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
_WRONG_PROVIDER, _BAD_OPTION, _BAD_TASK, _BAD_PROVIDER = range(len(_FAULTS))


def checked_slot(slot: Slot) -> Slot:
    """The slot as kernels need it. Whatever takes a slot from a user calls this first.

    The slot keeps its `activity`, but unchecked: a kernel must get that from `checked_activity`.
    """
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
    checked = Slot(tasks, options, providers, float(slot.progress))
    if slot.activity is not None:
        checked.activity = slot.activity
    return checked


def checked_activity(slot: Slot) -> Activity:
    """The slot's activity as kernels need it; for a slot of the paper, that of an idle system."""
    slot = checked_slot(slot)
    activity = slot.activity
    if activity is None:
        return _idle_activity(slot)
    if not isinstance(activity, Activity) or not activity.step_seconds > 0:
        raise InputError("slot.activity must be None, or an Activity whose step is above 0.")
    users = len(slot.tasks)
    drawn = checked_array("slot.activity.drawn", activity.drawn, OPTION, users, ACTIONS)
    flights = checked_array("slot.activity.flights", activity.flights, RUNNING, users)
    backlogs = checked_array(
        "slot.activity.backlogs", activity.backlogs, BACKLOG, len(slot.providers)
    )
    fault, row = _first_fault(slot.tasks, drawn, slot.providers)
    if row >= 0:
        raise InputError(f"Among the drawn options of slot.activity, {_FAULTS[fault].format(row)}.")
    has_task = checked_array("slot.activity.has_task", activity.has_task, BOOL, users)
    checked = Activity(drawn, flights, backlogs, float(activity.step_seconds))
    checked.has_task = has_task
    return checked


def _idle_activity(slot: Slot) -> Activity:
    """The activity in which every user has a task, and no task is in progress."""
    users = len(slot.tasks)
    providers = slot.providers
    backlogs = np.zeros(len(providers), BACKLOG)
    backlogs["seats"] = providers["seats"]
    backlogs["speed"] = providers["speed"]
    backlogs["window"] = np.where(providers["seats"], np.inf, 0)
    idle = Activity(
        drawn=slot.options,
        flights=frozen(nothing_running(users)),
        backlogs=frozen(backlogs),
        step_seconds=np.inf,
    )
    idle.has_task = frozen(np.ones(users, np.bool_))
    return idle


@kernel
def _first_fault(tasks: np.ndarray, options: np.ndarray, providers: np.ndarray) -> tuple[int, int]:
    """The first fault, as an index of `_FAULTS`, and its row. The row is -1 if there is none.

    A sum is finite only if all its terms are, so one test covers several numbers.
    """
    last_user = np.full(len(providers), -1)  # It shows when a user names a provider twice.
    for j in range(len(tasks)):
        total = 0.0
        for action in range(ACTIONS):
            p = options[j, action].provider
            if p != -1:
                if action == LOCAL or not 0 <= p < len(providers) or last_user[p] == j:
                    return _WRONG_PROVIDER, j
                last_user[p] = j
                total += options[j, action].uplink + options[j, action].value
        if not math.isfinite(total):
            return _BAD_OPTION, j

        task = tasks[j]
        total = task.cycles + task.worth + task.urgency + task.weight + task.local_seconds
        total += task.local_energy
        if not (math.isfinite(total) and task.weight > 0 and task.cycles > 0):
            return _BAD_TASK, j

    for p in range(len(providers)):
        provider = providers[p]
        if provider.seats == 0:
            continue
        total = provider.speed + provider.price + provider.cycle_cost + provider.upkeep
        if not (provider.seats > 0 and provider.speed > 0 and math.isfinite(total)):
            return _BAD_PROVIDER, p
    return 0, -1


@kernel
def drawn_at(drawn: tuple[np.ndarray, ...], n: int) -> Drawn:
    """Row n of each array of a `Drawn` that has a leading axis."""
    tasks, has_task, options = drawn
    return Drawn(tasks[n], has_task[n], options[n])


@kernel
def close(option: Record) -> None:
    option.provider = -1
    option.uplink = 0.0
    option.value = 0.0


@kernel
def is_open(option: Record, providers: np.ndarray) -> bool:
    """Eq. 25b: the provider exists in this slot and covers the user."""
    # Unlike `and`, `&` needs no branch. Provider -1 reads the last record, which does no harm.
    return (option.provider >= 0) & (providers[option.provider].seats > 0)


class Menus(NamedTuple):
    """All open offloading actions in one list. User j's run from `starts[j]` to `starts[j + 1]`."""

    users: np.ndarray
    actions: np.ndarray
    starts: np.ndarray


@kernel
def open_menus(options: np.ndarray, providers: np.ndarray) -> Menus:
    """List the open actions, so that a hot loop need not test each action.

    No processor can predict whether an action is open, so the list is built without a branch too.
    """
    has_seats = np.zeros(len(providers) + 1, np.int64)  # Provider -1 reads the last entry.
    for p in range(len(providers)):
        has_seats[p] = providers[p].seats > 0

    # An action's position in the list is the number of open actions before it.
    positions = np.empty(options.shape, np.int64)
    starts = np.zeros(len(options) + 1, np.int64)
    count = 0
    for j in range(len(options)):
        for action in range(1, ACTIONS):
            positions[j, action] = count
            count += has_seats[options[j, action].provider]
        starts[j + 1] = count

    # The next open action overwrites a closed one. The closed ones at the end fill a spare entry.
    users = np.empty(count + 1, np.int64)
    actions = np.empty(count + 1, np.int64)
    for j in range(len(options)):
        for action in range(1, ACTIONS):
            position = positions[j, action]
            users[position] = j
            actions[position] = action
    return Menus(users[:count], actions[:count], starts)


@kernel
def _mask(options: np.ndarray, providers: np.ndarray) -> np.ndarray:
    mask = np.empty(options.shape, np.bool_)
    for j in range(len(options)):
        for action in range(ACTIONS):
            mask[j, action] = action == LOCAL or is_open(options[j, action], providers)
    return mask
