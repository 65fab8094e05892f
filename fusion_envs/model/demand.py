"""From a trace to the number of users that each edge server can expect."""

import math
from collections.abc import Sequence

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


def start_rows(trace: Trace, scenario: Scenario, split: str) -> range:
    """The rows at which an episode can start and still end within the split."""
    part = trace.rows(split)
    length = scenario.rounds * scenario.slots
    length += scenario.max_offset * (scenario.site_series == "random")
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


class Demand(StaysFrozen):
    """Which series and rows of a trace the ESs read, and their loads on one scale."""

    def __init__(self, scenario: Scenario, trace: Trace, split: str) -> None:
        self._scenario, self._trace = scenario, trace
        self._split = split
        self._rows = start_rows(trace, scenario, split)
        self._starts, self._training = trace.starts[trace.usable], trace.rows("train").stop
        self._own = own_series(scenario, trace) if scenario.site_series == "own" else None
        if self._own is not None:
            # The mean site spans 0 to 1, as every site does that draws its series.
            loads = held(trace.values[:, self._own]).clip(0)
            unit = np.percentile(loads[: self._training], 99, axis=0).mean() or 1.0
            self._loads = frozen(loads / unit)
            self._scales = trace.scales[:, self._own, None] / unit
            self._full = self._usual_peak(self._loads[: self._training].sum(axis=1))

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
        if self._own is not None:
            return self._own, np.full_like(self._own, row), self._full
        series, rows = _draw_series(parameters, self._trace.usable, self._starts, row, key)
        if self._scenario.population == "fixed":
            return series, rows, 0.0
        offsets = rows - rows.min()
        history = np.arange(max(1, self._training - offsets.max()))[:, None] + offsets
        history = history.clip(max=self._training - 1)
        return series, rows, self._usual_peak(self._trace.held_loads[history, series].sum(axis=1))

    def realised(self, series: np.ndarray, rows: np.ndarray, slots: int) -> np.ndarray:
        """(ESs, slots) the loads from these rows on. After the trace's end they stay level."""
        if self._own is None:
            return _read_loads(self._trace.held_loads, series, rows, slots)
        loads = self._loads.take(rows[0] + np.arange(slots), axis=0, mode="clip")
        return loads.T.astype(np.float32, order="C")

    def on_one_scale(self, forecast: np.ndarray) -> np.ndarray:
        """A forecaster sees each series scaled by itself."""
        if self._own is None:
            return forecast
        return (self._scales[0] + self._scales[1] * forecast).clip(0).astype(np.float32, order="C")

    def _usual_peak(self, totals: np.ndarray) -> float:
        """0 stands for a population that does not follow the load."""
        base = self._scenario.base_load * self._scenario.edge_servers
        return float(np.percentile(totals, 99) + base) * (self._scenario.population == "load")


def own_series(scenario: Scenario, trace: Trace) -> np.ndarray:
    """The series of each site: its namesake, or the one in its position if nothing has a name."""
    count, is_numbered = scenario.edge_servers, trace.names == (*map(str, range(len(trace.names))),)
    if scenario.site_names is None:
        if is_numbered and len(trace.names) == count:
            return np.arange(count)
        raise InputError(
            f'With site_series = "own", the {count} sites need names, from a column of their file '
            f"or from site_names. The trace has {len(trace.names)} series: {_some(trace.names)}."
        )
    series = matches(scenario.site_names, trace.names)
    if lonely := [name for name, n in zip(scenario.site_names, series, strict=True) if n < 0]:
        if is_numbered or trace.names == builtin_trace().names:
            raise InputError(
                f"The sites {_some(lonely)} need series of their names, and the trace is unnamed "
                "or the built-in one. Give your own: a file, a DataFrame or Trace(values, names)."
            )
        spare = [name for n, name in enumerate(trace.names) if n not in series]
        raise InputError(
            f"The trace has no series for the sites {_some(lonely)}. Series without a site: "
            f"{_some(spare) or 'none'}. If another column names the sites, give it as "
            'sites = { file = "…", name = "…" }.'
        )
    return np.array(series)


def cut_to_busiest(scenario: Scenario, trace: Trace) -> Scenario:
    """The scenario of the `busiest_sites`, by their mean load in the training part."""
    if scenario.busiest_sites is None or scenario.busiest_sites >= scenario.edge_servers:
        return scenario
    series = own_series(scenario, trace)
    loads = held(trace.values[: trace.rows("train").stop, series]).mean(axis=0)
    kept = np.sort(np.argsort(-loads, kind="stable")[: scenario.busiest_sites])
    by_site = {name: getattr(scenario, name) for name in ("sites", *SITE_SETTINGS)}
    return scenario.replace(
        edge_servers=len(kept),
        site_names=[(scenario.site_names or trace.names)[i] for i in kept],
        **{name: rows and [rows[i] for i in kept] for name, rows in by_site.items()},
        travel_times=scenario.travel_times
        and np.array(scenario.travel_times)[kept][:, kept].tolist(),
    )


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:20])) + f" and {len(names) - 20} more" * (len(names) > 20)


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
    (sites, slots), params = loads.shape, parameters[0]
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
