"""The four games. Two settings choose among them: `flight` and `device_queues`."""

from collections.abc import Mapping
from typing import NamedTuple

from fusion_envs.model import unread
from fusion_envs.model.metrics import METRICS, RESERVED_METRICS
from fusion_envs.model.scenario import Scenario


class Game(NamedTuple):
    """Who plays, and how they are judged.

    Attributes:
        fleet_role: The kind of method that commands the UAVs, or None if none take part.
        users_role: The kind of method that chooses for the users.
        objective: The metric by which a whole team is judged.
        fleet_objective: The same for a method in the fleet's role alone.
        shown: The metrics that tables show unless others are asked for.
        unread: The settings that play no part, each with the words that say why.
    """

    fleet_role: str | None
    users_role: str
    objective: str
    fleet_objective: str
    shown: tuple[str, ...]
    unread: Mapping[str, str]

    @property
    def roles(self) -> tuple[str, ...]:
        return (self.fleet_role, self.users_role) if self.fleet_role else (self.users_role,)

    @property
    def has_seats(self) -> bool:
        return self.users_role == "scheduler"

    @property
    def has_uavs(self) -> bool:
        return self.fleet_role is not None

    @property
    def has_contracts(self) -> bool:
        return self.fleet_role == "planner"

    @property
    def metrics(self) -> list[str]:
        """Those of `METRICS` that mean something here. The others stay 0, or are left out."""
        has = {"seats": self.has_seats, "device queues": not self.has_seats, "UAVs": self.has_uavs}
        return [name for name, metric in METRICS.items() if not metric.needs or has[metric.needs]]

    @property
    def taken_names(self) -> set[str]:
        """The names that a user's metric cannot have."""
        always_reported = {name for name in METRICS if METRICS[name].needs != "device queues"}
        reserved = RESERVED_METRICS.keys() & {*self.metrics, *always_reported}
        return reserved | {"unconverged", "polls", "polls_unstated"}

    def objective_of(self, role: str) -> str:
        return self.fleet_objective if role == self.fleet_role else self.objective


CONTRACTS = Game(
    fleet_role="planner",
    users_role="scheduler",
    objective="welfare",
    fleet_objective="gain",
    shown=("welfare", "gain", "served_ratio", "timely_ratio"),
    unread=unread.WITHOUT_DEVICE_QUEUES | unread.WITHOUT_FLIGHT,
)
FLIGHT = CONTRACTS._replace(
    fleet_role="pilot", unread=unread.WITHOUT_DEVICE_QUEUES | unread.WITHOUT_CONTRACTS
)
JOINT = Game(
    fleet_role="pilot",
    users_role="allocator",
    objective="cost",
    fleet_objective="cost",
    shown=("cost", "dropped_ratio", "mean_delay", "energy"),
    unread=unread.WITHOUT_SEATS | unread.WITHOUT_CONTRACTS,
)
RESOURCES = JOINT._replace(
    fleet_role=None, unread={**JOINT.unread, **unread.WITHOUT_FLIGHT, **unread.WITHOUT_UAVS}
)


def game_of(scenario: Scenario) -> Game:
    if scenario.device_queues:
        return JOINT if scenario.flight else RESOURCES
    return FLIGHT if scenario.flight else CONTRACTS
