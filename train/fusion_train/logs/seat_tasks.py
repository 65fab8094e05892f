"""Rollouts as two tidy tables: a row for each task, and one for each contract or swarm's step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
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
from fusion_train.output_files import check_output_file

_WHOLE_COLUMNS = ("episode", "round", "slot", "step", "user", "action", "provider", "site")
_DRAWN_COLUMNS = ("x", "y", "bits", "cycles", "deadline")
_OUTCOME_COLUMNS = ("delay", "energy", "price", "utility")
_TASK_ROW = np.dtype(
    [(name, np.int64) for name in _WHOLE_COLUMNS]
    + [(name, np.float64) for name in _DRAWN_COLUMNS + _OUTCOME_COLUMNS]
    + [("served", np.bool_), ("timely", np.bool_)]
)
_SWARM_COLUMNS = (
    "site", "x", "y", "battery", "airborne", "homeward", "forced", "seats", "served", "energy",
    "cost", "welfare",
)  # fmt: skip
_BLOCK_ROWS = 500_000
"""The rows of ended tasks are written when more than this many may be waiting."""
_SWARM_ROW_BYTES = 500
"""The memory for a swarm's row. All such rows are held in several copies until the episode ends."""
Write = Callable[[Mapping[str, Any]], object]
"""A function that takes some more rows of a table, as columns."""


def uav_table_path(path: Path, scenario: Scenario) -> Path:
    """The file of the contracts or swarms, which lies beside the tasks' file `path`."""
    content = "swarms" if scenario.flight else "contracts"
    return path.with_name(f"{path.stem}-{content}{path.suffix}")


def check_log_path(path: Path, scenario: Scenario, overwrite: bool) -> None:
    """Refuse a log that has an unknown type, would replace a file, or would not fit in memory."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--log must end in .csv or .parquet, unlike {path}.")
    for file in (path, uav_table_path(path, scenario)):
        check_output_file(file, overwrite)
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
    with (
        _open_table(path, simulation, seeds) as tasks,
        _open_table(uav_table_path(path, scenario), simulation, seeds) as uavs,
    ):
        yield TaskLog(scenario, planner, tasks=tasks.write, uavs=uavs.write)


@contextmanager
def _open_table(path: Path, simulation: Simulation, seeds: Sequence[int]) -> Iterator["_Table"]:
    is_csv = path.suffix.lower() == ".csv"
    with atomic_file(path) as file, closing(_Table(file, is_csv, simulation, seeds)) as table:
        yield table


class _Table:
    """A CSV or Parquet file that grows in blocks. It adds the columns that both tables have."""

    def __init__(
        self, file: BinaryIO, is_csv: bool, simulation: Simulation, seeds: Sequence[int]
    ) -> None:
        self._file = file
        self._is_csv = is_csv
        self._simulation = simulation
        self._seeds = seeds
        self._site_names = None
        if names := simulation.scenario.site_names:
            self._site_names = pa.array([inert(name) if is_csv else name for name in names])
        self._moments = simulation.trace.moments
        self._writer: Any = None  # A writer needs the schema, which comes with the first block.

    def write(self, columns: Mapping[str, Any]) -> None:
        table = self._completed(columns)
        if self._writer is None:
            writer_class = pyarrow.csv.CSVWriter if self._is_csv else pyarrow.parquet.ParquetWriter
            self._writer = writer_class(self._file, table.schema)
        self._writer.write_table(table)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def _completed(self, columns: Mapping[str, Any]) -> pa.Table:
        """The columns, with the site's name, the format, and the place in the trace."""
        table = pa.table(columns)
        if self._site_names is not None:
            sites = pa.array(columns["site"], mask=columns["site"] < 0)
            after_site = table.column_names.index("site") + 1
            table = table.add_column(after_site, "site_name", self._site_names.take(sites))
        table = table.append_column("format", pa.array(np.full(len(table), FORMAT)))
        trace_rows = self._trace_rows(columns)
        table = table.append_column("trace_row", pa.array(trace_rows))
        if self._simulation.trace.midnight is not None:
            table = table.append_column("trace_time", pa.array(self._moments[trace_rows]))
        return table

    def _trace_rows(self, columns: Mapping[str, Any]) -> np.ndarray:
        """The trace's row for each row's slot. A contract has that of its first slot."""
        episodes, episode_of_row = np.unique(columns["episode"], return_inverse=True)
        first_rows = [self._simulation.first_row_of(self._seeds[episode]) for episode in episodes]
        slots = columns["slot"] if "slot" in columns else columns["first_slot"]
        slots_before = columns["round"] * self._simulation.scenario.slots + slots
        rows = np.array(first_rows, np.int64)[episode_of_row] + slots_before
        # If UAVs come too late to serve, their first slot may lie beyond the end of the trace.
        return rows.clip(max=len(self._moments) - 1)


class TaskLog:
    """Watches one episode after another. A task's row is complete when the task has ended.

    Args:
        planner: The planner of the episodes, whose rule sets the prices of contracts.
        tasks: Takes the rows of tasks.
        uavs: Takes the rows of contracts, or with flight those of swarms.
    """

    def __init__(self, scenario: Scenario, planner: Planner, tasks: Write, uavs: Write) -> None:
        self._scenario = scenario
        self._planner = planner
        self._write_task_rows = tasks
        self._write_uav_rows = uavs
        self._episode = 0
        self._step = 0
        self._swarms: list[np.ndarray] = []  # The swarms after each step of the episode.
        self._running = np.zeros(scenario.users, _TASK_ROW)  # Each user's last offloaded task.
        self._ended = [np.zeros(0, _TASK_ROW)]  # Complete rows that are not written yet.
        self._most_rows_waiting = 0  # A step counts as one row for each user.

    def add_step(self, step: StepOutcome) -> None:
        """Take the next step. The outcome must be of a batch with one episode."""
        if step.swarms is not None:
            self._swarms.append(step.swarms[0])
        step = StepOutcome(*(field[0] for field in step))
        new = self._new_rows(step)

        # The row of a local task is complete at once.
        is_local = step.has_task & ~step.served
        is_late_locally = is_local & ~new["timely"]
        self._ended.append(new[is_local])

        # An offloaded task gathers its utility until it ends.
        self._running[step.served] = new[step.served]
        self._running["utility"] += step.utility
        has_ended = ~np.isnan(step.latency)
        ended = self._running[has_ended]
        ended["delay"] = step.latency[has_ended]
        # `late` counts both a user's local task and its offloaded one, if they ended late.
        ended["timely"] = (step.late == is_late_locally)[has_ended]
        self._ended.append(ended)

        self._step += 1
        self._most_rows_waiting += len(new)
        if self._most_rows_waiting > _BLOCK_ROWS:
            self._write_tasks()

    def end_episode(self, played: Played) -> None:
        """Write the rest of the episode's rows, and get ready for the next episode."""
        self._write_tasks()
        if self._swarms:
            self._write_swarms()
        else:
            self._write_contracts(played)
        self._episode += 1
        self._step = 0
        self._swarms = []

    def _new_rows(self, step: StepOutcome) -> np.ndarray:
        """A row for each user's task of this step, timed as if it ran locally."""
        scenario = self._scenario
        rows = np.zeros_like(self._running)
        rows["episode"] = self._episode
        rows["round"], rows["slot"] = divmod(self._step // scenario.steps_per_slot, scenario.slots)
        rows["step"] = self._step
        rows["user"] = np.arange(len(rows))
        for name in _DRAWN_COLUMNS:
            rows[name] = step.tasks[name]
        for name in ("action", "provider", "energy", "price", "served"):
            rows[name] = getattr(step, name)
        rows["site"] = place_of(step.provider)
        if self._swarms:
            # A swarm's place is its number. The table gives the site that is nearest to the swarm.
            is_on_swarm = step.served & (kind_of(step.provider) == POOL)
            nearest_sites = self._swarms[-1]["site"]
            rows["site"][is_on_swarm] = nearest_sites[rows["site"][is_on_swarm]]
        rows["delay"] = step.tasks["local_seconds"]
        rows["timely"] = rows["delay"] <= rows["deadline"]
        return rows

    def _write_tasks(self) -> None:
        rows = np.concatenate(self._ended)
        rows = rows[np.lexsort((rows["user"], rows["step"]))]
        columns = {name: rows[name] for name in _TASK_ROW.names or ()}
        is_machine = rows["user"] >= self._scenario.human_users
        columns["kind"] = pa.array(["human", "machine"]).take(is_machine.astype(np.int8))
        ran_on = np.where(rows["served"], 1 + kind_of(rows["provider"]), 0)
        columns["ran_on"] = pa.array(["device", "server", "uav"]).take(ran_on)
        self._write_task_rows(columns)
        self._ended = [np.zeros(0, _TASK_ROW)]
        self._most_rows_waiting = 0

    def _write_swarms(self) -> None:
        scenario = self._scenario
        swarms = np.array(self._swarms)
        steps, pairs = np.indices(swarms.shape).reshape(2, -1)
        rounds, slots = np.divmod(steps // scenario.steps_per_slot, scenario.slots)
        columns = {
            "episode": np.full_like(steps, self._episode),
            "round": rounds,
            "slot": slots,
            "step": steps,
            "ap": pairs,
        }
        for name in _SWARM_COLUMNS:
            columns[name] = swarms[name].ravel()
        self._write_uav_rows(columns)

    def _write_contracts(self, played: Played) -> None:
        for round_number, planned in enumerate(played.rounds):
            market = planned.market
            plan = planned.deployment.plan
            stops = planned.deployment.stops
            pairs, sites, uavs = plan.contracts.T
            prices = settle(self._planner, market, plan, planned.planner_seed)
            columns = {
                "episode": np.full(len(stops), self._episode),
                "round": np.full(len(stops), round_number),
                "ap": pairs,
                "site": sites,
                "uavs": uavs,
                "seats": uavs * market.fleet["uav_seats"][pairs],
                "arrival": stops["arrival"],
                "first_slot": stops["first"],
                "slots": stops["slots"],
                "billed_tasks": stops["tasks"],
                "cost": stops["cost"],
                "bid": market.bids[sites],
                "ask": market.asks[pairs],
                "payment": prices.payments,
                "reward": prices.rewards,
            }
            self._write_uav_rows(columns)
