"""A backhaul, over which providers pass work on."""

from typing import Any

import numpy as np

import fusion_envs


class Relay(fusion_envs.Extension):
    """A provider may pass the part of a new task on, once that is uploaded.

    It does so for each of its nearest users whose `relay` is above 0.5. By default it does so if
    that is likely to save more than the price. Any further user keeps that default.

    Args:
        to: "cloud", which computes in no time; or "server", the nearest other ES that is open.
        rate: Of the backhaul, for each part (bit/s).
        delay: What the way there and back takes besides (s).
        price: For each part that is passed on (money). The provider pays it.
        rows: How many users with a new task a provider sees.
    """

    def __init__(
        self,
        to: str = "cloud",
        rate: float = 1e8,
        delay: float = 1.0,
        price: float = 0.5,
        rows: int = 8,
    ) -> None:
        if to not in ("cloud", "server"):
            raise ValueError('`to` must be "cloud", or "server" for a base station.')
        if not (rate > 0 and delay >= 0):
            raise ValueError("`rate` must be above 0, and `delay` not below 0.")
        self.to = to
        self.rate = rate
        self.delay = delay
        self.price = price
        self.rows = rows

    def start(self, step: Any) -> None:
        has_no_server = step.scenario.server_seats[1] == 0 and not step.scenario.site_seats
        if self.to == "server" and has_no_server:
            raise fusion_envs.InputError("relay has no ES to pass a part to, as server_seats is 0.")
        self.relayed = 0

    def prepare(self, step: Any) -> None:
        users = step.users
        providers = step.providers
        if "is_cached" in users.features:
            raise fusion_envs.InputError(
                "List relay before caching, which must know a task's host."
            )
        self.nearest = fusion_envs.NearestUsers(step, self.rows, among=users.has_task)
        self.servers = self._nearest_other_servers(providers)
        savings = users.urgency[:, None] * self._seconds_saved(step) - self.price
        self.defaults = savings > 0
        providers.features["relay_saving"] = self.nearest.gather(np.tanh(savings / 10))
        providers.decisions["relay"] = self.nearest.gather(self.defaults)

    def act(self, step: Any) -> None:
        tasks = step.tasks
        levels = self.nearest.scatter(step.providers.decisions["relay"], self.defaults)
        is_passed = tasks.is_new & (tasks.remote_cycles > 0)
        is_passed &= levels[tasks.user, tasks.provider] > 0.5
        if self.to == "cloud":
            tasks.remote_cycles[is_passed] = 0
        else:
            is_passed &= self.servers[tasks.provider] >= 0
            tasks.host[is_passed] = self.servers[tasks.provider[is_passed]]
        tasks.wait[is_passed] += tasks.bits[is_passed] / self.rate + self.delay
        np.add.at(step.providers.cost, tasks.provider[is_passed], self.price)
        self.relayed += is_passed.sum()

    def metrics(self) -> dict[str, float]:
        return {"relayed_parts": self.relayed}

    def _nearest_other_servers(self, providers: Any) -> np.ndarray:
        """For each provider, the ES to which it would pass a part, or -1."""
        x, y = providers.x, providers.y
        distances = np.hypot(x[:, None] - x, y[:, None] - y)
        distances[:, providers.is_swarm | ~providers.is_open] = np.inf
        np.fill_diagonal(distances, np.inf)
        return np.where(np.isfinite(distances.min(axis=1)), distances.argmin(axis=1), -1)

    def _seconds_saved(self, step: Any) -> np.ndarray:
        """(users, providers) for a whole new task and the hosts' other parts, together."""
        tasks = step.tasks
        providers = step.providers
        others = np.bincount(tasks.host[tasks.remote_cycles > 0], minlength=len(providers))
        others = others + self.nearest.is_filled.sum(axis=1) / 2  # Half the new ones may come too.
        # A cycle waits for each of the others, and makes each of them wait.
        cycle_seconds = (1 + 2 * others) / np.where(providers.is_open, providers.speed, np.inf)
        saved = cycle_seconds
        if self.to == "server":
            saved = np.where(self.servers >= 0, cycle_seconds - cycle_seconds[self.servers], 0)
        on_the_way = step.users.bits / self.rate + self.delay
        return step.users.cycles[:, None] * saved - on_the_way[:, None]
