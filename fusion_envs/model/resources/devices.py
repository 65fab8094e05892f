"""What an allocator sees, and what it answers."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError, whole_number
from fusion_envs.core.records import (
    BOOL,
    NOTHING,
    Extensible,
    Record,
    checked_array,
    checked_numbers,
    documented,
)
from fusion_envs.model.parameters import PARAMETERS
from fusion_envs.model.providers import ACTIONS, LOCAL
from fusion_envs.model.resources.records import CHOICE, HOST, QUEUED, QUEUES, UPLINK
from fusion_envs.model.scenario import DECISIONS, Scenario
from fusion_envs.model.signals import Named, rounded_levels
from fusion_envs.model.sky import Sky
from fusion_envs.model.step.outcome import checked_choices
from fusion_envs.model.step.slot import TASK


@documented
class DevicesFields(NamedTuple):
    scenario: Annotated[Scenario, "The settings."]
    parameters: Annotated[np.ndarray, "(1,) their numbers as a record, with the same names."]
    has_task: Annotated[np.ndarray, "(users,) whether each has a new task. HUs come first."]
    tasks: Annotated[np.ndarray, "(users,) the new tasks; void without `has_task`:", TASK]
    queues: Annotated[np.ndarray, "(users,) each device and its two queues:", QUEUES]
    links: Annotated[np.ndarray, "(users, 7) records, one for each action:", UPLINK]
    providers: Annotated[np.ndarray, "Records, by the providers' numbers:", HOST]
    queued: Annotated[np.ndarray, "The earlier tasks that have not ended, oldest first:", QUEUED]
    step: Annotated[int, "Counted from the episode's start."]
    sky: Annotated[Sky | None, "With flight, what the pilot sees of the same step."] = None


class Devices(Extensible, DevicesFields):
    """Everything that is known before the users choose in a step. Read its fields by name.

    Attributes:
        features: The extensions' features of the users, by name. Each array has a row for each.
        provider_features: The same for the providers, by their numbers.
        decisions: The default of each decision that an `Allocation` may answer. The users' go by
            their names, and the others by their groups too, as in `providers.level`.
    """

    features: Named = NOTHING
    provider_features: Named = NOTHING
    decisions: Named = NOTHING
    EXTRAS = ("features", "provider_features", "decisions")

    @property
    def params(self) -> Record:
        return self.parameters[0]

    @property
    def mask(self) -> np.ndarray:
        """(users, 7), true for each provider that a user's new task can go to. 0 is always open."""
        devices = checked_devices(self)
        return provider_mask(devices.has_task, devices.links)


@documented
class AllocationFields(NamedTuple):
    provider: Annotated[np.ndarray, "(users,) an action from 0 to 6. 0 or a closed one is local."]
    share: Annotated[np.ndarray, "(users,) the share of the new task that is for that provider."]
    power: Annotated[np.ndarray, "(users,) the share of the radio's full power, in this step."]
    frequency: Annotated[np.ndarray, "(users,) the share of the processor's speed, in this step."]


class Allocation(Extensible, AllocationFields):
    """An allocator's answer. Levels run from 0 to 1, and any other number is clipped.

    A decision that the scenario's `decisions` leave out is 1, whatever is given here.

    Attributes:
        decisions: Levels for any of the extensions' decisions, as in `Devices.decisions`.
    """

    decisions: Named = NOTHING
    EXTRAS = ("decisions",)

    def __new__(
        cls,
        provider: np.ndarray,
        share: np.ndarray,
        power: np.ndarray,
        frequency: np.ndarray,
        decisions: Named | None = None,
    ) -> Self:
        allocation = tuple.__new__(cls, (provider, share, power, frequency))
        if decisions is not None:
            allocation.decisions = decisions
        return allocation


def provider_mask(has_task: np.ndarray, links: np.ndarray) -> np.ndarray:
    """`Devices.mask`, for arrays with any leading axes."""
    return _open_actions(has_task.reshape(-1), links.reshape(-1, ACTIONS)).reshape(links.shape)


@kernel
def _open_actions(has_task: np.ndarray, links: np.ndarray) -> np.ndarray:
    mask = np.empty(links.shape, np.bool_)
    for j in range(len(links)):
        for action in range(ACTIONS):
            mask[j, action] = has_task[j] & (links[j, action].provider >= 0)
        mask[j, LOCAL] = True
    return mask


def checked_allocation(allocation: Allocation, scenario: Scenario) -> np.ndarray:
    """An allocator's answer as an array of `CHOICE`."""
    if not isinstance(allocation, Allocation):
        raise InputError(
            f"An allocator must return an Allocation, not {type(allocation).__name__}."
        )
    shape = (scenario.users,)
    try:
        actions = checked_choices(allocation.provider, shape)
    except InputError as error:
        raise InputError(f"In the allocation's provider: {error}") from None
    levels = {
        name: checked_numbers(f"The allocation's {name}", getattr(allocation, name), shape)
        for name in DECISIONS
    }
    decided = np.empty((*shape, len(scenario.decisions)))
    for column, name in enumerate(scenario.decisions):
        decided[:, column] = levels[name]
    return choices_of(actions, rounded_levels(decided.clip(0, 1)), scenario.decisions)


def choices_of(actions: np.ndarray, levels: np.ndarray, decisions: Sequence[str]) -> np.ndarray:
    """An array of `CHOICE`. The last axis of `levels` has the `decisions`, and any other is 1."""
    choices = np.empty(actions.shape, CHOICE)
    choices["action"] = actions
    for name in DECISIONS:
        if name in decisions:
            choices[name] = levels[..., decisions.index(name)].clip(0, 1)
        else:
            choices[name] = 1
    return choices


def allocation_of(choices: np.ndarray) -> Allocation:
    """The opposite of `choices_of`."""
    return Allocation(
        provider=choices["action"].copy(),
        share=choices["share"].copy(),
        power=choices["power"].copy(),
        frequency=choices["frequency"].copy(),
    )


def checked_devices(devices: Devices) -> Devices:
    """The devices as kernels need them. Whatever takes them from a user calls this first."""
    if not isinstance(devices, Devices) or not isinstance(devices.scenario, Scenario):
        raise InputError(f"Expected Devices with a Scenario, not {type(devices).__name__}.")
    tasks = checked_array("devices.tasks", devices.tasks, TASK, -1)
    users = len(tasks)
    checked = Devices(
        scenario=devices.scenario,
        parameters=checked_array("devices.parameters", devices.parameters, PARAMETERS, 1),
        has_task=checked_array("devices.has_task", devices.has_task, BOOL, users),
        tasks=tasks,
        queues=checked_array("devices.queues", devices.queues, QUEUES, users),
        links=checked_array("devices.links", devices.links, UPLINK, users, ACTIONS),
        providers=checked_array("devices.providers", devices.providers, HOST, -1),
        queued=checked_array("devices.queued", devices.queued, QUEUED, -1),
        step=whole_number("devices.step", devices.step, 0, devices.scenario.episode_steps),
        sky=devices.sky,
    )
    if not _is_sound(tasks, checked.queues, checked.links, checked.providers):
        raise InputError("The devices hold NaN or infinity, or name a provider that there is not.")
    return checked


@kernel
def _is_sound(tasks: np.ndarray, queues: np.ndarray, links: np.ndarray, hosts: np.ndarray) -> bool:
    """Whether every index leads somewhere, and the numbers that allocators use are finite."""
    total = 0.0  # A sum is finite only if all its terms are.
    for j, device in enumerate(queues):
        total += tasks[j].bits + tasks[j].cycles + tasks[j].urgency + tasks[j].deadline
        total += device.speed + device.power + device.radio_power + device.cycles + device.bits
        for link in links[j]:
            total += link.snr + link.mean_snr
            if not -1 <= link.provider < len(hosts):
                return False
        if links[j, LOCAL].provider >= 0 or not 0 <= device.target < ACTIONS:
            return False
    for host in hosts:
        total += host.speed + host.cycles
    return math.isfinite(total)
