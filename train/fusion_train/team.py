"""The loaded methods that play an episode together."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fusion_envs import Allocator, Pilot, Planner, Scenario, Scheduler
from fusion_envs.engine import (
    DEFAULT_METHODS,
    Played,
    Simulation,
    fleet_role,
    load_fleet_methods,
    load_users_method,
    play,
    roles_in,
    users_role,
)


class Team(NamedTuple):
    planner: Planner
    """With flight or device queues, this is a stand-in that signs no contracts."""
    pilot: Pilot | None
    """Without flight, this is None."""
    users_method: Scheduler | Allocator

    def play(
        self, simulation: Simulation, seeds: Sequence[int], **options: Any
    ) -> Iterator[Played]:
        """Play the episodes of these seeds. The `options` are those of the engine's `play`."""
        scenario = simulation.scenario
        methods: dict[str, Any] = {"pilot": self.pilot, users_role(scenario): self.users_method}
        if fleet_role(scenario) == "planner":
            methods["planner"] = self.planner
        return play(simulation, seeds, **methods, **options)


def names_by_role(scenario: Scenario, given: Mapping[str, str | None]) -> dict[str, str]:
    """The name of the method in each of the scenario's roles: the given one, or the default.

    It is an error to give a method for a role that the scenario does not have.
    """
    named = {role: name for role, name in given.items() if name}
    return {role: named.get(role, DEFAULT_METHODS[role]) for role in roles_in(scenario, *named)}


def load_team(scenario: Scenario, names: Mapping[str, str]) -> Team:
    """Load the methods that `names_by_role` gives."""
    planner, pilot = load_fleet_methods(scenario, names.get("planner"), names.get("pilot"))
    users_method = load_users_method(scenario, names.get("scheduler"), names.get("allocator"))
    return Team(planner=planner, pilot=pilot, users_method=users_method)
