"""One episode under one team of methods, as the tables of `--log` have it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fusion_envs import InputError, Scenario, StepOutcome
from fusion_envs.engine import Played, Simulation, Team, load_team, methods_by_role, play
from fusion_train.logs.log import Log, table_names


class Side(NamedTuple):
    """One of the one or two teams that a replay shows."""

    label: str
    team: Team


class Recording(NamedTuple):
    label: str
    tables: dict[str, pd.DataFrame]
    """The log's tables by their names. The tasks are in the order of step and user."""
    welfare: np.ndarray
    """What each step adds."""
    played: Played

    @property
    def scenario(self) -> Scenario:
        return self.played.rounds[0].market.scenario


def load_sides(scenario: Scenario, given: Mapping[str, list[str] | None]) -> list[Side]:
    """The sides for the names that are `given` for each role.

    A method that is given once plays on both sides. Each side loads the method for itself, so a
    name, class or folder gives each side a fresh object. The labels name the methods that differ.
    """
    named = {role: names for role, names in given.items() if names}
    left = methods_by_role(scenario, {role: names[0] for role, names in named.items()})
    right = methods_by_role(scenario, {role: names[-1] for role, names in named.items()})
    for role, names in named.items():
        if len(names) > 2:
            raise InputError(f"A replay has two sides, but --{role} is given {len(names)} times.")

    roles_given_twice = [role for role in left if len(named.get(role, ())) == 2]
    if not roles_given_twice:
        return [_load_side(scenario, left, roles_in_label=list(left))]
    return [_load_side(scenario, names, roles_given_twice) for names in (left, right)]


def _load_side(scenario: Scenario, names: dict[str, str], roles_in_label: list[str]) -> Side:
    label = " with ".join(names[role] for role in roles_in_label)
    return Side(label, load_team(scenario, **names))


def record(simulation: Simulation, seed: int, side: Side) -> Recording:
    """Play the episode of that seed, and keep its tables in memory."""
    scenario = simulation.scenario
    blocks: dict[str, list[Mapping[str, Any]]] = {name: [] for name in table_names(scenario)}
    writers = {name: table.append for name, table in blocks.items()}
    log = Log(scenario, side.team.planner, writers)
    welfare = []

    def watch(step: StepOutcome) -> None:
        log.add_step(step)
        welfare.append(step.welfare[0])

    (played,) = play(simulation, [seed], side.team, watch=watch)
    log.end_episode(played)
    tables = {name: _joined(table) for name, table in blocks.items()}
    tables["tasks"] = tables["tasks"].sort_values(["step", "user"])
    return Recording(label=side.label, tables=tables, welfare=np.array(welfare), played=played)


def _joined(blocks: list[Mapping[str, Any]]) -> pd.DataFrame:
    return pa.concat_tables(map(pa.table, blocks)).to_pandas()
