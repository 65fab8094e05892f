"""What became of each task in a step: for `details`, for reward functions and for logs."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Extensible, documented, frozen
from fusion_envs.engine.seats import slot_of
from fusion_envs.engine.state import Arrays, Outcome, Step
from fusion_envs.model.providers import LOCAL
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


class StepOutcome(Extensible, StepOutcomeFields):
    """A step that was played. Arrays are (envs, users), HUs first, unless they say otherwise.

    With queues a task can take several steps, and each has its part of `delay` and `utility`. So
    an episode's steps always sum to the totals of its tasks.

    Attributes:
        swarms: With flight, (envs, APs) records as in `Sky`, after the step; else None.
    """

    swarms: Any = None
    EXTRAS = ("swarms",)


Watcher: TypeAlias = Callable[[StepOutcome], object]


def step_outcome(
    step: Step,
    choices: np.ndarray,
    outcome: Outcome,
    fleet_cost: np.ndarray,
    swarms: np.ndarray | None,
) -> StepOutcome:
    """Describe a step that was just played with these choices."""
    served, provider, delay, energy, utility, price, late, latency = _describe_users(
        step[:], outcome.profiles, outcome.results
    )
    described = StepOutcome(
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
    described.swarms = swarms
    return described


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
