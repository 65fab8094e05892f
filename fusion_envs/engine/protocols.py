"""The three seams where a method plugs in."""

from typing import Protocol

import numpy as np

from fusion_envs.forecasts.history import History
from fusion_envs.model.market import Market
from fusion_envs.model.plan import Plan
from fusion_envs.model.slot import Schedule, Slot


class Forecaster(Protocol):
    """From the past of a series to its next loads.

    Each forecast must depend on its own row of the history alone. A forecaster that fits itself
    to the data may add `for_trace(trace, horizon) -> Forecaster`. If its class sets
    `cacheable = True`, an environment copies it and keeps its answers under its pickle's digest.
    """

    @property
    def history(self) -> int:
        """How many past rows it wants."""

    def forecast(self, history: History, horizon: int) -> np.ndarray:
        """Loads in [0, 1], of shape (len(history.loads), horizon)."""


class Planner(Protocol):
    """From a round's market to routes and contracts.

    A planner that sets prices adds `settle(market, plan, seed) -> Prices`.
    """

    def plan(self, market: Market, seed: int) -> Plan:
        """All randomness must come from `seed`."""


class Scheduler(Protocol):
    """From a slot's problem to each user's choice.

    It sees each slot once, in order; the other runs that `gain` and offline rewards need go through
    deep copies. A class whose answers depend on the arguments alone saves those by setting
    `stateless = True`.
    """

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        """All randomness must come from `seed`."""
