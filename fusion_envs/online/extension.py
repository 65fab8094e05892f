"""What observations and the state append where users can be busy or without a task."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import columns, rescale, scaled, scaling
from fusion_envs.engine.state import Arrays, Step
from fusion_envs.model.providers import ACTIONS, kind_of
from fusion_envs.model.step.equations import latency
from fusion_envs.model.step.queues import steps_held
from fusion_envs.online import features

_TABLES = features.OPTION_FEATURES, features.RUNNING_FEATURES, features.QUEUE_FEATURES
_OPTION, _RUNNING, _QUEUE = map(columns, _TABLES)
_OPTION_SCALE, _RUNNING_SCALE, _QUEUE_SCALE = map(scaling, _TABLES)
_TASK, _BACKLOG = columns(features.TASK_FEATURES), columns(features.BACKLOG_FEATURES)
_FIRST = len(features.USER_FEATURES)


@kernel
def extend(step_: Arrays, step_seconds: float, rows: np.ndarray) -> None:
    """Turn rows that begin with `USER_FEATURES` into `EXTENDED_FEATURES`."""
    step = Step(*step_)
    for e in range(len(rows)):
        _describe_users(step.has_task[e], step.running[e], step.backlogs[e], rows[e])
        _describe_queues(step.tasks[e], step.drawn[e], step.backlogs[e], step_seconds, rows[e])


@kernel
def backlog_rows(backlogs: np.ndarray) -> np.ndarray:
    """The `BACKLOG_FEATURES` of each provider."""
    rows = np.zeros((len(backlogs), len(_BACKLOG)), np.float32)
    for p, backlog in enumerate(backlogs):
        rows[p, _BACKLOG.free_seats] = backlog.seats - backlog.held
        rows[p, _BACKLOG.held_seats], rows[p, _BACKLOG.window] = backlog.held, backlog.window
        rows[p, _BACKLOG.backlog] = backlog.cycles / backlog.speed if backlog.held else 0.0
    rescale(rows, _QUEUE_SCALE)
    return rows


@kernel
def _describe_users(
    has_task: np.ndarray, running: np.ndarray, backlogs: np.ndarray, rows: np.ndarray
) -> None:
    for j, job in enumerate(running):
        if has_task[j]:
            rows[j, _FIRST + _RUNNING.has_task] = 1
        else:
            for column in (_TASK.cycles, _TASK.urgency, _TASK.deadline, _TASK.local_seconds):
                rows[j, column] = 0
        if 0 <= job.provider < len(backlogs):
            backlog, at = backlogs[job.provider], _FIRST
            rate = backlog.speed * job.weight / backlog.weight
            rows[j, at + _RUNNING.busy], rows[j, at + _RUNNING.on_uavs] = 1, kind_of(job.provider)
            rows[j, at + _RUNNING.upload_left] = job.upload
            rows[j, at + _RUNNING.computing_left] = job.cycles / rate
            rows[j, at + _RUNNING.running_urgency] = job.urgency
            rows[j, at + _RUNNING.deadline_left] = job.deadline - job.age
            for column in range(len(_RUNNING)):
                rows[j, at + column] = scaled(rows[j, at + column], _RUNNING_SCALE, column)


@kernel
def _describe_queues(
    tasks: np.ndarray, drawn: np.ndarray, backlogs: np.ndarray, step: float, rows: np.ndarray
) -> None:
    """Of every provider in reach, also if it is full or the user is busy."""
    shared = backlog_rows(backlogs)
    for j, task in enumerate(tasks):
        for action in range(1, ACTIONS):
            option, at = drawn[j, action], _FIRST + len(_RUNNING) + len(_QUEUE) * (action - 1)
            if option.provider < 0 or not backlogs[option.provider].seats:
                continue
            backlog, own = backlogs[option.provider], len(_TASK) + len(_OPTION) * (action - 1)
            for column in range(len(_BACKLOG)):
                rows[j, at + column] = shared[option.provider, column]
            seconds = latency(task, option, backlog, backlog.weight + task.weight)
            extra = steps_held(task, seconds, step) - 1
            rows[j, at + _QUEUE.extra_steps] = scaled(extra, _QUEUE_SCALE, _QUEUE.extra_steps)
            delay = scaled(seconds, _OPTION_SCALE, _OPTION.delay)
            rows[j, own + _OPTION.delay] = rows[j, own + _OPTION.valid] * delay
