"""What observations and the state append where users can be busy or without a task."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import columns, rescale, scaled, scaling
from fusion_envs.engine.stepping.state import Arrays, Step
from fusion_envs.model.providers import ACTIONS, kind_of
from fusion_envs.model.step.equations import latency
from fusion_envs.model.step.queues import steps_held
from fusion_envs.online import features

# Where each feature stands in its part of a row, and how it is scaled.
_TASK = columns(features.TASK_FEATURES)
_BACKLOG = columns(features.BACKLOG_FEATURES)
_OPTION, _OPTION_SCALE = columns(features.OPTION_FEATURES), scaling(features.OPTION_FEATURES)
_RUNNING, _RUNNING_SCALE = columns(features.RUNNING_FEATURES), scaling(features.RUNNING_FEATURES)
_QUEUE, _QUEUE_SCALE = columns(features.QUEUE_FEATURES), scaling(features.QUEUE_FEATURES)
_FIRST_RUNNING = len(features.USER_FEATURES)
_FIRST_QUEUE = _FIRST_RUNNING + len(features.RUNNING_FEATURES)


@kernel
def extend(step_arrays: Arrays, step_seconds: float, rows: np.ndarray) -> None:
    """Turn rows that begin with `USER_FEATURES` into `EXTENDED_FEATURES`."""
    step = Step(*step_arrays)
    for e in range(len(rows)):
        _describe_users(step.has_task[e], step.running[e], step.backlogs[e], rows[e])
        _describe_queues(step.tasks[e], step.drawn[e], step.backlogs[e], step_seconds, rows[e])


@kernel
def backlog_rows(backlogs: np.ndarray) -> np.ndarray:
    """The `BACKLOG_FEATURES` of each provider."""
    rows = np.zeros((len(backlogs), len(_BACKLOG)), np.float32)
    for p, backlog in enumerate(backlogs):
        rows[p, _BACKLOG.free_seats] = backlog.seats - backlog.held
        rows[p, _BACKLOG.held_seats] = backlog.held
        rows[p, _BACKLOG.backlog] = backlog.cycles / backlog.speed if backlog.held else 0.0
        rows[p, _BACKLOG.window] = backlog.window
    rescale(rows, _QUEUE_SCALE)  # The queue's features begin with the backlog's.
    return rows


@kernel
def _describe_users(
    has_task: np.ndarray, running: np.ndarray, backlogs: np.ndarray, rows: np.ndarray
) -> None:
    """Fill in `RUNNING_FEATURES`, and blank the task's features of a user who has none."""
    first = _FIRST_RUNNING
    for j, job in enumerate(running):
        if has_task[j]:
            rows[j, first + _RUNNING.has_task] = 1
        else:
            for column in (_TASK.cycles, _TASK.urgency, _TASK.deadline, _TASK.local_seconds):
                rows[j, column] = 0
        if 0 <= job.provider < len(backlogs):
            backlog = backlogs[job.provider]
            rate = backlog.speed * job.weight / backlog.weight
            rows[j, first + _RUNNING.busy] = 1
            rows[j, first + _RUNNING.on_uavs] = kind_of(job.provider)
            rows[j, first + _RUNNING.upload_left] = job.upload
            rows[j, first + _RUNNING.computing_left] = job.cycles / rate
            rows[j, first + _RUNNING.running_urgency] = job.urgency
            rows[j, first + _RUNNING.deadline_left] = job.deadline - job.age
            for column in range(len(_RUNNING)):
                rows[j, first + column] = scaled(rows[j, first + column], _RUNNING_SCALE, column)


@kernel
def _describe_queues(
    tasks: np.ndarray,
    drawn: np.ndarray,
    backlogs: np.ndarray,
    step_seconds: float,
    rows: np.ndarray,
) -> None:
    """Fill in `QUEUE_FEATURES` for every provider in reach, also if it is full or the user is busy.

    An open action's `delay` is corrected too, so that it allows for the tasks in progress.
    """
    shared = backlog_rows(backlogs)
    for j, task in enumerate(tasks):
        for action in range(1, ACTIONS):
            option = drawn[j, action]
            if option.provider < 0 or not backlogs[option.provider].seats:
                continue
            backlog = backlogs[option.provider]
            seconds = latency(task, option, backlog, backlog.weight + task.weight)

            first = _FIRST_QUEUE + len(_QUEUE) * (action - 1)
            for column in range(len(_BACKLOG)):
                rows[j, first + column] = shared[option.provider, column]
            extra = steps_held(task, seconds, step_seconds) - 1
            rows[j, first + _QUEUE.extra_steps] = scaled(extra, _QUEUE_SCALE, _QUEUE.extra_steps)

            first = len(_TASK) + len(_OPTION) * (action - 1)
            delay = scaled(seconds, _OPTION_SCALE, _OPTION.delay)
            rows[j, first + _OPTION.delay] = rows[j, first + _OPTION.valid] * delay
