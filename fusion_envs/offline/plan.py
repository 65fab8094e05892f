"""A planner's answer."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Plan(NamedTuple):
    """Routes and contracts for a round."""

    contracts: np.ndarray
    """(contracts, 3) whole numbers: AP, ES, UAVs. An AP visits its ESs in the order of the rows."""
    reports: int = 0
    """How many bids and asks were sent to reach the plan; DoI and ECoI count these."""
    allow_late: bool = False
    """If true, UAVs that miss the start of a window serve from their arrival."""
    converged: bool = True
    """False if the search hit its time limit."""

    @classmethod
    def of(cls, contracts: Iterable[tuple[int, int, int]] = (), reports: int = 0) -> "Plan":
        """A plan from (AP, ES, UAVs) triples."""
        rows = list(contracts)
        return cls(np.array(rows) if rows else np.empty((0, 3), np.int64), reports)


class Prices(NamedTuple):
    """The price of a billed task in each contract of a plan."""

    payments: np.ndarray
    """p: what the ES pays."""
    rewards: np.ndarray
    """r: what the AP receives."""
