"""What a user sees of a slot, and the state that a central critic sees."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import Feature, rescale, scaling
from fusion_envs.model.equations import LOAD, contribution, latency
from fusion_envs.model.slot import ACTIONS, LOCAL, Slot, checked_slot, is_open

TASK_FEATURES = (
    Feature("machine", 1, 0, 1, "1 for an MU, 0 for an HU"),
    Feature("cycles", 1e11, 0, 10, "Workload r (cycles)"),
    Feature("urgency", 10, 0, 10, "Value of a second, κ (money/s)"),
    Feature("deadline", 10, 0, 10, "An MU's deadline or an HU's target (s)"),
    Feature("local_seconds", 100, 0, 10, "Time to run the task locally (s)"),
    Feature("progress", 1, 0, 1, "Share of the episode's slots that have passed"),
)
OPTION_FEATURES = (
    Feature("valid", 1, 0, 1, "1 if the action is open; if not, all its features are 0"),
    Feature("value", 100, -5, 5, "What the task adds to W(π) if it is alone there (money)"),
    Feature("price", 20, 0, 10, "Posted price (money)"),
    Feature("delay", 10, 0, 10, "Latency if it is alone there (s)"),
    Feature("seats", 10, 0, 10, "The provider's seats"),
    Feature("speed", 1e12, 0, 10, "The provider's speed (cycles/s)"),
    Feature("rivals", 20, 0, 20, "Other users who can choose the provider"),
    Feature("pressure", 2, 0, 10, "Users for each seat, if all pick an open provider at random"),
    Feature("machine_pressure", 1, 0, 10, "The same, for MUs who pick among ESs only"),
)
USER_FEATURES = TASK_FEATURES + OPTION_FEATURES * (ACTIONS - 1)
PROVIDER_FEATURES = OPTION_FEATURES[4:]

USER_SCALE, PROVIDER_SCALE = scaling(USER_FEATURES), scaling(PROVIDER_FEATURES)
_TASK, _OPTION, _PROVIDER = len(TASK_FEATURES), len(OPTION_FEATURES), len(PROVIDER_FEATURES)


def observe_slot(slot: Slot) -> np.ndarray:
    """Every user's observation, as the online environment gives it: (users, 60)."""
    slot = checked_slot(slot)
    users = len(slot.tasks)
    observations = np.empty((users, len(USER_FEATURES)), np.float32)
    observe(*slot, observations, np.empty((users, ACTIONS), np.int8))
    return observations


@kernel
def provider_rows(tasks: np.ndarray, options: np.ndarray, providers: np.ndarray) -> np.ndarray:
    """The raw `PROVIDER_FEATURES`, where `rivals` counts every user who can choose the provider."""
    rows = np.zeros((len(providers), _PROVIDER), np.float32)
    for j in range(len(tasks)):
        servers, choices = 0, 0
        for action in range(1, ACTIONS):
            servers += action % 2 and is_open(options[j, action], providers)
            choices += is_open(options[j, action], providers)
        for action in range(1, ACTIONS):
            if is_open(options[j, action], providers):
                p = options[j, action].provider
                rows[p, 2] += 1
                rows[p, 3] += 1 / choices
                if action % 2:
                    rows[p, 4] += tasks[j].machine / servers
    for p in range(len(providers)):
        if providers[p].seats:
            rows[p, 0], rows[p, 1] = providers[p].seats, providers[p].speed
            rows[p, 3] /= providers[p].seats
            rows[p, 4] /= providers[p].seats
        else:
            rows[p] = 0
    return rows


@kernel
def observe(
    tasks: np.ndarray,
    options: np.ndarray,
    providers: np.ndarray,
    progress: float,
    rows: np.ndarray,
    mask: np.ndarray,
) -> None:
    """Fill `rows` with `USER_FEATURES`, and `mask` with the open actions."""
    shared = provider_rows(tasks, options, providers)
    nobody = np.zeros(1, LOAD)[0]
    rows[:] = 0
    for j in range(len(tasks)):
        task = tasks[j]
        rows[j, 0], rows[j, 1], rows[j, 2] = task.machine, task.cycles, task.urgency
        rows[j, 3], rows[j, 4], rows[j, 5] = task.deadline, task.local_seconds, progress
        mask[j, LOCAL] = 1
        for action in range(1, ACTIONS):
            option = options[j, action]
            mask[j, action] = is_open(option, providers)
            if mask[j, action]:
                provider, at = providers[option.provider], _TASK + _OPTION * (action - 1)
                rows[j, at] = 1
                rows[j, at + 1] = contribution(task, option, provider, nobody)
                rows[j, at + 2] = provider.price
                rows[j, at + 3] = latency(task, option, provider, task.weight)
                for column in range(_PROVIDER):
                    rows[j, at + 4 + column] = shared[option.provider, column]
                rows[j, at + 6] -= 1  # A user is not its own rival.
    rescale(rows, USER_SCALE)


def slot_state(slot: Slot) -> np.ndarray:
    """`PROVIDER_FEATURES` of every provider, flat."""
    rows = provider_rows(slot.tasks, slot.options, slot.providers)
    rescale(rows, PROVIDER_SCALE)
    return rows.reshape(-1)
