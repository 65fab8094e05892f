"""One episode under one team of methods, as the tables of `--log` have it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fusion_envs import InputError, Pilot, Planner, Scenario, Scheduler, StepOutcome, load_scheduler
from fusion_envs.engine import DEFAULT_METHODS, Played, Simulation, load_fleet_methods, play
from fusion_train.task_log import TaskLog


class Team(NamedTuple):
    label: str
    fleet: str
    """The planner, or with flight the pilot."""
    scheduler: str

    def loaded(self, scenario: Scenario) -> tuple[Planner, Pilot | None, Scheduler]:
        named = (None, self.fleet) if scenario.flight else (self.fleet, None)
        return *load_fleet_methods(scenario, *named), load_scheduler(self.scheduler)


class Recording(NamedTuple):
    label: str
    tasks: pd.DataFrame
    """In the order of step and user."""
    uavs: pd.DataFrame
    """The contracts, or with flight the swarms."""
    welfare: np.ndarray
    """What each step adds."""
    played: Played


def teams_of(role: str, fleets: list[str], schedulers: list[str]) -> Iterator[Team]:
    """One or two. A method that is given once is in both, and their labels name what differs."""
    given = {role: fleets, "scheduler": schedulers}
    for name, methods in given.items():
        if len(methods) > 2:
            raise InputError(f"A replay has two sides, but --{name} is given {len(methods)} times.")
    names = [methods or [DEFAULT_METHODS[name]] for name, methods in given.items()]
    for side in range(max(map(len, names))):
        fleet, scheduler = (own[side % len(own)] for own in names)
        differing = [own[side] for own in names if len(own) > 1]
        yield Team(" with ".join(differing or [fleet, scheduler]), fleet, scheduler)


def record(simulation: Simulation, seed: int, team: Team) -> Recording:
    scenario = simulation.scenario
    planner, pilot, scheduler = team.loaded(scenario)
    tasks: list[Mapping[str, Any]] = []
    uavs: list[Mapping[str, Any]] = []
    log, welfare = TaskLog(scenario, planner, tasks.append, uavs.append), []

    def watch(step: StepOutcome) -> None:
        log.add_step(step)
        welfare.append(step.welfare[0])

    fleet: dict[str, Any] = {"pilot": pilot} if scenario.flight else {"planner": planner}
    (played,) = play(simulation, [seed], scheduler=scheduler, watch=watch, **fleet)
    log.end_episode(played)
    rows = _joined(tasks).sort_values(["step", "user"])
    return Recording(team.label, rows, _joined(uavs), np.array(welfare), played)


def _joined(parts: list[Mapping[str, Any]]) -> pd.DataFrame:
    return pa.concat_tables(map(pa.table, parts)).to_pandas()
