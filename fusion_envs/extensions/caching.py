"""Services that providers keep in a cache."""

from typing import Any

import numpy as np

import fusion_envs


class Caching(fusion_envs.Extension):
    """Each task needs one of some services, and its host must first fetch one that it lacks.

    A provider keeps the services that were asked of it most recently. Caches start empty. The
    feature `is_cached` tells a user which of its six providers has its new task's service.

    Args:
        services: How many there are.
        size: How many a provider keeps.
        skew: The nth most popular service is needed in proportion to 1 / n ** skew.
        fetch: The time that a miss adds, after the upload (s).
    """

    def __init__(
        self, services: int = 20, size: int = 5, skew: float = 0.8, fetch: float = 1.5
    ) -> None:
        if not (services >= 1 and size >= 0 and fetch >= 0) or services % 1 or size % 1:
            raise ValueError("`services` and `size` are counts, and `fetch` is not below 0.")
        self.services = int(services)
        self.size = int(size)
        self.skew = skew
        self.fetch = fetch

    def start(self, step: Any) -> None:
        popularity = 1 / np.arange(1.0, self.services + 1) ** self.skew
        self.chances = popularity / popularity.sum()
        self.caches: list[list[int]] = [[] for _ in range(len(step.providers))]
        self.requests = 0
        self.hits = 0

    def prepare(self, step: Any) -> None:
        users = step.users
        self.needed = step.random.choice(self.services, len(users), p=self.chances)
        keeps = np.zeros((len(self.caches), self.services), bool)
        for provider, cache in enumerate(self.caches):
            keeps[provider, cache] = True
        providers = users.options[:, 1:]  # Action 0 is the user's own device.
        is_cached = keeps[providers, self.needed[:, None]] & (providers >= 0)
        users.features["is_cached"] = is_cached & users.has_task[:, None]

    def act(self, step: Any) -> None:
        tasks = step.tasks
        for row in np.flatnonzero(tasks.is_new & (tasks.remote_cycles > 0)):
            cache = self.caches[tasks.host[row]]  # The most recently used comes first.
            service = int(self.needed[tasks.user[row]])
            self.requests += 1
            if service in cache:
                self.hits += 1
                cache.remove(service)
            else:
                tasks.wait[row] += self.fetch
            cache.insert(0, service)
            del cache[self.size :]

    def metrics(self) -> dict[str, float]:
        return {"hit_ratio": self.hits / max(self.requests, 1)}
