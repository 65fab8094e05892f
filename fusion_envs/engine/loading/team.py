"""The methods that play an episode together, and the roles that a scenario has for them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from fusion_envs.core.errors import InputError
from fusion_envs.core.promises import twin
from fusion_envs.engine.loading.plugins import DEFAULT_METHODS, load_method
from fusion_envs.engine.loading.protocols import Pilot, Planner
from fusion_envs.model.games import RESOURCES, Game, game_of
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.trading.market import Market
from fusion_envs.model.trading.plan import Plan


class _NoContracts:
    """The planner of a game without contracts."""

    stateless = True

    def plan(self, market: Market, seed: int) -> Plan:
        return Plan.of()


class Team(NamedTuple):
    """Loaded methods. A role that the game has not, or that an environment's agents play, is None.

    Only the planner is always there: without contracts it is a stand-in that signs none.
    """

    planner: Planner
    pilot: Pilot | None
    users_method: Any
    """A scheduler or an allocator."""

    def twins(self) -> "Team":
        return Team(twin(self.planner), twin(self.pilot), twin(self.users_method))


def load_team(scenario: Scenario, agents: Collection[str] = (), **given: Any) -> Team:
    """Load a method for each role but those of the `agents`. None stands for the default."""
    game = game_of(scenario)
    roles_in(scenario, *agents)
    sources = methods_by_role(scenario, given)
    methods = {role: load_method(role, sources[role]) for role in sources if role not in agents}
    return Team(
        planner=methods.get("planner", _NoContracts()),
        pilot=methods.get("pilot"),
        users_method=methods.get(game.users_role),
    )


def methods_by_role(scenario: Scenario, given: Mapping[str, Any]) -> dict[str, Any]:
    """For each of the scenario's roles, the method that is given, or else the default's name."""
    named = {role: source for role, source in given.items() if source is not None}
    return {role: named.get(role, DEFAULT_METHODS[role]) for role in roles_in(scenario, *named)}


def roles_in(scenario: Scenario, *given: str) -> tuple[str, ...]:
    """The scenario's roles. It raises if one that is `given` is only another game's."""
    game = game_of(scenario)
    _check_roles(game, given)
    return game.roles


def refuse_other_roles(arguments: Collection[str]) -> None:
    """An environment with device queues has no such argument, and says why."""
    _check_roles(RESOURCES, [role for role in ("planner", "scheduler") if role in arguments])


def _check_roles(game: Game, given: Collection[str]) -> None:
    for role in ("planner", "pilot", "scheduler", "allocator"):
        if role in given and role not in game.roles:
            raise InputError(_why_not(role, game))


def _why_not(role: str, game: Game) -> str:
    if role == "planner" and game.has_uavs:
        return (
            "This scenario has flight, so its UAVs sign no contracts and it takes no planner. "
            "Give a pilot, such as 'chase', or set flight to false."
        )
    if role == "planner":
        return (
            "This scenario has device_queues, so it has no contracts and takes no planner. UAVs "
            "take part only if you set flight to true, and then a pilot steers them."
        )
    if role == "pilot":
        instead = "a planner places the UAVs" if game.has_uavs else "no UAVs take part"
        return (
            "A pilot needs a scenario with flight: choose 'flight', or set flight to true. "
            f"In this one {instead}."
        )
    if role == "scheduler":
        return (
            "This scenario has device_queues, so it has no seats to give out and takes no "
            "scheduler. Give an allocator, such as 'least-cost', or use fusion/Resources-v0."
        )
    return (
        "An allocator needs a scenario with device queues: choose 'resources', or set "
        "device_queues to true. In this one a scheduler gives out seats."
    )
