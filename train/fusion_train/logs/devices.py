"""The tables of a game with device queues: its tasks, its users and its providers."""

import numpy as np
import pyarrow as pa

from fusion_envs import Scenario, StepOutcome
from fusion_envs.model import provider_rows
from fusion_train.logs.rows import (
    DRAWN_COLUMNS,
    Now,
    StepTable,
    Write,
    extension_columns,
    provider_kinds,
    row_type,
    sites_of,
    user_kinds,
)


class DeviceTasks(StepTable):
    """A task's row is complete when both its parts have ended, or it is dropped."""

    ROW = row_type(
        whole=("user", "action", "provider", "site", "last_step"),
        real=(*DRAWN_COLUMNS, "share", "delay", "energy", "cost"),
        switches=("served", "returned", "dropped"),
    )

    def __init__(self, scenario: Scenario, write: Write) -> None:
        super().__init__(scenario, write)
        self._running = np.zeros(0, self.ROW)  # In the order of step and user.

    def _complete_rows(self, now: Now, step: StepOutcome) -> np.ndarray:
        scenario = self._scenario
        running = np.concatenate([self._running, self._new_rows(now, step)])
        ended = step.devices.ended[0]
        places = np.searchsorted(self._numbers_of(running), self._numbers_of(ended))
        self._running = np.delete(running, places)

        rows = running[places]
        rows["last_step"] = now.step
        rows["delay"] = ended["age"]
        for name in ("energy", "returned", "dropped"):
            rows[name] = ended[name]
        rows["cost"] = (
            ended["urgency"] * ended["age"]
            + scenario.energy_value * ended["energy"]
            + scenario.drop_cost * ended["dropped"]
        )
        return rows

    def _numbers_of(self, tasks: np.ndarray) -> np.ndarray:
        """A number that only this task has in its episode, and that rises with step and user."""
        return tasks["step"] * self._scenario.users + tasks["user"]

    def _new_rows(self, now: Now, step: StepOutcome) -> np.ndarray:
        users = np.flatnonzero(step.has_task[0])
        rows = self._blank_rows(now, len(users))
        rows["user"] = users
        for name in DRAWN_COLUMNS:
            rows[name] = step.tasks[name][0, users]
        for name in ("action", "provider", "served"):
            rows[name] = getattr(step, name)[0, users]
        rows["site"] = sites_of(rows["provider"], step)
        rows["share"] = np.where(rows["served"], step.devices.allocation.share[0, users], 0)
        return rows

    def _text_columns(self, rows: np.ndarray) -> dict[str, pa.Array]:
        return {
            "kind": user_kinds(rows["user"], self._scenario),
            "sent_to": provider_kinds(rows["provider"]),
        }


class UserSteps(StepTable):
    """A row for each user and step. Its provider is the radio's, and its queues are those after."""

    ROW = row_type(
        whole=("user", "provider", "site", "tasks", "dropped"),
        real=("x", "y", "power", "frequency", "cycles", "bits", "delay", "energy", "cost"),
    )

    def _complete_rows(self, now: Now, step: StepOutcome) -> np.ndarray:
        usage = step.devices.users[0]
        rows = self._blank_rows(now, len(usage))
        rows["user"] = np.arange(len(rows))
        rows["provider"] = usage["target"]
        rows["site"] = sites_of(rows["provider"], step)
        for name in ("x", "y"):
            rows[name] = step.tasks[name][0]
        for name in ("power", "frequency"):
            rows[name] = getattr(step.devices.allocation, name)[0]
        for name in ("tasks", "dropped", "cycles", "bits", "delay", "energy", "cost"):
            rows[name] = usage[name]
        return rows

    def _added_columns(self, step: StepOutcome) -> dict[str, np.ndarray]:
        return extension_columns(step, "users")

    def _text_columns(self, rows: np.ndarray) -> dict[str, pa.Array]:
        return {"kind": user_kinds(rows["user"], self._scenario)}


class ProviderSteps(StepTable):
    """A row for each step and each ES or swarm."""

    ROW = row_type(whole=("provider", "site", "senders", "parts"), real=("computed", "cost"))
    ORDER = ("step", "provider")

    def __init__(self, scenario: Scenario, write: Write) -> None:
        super().__init__(scenario, write)
        self._providers = provider_rows(scenario)

    def _complete_rows(self, now: Now, step: StepOutcome) -> np.ndarray:
        traffic = step.devices.providers[0, self._providers]
        rows = self._blank_rows(now, len(traffic))
        rows["provider"] = self._providers
        rows["site"] = sites_of(self._providers, step)
        for name in ("senders", "parts", "computed", "cost"):
            rows[name] = traffic[name]
        return rows

    def _added_columns(self, step: StepOutcome) -> dict[str, np.ndarray]:
        columns = extension_columns(step, "providers")
        return {name: column[self._providers] for name, column in columns.items()}

    def _text_columns(self, rows: np.ndarray) -> dict[str, pa.Array]:
        return {"kind": provider_kinds(rows["provider"])}
