"""What observations and the state append where users can be busy or without a task."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import columns, rescale, scaled, scaling
from fusion_envs.engine.stepping import Arrays
from fusion_envs.model.step.equations import latency
from fusion_envs.model.step.queues import steps_held
from fusion_envs.model.step.slot import ACTIONS, has_task
from fusion_envs.online import features

_TABLES = features.OPTION_FEATURES, features.FLIGHT_FEATURES, features.QUEUE_FEATURES
_OPTION, _FLIGHT, _QUEUE = map(columns, _TABLES)
_OPTION_SCALE, _FLIGHT_SCALE, _QUEUE_SCALE = map(scaling, _TABLES)
_TASK, _BACKLOG = columns(features.TASK_FEATURES), columns(features.BACKLOG_FEATURES)
_FIRST = len(features.USER_FEATURES)


@kernel
def extend(step: Arrays, activity: Arrays, step_seconds: float, rows: np.ndarray) -> None:
    """Turn rows that begin with `USER_FEATURES` into `EXTENDED_FEATURES`."""
    tasks, (drawn, flights, backlogs) = step[0], activity
    for e in range(len(rows)):
        _describe_users(drawn[e], flights[e], backlogs[e], rows[e])
        _describe_queues(tasks[e], drawn[e], backlogs[e], step_seconds, rows[e])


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
    drawn: np.ndarray, flights: np.ndarray, backlogs: np.ndarray, rows: np.ndarray
) -> None:
    for j, flight in enumerate(flights):
        if has_task(drawn, j):
            rows[j, _FIRST + _FLIGHT.has_task] = 1
        else:
            for column in (_TASK.cycles, _TASK.urgency, _TASK.deadline, _TASK.local_seconds):
                rows[j, column] = 0
        if 0 <= flight.provider < len(backlogs):
            backlog, at = backlogs[flight.provider], _FIRST
            rate = backlog.speed * flight.weight / backlog.weight
            rows[j, at + _FLIGHT.busy], rows[j, at + _FLIGHT.on_uavs] = 1, flight.provider % 2
            rows[j, at + _FLIGHT.upload_left] = flight.upload
            rows[j, at + _FLIGHT.computing_left] = flight.cycles / rate
            rows[j, at + _FLIGHT.flight_urgency] = flight.urgency
            rows[j, at + _FLIGHT.deadline_left] = flight.deadline - flight.age
            for column in range(len(_FLIGHT)):
                rows[j, at + column] = scaled(rows[j, at + column], _FLIGHT_SCALE, column)


@kernel
def _describe_queues(
    tasks: np.ndarray, drawn: np.ndarray, backlogs: np.ndarray, step: float, rows: np.ndarray
) -> None:
    """Of every provider in reach, also if it is full or the user is busy."""
    shared = backlog_rows(backlogs)
    for j, task in enumerate(tasks):
        for action in range(1, ACTIONS):
            option, at = drawn[j, action], _FIRST + len(_FLIGHT) + len(_QUEUE) * (action - 1)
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
