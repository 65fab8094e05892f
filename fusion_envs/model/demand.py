"""From a trace to the number of users that each edge server can expect."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.errors import InputError, whole_number
from fusion_envs.core.records import frozen
from fusion_envs.core.streams import below, normal
from fusion_envs.data.synthetic import builtin_trace
from fusion_envs.data.trace import SPLITS, Trace, held, matches
from fusion_envs.model.scenario import SITE_SETTINGS, Scenario

WARM_UP_ROWS = 48
"""No episode starts earlier, so that Pro-LNN has its full history."""
_NAMES_SHOWN = 20


def start_rows(trace: Trace, scenario: Scenario, split: str) -> range:
    """The rows at which an episode can start and still end within the split."""
    part = trace.rows(split)
    length = scenario.rounds * scenario.slots
    formula = "rounds × slots"
    if scenario.site_series == "random":
        length += scenario.max_offset
        formula += " + max_offset"
    rows = range(max(part.start, WARM_UP_ROWS), part.stop - length + 1)
    if not rows:
        first, end = SPLITS[split]  # In percent of the trace's rows.
        one_percent = max((length + 1) / (end - first), (length + WARM_UP_ROWS + 1) / end)
        enough = math.ceil(100 * one_percent)
        raise InputError(
            f"The trace is too short: it has {len(trace.values)} rows, and {enough} would do. An "
            f"episode reads {length} rows of the {split} part ({formula}), "
            f"after {WARM_UP_ROWS} rows of history."
        )
    return rows


class Demand(StaysFrozen):
    """Which series and rows of a trace the ESs read, and their loads on one scale.

    With `site_series = "own"`, each site has a fixed series, and all read the same rows. Otherwise
    each ES draws a series and an offset for each episode.
    """

    def __init__(self, scenario: Scenario, trace: Trace, split: str) -> None:
        self._scenario = scenario
        self._trace = trace
        self._split = split
        self._rows = start_rows(trace, scenario, split)
        self._starts = trace.starts[trace.usable]
        self._training_rows = trace.rows("train").stop
        self._fixed_series: np.ndarray | None = None
        if scenario.site_series == "own":
            self._fixed_series = own_series(scenario, trace)
            loads = held(trace.values[:, self._fixed_series]).clip(0)
            # In this unit the mean site's load spans 0 to 1, as a drawn series does.
            unit = np.percentile(loads[: self._training_rows], 99, axis=0).mean()
            if unit == 0:
                unit = 1.0
            self._loads = frozen(loads / unit)
            self._scales = trace.scales[:, self._fixed_series, None] / unit
            self._full_load = self._usual_peak(self._loads[: self._training_rows].sum(axis=1))

    def draw_first_row(self, key: int) -> int:
        """The trace's row at which an episode starts. An ES may read up to `max_offset` later."""
        return self._rows[below(key, 0, len(self._rows))]

    def checked_first_row(self, row: object) -> int:
        """A row that the user has chosen. It must keep the episode within its split."""
        row = whole_number("first_row", row, 0)
        if row not in self._rows:
            raise InputError(
                f"first_row is {row}, but an episode of the {self._split} part starts at a row "
                f"from {self._rows[0]} to {self._rows[-1]}. For other rows, choose another split."
            )
        return row

    def draw(
        self, parameters: np.ndarray, row: int, key: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Each ES's series and first row, and the total load at which every user has a task."""
        if self._fixed_series is not None:
            return self._fixed_series, np.full_like(self._fixed_series, row), self._full_load
        series, rows = _draw_series(parameters, self._trace.usable, self._starts, row, key)
        if self._scenario.population == "fixed":
            return series, rows, 0.0

        # Read the training part with the same offsets between the ESs as in this episode.
        offsets = rows - rows.min()
        length = max(1, self._training_rows - offsets.max())
        history = (np.arange(length)[:, None] + offsets).clip(max=self._training_rows - 1)
        totals = self._trace.held_loads[history, series].sum(axis=1)
        return series, rows, self._usual_peak(totals)

    def realised(self, series: np.ndarray, rows: np.ndarray, slots: int) -> np.ndarray:
        """(ESs, slots) the loads from these rows on. After the trace's end they stay level."""
        if self._fixed_series is None:
            return _read_loads(self._trace.held_loads, series, rows, slots)
        loads = self._loads.take(rows[0] + np.arange(slots), axis=0, mode="clip")
        return loads.T.astype(np.float32, order="C")

    def on_one_scale(self, forecast: np.ndarray) -> np.ndarray:
        """A forecast on the scale of `realised`. A forecaster sees each series scaled by itself."""
        if self._fixed_series is None:
            return forecast
        loads = self._scales[0] + self._scales[1] * forecast
        return loads.clip(0).astype(np.float32, order="C")

    def _usual_peak(self, totals: np.ndarray) -> float:
        """The total load at which every user has a task; 0 if the population ignores the load."""
        if self._scenario.population != "load":
            return 0.0
        base = self._scenario.base_load * self._scenario.edge_servers
        return float(np.percentile(totals, 99) + base)


def own_series(scenario: Scenario, trace: Trace) -> np.ndarray:
    """The series of each site: its namesake, or the one in its position if nothing has a name."""
    count = scenario.edge_servers
    is_numbered = trace.names == tuple(str(n) for n in range(len(trace.names)))
    if scenario.site_names is None:
        if is_numbered and len(trace.names) == count:
            return np.arange(count)
        raise InputError(
            f'With site_series = "own", the {count} sites need names, from a column of their file '
            f"or from site_names. The trace has {len(trace.names)} series: {_some(trace.names)}."
        )
    series = matches(scenario.site_names, trace.names)
    unmatched = [name for name, n in zip(scenario.site_names, series, strict=True) if n < 0]
    if not unmatched:
        return np.array(series)
    if is_numbered or trace.names == builtin_trace().names:
        raise InputError(
            f"The sites {_some(unmatched)} need series of their names, and the trace is unnamed "
            "or the built-in one. Give your own: a file, a DataFrame or Trace(values, names)."
        )
    spare = [name for n, name in enumerate(trace.names) if n not in series]
    raise InputError(
        f"The trace has no series for the sites {_some(unmatched)}. Series without a site: "
        f"{_some(spare) or 'none'}. If another column names the sites, give it as "
        'sites = { file = "…", name = "…" }.'
    )


def cut_to_busiest(scenario: Scenario, trace: Trace) -> Scenario:
    """The scenario of the `busiest_sites`, by their mean load in the training part."""
    if scenario.busiest_sites is None or scenario.busiest_sites >= scenario.edge_servers:
        return scenario
    series = own_series(scenario, trace)
    loads = held(trace.values[: trace.rows("train").stop, series]).mean(axis=0)
    kept = np.sort(np.argsort(-loads, kind="stable")[: scenario.busiest_sites])

    names = scenario.site_names or trace.names
    changes: dict[str, Any] = {"edge_servers": len(kept), "site_names": [names[i] for i in kept]}
    for setting in ("sites", *SITE_SETTINGS):
        values = getattr(scenario, setting)
        changes[setting] = None if values is None else [values[i] for i in kept]
    times = scenario.travel_times
    changes["travel_times"] = None if times is None else np.array(times)[kept][:, kept].tolist()
    return scenario.replace(**changes)


def _some(names: Sequence[str]) -> str:
    """The first names for a message, and how many more there are."""
    text = ", ".join(repr(name) for name in names[:_NAMES_SHOWN])
    if len(names) > _NAMES_SHOWN:
        text += f" and {len(names) - _NAMES_SHOWN} more"
    return text


@kernel
def _draw_series(
    parameters: np.ndarray, usable: np.ndarray, starts: np.ndarray, row: int, key: int
) -> np.ndarray:
    """For each ES, its series (row 0 of the result) and the trace row of its first slot (row 1).

    `starts` says when each of the `usable` series begins; only those that have begun are drawn.
    """
    params = parameters[0]
    begun = 1
    while begun < len(starts) and starts[begun] < row:
        begun += 1
    drawn = np.empty((2, params.edge_servers), np.int64)
    for i in range(params.edge_servers):
        drawn[0, i] = usable[below(key, 2 * i + 1, begun)]
        drawn[1, i] = row + below(key, 2 * i + 2, params.max_offset + 1)
    return drawn


@kernel
def _read_loads(loads: np.ndarray, series: np.ndarray, rows: np.ndarray, slots: int) -> np.ndarray:
    window = np.empty((len(series), slots), np.float32)
    for i in range(len(series)):
        for t in range(slots):
            window[i, t] = loads[min(rows[i] + t, len(loads) - 1), series[i]]
    return window


@kernel
def expected_users(
    parameters: np.ndarray, loads: np.ndarray, full: float, round_: int, key: int
) -> np.ndarray:
    """Share the users with a task among the ESs by (load + base_load) ** sharpness.

    Demand drift first blends each ES's load with another ES's, and scales it by a lognormal
    factor. Both change every round, and both apply to forecasts as to realised loads. Unless
    `full` is 0, the users with a task are in proportion to the total load, up to that total.
    """
    params = parameters[0]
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
    for t in range(slots):
        active = (params.human_users + params.machine_users) * params.arrival
        if full:
            active *= min(1.0, (loads[:, t].sum() + sites * params.base_load) / full)
        for i in range(sites):
            users[i, t] *= active / totals[t]
    return users
