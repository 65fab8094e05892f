"""From a trace to the number of users that each edge server can expect."""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError
from fusion_envs.core.records import Record
from fusion_envs.core.streams import below, normal
from fusion_envs.data.trace import SPLITS, Trace
from fusion_envs.model.scenario import Scenario

WARM_UP_ROWS = 48
"""No episode starts earlier, so that Pro-LNN has its full history."""


def start_rows(trace: Trace, scenario: Scenario, split: str) -> range:
    """The rows at which an episode can start and still end within the split."""
    part = trace.rows(split)
    length = scenario.rounds * scenario.slots + scenario.max_offset
    rows = range(max(part.start, WARM_UP_ROWS), part.stop - length + 1)
    if not rows:
        first, end = SPLITS[split]
        enough = math.ceil(
            100 * max((length + 1) / (end - first), (length + WARM_UP_ROWS + 1) / end)
        )
        raise InputError(
            f"The trace is too short: it has {len(trace.values)} rows, and {enough} would do. An "
            f"episode reads {length} rows of the {split} part (rounds × slots + max_offset), "
            f"after {WARM_UP_ROWS} rows of history."
        )
    return rows


@kernel
def draw_series(
    parameters: np.ndarray, usable: np.ndarray, starts: np.ndarray, first: int, end: int, key: int
) -> np.ndarray:
    """For each ES, its series (row 0 of the result) and the trace row of its first slot (row 1).

    `starts` says when each of the `usable` series begins; only those that have begun are drawn.
    """
    params = parameters[0]
    row = first + below(key, 0, end - first)
    begun = max(1, int(np.searchsorted(starts, row)))
    drawn = np.empty((2, params.edge_servers), np.int64)
    for i in range(params.edge_servers):
        drawn[0, i] = usable[below(key, 2 * i + 1, begun)]
        drawn[1, i] = row + below(key, 2 * i + 2, params.max_offset + 1)
    return drawn


@kernel
def read_loads(loads: np.ndarray, series: np.ndarray, rows: np.ndarray, slots: int) -> np.ndarray:
    """The realised loads of a round, (ESs, slots)."""
    window = np.empty((len(series), slots), np.float32)
    for i in range(len(series)):
        for t in range(slots):
            window[i, t] = loads[rows[i] + t, series[i]]
    return window


@kernel
def expected_users(params: Record, loads: np.ndarray, round_: int, key: int) -> np.ndarray:
    """Share the users with a task among the ESs by (load + base_load) ** sharpness.

    Demand drift first blends each ES's load with another ES's, and scales it by a lognormal
    factor. Both change every round, and both apply to forecasts as to realised loads.
    """
    sites, slots = loads.shape
    drift = params.demand_drift
    users = np.empty((sites, slots))
    totals = np.zeros(slots)
    for i in range(sites):
        factor = math.exp(drift * normal(key, i)) if drift else 1.0
        other = (i + round_ + 1) % sites
        for t in range(slots):
            pull = ((1 - drift) * loads[i, t] + drift * loads[other, t]) * factor + params.base_load
            users[i, t] = pull if params.sharpness == 1 else pull**params.sharpness
            totals[t] += users[i, t]
    for i in range(sites):
        for t in range(slots):
            users[i, t] *= (params.human_users + params.machine_users) * params.arrival / totals[t]
    return users
