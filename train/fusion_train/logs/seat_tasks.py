"""The table of tasks in the paper's game, where a task runs whole: in a seat, or on its device."""

import numpy as np
import pyarrow as pa

from fusion_envs import Scenario, StepOutcome
from fusion_train.logs.rows import (
    DRAWN_COLUMNS,
    Now,
    StepTable,
    Write,
    provider_kinds,
    row_type,
    sites_of,
    user_kinds,
)


class SeatTasks(StepTable):
    """A task's row is complete when the task has ended."""

    ROW = row_type(
        whole=("user", "action", "provider", "site"),
        real=(*DRAWN_COLUMNS, "delay", "energy", "price", "utility"),
        switches=("served", "timely"),
    )

    def __init__(self, scenario: Scenario, write: Write) -> None:
        super().__init__(scenario, write)
        self._running = np.zeros(scenario.users, self.ROW)  # Each user's last offloaded task.

    def _complete_rows(self, now: Now, step: StepOutcome) -> np.ndarray:
        new = self._new_rows(now, step)
        step = StepOutcome(*(field[0] for field in step))

        # The row of a local task is complete at once.
        is_local = step.has_task & ~step.served
        is_late_locally = is_local & ~new["timely"]

        # An offloaded task gathers its utility until it ends.
        self._running[step.served] = new[step.served]
        self._running["utility"] += step.utility
        has_ended = ~np.isnan(step.latency)
        ended = self._running[has_ended]
        ended["delay"] = step.latency[has_ended]
        # `late` counts both a user's local task and its offloaded one, if they ended late.
        ended["timely"] = (step.late == is_late_locally)[has_ended]
        return np.concatenate([new[is_local], ended])

    def _new_rows(self, now: Now, step: StepOutcome) -> np.ndarray:
        """A row for each user's task of this step, timed as if it ran locally."""
        tasks = step.tasks[0]
        rows = self._blank_rows(now, len(tasks))
        rows["user"] = np.arange(len(rows))
        for name in DRAWN_COLUMNS:
            rows[name] = tasks[name]
        for name in ("action", "provider", "energy", "price", "served"):
            rows[name] = getattr(step, name)[0]
        rows["site"] = sites_of(rows["provider"], step)
        rows["delay"] = tasks["local_seconds"]
        rows["timely"] = rows["delay"] <= rows["deadline"]
        return rows

    def _text_columns(self, rows: np.ndarray) -> dict[str, pa.Array]:
        return {
            "kind": user_kinds(rows["user"], self._scenario),
            "ran_on": provider_kinds(rows["provider"]),
        }
