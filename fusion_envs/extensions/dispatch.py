"""Providers that choose their users."""

from typing import Any

import numpy as np

import fusion_envs

_USUAL_FREQUENCY = 0.4
"""The default assumes that a device computes at this share of its speed, to save energy."""


class Dispatch(fusion_envs.Extension):
    """Each provider decides what share to `take` of each of its nearest users' new tasks.

    A task goes to the provider that takes most of it, and stays at home if none takes any. The
    users' own choices of a provider and a share no longer count.

    By default one task after another goes where it would be done soonest, and is split so that its
    two parts end together.

    Args:
        rows: How many users with a new task a provider sees.
    """

    def __init__(self, rows: int = 12) -> None:
        self.rows = rows

    def prepare(self, step: Any) -> None:
        users = step.users
        providers = step.providers
        if "relay" in providers.decisions or "is_cached" in users.features:
            raise fusion_envs.InputError(
                "List dispatch before relay and caching, which must know where a task goes."
            )
        self.nearest = fusion_envs.NearestUsers(step, self.rows, among=users.has_task)
        providers.features["task_bits"] = self.nearest.gather(users.bits / 2e7)
        providers.features["task_cycles"] = self.nearest.gather(users.cycles / 1e10)
        providers.features["task_link"] = self.nearest.gather(np.log2(1 + users.snr) / 5)
        providers.decisions["take"] = self.nearest.gather(self._quickest_shares(step))

    def act(self, step: Any) -> None:
        users = step.users
        tasks = step.tasks
        offers = self.nearest.scatter(step.providers.decisions["take"], np.zeros_like(users.snr))
        new = np.flatnonzero(tasks.is_new)
        owners = tasks.user[new]
        shares = offers[owners].max(axis=1)
        # Of two equal offers, the stronger link wins.
        winners = np.where(offers[owners] == shares[:, None], users.snr[owners], 0).argmax(axis=1)
        tasks.provider[new] = np.where(shares > 0, winners, -1)
        tasks.bits[new] = shares * users.bits[owners]
        tasks.remote_cycles[new] = shares * users.cycles[owners]
        tasks.local_cycles[new] = (1 - shares) * users.cycles[owners]

    def _quickest_shares(self, step: Any) -> np.ndarray:
        """(users, providers) the default, which reckons with equal shares of band and speed."""
        users = step.users
        tasks = step.tasks
        providers = len(step.providers)
        senders = np.bincount(tasks.provider[tasks.bits > 0], minlength=providers)
        parts = np.bincount(tasks.host[tasks.remote_cycles > 0], minlength=providers)
        rates = step.scenario.bandwidth * np.log2(1 + users.snr)
        is_in_a_row = self.nearest.scatter(self.nearest.is_filled, np.zeros_like(rates)) > 0
        local_cycles = np.bincount(tasks.user, tasks.local_cycles, len(users)) + users.cycles

        shares = np.zeros_like(rates)
        for user in np.flatnonzero(is_in_a_row.any(axis=1)):
            options = np.flatnonzero(is_in_a_row[user])
            seconds = (1 + senders[options]) * users.bits[user] / rates[user, options]
            seconds += (1 + parts[options]) * users.cycles[user] / step.providers.speed[options]
            best = options[seconds.argmin()]
            senders[best] += 1
            parts[best] += 1
            at_home = local_cycles[user] / (_USUAL_FREQUENCY * users.local_speed[user])
            shares[user, best] = at_home / (at_home + seconds.min())
        return shares
