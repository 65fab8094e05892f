"""The past as a forecaster sees it."""

from typing import Annotated, NamedTuple, Protocol

import numpy as np

from fusion_envs.core.records import documented
from fusion_envs.data.trace import Trace


@documented
class History(NamedTuple):
    """The last L rows of n series, each up to its own moment of forecast."""

    loads: Annotated[np.ndarray, "(n, L) loads scaled to [0, 1], oldest first. NaN is missing."]
    hours: Annotated[np.ndarray, "(n, L) the time of each load (h since some midnight)."]
    gaps: Annotated[np.ndarray, "(n, L) Δν, the time since the row before (usual steps)."]
    series: Annotated[np.ndarray, "(n,) the trace's column."]
    rows: Annotated[np.ndarray, "(n,) the first row to forecast."]


class Forecaster(Protocol):
    """From the past of a series to its next loads.

    Each forecast must depend on its own row of the history alone. A forecaster that fits itself
    to the data may add `for_trace(trace, horizon) -> Forecaster`. That gets the whole trace, so it
    must fit on `trace.rows("train")` alone. If its class sets `cacheable = True`, an environment
    copies it and keeps its answers under its pickle's digest.

    It is usually asked for the scenario's `slots` rows. With flight or device queues it is asked
    for as many as its attribute `horizon` says, or else for 10. With `recharge_rounds` it is asked
    for the larger of the two numbers.
    """

    @property
    def history(self) -> int:
        """How many past rows it wants."""

    def forecast(self, history: History, horizon: int) -> np.ndarray:
        """Loads in [0, 1], of shape (len(history.loads), horizon)."""


def history_before(trace: Trace, series: np.ndarray, rows: np.ndarray, length: int) -> History:
    """For each series, the `length` rows before its row. Rows before the trace are missing."""
    # One more row is read than is returned, because the first gap needs the row before it.
    index = rows[:, None] + np.arange(-length - 1, 0)
    inside = np.maximum(index, 0)
    loads = np.where(index >= 0, trace.loads[inside, series[:, None]], np.nan)
    # Before the trace starts, time runs on backwards in usual steps.
    hours = trace.hours[inside] + (index - inside) * trace.step_hours
    gaps = (np.diff(hours) / trace.step_hours).astype(np.float32)
    return History(loads=loads[:, 1:], hours=hours[:, 1:], gaps=gaps, series=series, rows=rows)


def filled(history: History) -> np.ndarray:
    """The loads with gaps bridged by straight lines, and held level at either end."""
    loads = history.loads.astype(np.float32)
    for i in np.flatnonzero(np.isnan(loads).any(axis=1)):
        known = ~np.isnan(loads[i])
        hours = history.hours[i]
        if known.any():
            loads[i] = np.interp(hours, hours[known], loads[i, known])
        else:
            loads[i] = 0.0
    return loads


def network_inputs(history: History, time_of_day: bool) -> np.ndarray:
    """z of the paper, (n, L, features): the load, then the sine and cosine of the time of day."""
    features = [filled(history)]
    if time_of_day:
        angle = history.hours * (2 * np.pi / 24)
        features += [np.sin(angle), np.cos(angle)]
    return np.stack(features, axis=-1, dtype=np.float32)
