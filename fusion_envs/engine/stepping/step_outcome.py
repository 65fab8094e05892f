"""What became of each task in a step: for `details`, for reward functions and for logs."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Extensible, documented, frozen
from fusion_envs.engine.stepping.device_queues import DeviceQueues
from fusion_envs.engine.stepping.seats import Seats, slot_of
from fusion_envs.engine.stepping.state import Arrays, Step
from fusion_envs.model.providers import LOCAL
from fusion_envs.model.resources.devices import Allocation, allocation_of
from fusion_envs.model.resources.records import QUEUED, TRAFFIC, USAGE
from fusion_envs.model.step.slot import TASK


@documented
class StepOutcomeFields(NamedTuple):
    has_task: Annotated[np.ndarray, "Whether the user had a new task."]
    served: Annotated[np.ndarray, "Whether that task was offloaded."]
    provider: Annotated[
        np.ndarray, "Where to: 2i for ES i, 2i + 1 for its UAVs or swarm i; else -1."
    ]
    delay: Annotated[np.ndarray, "A local task's time, plus the time spent at a provider (s)."]
    energy: Annotated[np.ndarray, "What the new task takes of the device: to run or upload (J)."]
    utility: Annotated[np.ndarray, "Eq. 15 or 17 after payment; 0 for a local task (money)."]
    price: Annotated[np.ndarray, "That payment (money)."]
    late: Annotated[np.ndarray, "How many of its tasks ended after their deadline or target."]
    latency: Annotated[np.ndarray, "Of its offloaded task, if that ended in the step; else NaN."]
    action: Annotated[np.ndarray, "What it asked for."]
    tasks: Annotated[np.ndarray, "The new tasks; void without `has_task`. Records:", TASK]
    welfare: Annotated[np.ndarray, "(envs,) what the step adds to that metric (money)."]
    fleet_cost: Annotated[np.ndarray, "(envs,) its share of the round's, which `welfare` bears."]


@documented
class DeviceOutcome(NamedTuple):
    """What a step has to tell only with device queues."""

    allocation: Annotated[Allocation, "(envs, users) the choices, as they were after clipping."]
    users: Annotated[np.ndarray, "(envs, users) records:", USAGE]
    providers: Annotated[np.ndarray, "(envs, providers) records:", TRAFFIC]
    ended: Annotated[tuple[np.ndarray, ...], "For each env, the tasks that ended:", QUEUED]


class StepOutcome(Extensible, StepOutcomeFields):
    """A step that was played. Arrays are (envs, users), HUs first, unless they say otherwise.

    With queues a task can take several steps, and each has its part of `delay` and `utility`. So
    an episode's steps always sum to the totals of its tasks.

    With device queues, `delay` is the time that all the user's tasks spent in the step, `energy` is
    all that its device spent, and `late` counts its drops. `utility` is minus the cost of those
    three. `latency` is the mean over its tasks that ended, wherever they ran. `price` is 0.

    Attributes:
        swarms: With flight, (envs, APs) records as in `Sky`, after the step; else None.
        devices: With device queues, a `DeviceOutcome`; else None.
        features, decisions: With extensions, their arrays for all envs, by group and name, as in
            `features["users"]["charge"]`; else None. The decisions hold the answers.
    """

    swarms: Any = None
    devices: Any = None
    features: Any = None
    decisions: Any = None
    EXTRAS = ("swarms", "devices", "features", "decisions")


Watcher: TypeAlias = Callable[[StepOutcome], object]


def outcome_of_devices(
    queues: DeviceQueues, choices: np.ndarray, fleet_cost: np.ndarray
) -> StepOutcome:
    """Describe a step with device queues that was just played with these choices."""
    after = queues.held
    usage = frozen(after.usage)
    allocation = Allocation._make(map(frozen, allocation_of(choices)))
    latency = np.full(usage.shape, np.nan)
    np.divide(usage["latency"], usage["ended"], out=latency, where=usage["ended"] > 0)
    described = StepOutcome(
        has_task=queues.stock.has_task,
        served=frozen(usage["provider"] >= 0),
        provider=usage["provider"],
        delay=usage["delay"],
        energy=usage["energy"],
        utility=frozen(-usage["cost"]),
        price=frozen(np.zeros(usage.shape)),
        late=usage["dropped"],
        latency=frozen(latency),
        action=allocation.provider,
        tasks=queues.stock.tasks,
        welfare=frozen(after.net_utility - fleet_cost),
        fleet_cost=frozen(fleet_cost),
    )
    ended = zip(frozen(after.ended), after.ended_counts, strict=True)
    described.devices = DeviceOutcome(
        allocation=allocation,
        users=usage,
        providers=frozen(after.traffic),
        ended=tuple(tasks[:count] for tasks, count in ended),
    )
    return described


def outcome_of_seats(seats: Seats, choices: np.ndarray, fleet_cost: np.ndarray) -> StepOutcome:
    """Describe a step of the paper's game that was just played with these choices."""
    step, outcome = seats.step, seats.outcome
    served, provider, delay, energy, utility, price, late, latency = _describe_users(
        step[:], outcome.profiles, outcome.results
    )
    return StepOutcome(
        has_task=step.has_task,
        served=frozen(served),
        provider=frozen(provider),
        delay=frozen(delay),
        energy=frozen(energy),
        utility=frozen(utility),
        price=frozen(price),
        late=frozen(late),
        latency=frozen(latency),
        action=frozen(choices),
        tasks=step.tasks,
        welfare=frozen(outcome.net_utility - fleet_cost),
        fleet_cost=frozen(fleet_cost),
    )


@kernel
def _describe_users(step_arrays: Arrays, profiles: np.ndarray, results: np.ndarray) -> Arrays:
    """The fields of `StepOutcome` from `served` to `latency`."""
    step = Step(*step_arrays)
    served = profiles != LOCAL
    provider = np.full(profiles.shape, -1)
    late = np.zeros(profiles.shape, np.int64)
    delay, energy, utility, price, latency = np.zeros((5, *profiles.shape))
    for e in range(len(profiles)):
        tasks, options, providers = slot_of(step, e)
        for j, task in enumerate(tasks):
            if served[e, j]:
                option = options[j, profiles[e, j]]
                provider[e, j] = option.provider
                price[e, j] = providers[option.provider].price
                energy[e, j] = task.radio_power * option.uplink
            elif step.has_task[e, j]:
                delay[e, j] = task.local_seconds
                energy[e, j] = task.local_energy
                late[e, j] = task.local_seconds > task.deadline

            # The user may also hold a seat, for its new task or for an earlier one.
            result = results[e, j]
            if result.host >= 0:
                delay[e, j] += result.stayed
                late[e, j] += result.late
            utility[e, j] = result.money - price[e, j]
            latency[e, j] = result.latency
    return served, provider, delay, energy, utility, price, late, latency
