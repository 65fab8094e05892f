"""Shares of a provider's band and processor."""

from typing import Any

import numpy as np

import fusion_envs

_LONGEST_WORK = 0.05
"""The default counts no work as longer than this share of a step.

It was chosen on training episodes of `resources`.
"""


class Shares(fusion_envs.Extension):
    """A provider's band, its speed or both are split by decided weights, and not equally.

    The decisions are `band_weight` and `speed_weight`. By default a weight is in proportion to
    √(urgency × work), which minimises the cost of the delays while the shares stay fixed. But they
    are dealt anew in each step, so the default counts only so much work as may end within one.

    Args:
        of: "band", "speed" or "both".
        by: With "users", each user states its own weights. With "providers", each provider states
            those of its nearest users, and any other user keeps the default.
        rows: How many users a provider then sees. None stands for 8.
    """

    def __init__(self, of: str = "both", by: str = "users", rows: int | None = None) -> None:
        if of not in ("band", "speed", "both"):
            raise ValueError('`of` must be "band", "speed" or "both".')
        if by not in ("users", "providers"):
            raise ValueError('`by` must be "users" or "providers".')
        if by == "users" and rows is not None:
            raise ValueError('Only providers have `rows`, so also give by = "providers".')
        self.of = of
        self.by = by
        self.rows = rows

    def start(self, step: Any) -> None:
        self.resources = ["band", "speed"] if self.of == "both" else [self.of]
        if "band" in self.resources and not step.scenario.shared_band:
            raise fusion_envs.InputError("Shares of a band need shared_band = true.")

    def prepare(self, step: Any) -> None:
        self.defaults = {}
        if self.by == "providers":
            self.nearest = fusion_envs.NearestUsers(step, 8 if self.rows is None else self.rows)
        for resource in self.resources:
            roots = np.sqrt(self._needs(step, resource))
            self.defaults[resource] = roots / max(roots.max(), 1e-12)
            if self.by == "users":
                best = step.users.snr.argmax(axis=1)  # It is not yet known where they will send.
                weights = self.defaults[resource][np.arange(len(best)), best]
                step.users.decisions[f"{resource}_weight"] = weights
            else:
                weights = self.nearest.gather(self.defaults[resource])
                step.providers.features[f"{resource}_need"] = weights
                step.providers.decisions[f"{resource}_weight"] = weights

    def act(self, step: Any) -> None:
        if "speed" in self.resources:
            tasks = step.tasks
            tasks.weight = self._weights(step, "speed")[tasks.user, tasks.host]

    def transmit(self, step: Any) -> None:
        if "band" not in self.resources:
            return
        users = step.users
        senders = np.flatnonzero(users.target >= 0)
        targets = users.target[senders]
        weights = self._weights(step, "band")[senders, targets] + 1e-12  # All at 0 share equally.
        totals = np.bincount(targets, weights)
        users.band[senders] = step.scenario.bandwidth * weights / totals[targets]

    def _needs(self, step: Any, resource: str) -> np.ndarray:
        """(users, providers) a user's urgency, times how long its work would take there alone."""
        users = step.users
        tasks = step.tasks
        if resource == "band":
            held, new = tasks.bits, users.bits
            rates = step.scenario.bandwidth * np.log2(1 + users.snr)
        else:
            held, new = tasks.remote_cycles, users.cycles
            rates = step.providers.speed
        held_work = np.bincount(tasks.user, held, len(users))
        work = held_work + np.where(users.has_task, new, 0)
        seconds = work[:, None] / np.where(rates > 0, rates, np.inf)

        held_urgency = np.bincount(tasks.user, np.where(held > 0, tasks.urgency, 0), len(users))
        urgency = held_urgency + np.where(users.has_task, users.urgency, 0)
        return urgency[:, None] * np.minimum(seconds, _LONGEST_WORK * step.seconds)

    def _weights(self, step: Any, resource: str) -> np.ndarray:
        """(users, providers) as they were decided."""
        if self.by == "users":
            decided = step.users.decisions[f"{resource}_weight"]
            return np.repeat(decided[:, None], len(step.providers), axis=1)
        decided = step.providers.decisions[f"{resource}_weight"]
        return self.nearest.scatter(decided, self.defaults[resource])
