"""Rollouts as two tidy tables: a row for each task, and one for each contract or swarm's step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from fusion_envs import InputError, Planner, Scenario, StepOutcome
from fusion_envs.core import FORMAT, atomic_file, check_memory, inert
from fusion_envs.engine import Played, Simulation
from fusion_envs.model import POOL, kind_of, place_of, settle

_WHOLE, _REAL = "episode round slot step user action provider site", "x y bits cycles deadline"
_TASK = np.dtype(
    [(name, np.int64) for name in _WHOLE.split()]
    + [(name, np.float64) for name in (*_REAL.split(), "delay", "energy", "price", "utility")]
    + [("served", np.bool_), ("timely", np.bool_)]
)
_SWARM_COLUMNS = "site x y battery airborne homeward forced seats served energy cost welfare"
_BLOCK_ROWS = 500_000
_SWARM_ROW_BYTES = 500
"""An episode's rows of swarms are held until it ends, in several copies."""
Write = Callable[[Mapping[str, Any]], object]
"""Takes some more rows of a table, as columns."""


def beside(path: Path, scenario: Scenario) -> Path:
    """The file of the second table."""
    return path.with_name(
        f"{path.stem}-{'swarms' if scenario.flight else 'contracts'}{path.suffix}"
    )


def check_log_path(path: Path, scenario: Scenario, overwrite: bool) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--log must end in .csv or .parquet, unlike {path}.")
    for file in (path, beside(path, scenario)):
        if file.exists() and (file.is_dir() or not overwrite):
            raise InputError(f"{file} exists. Choose another name, or --overwrite.")
    if scenario.flight:
        rows = scenario.agent_pairs * scenario.episode_steps
        remedy = "Use fewer swarms, slots or rounds, or longer steps."
        check_memory(f"The log of {rows:,} positions of swarms", rows * _SWARM_ROW_BYTES, remedy)


@contextmanager
def open_log(
    path: Path, simulation: Simulation, seeds: Sequence[int], planner: Planner
) -> Iterator["TaskLog"]:
    """Both files appear whole when the episodes of all seeds are played, or else not at all."""
    scenario = simulation.scenario
    with ExitStack() as stack:
        tables = []
        for own in (path, beside(path, scenario)):
            file = stack.enter_context(atomic_file(own))
            tables.append(_Table(file, own.suffix.lower() == ".csv", simulation, seeds))
            stack.callback(tables[-1].close)
        yield TaskLog(scenario, planner, *(table.write for table in tables))


class _Table:
    def __init__(
        self, file: BinaryIO, is_csv: bool, simulation: Simulation, seeds: Sequence[int]
    ) -> None:
        self._file, self._is_csv = file, is_csv
        self._simulation, self._seeds = simulation, seeds
        names = simulation.scenario.site_names
        self._names = names and pa.array([inert(name) if is_csv else name for name in names])
        self._moments = simulation.trace.moments
        self._writer: Any = None

    def write(self, columns: Mapping[str, Any]) -> None:
        table = pa.table(columns)
        if self._names:
            sites = pa.array(columns["site"], mask=columns["site"] < 0)
            place = table.column_names.index("site") + 1
            table = table.add_column(place, "site_name", self._names.take(sites))
        table = table.append_column("format", pa.array(np.full(len(table), FORMAT)))
        rows = self._trace_rows(columns)
        table = table.append_column("trace_row", pa.array(rows))
        if self._simulation.trace.midnight is not None:
            table = table.append_column("trace_time", pa.array(self._moments[rows]))
        kind = pyarrow.csv.CSVWriter if self._is_csv else pyarrow.parquet.ParquetWriter
        self._writer = self._writer or kind(self._file, table.schema)
        self._writer.write_table(table)

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def _trace_rows(self, columns: Mapping[str, Any]) -> np.ndarray:
        """The trace's row for each row's slot. A contract has that of its first slot."""
        episodes, places = np.unique(columns["episode"], return_inverse=True)
        first_rows = [self._simulation.first_row_of(self._seeds[episode]) for episode in episodes]
        slots = columns["slot"] if "slot" in columns else columns["first_slot"]
        slots_before = columns["round"] * self._simulation.scenario.slots + slots
        rows = np.array(first_rows, np.int64)[places] + slots_before
        return rows.clip(max=len(self._moments) - 1)  # UAVs that come too late have no first slot.


class TaskLog:
    """Watches one episode after another. A task's row is complete when the task has ended."""

    def __init__(self, scenario: Scenario, planner: Planner, tasks: Write, uavs: Write) -> None:
        self._scenario, self._planner = scenario, planner
        self._tasks, self._uavs = tasks, uavs
        self._swarms: list[np.ndarray] = []
        self._episode = self._step = self._waiting = 0
        self._running, self._ended = np.zeros(scenario.users, _TASK), [np.zeros(0, _TASK)]

    def add_step(self, step: StepOutcome) -> None:
        self._swarms += [] if step.swarms is None else [step.swarms[0]]
        step = StepOutcome(*(field[0] for field in step))
        new, is_local = self._new_rows(step), step.has_task & ~step.served
        is_late = is_local & ~new["timely"]
        self._running[step.served] = new[step.served]
        self._running["utility"] += step.utility
        has_ended = ~np.isnan(step.latency)
        ended = self._running[has_ended]
        ended["delay"], ended["timely"] = step.latency[has_ended], (step.late == is_late)[has_ended]
        self._ended += [new[is_local], ended]
        self._step, self._waiting = self._step + 1, self._waiting + len(new)
        if self._waiting > _BLOCK_ROWS:
            self._write_tasks()

    def end_episode(self, played: Played) -> None:
        self._write_tasks()
        if self._swarms:
            self._write_swarms()
        else:
            self._write_contracts(played)
        self._episode, self._step, self._swarms = self._episode + 1, 0, []

    def _write_swarms(self) -> None:
        swarms, scenario = np.array(self._swarms), self._scenario
        steps, pairs = np.indices(swarms.shape).reshape(2, -1)
        rounds, slots = np.divmod(steps // scenario.steps_per_slot, scenario.slots)
        when = {"episode": np.full_like(steps, self._episode), "round": rounds, "slot": slots}
        fields = {name: swarms[name].ravel() for name in _SWARM_COLUMNS.split()}
        self._uavs(when | {"step": steps, "ap": pairs} | fields)

    def _write_contracts(self, played: Played) -> None:
        for round_, (market, deployment, seed, _) in enumerate(played.rounds):
            (pairs, sites, uavs), stops = deployment.plan.contracts.T, deployment.stops
            prices = settle(self._planner, market, deployment.plan, seed)
            when = {"episode": self._episode, "round": round_}
            self._uavs(
                {name: np.full(len(stops), value) for name, value in when.items()}
                | {"ap": pairs, "site": sites, "uavs": uavs}
                | {"seats": uavs * market.fleet["uav_seats"][pairs], "arrival": stops["arrival"]}
                | {"first_slot": stops["first"], "slots": stops["slots"]}
                | {"billed_tasks": stops["tasks"], "cost": stops["cost"]}
                | {"bid": market.bids[sites], "ask": market.asks[pairs]}
                | {"payment": prices.payments, "reward": prices.rewards}
            )

    def _new_rows(self, step: StepOutcome) -> np.ndarray:
        """The step's tasks, timed as if they ran locally."""
        rows, scenario = np.zeros_like(self._running), self._scenario
        rows["episode"], rows["step"], rows["user"] = self._episode, self._step, range(len(rows))
        rows["round"], rows["slot"] = divmod(self._step // scenario.steps_per_slot, scenario.slots)
        for name in _REAL.split():
            rows[name] = step.tasks[name]
        for name in ("action", "provider", "energy", "price", "served"):
            rows[name] = getattr(step, name)
        rows["site"], rows["delay"] = place_of(step.provider), step.tasks["local_seconds"]
        if self._swarms:  # A swarm's site is the one nearest to it.
            is_flown = step.served & (kind_of(step.provider) == POOL)
            rows["site"][is_flown] = self._swarms[-1]["site"][rows["site"][is_flown]]
        rows["timely"] = rows["delay"] <= rows["deadline"]
        return rows

    def _write_tasks(self) -> None:
        rows = np.concatenate(self._ended)
        rows = rows[np.lexsort((rows["user"], rows["step"]))]
        columns = {name: rows[name] for name in _TASK.names or ()}
        is_machine = rows["user"] >= self._scenario.human_users
        places = np.where(rows["served"], 1 + kind_of(rows["provider"]), 0)
        columns["kind"] = pa.array(["human", "machine"]).take(is_machine.astype(np.int8))
        columns["ran_on"] = pa.array(["device", "server", "uav"]).take(places)
        self._tasks(columns)
        self._ended, self._waiting = [rows[:0]], 0
