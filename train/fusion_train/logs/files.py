"""A log's tables as CSV or Parquet files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from fusion_envs import InputError, Planner, Scenario
from fusion_envs.core import FORMAT, atomic_file, check_memory, inert
from fusion_envs.engine import Simulation
from fusion_train.logs.log import Log, table_names
from fusion_train.output_files import check_output_file

_SWARM_ROW_BYTES = 500
"""The memory for a swarm's row. All such rows are held in several copies until the episode ends."""


def table_paths(path: Path, scenario: Scenario) -> dict[str, Path]:
    """The file of each table. That of the tasks is `path`, and the others lie beside it."""
    paths = {name: path.with_stem(f"{path.stem}-{name}") for name in table_names(scenario)}
    return paths | {"tasks": path}


def check_log_path(path: Path, scenario: Scenario, overwrite: bool) -> None:
    """Refuse a log that has an unknown type, would replace a file, or would not fit in memory."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--log must end in .csv or .parquet, unlike {path}.")
    for file in table_paths(path, scenario).values():
        check_output_file(file, overwrite)
    if scenario.flight:
        rows = scenario.agent_pairs * scenario.episode_steps
        remedy = "Use fewer swarms, slots or rounds, or longer steps."
        check_memory(f"The log of {rows:,} positions of swarms", rows * _SWARM_ROW_BYTES, remedy)


@contextmanager
def open_log(
    path: Path, simulation: Simulation, seeds: Sequence[int], planner: Planner
) -> Iterator[Log]:
    """All files appear whole when the episodes of all seeds are played, or else not at all."""
    with ExitStack() as stack:
        writers = {}
        for name, file in table_paths(path, simulation.scenario).items():
            writers[name] = stack.enter_context(_open_table(file, simulation, seeds)).write
        yield Log(simulation.scenario, planner, writers)


@contextmanager
def _open_table(path: Path, simulation: Simulation, seeds: Sequence[int]) -> Iterator["_Table"]:
    is_csv = path.suffix.lower() == ".csv"
    with atomic_file(path) as file, closing(_Table(file, is_csv, simulation, seeds)) as table:
        yield table


class _Table:
    """A CSV or Parquet file that grows in blocks. It adds the columns that all tables have."""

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
