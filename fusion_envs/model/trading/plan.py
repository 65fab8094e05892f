"""A planner's answer."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np

from fusion_envs.core.errors import InputError, switch, whole_number
from fusion_envs.core.records import documented, frozen
from fusion_envs.model.metrics import MAX_MESSAGES


@documented
class Plan(NamedTuple):
    """Routes and contracts for a round."""

    contracts: Annotated[np.ndarray, "(contracts, 3) AP, ES, UAVs. An AP drives in this order."]
    reports: Annotated[int, "The bids and asks that were sent; DoI and ECoI count these."] = 0
    allow_late: Annotated[bool, "If true, UAVs that come late serve from their arrival."] = False
    converged: Annotated[bool, "False if the search hit its time limit."] = True

    @classmethod
    def of(cls, contracts: Iterable[tuple[int, int, int]] = (), reports: int = 0) -> "Plan":
        """A plan from (AP, ES, UAVs) triples."""
        rows = list(contracts)
        array = np.array(rows) if rows else np.empty((0, 3), np.int64)
        return cls(array, reports)


def checked_plan(plan: Plan) -> Plan:
    """A private, read-only copy in the right types. `deploy` checks it against a market."""
    if not isinstance(plan, Plan):
        raise InputError(f"A planner must return a Plan, not {type(plan).__name__}.")
    try:
        contracts = np.asarray(plan.contracts)
    except ValueError:  # Rows of unequal length.
        contracts = np.empty(0)
    if contracts.ndim != 2 or contracts.shape[1] != 3 or contracts.dtype.kind not in "iu":
        raise InputError("A plan's contracts must be rows of three whole numbers: AP, ES, UAVs.")
    return Plan(
        contracts=frozen(contracts.astype(np.int64, order="C")),
        reports=whole_number("A plan's reports", plan.reports, 0, MAX_MESSAGES),
        allow_late=switch("A plan's allow_late", plan.allow_late),
        converged=switch("A plan's converged", plan.converged),
    )


@documented
class Prices(NamedTuple):
    """The price of a billed task in each contract of a plan."""

    payments: Annotated[np.ndarray, "(contracts,) p, what the ES pays (money/task)."]
    rewards: Annotated[np.ndarray, "(contracts,) r, what the AP receives (money/task)."]
