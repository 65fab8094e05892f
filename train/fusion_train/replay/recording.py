"""One episode under one team of methods, as the tables of `--log` have it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fusion_envs import InputError, Scenario, StepOutcome
from fusion_envs.engine import DEFAULT_METHODS, Played, Simulation, fleet_role
from fusion_train.task_log import TaskLog
from fusion_train.team import Team, load_team


class Side(NamedTuple):
    """One of the one or two teams that a replay shows."""

    label: str
    team: Team


class Recording(NamedTuple):
    label: str
    tasks: pd.DataFrame
    """The tasks, in the order of step and user."""
    uavs: pd.DataFrame
    """The contracts, or with flight the swarms."""
    welfare: np.ndarray
    """What each step adds."""
    played: Played


def load_sides(scenario: Scenario, given: Mapping[str, list[str] | None]) -> list[Side]:
    """The sides for the names that are `given` as "planner", "pilot" and "scheduler".

    A method that is given once plays on both sides. Each side loads the method for itself, so a
    name, class or folder gives each side a fresh object. The labels name the methods that differ.
    """
    given_roles = [role for role, names in given.items() if names]
    names_by_role = {}
    for role in (fleet_role(scenario, *given_roles), "scheduler"):
        names = given[role] or [DEFAULT_METHODS[role]]
        if len(names) > 2:
            raise InputError(f"A replay has two sides, but --{role} is given {len(names)} times.")
        names_by_role[role] = names

    left = {role: names[0] for role, names in names_by_role.items()}
    right = {role: names[-1] for role, names in names_by_role.items()}
    roles_given_twice = [role for role, names in names_by_role.items() if len(names) == 2]
    if not roles_given_twice:
        return [_load_side(scenario, left, roles_in_label=list(left))]
    return [_load_side(scenario, names, roles_given_twice) for names in (left, right)]


def _load_side(scenario: Scenario, names: dict[str, str], roles_in_label: list[str]) -> Side:
    label = " with ".join(names[role] for role in roles_in_label)
    return Side(label, load_team(scenario, **names))


def record(simulation: Simulation, seed: int, side: Side) -> Recording:
    """Play the episode of that seed, and keep its tables in memory."""
    tasks: list[Mapping[str, Any]] = []
    uavs: list[Mapping[str, Any]] = []
    welfare = []
    log = TaskLog(simulation.scenario, side.team.planner, tasks=tasks.append, uavs=uavs.append)

    def watch(step: StepOutcome) -> None:
        log.add_step(step)
        welfare.append(step.welfare[0])

    (played,) = side.team.play(simulation, [seed], watch=watch)
    log.end_episode(played)
    return Recording(
        label=side.label,
        tasks=_joined(tasks).sort_values(["step", "user"]),
        uavs=_joined(uavs),
        welfare=np.array(welfare),
        played=played,
    )


def _joined(blocks: list[Mapping[str, Any]]) -> pd.DataFrame:
    return pa.concat_tables(map(pa.table, blocks)).to_pandas()
